"""Summarise the sweeps train/sweeps/grid.yaml and pilots.yaml.

Usage: python benchmarks/grid.py GRID_DIR PILOTS_DIR FIGURE.png
"""

import statistics
import sys
from collections import defaultdict

from parts.common import markdown, pilots_needed, read_results

from irs_torch.io.files import write
from irs_torch.plots.style import label, look, new_figure, render

RIVALS = ("pgm", "random", "sweep")
KEYS = ("elements", "pilots", "paths", "angles", "snr_db")
ERROR = "median_nmse_db"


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
    summarise_grid(sys.argv[1], sys.argv[3])
    summarise_pilots(sys.argv[2])
