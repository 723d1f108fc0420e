"""The null model's evidence against dense Gaussian densities, one for each law of drift."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import Covariance, multivariate_normal

from irs_torch.estimators.amplitudes import null
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.receivers import RECEIVERS

# The laws of drift that are tried, and the most drift.
BANDS, RATIOS = null._BANDS, null._RATIOS.numpy()
MOST_DRIFT = null.MOST_DRIFT


def evidences(y, inlier=1.0, log_density=0.0):
    """The log evidence of white noise alone, and of the best drift."""
    y = torch.tensor(y)[None]
    ones = torch.ones(y.shape, dtype=torch.float64)
    one = ones[:, 0]
    readings = Readings(y, repeats=ones, spread=0 * one, scale=one, varies=one > 0)
    best = SimpleNamespace(
        inlier=ones * ones.new_tensor(inlier), log_density=ones * ones.new_tensor(log_density)
    )
    law = RECEIVERS["power"].likelihood
    total, of_drift = null.null_evidence(law, readings, best)
    return float(total - of_drift), float(total)


def log_occam(determined):
    return -np.log(1 + 4 * determined) / 2


def dense(series, level, constant_variance, most_drift):
    """For real series (parts, K), the log evidence of white noise and of the best drift.

    The model takes the constant's prior at its peak, so the density is that of the centred series.
    """
    dims, count = series.shape
    x, order = series - series.mean(1, keepdims=True), np.arange(1.0, count)
    dct = np.sqrt(2 / count) * np.cos(np.pi * order[:, None] * (np.arange(count) + 0.5) / count)
    shapes = [order**-2, order**-4, *(order <= band for band in BANDS)]
    found, numbers = [], dims * (count - 1)
    for drift in [0 * order, *(ratio * shape for ratio in RATIOS for shape in shapes)]:
        wander = dct.T @ np.diag(drift) @ dct
        shape = np.eye(count) + wander
        # Generalised least squares gives the likeliest noise.
        noise = np.trace(x @ np.linalg.solve(shape, x.T)) / numbers
        if dims * noise * np.trace(wander) / (count - 1) > most_drift**2 * level:
            continue
        root = np.linalg.cholesky(noise * (shape - 1 / count) + constant_variance)
        density = multivariate_normal(cov=Covariance.from_cholesky(root)).logpdf(x).sum()
        determined = dims * np.trace(np.linalg.solve(shape, wander))
        found.append(density + log_occam(numbers) + log_occam(determined))
    return np.array([found[0], max(found)])


def expected(y, level, most_drift=MOST_DRIFT):
    # The density of log y, times its Jacobian, is one of y.
    in_db = dense(np.log(y)[None], 1, 1, most_drift) - np.log(y).sum()
    return np.maximum(dense(y[None], level, level, most_drift), in_db)


def series(kind, drift, count=40):
    rng = np.random.default_rng(0)
    walk = rng.normal(size=(2, count)).cumsum(1) / np.sqrt(count)
    a, _ = 0.03 * rng.normal(size=(2, count)) + drift * walk
    return {"amplitude": 2 + a, "log-normal": np.exp(9 * a)}[kind]


@pytest.mark.parametrize("drift", [0.0, 0.2, 3.0], ids=["still", "drifting", "past the limit"])
@pytest.mark.parametrize("kind", ["amplitude", "log-normal"])
def test_the_evidence_is_the_best_dense_density(kind, drift):
    """Expected: SciPy's density under each covariance, built from an explicit DCT matrix."""
    y = series(kind, drift / 3 if kind == "log-normal" else drift)
    y = abs(y)
    assert_allclose(evidences(y), expected(y, np.mean(abs(y) ** 2)), atol=1e-6)


def test_the_cases_reach_both_drift_and_its_limit():
    """Without this, the test above could pass on white noise alone."""
    slight, strong = series("amplitude", 0.2), 1 + abs(series("amplitude", 3.0))
    white, drifting = expected(slight, np.mean(abs(slight) ** 2))
    level = np.mean(abs(strong) ** 2)
    assert drifting > white + 10
    assert expected(strong, level, np.inf)[1] > expected(strong, level)[1] + 10


def test_white_noise_is_exact_beside_lost_readings_and_outliers():
    """Expected: the dense density of the other readings, times the outlier's own."""
    y, inlier, log_density = series("amplitude", 0.0), np.ones(40), np.full(40, 5.0)
    y[[0, 17]], y[9] = np.nan, 7
    inlier[[0, 17, 9]], log_density[[0, 17, 9]] = 0, (0, 0, -11)
    white = expected(y[inlier > 0], np.nanmean(abs(y) ** 2))[0]
    assert_allclose(evidences(y, inlier, log_density)[0], white - 11, atol=1e-6)
