"""What training a network beside a pattern needs."""

import math
import runpy

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.utils.data import DataLoader, random_split

import irs_torch
from irs_torch import Channels, InputError, PhasePattern, Surface, baseline, estimate, observe

W = baseline("random", 8, 4)


@pytest.fixture
def truth(generator):
    return irs_torch.sample_channels(8, 10, paths=2, generator=generator)


def test_channels_have_a_length_slices_and_batches(truth):
    assert len(truth) == 10 and len(truth[2:5]) == 3 and truth[3].gains.shape == (2,)
    assert torch.equal(truth[torch.tensor([4, 1])].angles, truth.angles[[4, 1]])
    batches = list(DataLoader(truth, batch_size=4))
    assert [len(x) for x in batches] == [4, 4, 2] and isinstance(batches[0], Channels)
    assert torch.equal(batches[1].direct, truth.direct[4:8]) and batches[1].distances is None
    assert len(next(iter(DataLoader(random_split(truth, [7, 3])[1], batch_size=8)))) == 3
    single = truth.to(torch.complex64)
    assert (single.channel.dtype, single.angles.dtype) == (torch.complex64, torch.float32)


def test_observe_keeps_the_channels_precision_and_the_seeds_noise(truth):
    def seen(W, channels):
        return observe(W, channels, snr_db=3, generator=torch.Generator().manual_seed(0))

    double, single = seen(W.cfloat(), truth), seen(W, truth.to(torch.float32))
    assert (double.dtype, single.dtype) == (torch.complex128, torch.complex64)
    assert torch.allclose(single.cdouble(), double, atol=1e-4)
    for plain in (truth.channel, truth.channel.numpy(), truth.channel.cfloat()):
        assert torch.allclose(seen(W, plain) + truth.direct[:, None], double, atol=1e-4)


@pytest.mark.parametrize("shape", [(3,), (3, 1), (3, 1, 1)])
def test_each_channel_may_have_its_own_snr(generator, shape):
    snr_db = torch.tensor([-10.0, 0, 20]).view(shape)
    y = observe(W, torch.zeros(3, 2000, 8), snr_db=snr_db, generator=generator)
    assert y.var((1, 2)).tolist() == pytest.approx([10, 1, 0.01], rel=0.05)


@pytest.mark.parametrize(
    ("channels", "snr_db", "words"),
    [
        (torch.ones(3, 8), [1, 2, 3, 4], "one for each channel"),
        (torch.ones(3, 8), torch.ones(3, 4), "one for each channel"),
        (torch.ones(3, 8), [0, 0, 999], "snr_db must be"),
        (torch.ones(8, 3), 5, "elements on the last axis"),
        (torch.full((3, 8), math.nan), 5, "NaN"),
        ("text", 5, "array of numbers"),
    ],
)
def test_observe_refuses_what_does_not_fit(channels, snr_db, words):
    with pytest.raises(InputError, match=words):
        observe(W, channels, snr_db=snr_db)


def test_a_phase_pattern_takes_a_surface_and_a_dtype():
    module = PhasePattern(Surface(2, 4), 6, dtype=torch.float32)
    assert module().dtype == torch.complex64 and module().shape == (8, 6)
    assert PhasePattern.from_matrix(W, dtype=torch.complex64).phases.dtype == torch.float32
    h = module.surface.steering_vector([0.2, -0.4])
    found = estimate(observe(module, h, snr_db=None), module, 1, estimator="ml")
    assert found.angles[0].tolist() == pytest.approx([0.2, -0.4], abs=1e-4)
    irs_torch.save(module, "trained.pt")
    assert irs_torch.load("trained.pt").surface == module.surface
    with pytest.raises(InputError, match="dtype must be"):
        PhasePattern(8, 4, dtype=torch.int32)


def test_the_steering_vector_is_that_of_the_models_page(truth):
    rows, columns = np.divmod(np.arange(6), 3)
    expected = np.exp(1j * np.pi * (0.2 * columns + 0.4 * rows))
    assert np.allclose(Surface(2, 3).steering_vector([0.2, -0.4]), expected)
    paths = Surface(1, 8).steering_vector(truth.angles)
    assert torch.allclose((truth.gains[..., None] * paths).sum(1), truth.channel)
    assert Surface(1, 8).steering_vector(torch.zeros(3)).dtype == torch.complex64
    assert gradcheck(Surface(1, 8).steering_vector, truth.angles[0].requires_grad_())


@pytest.mark.parametrize(
    ("name", "start", "settings"),
    [
        ("ls", "random", {}),
        ("lmmse", "random", {"angle_range": (0, 1)}),
        # Its Gram matrix has one eigenvalue, many times.
        ("lmmse", "dft", {}),
        ("lmmse", "random", {"shared": "antennas"}),
        ("mixture", "random", {"site": "street"}),
        (lambda y, W: y @ W.T, "random", {}),
    ],
    ids=["ls", "lmmse", "repeated", "rows", "mixture", "own"],
)
def test_gradients_pass_through_the_linear_estimators(generator, name, start, settings):
    """Against finite differences."""
    if "site" in settings:
        pattern = irs_torch.design(4, 5, method="random", estimator=name, **settings)
        settings = {}
    else:
        pattern = irs_torch.design(4, 5, method=start)
    y = torch.randn(2, 2, 5, dtype=torch.complex128, generator=generator)

    def found(y, phases):
        played = type(pattern)(**vars(pattern) | {"W": torch.exp(1j * phases)})
        result = estimate(y, played, 2, 0, estimator=name, **settings)
        return result.channel, result.direct

    inputs = y.clone().requires_grad_(), pattern.W.angle().requires_grad_()
    assert all(x.requires_grad for x in found(*inputs))
    assert torch.allclose(found(*inputs)[0], found(y, pattern.W.angle())[0])
    assert gradcheck(found, inputs, fast_mode=True)


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize(
    ("seed", "size", "below_db"),
    [
        (0, (4000, 6), -5),
        *(pytest.param(seed, (), -15, marks=pytest.mark.slow) for seed in range(3)),
    ],
)
def test_the_example_trains_both_ends_in_float32(root, monkeypatch, seed, size, below_db):
    # seed_everything leaves these set.
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):
        monkeypatch.setenv(name, "0")
    example = runpy.run_path(str(root / "train/both_ends.py"))
    with torch.random.fork_rng():
        start, model = example["trained"](seed, 1, 0).pattern(), example["trained"](seed, *size)
    assert {x.dtype for x in model.parameters()} == {torch.float32}
    case = {"paths": 1, "angles": (-0.5, 0.5), "snr_db": 10}
    assert (
        irs_torch.evaluate(model.pattern, estimator=model.network, **case)["mean_nmse_db"][0]
        < below_db
    )
    assert (model.pattern() - start).abs().mean() > 0.1
