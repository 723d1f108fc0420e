"""Known channels. Expected values come from closed forms, enumeration and a NumPy WMMSE."""

import itertools

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, beamform


@pytest.fixture
def drawn(peer):
    def draw(*shape):
        rng = np.random.default_rng(sum(shape))
        return peer.normal(rng, *shape), peer.normal(rng, *shape[:-1])

    return draw


def fields(h, d, beams):
    return d + np.einsum("...umn,...n->...um", h, beams.reflection.numpy())


@pytest.mark.parametrize(("users", "power_db"), [(2, -5), (4, 5), (8, 15)])
def test_it_is_not_behind_wmmse_and_reports_its_true_rates(peer, users, power_db):
    h, d = peer.cell(6, users, 3)
    beams, power = beamform(h, d, power_db=power_db), 10 ** (power_db / 10)
    assert np.allclose(beams.reflection.abs(), 1)
    assert np.allclose(beams.precoder.abs().square().sum((1, 2)), power)
    ours = peer.rates(h, d, beams.reflection.numpy(), beams.precoder.numpy())
    assert np.allclose(ours, beams.rates)
    assert ours.sum(1).mean() > peer.rates(h, d, *peer.alternate(h, d, power)).sum(1).mean() - 1e-3


def test_users_on_separate_antennas_get_water_filling_and_equal_rates():
    h, gains = np.zeros((2, 2, 3), complex), np.array([9.0, 2.25])
    h[0, 0], h[1, 1] = [1, 1j, -1], [0.5, 0.5j, -0.5]
    level = (1 + (1 / gains).sum()) / 2
    assert np.allclose(beamform(h, power_db=0).rates, np.log2(level * gains), atol=0.01)
    weighted = np.array([1, 2]) * (1 + (1 / gains).sum()) / 3
    found = beamform(h, power_db=0, weights=[1, 2]).rates
    assert np.allclose(found, np.log2(weighted * gains), atol=0.01)
    lowest = beamform(h, power_db=0, goal="min_rate").rates
    assert np.allclose(lowest, np.log2(1 + 1 / (1 / gains).sum()), atol=1e-4)


def test_the_lowest_rate_follows_the_weights_and_beats_the_sum_rates_own(drawn):
    h, d = drawn(5, 3, 2, 12)
    fair = beamform(h, d, power_db=0, goal="min_rate").rates
    assert (fair.amin(1) >= beamform(h, d, power_db=0).rates.amin(1)).all()
    tilted = beamform(h, d, power_db=0, goal="min_rate", weights=[1, 2, 0]).rates
    assert np.allclose(tilted[:, 1], 2 * tilted[:, 0], rtol=0.01) and tilted[:, 2].max() < 1e-9


@pytest.mark.parametrize(("antennas", "settings"), [(4, {}), (1, {}), (4, {"bits": 1})])
def test_an_avoided_user_hears_little_and_costs_little(drawn, antennas, settings):
    h, d = drawn(6, 3, antennas, 32)
    beams = beamform(h, d, power_db=0, avoid=[1], **settings)
    alone = beamform(h, d, power_db=0, weights=[1, 0, 1], **settings)
    heard, before = (
        (abs(fields(h, d, x) @ x.precoder.numpy()) ** 2)[:, 1].sum() for x in (beams, alone)
    )
    assert heard < before / 100 and beams.rates[:, 1].max() < 1e-9
    assert beams.rates.sum() > 0.9 * alone.rates.sum()


@pytest.mark.parametrize("settings", [{}, {"bits": 2}, {"bits": 1, "groups": "1x2"}])
def test_one_user_agrees_with_the_estimates_reflection_and_combiner(generator, settings):
    pattern = irs_torch.design(16, 8, method="random", antennas=4, **settings)
    truth = irs_torch.sample_channels(pattern, 4, paths=1, generator=generator)
    y = irs_torch.observe(pattern, truth, snr_db=30, generator=generator)
    found = irs_torch.estimate(y[:, None], pattern, paths=1)
    field = found.direct + (found.channel * found.reflection[:, :, None]).sum(-1)
    theirs = (1 + (found.combiner * field).sum(-1).abs().square()).log2()
    known = beamform(found.channel, found.direct, power_db=0, **settings)
    for beams in (known, beamform(found, power_db=0)):
        assert np.allclose(beams.rates, theirs, atol=0.05) and (beams.rates > theirs - 0.01).all()
        along = (beams.precoder[..., 0] * found.combiner[:, 0].conj()).sum(-1)
        assert along.abs().min() > (0.99 if settings else 0.9999)
    assert (known.rates > theirs - 1e-9).all()
    if not settings:
        assert np.allclose(known.reflection, found.reflection[:, 0], atol=1e-3)
        assert np.allclose(known.precoder[..., 0], found.combiner[:, 0], atol=1e-3)


def test_one_user_on_one_antenna_gets_the_closed_form(drawn):
    h, d = drawn(3, 1, 1, 9)
    beams = beamform(h, d, power_db=3, beta=0.25)
    assert np.allclose(beams.reflection, 0.5 * np.exp(1j * (np.angle(d) - np.angle(h[:, 0]))[:, 0]))


@pytest.mark.parametrize(("users", "antennas", "power_db"), [(2, 2, 10), (3, 2, 0), (2, 1, 10)])
def test_one_bit_matches_exhaustive_search(peer, drawn, users, antennas, power_db):
    (h, d), power = drawn(6, users, antennas, 7), 10 ** (power_db / 10)
    signs = np.array([*itertools.product([1, -1], repeat=7)])
    g = (d[:, None] + np.einsum("tumn,bn->tbum", h, signs)).reshape(-1, users, antennas)
    every = peer.rates(0 * g[..., None], g, signs[:1, :1], peer.wmmse(g, power, rounds=100)).sum(1)
    every = np.maximum(every, np.log2(1 + power * (abs(g) ** 2).sum(2).max(1)))
    beams = beamform(h, d, power_db=power_db, bits=1)
    assert set(beams.reflection.flatten().tolist()) == {1, -1}
    # WMMSE is slow to settle at a high SNR, so it may fall a little short.
    ahead = beams.rates.sum(1).numpy() - every.reshape(6, -1).max(1)
    assert ahead.min() > -1e-3 and ahead.max() < 0.05


def test_states_beat_rounding_and_groups_switch_together(peer, drawn):
    h, d = drawn(4, 3, 4, 24)
    states = [0.9, 0.7j, -0.8]
    free, stated = (beamform(h, d, power_db=0, **x) for x in ({}, {"states": states}))
    assert set(stated.reflection.flatten().tolist()) <= set(states)
    nearest = np.array(states)[abs(free.reflection.numpy()[..., None] - states).argmin(-1)]
    g = d + np.einsum("tumn,tn->tum", h, nearest)
    assert stated.rates.sum() > peer.rates(h, d, nearest, peer.wmmse(g, 1, rounds=100)).sum()
    numbers = [-1] * 4 + [*range(10)] * 2
    grouped = beamform(h, d, power_db=0, groups=numbers)
    assert not grouped.reflection[:, :4].any()
    assert torch.equal(grouped.reflection[:, 4:14], grouped.reflection[:, 14:])
    summed = beamform(h[..., 4:14] + h[..., 14:], d, power_db=0)
    assert np.allclose(grouped.rates.sum(1), summed.rates.sum(1), atol=0.01)


@pytest.mark.parametrize("settings", [{}, {"bits": 1}])
def test_of_two_users_with_one_channel_only_one_is_served(drawn, settings):
    h = drawn(8, 3, 4, 16)[0]
    h[:, 1] = h[:, 0]
    both, one = (beamform(h, power_db=10, weights=[1, x, 1], **settings) for x in (1, 0))
    assert (both.rates.sum(1) > 0.97 * one.rates.sum(1)).all()


def test_batches_and_units_change_nothing(drawn):
    h, d = drawn(2, 3, 2, 3, 10)
    beams = beamform(h, d, power_db=5)
    assert [tuple(x.shape) for x in vars(beams).values()] == [(2, 3, 10), (2, 3, 3, 2), (2, 3, 2)]
    with torch.inference_mode():
        one = beamform(torch.tensor(1e-9 * h[1, 2]), torch.tensor(1e-9 * d[1, 2]), power_db=185)
    assert one.rates.sum() == pytest.approx(beams.rates[1, 2].sum().item(), abs=1e-3)
    assert beamform(h[:0], d[:0], power_db=5).precoder.shape == (0, 3, 3, 2)


@pytest.mark.parametrize("goal", ["sum_rate", "min_rate"])
@pytest.mark.parametrize("power_db", [-100, 300])
def test_dead_and_twin_users_give_no_nan(drawn, goal, power_db):
    h = drawn(2, 3, 2, 6)[0]
    h[0], h[1, 0], h[1, 2] = 0, 0, h[1, 1]
    beams = beamform(h, power_db=power_db, goal=goal)
    assert all(x.isfinite().all() for x in vars(beams).values())
    assert not beams.rates[0].any() and (goal == "min_rate" or beams.rates[1].sum() > 0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"channel": np.ones((2, 4))}, "one antenna"),
        ({"channel": np.full((2, 2, 4), np.nan)}, "NaN"),
        ({"channel": np.broadcast_to(1, (65, 2, 4))}, "users must be"),
        ({"direct": np.ones(3)}, "each user and antenna"),
        ({"goal": "gain"}, "sum_rate"),
        ({"weights": [1, -1]}, "at least 0"),
        ({"avoid": [2]}, "from 0 to 1"),
        ({"avoid": [0, 0]}, "not a mask"),
        ({"avoid": [0, 1]}, "no user is left"),
        ({"elements": "3x3"}, "4 elements"),
        ({"snr_db": 3}, "no use for snr_db"),
        ({"power_db": float("inf")}, "power_db"),
    ],
)
def test_bad_input_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        beamform(**{"channel": np.ones((2, 2, 4)), "power_db": 0} | change)


def test_the_lowest_rate_spends_no_power_on_a_user_without_a_channel(drawn):
    h, d = drawn(3, 4, 8)
    h[1], d[1] = 0, 0
    with pytest.warns(irs_torch.InputWarning, match="user.s. 1, .* channel of zero"):
        beams = beamform(h, d, power_db=10, goal="min_rate")
    others = beamform(h[::2], d[::2], power_db=10, goal="min_rate")
    assert beams.precoder.abs().square().sum() == pytest.approx(10)
    assert beams.rates[::2].tolist() == pytest.approx(others.rates.tolist(), rel=0.02)


def test_beta_scales_the_states_of_an_estimate(generator):
    pattern = irs_torch.design(16, 8, method="random", bits=2, paths=1, antennas=2)
    truth = irs_torch.sample_channels(pattern, 2, paths=1, generator=generator)
    y = irs_torch.observe(pattern, truth, snr_db=20, generator=generator)
    r = beamform(irs_torch.estimate(y, pattern), power_db=0, beta=0.25).reflection
    assert set(r.tolist()) <= {0.5, 0.5j, -0.5, -0.5j}


@pytest.mark.parametrize("estimator", ["posterior", "learned"])
@pytest.mark.parametrize("shared", [(), ("snapshots",)])
def test_draws_hold_the_direct_paths_error(generator, estimator, shared):
    """Expected: the true error. Most of it is the noise over the pilots; drift may add more."""
    examples = irs_torch.sample_channels(8, 300, paths=1, generator=generator)
    known = {"channels": examples.channel[40:], "elements": 8} if estimator == "learned" else {}
    pattern = irs_torch.design(**{"elements": 8} | known, pilots=12, method="random")
    y, direct = (
        irs_torch.observe(pattern, examples[:40], snr_db=5, generator=generator),
        examples.direct[:40],
    )
    y, direct = (x[:, None] if shared else x for x in (y, direct))
    found = irs_torch.estimate(y, pattern, estimator=estimator, shared=shared)
    drawn, true = (
        (x - found.direct).abs().square().mean() for x in (found.draw(8, generator).direct, direct)
    )
    assert 0.6 < drawn / true < 3


@pytest.mark.slow
@pytest.mark.parametrize("power_db", [20, 30])
def test_an_estimates_rates_come_true_where_its_error_limits_the_nulls(power_db, generator):
    """Expected: the rates' formula on the true channels, over 100 sets of 3 users."""
    pattern = irs_torch.design(32, 6, paths=1, antennas=4, max_steps=20)
    truth = irs_torch.sample_channels(pattern, 300, paths=1, generator=generator)
    y = irs_torch.observe(pattern, truth, snr_db=5, generator=generator).unflatten(0, (100, 3))
    beams = beamform(irs_torch.estimate(y, pattern, 1), power_db=power_db)
    h, d = (x.unflatten(0, (100, 3)).numpy() for x in (truth.channel, truth.direct))
    gains = abs(fields(h, d, beams) @ beams.precoder.numpy()) ** 2
    wanted = np.einsum("skk->sk", gains)
    true = np.log2(1 + wanted / (1 + gains.sum(-1) - wanted))
    # The posterior cannot rule out faint scatter, which these channels lack.
    assert 0.92 < beams.rates.sum().item() / true.sum() < 1.02
