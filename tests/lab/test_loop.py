"""``steer`` on channels made here, from sums of plane waves."""

from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, InputWarning, steer
from irs_torch.cli.captures import read_log
from irs_torch.config.settings import Settings

pytestmark = pytest.mark.filterwarnings("error:the link fell", "error:the channel changed")
SMALL = {"elements": "8x8", "bits": 1, "units": "db"}
ROW, COLUMN = np.divmod(np.arange(64), 8)


def path(u, v):
    return np.exp(1j * np.pi * (u * COLUMN - v * ROW))


def scatter(rng):
    directions = rng.normal(size=(60, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    gains = rng.normal(size=(60, 2)) @ [1, 1j] / np.sqrt(120)
    return sum(gain * path(u, v) for gain, (u, v, _) in zip(gains, directions, strict=True))


class Link:
    """``channel`` is h, or a function of the reading's number. ``spoil`` changes a reading."""

    def __init__(self, channel, direct=8.0, noise=0.3, spoil=lambda n, x: x, seed=0):
        self.channel = channel if callable(channel) else lambda _: channel
        self.direct, self.noise, self.spoil = direct, noise, spoil
        self.rng, self.played = np.random.default_rng(seed), []

    def send(self, setting):
        self.setting = setting.numpy().copy()
        # The caller's tensor is its own to spoil.
        setting.zero_()

    def size(self, setting, n=0):
        return abs(self.direct + setting @ self.channel(n))

    def field(self):
        self.played.append(self.setting)
        field = self.direct + self.setting @ self.channel(len(self.played))
        return field + self.noise * self.rng.normal(size=2) @ np.array([1, 1j]) / np.sqrt(2)

    def read(self):
        return self.spoil(len(self.played) + 1, 20 * np.log10(abs(self.field())) - 90)

    def loss_db(self, setting=None, n=0):
        """Below the best signs, which align the elements with one common phase."""
        signs = np.sign((np.exp(2j * np.pi * np.arange(90) / 90)[:, None] * self.channel(n)).real)
        own = self.size(self.setting if setting is None else setting, n)
        return 20 * np.log10(self.size(signs, n).max() / own)

    def steer(self, *pattern, **more):
        return steer(self.send, self.read, *pattern, **SMALL | more)


@pytest.mark.parametrize(("share", "most"), [(0, 40), (1, 160)])
def test_it_stops_by_itself_sooner_where_the_room_is_clear(share, most):
    link = Link(scatter(np.random.default_rng(1)) if share else path(0.3, -0.2))
    found = link.steer()
    assert len(link.played) <= most and link.loss_db() < 0.8 and found.loss_db < 0.8
    # Even scatter has a strongest direction, which counts as a path.
    h, grid = link.channel(0), np.linspace(-1, 1, 41)
    along = max(abs(path(u, v).conj() @ h) ** 2 for u in grid for v in grid) / 64
    assert found.trusted and abs(found.scatter - (1 - along / (abs(h) ** 2).sum())) < 0.25
    assert (found.reflection.numpy() == link.setting).all()
    assert (link.played[-1] == link.setting).all()
    assert found.fitted.shape == found.outliers.shape == (len(link.played),)
    assert found.draw(3).channel.shape == (3, 64)
    level = 20 * np.log10(link.size(link.setting)) - 90
    assert abs(found.predict(found.reflection) - level) < 0.3


def test_a_burst_is_read_again_and_set_aside():
    link = Link(path(0.3, -0.2), spoil=lambda n, x: {5: None, 7: -999, 30: x + 15}.get(n, x))
    found = link.steer(readings=40, loss_db=0)
    assert len(link.played) == 40 and link.loss_db() < 0.3
    assert (link.played[29] == link.played[31]).all()
    assert found.outliers.nonzero().flatten().tolist() == [29]


def test_it_never_leaves_a_worse_setting_than_it_read():
    """One setting of the opening reads far above what any linear channel allows."""
    link = Link(path(0.3, -0.2))
    link.spoil = lambda _, x: (
        -40
        if (link.setting == link.played[3 % len(link.played)]).all() and len(link.played) > 3
        else x
    )
    link.steer(readings=30)
    assert (link.setting == link.played[3]).all()


def test_a_link_that_falls_during_a_run_is_noted():
    link = Link(lambda n: path(0.3, -0.2) if n < 20 else path(-0.5, 0.4))
    with pytest.warns(InputWarning, match="the link fell by .* or follow"):
        link.steer(readings=40, loss_db=0)


@pytest.mark.parametrize("receiver", ["power", "coherent"])
@pytest.mark.parametrize(("at", "loss_db"), [(19, 0.5), (45, 0)])
def test_a_user_who_jumps_is_searched_for_again(receiver, at, loss_db):
    link = Link(lambda n: path(0.3, -0.2) if n < at else path(-0.5, 0.4))
    told = SMALL if receiver == "power" else {"elements": "8x8", "bits": 1, "receiver": receiver}
    read = link.read if receiver == "power" else link.field
    with pytest.warns(InputWarning, match="the search began again"):
        found = steer(link.send, read, readings=at + 60, loss_db=loss_db, **told)
    assert link.loss_db(n=at) < 0.5 and found.loss_db < 0.5
    assert found.fitted.shape == (len(link.played),) and found.outliers[:at].all()


def test_readings_from_before_a_jump_are_stale_in_the_log(run, monkeypatch):
    def channel(bench):
        return torch.tensor(path(0.3, -0.2) if bench._count < 30 else path(-0.5, 0.4))

    monkeypatch.setattr("irs_torch.lab.simulated.SimulatedBench._channel", channel)
    printed = run(
        "steer --simulate clear --elements 8x8 --bits 1 --readings 80 --loss-db 0 --out o"
    )
    assert "the search began again" in printed and " 0." in printed.rpartition("dB,")[2]
    is_stale = read_log(Path("o/log.csv"), Settings(), None)[1][0].isnan()
    assert len(is_stale) == 80 and is_stale[:30].all() and not is_stale[-30]


@pytest.mark.slow
def test_a_run_goes_on_if_a_fresh_search_speaks_against_its_stop(lab):
    """On this bench the fits between two searches settle on an echo, 7 dB below the best."""
    h, direct = (x[28] for x in lab.Bench().room("clear", np.random.default_rng(2), 40))
    rng, board = np.random.default_rng([2, 28]), []

    def read():
        return float(lab.dbm(lab.noisy(rng, np.asarray(direct + board[-1].numpy() @ h), 0)))

    found = steer(board.append, read, preset="opensourceris")
    assert lab.loss_db(found.reflection.numpy(), h, direct) < found.loss_db.item() + 0.7


def test_bursts_are_not_taken_for_a_fall():
    link = Link(path(0.3, -0.2), spoil=lambda n, x: x + 15 * (n in (20, 21, 23)))
    link.steer(readings=40, loss_db=0)
    assert link.loss_db() < 1


def test_a_null_is_deeper_than_the_noise():
    link = Link(scatter(np.random.default_rng(2)), noise=1)
    link.steer(readings=130, loss_db=0, goal="null")
    assert link.size(link.setting) < 1


@pytest.mark.slow
def test_it_follows_a_walk_and_finds_a_user_who_jumps():
    link = Link(lambda n: path(0.002 * n - 0.3, 0.1) if n < 150 else path(-0.6, -0.4))
    found = link.steer(readings=260, follow=True)
    losses = [link.loss_db(x, n) for n, x in enumerate(link.played, 1)]
    # A beam is 0.25 wide, so a setting that was held would have lost the user.
    assert np.mean(losses[60:148]) < 1 and np.mean(losses[-30:]) < 1
    assert found.trusted and abs(found.angles[0].abs().numpy() - [0.6, 0.4]).max() < 0.05


@pytest.mark.slow
def test_a_link_that_sags_is_searched_again_once():
    link = Link(path(0.3, -0.2), spoil=lambda n, x: x - 4 * (n > 70))
    link.steer(readings=260, follow=True)
    openings = [n for n, x in enumerate(link.played[20:], 20) if (x == link.played[1]).all()]
    assert len(openings) == 1 and openings[0] > 70 and link.loss_db() < 0.5


def test_ctrl_c_ends_following_with_an_estimate():
    def interrupt(n, x):
        if n == 40:
            raise KeyboardInterrupt
        return x

    link = Link(path(0.3, -0.2), spoil=interrupt)
    assert (link.steer(follow=True).reflection.numpy() == link.setting).all()
    assert link.loss_db() < 0.5


@pytest.mark.parametrize("goal", ["gain", "null"])
def test_groups_states_and_a_calibration_are_kept(goal):
    factors, states = (
        np.exp(2j * np.pi * np.random.default_rng(3).random(8))[COLUMN],
        [0.9, -0.8j, -0.7],
    )
    link = Link(factors * path(0.4, 0), noise=0.1)
    link.steer(
        bits=None, states=states, groups="columns", calibration=factors, goal=goal, readings=60
    )
    assert all(set(x) <= set(states) and (x.reshape(8, 8) == x[:8]).all() for x in link.played)
    every = np.array(states)[np.indices([3] * 8).reshape(8, -1).T][:, COLUMN]
    sizes, own = link.size(every), link.size(link.setting)
    assert own > 0.95 * sizes.max() if goal == "gain" else own < np.quantile(sizes, 0.01)


def test_complex_readings_and_free_phases():
    link = Link(scatter(np.random.default_rng(4)))
    found = steer(link.send, link.field, elements="8x8", receiver="coherent")
    assert link.size(link.setting) > 0.92 * (8 + abs(link.channel(0)).sum())
    assert len(link.played) < 130 and found.fitted.is_complex()


def test_a_pattern_of_ones_own_opens_it():
    pattern = irs_torch.design("8x8", 16, method="random", bits=1)
    link = Link(path(0.3, -0.2))
    link.steer(pattern, elements=None, bits=None, readings=30)
    played = torch.tensor(np.array(link.played))
    assert all((played[:20] == x).all(1).any() for x in pattern.reflection.T)


@pytest.mark.parametrize(("noise", "readings"), [(3.5, 110), (6, 150)])
def test_a_noisy_bench_passes_the_check(noise, readings):
    link = Link(path(0.3, -0.2), noise=noise)
    link.steer(readings=readings)
    assert link.loss_db() < 1.5


@pytest.mark.slow
def test_a_resumed_run_in_another_room_starts_anew(run):
    line = "steer --simulate clear --elements 6x6 --bits 1 --out o"
    run(line)
    with open("o/log.csv") as file:
        text = file.read().replace("clear_0", "clear_1")
    with open("o/log.csv", "w") as file:
        file.write(text)
    printed = run(f"{line} --seed 1")
    assert "no longer reads as in the log" in printed and " 0." in printed.rpartition("dB,")[2]


def test_misuse_gets_one_line():
    link = Link(path(0, 0))
    for more, words in (
        ({"elements": None}, "surface is not known"),
        ({"readings": 5}, "readings must be from 17"),
        ({"goal": "error"}, "gain, null"),
        ({"antennas": 4}, "no use for antennas"),
        ({"elements": "128x128"}, "to steer"),
        ({"pilot": 3}, "unknown setting"),
    ):
        with pytest.raises(InputError, match=words):
            link.steer(**more)
    for read, words in (
        (lambda: [1, 2], "one reading"),
        (lambda: 3, "units"),
        (lambda: None, "no reading"),
    ):
        with pytest.raises(InputError, match=words):
            steer(link.send, read, elements="8x8", bits=1)
    with pytest.warns(InputWarning, match="phases of the readings are not used"):
        steer(link.send, link.field, elements="8x8", bits=1, readings=17)
