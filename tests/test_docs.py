import inspect
import json
import math
import re
import shlex
import sys
from operator import attrgetter
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import irs_torch
from irs_torch.cli import main
from irs_torch.config.settings import OPTIONS

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
# Appended to the examples, so that full-size commands finish quickly.
QUICK = {
    "design": ["--trials", "4", "--max-steps", "2", "--effort", "2"],
    "evaluate": ["--trials", "4"],
    "compare": ["--trials", "4"],
}


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, brief, monkeypatch):
    if brief:
        monkeypatch.setattr("irs_torch.cli.design.against_pilots", lambda rows, *_: rows)
    # The commands put the folder of an estimator's module on the path.
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("train").symlink_to(ROOT / "train")
    ran = 0
    # The ten lines have a test of their own.
    text = re.sub(r"<!-- ten lines -->\n```.*?```", "", page.read_text(), flags=re.DOTALL)
    for name, language, code in BLOCK.findall(text):
        if name:
            Path(name).write_text(code)
        elif language == "python":
            exec(compile(code, str(page), "exec"), {})
            ran += 1
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                words = shlex.split(line.replace("python train/design.py", "irs-torch design"))
                if words[1] != "train/bootstrap.py":
                    smaller = ["--elements", "4x8"] * (brief and "--site" in words)
                    assert main(words[1:] + QUICK.get(words[1], []) + smaller) == 0, line
                    ran += 1
    sys.modules.pop("mine", None)
    assert ran


@pytest.mark.slow
def test_ten_lines_draw_a_users_estimator_beside_ours():
    text = (ROOT / "docs/compare.md").read_text()
    before, _, rest = text.partition("<!-- ten lines -->\n```python\n")
    code, names = rest.partition("```")[0], {}
    assert before.count("\n") < 45 and code.count("\n") <= 10
    exec(code, names)
    rows = {(x["pattern"], x["estimator"]): x for x in names["curves"].rows if x["snr_db"] == 30}
    for pattern in ("pgm", "adam", "random"):
        ours, own = rows[pattern, "posterior"], rows[pattern, "ridge"]
        assert abs(ours["mean_nmse_db"] - ours["mean_bound_db"]) < 1
        # A linear fit finds the 7 of 32 dimensions that 8 pilots leave beside the direct path.
        assert own["mean_nmse_db"] == pytest.approx(10 * math.log10(25 / 32), abs=0.1)
    assert Path("figure/curves.pdf").exists()


def test_the_guide_is_short():
    apart = {"results", "reference", "api.md", "model.md"}
    pages = (ROOT / "docs").rglob("*.md")
    guide = [page for page in pages if not apart & set(page.relative_to(ROOT).parts)]
    assert 3000 < sum(len(page.read_text().split()) for page in guide) < 8000


def test_reference_lists_exactly_the_public_names_with_their_arguments():
    text = (ROOT / "docs/api.md").read_text()
    listed = dict(re.findall(r"^\| `([\w.]+)(?:\((.*?)\))?` \|", text, re.MULTILINE))
    top = {name for name in irs_torch.__all__ if not inspect.ismodule(getattr(irs_torch, name))}
    assert {name for name in listed if "." not in name} == top
    for name, given in listed.items():
        if given:
            shown = re.findall(r"\w+", given)
            real = list(inspect.signature(attrgetter(name)(irs_torch)).parameters)
            # The settings that a function takes are in its signature, and need not be listed.
            assert set(shown) <= set(real), name
            assert [x for x in real if x not in OPTIONS] == [x for x in shown if x not in OPTIONS]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!https)([^)#]+)(?:#([^)]+))?\)", page.read_text())
    for target, anchor in links:
        assert (page.parent / target).exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.slow
def test_the_notebook_runs_and_draws_its_pictures():
    plt.switch_backend("agg")
    cells = json.loads((ROOT / "docs/notebooks/walkthrough.ipynb").read_text())["cells"]
    cells, names = [cell for cell in cells if cell["cell_type"] == "code"], {}
    for cell in cells:
        exec("".join(cell["source"]), names)
    pictures = [x for cell in cells for x in cell["outputs"] if "image/png" in x.get("data", {})]
    assert len(plt.get_fignums()) == len(pictures) >= 4
    plt.close("all")
    assert names["found"].trusted.double().mean() > 0.8 and names["loss"].mean() < 1
