import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, estimate
from irs_torch.config.keywords import settings_from
from irs_torch.experiments.setup import set_up


@pytest.fixture(scope="module")
def pattern(lab):
    case = lab.Bench(bs_elevation=5, user_distance=(0.8, 3)).settings()
    return irs_torch.design(pilots=32, method="random", **case)


@pytest.mark.parametrize("receiver", ["coherent", "power"])
def test_a_user_is_placed_in_degrees_and_metres(lab, pattern, receiver):
    users = np.array([[30, -10, 0.9], [-40, 12, 2.5], [0, 0, 1.5]])
    h = lab.hop(-20, 5, 1.5) * lab.hop(*users.T)
    found = estimate(30j + h @ pattern.reflection.numpy(), pattern, 1, receiver=receiver)
    params = torch.cat([found.azimuth_deg, found.elevation_deg, found.distance_m], 1)
    assert np.allclose(params, users, atol=0.01)
    assert np.allclose(found.channel * (1j if receiver == "power" else 1), h, atol=2e-3)


@pytest.mark.parametrize("taper", [0, 1, 2])
def test_the_fit_follows_how_the_amplitude_falls_over_the_surface(lab, pattern, taper):
    h = lab.hop(-20, 5, 1.5, taper) * lab.hop(-40, 10, 0.8, taper)
    assert np.allclose(estimate(h @ pattern.reflection.numpy(), pattern, 1).channel, h, atol=5e-3)


@pytest.mark.slow
def test_a_design_reaches_thirty_db_where_the_far_field_fails(lab):
    bench, rng = lab.Bench(user_distance=(0.8, 3)), np.random.default_rng(2)
    pattern = irs_torch.design(pilots=32, paths=1, snr_db=-10, max_steps=30, **bench.settings())
    h, direct = bench.channels(rng, 200, ideal=True)
    y = lab.noisy(rng, direct[:, None] + h @ pattern.reflection.numpy(), -10)
    near = estimate(y, pattern, 1, -10)
    far = estimate(y, pattern.W, 1, surface=pattern.surface, estimator="ml")
    errors = [np.median((abs(x.channel.numpy() - h) ** 2).mean(1)) for x in (near, far)]
    assert errors[0] < 1e-3 and errors[1] > 0.1


@pytest.mark.parametrize(
    "base", [{"bs_distance": 1}, {"bs_distance": (1, 2), "bs_azimuth": (0, 30)}]
)
def test_slopes_match_finite_differences(pattern, base):
    waves = set_up(pattern, settings_from(base)).world.prior.waves
    params = waves.with_taper(waves.grid(1, 2).points()[::3])
    steps = 1e-6 * torch.eye(5, dtype=torch.float64)
    slopes = [(waves.response(params + e) - waves.response(params - e)) / 2e-6 for e in steps]
    assert torch.allclose(waves.stacked(params)[:, 1:], torch.stack(slopes, 1), atol=1e-6)


@pytest.mark.slow
def test_the_sampler_and_the_bound_agree_with_positions(lab, pattern, generator):
    drawn = irs_torch.sample_channels(pattern, 300, paths=1, generator=generator)
    clean = estimate(irs_torch.observe(pattern, drawn, snr_db=None)[:3], pattern, 1)
    params = (x[:, 0].numpy() for x in (clean.azimuth_deg, clean.elevation_deg, clean.distance_m))
    ratio = drawn.channel[:3].numpy() / (lab.hop(-20, 5, 1.5) * lab.hop(*params))
    assert np.allclose(ratio, ratio[:, :1], rtol=2e-3)
    assert np.allclose(clean.distance_m, drawn.distances[:3], rtol=1e-3)

    size = drawn.gains.abs()
    drawn = irs_torch.Channels(drawn.channel / size, *list(vars(drawn).values())[1:])
    found = estimate(irs_torch.observe(pattern, drawn, snr_db=15, generator=generator), pattern, 1)
    bound = irs_torch.conditional_crb(
        pattern, drawn.angles, drawn.gains.sgn(), snr_db=15, distances=drawn.distances
    )
    error = (1 / found.distance_m - 1 / drawn.distances).square().mean()
    assert 0.75 < error / bound.curvatures.mean() < 1.35


def test_directions_need_a_known_base_station(pattern):
    y = pattern.W[0] * 1j
    assert estimate(y, pattern, 1).azimuth_deg.shape == (1,)
    unknown = estimate(y, pattern, 1, bs_azimuth=(-30, 0))
    assert not unknown.azimuth_deg.numel() and not unknown.distance_m.numel()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"user_distance": 2}, "needs the carrier"),
        ({"preset": "opensourceris", "bs_distance": 0.01}, "at least a wavelength"),
        ({"preset": "opensourceris", "user_distance": (3, 1)}, "low to high"),
        ({"frequency_ghz": 5}, "changes nothing"),
    ],
)
def test_bad_places_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        irs_torch.design(method="random", **settings)
