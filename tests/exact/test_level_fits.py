"""The levels of scatter by bin, against enumeration of the ladder and a general optimiser."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from irs_torch.estimators.posterior.shared import levels

BINS, STEPS = 16, levels._STEPS
# None, and then octaves up to twice the level of a bin that holds all the power.
LADDER = np.array([0, *2.0 ** np.arange(-levels._LOWEST, np.log2(BINS) + 2)])
EIGENVALUES, COUNTS = np.array([3.0, 0.8, 0.0]), np.array([2, 3, 5])


def fitted(z, noise=None, steps=STEPS):
    """For complex numbers (bins, 10), of which ``COUNTS`` belong to each mode in turn."""
    powers = np.add.reduceat(abs(z) ** 2, COUNTS.cumsum() - COUNTS, axis=1)
    inputs = (torch.tensor(x, dtype=torch.float64) for x in (powers[None], EIGENVALUES, COUNTS))
    known = None if noise is None else torch.tensor([noise], dtype=torch.float64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(levels, "_STEPS", steps)
        found = levels.fit_levels(*inputs, known)
    found = SimpleNamespace(**{name: x[0].numpy() for name, x in found._asdict().items()})
    # The fit leaves out the complex normal law's factor of 1 / pi.
    found.evidence = found.evidence - z.size * np.log(np.pi)
    return found


@pytest.fixture(scope="module")
def z():
    """Most bins hold noise alone. The mean power is 1."""
    true = np.array([0] * 10 + [0.5, 1, 1, 4, 4, 10])
    variances = true[:, None] * EIGENVALUES.repeat(COUNTS) + 0.4
    z = np.sqrt(variances) * (np.random.default_rng(0).normal(size=(BINS, 10, 2)) @ [1, 1j])
    return z / np.sqrt(np.mean(abs(z) ** 2))


def log_likelihoods(z, noise):
    """(bins, rungs): SciPy's normal density of every real and imaginary part."""
    deviations = np.sqrt((np.outer(LADDER, EIGENVALUES.repeat(COUNTS)) + noise) / 2)
    return norm.logpdf(np.array([z.real, z.imag])[:, :, None], scale=deviations).sum((0, 3))


def enumerated(z, prior, noise):
    """The evidence, and each bin's mean level and Wiener gains, summed rung by rung."""
    joint = prior * np.exp(log_likelihoods(z, noise))
    shares = joint / joint.sum(1, keepdims=True)
    wiener = [[level * x / (level * x + noise) for x in EIGENVALUES] for level in LADDER]
    return SimpleNamespace(
        evidence=np.log(joint.sum(1)).sum(),
        shares=shares,
        levels=shares @ LADDER,
        gains=shares @ wiener,
    )


@pytest.fixture(scope="module")
def optimum(z):
    """The likeliest prior and noise, by SLSQP on the simplex."""

    def cost(x):
        return -logsumexp(log_likelihoods(z, x[-1]), b=x[:-1], axis=1).sum()

    start = [*softmax(0 * LADDER), 0.5]
    bounds = [(1e-12, 1)] * len(LADDER) + [(0.01, 1)]
    simplex = {"type": "eq", "fun": lambda x: x[:-1].sum() - 1}
    best = minimize(cost, start, method="SLSQP", bounds=bounds, constraints=simplex, tol=1e-10)
    assert best.success
    return SimpleNamespace(**vars(enumerated(z, best.x[:-1], best.x[-1])), noise=best.x[-1])


@pytest.mark.parametrize("steps", [0, STEPS])
def test_with_a_known_noise_the_fit_is_em_over_the_ladder(z, steps):
    """Expected: enumeration, under a flat prior and after as many steps of textbook EM."""
    expected = enumerated(z, softmax(0 * LADDER), 0.25)
    for _ in range(steps):
        expected = enumerated(z, expected.shares.mean(0), 0.25)
    found = fitted(z, 0.25, steps)
    assert found.noise == 0.25
    assert_allclose(found.evidence, expected.evidence, atol=1e-9)
    assert_allclose(found.levels, expected.levels, atol=1e-9)
    assert_allclose(found.gains, expected.gains, atol=1e-9)


@pytest.mark.parametrize(
    ("steps", "nats", "of_noise", "of_gains"), [(STEPS, 0.5, 0.03, 0.1), (2000, 1e-4, 1e-4, 1e-3)]
)
def test_the_fit_of_the_noise_approaches_the_maximum(z, optimum, steps, nats, of_noise, of_gains):
    """Expected: the optimiser's maximum. The usual steps come near, and many more reach it."""
    found = fitted(z, None, steps)
    assert -1e-6 < optimum.evidence - found.evidence < nats
    assert_allclose(found.noise, optimum.noise, rtol=of_noise)
    assert_allclose(found.gains, optimum.gains, atol=of_gains)
