"""The bound of any model, against closed forms, our own bound and a maximum-likelihood fit."""

import math
import runpy

import pytest
import torch
from scipy.optimize import least_squares

import irs_torch
from irs_torch import CramerRaoLoss, InputError, Surface, baseline, design

LINE = Surface(1, 16)
W = baseline("random", 16, 8)


def one_path(W, theta):
    return torch.complex(theta[1], theta[2]) * (LINE.response(theta[:1]) @ W.conj())


def users(count, generator):
    angle, turn = torch.rand(2, count, dtype=torch.float64, generator=generator)
    return torch.stack([0.4 * angle, (7 * turn).cos(), (7 * turn).sin()], 1)


def test_it_is_the_conditional_bound_on_the_papers_model(generator):
    def channel(theta):
        return torch.complex(theta[3:6], theta[6:9]) @ LINE.response(theta[:3, None])

    def readings(W, theta):
        return torch.complex(theta[9], theta[10]) + channel(theta) @ W.conj()

    theta = torch.randn(20, 11, dtype=torch.float64, generator=generator)
    theta[:, :3] = 0.1 * theta[:, :3] + torch.tensor([-0.6, 0, 0.6])
    gains = torch.complex(theta[:, 3:6], theta[:, 6:9])
    ours = irs_torch.conditional_crb(W, theta[:, :3], gains, snr_db=10)
    errors = CramerRaoLoss(readings, theta, noise=0.1).bounds(W, theta).diagonal(dim1=1, dim2=2)
    assert torch.allclose(errors[:, :3], ours.angles, rtol=1e-8, atol=0)
    assert torch.allclose(errors[:, 3:6] + errors[:, 6:9], ours.gains, rtol=1e-8, atol=0)
    of_channel = CramerRaoLoss(readings, theta, noise=0.1, target=channel)(W)
    assert of_channel.item() == pytest.approx(ours.channel.mean().item(), rel=1e-8)


@pytest.mark.parametrize(("unit", "numbers"), [(1, 8), (1 + 0j, 16)])
def test_a_mean_and_a_variance_have_the_textbooks_bounds(unit, numbers):
    """Kay, 1993, example 3.6: for n real samples, s / n and 2 s^2 / n. A complex one is two."""

    def readings(W, theta):
        return unit * theta[0] * torch.ones(2, 4)

    loss = CramerRaoLoss(readings, [[3.0, 0.5]], noise=lambda W, theta: theta[1])
    expected = torch.tensor([0.5 / numbers, 2 * 0.25 / numbers]).double().diag()
    assert torch.allclose(loss.bounds(W, [3.0, 0.5])[0], expected)
    with_prior = CramerRaoLoss(readings, [[3.0]], noise=0.5, information=[[4.0]])
    assert with_prior(W).item() == pytest.approx(1 / (numbers / 0.5 + 4))


def test_it_names_what_the_pilots_cannot_identify():
    theta = [[0.1, 0.6, 0.8]]

    def powers(W, theta):
        return one_path(W, theta).abs()

    with pytest.raises(InputError, match=r"cannot identify theta\[1\], theta\[2\];"):
        CramerRaoLoss(powers, theta)(W)
    with pytest.raises(InputError, match=r"cannot identify theta\[3\];"):
        CramerRaoLoss(one_path, [[*theta[0], 5]])(W)
    # The hidden phase does not matter to the angle: the bound is that for a real gain.
    known = CramerRaoLoss(
        lambda W, x: powers(W, torch.cat([x, x.new_zeros(1)])), [[0.1, 1]], target=0
    )
    assert CramerRaoLoss(powers, theta, target=[0])(W).item() == pytest.approx(known(W).item())
    assert CramerRaoLoss(powers, theta, information=torch.eye(3))(W) < 3


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"parameters": [[1j, 0, 0]]}, "must be real"),
        ({"parameters": torch.zeros(2, 2, 3)}, "count x P"),
        ({"noise": 0}, "positive variance"),
        ({"noise": [1, 2, 3]}, "one for each"),
        ({"information": [[1]]}, "3 x 3"),
        ({"target": [3]}, "target"),
    ],
)
def test_bad_input_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        CramerRaoLoss(one_path, **{"parameters": [[0.1, 1, 0]]} | given)(W)


@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize("board", [{}, {"bits": 2}, {"groups": "1x2"}])
def test_it_is_an_objective(board, fresh, generator):
    loss = CramerRaoLoss(one_path, users if fresh else users(64, generator), target=[0])
    pattern, unseen = design(16, 4, objective=loss, max_steps=60, **board), users(2000, generator)
    reached = loss.bounds(pattern.W, unseen).mean()
    assert reached < loss.bounds(design(16, 4, method="random", **board).W, unseen).mean() / 2
    assert not pattern.states or pattern.states.holds(pattern.W)
    assert not pattern.groups or pattern.groups.holds(pattern.W)
    if fresh:
        assert pattern.scores["unseen_loss"] == pytest.approx(reached.item(), rel=0.1)


@pytest.fixture
def example(root):
    return lambda name: runpy.run_path(str(root / f"train/examples/{name}.py"))


@pytest.mark.slow
def test_the_localization_example_meets_its_bound_in_a_fit(example, generator):
    names, noise = example("localization"), 0.01
    W, readings, theta = (
        names["main"](1)["designed"],
        names["readings"],
        names["users"](4000, generator),
    )
    bounds = CramerRaoLoss(readings, theta, target=[0, 1, 2]).bounds(W, theta)
    assert bounds.diagonal(dim1=1, dim2=2).sum(1).mean().sqrt() < 3.35e-3
    errors = []
    for truth, bound in zip(theta[:1200], bounds, strict=False):
        y = readings(W, truth) + noise**0.5 * torch.randn(16, dtype=W.dtype, generator=generator)
        fit = least_squares(
            lambda x, y=y: torch.view_as_real(y - readings(W, torch.tensor(x))).flatten(), truth
        )
        errors.append((torch.tensor(fit.x) - truth)[:3].square().sum() / (noise * bound.trace()))
    assert abs(10 * math.log10(torch.stack(errors).mean())) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_coupled_line_gains_from_knowing_its_coupling(example, seed):
    random, plain, coupled = example("coupled_line")["main"](seed).values()
    assert coupled <= -65 < plain < random


def test_an_active_surface_turns_its_useless_amplifiers_down(example):
    even, designed = example("active_surface")["main"](1).values()
    assert designed < even - 1


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_beyond_diagonal_surface_reaches_orthogonal_training(example, seed):
    with torch.random.fork_rng():
        assert -1e-9 < example("beyond_diagonal")["main"](seed) < 0.1
