"""The sparse baselines: strong enough to be fair, and at the optimum of their own costs."""

import pytest
import torch

import irs_torch
from irs_torch import baseline, compare


@pytest.mark.parametrize("name", ["sbl", "anm"])
def test_two_paths_off_the_grid(name):
    rows = compare("random", name, pilots=18, paths=2, snr_db=[20, 40, 60], trials=20, seed=11).rows
    at_20, at_40, at_60 = (x["median_nmse_db"] for x in rows)
    assert at_20 < -34 and at_40 < at_20 - 15 and at_60 < at_40 - 10


@pytest.mark.parametrize("name", ["sbl", "anm"])
@pytest.mark.parametrize("case", [{"antennas": 4}, {"elements": "4x6"}, {"direct": "none"}])
def test_rows_planes_and_no_direct_path(name, case):
    (row,) = compare("random", name, pilots=14, paths=2, snr_db=20, trials=8, **case).rows
    assert row["median_nmse_db"] < -28


@pytest.mark.parametrize("name", ["sbl", "anm"])
def test_without_the_snr_in_any_units_and_with_a_lost_reading(name, generator):
    W, truth = (
        baseline("random", 32, 20),
        irs_torch.sample_channels(32, 6, paths=1, generator=generator),
    )
    y = irs_torch.observe(W, truth, snr_db=20, generator=generator)
    y[0, 3] = torch.nan
    found, small = (irs_torch.estimate(k * y, W, estimator=name).channel for k in (1, 1e-6))
    assert (found - truth.channel).norm() < 0.05 * truth.channel.norm()
    assert torch.allclose(1e6 * small, found, atol=1e-3)
