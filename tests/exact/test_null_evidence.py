"""The null model's evidence against dense Gaussian densities, one for each law of drift."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import Covariance, multivariate_normal

from irs_torch.estimators.amplitudes.readings import RATIOS, null_evidence
from irs_torch.physics.receivers.likelihood import MOST_DRIFT


def log_occam(determined):
    return -np.log(1 + 4 * determined) / 2


def dense(y, most_drift=MOST_DRIFT):
    """The log evidence of white noise and of the best drift.

    The model takes the constant's prior at its peak, so the density is that of the centred series.
    """
    count, level, found = len(y), np.mean(y**2), []
    x, order = y - y.mean(), np.arange(1.0, count)
    dct = np.sqrt(2 / count) * np.cos(np.pi * order[:, None] * (np.arange(count) + 0.5) / count)
    for drift in [0 * order, *(ratio / order**p for ratio in RATIOS.numpy() for p in (2, 4))]:
        wander = dct.T @ np.diag(drift) @ dct
        shape = np.eye(count) + wander
        # Generalised least squares gives the likeliest noise.
        noise = x @ np.linalg.solve(shape, x) / (count - 1)
        if noise * np.trace(wander) / (count - 1) > most_drift**2 * level:
            continue
        root = np.linalg.cholesky(noise * (shape - 1 / count) + level)
        density = multivariate_normal(cov=Covariance.from_cholesky(root)).logpdf(x)
        determined = np.trace(np.linalg.solve(shape, wander))
        found.append(density + log_occam(count - 1) + log_occam(determined))
    return found[0], max(found)


def series(drift, count=40):
    rng = np.random.default_rng(0)
    return abs(
        2 + 0.03 * rng.normal(size=count) + drift * rng.normal(size=count).cumsum() / count**0.5
    )


@pytest.mark.parametrize("drift", [0.0, 0.3, 3.0], ids=["still", "drifting", "past the limit"])
def test_the_evidence_is_the_best_dense_density(drift):
    """Expected: SciPy's density under each covariance, from an explicit DCT matrix."""
    y = series(drift)
    assert_allclose(null_evidence(torch.tensor(y)[None])[0], dense(y)[1], atol=1e-5)


def test_the_cases_reach_both_drift_and_its_limit():
    """Without this, the test above could pass on white noise alone."""
    white, drifting = dense(series(0.3))
    assert drifting > white + 10
    assert dense(series(3.0), np.inf)[1] > dense(series(3.0))[1] + 5


def test_lost_readings_are_nearly_left_out():
    """Expected: the dense density of the other readings. Each gap repeats one of them."""
    y = series(0.0)
    y[[0, 17]] = np.nan
    assert_allclose(null_evidence(torch.tensor(y)[None])[0], dense(y[~np.isnan(y)])[1], atol=1)
