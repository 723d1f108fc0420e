"""The figures of ``evaluate`` and ``design``: panels of curves against the SNR or the pilots."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from irs_torch.experiments.curves import row_of
from irs_torch.experiments.evaluate import ORACLES, ScoreRow
from irs_torch.experiments.scores.intervals import Score
from irs_torch.plots.lines import draw
from irs_torch.plots.style import legend, new_figure

Points = Sequence[tuple[float, ScoreRow]]


def _panels(points: Points, axis: str, titles: dict[str, str], goal: str = "") -> Figure:
    """One panel for each score in ``titles``, over one legend."""
    figure = new_figure(1.5 + 3.6 * len(titles), 4.6)
    rows = [row_of(row, axis, at) for at, row in points]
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
    scores = {
        k: x for k, x in row.scores.items() if has_bounds or k not in (*ORACLES, "angle_bound_db")
    }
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
