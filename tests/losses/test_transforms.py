"""The losses and bounds under torch's transforms. Each expected value is a central difference."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad

import irs_torch
from irs_torch import ChannelLoss, HybridLoss, InputError, Surface, baseline, design_loss
from irs_torch.losses import channel
from irs_torch.losses.bounds import density

LINE, PLANE, SECTOR = Surface(1, 12), Surface(3, 4), (0.1, 0.57)
NEAR = {"pitch_mm": 20, "frequency_ghz": 5.5, "bs_distance": 1.5, "user_distance": (1, 3)}
ANGLES, PAIRS, GAINS = [0.1, 0.55], [[0.1, -0.3], [0.55, 0.2]], [1, 0.5j]


def check_transforms(function, x, step=1e-5, rel=1e-4):
    """``function`` maps a real tensor to a scalar; v is a direction in its domain."""
    v = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))

    def differenced(f):
        return (f(x + step * v) - f(x - step * v)) / (2 * step)

    def backward(point, **options):
        point = point if point.requires_grad else point.clone().requires_grad_()
        return torch.autograd.grad(function(point), point, **options)[0]

    def along(point):
        return func.jvp(function, (point,), (v,))[1]

    slope, hessian_v, leaf = (
        differenced(function),
        differenced(backward),
        x.clone().requires_grad_(),
    )
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(leaf, v)
        dual_slope = forward_ad.unpack_dual(function(dual)).tangent
        dual_hessian_v = forward_ad.unpack_dual(backward(dual)).tangent
    batch = torch.stack([x, x + 0.1 * v])
    cases = {
        "backward": ((backward(x) * v).sum(), slope),
        "grad": ((func.grad(function)(x) * v).sum(), slope),
        "jvp": (along(x), slope),
        "dual numbers": (dual_slope, slope),
        "vmap": (
            func.vmap(function, randomness="same")(batch),
            torch.stack([*map(function, batch)]),
        ),
        "vmap of grad": (
            func.vmap(func.grad(function), randomness="same")(batch),
            torch.stack([*map(backward, batch)]),
        ),
        "double backward": (
            torch.autograd.grad(backward(leaf, create_graph=True), leaf, v)[0],
            hessian_v,
        ),
        "jvp of grad": (func.jvp(func.grad(function), (x,), (v,))[1], hessian_v),
        "grad of jvp": (func.grad(along)(x), hessian_v),
        "jvp of jvp": (func.jvp(along, (x,), (v,))[1], (hessian_v * v).sum()),
        "dual numbers through backward": (dual_hessian_v, hessian_v),
    }
    for name, (found, expected) in cases.items():
        assert (found - expected).norm() < rel * expected.norm(), name


def check_in_phases(function, elements, pilots, **tolerances):
    phases = baseline("random", elements, pilots).angle()
    check_transforms(lambda x: function(torch.exp(1j * x)), phases, **tolerances)


@pytest.mark.parametrize(
    ("surface", "angles", "uses_fft"),
    [
        (LINE, None, False),
        (LINE, SECTOR, False),
        (Surface(1, 80), None, True),
        (Surface(1, 80), SECTOR, True),
        (Surface(1, 300), SECTOR, True),
        (PLANE, None, True),
        (PLANE, SECTOR, True),
        (Surface(8, 10), None, True),
        (Surface(8, 10), SECTOR, True),
    ],
)
def test_hybrid_loss(surface, angles, uses_fft, monkeypatch):
    monkeypatch.setattr(density, "_CACHED", 1)  # so that 6 pilots are two blocks
    loss = HybridLoss(surface, angle_range=angles)
    assert (loss._density._slopes is None) == uses_fft
    check_in_phases(loss, surface, 6, rel=1e-6)


def test_only_transforms_leave_the_blocked_density():
    """An error in the custom function would otherwise show only as lost speed."""
    pilots, weights = baseline("random", 8, 3).T.requires_grad_(), torch.ones(1, 1, 8)
    assert "CrossSpectrum" in density._density(pilots, weights, [16]).grad_fn.name()


@pytest.mark.parametrize("surface", [LINE, Surface(1, 80), Surface(8, 10)])
def test_whole_hessians_of_the_hybrid_loss_agree(surface):
    start, loss = baseline("random", surface, 3), HybridLoss(surface)

    def function(turns):
        return loss(start * torch.exp(1j * turns.repeat(surface.elements // 4)[:, None]))

    x, gradient = torch.zeros(4, dtype=torch.float64), func.grad(function)
    expected = torch.stack([(gradient(e) - gradient(-e)) / 2e-5 for e in 1e-5 * torch.eye(4).to(x)])
    for outer in (func.jacfwd, func.jacrev):
        for inner in (func.jacfwd, func.jacrev):
            assert (outer(inner(function))(x) - expected).norm() < 1e-6 * expected.norm()


@pytest.mark.parametrize(
    ("surface", "angles"), [(LINE, None), (LINE, SECTOR), (PLANE, None), (Surface(1, 200), SECTOR)]
)
def test_channel_loss(surface, angles):
    check_in_phases(ChannelLoss(surface, paths=2, angle_range=angles), surface, 7)


@pytest.mark.parametrize(("surface", "angles"), [(LINE, None), (LINE, SECTOR), (PLANE, None)])
def test_channel_loss_of_a_large_pattern(surface, angles, monkeypatch):
    """Its tables are single precision, which limits what a difference can show."""
    monkeypatch.setattr(channel, "_LARGE", 0)
    monkeypatch.setattr(channel, "_CACHED", 1)  # so that 10 pilots are three blocks
    loss = ChannelLoss(surface, paths=1, angle_range=angles)
    check_in_phases(loss, surface, 10, step=3e-3, rel=5e-2)


@pytest.mark.parametrize(
    "settings",
    [NEAR, {"antennas": 4, "snapshots": 2}, {"site": "street", "objective": "site"}],
    ids=["near field", "shared axes", "site"],
)
def test_design_loss(settings):
    check_in_phases(design_loss(12, 7, paths=2, **settings), 12, 7)


def test_design_loss_for_power():
    """Its term for mistaken places is single precision."""
    check_in_phases(design_loss(12, 12, paths=1, receiver="power"), 12, 12, step=1e-3, rel=1e-2)


def test_design_loss_from_examples(generator):
    """On the draws of one step, in single precision."""
    examples = irs_torch.sample_channels(LINE, 30, generator=generator)
    loss = design_loss(12, 4, channels=examples, snr_db=-5)
    check_in_phases(lambda W: loss.at(W, 0), 12, 4, step=3e-3, rel=5e-2)


def conditional(W, angles=ANGLES, **settings):
    bound = irs_torch.conditional_crb(W, angles, GAINS, **settings)
    return bound.channel + bound.angles.sum() + bound.gains.sum() + bound.direct


def both(bound):
    return 1e4 * bound.angles.sum() + bound.gains.sum() + bound.direct


BOUNDS = {
    "density": lambda W: irs_torch.fisher_density(W, ANGLES).sum(),
    "density, plane": lambda W: irs_torch.fisher_density(W, PAIRS, surface=PLANE).sum(),
    "bayesian, sector": lambda W: both(irs_torch.bayesian_crb(W, angle_range=SECTOR)),
    "bayesian, plane": lambda W: both(irs_torch.bayesian_crb(W, surface=PLANE)),
    "hybrid": lambda W: both(irs_torch.hybrid_crb(W, ANGLES)),
    "hybrid, plane": lambda W: both(irs_torch.hybrid_crb(W, PAIRS, surface=PLANE)),
    "conditional": conditional,
    "conditional, plane": lambda W: conditional(W, PAIRS, surface=PLANE),
    "conditional, power": lambda W: conditional(W, receiver="power", direct_gain=3),
    "conditional, near field": lambda W: conditional(W, distances=[1.2, 2], **NEAR),
    "conditional, shared": lambda W: conditional(W, antennas=4, bs_angles=[0.2, -0.4]),
}


@pytest.mark.parametrize("name", BOUNDS)
def test_bounds_in_the_pattern(name):
    check_in_phases(BOUNDS[name], 12, 14)


@pytest.mark.parametrize(
    "bound",
    [
        lambda W, angles: irs_torch.fisher_density(W, angles).sum(),
        lambda W, angles: both(irs_torch.hybrid_crb(W, angles)),
        conditional,
    ],
)
def test_bounds_in_the_angles(bound):
    W = baseline("random", 12, 9)
    check_transforms(lambda x: bound(W, x), torch.tensor(ANGLES).double(), step=1e-6)


def test_a_nan_is_refused_under_vmap_too():
    batch = torch.stack([baseline("random"), baseline("random") * torch.nan])
    with pytest.raises(InputError, match="NaN"):
        func.vmap(BOUNDS["density"])(batch)
