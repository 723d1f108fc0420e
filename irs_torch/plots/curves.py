"""Scores against SNR, and against the number of pilots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from irs_torch.plots.style import LABELS, label, legend, look, new_figure
from irs_torch.scores.references import NO_SURFACE, PERFECT
from irs_torch.tasks.evaluate import ScoreRow

Points = Sequence[tuple[float, ScoreRow]]
_REFERENCES = {PERFECT: ("perfect_rate", "--"), NO_SURFACE: ("no_surface_rate", ":")}


def draw(axes: Axes, points: Points, metric: str, *, bound: bool = False) -> dict[str, Any]:
    """One line a pattern, with its confidence band; thin and dotted if it is a bound."""
    lines = {}
    for index, name in enumerate(dict.fromkeys(row.name for _, row in points)):
        own = [
            (x, *row.scores[metric])
            for x, row in points
            if row.name == name and metric in row.scores
        ]
        if not own:
            continue
        x, value, low, high = np.nan_to_num(np.array(own), posinf=np.nan, neginf=np.nan).T
        style = look(name, index, linestyle="-")
        if bound:
            style.update(marker="", linestyle=":")
        (lines[name],) = axes.plot(x, value, **style)
        if not bound:
            axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return lines


def rates_figure(points: Points, goal: str, x: str) -> Figure:
    """The goal's rate, and the same net of the pilots, beside the rates that need none."""
    figure = new_figure(9, 4.2)
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, metric in zip(panels, (goal, "net_rate"), strict=True):
        lines = draw(axes, points, metric)
        for name, (score, dashes) in _REFERENCES.items():
            level = points[0][1].scores[score].value
            lines[name] = axes.axhline(level, color="black", linestyle=dashes, linewidth=1)
        axes.set_xticks(ticks := sorted({at for at, _ in points}), [f"{at:g}" for at in ticks])
        label(axes, x, LABELS[metric])
    panels[0].set_ylim(bottom=0)
    legend(figure, list(lines.values()), list(lines), columns=6)
    return figure


def snr_figure(points: Points) -> Figure:
    figure = new_figure(12, 4.4)
    has_bounds = any("angle_bound_db" in row.scores for _, row in points)
    panels = figure.subplots(1, 2 + has_bounds)
    metric = "median_nmse_db" if has_bounds else "mean_nmse_db"
    lines = draw(panels[0], points, metric)
    note = " (dotted: conditional bound)" * has_bounds
    label(panels[0], "SNR (dB)", LABELS[metric], f"Channel error{note}")
    if "loss_db" in points[0][1].scores:
        draw(panels[1], points, "loss_db")
        label(panels[1], "SNR (dB)", LABELS["loss_db"], "Steering")
    else:
        draw(panels[1], points, "outage")
        label(panels[1], "SNR (dB)", "share of trials above -10 dB", "Outage")
    if has_bounds:
        limits = panels[0].get_ylim()
        draw(panels[0], points, "channel_bound_db", bound=True)
        panels[0].set_ylim(limits)
        squared = [(x, _squared_angle(row)) for x, row in points if "angle_error" in row.scores]
        draw(panels[2], squared, "angle")
        draw(panels[2], points, "angle_bound_db", bound=True)
        label(
            panels[2], "SNR (dB)", "median square error (dB)", "Angle error (dotted: hybrid bound)"
        )
    legend(figure, list(lines.values()), list(lines))
    return figure


def _squared_angle(row: ScoreRow) -> ScoreRow:
    error = row.scores["angle_error"]
    return ScoreRow(row.name, row.W, {"angle": type(error)(*(x**2 for x in error)).in_db()})


def pilots_figure(points: Points) -> Figure:
    figure = new_figure(9, 4.2)
    counts = sorted({row.W.shape[1] for _, row in points})
    for axes, metric in zip(
        figure.subplots(1, 2), ("mean_nmse_db", "beamforming_share"), strict=True
    ):
        lines = draw(axes, points, metric)
        axes.set_xscale("log", base=2)
        axes.set_xticks(counts, list(map(str, counts)))
        label(axes, "pilots", LABELS[metric], "Held-out users")
    legend(figure, list(lines.values()), list(lines), columns=6)
    return figure
