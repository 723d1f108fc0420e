"""Adaptive pilots beside the best fixed design, a published LSTM, and on the simulated bench.

Usage: python benchmarks/adaptive.py sectors | grid | sohrabi | bench | step
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from parts.bench_model import Bench, dbm, loss_db
from parts.common import SEEDS, interval, markdown, pilots_needed, spread
from parts.published import ADAPTIVE_LSTM, noisy, power_loss_db, rician

import irs_torch
from irs_torch.pattern import Policy


def sounded(
    pattern: irs_torch.Pattern,
    h: np.ndarray,
    direct: Any,
    snr_db: float,
    read: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> np.ndarray:
    """The setting that a sounder ends with."""
    sounder = irs_torch.Sounder(pattern, len(h))
    for pilot in range(pattern.W.shape[1]):
        sounder.update(read(noisy(direct + (sounder.next().numpy() * h).sum(1), snr_db, pilot)))
    return sounder.estimate().reflection.numpy()


def compared(
    trials: int, pilots: int, max_steps: int | None = None, **case: Any
) -> tuple[irs_torch.Pattern, dict[str, Any], dict[str, Any]]:
    pattern = irs_torch.design(pilots=pilots, max_steps=max_steps, adaptive=True, **case)
    fixed, adaptive = (irs_torch.evaluate(x, trials=trials, **case) for x in (pattern.W, pattern))
    return pattern, fixed, adaptive


def sectors() -> None:
    rows = []
    for elements, pilots, paths, snr_db in ((64, 8, 1, -10), (32, 12, 3, -5)):
        pattern, *scores = compared(
            2000, elements=elements, pilots=pilots, paths=paths, snr_db=snr_db
        )
        cells = (f"{interval(x['median_nmse_db'])}, {x['outage'].value:.1%}" for x in scores)
        rows.append([f"N={elements}, K={pilots}, L={paths}, {snr_db} dB", pattern.opening, *cells])
    markdown(["case", "opening pilots", "best fixed", "adaptive"], rows)


def grid() -> None:
    """The gain in median NMSE in dB; a star marks intervals that do not overlap."""
    rows, snrs = [], (-25, -10, 5, 20)
    for elements, pilots, paths in (
        (16, 4, 1),
        (64, 8, 1),
        ("8x8", 8, 1),
        (16, 8, 2),
        (32, 8, 3),
        (32, 24, 3),
    ):
        rows.append([elements, pilots, paths])
        for snr_db in snrs:
            case = {"elements": elements, "paths": paths, "snr_db": snr_db}
            pattern, *scores = compared(300, pilots, 80, **case)
            fixed, adaptive = (x["median_nmse_db"] for x in scores)
            apart = adaptive.high < fixed.low or adaptive.low > fixed.high
            gain = f"{fixed.value - adaptive.value:.1f}{'*' * apart}"
            rows[-1].append(gain if pattern.opening < pilots else "fixed")
    markdown(["elements", "pilots", "paths", *(f"{x} dB" for x in snrs)], rows)


def sohrabi(*counts: str) -> None:
    h, rows = rician(10_000, seed=1), []
    case: dict[str, Any] = {"direct": "none", "snr_db": 0, "goal": "gain", "adaptive": True}
    for pilots in map(int, counts or "345"):
        began, losses, trained = time.perf_counter(), [], 0
        for seed in SEEDS:
            examples = rician(20_000, seed=seed)
            pattern = irs_torch.design("8x8", pilots, channels=examples, seed=seed, **case)
            trained += bool(pattern.policy and pattern.policy.weights is not None)
            losses.append(power_loss_db(sounded(pattern, h, 0, 0), h))
        seconds = f"{(time.perf_counter() - began) / len(SEEDS):.0f}"
        rows.append([pilots, ADAPTIVE_LSTM[pilots], spread(losses), f"{trained} of 3", seconds])
    markdown(["pilots", "published LSTM", "ours", "trained rule kept", "s"], rows)


def bench() -> None:
    """The mean loss in dB from power readings at -15 dB."""
    h, direct = Bench().channels(np.random.default_rng(1), 300)
    case: dict[str, Any] = Bench().settings() | {"receiver": "power", "units": "db", "snr_db": -15}
    rows = []
    for adaptive, counts in ((False, (10, 12, 14)), (True, (8, 9, 10))):
        curve = []
        for pilots in counts:
            pattern = irs_torch.design(pilots=pilots, paths=1, adaptive=adaptive, **case)
            curve.append((pilots, loss_db(sounded(pattern, h, direct, -15, dbm), h, direct).mean()))
        losses = ", ".join(f"{pilots}: {loss:.2f}" for pilots, loss in curve)
        rows.append(["adaptive" if adaptive else "fixed", losses, pilots_needed(curve, 1)])
    markdown(["design", "readings: mean loss dB", "readings for 1 dB"], rows)


def step() -> None:
    """One user at 16x16: one step of the greedy rule, next and update together."""
    cases: dict[str, dict[str, Any]] = {
        "one path": {"paths": 1},
        "three paths": {"paths": 3},
        "power, near field": Bench().settings() | {"receiver": "power", "paths": 1},
        "the street": {"site": "street"},
    }
    rows = []
    for name, case in cases.items():
        pattern = irs_torch.design("16x16", 16, method="random", snr_db=-15, **case)
        pattern = replace(pattern, policy=Policy(opening=4))
        times: list[float] = []
        for user in irs_torch.sample_channels(pattern, 2, paths=1).channel.numpy():
            # The first user builds the tables, which later ones reuse.
            sounder, times = irs_torch.Sounder(pattern), []
            for pilot in range(16):
                began = time.perf_counter()
                sounder.update(noisy((sounder.next().numpy() * user).sum(1), -15, pilot))
                times.append(1000 * (time.perf_counter() - began))
        rows.append(
            [
                name,
                f"{np.median(times[pattern.opening :]):.0f}",
                f"{max(times):.0f}",
            ]
        )
    markdown(["prior", "median ms", "slowest ms"], rows)


if __name__ == "__main__":
    parts: dict[str, Any] = {x.__name__: x for x in (sectors, grid, sohrabi, bench, step)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
