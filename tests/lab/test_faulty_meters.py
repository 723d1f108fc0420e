"""Meters that freeze or clip, and reports that must agree with themselves."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, InputWarning
from irs_torch.cli.captures import read_log
from irs_torch.config.settings import Settings
from irs_torch.lab.simulated import SimulatedBench

ROW, COLUMN = np.divmod(np.arange(64), 8)
TURNS = np.exp(2j * np.pi * np.arange(180) / 180)


class Link:
    """One wave on an 8x8 board. ``spoil`` gets the true readings so far, and the best level."""

    def __init__(self, seed, spoil=lambda values, _: values[-1], direct=10):
        self.rng, self.spoil, self.values, self.board = np.random.default_rng(seed), spoil, [], []
        u, v, turn = self.rng.uniform(-0.7, 0.7, 3)
        self.h, self.direct = np.exp(1j * np.pi * (u * COLUMN - v * ROW + turn)), direct
        self.best = self.level(np.sign((TURNS[:, None] * self.h).real)).max()

    def level(self, setting, noise=0):
        return 20 * np.log10(abs(self.direct + np.asarray(setting) @ self.h + noise)) - 90

    def read(self):
        noise = 0.3 * self.rng.normal(size=2) @ [1, 1j]
        self.values.append(round(self.level(self.board[-1], noise), 1))
        return self.spoil(self.values, self.best)

    def steer(self, **more):
        return irs_torch.steer(self.board.append, self.read, elements="8x8", bits=1, **more)

    @property
    def loss_db(self):
        return self.best - self.level(self.board[-1])


def frozen(at):
    return lambda values, _: values[:at][-1]


def clipped(depth):
    return lambda values, best: min(values[-1], round(best - depth, 1))


@pytest.mark.parametrize("at", [5, 15, 18])
def test_a_frozen_meter_stops_the_run_soon_and_leaves_the_best_true_setting(at):
    link = Link(at, frozen(at))
    with pytest.raises(InputError, match="the meter is frozen"):
        link.steer(loss_db=0)
    assert len(link.values) <= max(at, 12) + 6
    assert link.level(link.board[-1]) > max(link.values[:at]) - 0.5


@pytest.mark.slow
def test_its_repeats_are_stale_in_the_log_and_the_run_resumes(bench, refused, run):
    values = []
    bench.analyser.faults["all"] = lambda reply: values.append(reply) or values[:15][-1]
    assert "the meter is frozen" in refused(bench.line())
    is_lost = np.isnan(read_log(Path("o/log.csv"), Settings(), None)[1][0].numpy()).tolist()
    assert is_lost == [False] * 15 + [True] * (len(is_lost) - 15) != [False] * 15
    bench.analyser.faults.clear()
    run(bench.line())
    assert bench.loss_db() < 0.8


@pytest.mark.parametrize("is_stated", [False, True])
def test_it_steers_past_a_ceiling_and_says_so(is_stated):
    link = Link(1, clipped(6))
    with pytest.warns(InputWarning, match="the meter.* clips.* lower bounds"):
        found = link.steer(ceiling=round(link.best - 6, 1) if is_stated else None)
    assert link.loss_db < 0.8 and len(link.values) < 80
    assert abs(found.predict(found.reflection) - link.level(link.board[-1])) < 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", [0.1, 1])
def test_a_sound_meter_is_neither_frozen_nor_clipped(step):
    link = Link(2, lambda values, _: step * round(values[-1] / step))
    link.steer(readings=60, loss_db=0)
    assert link.loss_db < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["frozen", "clipped"])
def test_over_50_runs_no_faulty_meter_costs_a_silent_db(fault):
    for seed in range(50):
        spoil = frozen(2 + seed % 25) if fault == "frozen" else clipped(20 ** (seed / 49))
        link, expected, said = Link(seed, spoil, 3 + seed), np.inf, ""
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            try:
                expected = link.steer().loss_db
            except InputError as error:
                expected, said = -np.inf, str(error)
        said += " ".join(str(x.message) for x in notes)
        assert link.loss_db <= expected + 1 or "meter" in said, seed


@pytest.mark.parametrize("estimator", ["posterior", "ml"])
@pytest.mark.parametrize("ceiling", ["found", "stated", "denied"])
def test_an_estimate_takes_clipped_readings_as_lower_bounds(estimator, ceiling):
    """Two in five are clipped, and a few floored. Taken as exact, they shrink the channel."""
    link, W = Link(3), irs_torch.baseline("random", "8x8", 60)
    levels = link.level(W.mH.resolve_conj()).round(2)
    floor, top = np.quantile(levels, [0.1, 0.6]).round(2)
    told = {"found": None, "stated": top, "denied": 0}[ceiling]
    settings = {"receiver": "power", "units": "db", "surface": irs_torch.Surface(8, 8)}
    y = levels.clip(floor, top)
    found = irs_torch.estimate(y, W, 1, floor=floor, ceiling=told, estimator=estimator, **settings)
    error = found.channel * 10**4.5 - torch.tensor(link.h)
    assert (error.norm() / 8 < 0.02) == (ceiling != "denied")


def test_a_ceiling_needs_a_power_receiver_and_room_above_the_floor():
    W = irs_torch.baseline("random", 8, 12)
    with pytest.raises(InputError, match="ceiling describes power readings"):
        irs_torch.estimate(W[0], W, ceiling=1)
    with pytest.raises(InputError, match="above floor"):
        irs_torch.estimate(W[0].real, W, receiver="power", units="db", floor=0, ceiling=-1)


def test_an_absurd_level_is_a_lost_reading():
    link = Link(1, lambda values, _: 762.9 if len(values) == 16 else values[-1])
    link.steer(units="db")
    assert link.loss_db < 0.5 and (link.board[15] == link.board[16]).all()


def test_minus_999_is_a_lost_reading_in_watts_too():
    link = Link(4, lambda values, _: -999 if len(values) == 5 else 10 ** (values[-1] / 10))
    link.steer(units="power")
    assert link.loss_db < 0.5 and (link.board[4] == link.board[5]).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("more", [{}, {"follow": True, "readings": 50}])
def test_a_clean_wave_is_no_scatter_whichever_mirror_image_is_drawn(seed, more):
    assert Link(seed).steer(**more).scatter < 0.1


@pytest.mark.slow
def test_a_run_that_ends_on_an_earlier_setting_gives_one_account(run, monkeypatch):
    """One setting of the opening reads far above what any linear channel allows."""
    read, played = SimulatedBench.read, []

    def odd(bench):
        played.append(bench._setting)
        return -50 if len(played) > 3 and torch.equal(played[3], played[-1]) else read(bench)

    monkeypatch.setattr(SimulatedBench, "read", odd)
    printed = run("steer --simulate clear --elements 6x6 --bits 1 --out o")
    expected = float(re.search(r"Expected loss ([\d.]+)", printed)[1])
    assert "reads -50.0 dB" in printed and ("fell below 0.5" in printed) == (expected < 0.5)
    assert expected < 0.75
