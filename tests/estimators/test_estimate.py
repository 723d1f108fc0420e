import cmath
import math

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import Channels, InputError, Surface, estimate, observe, sample_channels
from irs_torch.physics.surface import wrap

# Many of these inputs are clean or real on purpose; test_units.py checks the warnings.
pytestmark = pytest.mark.filterwarnings("ignore::irs_torch.InputWarning")
LINE = Surface(1, 32)


def nmse(found, truth):
    return (found.channel - truth.channel).norm(dim=-1) ** 2 / truth.channel.norm(dim=-1) ** 2


def separated(generator, direct=1.0, count=40):
    jitter = torch.rand(2, count, 3, dtype=torch.float64, generator=generator)
    angles = wrap(torch.tensor([-0.6, 0.1, 0.85]) + 0.3 * jitter[0])
    gains = torch.polar(torch.tensor([1.5, 1.0, 0.5]).double(), 2 * math.pi * jitter[1])
    channel = (gains[:, None] @ LINE.response(angles[..., None]))[:, 0]
    return Channels(channel, torch.full_like(gains[:, 0], direct), angles, gains)


@pytest.mark.slow
def test_one_path_reaches_the_conditional_bound(pgm, generator):
    drawn = sample_channels(LINE, 4000, paths=1, generator=generator)
    truth = Channels(
        drawn.channel / drawn.gains.abs(), drawn.direct, drawn.angles, drawn.gains.sgn()
    )
    found = estimate(observe(pgm, truth, snr_db=20, generator=generator), pgm.W, 1, 20)
    bound = irs_torch.conditional_crb(pgm, truth.angles, truth.gains, snr_db=20).angles.mean()
    assert abs(10 * math.log10(wrap(found.angles - truth.angles).square().mean() / bound)) < 0.5


@pytest.mark.parametrize("direct", [0, 1, 1e4])
@pytest.mark.parametrize("known", [{"paths": 3, "snr_db": 5}, {"paths": 3}, {"snr_db": 80}, {}])
def test_clean_input_is_recovered(pgm, generator, direct, known):
    truth = separated(generator, direct)
    found = estimate(observe(pgm, truth, snr_db=None), pgm.W, **known)
    assert found.paths.tolist() == [3] * 40
    assert wrap(found.angles - truth.angles).abs().max() < 1e-6
    for name in ("gains", "direct", "channel"):
        assert (getattr(found, name) - getattr(truth, name)).abs().max() < 1e-6


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
def test_three_paths_rarely_fail_at_twenty_db(seed):
    pattern = irs_torch.design(method="pgm", seed=seed)
    assert irs_torch.evaluate(pattern, snr_db=20, trials=2000, seed=seed)["outage"].value <= 0.01


def test_search_effort_and_references_rank_as_expected(pgm, generator):
    truth = sample_channels(LINE, 300, generator=generator)
    y = observe(pgm, truth, snr_db=20, generator=generator)
    cases = [{}, {"effort": 4}, {"estimator": "nomp"}, {"estimator": "omp"}, {"estimator": "ls"}]
    outages = [(nmse(estimate(y, pgm, 3, 20, **case), truth) > 0.1).sum() for case in cases]
    assert outages == sorted(set(outages))


@pytest.mark.parametrize("paths", [1, 2])
@pytest.mark.parametrize("snr_db", [20, None])
def test_order_is_chosen(pgm, generator, paths, snr_db):
    y = observe(
        pgm,
        sample_channels(LINE, 100, paths=paths, generator=generator),
        snr_db=20,
        generator=generator,
    )
    assert (estimate(y, pgm, snr_db=snr_db).paths == paths).sum() >= 93


def test_linear_estimators_match_their_formulas(generator):
    W, truth = (
        irs_torch.baseline("random", 6, 9),
        sample_channels(Surface(1, 6), 5, generator=generator),
    )
    y = observe(W, truth, snr_db=None)
    assert torch.allclose(estimate(y, W, estimator="ls").channel, truth.channel)
    # Over the full range the covariance is L times the identity; give the direct path a huge one.
    A, C = torch.cat([torch.ones(9, 1), W.mH], 1), torch.diag(W.new_tensor([1e7, *[3] * 6]))
    expected = y @ (C @ A.mH @ torch.linalg.inv(A @ C @ A.mH + torch.eye(9))).T
    assert torch.allclose(
        estimate(y, W, 3, 0, estimator="lmmse").channel, expected[:, 1:], atol=1e-5
    )


def test_a_known_range_confines_the_angles_and_may_cross_the_wrap(pgm, generator):
    truth = sample_channels(LINE, 200, paths=2, angle_range=(0.8, 1.2), generator=generator)
    y = observe(pgm, truth, snr_db=-5, generator=generator)
    inside, anywhere = estimate(y, pgm, 2, -5, angle_range=(0.8, 1.2)), estimate(y, pgm, 2, -5)
    assert inside.angles.min() >= 0.8 and inside.angles.max() <= 1.2
    assert nmse(inside, truth).mean() < nmse(anywhere, truth).mean()


def test_reflection_adds_every_element_in_phase_with_the_direct_path(pgm, generator):
    truth = separated(generator, cmath.rect(2, 1))
    found = estimate(observe(pgm, truth, snr_db=None), pgm, 3)
    reached = (truth.direct + (found.reflection * truth.channel).sum(-1)).abs()
    assert torch.allclose(reached, 2 + truth.channel.abs().sum(-1))


@pytest.mark.parametrize("shape", [(), (2, 3), (0,)])
def test_numpy_input_and_leading_axes(pgm, shape):
    y = np.random.default_rng(0).normal(size=(*shape, 8)).astype(np.complex64)
    found = estimate(y, pgm.W.numpy(), paths=2, snr_db=5)
    assert found.channel.shape == found.reflection.shape == (*shape, 32)
    assert found.angles.shape == found.gains.shape == (*shape, 2) and found.direct.shape == shape


@pytest.mark.parametrize("estimator", ["ml", "nomp", "omp", "ls", "lmmse"])
@pytest.mark.parametrize(
    "W", [irs_torch.baseline("on-off"), torch.ones(32, 8)], ids=["on-off", "blind"]
)
def test_silence_and_blind_patterns_give_no_nan(W, estimator):
    y = torch.stack([torch.zeros(8), torch.ones(8), torch.arange(8.0)])
    found = estimate(y, W, 2, 5, estimator=estimator)
    assert all(x.isfinite().all() for x in vars(found).values()) and not found.channel[:2].any()


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (np.ones(7), {}, "8 pilots"),
        (np.full(8, np.nan), {}, "NaN"),
        (np.ones(8), {"paths": 5}, "at most 4"),
        (np.ones(8), {"estimator": "lmmse"}, "snr_db"),
        (np.ones(8), {"estimator": "mixture"}, "site"),
    ],
)
def test_bad_input_is_refused(pgm, y, options, words):
    with pytest.raises(InputError, match=words):
        estimate(y, pgm.W, **options)


@pytest.mark.parametrize("elements", [32, "4x6", 13])
def test_a_measurement_alone_gets_the_estimate_that_it_gets_in_a_batch(elements, generator):
    pattern = irs_torch.design(elements, 12, method="random")
    channels = irs_torch.sample_channels(pattern, 300, paths=2, generator=generator)
    y = irs_torch.observe(pattern, channels, snr_db=25, generator=generator)
    together = irs_torch.estimate(y, pattern, 2, 25).channel[:5]
    alone = torch.stack([irs_torch.estimate(row, pattern, 2, 25).channel for row in y[:5]])
    assert torch.allclose(alone, together, atol=1e-6)
