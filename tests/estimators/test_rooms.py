from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import estimate

POWER = {"receiver": "power", "units": "db"}


def random_pattern(lab, pilots, **more):
    return irs_torch.design(pilots=pilots, method="random", **lab.Bench().settings() | more)


def read(lab, room, pattern, count):
    rng = np.random.default_rng(4)
    h, direct = lab.Bench().room(room, rng, count)
    return lab.noisy(rng, direct[:, None] + h @ pattern.reflection.numpy(), 0), h, direct


def nmse_db(found, h):
    h = np.asarray(h)
    return 10 * np.log10(np.sum(abs(np.asarray(found) - h) ** 2) / np.sum(abs(h) ** 2))


@pytest.mark.parametrize(
    ("room", "low", "high"),
    [("clear", 0, 0.15), ("office", 0.25, 0.7), ("blocked", 0.7, 1), ("cavity", 0.7, 1)],
)
@pytest.mark.slow
def test_complex_readings_match_an_lmmse_that_is_told_the_room(lab, room, low, high):
    pattern = random_pattern(lab, 128)
    y, h, _ = read(lab, room, pattern, 4)
    settings, C = pattern.reflection.numpy(), lab.Bench().covariance(room)
    V = (settings - settings.mean(1, keepdims=True)).T
    told = (C @ V.conj().T @ np.linalg.solve(V @ C @ V.conj().T + np.eye(128), y.T)).T
    found = estimate(y, pattern)
    assert nmse_db(found.channel, h) < nmse_db(told, h) + 1.5
    assert low <= found.scatter.mean() <= high


def test_power_readings_steer_with_no_line_of_sight_where_a_named_path_fit_cannot(lab):
    pattern = random_pattern(lab, 320, **POWER)
    field, h, direct = read(lab, "blocked", pattern, 3)
    found = estimate(lab.dbm(field), pattern)
    assert lab.loss_db(found.reflection.numpy(), h, direct).mean() < 1
    assert found.trusted.all() and found.loss_db.mean() < 1
    paths = estimate(lab.dbm(field), pattern, estimator="ml")
    assert lab.loss_db(paths.reflection.numpy(), h, direct).mean() > 3


@pytest.mark.parametrize("room", ["blocked", "cavity"])
def test_too_few_readings_for_the_room_say_so(lab, room):
    pattern = random_pattern(lab, 32, **POWER)
    field, h, direct = read(lab, room, pattern, 12)
    found = estimate(lab.dbm(field), pattern)
    lost = lab.loss_db(found.reflection.numpy(), h, direct)
    assert (found.loss_db > 1).all() and 0.5 < found.loss_db.mean() / lost.mean() < 2


def test_whole_columns_leave_the_elevation_uncertain(lab):
    pattern = random_pattern(lab, 48, **POWER)
    pattern = irs_torch.Pattern(**vars(pattern) | {"W": pattern.W[:16].repeat(16, 1)})
    field, h, direct = read(lab, "clear", pattern, 10)
    found = estimate(lab.dbm(field), pattern)
    lost = lab.loss_db(found.reflection.numpy(), h, direct)
    assert (lost > 3).any() and not (lost[found.loss_db < 1] > 3).any()


@pytest.mark.parametrize("link", [{"snapshots": 8}, {"antennas": 2, "subcarriers": 16}])
def test_shared_rows_hold_scatter_in_place_of_many_paths(link, generator):
    pattern = irs_torch.design(irs_torch.Surface(8, 8, (0.25, 0.25)), 32, method="random", **link)
    truth = irs_torch.sample_channels(pattern, 3, paths=1, scatter=0.5, generator=generator)
    y = irs_torch.observe(pattern, truth, snr_db=5, generator=generator)
    found, paths = estimate(y, pattern), estimate(y, pattern, estimator="ml")
    assert nmse_db(found.channel, truth.channel) < nmse_db(paths.channel, truth.channel) - 3
    assert found.paths.median() <= 4 and 0.3 < found.scatter.median() < 0.7


def test_simulated_scatter_has_the_correlation_of_waves_from_all_directions(generator):
    surface = irs_torch.Surface(1, 6, (0.2, 0.2))
    kind = {"paths": 1, "scatter": 1, "bs_scatter": 1, "generator": generator}
    h = irs_torch.sample_channels(surface, 4000, **kind).channel
    lags = torch.arange(6.0)[:, None] - torch.arange(6.0)
    assert (h.T @ h.conj() / len(h) - torch.sinc(0.4 * lags) ** 2).abs().max() < 0.12


@pytest.mark.slow
def test_the_table_says_what_a_room_costs_and_the_pattern_remembers_it(run):
    line = "design --elements 16 --pilots 8 --paths 1 --method pgm --trials 24"
    run(f"{line} --scatter 0.5 --out office")
    saved = irs_torch.load(next(Path("office").glob("*.pt")))
    assert saved.settings["scatter"] == 0.5
    office, clear = (irs_torch.evaluate(saved, trials=24, **x) for x in ({}, {"scatter": 0}))
    assert office["median_nmse_db"].value > clear["median_nmse_db"].value + 5


def test_a_share_of_scatter_above_one_is_refused(refused):
    assert "scatter" in refused("design --scatter 2")
