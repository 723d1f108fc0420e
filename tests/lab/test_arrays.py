"""Readings that are arrays: traces, CSI and several users."""

import itertools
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
from irs_torch.physics.receivers.amplitude import AmplitudeLikelihood
from irs_torch.physics.receivers.likelihood import Likelihood

N = 12
EVERY = np.array(list(itertools.product([1, -1], repeat=N)))
LINE = "steer --simulate office --elements 4x4 --bits 1 --loss-db 0 --out o"


class Rows:
    """A line of 12 one-bit elements, so that every setting can be tried for the truth."""

    def __init__(self, angles, shown=np.asarray, gains=1):
        self._rng, self._shown, self.count = np.random.default_rng(0), shown, 0
        self.h = np.asarray(gains)[..., None] * np.exp(
            1j * np.pi * np.multiply.outer(angles, range(N))
        )
        self.direct = 2 * np.exp(1j * np.arange(np.size(angles))).reshape(np.shape(angles))

    def send(self, setting):
        self.signs = setting.real.numpy()

    def read(self):
        self.count += 1
        noise = 0.02 * self._rng.standard_normal((*self.direct.shape, 2)) @ [1, 1j]
        return self._shown(self.direct + self.h @ self.signs + noise)

    def powers(self, signs):
        return abs(self.direct + np.inner(signs, self.h)) ** 2

    def steered(self, readings=36, **settings):
        told = {"elements": N, "bits": 1, "receiver": "coherent", "readings": readings} | settings
        return irs_torch.steer(self.send, self.read, loss_db=0, **told)

    def loss_db(self, value):
        return 10 * np.log10(
            value(self.powers(EVERY)).max() / value(self.powers(self.signs[None]))[0]
        )


def test_streams_hold_the_power_of_their_rows(generator):
    y = torch.randn(20, 3, dtype=torch.cdouble, generator=generator)
    y = y @ torch.randn(3, 30, dtype=torch.cdouble, generator=generator)
    y[:, 7] = np.nan
    weights, back = (law := Likelihood()).mixes(y, 5)
    streams = torch.stack([law.mixed(weights, x) for x in y])
    assert streams.shape == (20, 3) and torch.allclose(streams @ back.T, y.nan_to_num(0))
    assert torch.allclose(streams.norm(dim=1), y.nan_to_num(0).norm(dim=1))
    # Amplitudes that fade in four blocks; and all together.
    sizes = y[:, :4].abs().repeat_interleave(10, 1)
    for rows, count in ((sizes, 4), (sizes[:, :10], 1)):
        weights = (law := AmplitudeLikelihood()).mixes(rows, 4).weights
        assert len(weights) == count
        assert law.mixed(weights, rows[0]).norm() == pytest.approx(rows[0].norm())


def test_a_trace_is_steered_for_its_summed_power_in_the_users_own_axes():
    link = Rows(np.repeat([[0.3, -0.5]], 4, 0), gains=np.exp(1j * np.arange(8)).reshape(4, 2))
    found = link.steered(shared=("subcarriers", "antennas"))
    assert link.loss_db(lambda x: x.sum((1, 2))) < 0.05
    assert (found.reflection.real.numpy() == link.signs).all() and found.loss_db < 0.1
    assert np.allclose(found.channel, link.h, atol=0.05) and found.fitted.shape == (4, 2, 36)
    predicted = found.predict(torch.tensor(EVERY[5] + 0j))
    assert np.allclose(predicted, link.direct + link.h @ EVERY[5], atol=0.2)
    assert found.draw(3).channel.shape == (3, 4, 2, N)


@pytest.mark.parametrize(
    ("goal", "value"),
    [
        ({"weights": [1, 5]}, lambda x: x @ [1, 5]),
        ({"goal": "min_rate"}, lambda x: x.min(1)),
        ({"avoid": 1}, lambda x: x[:, 0] / (1 + 100 * x[:, 1] / x[:, 0])),
        ({"goal": "null"}, lambda x: 1 / (x.sum(1) + 2)),
    ],
)
def test_each_goal_comes_near_the_best_of_all_settings(goal, value):
    link = Rows(np.array([0.3, -0.55]), gains=[1, 0.6])
    link.steered(26, shared="users", **goal)
    assert link.loss_db(value) < 1


def test_csi_with_unused_subcarriers_and_a_new_phase_in_every_packet():
    rng = np.random.default_rng(1)

    def csi(z):
        return np.where(np.arange(6) == 3, 0, z * np.exp(1j * rng.random() * (9 + np.arange(6))))

    link = Rows(np.full(6, 0.3), csi)
    link.direct[:] = 4
    with pytest.warns(InputWarning, match="phases of the readings are not used"):
        link.steered(24, shared="subcarriers", receiver="power")
    assert link.loss_db(lambda x: x.sum(1)) < 0.1


@pytest.mark.parametrize("spoilt", [1, 2, 15])
def test_a_short_array_is_lost_even_if_it_is_the_first(spoilt):
    link = Rows(
        np.full(5, 0.3), lambda z: None if link.count == 6 else z[: 5 - (link.count == spoilt)]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        found = link.steered(26, shared="subcarriers")
    assert link.loss_db(lambda x: x.sum(1)) < 0.05 and found.channel.shape == (5, N)


def test_one_frozen_meter_of_two_is_named():
    link = Rows(np.array([0.3, -0.5]), lambda z: z if link.count < 9 else np.array([z[0], 1 + 1j]))
    with pytest.raises(InputError, match="the meter of user 1 is frozen"):
        link.steered(shared="users")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "name their axes"),
        ({"shared": ("users", "antennas")}, "names 2 axis"),
        ({"shared": "snapshots"}, "average snapshots"),
        ({"shared": "subcarriers", "avoid": 1}, "for several users"),
        ({"goal": "min_rate"}, "for several users"),
        ({"shared": "users", "weights": [1, 2, 3]}, "2 numbers"),
        ({"shared": "users", "avoid": [0, 1]}, "no user is left"),
        ({"shared": "users", "avoid": 1, "goal": "null"}, "drop avoid"),
    ],
)
def test_a_request_that_does_not_suit_the_array_is_refused_at_once(settings, words):
    link = Rows(np.array([0.3, -0.5]))
    with pytest.raises(InputError, match=words):
        link.steered(**settings)
    assert link.count <= 1


def test_an_array_past_the_limit_is_refused():
    with pytest.raises(InputError, match="values of a reading"):
        irs_torch.steer(len, lambda: -np.ones(5000), elements=N, bits=1, shared="subcarriers")


@pytest.mark.slow
def test_a_trace_is_followed():
    link = Rows(np.full(4, 0.1), gains=np.exp(1j * np.arange(4)))
    read = link.read

    def moving():
        link.h = link.h * np.exp(0.001j * np.pi * np.arange(N))
        return read()

    link.read = moving
    link.steered(300, shared="subcarriers", follow=True)
    assert link.loss_db(lambda x: x.sum(1)) < 1


def test_a_log_of_format_3_opens_and_resumes_with_its_goal(root, run, refused):
    Path("o").mkdir()
    Path("o/log.csv").write_text(text := (root / "tests/data/log_3.csv").read_text())
    printed = run("estimate o/log.csv --setting best.csv")
    found = np.load("o/log_estimate.npz")
    assert "2 values a row" in printed and "One setting serves them all" in printed
    wanted, leaked = abs(found["direct"] + found["channel"] @ found["reflection"][0]) ** 2
    assert leaked < wanted / 2 and irs_torch.load("best.csv").W.shape == (16, 1)
    line = f"{LINE} --simulate-meter users --readings 28"
    assert "differs in avoid" in refused(line)
    printed = run(f"{line} --avoid 1")
    assert "Resuming after the 24" in printed and "dB for user 1" in printed
    assert Path("o/log.csv").read_text().startswith(text)


def test_an_array_log_reads_alike_as_people_save_it(root, resaved):

    clean = root / "tests/data/log_3.csv"
    (own, y, *_), (other, again, _, request) = (
        read_log(x, Settings(), None) for x in (clean, resaved(clean.read_text()))
    )
    assert y.shape == (2, 24) and torch.equal(y, again)
    assert torch.equal(own.pattern.W, other.pattern.W) and request.avoid == [1]


def test_a_foreign_log_may_have_a_column_for_each_user(run):
    link, rows = Rows(np.array([0.3, -0.5]), lambda z: 20 * np.log10(abs(z))), []
    for signs in EVERY[np.random.default_rng(0).integers(len(EVERY), size=30)]:
        link.signs = signs
        rows.append(
            "{},{:.2f},{:.2f}".format("".join("01"[int(x < 0)] for x in signs), *link.read())
        )
    Path("log.csv").write_text("setting,rx1_db,rx2_db\n" + "\n".join(rows))
    run(f"estimate log.csv --elements {N} --shared users --log-goal min_rate")
    link.signs = np.load("log_estimate.npz")["reflection"][0].real
    assert link.loss_db(lambda x: x.min(1)) < 1


@pytest.mark.slow
@pytest.mark.parametrize("meter", ["trace", "csi", "users trace", "coarse"])
def test_each_simulated_meter_is_steered_logged_and_replayed(run, meter):
    assert "Simulated truth" in run(f"{LINE} --simulate-meter {meter} --readings 40")
    run("estimate o/log.csv")
    assert np.load("o/log_estimate.npz")["explained"].min() > 0.5


@pytest.mark.parametrize("marker", [np.nan, 9.91e37])
def test_lost_points_of_a_complex_trace_are_left_out(marker):
    rng, ripple = np.random.default_rng(1), np.exp(-0.3j * np.arange(50))
    link = Rows(np.full(50, 0.3), lambda y: np.where(rng.random(50) < 0.02, marker, y), ripple)
    link.direct = 2 * ripple
    found = link.steered(shared="subcarriers")
    assert link.loss_db(lambda x: x.sum(1)) < 0.05 and found.loss_db < 0.1
    assert np.allclose(found.channel, link.h, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("marker", ["nan", "9.91E37"])
def test_a_log_of_traces_with_lost_points_gives_the_same_channel(run, marker):
    run(f"{LINE} --simulate-meter trace --readings 40")
    head, rows = Path("o/log.csv").read_text().split(",note\n")
    rng = np.random.default_rng(0)
    rows = re.sub(r"(?<= )\S+(?= )", lambda x: marker if rng.random() < 0.01 else x[0], rows)
    Path("lossy.csv").write_text(f"{head},note\n{rows}")
    assert "count as lost" in run("estimate lossy.csv") and run("estimate o/log.csv")
    lossy, whole = (np.load(f"{x}_estimate.npz")["channel"] for x in ("lossy", "o/log"))
    assert np.linalg.norm(lossy - whole) < 0.1 * np.linalg.norm(whole)
