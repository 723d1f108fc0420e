"""How good the designs are: real error and certificates at N=32, K=8, L=3, 5 dB, and one bit.

Usage: python benchmarks/quality.py [SOLVERS_DIR | GRID_DIR FIGURE.png [PILOTS_DIR]]

The folders are those of the sweeps pgm_vs_adam, grid and pilots in train/sweeps, to summarise.
"""

import statistics
import sys
from collections import defaultdict
from typing import Any

from parts.common import interval, markdown, pilots_needed, read_results

import irs_torch
from irs_torch.io.files import write
from irs_torch.plots.style import label, look, new_figure, render

RANGES = ((-1, 1), (-0.25, 0.25), (0.1, 0.6), (-1, -0.5), (0.8, 1.3))
SEEDS = range(5)
METRICS = {"floor_gap_db": ".3f", "steps": ".0f", "seconds": ".2f"}
RIVALS = ("pgm", "random", "sweep")
KEYS = ("elements", "pilots", "paths", "angles", "snr_db")
ERROR = "median_nmse_db"


def real_error() -> None:
    rows = []
    for angles in RANGES:
        cells = []
        for method in ("lbfgs", "pgm", "random", "sweep"):
            pattern = irs_torch.design(method=method, angles=angles)
            scores = irs_torch.evaluate(pattern, trials=4000, seed=1)
            cells.append(f"{interval(scores['median_nmse_db'])}, {scores['outage'].value:.1%}")
        rows.append([list(angles), *cells])
    markdown(["range", "channel design", "the paper's PGM", "random phases", "beam sweep"], rows)


def spread(metric: str, offset: float, sign: float, **settings: Any) -> str:
    designs = (irs_torch.design(seed=seed, **settings) for seed in SEEDS)
    values = [offset + sign * irs_torch.evaluate(p, trials=0)[metric].value for p in designs]
    return f"{min(values):.2f} to {max(values):.2f}"


def certificates() -> None:
    rows = []
    for width in (0.1, 0.25, 0.5, 1.0, 1.5, 1.8, 2.0):
        case: dict[str, Any] = {"method": "pgm", "angles": (-1, width - 1)}
        gaps = (spread("floor_gap_db", 0, 1, look_angles=n, **case) for n in (None, 32, 128))
        rows.append([width, *gaps])
    markdown(["sector width", "default", "N look-angles", "4N look-angles"], rows)


def one_bit() -> None:
    rows = []
    for angles in RANGES[:2]:
        case: dict[str, Any] = {"method": "pgm", "angles": angles}
        # The angle bound at 5 dB, turned back into the harmonic mean of the density.
        kinds: list[dict[str, Any]] = [{"look_angles": 128}, {"bits": 2}, {"bits": 1}]
        cells = (spread("angle_bound_db", -5, -1, **case, **kind) for kind in kinds)
        rows.append([list(angles), *cells])
    markdown(["range", "continuous, 4N look-angles", "2 bits", "1 bit"], rows)


def solvers(folder: str) -> None:
    groups = defaultdict(list)
    for row in read_results(folder):
        groups[row["angles"], row["elements"], row["method"]].append(row)
    rows = []
    for key in sorted(groups, key=lambda key: key[0]):
        cells = []
        for metric, form in METRICS.items():
            x = [float(row[metric]) for row in groups[key]]
            cells.append(f"{statistics.median(x):{form}} [{min(x):{form}}, {max(x):{form}}]")
        rows.append([*key, *cells])
    markdown(["range", "N", "method", "dB above the floor", "steps", "seconds"], rows)


def summarise_grid(folder: str, path: str) -> None:
    cases: dict[tuple[str, ...], dict[str, list[float]]] = defaultdict(dict)
    for row in read_results(folder):
        scores = [float(row[ERROR + end]) for end in ("", "_low", "_high")]
        cases[tuple(row[key] for key in KEYS)][row["method"]] = scores
    figure, rows, losses = new_figure(10, 3.6), [], []
    for axes, rival in zip(figure.subplots(1, 3, sharey=True), RIVALS, strict=True):
        pairs = [(case["lbfgs"], case[rival]) for case in cases.values()]
        gains = [theirs[0] - ours[0] for ours, theirs in pairs]
        better = sum(ours[2] < theirs[1] for ours, theirs in pairs)
        worse = sum(ours[1] > theirs[2] for ours, theirs in pairs)
        levels = (min(gains), statistics.median(gains), max(gains))
        rows.append(
            [rival, better, len(pairs) - better - worse, worse, *(f"{x:.1f}" for x in levels)]
        )
        losses += [[*k, rival, f"{-x:.2f}"] for k, x in zip(cases, gains, strict=True) if x < 0]
        axes.plot([ours[0] for ours, _ in pairs], gains, **look(rival, linestyle="", alpha=0.6))
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set_yscale("symlog", linthresh=2)
        axes.set_yticks(ticks := [-1, 0, 1, 2, 5, 10, 20, 50], list(map(str, ticks)))
        label(axes, "our median NMSE (dB)", "our gain (dB)" * (rival == "pgm"), f"Against {rival}")
    markdown(
        ["rival", "better", "within the intervals", "worse", "least dB", "median", "most"], rows
    )
    markdown([*KEYS, "lost to", "by dB"], losses)
    write(path, render(figure), overwrite=True)


def summarise_pilots(folder: str) -> None:
    curves: dict[tuple[str, str], list[tuple[int, float]]] = defaultdict(list)
    for row in read_results(folder):
        curves[row["angles"], row["method"]].append((int(row["pilots"]), float(row[ERROR])))
    rows = [
        [angles, pilots, f"{error:.1f}", *(pilots_needed(curves[angles, r], error) for r in RIVALS)]
        for (angles, method), curve in curves.items()
        for pilots, error in curve
        if method == "lbfgs" and pilots in (8, 16, 32)
    ]
    markdown(["range", "our pilots", "median NMSE dB", *(f"{r} needs" for r in RIVALS)], rows)


if __name__ == "__main__":
    if len(sys.argv) > 2:
        summarise_grid(*sys.argv[1:3])
        for folder in sys.argv[3:]:
            summarise_pilots(folder)
    elif len(sys.argv) > 1:
        solvers(sys.argv[1])
    else:
        real_error()
        certificates()
        one_bit()
