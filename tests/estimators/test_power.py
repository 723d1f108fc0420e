import math

import numpy as np
import pytest
import scipy.stats
import torch

import irs_torch
from irs_torch import InputError, InputWarning, Surface, baseline, estimate, observe

LINE = Surface(1, 32)
W = baseline("random", 32, 28)
POWER = {"receiver": "power", "units": "db"}


def paths(angles, gains, direct):
    angles, gains = np.atleast_2d(angles), np.atleast_2d(gains)
    h = (gains[..., None] * np.exp(1j * np.pi * angles[..., None] * np.arange(32))).sum(1)
    return h, direct + h @ W.numpy().conj()


def dbm(field):
    return 20 * np.log10(abs(field)) - 60


def turned_error(found, h):
    """The NMSE after the best common phase, which powers cannot show."""
    found = np.asarray(found)
    match = (found.conj() * h).sum(-1, keepdims=True)
    return (abs(found * match / abs(match) - h) ** 2).sum(-1) / (abs(h) ** 2).sum(-1)


@pytest.mark.parametrize("direct", [None, 0.5j, -8, 3000])
@pytest.mark.parametrize("count", [2, None])
def test_clean_readings_give_the_paths_and_the_best_setting(direct, count):
    h, field = paths([0.3, -0.52], [1, 0.5j], direct or 0)
    found = estimate(dbm(field), W, count, direct=None if direct else "none", **POWER)
    assert found.angles[0, :2].tolist() == pytest.approx([0.3, -0.52], abs=1e-4)
    assert turned_error(1e3 * found.channel, h) < 1e-5 and found.trusted.all()
    assert np.allclose(found.fitted, dbm(field), atol=0.05) and found.explained > 0.9999
    reached = abs((direct or 0) + (found.reflection.numpy() * h).sum())
    assert reached == pytest.approx(abs(direct or 0) + abs(h).sum(), rel=1e-4)


def test_units_scale_and_phase_do_not_matter():
    rng = np.random.default_rng(0)
    h, field = paths([0.3], [1], 4)
    field = field + 0.3 * rng.normal(size=28)
    drifting = field * np.exp(2j * np.pi * rng.random(28))
    forms = [(abs(field), "amplitude"), (abs(field) ** 2, "power"), (drifting, None)]
    forms += [(1e-9 * abs(field), "amplitude"), (dbm(field), "dBm")]
    first, *others = (estimate(y, W, receiver="power", units=units) for y, units in forms)
    assert turned_error(first.channel, h) < 1e-3
    assert all(torch.allclose(x.reflection, first.reflection, atol=1e-4) for x in others)


@pytest.mark.parametrize("mark", [np.nan, -100, -999, -np.inf])
@pytest.mark.parametrize("direct", [3, 60])
def test_lost_readings_do_no_harm(mark, direct):
    rng = np.random.default_rng(1)
    h, field = paths(rng.uniform(-1, 1, (20, 1)), np.ones((20, 1)), direct)
    y = dbm(field + 0.3 * rng.normal(size=field.shape))
    y[:, [2, 11, 12, 20]] = mark
    found = estimate(y, W, 1, **POWER)
    assert np.median(turned_error(1e3 * found.channel, h)) < 0.02 and found.trusted.sum() >= 18


def test_floored_readings_count_as_upper_bounds():
    h, field = paths([0.3], [1], 2)
    y, floor = dbm(field), np.quantile(dbm(field), 0.4)
    for readings, told in ((np.maximum(y, floor), None), (np.where(y < floor, floor, y), floor)):
        found = estimate(readings, W, 1, floor=told, **POWER)
        assert turned_error(1e3 * found.channel, h) < 1e-5


@pytest.mark.parametrize(
    "y", [np.zeros(28), np.full(28, -50.0), np.full(28, np.nan), np.empty((0, 28))]
)
def test_readings_that_say_nothing_give_no_nan_and_no_trust(y):
    found = estimate(y, W, **POWER)
    assert all(x.isfinite().all() for x in vars(found).values())
    assert not found.trusted.any() and not found.channel.any()


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (-np.ones(28), {"receiver": "power"}, "units"),
        (-np.ones(28), {"receiver": "power", "units": "power"}, "units db"),
        (np.full(28, np.inf), POWER, "infinite"),
        (np.ones(28), {"units": "db"}, "receiver power"),
        (np.ones(28), POWER | {"estimator": "lmmse"}, "power receiver"),
        (np.ones(28), POWER | {"paths": 10}, "at most 9"),
        (np.ones(28), {"direct": "blocked"}, "unknown, none"),
    ],
)
def test_bad_input_is_refused(y, options, words):
    with pytest.raises(InputError, match=words):
        estimate(y, W, **options)


def test_real_readings_warn_the_coherent_estimator():
    with pytest.warns(InputWarning, match='receiver="power"'):
        assert estimate(dbm(paths([0.3], [1], 20)[1]), W, 1).explained < 0.7


def test_signs_cannot_tell_an_angle_from_its_negative_but_steer_all_the_same():
    pattern = irs_torch.design(32, 20, method="random", bits=1, **POWER)
    h = np.exp(1j * np.pi * 0.37 * np.arange(32) + 1j)
    y = dbm(6j + h @ pattern.reflection.numpy())
    best = max(abs(6j + np.sign((h * t).real) @ h) for t in np.exp(1j * np.arange(0, 7, 0.01)))
    for angles in ((0, 1), (-1, 0), None):
        found = estimate(y, pattern, angle_range=angles)
        assert abs(found.angles[0]) == pytest.approx(0.37, abs=1e-4)
        assert abs(6j + found.reflection.numpy() @ h) == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("snr_db", [-20, -8, 10])
def test_bound_matches_the_rice_likelihood(snr_db):
    """The information by finite differences of scipy's Rice density, with the direct path real."""
    sigma, z = math.sqrt(10 ** (-snr_db / 10) / 2), np.linspace(1e-6, 80, 16001)[:, None]

    def log_density(theta):
        field = paths([theta[3]], [theta[1] + 1j * theta[2]], theta[0])[1][0]
        ratio = z * abs(field) / sigma**2
        spread = (z - abs(field)) ** 2 / (2 * sigma**2)
        return np.log(z / sigma**2 * scipy.special.i0e(ratio)) - spread

    theta = np.array([3, 0.8, 0.4, 0.3])
    scores = np.array([log_density(theta + e) - log_density(theta - e) for e in 1e-6 * np.eye(4)])
    weights = np.exp(log_density(theta)) * (z[1] - z[0]) / 4e-12
    expected = np.linalg.inv(np.einsum("azk,bzk,zk->ab", scores, scores, weights))[3, 3]
    bound = irs_torch.conditional_crb(
        W, 0.3, 0.8 + 0.4j, snr_db=snr_db, receiver="power", direct_gain=3
    )
    assert bound.angles.item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("direct", [None, 5.0])
def test_estimator_reaches_the_bound(direct, generator):
    truth = irs_torch.sample_channels(LINE, 400, paths=1, generator=generator)
    h, gains = truth.channel / truth.gains.abs(), truth.gains.sgn()
    truth = irs_torch.Channels(h, torch.full_like(gains[:, 0], direct or 0), truth.angles, gains)
    case = {"receiver": "power", "direct": None if direct else "none"}
    found = estimate(observe(W, truth, snr_db=20, generator=generator), W, 1, **case)
    bound = irs_torch.conditional_crb(W, truth.angles, gains, snr_db=20, direct_gain=direct, **case)
    error = 32 * turned_error(found.channel, h.numpy()).mean()
    assert abs(10 * math.log10(error / bound.channel.mean())) < 0.6


@pytest.mark.slow
def test_a_design_steers_the_bench_with_sixteen_readings(lab):
    """The target is 0.7 dB; random signs lose about 1 dB. A short run is enough for it."""
    bench, rng = lab.Bench(), np.random.default_rng(5)
    pattern = irs_torch.design(pilots=16, snr_db=0, max_steps=60, **bench.settings(), **POWER)
    h, direct = bench.channels(rng, 300)
    y = lab.dbm(lab.noisy(rng, direct[:, None] + h @ pattern.reflection.numpy(), 0))
    assert lab.loss_db(estimate(y, pattern).reflection.numpy(), h, direct).mean() < 0.7


@pytest.mark.parametrize(("receiver", "count"), [("coherent", 3), ("power", 1)])
@pytest.mark.slow
def test_trust_tells_good_readings_from_reversed_ones(receiver, count, generator):
    pattern = irs_torch.design(32, 12, method="pgm")
    truth = irs_torch.sample_channels(LINE, 100, paths=count, generator=generator)
    y = observe(pattern, truth, snr_db=15, generator=generator)
    good, wrong = (estimate(x, pattern, receiver=receiver) for x in (y, y.flip(-1)))
    assert good.trusted.sum() > 90 and wrong.trusted.sum() < 10
    assert good.explained.median() > 0.99 > wrong.explained.median()


def test_the_chance_of_a_fit_bounds_the_beta_tail_closely():
    from irs_torch.estimators.trust import log_beta_tail

    unexplained = torch.tensor([1e-4, 0.01, 0.1, 0.3], dtype=torch.float64)
    excess = log_beta_tail(unexplained, 23, 7).numpy() - scipy.stats.beta.logcdf(
        unexplained, 8, 3.5
    )
    assert (excess > -1e-9).all() and (excess < 0.05).all()
