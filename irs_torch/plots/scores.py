"""Panels of scores against a setting, for ``evaluate``, ``design`` and sweeps."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from irs_torch.plots.lines import BOUND_COLUMNS, draw, tick
from irs_torch.plots.style import legend, new_figure
from irs_torch.scores import Score, ScoreRow

Points = Sequence[tuple[float, ScoreRow]]
_MOST_CASES = 16
_METRICS = ("loss_db", "median_nmse_db", "floor_gap_db", "steps", "seconds")
_RATES = ("sum_rate", "min_rate", "net_rate")


def _panels(points: Points, axis: str, titles: dict[str, str], goal: str = "") -> Figure:
    figure = new_figure(1.5 + 3.6 * len(titles), 4.6)
    rows = [row.at(axis, at) for at, row in points]
    lines: dict[str, Line2D] = {}
    panels = figure.subplots(1, len(titles), sharey=bool(goal))
    for axes, (score, title) in zip(panels, titles.items(), strict=True):
        lines |= draw(axes, rows, axis, score, goal=goal)
        axes.set_title(title, loc="left", fontsize=10)
    legend(figure, list(lines.values()), list(lines), columns=2 * len(titles))
    return figure


def rates_figure(points: Points, goal: str, axis: str) -> Figure:
    """The goal's rate, and the same net of the pilots, beside the rates that need none."""
    return _panels(points, axis, {goal: "", "net_rate": ""}, goal)


def _shown(row: ScoreRow, has_bounds: bool) -> ScoreRow:
    scores = {name: x for name, x in row.scores.items() if has_bounds or name not in BOUND_COLUMNS}
    if "angle_error" in scores:
        scores["angle_error_db"] = Score(*(x**2 for x in scores["angle_error"])).in_db()
    return replace(row, scores=scores)


def snr_figure(points: Points, bounded: Collection[str]) -> Figure:
    """Only the patterns in ``bounded`` get their bounds, which would else fill the panels."""
    has_bounds = any("angle_bound_db" in row.scores for _, row in points)
    titles = {"median_nmse_db" if has_bounds else "mean_nmse_db": "Channel error"}
    titles |= {"loss_db": "Steering"} if "loss_db" in points[0][1].scores else {"outage": "Outage"}
    if has_bounds:
        titles["angle_error_db"] = "Angle error"
    return _panels([(at, _shown(row, row.name in bounded)) for at, row in points], "snr_db", titles)


def pilots_figure(points: Points) -> Figure:
    titles = dict.fromkeys(("mean_nmse_db", "beamforming_share"), "Held-out users")
    return _panels(points, "pilots", titles)


def sweep_figure(rows: Sequence[Mapping[str, Any]], varying: Sequence[str]) -> Figure:
    """The axis is the setting with the most values, and each case of the others has its own row.

    Only seeds are pooled, into a median and its range. Else a bar is the 95% interval.
    """
    names = [name for name in varying if name not in ("method", "seed")] or ["method"]
    axis = max(names, key=lambda name: len({tick(row[name]) for row in rows}))
    metrics = [m for m in _METRICS if any(m in row for row in rows)] or ["trials"]
    if any("sum_rate" in row for row in rows):
        metrics = [*_RATES, "seconds"]
    cases: dict[str, list[dict[str, Any]]] = {}
    for row in rows:
        title = ", ".join(f"{name} = {tick(row[name])}" for name in names if name != axis)
        cases.setdefault(title, []).append({"estimator": "", **row, "pattern": row["method"]})
    shown, lines = list(cases)[:_MOST_CASES], dict[str, Line2D]()
    figure = new_figure(max(6, 3.2 * len(metrics)), 2.5 * len(shown) + 0.9)
    panels = figure.subplots(len(shown), len(metrics), squeeze=False)
    for (i, j), axes in np.ndenumerate(panels):
        lines |= draw(axes, cases[shown[i]], axis, metrics[j])
        axes.set_title("" if j else shown[i], loc="left", fontsize=10, parse_math=False)
        axes.yaxis.label.set_fontsize(9)
        if metrics[j] in ("steps", "seconds"):
            axes.set_yscale("log")
    if len(cases) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(cases)} cases; results.csv has all")
    legend(figure, list(lines.values()), list(lines), columns=2 * len(metrics))
    return figure
