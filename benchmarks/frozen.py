"""A few seeded figures from each benchmark, beside those that a release reached.

Usage: python benchmarks/frozen.py [WORD]...     only the parts whose names hold a word
       python benchmarks/frozen.py --save FILE   in a checkout of a release, to freeze it

Lower is better in every figure. Only public names are used, so that any release can run this.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import adaptive
import hops
import learned
import numpy as np
import rooms
import shared
import steering
import torch
from parts import lab_runs
from parts.bench_model import ROOMS, Bench, dbm, loss_db, noisy
from parts.common import markdown
from parts.published import power_loss_db, rician
from parts.real_meters import Rows, wide_room

import irs_torch

FROZEN = Path(__file__).parents[1] / "tests/release/ed9e464/figures.json"
Figures = Iterator[tuple[str, Any]]


def estimators() -> Figures:
    W, generator = irs_torch.design(method="pgm").W, torch.Generator().manual_seed(1)
    truth = irs_torch.sample_channels(irs_torch.Surface(1, 32), 1000, generator=generator)
    for snr_db in (5, 20):
        y = irs_torch.observe(W, truth, snr_db=snr_db, generator=generator)
        for name, paths, told in (
            ("omp", 3, snr_db),
            ("nomp", 3, snr_db),
            ("ml", 3, snr_db),
            ("ml", None, None),
            ("posterior", 3, snr_db),
            ("posterior", None, None),
        ):
            found = irs_torch.estimate(y, W, paths, told, estimator=name).channel
            errors = (found - truth.channel).norm(dim=1) / truth.channel.norm(dim=1)
            label = f"{name} at {snr_db} dB" + ", told nothing" * (not paths)
            yield f"{label}: mean of the errors in dB", 20 * errors.log10().mean()


def scattered_rooms() -> Figures:
    for room in ROOMS:
        for pilots in (64, 256):
            rng, pattern = np.random.default_rng(pilots), rooms.random_pattern(pilots)
            h, direct = Bench().room(room, rng, 20)
            found = irs_torch.estimate(rooms.field(rng, pattern, h, direct), pattern)
            yield f"{room}, {pilots} readings: NMSE dB", hops.error_db(found.channel, h)
    rng, pattern = np.random.default_rng(64), irs_torch.design(32, 64, method="random")
    h = rooms.clustered(rng, 20)[0]
    found = irs_torch.estimate(noisy(rng, 1 + h @ pattern.reflection.numpy(), 5), pattern)
    yield "clustered line, 64 readings: NMSE dB", hops.error_db(found.channel, h)


def powers() -> Figures:
    for room, pilots, count in (("clear", 32, 100), ("office", 128, 32), ("blocked", 256, 16)):
        rng, pattern = np.random.default_rng(1), rooms.random_pattern(pilots, **rooms.POWER)
        h, direct = Bench().room(room, rng, count)
        found = irs_torch.estimate(dbm(rooms.field(rng, pattern, h, direct)), pattern)
        yield (
            f"{room}, {pilots} powers: loss dB",
            loss_db(found.reflection.numpy(), h, direct).mean(),
        )


def shared_paths() -> Figures:
    W = irs_torch.design(method="pgm").W.numpy()
    for axis, count, snr_db in (
        ("snapshots", 16, 0),
        ("subcarriers", 64, -10),
        ("antennas", 16, 5),
    ):
        h = shared.simulated(axis, count, seed=1)[0][:100]
        y = noisy(np.random.default_rng(2), 3 + h @ W.conj(), snr_db)
        for name, paths in (("ml", 3), ("posterior", None)):
            found = irs_torch.estimate(y, W, paths, shared=axis, estimator=name).channel
            errors = list(map(hops.error_db, found, h))
            yield f"{name}, {count} {axis}: mean of the errors in dB", np.mean(errors)
    for link in ({"snapshots": 8}, {"antennas": 4, "subcarriers": 32}):
        case: dict[str, Any] = {"spacing": 0.25, "paths": 1, "snr_db": 5, **link}
        pattern = irs_torch.design("8x8", 32, method="random", **case)
        scores = irs_torch.evaluate(pattern, scatter=0.5, trials=12, estimator="posterior")
        yield f"half scatter, {' and '.join(link)}: NMSE dB", scores["mean_nmse_db"].value


def cells() -> Figures:
    for name, pilots, count in (
        ("sparse", 32, 3),
        ("scattered", 16, 10),
        ("small", 16, 10),
        ("small, a tenth of each hop scattered", 32, 5),
    ):
        cell = hops.CASES[name][0]
        rows = [hops.fitted(cell, cell.trial(x, pilots), hops.TOGETHER)[0] for x in range(count)]
        yield f"{name}, {pilots} pilots: median NMSE dB", np.median(rows, 0)[0]
    trial = replace(hops.SPARSE, users=48).trial(0, 16)
    errors = hops.fitted(hops.SPARSE, trial, ["antennas"], hop=trial.hop)[1:, 0]
    yield "a known hop, 16 pilots: median NMSE dB", np.median(errors)


def learned_priors() -> Figures:
    known, unseen = irs_torch.load_site("street").split()
    pattern = irs_torch.design("16x16", 16, method="random", site=known, snr_db=0)
    for name in ("learned", "mixture", "lmmse"):
        yield (
            f"street, {name}: NMSE dB",
            learned.error_db(pattern, unseen.channels(pattern.surface), name),
        )
    case: dict[str, Any] = {"direct": "none", "snr_db": 0, "goal": "gain", "max_steps": 100}
    pattern, h = irs_torch.design("8x8", 4, channels=rician(2000, 0), **case), rician(2000, 1)
    y = noisy(np.random.default_rng(0), h @ pattern.reflection.numpy(), 0)
    found = irs_torch.estimate(y, pattern).reflection.numpy()
    yield "examples, 4 pilots: loss dB", power_loss_db(found, h)


def adaptive_pilots() -> Figures:
    for elements, pilots, paths, snr_db in ((64, 8, 1, -10), (32, 16, 3, -5)):
        case = {"elements": elements, "pilots": pilots, "paths": paths, "snr_db": snr_db}
        scores = adaptive.compared(200, max_steps=40, **case)[2]
        yield f"N={elements}, K={pilots}: median NMSE dB", scores["median_nmse_db"].value


def live() -> Figures:
    for room, readings, is_complex in (
        ("clear", 32, False),
        ("office", 128, False),
        ("clear", 24, True),
        ("office", 96, True),
    ):
        losses = []
        for link in steering.users(room, 4 if room == "clear" else 2):
            link.is_complex = is_complex
            link.steered(readings=readings, loss_db=0)
            losses.append(link.loss_db())
        kind = "complex readings" if is_complex else "powers"
        yield f"steer, {room}, {readings} {kind}: loss dB", np.mean(losses)
    links = list(steering.users("clear", 4))
    for link in links:
        link.steered()
    yield "steer, clear, left to stop: readings", np.mean([len(x.played) for x in links])
    losses = []
    for rng in lab_runs.draws(1, 4):
        trace = Rows(*wide_room(Bench(), "blocked", rng, 16), rng, np.asarray)
        lab_runs.steered(trace, readings=96, loss_db=0, receiver="coherent", shared="subcarriers")
        losses.append(trace.loss_db())
    yield "steer, blocked, 96 complex traces: loss dB", np.mean(losses)


PARTS: tuple[Callable[[], Figures], ...] = (
    estimators,
    scattered_rooms,
    powers,
    shared_paths,
    cells,
    learned_priors,
    adaptive_pilots,
    live,
)


def measured(part: Callable[[], Figures]) -> Iterator[tuple[str, float, float]]:
    """Each figure's name, its value, and the processor seconds that it took."""
    with warnings.catch_warnings(action="ignore", category=irs_torch.InputWarning):
        began = time.process_time()
        for name, value in part():
            yield name, round(float(value), 2), round(time.process_time() - began, 1)
            began = time.process_time()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--save"]:
        figures = {name: rest for part in PARTS for name, *rest in measured(part)}
        lines = (f"{json.dumps(name)}: {x}" for name, x in figures.items())
        Path(sys.argv[2]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
    else:
        then = json.loads(FROZEN.read_text())
        parts = (x for x in PARTS if any(word in x.__name__ for word in sys.argv[1:] or [""]))
        rows = ([k, x, then[k][0], s, then[k][1]] for part in parts for k, x, s in measured(part))
        markdown(["figure", "now", "release", "seconds", "release's"], rows)
