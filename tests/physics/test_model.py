import cmath
import math

import pytest
import torch

import irs_torch
from irs_torch import InputError, Surface, baseline
from irs_torch.optim.reflection import best_setting
from irs_torch.physics.baselines import BASELINES
from irs_torch.physics.grid import Grid, GridSum
from irs_torch.physics.hardware import Hardware, States
from irs_torch.physics.sector import physical_sector


def test_observation_matches_a_plain_loop(generator):
    W = baseline("random", 5, 3, beta=0.5)
    drawn = irs_torch.sample_channels(Surface(1, 5), 2, paths=2, generator=generator)
    y = irs_torch.observe(W, drawn, snr_db=None)
    for t in range(2):
        for k in range(3):
            total = drawn.direct[t].item()
            for gain, psi in zip(drawn.gains[t].tolist(), drawn.angles[t].tolist(), strict=True):
                for m in range(5):
                    total += W[m, k].item().conjugate() * gain * cmath.exp(1j * math.pi * m * psi)
            assert y[t, k].item() == pytest.approx(total)


def test_sampler_follows_the_prior_and_the_snr(generator):
    W = baseline("random", 4, 2)
    drawn = irs_torch.sample_channels(
        Surface(1, 4), 20000, angle_range=(0.2, 0.6), generator=generator
    )
    noise = irs_torch.observe(W, drawn, snr_db=10, generator=generator)
    noise -= irs_torch.observe(W, drawn, snr_db=None)
    assert noise.abs().square().mean() == pytest.approx(0.1, rel=0.03)
    assert drawn.gains.abs().square().mean() == pytest.approx(1, rel=0.03)
    assert abs(drawn.direct.mean() - 1) < 0.03
    assert 0.2 <= drawn.angles.min() < 0.201 and 0.599 < drawn.angles.max() <= 0.6


def test_module_trains_with_exact_modulus_and_survives_conversion(generator):
    module = irs_torch.PhasePattern(8, 4, beta=0.3, generator=generator).to("cpu", torch.float64)
    loss, optimizer = (
        irs_torch.HybridLoss(Surface(1, 8)),
        torch.optim.Adam(module.parameters(), 0.1, eps=1e-14),
    )
    before = loss(module()).item()
    for _ in range(20):
        optimizer.zero_grad()
        loss(module()).backward()
        optimizer.step()
    assert loss(module()) < before
    assert (module().abs() - math.sqrt(0.3)).abs().max() < 1e-15
    other = irs_torch.PhasePattern(8, 4)
    other.load_state_dict(module.state_dict())
    assert torch.equal(other.double()(), module())


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize(("elements", "pilots"), [(2, 1), (10, 4), (6, 9), ("3x4", 5), ("5x1", 2)])
def test_baselines_have_the_right_shape_and_modulus(name, elements, pilots):
    W = baseline(name, elements, pilots, beta=0.25)
    assert W.shape[1] == pilots and W.dtype == torch.complex128
    size = W.abs().sum(0) if name == "on-off" else W.abs()
    assert torch.allclose(size, torch.full_like(size, 0.5))


@pytest.mark.parametrize("name", ["dft-first", "dft-spaced", "dft-shifted", "hadamard"])
@pytest.mark.parametrize("elements", [16, "4x4"])
def test_orthogonal_baselines_are_orthogonal(name, elements):
    W = baseline(name, elements, 6)
    assert torch.allclose(W.mH @ W, 16 * torch.eye(6, dtype=W.dtype), atol=1e-12)


def test_sweep_points_into_its_range():
    W, centres = (
        baseline("sweep", 16, 2, angle_range=(0.2, 0.6)),
        torch.tensor([[0.3], [0.5]]).double(),
    )
    assert (Surface(1, 16).response(centres) @ W.conj()).diagonal().abs().min() > 15.999


def test_proposition_one_keeps_the_density_and_lowers_the_bound():
    W, angles = baseline("random", 8, 3, beta=0.5), torch.linspace(-1, 1, 17)
    balanced = irs_torch.balance_first_row(W)
    assert balanced[0].sum().abs() < 1e-14
    assert torch.allclose(
        irs_torch.fisher_density(balanced, angles), irs_torch.fisher_density(W, angles)
    )
    assert irs_torch.bayesian_crb(balanced).direct < irs_torch.bayesian_crb(W).direct
    with pytest.raises(InputError, match="2 pilots"):
        irs_torch.balance_first_row(W[:, :1])


@pytest.mark.parametrize(
    ("surface", "grid"),
    [
        (Surface(1, 9), Grid((-0.3,), (0.05,), (11,))),
        (Surface(1, 300), Grid((-0.999,), (2 / 600,), (600,))),
        (Surface(1, 300), Grid((0.1,), (0.00137,), (400,))),
        (Surface(1, 200), Grid((-2.0,), (2 / 400,), (799,))),
        (Surface(200, 3), Grid((0.1, -1.0), (0.2, 2 / 400), (4, 400))),
    ],
    ids=["matrix", "fft", "chirp-z", "two periods", "planar"],
)
def test_grid_sums_match_the_dense_product(surface, grid, generator):
    x = torch.randn(2, surface.elements, dtype=torch.complex128, generator=generator)
    fast = GridSum(surface, grid)(surface.to_lattice(x))
    assert torch.allclose(fast, x @ surface.response(grid.points()).T, atol=1e-9)


def test_physical_sector_is_the_tight_box(generator):
    surface = Surface(4, 4, (0.4, 0.3))
    hops = ((20, 20), (5, 10)), ((-30, 50), (-15, 25))
    total = 0
    for azimuth, elevation in hops:
        unit = torch.rand(2, 50000, dtype=torch.float64, generator=generator)
        low, high = torch.tensor([azimuth, elevation]).T[..., None]
        total = total + surface.direction(*(low + unit * (high - low)))
    seen = torch.stack([total.amin(0), total.amax(0)], 1)
    assert torch.allclose(seen, seen.new_tensor(physical_sector(surface, *hops).ranges), atol=0.01)


def test_data_phase_reflection_is_near_the_enumerated_best(generator):
    states = States((0.9, cmath.rect(0.6, 2.5)))
    drawn = irs_torch.sample_channels(Surface(1, 8), 50, generator=generator)
    chosen = best_setting(drawn.channel[:, None], drawn.direct[:, None], Hardware(states=states))
    everything = states.entries().conj()[torch.cartesian_prod(*[torch.arange(2)] * 8)]
    best = (drawn.direct[:, None] + drawn.channel @ everything.T).abs().amax(1)
    assert states.holds(chosen.conj())
    assert ((drawn.direct + (chosen * drawn.channel).sum(1)).abs() / best).mean() > 0.99
