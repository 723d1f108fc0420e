"""The live loop beside greedy flips: in four rooms, on a full-wave board, and on a moving user.

Usage: python benchmarks/steering.py [PART]...

The parts are budgets, stops, honesty, meters, jump, full_wave, null, follow and cost. For real
boards and meters they are learned_clear, learned_office, unaware, ideal, weak, wide, two_users and
array_cost.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from parts import lab_runs
from parts.bench_model import ELEMENTS, ROOMS, Bench, dbm, loss_db, noisy
from parts.common import markdown, spread
from parts.full_wave import FullWave

import irs_torch

BENCH, SEEDS, STEP_M = Bench(), (11, 12, 13), 0.002
Spoil = Callable[[list[float], float], float]
Field = Callable[[np.ndarray, int], np.ndarray]


class Link:
    """``field`` takes the signs and the reading's number. It notes what was played, and when."""

    def __init__(self, field: Field, rng: np.random.Generator) -> None:
        self.field, self._rng, self.signs = field, rng, np.ones(len(ELEMENTS))
        self.played: list[np.ndarray] = []
        self.times: list[float] = []
        self.is_complex = False

    def send(self, setting: Any) -> None:
        self.signs = np.array(np.real(np.asarray(setting)))

    def read(self) -> complex:
        field = noisy(self._rng, np.asarray(self.field(self.signs, len(self.played))), 0)
        self.played.append(self.signs)
        self.times.append(time.perf_counter())
        return complex(field) if self.is_complex else float(dbm(field))

    def steered(self, placed: bool = True, **options: Any) -> irs_torch.Estimate:
        settings = BENCH.settings() if placed else {"preset": "opensourceris"}
        return irs_torch.steer(self.send, self.read, **settings, **options)

    def flipped(self, sign: int = 1) -> None:
        """Three greedy passes: 769 readings. They are not rounded; 0.1 dB would hide most flips."""

        def score(signs: np.ndarray) -> float:
            return sign * float(abs(noisy(self._rng, np.asarray(self.field(signs, 0)), 0)))

        self.signs = np.ones(len(ELEMENTS))
        best = score(self.signs)
        for element in list(range(len(ELEMENTS))) * 3:
            trial = self.signs.copy()
            trial[element] *= -1
            if (found := score(trial)) > best:
                self.signs, best = trial, found


class Still(Link):
    def __init__(self, h: np.ndarray, direct: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(lambda signs, _: direct + signs @ h, rng)
        self.loss_db = lambda: float(loss_db(self.signs, h, direct))
        self.best_dbm = float(dbm(np.asarray(direct + self.signs @ h))) + self.loss_db()


def users(room: str, each: int) -> Iterator[Still]:
    """The same users at each call, so many for each seed."""
    for seed in SEEDS:
        for index, (h, direct) in enumerate(
            zip(*BENCH.room(room, np.random.default_rng(seed), each), strict=True)
        ):
            yield Still(h, direct, np.random.default_rng([seed, index]))


def mean(values: list[float]) -> str:
    """With the range of the seeds' own means."""
    return spread(np.reshape(values, (len(SEEDS), -1)).mean(1).tolist())


def budgets() -> None:
    cases = [("clear", 32), ("office", 128), ("office", 256), ("blocked", 256), ("cavity", 256)]
    rows = []
    for room, readings in cases:
        rows.append([room, readings])
        for placed in (True, False):
            losses = []
            for link in users(room, (10 if room == "clear" else 4) // (1 if placed else 2)):
                link.steered(placed, readings=readings, loss_db=0)
                losses.append(link.loss_db())
            rows[-1].append(mean(losses))
    markdown(["room", "readings", "loss dB", "told no places"], rows)


def stops() -> None:
    rows = []
    for room in ROOMS:
        ours, greedy, each = [], [], 10 if room == "clear" else 4
        for link in users(room, each):
            found = link.steered()
            ours.append((len(link.played), link.loss_db(), float(found.loss_db)))
        for link in users(room, each):
            link.flipped()
            greedy.append(link.loss_db())
        counts, losses, expected = np.transpose(ours)
        taken = f"{counts.mean():.0f}, at most {counts.max():.0f}"
        rows.append([room, taken, mean(losses), f"{expected.mean():.2f}", f"{np.mean(greedy):.2f}"])
    markdown(["room", "readings", "loss dB", "expected", "greedy's 769"], rows)


def honesty() -> None:
    """The rare runs that stop too soon need many users to show."""
    rows = []
    for placed in (True, False):
        runs = [
            (float(link.steered(placed).loss_db), link.loss_db()) for link in users("clear", 40)
        ]
        excess = np.diff(runs)[:, 0]
        rows.append([["none", "all"][placed], len(runs), np.sum(excess > 1), f"{excess.max():.2f}"])
    markdown(["places told", "runs", "over 1 dB worse than expected", "most dB"], rows)


def faulty(link: Still, spoil: Spoil, placed: bool) -> tuple[int, float, float, bool]:
    """The readings; the loss, and the expected one or NaN if it stopped; if the meter was named."""
    values: list[float] = []

    def read() -> float:
        values.append(Link.read(link).real)
        return spoil(values, link.best_dbm)

    settings = BENCH.settings() if placed else {"preset": "opensourceris"}
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            expected, said = float(irs_torch.steer(link.send, read, **settings).loss_db), ""
        except irs_torch.InputError as error:
            expected, said = np.nan, str(error)
    said += " ".join(str(x.message) for x in notes)
    return len(values), link.loss_db(), expected, "meter" in said


def meters() -> None:
    """Each fault gets the true readings so far, and the level of the best setting."""

    def clipped(depth: float) -> Spoil:
        return lambda values, best: min(values[-1], round(best - depth, 1))

    faults: dict[str, Callable[[int], Spoil]] = {
        "sound": lambda _: lambda values, _: values[-1],
        "sound, in steps of 1 dB": lambda _: lambda values, _: round(values[-1]),
        "frozen at its 15th value": lambda _: lambda values, _: values[:15][-1],
        "frozen at its 2nd to 35th": lambda n: lambda values, _: values[: 2 + n % 34][-1],
        "clips 6 dB below the best": lambda _: clipped(6),
        "clips 1 to 25 dB below": lambda n: clipped(25 ** (n % 17 / 16)),
    }
    rows = []
    for name, fault in faults.items():
        # Two users in three are in the clear room, and half of those have no places told.
        links = [*users("clear", 12), *users("office", 5)]
        runs = [faulty(x, fault(n), n >= 36 or n % 2 == 0) for n, x in enumerate(links)]
        counts, losses, expected, is_named = np.transpose(runs)
        is_silent = (losses > expected + 1) & (is_named == 0)
        shares = (np.isnan(expected), is_named, is_silent)
        figures = f"{counts.mean():.0f}", f"{losses.mean():.2f}"
        rows.append([name, len(runs), *figures, *(f"{x.sum():.0f}" for x in shares)])
    titles = ["stopped", "name the meter", "over 1 dB worse than expected, unnamed"]
    markdown(["the meter", "runs", "readings", "loss dB", *titles], rows)


def jumped(room: str, at: int, seed: int, user: int, **options: Any) -> float:
    """The final loss, where another user's channel holds from this reading on."""
    h, direct = BENCH.room(room, rng := np.random.default_rng([seed, user]), 2)
    link = Link(lambda signs, n: direct[int(n >= at)] + signs @ h[int(n >= at)], rng)
    link.steered(readings=at + 120, **options)
    return float(loss_db(link.signs, h[1], direct[1]))


def jump() -> None:
    rows = []
    cases = [
        ("clear", 16, 0.5),
        ("clear", 16, 0),
        ("clear", 30, 0),
        ("clear", 80, 0),
        ("office", 80, 0),
    ]
    for room, at, stop in cases:
        losses = [jumped(room, at, seed, i, loss_db=stop) for seed in SEEDS for i in range(4)]
        rows.append([room, at, stop, mean(losses), f"{max(losses):.2f}"])
    markdown(["room", "jump at reading", "`--loss-db`", "loss dB", "worst"], rows)


def full_wave() -> None:
    board, rows = FullWave(BENCH, np.random.default_rng(SEEDS[0]), 36), []
    print(f"Not linear in the signs: {board.nonlinear_share:.0%} of the field's variance.\n")

    def loss(user: int, readings: int) -> float:
        link = Link(lambda signs, _: board.field(user, signs), np.random.default_rng(user))
        if readings == 769:
            link.flipped()
        else:
            link.steered(readings=readings, loss_db=0)
        return float(20 * np.log10(board.best(user) / abs(board.field(user, link.signs))))

    for name, readings, count in (("steer", 24, 36), ("steer", 400, 9), ("greedy flips", 769, 9)):
        losses = [loss(user, readings) for user in range(count)]
        rows.append([name, readings, count, f"{np.mean(losses):.2f}", f"{max(losses):.2f}"])
    markdown(["method", "readings", "users", "mean loss dB", "worst"], rows)


def null() -> None:
    rows = []
    for room in ROOMS:
        left: list[list[float]] = [[], []]
        for link in users(room, 3):
            link.steered(readings=256, loss_db=0, goal="null")
            left[0].append(float(abs(link.field(link.signs, 0)) ** 2))
        for link in users(room, 3):
            for _ in range(4):
                link.flipped(-1)
                left[1].append(float(abs(link.field(link.signs, 0)) ** 2))
        rows.append(
            [
                room,
                *(f"{10 * np.log10(x).mean():.1f}, {10 * np.log10(np.mean(x)):.1f}" for x in left),
            ]
        )
    markdown(["room", "steer, 256 readings", "greedy, 769"], rows)


def walker(h: np.ndarray, direct: np.ndarray, first: int = 0) -> Link:
    rng = np.random.default_rng(first)
    return Link(lambda signs, n: direct[first + n] + signs @ h[first + n], rng)


def follow() -> None:
    """Afresh, 24 readings find a setting, which is held until the period is over."""
    steps, periods, cost = 800, (50, 100, 150, 200, 400), 24
    losses: dict[str, list[float]] = {}
    for seed, user in np.ndindex(len(SEEDS), 3):
        h, direct = BENCH.walk(np.random.default_rng([SEEDS[seed], user]), steps + cost, STEP_M)
        runs = {first: walker(h, direct, first) for first in range(0, steps, periods[0])}
        for link in runs.values():
            # A quick user can fail the check; the best setting read is then on the board.
            with suppress(irs_torch.InputError):
                link.steered(readings=cost, loss_db=0)
        (link := walker(h, direct)).steered(readings=steps + cost, follow=True)
        played = {"follow": link.played}
        for period in periods:
            parts = (runs[first] for first in range(0, steps, period))
            played[f"afresh every {period}"] = [
                signs for x in parts for signs in x.played + [x.signs] * (period - len(x.played))
            ]
        for name, signs in played.items():
            each = loss_db(np.array(signs[:steps]), h[:steps], direct[:steps])
            losses.setdefault(name, []).append(float(each.mean()))
    markdown(["method", "loss dB, over all readings"], [[k, mean(x)] for k, x in losses.items()])


def cost() -> None:
    """Beside one fresh estimate from as many readings, which a plain loop would make each time."""
    rows = []
    next(users("clear", 1)).steered(readings=17)
    for room, readings in (("clear", 32), ("office", 256), ("cavity", 256)):
        seconds = np.zeros(2)
        for link in users(room, 1):
            began = time.perf_counter()
            link.steered(readings=readings, loss_db=0)
            middle, W = time.perf_counter(), np.transpose(link.played) + 0j
            y = dbm(noisy(np.random.default_rng(0), link.field(W.T.real, 0), 0))
            irs_torch.estimate(y, W, receiver="power", units="db", **BENCH.settings())
            seconds += (middle - began) / readings, time.perf_counter() - middle
        ms, ratio = 1000 * seconds[0] / len(SEEDS), seconds[1] / seconds[0]
        rows.append([f"{room}, {readings} readings", f"{ms:.0f}", f"1/{ratio:.0f}"])
    markdown(["run", "ms a reading", "of one estimate"], rows)
    h, direct = BENCH.walk(np.random.default_rng(SEEDS[0]), 10_004, STEP_M)
    rows = []
    # The last stretch is also followed from a fresh start, since some stretches are harder.
    for start, firsts in ((0, (0, 4000, 8000)), (8000, (8000,))):
        (walk := walker(h, direct, start)).steered(readings=len(h) - start, follow=True)
        for first in firsts:
            own, steps = slice(first - start, first - start + 2000), slice(first, first + 2000)
            waits = 1000 * np.diff(walk.times)[own]
            loss = loss_db(np.array(walk.played[own]), h[steps], direct[steps]).mean()
            figures = (f"{x:.1f}" for x in (waits.mean(), np.median(waits), loss))
            rows.append([f"{first} to {first + 2000}", str(start), *figures])
    markdown(["readings", "following since", "mean ms", "median ms", "loss dB"], rows)


if __name__ == "__main__":
    every = budgets, stops, honesty, meters, jump, full_wave, null, follow, cost
    parts = {x.__name__: x for x in (*every, *lab_runs.PARTS)}
    if not set(sys.argv[1:]) <= parts.keys():
        sys.exit(__doc__)
    warnings.simplefilter("ignore", irs_torch.InputWarning)
    for part in sys.argv[1:] or parts:
        parts[part]()
