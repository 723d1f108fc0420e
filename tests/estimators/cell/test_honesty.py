"""What a cell says of itself, and readings that are not whole. Cells are simulated in NumPy."""

from dataclasses import replace

import numpy as np
import pytest

import irs_torch

TOGETHER = ("users", "antennas")
pytestmark = pytest.mark.filterwarnings("error::irs_torch.InputWarning")


@pytest.fixture(scope="module")
def scattered(bench):
    return bench.Cell((1, 8), (1, 16), 4, scatter=(1, 1), noise=0.01, signs=False, direct=True)


def test_users_may_send_different_pilots(bench, scattered):
    """One user's 17 pilots show the hop, and then five serve each of the others."""
    trial = scattered.trial(0, 17)
    trial.y[1:, :, 5:] = np.nan
    errors = bench.fitted(scattered, trial, TOGETHER)
    assert errors[0, 0] < -18 and (errors[1:, 0] < errors[1:, 1] + 3).all()


@pytest.mark.parametrize("users", [slice(None), slice(1)])
def test_a_pilot_of_zeros_is_an_outlier(bench, cell, users):
    trial = (cell := replace(cell, noise=0.1)).trial(3, 16)
    clean = bench.fitted(cell, trial, TOGETHER)[0, 0]
    trial.y[users, :, 4] = 0
    found = irs_torch.estimate(trial.y, trial.W, shared=TOGETHER, **cell.told)
    assert bench.error_db(found.channel, trial.channel) < clean + 1.5
    assert found.outliers[users, :, 4].all() and not np.delete(found.outliers, 4, 2).any()


def test_a_stated_snr_does_not_make_users_strangers(bench, cell, trial):
    assert not bench.fitted(cell, trial, TOGETHER, snr_db=0)[:, 2].any()


def test_one_users_channel_is_a_hop_for_the_others(bench, scattered):
    trial = scattered.trial(1, 6)
    others = trial._replace(y=trial.y[1:], channel=trial.channel[1:])
    error, said, _ = bench.fitted(scattered, others, ["antennas"], hop=trial.channel[0])[0]
    assert error < -18 and abs(error - said) < 3


def test_a_stale_hops_own_error_counts(bench):
    """A tenth of the hop is new, which one pilot cannot show."""
    cell = bench.Cell((1, 48), (4, 4), 16, (1, 2), (1, 0), 1e-3, signs=False)
    rng = np.random.default_rng(0)
    old = cell.hop(rng)
    trial = cell.trial(0, 1, np.sqrt(0.9) * old + np.sqrt(0.1) * cell.hop(rng))
    error, said, _ = bench.fitted(cell, trial, ["antennas"], hop=old)[0]
    assert error == pytest.approx(-10, abs=1.5) and said == pytest.approx(error, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("pilots", [6, 8, 10])
def test_near_the_fewest_pilots_few_users_are_far_worse_than_they_say(bench, pilots):
    cell = bench.Cell((2, 4), (4, 8), 4, (2, 3), noise=10**-0.5, signs=False, direct=True)
    rows = [bench.fitted(cell, cell.trial(seed, pilots), TOGETHER) for seed in range(100, 110)]
    errors, said, _ = np.concatenate([x[1:] for x in rows]).T
    assert np.mean(errors > said + 6) <= 0.05 and max(x[0, 0] for x in rows) < 0.5
