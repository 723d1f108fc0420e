import importlib

import pytest

import irs_torch


@pytest.fixture(scope="session")
def bench(root):
    """benchmarks/hops.py: cells that are simulated in NumPy, with none of the package's physics."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(root / "benchmarks")
        return importlib.import_module("hops")


@pytest.fixture(scope="session")
def cell(bench):
    """Small enough for a fit in under a second."""
    return bench.Cell((2, 4), (4, 8), 4, (2, 2), noise=1.0)


@pytest.fixture(scope="session")
def trial(cell):
    return cell.trial(2, 12)


@pytest.fixture(scope="session")
def found(cell, trial):
    return irs_torch.estimate(trial.y, trial.W, shared=("users", "antennas"), **cell.told)
