"""The parts of ``steering.py`` for boards that are not as told, and for arrays of readings."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import irs_torch
from parts.bench_model import ROOMS, Bench, dbm
from parts.common import markdown, spread
from parts.real_boards import BOARDS, Board, User
from parts.real_meters import Rows, best_signs, wide_room

BENCH, SEEDS = Bench(), (11, 12, 13)
TOLD = BENCH.settings()


def draws(each: int, *purpose: int) -> Iterator[np.random.Generator]:
    return (np.random.default_rng([seed, i, *purpose]) for seed in SEEDS for i in range(each))


def mean(values: Any) -> str:
    """With the range of the seeds' own means."""
    return spread(np.reshape(values, (len(SEEDS), -1)).mean(1).tolist())


def user_in(room: str, board: Board, rng: np.random.Generator) -> User:
    (h,), (direct,) = BENCH.room(room, rng, 1)
    return User(board, h, direct, rng)


def steered(user: Any, **settings: Any) -> tuple[float, str]:
    """The expected loss, or NaN if it was refused; and its notes."""
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            expected = float(irs_torch.steer(user.send, user.read, **TOLD, **settings).loss_db)
        except irs_torch.InputError:
            expected = np.nan
    return expected, " ".join(str(x.message) for x in notes)


def states_error_db(found: np.ndarray, true: np.ndarray) -> float:
    """Up to a factor and an offset."""
    A = np.stack([found, np.ones_like(found)], 1)
    error = true - A @ np.linalg.lstsq(A, true, rcond=None)[0]
    return float(10 * np.log10(np.mean(abs(error) ** 2) / true.var() + 1e-12))


def characterized(room: str) -> None:
    """One response for each seed, and six new users in the clear room for each response."""
    rows = []
    for index, (name, board) in enumerate(BOARDS.items()):
        losses, errors, wired, dead = [], [], 0, np.zeros(2, int)
        for rng in draws(1, index):
            user = user_in(room, board, rng)
            found = irs_torch.characterize(user.send, user.read, **TOLD, bits=board.bits)
            errors.append(states_error_db(found.states.numpy(), board.states))
            wired += (found.wiring.numpy() == board.wiring).all()
            dead += [np.sum((found.factors.numpy() == 0) & x) for x in (~board.alive, board.alive)]
            for _ in range(6):
                steered(
                    user := user_in("clear", board, rng), response=found, readings=32, loss_db=0
                )
                losses.append(user.loss_db())
        error = f"{max(errors):.0f}" if board.bits > 1 else ""
        counts = f"{dead[0]} of {len(SEEDS) * np.sum(~board.alive)}, {dead[1]}"
        rows.append([name, mean(losses), f"{wired} of {len(SEEDS)}", error, counts])
    titles = ["new users' loss dB", "wiring exact", "worst states dB", "dead found, false"]
    markdown([f"learned in the {room} room", *titles], rows)


def learned_clear() -> None:
    characterized("clear")


def learned_office() -> None:
    characterized("office")


def unaware() -> None:
    """Told the ideal board, and left to stop by itself."""
    rows = []
    for index, (name, board) in enumerate(BOARDS.items()):
        runs = []
        for rng in draws(7 if board.bits == 1 else 2, index, 1):
            expected, notes = steered(user := user_in("clear", board, rng), bits=board.bits)
            runs.append((user.count, user.loss_db(), expected, "characterize" in notes))
        counts, losses, expected, is_named = np.transpose(runs)
        is_silent = ~(losses < expected + 1) & (is_named == 0)
        figures = f"{counts.mean():.0f}", f"{losses.mean():.2f}", f"{expected.mean():.2f}"
        rows.append([name, len(runs), *figures, int(is_named.sum()), is_silent.sum()])
    titles = ["readings", "loss dB", "expected", "name `characterize`", "1 dB worse, unnamed"]
    markdown(["the board", "runs", *titles], rows)


def ideal() -> None:
    """How often a board that is as told gets that note."""
    rows = []
    for room in ROOMS:
        rows.append([room])
        for bits in (1, 2, 4):
            board = Board(np.exp(2j * np.pi * np.arange(2**bits) / 2**bits))
            each = {"clear": 7, "office": 2}.get(room, int(bits == 1))
            users = (user_in(room, board, rng) for rng in draws(each, bits, 2))
            notes = [steered(user, bits=bits)[1] for user in users]
            named = sum("characterize" in x for x in notes)
            rows[-1].append(f"{named} of {len(notes)}" * bool(notes))
    markdown(["room", "1 bit", "2 bits", "4 bits"], rows)


def weak() -> None:
    """A direct path of 400 elements, read in steps of 1 dB that lie anywhere against it."""
    rows = []
    for room, size in (("clear", 1), ("office", 1), ("clear", 0)):
        runs = []
        for rng in draws(6 if room == "clear" else 2, 3):
            (h,), (direct,) = BENCH.room(room, rng, 1)
            offset = rng.random()
            link = Rows(
                size * h[None],
                400 * direct[None] / abs(direct),
                rng,
                lambda z, offset=offset: np.round(20 * np.log10(abs(z[0])) - 90 + offset),
            )
            expected, notes = steered(link, readings=256)
            loss = link.loss_db() if size else 0
            runs.append((link.count, loss, np.isnan(expected), "beams" in notes))
        counts, losses, *flags = np.transpose(runs)
        figures = f"{counts.mean():.0f}", mean(losses), f"{losses.max():.2f}"
        name = room if size else "a dead surface"
        rows.append([name, len(runs), *figures, *(int(x.sum()) for x in flags)])
    markdown(["", "runs", "readings", "loss dB", "worst", "refused", "began from beams"], rows)


METERS: dict[str, tuple[Any, dict[str, Any]]] = {
    "complex trace": (np.asarray, {"receiver": "coherent", "shared": "subcarriers"}),
    "its amplitudes": (np.abs, {"units": "amplitude", "shared": "subcarriers"}),
    "its summed power": (lambda z: np.sum(abs(z) ** 2), {"units": "power"}),
}


def wide() -> None:
    """16 frequencies, and the loss in the power summed over them."""
    rows, cases = [], (("office", 96), ("blocked", 96), ("blocked", 192))
    for name, (shown, settings) in METERS.items():
        rows.append([name])
        for room, readings in cases:
            losses = []
            for rng in draws(4 if name == "complex trace" and readings == 96 else 1, 4):
                link = Rows(*wide_room(BENCH, room, rng, 16), rng, shown)
                steered(link, readings=readings, loss_db=0, **settings)
                losses.append(link.loss_db())
            rows[-1].append(mean(losses))
    markdown(["readings", *(f"{room}, {n} readings" for room, n in cases)], rows)


def two_users() -> None:
    """Two power meters in the office. Each user's power is held against the first one's best."""
    rows = []
    for name, goal in (
        ("`avoid=1`, all readings", {"avoid": 1, "loss_db": 0}),
        ("`avoid=1`, left to stop", {"avoid": 1}),
        ("`min_rate`, left to stop", {"goal": "min_rate"}),
    ):
        runs = []
        for rng in draws(2, 5):
            h, direct = BENCH.room("office", rng, 2)
            steered(link := Rows(h, direct, rng, dbm), shared="users", readings=384, **goal)
            gaps = link.powers(link.signs) / link.powers(best_signs(h[:1], direct[:1]))
            runs.append((link.count, *10 * np.log10(gaps)))
        counts, first, second = np.transpose(runs)
        rows.append([name, f"{counts.mean():.0f}", mean(first), mean(second)])
    markdown(["goal", "readings", "user 0 dB", "user 1 dB"], rows)


def array_cost() -> None:
    """At 201 points, beside the same run on their summed power; and while following."""
    rows = []
    steered(user_in("clear", Board(), next(draws(1))), readings=17)
    for room in ("office", "blocked"):
        spent = []
        for shown, settings in METERS.values():
            links = [Rows(*wide_room(BENCH, room, rng, 201), rng, shown) for rng in draws(1, 6)]
            began = time.perf_counter()
            for link in links:
                steered(link, readings=96, loss_db=0, **settings)
            spent.append(1000 * (time.perf_counter() - began) / sum(x.count for x in links))
        rows.append([room, *(f"{x:.0f} ms, {x / spent[-1]:.1f}x" for x in spent)])
    markdown(["96 readings", *METERS], rows)

    rng, times, held = next(draws(1, 7)), [], []
    walk, paths = BENCH.walk(rng, 3000, 0.002)
    scatter, direct = wide_room(BENCH, "blocked", rng, 201)
    link = Rows(scatter, direct, rng, np.asarray)

    def read() -> Any:
        link.h, link.direct = walk[link.count] + 0.3 * scatter, paths[link.count] + direct
        if link.count % 100 == 99:
            held.append((link.h, link.direct, link.signs))
        times.append(time.perf_counter())
        return link.read()

    settings = METERS["complex trace"][1]
    irs_torch.steer(link.send, read, **TOLD, **settings, readings=len(walk), follow=True)
    rows = []
    for first in range(0, len(walk), 1000):
        each = []
        for link.h, link.direct, link.signs in held[first // 100 :][:10]:
            each.append(link.loss_db())
        waits = 1000 * np.diff(times)[first : first + 1000]
        figures = (f"{x:.1f}" for x in (waits.mean(), np.median(waits), np.mean(each)))
        rows.append([f"{first} to {first + 1000}", *figures])
    markdown(["following, readings", "mean ms", "median ms", "loss dB"], rows)


PARTS = learned_clear, learned_office, unaware, ideal, weak, wide, two_users, array_cost
