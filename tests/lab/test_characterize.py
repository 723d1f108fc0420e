"""Learning a board, and noticing one that is not as told. Boards are built here by hand."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, InputWarning, Response
from irs_torch.config.keywords import settings_from
from irs_torch.estimators.board.layouts import Arrangement, Layout, layouts
from irs_torch.estimators.board.trial import Guess, Sounding
from irs_torch.lab.setup import live_problem, steering_setup

GRID = np.arange(256).reshape(16, 16)
SERPENTINE = np.where(np.arange(16)[:, None] % 2, GRID[:, ::-1], GRID).ravel()
TILES = GRID.reshape(2, 8, 2, 8).transpose(0, 2, 1, 3).reshape(4, 8, 8)
SIGNS, REORDERED = np.array([1, -1 + 0j]), np.array([1, 1j, -1j, -1])


def varactor(steps):
    x = (np.linspace(0, 1, steps) - 0.45) / 0.09
    return (-0.75 + 1j * x) / (1.25 + 1j * x)


class User:
    """Behind a board, in a room of the bench that is simulated from positions."""

    def __init__(self, lab, seed, states=SIGNS, wiring=None, alive=1, room="clear"):
        self._lab, self._rng, self.states = lab, np.random.default_rng(seed), states
        (h,), (self.direct,) = lab.Bench().room(room, self._rng, 1)
        self.h = (h * alive)[GRID.ravel() if wiring is None else wiring]
        self.told = lab.Bench().settings() | {"bits": len(states).bit_length() - 1}

    def send(self, command):
        if command.is_complex():
            command = (command.angle() * len(self.states) / (2 * np.pi)).round().long()
        self.field = np.asarray(self.direct + self.states[command.numpy()] @ self.h)

    def read(self):
        return float(self._lab.dbm(self._lab.noisy(self._rng, self.field, 0)))

    def loss_db(self):
        each, turns = self.h[:, None] * self.states, np.exp(-2j * np.pi * np.arange(90) / 90)
        best = max(
            abs(self.direct + each[range(256), (each * t).real.argmax(1)].sum()) for t in turns
        )
        return 20 * np.log10(best / abs(self.field))


def error_db(found, true):
    """Up to a factor and an offset."""
    A = np.stack([np.asarray(found), np.ones(len(true))], 1)
    error = true - A @ np.linalg.lstsq(A, true, rcond=None)[0]
    return 10 * np.log10(np.mean(abs(error) ** 2) / true.var() + 1e-12)


def test_the_usual_wirings_are_those_drawn_by_hand():
    whole, tiled = Layout((16, 16), (16, 16)), Layout((16, 16), (8, 8), by_tiles=True)
    assert (Arrangement.upright(whole._replace(is_serpentine=True)).wiring() == SERPENTINE).all()
    assert (Arrangement.upright(whole._replace(by_columns=True)).wiring() == GRID.T.ravel()).all()
    # A tile that is turned left has its first place at the bottom left, and runs upwards.
    moved = Arrangement(tiled, (0, tiled.turns.index("turned a quarter left"), 0, 0), (3, 1, 2, 0))
    expected = [TILES[3], TILES[1][::-1].T, TILES[2], TILES[0]]
    assert (moved.wiring() == np.ravel(expected)).all()
    assert "tile 0 at position 3; tile 1 turned a quarter left" in str(moved)
    for mirror, image in zip(moved.mirrors(), (GRID[:, ::-1], GRID[::-1]), strict=False):
        assert (mirror.wiring() == image.ravel()[moved.wiring()]).all()


@pytest.mark.parametrize("shape", [(1, 32), (5, 7), (8, 12), (16, 16)])
def test_every_layout_is_a_permutation_and_only_the_first_is_free(shape):
    each = [Arrangement.upright(x) for x in layouts(irs_torch.Surface(*shape))]
    assert each[0].wiring().tolist() == list(range(shape[0] * shape[1])) and not each[0].cost
    for x in each[1:]:
        assert x.cost > 0 and sorted(x.mirrors()[0].wiring().tolist()) == each[0].wiring().tolist()


def test_the_regression_is_the_slope_of_the_gaussian_evidence(generator):
    """Against a finite difference: adding t times a field to the readings moves the gradient by
    t times the information.
    """
    setup = steering_setup(
        None, settings_from({"elements": 16, "bits": 1, "receiver": "coherent", "snr_db": 20})
    )
    commands = torch.randint(2, (40, 16), generator=generator)
    signs, h = 1 - 2.0 * commands + 0j, torch.exp(0.3j * torch.pi * torch.arange(16))
    y = (3 + signs @ h + 0.1 * torch.randn(40, dtype=h.dtype, generator=generator)).cdouble()
    plain = Arrangement.upright(layouts(setup.world.surface)[0])
    guess = Guess(torch.tensor(SIGNS), plain, torch.ones(16, dtype=torch.bool))
    found = []
    for t in (0, 0.02):
        trial = Sounding(live_problem(setup), commands, y + t * signs[:, 3]).tried(guess)
        field = (signs[:, 3] - signs[:, 3].mean()).cdouble() / trial.fitted.scale
        found.append(trial.fitted.regression(field[None]))
    (before, information), (after, _) = found
    assert float(after - before) == pytest.approx(0.02 * float(information), rel=0.1)


def test_a_small_board_shows_its_states_wiring_and_dead_elements():
    rng, grid = np.random.default_rng(0), np.arange(64).reshape(8, 8)
    wiring, sent = np.where(np.arange(8)[:, None] % 2, grid[:, ::-1], grid).ravel(), []
    h = np.exp(1j * np.pi * (0.4 * (grid % 8) - 0.2 * (grid // 8))).ravel()
    h[[9, 40]] = 0

    def read():
        field = 6 + REORDERED[sent[-1]] @ h[wiring] + 0.1 * rng.standard_normal(2) @ [1, 1j]
        return 20 * np.log10(abs(field)) - 90

    told = {"elements": "8x8", "bits": 2, "angles": (0.1, 0.7), "vertical_angles": (0, 0.5)}
    found = irs_torch.characterize(sent.append, read, readings=140, **told)
    assert len(sent) <= 140 and sent[0].dtype == torch.int64
    assert (found.wiring.numpy() == wiring).all() and error_db(found.states, REORDERED) < -25
    assert (found.factors == 0).nonzero().flatten().tolist() == [9, 40]
    assert "every second row backwards" in found.notes[1] and "(1, 1), (5, 0)" in found.notes[2]
    # In the far field, a board turned half round with conjugate states reads the same.
    assert "mirrored (both ways)" in found.notes[4] and "turn the other way" in found.notes[5]


@pytest.mark.slow
def test_the_command_resumes_reads_its_log_and_names_the_mirror_image(run, refused):
    line = "characterize --simulate clear --simulate-board serpentine --elements 6x6 --bits 1"
    printed = run(f"{line} --readings 64 --out o")
    # With no places told, every direction is as likely as its mirror image.
    assert "whether the wiring is mirrored (left to right, top to bottom, both ways)" in printed
    assert Path("o/response.png").read_bytes().startswith(b"\x89PNG")
    first = Response.load("o/response.json")
    assert first.wiring[6:12].tolist() == [11, 10, 9, 8, 7, 6]
    assert "Resuming after the 64" in run(f"{line} --readings 70 --out o")
    assert Response.load("o/response_earlier_1.json") == first
    run("characterize o/log.csv --out again")
    assert torch.equal(Response.load("again/response.json").wiring, first.wiring)
    assert "differs in" in refused(f"{line} --out o".replace("characterize", "steer"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "give --board and --meter"),
        ("--simulate clear --readings 10", "readings"),
        ("--simulate clear --elements 64x64 --bits 1", "to characterize"),
        ("--simulate clear --simulate-meter trace", "one number a reading"),
        ("--simulate clear --simulate-board uneven --bits 3", "has 4 states"),
        ("log.csv --simulate clear", "needs no bench"),
        ("log.csv", "does not exist"),
    ],
)
def test_bad_requests_get_one_line(refused, line, words):
    assert words in refused(f"characterize {line}")


@pytest.mark.slow
def test_readings_that_no_board_explains_give_no_response(refused):
    rng = np.random.default_rng(0)
    rows = (f"0x{rng.integers(2**16):04X},{rng.normal(-60, 3):.1f}" for _ in range(60))
    Path("log.csv").write_text("setting,power_dbm\n" + "\n".join(rows))
    assert "better than chance" in refused("characterize log.csv --elements 4x4")
    assert not Path("response.json").exists()
    with pytest.raises(InputError, match="no use for response"):
        irs_torch.characterize(print, print, response=Response(SIGNS, elements=4))


@pytest.mark.parametrize("states", [REORDERED, 1j ** np.arange(4)])
def test_steer_names_characterize_only_for_a_board_that_is_not_as_told(states):
    h, sent = np.exp(0.3j * np.pi * np.arange(32)), []

    def read():
        return (
            3
            + states[(sent[-1].angle() * 2 / np.pi).round().long()] @ h
            + 0.01 * np.sin(len(sent) ** 2)
        )

    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", InputWarning)
        irs_torch.steer(sent.append, read, elements=32, bits=2, receiver="coherent", readings=30)
    assert any("run characterize" in str(x.message) for x in notes) == (states is REORDERED)


@pytest.mark.slow
@pytest.mark.parametrize(
    "board",
    [
        {"alive": np.random.default_rng(0).random(256) > 0.2},
        {"states": np.array([1, 0.6, 0.7, 0.9]) * np.exp(1j * np.radians([0, 60, 150, 250]))},
        {"states": varactor(16), "wiring": SERPENTINE},
        {"states": varactor(256)},
        {"wiring": np.ravel([np.rot90(TILES[i], i) for i in (2, 0, 3, 1)])},
    ],
)
def test_new_users_on_a_characterized_board_lose_little(lab, board):
    user, losses = User(lab, 1, **board), []
    found = irs_torch.characterize(user.send, user.read, readings=400, **user.told)
    assert error_db(found.states, user.states) < -20
    assert ((found.factors.numpy() != 0) == board.get("alive", True)).mean() > 0.98
    for user in (User(lab, seed, **board) for seed in range(2, 8)):
        irs_torch.steer(user.send, user.read, readings=32, loss_db=0, response=found, **user.told)
        losses.append(user.loss_db())
    assert np.mean(losses) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("board", [{"states": REORDERED}, {"wiring": SERPENTINE}])
def test_an_uncharacterized_board_is_named_or_its_loss_is_expected(lab, board):
    for user in (User(lab, seed, **board) for seed in range(3)):
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", InputWarning)
            found = irs_torch.steer(user.send, user.read, **user.told)
        is_named = any("characterize" in str(x.message) for x in notes)
        assert is_named or user.loss_db() < found.loss_db + 1


def test_a_weak_surface_is_found_by_beams(lab):
    """The direct path reads in the middle of a step of 1 dB, which no random setting leaves."""
    user = User(lab, 0)
    user.direct = 10 ** (52 / 20)
    with pytest.warns(InputWarning, match="began from beams"):
        irs_torch.steer(user.send, lambda: round(user.read()), readings=256, **user.told)
    assert user.loss_db() < 0.5


@pytest.mark.slow
def test_an_unusual_wiring_is_doubted(lab):
    user = User(lab, 1, wiring=np.random.default_rng(0).permutation(256))
    with pytest.warns(InputWarning, match="none of the usual ones"):
        found = irs_torch.characterize(user.send, user.read, **user.told)
    assert found.notes[-1].startswith("In doubt")
