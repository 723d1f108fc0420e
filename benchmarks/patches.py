"""What each tuned rule of the default estimator and of the live loop buys: take it out, and rerun.

Usage: python benchmarks/patches.py estimates|steering|following [--data FOLDER] [RULE]...

FOLDER holds the measured sets of docs/results/measured.md. A figure is listed if taking the rule
out moves all three seeds one way, and their mean out of the range that the seeds had.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import prediction
import rooms
import scipy.linalg
import steering
import torch
from measured import array_scenes
from parts.bench_model import ROOMS, dbm, loss_db, noisy
from parts.common import markdown, spread

import irs_torch
from irs_torch import estimators
from irs_torch.estimators.posterior.estimator import PathsAndScatter
from irs_torch.estimators.posterior.inference import Inference
from irs_torch.model.tensors import digest

SEEDS, BENCH, POWER = steering.SEEDS, rooms.BENCH, rooms.POWER
Figures = Iterator[tuple[str, Any]]
P, A = "estimators.posterior.", "adaptive."
# By part: each rule's constants, at the values that turn it off.
RULES: dict[str, dict[str, dict[str, Any]]] = {
    "estimates": {
        "temper": {P + "mixture.TEMPER": 1},
        "scatter odds": {P + "mixture._SCATTER_ODDS": 1.0},
        "underfit": {P + "mixture._UNDERFIT": 0},
        "decisive": {P + "estimator._DECISIVE": 0.0},
        "near": {P + "phaseless._NEAR": math.inf},
        "long shot": {P + "estimator._LONG_SHOT_DB": math.inf},
        "hidden paths": {P + "unseen._BLIND": 0},
        "hidden strength": {P + "unseen._STRENGTH": 1},
        "sparse readings": {P + "unseen._IF_SPARSE": 0},
    },
    "steering": {
        "temper": {P + "mixture.TEMPER": 1, A + "filter.TEMPER": 1},
        "scatter odds": {P + "mixture._SCATTER_ODDS": 1.0},
        "underfit": {P + "mixture._UNDERFIT": 0},
        "model error": {A + "live._MODEL_ERROR": math.inf},
    },
    "following": {
        "lost link": {A + "follow._SHORTFALL_DB": math.inf},
    },
}


@cache
def patterns() -> dict[str, tuple[irs_torch.Pattern, int]]:
    """Each with its number of users a seed."""
    columns = rooms.random_pattern(48, groups="columns", **POWER).W
    return {
        "24 designed powers": (rooms.designed(), 30),
        "128 random powers": (rooms.random_pattern(128, **POWER), 8),
        "48 powers of columns": (replace(rooms.random_pattern(48, **POWER), W=columns), 8),
        "24 complex": (rooms.random_pattern(24), 20),
        "128 complex": (rooms.random_pattern(128), 5),
    }


def scores(case: str, found: Any, h: np.ndarray, direct: np.ndarray) -> Figures:
    said, lost = found.loss_db.numpy(), loss_db(found.reflection.numpy(), h, direct)
    channel = found.channel.numpy()
    if "power" in case:
        channel = channel * np.exp(1j * np.angle((channel.conj() * h).sum(1, keepdims=True)))
    nmse = (abs(channel - h) ** 2).sum(1) / (abs(h) ** 2).sum(1)
    yield f"{case}: loss dB", lost.mean()
    yield f"{case}: true less expected loss dB", (lost - said).mean()
    yield f"{case}: said below 1 dB yet over 3, %", 100 * ((said < 1) & (lost > 3)).mean()
    yield f"{case}: NMSE dB", 10 * np.log10(nmse).mean()
    yield f"{case}: trusted %", 100 * found.trusted.double().mean()


def simulated(seed: int) -> Figures:
    rng = np.random.default_rng(seed)
    for room in ROOMS:
        for name, (pattern, count) in patterns().items():
            h, direct = BENCH.room(room, rng, count)
            y = rooms.field(rng, pattern, h, direct)
            found = irs_torch.estimate(dbm(y) if "power" in name else y, pattern)
            yield from scores(f"{room}, {name}", found, h, direct)
    level = irs_torch.design(pilots=32, method="random", preset="opensourceris")
    for name, base in (("clear", rooms.random_pattern(32)), ("one path at elevation 0", level)):
        bench, each = BENCH if name in ROOMS else replace(rooms.FAR, user_elevation=(0, 0)), []
        for _ in range(8):
            W = torch.tensor(scipy.linalg.hadamard(256)[:, rng.permutation(256)[:32]] + 0j)
            pattern, truth = replace(base, W=W), bench.channels(rng, 4, ideal=name not in ROOMS)
            found = irs_torch.estimate(rooms.field(rng, pattern, *truth), pattern)
            each.append(dict(scores(f"{name}, 32 Hadamard", found, *truth)))
        yield from ((key, np.mean([x[key] for x in each])) for key in each[0])


def on_a_line(seed: int) -> Figures:
    """The paper's three paths, and readings that have nothing to do with the surface."""
    generator, rng = torch.Generator().manual_seed(seed), np.random.default_rng(seed)
    for receiver, pilots, paths in (("coherent", 8, 3), ("power", 16, 2)):
        pattern = irs_torch.design(32, pilots, method="random", receiver=receiver)
        truth = irs_torch.sample_channels(pattern, 100, paths=paths, generator=generator)
        fields = irs_torch.observe(pattern, truth, snr_db=5, generator=generator)
        found, case = irs_torch.estimate(fields, pattern), f"{paths} paths, {pilots} {receiver}"
        overlap = (found.channel.conj() * truth.channel).sum(1, keepdim=True)
        channel = found.channel * (overlap.sgn() if receiver == "power" else 1)
        nmse = (channel - truth.channel).norm(dim=1) / truth.channel.norm(dim=1)
        yield f"{case}: NMSE dB", 20 * nmse.log10().mean()
        yield f"{case}: right number of paths %", 100 * (found.paths == paths).double().mean()
    for pilots in (24, 128):
        W = np.sign(rng.standard_normal((256, pilots)))
        for direct in (0, 30):
            y = dbm(noisy(rng, np.full((25, pilots), direct), -24))
            found = irs_torch.estimate(y, W, **BENCH.settings() | POWER)
            case = f"{pilots} unrelated powers around {direct}"
            yield f"{case}: trusted %", 100 * found.trusted.double().mean()


def measured(seed: int, folder: Path) -> Figures:
    """A fifth of the settings is predicted from the others."""
    sets = {"array-60ghz": prediction.array, "board-5ghz": prediction.board}
    sets |= {"tile-3ghz": prediction.tile, "flips-5ghz": prediction.flips}
    for name, settings, y, told in (x for k, part in sets.items() for x in part(folder / k)):
        distinct = np.unique(settings, axis=1, return_inverse=True)[1].ravel()
        is_known = np.random.default_rng(seed).permutation(distinct.max() + 1)[distinct] % 5 > 0
        y = y[:: len(y) // 16 + 1]
        found = irs_torch.estimate(y[:, is_known], settings[:, is_known].conj(), **told)
        guesses = found.predict(settings[:, ~is_known]).numpy(), y[:, is_known].mean(1)[:, None]
        error, of_mean = (np.sum(abs(x - y[:, ~is_known]) ** 2) for x in guesses)
        yield f"{name}: error of prediction dB", 10 * np.log10(error / of_mean)
        yield f"{name}: trusted %", 100 * found.trusted.double().mean()


def few_powers(seed: int, folder: Path) -> Figures:
    """Is the DFT beam picked from 12 measured readings within 3 dB of the best one?"""
    beams, W, scenes = array_scenes(folder / "array-60ghz")
    case: dict[str, Any] = POWER | {"direct": "none", "angle_range": (-0.83, 0.83)}
    y, swept = (np.concatenate(x) for x in zip(*scenes.values(), strict=True))
    picks = np.random.default_rng(seed).permutation(len(y))[:400]
    found = irs_torch.estimate(y[picks, :12], W[:, :12], **case)
    chosen = swept[picks, abs(found.channel.numpy() @ beams.T).argmax(1)]
    yield (
        "array, 12 readings: beams within 3 dB %",
        100 * np.mean(chosen >= swept[picks].max(1) - 3),
    )


def estimates(seed: int, folder: Path | None) -> Figures:
    yield from simulated(seed)
    yield from on_a_line(seed)
    if folder:
        yield from measured(seed, folder)
        yield from few_powers(seed, folder)


def stops(seed: int, _: Path | None) -> Figures:
    for room, receiver in [(x, "power") for x in ROOMS] + [(x, "coherent") for x in ROOMS][:2]:
        count, runs = (10 if room == "clear" else 3) // (1 + (receiver != "power")), []
        truth = BENCH.room(room, np.random.default_rng(seed), count)
        for index, (h, direct) in enumerate(zip(*truth, strict=True)):
            link = steering.Still(h, direct, np.random.default_rng([seed, index]))
            link.is_complex = receiver != "power"
            said = float(link.steered(receiver=receiver).loss_db)
            runs.append((len(link.played), link.loss_db(), link.loss_db() - said))
        names = ("readings", "loss dB", "true less expected loss dB")
        yield from zip((f"{room}, {receiver}: {x}" for x in names), np.mean(runs, 0), strict=True)


def walks(seed: int, _: Path | None) -> Figures:
    losses = []
    for user in range(3):
        h, direct = BENCH.walk(np.random.default_rng([seed, user]), 824, steering.STEP_M)
        (link := steering.walker(h, direct)).steered(readings=len(h), follow=True)
        losses.append(loss_db(np.array(link.played[:800]), h[:800], direct[:800]).mean())
    yield "a walk of 800 readings: loss dB", np.mean(losses)
    losses = [steering.jumped("clear", 80, seed, user, follow=True) for user in range(3)]
    yield "120 readings after a jump: loss dB", np.mean(losses)


def remembered(stack: ExitStack) -> None:
    """The rules of this part act after the fit of the hypotheses, so each fit is made once."""
    kept: dict[Any, Any] = {}

    def once(kind: type, name: str, key: Callable[..., Any]) -> None:
        method = getattr(kind, name)

        def call(self: Any, *arguments: Any) -> Any:
            if (found := (name, key(self, *arguments))) not in kept:
                kept[found] = method(self, *arguments)
            return kept[found]

        stack.enter_context(patch.object(kind, name, call))

    once(PathsAndScatter, "starts", lambda _, readings: digest(readings.y))
    once(Inference, "fitted", lambda _, starts, empty: digest(starts.y))


def study(part: str, rules: list[str], folder: Path | None) -> None:
    run = {"estimates": estimates, "steering": stops, "following": walks}[part]

    def figures(constants: dict[str, Any]) -> dict[str, np.ndarray]:
        estimators.build.cache_clear()
        with ExitStack() as stack:
            for name, value in constants.items():
                stack.enter_context(patch(f"irs_torch.{name}", value))
            each = [dict(run(seed, folder)) for seed in SEEDS]
        return {key: np.array([float(x[key]) for x in each]) for key in each[0]}

    def rows() -> Iterator[list[str]]:
        kept = figures({})
        for rule in rules or RULES[part]:
            moved = [
                [rule, key, spread(kept[key].tolist()), spread(x.tolist())]
                for key, x in figures(RULES[part][rule]).items()
                if (x > kept[key]).all() * (x.mean() > kept[key].max())
                or (x < kept[key]).all() * (x.mean() < kept[key].min())
            ]
            yield from moved or [[rule, "none", "", ""]]

    with ExitStack() as stack:
        if part == "estimates":
            remembered(stack)
        markdown(["rule", "figure that it moves", "with it", "without"], rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("part", choices=RULES)
    parser.add_argument("rules", nargs="*")
    parser.add_argument("--data", type=Path)
    given = parser.parse_intermixed_args()
    warnings.simplefilter("ignore", irs_torch.InputWarning)
    study(given.part, given.rules, given.data)
