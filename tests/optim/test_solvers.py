import cmath
import math

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import HybridLoss, InputError, Surface, baseline, design


def scores(pattern):
    return {k: s.value for k, s in irs_torch.evaluate(pattern, trials=0).items()}


def algorithm_one(W, beta, step_size, low, high):
    """The paper's listing, entry by entry. Yields W after each step, and ends by its rule."""
    m = np.arange(len(W))
    slopes = [
        1j * np.pi * m * np.exp(1j * np.pi * m * (low + (high - low) * i / len(W))) for i in m
    ]
    while True:
        gradient = -sum(
            np.outer(s, s.conj() @ W) / np.linalg.norm(s.conj() @ W) ** 4 for s in slopes
        )
        new = W.copy()
        for index, g in np.ndenumerate(gradient):
            if g:
                stepped = W[index] - step_size * g / abs(g)
                new[index] = math.sqrt(beta) * stepped / abs(stepped)
        yield new
        if np.linalg.norm(new - W) ** 2 / np.linalg.norm(W) ** 2 <= 1e-10:
            return
        W = new


@pytest.mark.parametrize(("beta", "step_size", "angles"), [(1, 1, (-1, 1)), (0.6, 0.4, (0.1, 0.3))])
def test_pgm_matches_a_plain_loop_step_for_step(beta, step_size, angles):
    start = baseline("random", 12, 4, beta=beta)
    case = {"method": "pgm", "beta": beta, "step_size": step_size, "angles": angles}
    expected = list(algorithm_one(start.numpy(), beta, step_size, *angles))
    for steps in (1, 2, 3, 10):
        assert np.allclose(design(12, 4, max_steps=steps, **case).W, expected[steps - 1], atol=1e-8)
    pattern = design(12, 4, **case)
    assert (pattern.steps, pattern.stop) == (len(expected), "converged")
    assert len(pattern.history) == pattern.steps + 1


def test_pgm_leaves_the_first_row_in_place(pgm):
    assert torch.allclose(pgm.W[0], baseline("random")[0], atol=1e-14)
    assert (pgm.W.abs() - 1).abs().max() < 1e-15


def test_a_step_onto_zero_keeps_the_modulus():
    pattern = irs_torch.PhasePattern.from_matrix(torch.ones(2, 1))
    optimizer = irs_torch.optim.PGM(pattern)
    pattern().real.sum().backward()
    optimizer.step()
    assert pattern().tolist() == [[1], [1]]


@pytest.mark.parametrize("method", ["pgm", "lbfgs"])
def test_equi_spaced_start_is_reported_as_stationary(method):
    pattern = design(method=method, objective="hybrid", init="dft-spaced", step_size=0.5)
    assert pattern.stop == "did not move"
    assert torch.allclose(pattern.W, baseline("dft-spaced"), atol=1e-6)


@pytest.mark.parametrize("method", ["pgm", "adam", "lbfgs"])
@pytest.mark.parametrize(("look_angles", "within_db"), [(None, 0.15), (64, 0.001)])
def test_solvers_reach_the_floor_off_the_grid(method, look_angles, within_db):
    pattern = design(method=method, objective="hybrid", look_angles=look_angles)
    assert 0 <= scores(pattern)["floor_gap_db"] < within_db
    loss = HybridLoss(Surface(1, 32), look_angles=look_angles)
    assert pattern.history[0] == pytest.approx(loss(baseline("random")).item(), rel=1e-9)
    assert pattern.history[-1] == pytest.approx(loss(pattern.W).item(), rel=1e-9)


@pytest.mark.parametrize("method", ["pgm", "adam", "lbfgs"])
def test_seed_fixes_the_result_and_global_state_is_untouched(method):
    state = torch.get_rng_state()
    first, second, other = (
        design(8, 4, method=method, paths=1, max_steps=9, seed=s) for s in (1, 1, 2)
    )
    assert torch.equal(first.W, second.W) and not torch.equal(first.W, other.W)
    assert torch.equal(state, torch.get_rng_state())


def test_restarts_keep_the_best():
    one, five = (design(8, 3, paths=1, max_steps=3, init="dft-first", restarts=n) for n in (1, 5))
    assert five.history[-1] < one.history[-1]


@pytest.mark.parametrize("method", ["pgm", "adam", "lbfgs"])
def test_a_users_loss_is_minimised(method):
    target = baseline("random", 6, 2, seed=5)
    pattern = design(6, 2, method=method, objective=lambda W: -(W * target.conj()).real.sum())
    assert pattern.objective == "custom" and torch.allclose(pattern.W, target, atol=1e-2)


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda W: W.real.sum() * math.nan, "nan"),
        (lambda W: W.real, "one real number"),
        (lambda W: W.detach().real.sum(), "does not depend"),
        (lambda W: (0 * W.real.sum()).sqrt(), "NaN|nan"),
    ],
)
def test_a_broken_loss_is_refused(loss, words):
    with pytest.raises(InputError, match=words):
        design(4, 2, method="adam", objective=loss)


def test_one_row_is_the_linear_surface(pgm):
    assert torch.equal(design("1x32", method="pgm").W, pgm.W)


@pytest.mark.slow
def test_one_bit_reaches_its_targets():
    full, sector = (design(method="pgm", bits=1, angles=r) for r in ((-1, 1), (-0.25, 0.25)))
    assert set(full.W.flatten().tolist()) == {1, -1}
    assert scores(full)["floor_gap_db"] < 0.05
    assert -5 - scores(sector)["angle_bound_db"] >= 67.35


@pytest.mark.parametrize(
    ("elements", "states"), [(6, [1, -1]), (6, [0.9, cmath.rect(0.6, 2.6)]), (4, [1, 0.8j, -0.7])]
)
def test_discrete_search_finds_the_enumerated_optimum(elements, states):
    angles = torch.linspace(0.1, 0.8, 9)

    def loss(W):
        return irs_torch.fisher_density(W, angles).reciprocal().mean(-1)

    entries = torch.tensor(states, dtype=torch.complex128).conj()
    everything = entries[torch.cartesian_prod(*[torch.arange(len(states))] * (2 * elements))]
    pattern = design(elements, 2, objective=loss, states=states, max_steps=50)
    assert loss(pattern.W) == pytest.approx(
        loss(everything.view(-1, elements, 2)).min().item(), rel=1e-9
    )
    assert torch.equal(entries[pattern.state_indices], pattern.W)
