"""The prediction step against a dense extended Kalman filter; and cutting and joining beliefs."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from irs_torch import Surface
from irs_torch.channels.prior import Assumptions
from irs_torch.config.scenario import RECEIVERS
from irs_torch.estimators.interface import Problem
from irs_torch.live import motion
from irs_torch.physics.forward import Physics
from irs_torch.physics.hardware import Hardware
from irs_torch.physics.posterior import Gaussians
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.sector import Sector

# The parameters of the model of motion, and the sizes that a belief is cut down to.
BEND, TURN, FRICTION = motion._BEND, motion._TURN, motion._FRICTION
ACCELERATION, FADING = motion._ACCELERATION, motion._FADING
SURVIVORS, RANK = motion._SURVIVORS, motion._RANK


def belief(means, rows, weights=(1.0,), paces=(0.0, 0.0), scale=1.0):
    """In units of ``scale``, every hypothesis has a noise of 0.1 and a floor of 0.2."""
    ones = torch.ones(1, len(means), dtype=torch.float64)
    means = torch.tensor(np.column_stack([means, np.tile(paces, (len(means), 1))]))
    rows = torch.tensor(np.pad(rows, ((0, 0), (0, 0), (0, 2))), dtype=torch.complex64)
    given = ones * ones.new_tensor(weights), means[None], rows[None], 0.1 * ones
    return Gaussians(*given, ones.new_tensor([scale]), 0.2 * ones)


def model_of(surface, receiver):
    waves = Waves(surface, Sector(((-1.0, 1.0),) * 2))
    W = torch.ones(surface.elements, 1, dtype=torch.complex128)
    known = Problem(W, Assumptions(waves), Physics(Hardware(), RECEIVERS[receiver]()))
    return motion.Motion(known, torch.Generator().manual_seed(0))


def physical(found, elements):
    """A belief in physical units, with the covariances of (Re x, Im x). Rates have no unit."""
    means, rows, scale = found.means[0, :, :-2].numpy(), found.rows[0, ..., :-2], float(found.scale)
    units = np.where(np.arange(means.shape[1]) <= elements, scale, 1)
    return SimpleNamespace(
        weights=(found.weights[0] / found.weights.sum()).numpy(),
        means=means * units,
        covariances=np.array([covariance(x * units) for x in rows.numpy()]),
        noise=found.noise[0].numpy() * scale**2,
        floor=found.floor[0].numpy() * scale**2,
    )


def parts(x):
    return np.concatenate([x.real, x.imag], -1)


def covariance(rows):
    return parts(rows).T @ parts(rows)


def phase_shapes(receiver):
    """The phase (rates, 7) that each rate adds on a 2 x 3 surface and to the direct path."""
    across, up = np.tile([-1, 0, 1], 2) / np.sqrt(2 / 3), np.repeat([1.0, -1.0], 3)
    shapes = [across, up, BEND * (across**2 + up**2 - 2)]
    shapes += [np.full(6, TURN)] * (receiver == "coherent")
    return np.array([*([*x, 0] for x in shapes), [0] * 6 + [TURN]])


def walks(x, shapes, pace):
    """Q for a user at this pace in a still room, as a sum over independent unit normal numbers."""
    field, rates, basis = x[:7], len(shapes), np.eye(len(x))
    direct = abs(field[6]) + np.sqrt(7 * np.mean(abs(field[:6]) ** 2))
    steps = [np.pad(1j * shape * field, (0, rates)) for shape in shapes]
    steps += [FADING * np.pad(field[:6], (0, 1 + rates)), direct * basis[6], 1j * direct * basis[6]]
    steps += list(ACCELERATION * basis[7:])
    return pace**2 * sum(np.outer(parts(step), parts(step)) for step in steps)


def stepped(receiver, pace, friction):
    """The belief after a step; and f(m) and F P F^T + Q, with F by central differences of f."""
    rng, shapes = np.random.default_rng(0), phase_shapes(receiver)
    size = 7 + len(shapes)
    drawn = rng.normal(size=(13, size, 2)) @ [1, 1j]
    drawn[:, 7:] = 0.03 * drawn[:, 7:].real
    mean, rows = drawn[0], 0.2 * drawn[1:]

    def transition(state):
        x = state[:size] + 1j * state[size:]
        return np.concatenate([x[:7] * np.exp(1j * x[7:].real @ shapes), friction * x[7:]])

    steps = 1e-6 * np.eye(2 * size)
    F = np.transpose(
        [parts(transition(parts(mean) + d) - transition(parts(mean) - d)) for d in steps]
    )
    F, moved = F / 2e-6, transition(parts(mean))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(motion, "_FRICTION", friction)
        moving = model_of(Surface(2, 3), receiver).advanced(
            belief(mean[None], rows[None], paces=(pace, 0))
        )
    return physical(moving, 6), moved, F @ covariance(rows) @ F.T + walks(moved, shapes, pace)


@pytest.mark.parametrize("receiver", ["coherent", "power"])
def test_a_step_moves_the_mean_by_the_transition(receiver):
    """Expected: x exp(j rates . shapes), with the shapes from the elements' positions."""
    found, expected, _ = stepped(receiver, 0.02, FRICTION)
    assert_allclose(found.means[0], expected, atol=1e-12)


@pytest.mark.parametrize("friction", [1.0, FRICTION])
@pytest.mark.parametrize(
    ("receiver", "pace"), [("coherent", 0), ("coherent", 0.02), ("power", 0.02)]
)
def test_a_step_gives_the_extended_kalman_covariance(receiver, pace, friction):
    """Expected: the dense F P F^T + Q. The rows are in single precision."""
    found, _, expected = stepped(receiver, pace, friction)
    # Each entry against its own deviations, since the rates are far smaller than the channel.
    deviations = np.sqrt(np.diag(expected)) + 1e-9
    assert abs((found.covariances[0] - expected) / np.outer(deviations, deviations)).max() < 1e-5


def test_the_room_adds_scatter_with_the_covariance_of_a_diffuse_field():
    """Expected: the mean of R and R * R for R = sinc(2 d), from positions; by Monte Carlo.

    By its symmetry, a 2 x 2 surface has modes that make both exactly diagonal.
    """
    positions = 0.25 * np.array([0, 1, -1j, 1 - 1j])
    R = np.sinc(2 * abs(positions[:, None] - positions))
    model, total = model_of(Surface(2, 2, (0.25, 0.25)), "coherent"), 0
    mean = np.pad(2 * np.exp(1j * np.arange(5)), (0, 5))
    for _ in range(600):
        moving = belief(mean[None], np.zeros((1, 1, 10)), paces=(0, 0.01))
        total += physical(model.advanced(moving), 4).covariances[0]
    channel = [0, 1, 2, 3, 10, 11, 12, 13]
    found = total[np.ix_(channel, channel)] / 600 / (0.01 * 2) ** 2
    # The standard error of 1,800 draws is 0.017.
    assert_allclose(found, np.kron(np.eye(2), (R + R * R) / 4), atol=0.06)


@pytest.mark.parametrize("count", [RANK // 2, RANK + 30])
def test_survivors_keep_the_leading_covariance_of_the_likeliest(count):
    """Expected: the dense covariance, cut to its largest eigenvalues (Eckart and Young)."""
    rng, shape = np.random.default_rng(1), (SURVIVORS + 2, count + 1, RANK // 2 + 10, 2)
    drawn, weights = rng.normal(size=shape) @ [1, 1j], rng.dirichlet(np.ones(shape[0]))
    means, rows = drawn[:, 0], drawn[:, 1:] / np.sqrt(count)
    found = physical(motion.survivors(belief(means, rows, weights)), 20)
    best = np.argsort(-weights)[:SURVIVORS]
    assert_allclose(found.weights, weights[best] / weights[best].sum(), rtol=1e-12)
    assert_allclose(found.means, means[best], rtol=1e-12)
    for kept, own in zip(found.covariances, rows[best], strict=True):
        values, vectors = np.linalg.eigh(covariance(own))
        leading = vectors[:, -RANK:]
        assert_allclose(kept, leading * values[-RANK:] @ leading.T, atol=1e-5)


def test_joined_beliefs_keep_their_physical_moments_across_scales():
    """Expected: the physical means and covariances that both were made from."""
    rng = np.random.default_rng(2)
    means = rng.normal(size=(2, 2, 7, 2)) @ [1, 1j]
    rows = [rng.normal(size=(2, count, 7, 2)) @ [1, 1j] for count in (3, 5)]
    beliefs = []
    for mean, own, scale in zip(means, rows, (2.0, 0.03), strict=True):
        # Four elements and the direct path have the unit; two rates have none.
        units = np.array([scale] * 5 + [1, 1])
        beliefs.append(belief(mean / units, own / units, (0.4, 0.6), scale=scale))
    found = physical(model_of(Surface(2, 2), "coherent").joined(*beliefs, 0.25), 4)
    assert_allclose(found.weights, [0.3, 0.45, 0.1, 0.15], rtol=1e-12)
    assert_allclose(found.means, np.concatenate(means), rtol=1e-12)
    assert_allclose(found.covariances, [covariance(x) for own in rows for x in own], atol=1e-5)
    assert_allclose(found.noise, 0.1 * np.repeat([2, 0.03], 2) ** 2, rtol=1e-12)
    assert_allclose(found.floor, 0.2 * np.repeat([2, 0.03], 2) ** 2, rtol=1e-12)
