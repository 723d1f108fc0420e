import inspect
import json
import math
import re
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import irs_torch
from irs_torch.cli import arguments, main
from irs_torch.experiments import DesignModule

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
    # The README's ten lines have a test of their own.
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
def test_ten_lines_near_the_readmes_top_draw_a_users_estimator_beside_ours():
    text = (ROOT / "README.md").read_text()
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
    listed = dict(re.findall(r"^\| `(\w+)(?:\((.*?)\))?` \|", text, re.MULTILINE))
    public = {name: getattr(irs_torch, name) for name in irs_torch.__all__}
    public["DesignModule"] = DesignModule
    assert listed.keys() == public.keys()
    for name, given in listed.items():
        if given:
            assert re.findall(r"\w+", given) == list(inspect.signature(public[name]).parameters)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!https)([^)#]+)(?:#([^)]+))?\)", page.read_text())
    for target, anchor in links:
        assert (page.parent / target).exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readmes_table_holds_commands_that_parse():
    commands = re.findall(r"\| `irs-torch (.*?)` \|", (ROOT / "README.md").read_text())
    assert len(commands) == 14
    Path("h.mat").touch()
    for command in commands:
        args = arguments.parser().parse_args(shlex.split(command))
        assert args.command == command.split()[0] and isinstance(arguments.given(args), dict)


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
