"""Readings made linear, against quadrature of the laws that they stand for."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.stats import halfcauchy, norm, rice, truncnorm

from irs_torch.config.scenario import RECEIVERS
from irs_torch.physics.receivers.amplitude import _LOST
from irs_torch.physics.receivers.likelihood import OUTLIER, Cavity

PHASE = np.exp(0.7j)


def linear(y, mean, along, across, noise, floor=0.0):
    """The rows for one measurement's readings (K,), which all have the same cavity."""
    y = torch.tensor(np.array(y))[None]
    ones = torch.ones(y.shape, dtype=torch.float64)
    rows = ones.repeat(1, 1 + y.is_complex())
    cavity = Cavity(complex(mean) * ones, along * rows, across * rows)
    law = RECEIVERS["coherent" if y.is_complex() else "power"].likelihood
    seen = law.linearised(y, cavity, noise * ones, floor * ones[:, 0])
    return SimpleNamespace(**{name: x[0].numpy() for name, x in seen._asdict().items()})


def predictive(size, along, across, noise, floor):
    """The mean, variance and slope of an amplitude, read off the rows of two readings.

    A row's value is size + (y - mean) / slope, and its whole variance that of y over slope^2.
    """
    y = np.sqrt(size**2 + along + across + noise + floor) * np.array([1, 1.001])
    seen = linear(y, size * PHASE, along, across, noise, floor)
    slope = (y[1] - y[0]) / (seen.value[1] - seen.value[0])
    variance = (seen.variance[0] + along) * slope**2 * seen.inlier[0]
    return y[0] - slope * (seen.value[0] - size), variance, slope


def updated(seen, size, along):
    """The mean and variance of the field along its direction, by a scalar Kalman update."""
    gain = along / (along + seen.variance[0])
    return size + gain * (seen.value[0] - size), (1 - gain) * along


def grid(size, along, across):
    """Nodes z and weights for a Gaussian field with the real mean ``size``."""
    t = np.linspace(-7, 7, 281)
    weights = np.outer(norm.pdf(t), norm.pdf(t))
    return size + np.sqrt(along) * t[:, None] + 1j * np.sqrt(across) * t, weights / weights.sum()


def moments(size, along, across, noise, floor):
    """By quadrature over z + n: the mean and variance of y, and its regression on Re z."""
    z, weights = grid(size, along + noise / 2, across + noise / 2)
    y = np.sqrt(abs(z) ** 2 + floor)
    mean = (weights * y).sum()
    slope = (weights * y * (z.real - size)).sum() / (along + noise / 2)
    return mean, (weights * (y - mean) ** 2).sum(), slope


@pytest.mark.parametrize("floor", [0.0, 2.0])
@pytest.mark.parametrize(
    ("size", "of_mean", "of_rest"),
    [(30, 1e-6, 1e-3), (10, 1e-4, 5e-3), (3, 3e-3, 0.05), (0.3, 0.03, 0.25)],
)
def test_an_amplitude_has_the_moments_of_its_law(size, of_mean, of_rest, floor):
    """Expected: quadrature of sqrt(|z + n|^2 + floor), where z + n has a variance of 1.

    The closed form is an expansion in the variance over the power, so its error falls with size.
    """
    case = size, 0.3, 0.5, 0.2, floor
    found, expected = predictive(*case), moments(*case)
    assert_allclose(found[0], expected[0], rtol=of_mean)
    assert_allclose(found[1:], expected[1:], rtol=of_rest)
    # E y^2 needs no expansion.
    assert_allclose(found[0] ** 2 + found[1], size**2 + 1 + floor, rtol=1e-9)


def test_a_row_moves_with_the_floor_as_the_mean_amplitude_does():
    """Expected: a central difference of the quadrature's mean, over its slope."""
    above, below = (moments(10, 0.3, 0.5, 0.2, 2 + step) for step in (1e-3, -1e-3))
    seen = linear([10.0], 10 * PHASE, 0.3, 0.5, 0.2, 2.0)
    assert_allclose(seen.by_floor, (above[0] - below[0]) / 2e-3 / above[2], rtol=5e-3)
    assert_allclose(seen.direction, PHASE, rtol=1e-12)


@pytest.mark.parametrize("floor", [0.0, 2.0])
@pytest.mark.parametrize("deviations", [-1.5, 0.3, 1.5])
@pytest.mark.parametrize(("size", "tolerance"), [(30, 0.005), (10, 0.02), (4, 0.12)])
def test_an_amplitude_gives_the_posterior_of_the_rice_law(size, tolerance, deviations, floor):
    """Expected: quadrature of the cavity times SciPy's Rice density of sqrt(y^2 - floor)."""
    along, across, noise = 0.3, 0.5, 0.2
    mean, variance, _ = moments(size, along, across, noise, floor)
    y, sigma = mean + deviations * np.sqrt(variance), np.sqrt(noise / 2)
    z, weights = grid(size, along, across)
    bare = np.sqrt(y**2 - floor)
    weights = weights * rice.pdf(bare, abs(z) / sigma, scale=sigma) * y / bare
    centre = np.average(z.real, weights=weights)
    spread = np.average((z.real - centre) ** 2, weights=weights)

    seen = linear([y], size * PHASE, along, across, noise, floor)
    found = updated(seen, size, along)
    assert abs(found[0] - centre) < tolerance * np.sqrt(along)
    assert_allclose(found[1], spread, rtol=tolerance)
    assert_allclose(seen.log_density, np.log(weights.sum()), atol=tolerance)


def floored(deviations):
    """A reading at a floor so many deviations above the mean: its row, and the truncated law.

    The field is so strong that the amplitude is Re(z + n), with the variance 0.3 + 0.1.
    """
    size, sigma = 1e6, np.sqrt(0.4)
    seen = linear([-(size + deviations * sigma)], size * PHASE, 0.3, 0.5, 0.2)
    density = (1 - _LOST) * norm.cdf(deviations) + _LOST
    mean, variance = truncnorm.stats(-np.inf, deviations, scale=sigma)
    # The regression of Re z on y carries the moments of y over to the field.
    shift, spread = 0.75 * mean, 0.3 - 0.75**2 * (0.4 - variance)
    expected = SimpleNamespace(
        density=density, inlier=1 - _LOST / density, shift=shift, spread=spread
    )
    centre, variance = updated(seen, size, 0.3)
    return seen, centre - size, variance, expected


@pytest.mark.parametrize("deviations", [-3.0, -1.0, 0.0, 2.0])
def test_a_floored_reading_is_a_truncated_normal_or_lost(deviations):
    """Expected: SciPy's truncated normal, mixed with the cavity as it was for a lost reading."""
    seen, shift, variance, law = floored(deviations)
    assert_allclose(np.exp(seen.log_density), law.density, rtol=1e-5)
    assert_allclose(seen.inlier, law.inlier, rtol=1e-5)
    assert_allclose(shift, law.inlier * law.shift, rtol=1e-5)
    # This is the variance within the two cases; the next test adds that between them.
    assert_allclose(variance, law.inlier * law.spread + (1 - law.inlier) * 0.3, rtol=1e-5)


@pytest.mark.parametrize("deviations", [-2.0, 0.0, 1.0])
def test_a_clipped_reading_is_a_truncated_normal_or_an_outlier(deviations):
    """Expected: SciPy's normal law truncated from below, and its half-Cauchy law's upper tail.

    The second reading is exact, and lower, which makes the first a ceiling.
    """
    size, sigma = 1e6, np.sqrt(0.4)
    y = np.array([-(size + deviations * sigma), size - 3])
    seen = linear(y, size * PHASE, 0.3, 0.5, 0.2)
    density = norm.sf(deviations) + OUTLIER * halfcauchy.sf(-y[0], scale=np.sqrt(np.mean(y**2)))
    inlier = norm.sf(deviations) / density
    mean, variance = truncnorm.stats(deviations, np.inf, scale=sigma)
    centre, spread = updated(seen, size, 0.3)
    assert_allclose(np.exp(seen.log_density[0]), density, rtol=1e-5)
    assert_allclose(centre - size, inlier * 0.75 * mean, rtol=1e-4)
    assert_allclose(spread, 0.3 - inlier * 0.75**2 * (0.4 - variance), rtol=1e-4)


def test_complex_readings_are_taken_exactly():
    """Expected: the parts of y with half the noise each, and SciPy's normal density.

    The cavity is so sharp that the law of outliers has no share.
    """
    mean, along, noise = 0.5 - 0.2j, 3e-8, 2e-8
    y = mean + np.random.default_rng(0).normal(size=(5, 2)) @ [2e-4, 2e-4j]
    seen = linear(y, mean, along, 0, noise)
    density = norm.logpdf([(y - mean).real, (y - mean).imag], scale=np.sqrt(along + noise / 2))
    assert_allclose(seen.direction, [1] * 5 + [1j] * 5)
    assert_allclose(seen.value, [*y.real, *y.imag], rtol=1e-12)
    assert_allclose(seen.variance, noise / 2, rtol=1e-8)
    assert_allclose(seen.log_density, density.sum(0), atol=1e-8)
    assert_allclose(seen.log_scale, 0, atol=1e-8)


def outlier_density(seen):
    return (1 - seen.inlier) * np.exp(seen.log_density)


def test_complex_outliers_integrate_to_their_prior_mass():
    """Expected: the trapezoid rule over the log of the radius."""
    radius = np.geomspace(1e-5, 1e9, 400)
    density = outlier_density(linear(radius * PHASE, 1, 0.3, 0, 0.2))
    assert_allclose(trapezoid(2 * np.pi * radius**2 * density, np.log(radius)), OUTLIER, rtol=1e-6)


def test_a_lone_amplitude_has_the_scale_free_law_of_outliers():
    """Expected: a half Cauchy density at its own scale, 1 / (pi y)."""
    for y in (0.01, 1.0, 30.0):
        assert_allclose(np.exp(linear([y], 1, 0.3, 0.5, 0.2).log_broad), 1 / (np.pi * y))


def test_amplitude_outliers_integrate_to_their_prior_mass():
    """Expected: the trapezoid rule over log y, for one reading beside others of size 1.

    Its scale is the RMS of all K readings, so past y^2 = K the law falls as 1 / y. Each decade
    there adds 1.5 / sqrt(K) of the mass, which sets the range and the tolerance.
    """
    y = np.geomspace(1e-4, 50, 60)
    density = [outlier_density(linear([x, *[1.0] * 1000], 1, 0.3, 0.5, 0.2))[0] for x in y]
    assert_allclose(trapezoid(y * density, np.log(y)), OUTLIER, rtol=0.02)
