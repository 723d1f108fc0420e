"""The figures of docs/results/hops.md, on fewer cells and on other seeds."""

from dataclasses import replace

import numpy as np
import pytest

import irs_torch

pytestmark = pytest.mark.slow
SEEDS = range(100, 105)


def medians(rows):
    error, expected, _ = np.median(rows, 0)
    assert abs(error - expected) < 3 and not np.array(rows)[:, 2].any()
    return error


@pytest.mark.parametrize(
    ("name", "pilots", "target"),
    [("SPARSE", 16, -12), ("SPARSE", 32, -17), ("SPARSE", 64, -20), ("SCATTERED", 16, -19)],
)
def test_a_cells_error(bench, name, pilots, target):
    cell = getattr(bench, name)
    rows = [bench.fitted(cell, cell.trial(seed, pilots), bench.TOGETHER)[0] for seed in SEEDS]
    assert medians(rows) < target


def test_a_new_user_under_an_earlier_cells_hop(bench):
    cell, rows = bench.SPARSE, []
    for seed in SEEDS[:3]:
        first = cell.trial(seed, 64)
        earlier = irs_torch.estimate(first.y, first.W, shared=bench.TOGETHER, **cell.told)
        later = cell.trial(seed + 10, 16, first.hop)
        rows += [*bench.fitted(cell, later, ["antennas"], hop=earlier)[1:]]
    assert medians(rows) < -12


def test_the_peers_are_exact_on_their_grid_without_noise(bench):
    cell = replace(bench.SPARSE, users=2, paths=(2, 2), on_grid=True, common=1, noise=0)
    trial, peers = cell.trial(0, 32), bench.Pursuits(cell)
    for peer in (peers.omp, peers.ds_omp):
        found = peer(*map(bench.torch.from_numpy, trial[:2]))
        assert np.allclose(found, trial.channel)
