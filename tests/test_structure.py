"""The package's shape: its layers, and its two open interfaces."""

import ast
import graphlib
import re
from dataclasses import dataclass

import pytest
import torch

import irs_torch
from irs_torch.channels.prior import Prior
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
    layers = re.findall(
        r"^\| `(\w+)(?:\.py)?` \|", (root / "CONTRIBUTING.md").read_text(), re.MULTILINE
    )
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


@pytest.mark.parametrize("name", ["physics", "channels", "losses", "optim", "lab", "experiments"])
def test_a_namespace_offers_the_same_objects_as_the_top_level(name):
    space = getattr(irs_torch, name)
    shared = set(space.__all__) & set(irs_torch.__all__)
    assert shared and all(getattr(space, x) is getattr(irs_torch, x) for x in shared)
    assert all(getattr(space, x) is not None for x in space.__all__)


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
