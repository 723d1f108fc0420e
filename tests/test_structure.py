"""The package's shape: its layers, its typed keywords, and its two open interfaces."""

import ast
import graphlib
import pydoc
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch

import irs_torch
from irs_torch.channels.prior import Prior
from irs_torch.config.keywords import Keywords
from irs_torch.config.options import OPTIONS
from irs_torch.experiments import DesignModule
from irs_torch.physics.receivers.interface import Coherent
from irs_torch.physics.sector import Sector


@pytest.fixture(scope="module")
def imports(root):
    """Each module's imports, those inside functions too."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (root / "irs_torch").rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                below = (f"{node.module}.{alias.name}" for alias in node.names)
                found[name] |= {x if x in paths else node.module for x in below}
    return found


def test_imports_point_down_the_documented_layers(root, imports):
    layers = re.findall(r"^\| `(\w+)` \|", (root / "CONTRIBUTING.md").read_text(), re.MULTILINE)
    rank = {
        name: layers.index(name.split(".")[1]) for name in imports if re.match(r"\w+\.[a-z]", name)
    }
    upward = [(a, b) for a in rank for b in imports[a] if rank.get(b, len(layers)) < rank[a]]
    assert not upward and set(rank.values()) == set(range(len(layers)))


def test_there_is_no_import_cycle(imports):
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= imports.keys()


def test_only_experiments_import_lightning(imports):
    users = {name for name, used in imports.items() if any("lightning" in x for x in used)}
    assert users and all(name.startswith("irs_torch.experiments") for name in users)


@pytest.fixture(scope="module")
def sources(root):
    package = root / "irs_torch"
    return {x.relative_to(package).as_posix(): x.read_text() for x in package.rglob("*.py")}


def test_no_class_name_is_defined_twice(sources):
    names = Counter(re.findall(r"(?m)^class (\w+)", "\n".join(sources.values())))
    assert "Posterior" in names and max(names.values()) == 1, names.most_common(3)


def test_only_the_choice_of_an_estimator_asks_which_receiver_it_has(sources):
    asks = re.compile(r"receiver\.domain|receiver\.name\s*[=!]=|isinstance\([\w.]*receiver, [CP]")
    assert [name for name, text in sources.items() if asks.search(text)] == [
        "estimators/__init__.py"
    ]
    # Nor is it told by the type of the readings.
    inner = {k: x for k, x in sources.items() if k.startswith(("estimators", "adaptive", "lab"))}
    assert not [name for name, text in inner.items() if "is_complex" in text]


def test_keywords_and_help_list_every_setting():
    assert Keywords.__annotations__.keys() == OPTIONS.keys()
    for function in (irs_torch.design, DesignModule):
        assert all(f" {name}: " in function.__doc__ for name in OPTIONS)
    for function in (irs_torch.design, irs_torch.evaluate):
        assert "snr_db: pilot power over noise, in dB (default: 5.0)" in pydoc.render_doc(function)


def test_mypy_flags_a_misspelt_or_mistyped_setting(root, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.setenv("MYPYPATH", str(root))
    Path("script.py").write_text(
        "import irs_torch\n"
        "from irs_torch.experiments import DesignModule\n"
        "pattern = irs_torch.design('4x4', 8, snr_db=5, angles=(0, 0.5), bs_azimuth=-20)\n"
        "irs_torch.design(snr_bd=5)\n"
        "irs_torch.evaluate(pattern, trials='many')\n"
        "DesignModule('pgm', pilot=4)\n"
    )
    # Reading torch's own types would take a minute, and none of this depends on them.
    report = api.run(["script.py", "--no-site-packages", "--follow-imports=silent"])[0]
    assert re.findall(r"script.py:(\d): error", report) == ["4", "5", "6"]
    assert 'Unexpected keyword argument "snr_bd"' in report


class TwoSeats(Prior):
    """A user sits at one end of the sector or the other."""

    def draw(self, counts, generator):
        for count in counts:
            angles = self.sector.scale(torch.randint(2, (count, 1), generator=generator).double())
            ones = torch.ones(count, dtype=torch.complex128)
            yield irs_torch.Channels(self.surface.response(angles), ones, angles, ones[:, None])


@dataclass(frozen=True)
class Coarse(Coherent):
    """An ADC with a fixed step."""

    name = "coarse"
    step: float = 1.0

    def read(self, field):
        return torch.view_as_complex((torch.view_as_real(field) / self.step).round() * self.step)


def test_a_prior_and_a_receiver_from_outside_design_and_score():
    surface = irs_torch.Surface(1, 16)
    case = {"prior": TwoSeats(surface, Sector(((0.2, 0.5),)), 1), "snr_db": 30}
    pattern = irs_torch.design(surface, 4, receiver=Coarse(), max_steps=30, **case)
    assert (pattern.objective, pattern.sector) == ("channel", case["prior"].sector)
    assert (pattern.settings["prior"], pattern.settings["receiver"]) == ("TwoSeats", "coarse")

    def error(W, step):
        scores = irs_torch.evaluate(W, receiver=Coarse(step=step), trials=100, **case)
        return scores["mean_nmse_db"].value

    # A step 100 times finer takes 40 dB off the rounding noise, which uncovers the thermal noise.
    assert error(pattern, 0.01) < error(pattern, 1) - 10
    assert error(pattern, 0.01) < error(irs_torch.baseline("random", 16, 4), 0.01) - 2
