"""The posteriors of a learned mixture, for one antenna and for an array, against dense ones."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.linalg import null_space
from scipy.special import gammaln, softmax
from scipy.stats import invgamma

from irs_torch import Surface
from irs_torch.channels.mixture.array import _ANCHORED
from irs_torch.channels.mixture.model import ArrayModel, MixtureModel
from irs_torch.channels.mixture.posterior import _OTHER_UNITS, ConditionedMixture
from irs_torch.channels.prior import Assumptions
from irs_torch.estimators.interface import Problem
from irs_torch.estimators.learned import LearnedArray
from irs_torch.physics.forward import Physics
from irs_torch.physics.hardware import Hardware
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.receivers.interface import Coherent
from irs_torch.physics.sector import Sector

SURFACE, ANTENNAS, PILOTS, NOISE = Surface(2, 3), 3, 4, 0.5


def single(x):
    return torch.tensor(np.array(x), dtype=torch.complex64 if np.iscomplexobj(x) else torch.float32)


def model_of(prior, array=None):
    count = len(prior.weights)
    names = "spectra", "factors", "common", "levels", "weights", "scale"
    return MixtureModel(
        SURFACE,
        **{name: single(getattr(prior, name)) for name in names},
        sources=torch.arange(count),
        tilts=torch.zeros(count, 2),
        blur=torch.zeros(()),
        array=array and ArrayModel(**{name: single(x) for name, x in vars(array).items()}),
    )


def mixture_posterior(prior, V, free, y, centres=None):
    """For readings (T, pilots): log densities (T, C), means by component, and the whole mean."""
    model, y = model_of(prior), single(y)
    centres = None if centres is None else single(centres)
    posterior = ConditionedMixture(model.components, model, single(V), free, NOISE, centres)
    every = torch.arange(len(prior.weights)).expand(len(y), -1)
    return SimpleNamespace(
        density=posterior.density(y).numpy(),
        means=posterior.channels(every, posterior.solved(y, every)).numpy(),
        filtered=(posterior.extended(y) @ posterior.filters()).transpose(0, 1).numpy(),
        mean=posterior.mean(posterior.likeliest(y, len(prior.weights))).numpy(),
    )


def array_posterior(prior, array, V, y, has_direct=True):
    """For readings (antennas, pilots): the mean channel, with the direct paths as a last column."""
    model = model_of(prior, array)
    assumed = Assumptions(Waves(SURFACE, Sector(((-1.0, 1.0),) * 2)), learn=lambda: model)
    link = Link(("antennas",), (ANTENNAS,))
    physics = Physics(Hardware(), Coherent(has_direct), link=link)
    known = Problem(torch.tensor(V.conj()), assumed, physics, NOISE)
    fit = LearnedArray(known)(torch.tensor(y)[None])
    return np.column_stack([fit.channel[0], fit.direct[0]])


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def mixture(rng, count, scale):
    """A prior with all three parts, and its dense covariances, summed plane wave by plane wave."""
    prior = SimpleNamespace(
        spectra=0.6 * rng.dirichlet(np.full(24, 0.3), count),
        factors=0.4 * normal(rng, count, 2, 6),
        common=0.3 * normal(rng, 1, 6),
        levels=rng.uniform(0.5, 2, count),
        weights=rng.dirichlet(np.full(count, 5)),
        scale=scale,
    )
    row, column = np.divmod(np.arange(6), 3)
    waves = np.array(
        [np.exp(1j * np.pi * (a * column / 3 + b * row / 2)) for a, b in np.ndindex(6, 4)]
    )
    prior.covariances = []
    for spectrum, own, level in zip(prior.spectra, prior.factors, prior.levels, strict=True):
        terms = np.vstack([np.sqrt(spectrum)[:, None] * waves, own, np.sqrt(level) * prior.common])
        prior.covariances.append(terms.T @ terms.conj())
    return prior


def log_evidence(deviation, S, scale):
    """The log of CN(deviation; 0, s S), integrated over log s by the trapezoid rule.

    s is inverse gamma, or flat in its log for readings in other units; only flat with a shape of 0.
    """
    (shape, rate, unit), s = scale, np.geomspace(1e-5, 1e7, 600)
    law = s * invgamma.pdf(s, shape, scale=rate * unit**2) + _OTHER_UNITS if shape else 1
    quadratic = (deviation.conj() @ np.linalg.solve(S, deviation)).real
    density = np.exp(-quadratic / s) / (np.pi * s) ** len(S) / np.linalg.det(S).real
    return np.log(trapezoid(density * law, np.log(s)))


@pytest.mark.parametrize("has_centres", [False, True])
@pytest.mark.parametrize("free", [PILOTS, PILOTS - 1], ids=["no direct path", "projected"])
@pytest.mark.parametrize("scale", [(0, 0, 1), (3, 2, 1.5)], ids=["free scale", "known scale"])
def test_a_mixture_has_the_dense_means_and_densities(scale, free, has_centres):
    """Expected: each component's dense LMMSE estimate, and quadrature over the scale of y.

    With a direct path, the dense model lives in a basis of the readings that sum to zero.
    """
    rng = np.random.default_rng(0)
    prior, centres = mixture(rng, 3, scale), 0.4 * normal(rng, 3, 6) * has_centres
    basis = np.eye(PILOTS) if free == PILOTS else null_space(np.ones((1, PILOTS)))
    A, readings = basis.T @ np.exp(2j * np.pi * rng.random((PILOTS, 6))), 2 * normal(rng, 3, free)
    V, y = (basis @ A).T, readings @ basis.T
    found = mixture_posterior(prior, V, free, y, centres if has_centres else None)
    for t, y in enumerate(readings):
        means, logs = [], []
        for C, centre, weight in zip(prior.covariances, centres, prior.weights, strict=True):
            S = A @ C @ A.conj().T + NOISE * np.eye(free)
            means.append(centre + C @ A.conj().T @ np.linalg.solve(S, y - A @ centre))
            logs.append(np.log(weight) + log_evidence(y - A @ centre, S, scale))
        # The density of a uniform direction, with a flat law of log |y|^2.
        uniform = gammaln(free) - free * np.log(np.pi * np.linalg.norm(y) ** 2)
        assert_allclose(found.density[t], np.array(logs) - uniform, atol=1e-3)
        assert_allclose(found.means[t], means, atol=2e-4)
        assert_allclose(found.filtered[t], means, atol=2e-4)
        assert_allclose(found.mean[t], softmax(logs) @ means, atol=2e-4)


def array_case(count, remainder, direct, rank=ANTENNAS):
    """A prior, an array, settings V and readings (antennas, pilots) of about the right power."""
    rng = np.random.default_rng(1)
    prior = mixture(rng, count, (3, 2, 1))
    array = SimpleNamespace(
        hop=normal(rng, ANTENNAS, rank) @ normal(rng, rank, 6) / np.sqrt(rank),
        remainder=remainder,
        direct=direct,
        anchors=np.zeros((0, 6), complex),
        spread=[0.4, 0.3],
    )
    V = np.exp(2j * np.pi * rng.random((6, PILOTS)))
    y = array.hop * normal(rng, 6) @ V + normal(rng, ANTENNAS, 1)
    return prior, array, V, y + np.sqrt(NOISE) * normal(rng, ANTENNAS, PILOTS)


def joint(array, V, y, C, centre, direct):
    """One dense Gaussian over (u, E, d), for Y = (G diag(u) + E) V + d 1^T + noise.

    E is white, less the mean over the elements of its share along G, in each singular vector of G.
    """
    G = array.hop
    U = np.linalg.svd(G)[0]
    along = abs(U.conj().T @ (G / np.linalg.norm(G, axis=0))) ** 2
    of_antennas = array.remainder * U @ np.diag(1 - along.mean(1)) @ U.conj().T
    # The unknowns give X = [H, d], flattened by rows, and that gives Y = X [V; 1].
    of_u = np.vstack([np.vstack([np.diag(g), np.zeros(6)]) for g in G])
    P = of_u @ C @ of_u.conj().T + np.kron(of_antennas, np.diag([1] * 6 + [0]))
    P = P + np.kron(np.eye(ANTENNAS), np.diag([0] * 6 + [direct]))
    A = np.kron(np.eye(ANTENNAS), np.vstack([V, np.ones(PILOTS)]).T)
    S = A @ P @ A.conj().T + NOISE * np.eye(len(A))
    deviation = y.ravel() - A @ of_u @ centre
    back = A.conj().T @ np.linalg.solve(S, deviation)
    return SimpleNamespace(
        mean=(of_u @ centre + P @ back).reshape(ANTENNAS, 7),
        u=centre + C @ of_u.conj().T @ back,
        deviation=deviation,
        S=S,
    )


@pytest.mark.parametrize("rank", [1, ANTENNAS])
@pytest.mark.parametrize("remainder", [0.0, 0.3])
@pytest.mark.parametrize(
    ("direct", "variance"), [([2.0], 2.0), ([], 1e8), ([2.0], 0)], ids=["known", "open", "none"]
)
def test_an_array_has_the_mean_of_the_joint_gaussian(direct, variance, remainder, rank):
    """Expected: the dense mean of the channel and the direct paths, under one component.

    The estimator scales the power of E by that of its estimate of u, so y is scaled to make that 1.
    """
    prior, array, V, y = array_case(1, remainder, direct, rank)
    dense = prior.covariances[0], np.zeros(6), variance
    y = y / np.sqrt(np.mean(abs(joint(array, V, y, *dense).u) ** 2))
    found = array_posterior(prior, array, V, y, has_direct=variance > 0)
    assert_allclose(found, joint(array, V, y, *dense).mean, atol=1e-3)


@pytest.mark.parametrize("is_anchored", [False, True])
def test_an_array_weighs_its_components_by_their_dense_evidence(is_anchored):
    """Expected: the joint Gaussians' means, weighed by quadrature over the scale, in other units.

    An anchor a adds the component CN(a, jitter C + white |a|^2 / elements I).
    """
    prior, array, V, y = array_case(2, 0.0, [2.0])
    laws, weights = [(C, np.zeros(6)) for C in prior.covariances], prior.weights
    if is_anchored:
        anchor, (jitter, white) = 0.8 * joint(array, V, y, *laws[1], 2.0).u[::-1], array.spread
        array.anchors = anchor[None]
        laws.append((jitter * laws[0][0] + white * np.mean(abs(anchor) ** 2) * np.eye(6), anchor))
        weights = np.array([*(1 - _ANCHORED) * weights, _ANCHORED * weights[0]])
    each = [joint(array, V, y, *law, 2.0) for law in laws]
    shares = softmax(np.log(weights) + [log_evidence(x.deviation, x.S, prior.scale) for x in each])
    assert shares.min() > 0.02, "every component must count"
    prior.scale = (*prior.scale[:2], 1e-3)
    found = array_posterior(prior, array, V, 1e-3 * y) / 1e-3
    assert_allclose(found, np.tensordot(shares, [x.mean for x in each], 1), atol=1e-3)
