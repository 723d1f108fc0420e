import math

import pytest
import torch

import irs_torch
from irs_torch import ChannelLoss, HybridLoss, Surface, baseline
from irs_torch.losses import floor
from irs_torch.losses.bounds.density import GridDensity
from irs_torch.physics.sector import sector_for


def gap_db(pattern, **settings):
    return irs_torch.evaluate(pattern, trials=0, **settings)["floor_gap_db"].value


def test_autograd_is_twice_the_papers_wirtinger_gradient():
    W = baseline("random", 6, 3).requires_grad_()
    w, m, wirtinger = W.detach().T.flatten(), torch.arange(6).double(), 0
    for angle in range(6):
        slope = 1j * math.pi * m * torch.exp(1j * math.pi * m * (angle / 3 - 1))
        M = torch.kron(torch.eye(3), torch.outer(slope, slope.conj()))
        wirtinger = wirtinger - M @ w / (w.conj() @ M @ w) ** 2
    # The paper's gradient is that of sum 1 / |b|^2; our loss is the mean of 1 / (2 |b|^2).
    (2 * 6 * HybridLoss(Surface(1, 6))(W)).backward()
    assert torch.allclose(W.grad.T.flatten(), 2 * wirtinger, rtol=1e-9, atol=1e-18)


@pytest.mark.parametrize("name", ["on-off", "dft-first", "dft-spaced"])
def test_reported_gap_matches_a_dense_mean_over_the_closed_form_floor(name):
    W = baseline(name)
    mean = irs_torch.fisher_density(W, torch.arange(-2000, 2000) / 2000).reciprocal().mean()
    ratio = mean * 2 * math.pi**2 * 8 * sum(m * m for m in range(32))
    assert gap_db(W) == pytest.approx(10 * math.log10(ratio), abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_no_pattern_is_below_a_floor(seed):
    width, low, size = torch.rand(3, generator=torch.Generator().manual_seed(seed)).tolist()
    case = {"angles": (low, low + (0.05 + 1.9 * width if seed else 2)), "beta": 0.2 + 0.8 * size}
    elements = "3x4" if seed % 3 == 2 else 3 + 3 * seed
    for method in ("random", "sweep", "lbfgs"):
        pattern = irs_torch.design(
            elements,
            2 + seed,
            method=method,
            objective="hybrid",
            look_angles=400,
            max_steps=80,
            **case,
        )
        assert gap_db(pattern) >= 0
    assert gap_db(pattern) < 0.4


@pytest.mark.parametrize("angles", [(-0.25, 0.25), (0.3, 0.4), (0, 1), (-0.9, 0.9)])
def test_default_sector_designs_are_certified(angles):
    assert 0 <= gap_db(irs_torch.design(method="pgm", angles=angles)) < 0.4


def test_lanczos_floor_is_just_below_the_dense_one(monkeypatch):
    surface = Surface(1, 40)
    density = GridDensity(surface, floor.scoring_grid(surface, sector_for(surface, (0, 0.5))))
    witness = irs_torch.design(40, method="pgm", angles=(0, 0.5), max_steps=50).W
    dense = floor.dual_floor(density, witness)
    monkeypatch.setattr(floor, "_DENSE_ELEMENTS", 0)
    assert 0.995 * dense < floor.dual_floor(density, witness) <= dense


@pytest.mark.parametrize(
    ("surface", "paths"), [(Surface(1, 16), 1), (Surface(1, 16), 2), (Surface(4, 4), 2)]
)
def test_channel_loss_tends_to_the_conditional_bound(surface, paths, generator):
    W = baseline("random", surface, 14)
    drawn = irs_torch.sample_channels(surface, 3000, paths=paths, generator=generator)
    bound = irs_torch.conditional_crb(
        W, drawn.angles, drawn.gains.sgn(), snr_db=40, surface=surface
    )
    expected = bound.channel[bound.identifiable].mean() / (16 * paths)
    assert ChannelLoss(surface, paths=paths, snr_db=40)(W).item() == pytest.approx(
        expected.item(), rel=0.04
    )


def test_channel_loss_sees_an_ambiguity_that_the_hybrid_bound_does_not():
    """With every second element dark, psi and psi + 1 give the same measurements."""
    surface, W = Surface(1, 16), baseline("random", 16, 8)
    aliased = math.sqrt(2) * W * (torch.arange(16) % 2)[:, None]
    channel, hybrid = ChannelLoss(surface, paths=1), HybridLoss(surface)
    assert channel(aliased) > 10 * channel(W)
    assert hybrid(aliased) < 1.2 * hybrid(W)


def test_training_on_states_takes_restarts(generator):
    examples = irs_torch.sample_channels(8, 20, generator=generator)
    case = {"channels": examples, "bits": 1, "method": "adam", "max_steps": 2}
    one, three = (irs_torch.design(8, 3, restarts=n, **case) for n in (1, 3))
    assert len(three.starts) == 3 and three.states.holds(three.W)
    assert three.scores["unseen_loss"] <= one.scores["unseen_loss"]


def test_density_steers_the_channel_loss():
    loss = ChannelLoss(Surface(1, 16), paths=1, density=lambda psi: (psi.abs() < 0.2) * 1.0)
    inside, outside = (baseline("sweep", 16, 6, angle_range=r) for r in ((-0.3, 0.3), (0.4, 1)))
    assert loss(inside) < loss(outside) / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("angles", "over_pgm", "over_sweep"), [((-1, 1), 1.7, 1.5), ((0.1, 0.6), 5, 1.5)]
)
def test_channel_design_beats_the_paper_on_fresh_draws(angles, over_pgm, over_sweep):
    ours, paper, sweep = (
        irs_torch.evaluate(irs_torch.design(method=method, angles=angles), trials=2000, seed=3)
        for method in ("lbfgs", "pgm", "sweep")
    )
    error = ours["median_nmse_db"].value
    assert error < paper["median_nmse_db"].value - over_pgm
    assert error < sweep["median_nmse_db"].value - over_sweep
    assert ours["outage"].value < paper["outage"].value


@pytest.mark.parametrize("surface", [Surface(1, 48), Surface(6, 8)])
def test_the_shortcut_for_large_patterns_has_the_same_value_and_gradient(surface, monkeypatch):
    loss, W = ChannelLoss(surface, snr_db=-10), baseline("random", surface, 40).requires_grad_()
    full = loss(W)
    monkeypatch.setattr("irs_torch.losses.channel._LARGE", 0)
    quick = loss(W)
    assert quick != full and quick.item() == pytest.approx(full.item(), rel=0.01)
    first, second = (
        torch.view_as_real(torch.autograd.grad(x, W)[0].resolve_conj()).flatten()
        for x in (full, quick)
    )
    assert torch.cosine_similarity(first, second, 0) > 0.9
