"""The filter's updates, one reading at a time, against the dense posterior of the batch."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import chisquare, multivariate_normal

from irs_torch.config.scenario import RECEIVERS
from irs_torch.estimators.power.paths import TEMPER
from irs_torch.live import still
from irs_torch.physics.posterior import Gaussians

# Fields of size 1 are this small a part of the filter's unit. The broad law of outliers then has
# no share in a reading, and the model is Gaussian.
SCALE = 1e4


def filtered(prior, settings, readings, draws=0, seed=0):
    """The posterior after these readings. All that goes in or comes out is in physical units."""
    weights, means, noise = (
        torch.tensor(x)[None] for x in (prior.weights, prior.means, prior.noise)
    )
    rows, scale = (
        torch.tensor(prior.rows / SCALE, dtype=torch.complex64)[None],
        noise.new_tensor([SCALE]),
    )
    belief = Gaussians(weights, means / SCALE, rows, noise / SCALE**2, scale, 0 * noise)
    law = RECEIVERS["coherent" if np.iscomplexobj(readings) else "power"].likelihood
    for setting, y in zip(torch.tensor(settings), torch.tensor(readings), strict=True):
        still.filtered(belief, law, setting, y, np.inf)
    found = SimpleNamespace(
        weights=belief.weights[0].numpy(),
        means=SCALE * belief.means[0].numpy(),
        rows=SCALE * belief.rows[0].numpy(),
    )
    if draws:
        channels, directs = belief.draw(draws, torch.Generator().manual_seed(seed))
        found.draws = np.column_stack([channels[0], directs[0]])
    return found


def parts(x):
    return np.concatenate([x.real, x.imag], -1)


def example(is_circular):
    """Three hypotheses about three elements and a direct path, and six complex readings."""
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(3, 5, 4, 2)) @ [0.3, 0.3j]
    prior = SimpleNamespace(
        weights=np.array([0.5, 0.2, 0.3]),
        means=1 + rng.normal(size=(3, 4, 2)) @ [0.2, 0.2j],
        rows=np.concatenate([rows, 1j * rows], 1) if is_circular else rows[:, :2],
        noise=np.array([0.2, 0.3, 0.5]),
    )
    settings = np.exp(2j * np.pi * rng.random((6, 3)))
    x = prior.means[0] + rng.normal(size=prior.rows.shape[1]) @ prior.rows[0]
    return prior, settings, settings @ x[:3] + x[3] + rng.normal(size=(6, 2)) @ [0.3, 0.3j]


def batch(prior, settings, y):
    """Each hypothesis's mean and covariance of (Re x, Im x), and its log evidence."""
    V = np.column_stack([settings, np.ones(len(y))])
    H, found = np.block([[V.real, -V.imag], [V.imag, V.real]]), []
    for mean, rows, noise in zip(parts(prior.means), parts(prior.rows), prior.noise, strict=True):
        P = rows.T @ rows
        S = H @ P @ H.T + noise / 2 * np.eye(len(H))
        gain = P @ H.T @ np.linalg.inv(S)
        evidence = multivariate_normal(H @ mean, S).logpdf(parts(y))
        found.append((mean + gain @ (parts(y) - H @ mean), P - gain @ H @ P, evidence))
    return [np.array(x) for x in zip(*found, strict=True)]


@pytest.mark.parametrize("is_circular", [True, False])
def test_updates_one_by_one_give_the_moments_of_the_batch(is_circular):
    """Expected: one dense Kalman update by all readings. The rows are in single precision."""
    found, (means, covariances, _) = filtered(*example(is_circular)), batch(*example(is_circular))
    assert_allclose(parts(found.means), means, atol=1e-5)
    assert_allclose([x.T @ x for x in parts(found.rows)], covariances, atol=1e-6)


@pytest.mark.parametrize("is_circular", [True, False])
def test_the_weights_follow_the_tempered_evidence_of_the_batch(is_circular):
    """Expected: the prior weight times SciPy's joint density of all readings, to a power."""
    prior, *_ = case = example(is_circular)
    expected = softmax(np.log(prior.weights) + TEMPER * batch(*case)[2])
    assert_allclose(filtered(*case).weights, expected, rtol=1e-4)


@pytest.mark.parametrize("read", [lambda x: x, np.abs], ids=["complex", "amplitude"])
def test_the_truth_has_a_uniform_rank_among_the_draws(read):
    """Expected: a truth from the prior is exchangeable with draws from the posterior.

    One hypothesis, as tempered weights are not Bayes's. A strong direct path keeps |z| near linear.
    """
    rng, ranks = np.random.default_rng(2), []
    prior = SimpleNamespace(
        weights=np.ones(1),
        means=np.array([[1, 1j, 30 + 20j]]),
        rows=rng.normal(size=(1, 6, 3, 2)) @ [0.3, 0.3j],
        noise=np.array([0.2]),
    )
    V = np.column_stack([np.exp(2j * np.pi * rng.random((3, 2))), np.ones(3)])
    for seed in range(300):
        x = prior.means[0] + rng.normal(size=6) @ prior.rows[0]
        y = read(V @ x + np.sqrt(0.1) * rng.normal(size=(3, 2)) @ [1, 1j])
        both = np.vstack([x, filtered(prior, V[:, :2], y, draws=4, seed=seed).draws])
        # The misfit is the statistic that shows a posterior which ignores its readings.
        misfit = np.linalg.norm(read(both @ V.T) - y, axis=1)
        statistics = np.column_stack([parts(both), misfit])
        ranks.append((statistics[1:] < statistics[0]).sum(0))
    for column in np.transpose(ranks):
        assert chisquare(np.bincount(column, minlength=5)).pvalue > 1e-3
