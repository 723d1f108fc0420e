"""Example channels with antennas and direct paths, simulated with NumPy."""

from functools import cache

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, InputWarning, beamform, design, estimate

NOISE, UNIT = 0.3, 1e-3


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def users(count, seed, kind="steady"):
    """4 antennas and 12 elements. The base station has a line of sight; or is rich, or moves."""
    rng, line = np.random.default_rng(seed), np.arange(12)
    turn = rng.uniform(-1, 1, (count, 1, 1)) if kind == "moving" else 0.4
    hop = np.exp(1j * np.pi * (turn * np.arange(4)[:, None] + 0.3 * line))
    hop = normal(np.random.default_rng(0), 4, 12) if kind == "rich" else hop
    own = np.exp(1j * np.pi * rng.uniform(-0.5, 0.5, (count, 1, 1)) * line)
    own = own * (1 if kind == "steady" else np.exp(2j * np.pi * rng.random((count, 1, 1))))
    h = hop * (own + 0.1 * normal(rng, count, 1, 12)) + 0.1 * normal(rng, count, 4, 12)
    return UNIT * h, UNIT * normal(rng, count, 4)


@cache
def learned(kind, pilots=2, **settings):
    h, d = users(200, 0, kind)
    given = {"channels": h, "direct_gains": d, "method": "random", **settings}
    return design(12, pilots, snr_db=-10 * np.log10(NOISE), **given)


def read(pattern, h, d):
    field = d[..., None] + h @ pattern.reflection.numpy()
    return field + UNIT * np.sqrt(NOISE) * normal(np.random.default_rng(9), *field.shape)


def error_db(found, h):
    return 10 * np.log10((abs(found.channel.numpy() - h) ** 2).sum() / (abs(h) ** 2).sum())


def lmmse_db(pattern, kind, h, y):
    """With the true covariance of all antennas' channels, from many more examples."""
    many = users(5000, 5, kind)
    X, Y = many[0].reshape(5000, -1), read(pattern, *many).reshape(5000, -1)
    guess = y.reshape(len(y), -1) @ np.linalg.lstsq(Y, X, rcond=None)[0]
    return 10 * np.log10((abs(guess - h.reshape(len(h), -1)) ** 2).sum() / (abs(h) ** 2).sum())


@pytest.mark.parametrize(("kind", "pilots"), [("steady", 2), ("rich", 2), ("moving", 4)])
def test_it_beats_the_best_linear_estimator_and_its_draws_spread_as_its_errors(kind, pilots):
    pattern, (h, d) = learned(kind, pilots), users(150, 1, kind)
    found = estimate(y := read(pattern, h, d), pattern)
    assert error_db(found, h) < lmmse_db(pattern, kind, h, y) - 1.5
    assert (pattern.mixture.array is None) == (kind == "moving")
    drawn = found.draw(8, torch.Generator().manual_seed(0))
    for draws, mean, true in ((drawn.channel, found.channel, h), (drawn.direct, found.direct, d)):
        spread, error = ((abs(x - mean.numpy()) ** 2).mean() for x in (draws.numpy(), true))
        assert 0.5 < spread / error < 3
    assert found.loss_db.shape == (150,) and found.combiner.shape == (150, 4)


def test_means_are_learned_only_where_the_phase_is_steady_and_a_lost_phase_costs_little():
    assert len(learned("steady").mixture.array.anchors)
    assert not len(learned("rich").mixture.array.anchors)
    pattern, (h, d) = learned("steady", 6), users(100, 1, "turned")
    assert error_db(estimate(read(pattern, h, d), pattern), h) < -6


def test_a_weak_user_is_known_as_well_as_a_strong_one_where_noise_is_no_limit():
    def spread(count, seed):
        h, d = users(count, seed, "turned")
        return h * np.resize([1, 0.03], count)[:, None, None], d

    (h, d), (new, direct) = spread(200, 0), spread(40, 1)
    pattern = design(12, 5, channels=h, direct_gains=d, method="random", snr_db=60)
    found = estimate(direct[..., None] + new @ pattern.reflection.numpy(), pattern)
    for guess in (found.channel, found.draw(1, torch.Generator().manual_seed(0)).channel[0]):
        shares = (abs(guess.numpy() - new) ** 2).sum((1, 2)) / (abs(new) ** 2).sum((1, 2))
        assert np.median(shares[1::2]) < 2 * np.median(shares[::2]) < 0.2


def test_the_posterior_serves_better_than_its_mean_and_expects_what_it_gets(peer):
    pattern, (h, d) = learned("turned"), users(120, 2, "turned")
    h, d = h.reshape(40, 3, 4, 12), d.reshape(40, 3, 4)
    found = estimate(read(pattern, h, d), pattern)
    hedged, plain = beamform(found, power_db=65), beamform(found.channel, found.direct, power_db=65)
    got, naive = (
        peer.rates(h, d, x.reflection.numpy(), x.precoder.numpy()) for x in (hedged, plain)
    )
    assert got.sum(1).mean() > naive.sum(1).mean() + 0.2
    assert hedged.rates.sum() == pytest.approx(got.sum(), rel=0.1)


@pytest.mark.slow
def test_training_for_the_rate_beats_random_pilots():
    h, d = users(250, 3)
    case = {"channels": h, "direct_gains": d, "users": 2, "power_db": 50, "snr_db": -12}
    pattern = design(12, 2, max_steps=60, **case)
    scores = {k: x.value for k, x in irs_torch.evaluate(pattern, trials=25, **case).items()}
    assert scores["no_surface_rate"] + 1 < scores["random_rate"] < scores["sum_rate"] - 0.2
    assert scores["sum_rate"] < scores["perfect_rate"]
    assert scores["net_rate"] == pytest.approx(scores["sum_rate"] * (1 - 2 * 2 / 1000))
    # The rates are in the examples' own units: here on the channels that were held out.
    held = beamform(h[1::5].reshape(25, 2, 4, 12), d[1::5].reshape(25, 2, 4), power_db=50)
    assert scores["perfect_rate"] == pytest.approx(held.rates.sum().item() / 25, rel=0.05)


def test_a_saved_pattern_holds_the_hop(root):
    pattern, (h, d) = learned("steady"), users(5, 1)
    irs_torch.save(pattern, "p.pt")
    assert torch.load("p.pt", weights_only=True)["array"]
    y = read(pattern, h, d)
    assert torch.equal(estimate(y, irs_torch.load("p.pt")).channel, estimate(y, pattern).channel)
    kept = irs_torch.load(root / "tests/data/format_3_array.pt")
    assert error_db(estimate(read(kept, h, d), kept), h) < -6


def test_readings_in_other_units_or_of_another_array_say_so():
    pattern, (h, d) = learned("steady", 6), users(5, 1)
    y = read(pattern, h, d)
    assert estimate(y, pattern).trusted.all()
    for factor in (30, 1e-3):
        with pytest.warns(InputWarning, match="examples' units"):
            assert not estimate(factor * y, pattern).trusted.any()
    with pytest.warns(InputWarning, match="snr_db as"):
        estimate(y + 10 * UNIT * normal(np.random.default_rng(0), *y.shape), pattern)
    with pytest.raises(InputError, match="4 antennas, not 3"):
        estimate(y[:, :3], pattern)


@pytest.mark.parametrize("settings", [{"direct_gains": None}, {"direct": "none"}])
def test_a_direct_path_may_be_unknown_or_absent(settings):
    pattern, (h, d) = learned("steady", 6, **settings), users(40, 1)
    d = 1e3 * d * ("direct" not in settings)
    found = estimate(read(pattern, h, d), pattern)
    assert error_db(found, h) < -9 and np.allclose(found.direct, d, atol=4 * UNIT)


def test_the_axes_of_examples_are_told_apart():
    def shape(channels, elements=None, **settings):
        made = design(elements, 2, method="random", channels=channels, estimator="ls", **settings)
        return str(made.surface), made.settings.get("antennas")

    h, d = users(6, 0)
    assert shape(h) == ("4x12", None) == shape(h, "4x12")
    assert shape(h, "3x4") == ("3x4", 4) == shape(h.reshape(6, 4, 3, 4))
    assert shape(h[:, 0], 12, direct_gains=d[:, :1]) == ("12", None)
    with pytest.warns(InputWarning, match="a line of 12"):
        assert shape(h, direct_gains=d) == ("12", 4)
    for settings, words in (
        ({"direct_gains": d.T}, "each example and"),
        ({"antennas": 2}, "4 ant"),
    ):
        with pytest.raises(InputError, match=words):
            shape(h, 12, **settings)
    with pytest.raises(InputError, match="give channels too"):
        design(direct_gains=d)


def test_too_many_draws_are_refused_with_a_size_that_fits(monkeypatch):
    pattern, (h, d) = learned("steady"), users(12, 1)
    found = estimate(read(pattern, h, d).reshape(4, 3, 4, 2), pattern)
    monkeypatch.setattr("irs_torch.utils.limits.DRAWN_ENTRIES", 48 * h.size - 1)
    with pytest.raises(InputError, match="3 sets at a time"):
        beamform(found, power_db=50)
