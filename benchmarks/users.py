"""Several users: a published case, a WMMSE optimiser, and the street.

Usage: python benchmarks/users.py published [FIGURE] | wmmse | street
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from parts import downlink
from parts.common import SEEDS, markdown, spread
from parts.downlink import NOISE, POWER_DB, alternate, cell, normal, rates

import irs_torch
from irs_torch.plots.style import label, legend, look, new_figure, render

SETS, EXAMPLES, STARTS = 1000, 10_000, 4
SETTINGS = tuple(downlink.PUBLISHED_NETWORK)


def sum_rate(h: np.ndarray, d: np.ndarray, beams: irs_torch.Beams) -> float:
    return float(rates(h, d, beams.reflection.numpy(), beams.precoder.numpy()).sum(1).mean())


def timed(work: Callable[..., Any], *given: Any, **settings: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(*given, **settings), time.perf_counter() - began


def served(pilots: int, seed: int, method: str = "lbfgs") -> tuple[float, float, float]:
    """The sum rate of new users, and the seconds to design and to score."""
    examples, direct = (x[:, 0] for x in cell(EXAMPLES, 1, 100 + seed))
    snr_db = 10 * np.log10(np.mean(abs(examples) ** 2) / NOISE)
    given = {"channels": examples, "direct_gains": direct, "snr_db": snr_db, "seed": seed}
    goal = {"users": 3, "goal": "sum_rate", "power_db": POWER_DB, "method": method}
    pattern, designing = timed(irs_torch.design, "10x10", pilots, **given, **goal)
    h, d = cell(SETS, 3, 1)
    field = d[..., None] + h @ pattern.reflection.numpy()
    y = field + np.sqrt(NOISE) * normal(np.random.default_rng(7), *field.shape)
    began = time.perf_counter()
    beams = irs_torch.beamform(irs_torch.estimate(y, pattern), power_db=POWER_DB)
    return sum_rate(h, d, beams), designing, time.perf_counter() - began


def draw(curves: dict[str, list[float]], levels: dict[str, float], path: str) -> None:
    figure = new_figure(7, 4.4)
    axes, lines = figure.subplots(), {}
    for (name, values), style in zip(
        curves.items(), ("lbfgs", "random", "pgm", "sweep"), strict=True
    ):
        (lines[name],) = axes.plot(SETTINGS, values, **look(style))
    for (name, level), dashes in zip(levels.items(), ("--", ":"), strict=True):
        lines[name] = axes.axhline(level, color="black", linestyle=dashes, linewidth=1)
    axes.set_xticks(SETTINGS)
    label(
        axes,
        "pilots (settings of the surface)",
        "sum rate (bit/s/Hz)",
        "3 users, 8 antennas, 10x10 elements",
    )
    legend(figure, list(lines.values()), list(lines), columns=3)
    Path(path).write_bytes(render(figure))


def published(figure: str = "") -> None:
    h, d = cell(SETS, 3, 1)
    r = np.exp(2j * np.pi * np.random.default_rng(0).random((SETS, 100)))
    F = downlink.wmmse(d + np.einsum("tumn,tn->tum", h, r), 10 ** (POWER_DB / 10), rounds=100)
    levels = {
        name: sum_rate(x, d, irs_torch.beamform(x, d, power_db=POWER_DB))
        for name, x in (("perfect knowledge", h), ("no surface", 0 * h[..., :1]))
    }
    checks: list[list[object]] = [
        ["perfect knowledge", downlink.PUBLISHED_PERFECT, f"{levels['perfect knowledge']:.2f}"],
        [
            "random phases",
            downlink.PUBLISHED_RANDOM_PHASES,
            f"{rates(h, d, r, F).sum(1).mean():.2f}",
        ],
        ["no surface", "-", f"{levels['no surface']:.2f}"],
    ]
    markdown(["known channels", "published", "ours"], checks)
    more = [irs_torch.beamform(*cell(SETS, 3, x), power_db=POWER_DB).rates for x in range(1, 21)]
    each = np.concatenate(more).sum(1)
    reach = 1.96 * each.std() / np.sqrt(len(each))
    print(f"Perfect knowledge on {len(each)} sets: {each.mean():.3f} +-{reach:.3f}\n", flush=True)
    curves: dict[str, list[float]] = {"designed pilots": [], "random pilots": []}
    theirs = {
        "published graph network": downlink.PUBLISHED_NETWORK,
        "published LMMSE": downlink.PUBLISHED_LMMSE,
    }

    def row(pilots: int) -> list[object]:
        reached, *seconds = zip(*(served(pilots, seed) for seed in SEEDS), strict=True)
        curves["designed pilots"].append(fmean(reached))
        curves["random pilots"].append(random := served(pilots, 0, "random")[0])
        cells = [f"{x[pilots]:.2f}" for x in reversed(theirs.values())]
        return [
            pilots,
            *cells,
            f"{random:.2f}",
            spread(reached),
            *(f"{max(x):.0f}" for x in seconds),
        ]

    header = ["pilots", *reversed(theirs), "random pilots", "designed", "design s", "scoring s"]
    markdown(header, map(row, SETTINGS))
    if figure:
        draw(curves | {name: [*x.values()] for name, x in theirs.items()}, levels, figure)


def wmmse() -> None:
    irs_torch.beamform(*cell(1, 2, 0), power_db=0)
    totals = np.zeros(3)

    def row(users: int, power_db: int) -> list[object]:
        h, d = cell(200, users, 1)
        runs = [timed(alternate, h, d, 10 ** (power_db / 10), seed) for seed in range(STARTS)]
        beams, seconds = timed(irs_torch.beamform, h, d, power_db=power_db)
        theirs = np.array([rates(h, d, *found).sum(1) for found, _ in runs])
        ours, times = beams.rates.sum(1).numpy(), [runs[0][1], sum(x for _, x in runs)]
        totals[:] += seconds, *times
        means = (f"{x.mean():.2f}" for x in (theirs[0], theirs.max(0), ours))
        behind = f"{100 * np.mean(ours < 0.99 * theirs[0]):.1f}"
        return [users, power_db, *means, behind, *(f"{seconds / x:.2f}" for x in times)]

    header = ["users", "power dB", "WMMSE", f"best of {STARTS}", "beamform", "% of sets behind"]
    header += ["time over WMMSE", f"over {STARTS} starts"]
    markdown(header, (row(users, db) for users in (2, 4, 8) for db in (-5, 5, 15)))
    print(
        "In all, time over WMMSE: {:.2f}, and over all starts {:.2f}".format(
            *totals[0] / totals[1:]
        )
    )


def street() -> None:
    site = irs_torch.load_site("street")
    case: dict[str, Any] = {"antennas": 8, "users": 4, "bits": 1, "snr_db": -10, "power_db": -20}

    def row(goal: str, pilots: int) -> list[object]:
        runs = []
        for seed in SEEDS:
            made = irs_torch.design(
                "16x16", pilots, site=site.split()[0], goal=goal, seed=seed, **case
            )
            runs.append(irs_torch.evaluate(made, site=site, trials=25, seed=1))
        others = (f"{runs[0][f'{x}_rate'].value:.2f}" for x in ("random", "perfect", "no_surface"))
        return [goal, pilots, spread([x[goal].value for x in runs]), *others]

    header = ["goal", "pilots", "designed", "random pilots", "perfect knowledge", "no surface"]
    markdown(header, (row(*x) for x in (("sum_rate", 4), ("sum_rate", 8), ("min_rate", 8))))


if __name__ == "__main__":
    parts: dict[str, Any] = {x.__name__: x for x in (published, wmmse, street)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
