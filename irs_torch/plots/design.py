"""The design command's figures: a comparison of patterns, convergence, and coverage at a site."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from irs_torch.channels.prior import Rays
from irs_torch.channels.scenario import Scenario
from irs_torch.losses.floor import angle_bounds, scoring_grid
from irs_torch.plots.style import LABELS, heat_map, label, legend, look, new_figure
from irs_torch.scores import ScoreRow
from irs_torch.utils.tensors import REAL, power

_SHOWN = ("paper-pgm", "random", "sweep", "dft-spaced")
_POINTS, _TIMES = 2000, 200
_COLUMNS = ("x", "median_db", "lowest_db", "highest_db")
_DASHES = {"adam": "--", "lbfgs": "-."}
_PHASES = {"cmap": "twilight", "clim": (0, 360), "interpolation": "nearest"}
_COVERAGE = {"origin": "lower", "extent": (-90, 90, -90, 90), "clim": (-15, 15)}
_DOTS = 600


def _density(axes: Axes, rows: Sequence[ScoreRow], world: Scenario) -> None:
    """On a planar surface, averaged as a bound over the vertical angle."""
    grid = scoring_grid(world.surface, world.sector)
    psi = grid.starts[0] + grid.steps[0] * np.arange(grid.counts[0])
    bounds = torch.stack([angle_bounds(row.W, world).view(len(psi), -1).mean(1) for row in rows])
    curves, stride = (
        (-10 * bounds.log10()).clamp(min=-300).cpu().numpy(),
        math.ceil(len(psi) / _POINTS),
    )
    for row, curve in zip(rows, curves, strict=True):
        style = look(row.name, marker="", zorder=3 if row.pattern else 2)
        axes.plot(psi[::stride], curve[::stride], alpha=1 if row.pattern else 0.6, **style)
    axes.set_ylim(max(curves.min(), curves.max() - 16) - 0.5, curves.max() + 0.5)
    name = "normalised angle" if world.surface.dims == 1 else "normalised horizontal angle"
    label(axes, name, "Fisher density (dB)", "Information on the angle")


def convergence_rows(rows: Sequence[ScoreRow]) -> list[dict[str, Any]]:
    """Each method's loss in dB, as the median and the range over its starts, on a grid of steps and
    on one of seconds. A start that has ended keeps its last loss.
    """
    found = []
    for name, pattern in ((x.name, x.pattern) for x in rows if x.pattern and x.pattern.starts):
        runs = [(10 * np.log10(x[0].numpy()), x[1].numpy()) for x in pattern.starts]
        steps = np.arange(max(len(loss) for loss, _ in runs))
        times = np.geomspace(min(t[1] for _, t in runs), max(t[-1] for _, t in runs), _TIMES)
        each = {
            "steps": (steps, [loss[steps.clip(max=len(loss) - 1)] for loss, _ in runs]),
            "seconds": (times, [loss[t.searchsorted(times, "right") - 1] for loss, t in runs]),
        }
        for axis, (grid, losses) in each.items():
            about = {
                "pattern": name,
                "objective": pattern.objective,
                "starts": len(runs),
                "axis": axis,
            }
            points = zip(grid.tolist(), *np.percentile(losses, (50, 0, 100), 0), strict=True)
            found += [about | dict(zip(_COLUMNS, x, strict=True)) for x in points]
    return found


def _convergence(axes: Axes, points: Sequence[dict[str, Any]], objective: str, axis: str) -> None:
    own = [x for x in points if (x["objective"], x["axis"]) == (objective, axis)]
    for name in dict.fromkeys(x["pattern"] for x in own):
        x, median, low, high = np.array(
            [[x[k] for k in _COLUMNS] for x in own if x["pattern"] == name]
        ).T
        style = look(name, marker="", linestyle=_DASHES.get(name, "-"), label=name)
        x = x + 1 if axis == "steps" else x
        axes.semilogx(x, median, **style)
        axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
    across = "step + 1" if axis == "steps" else "time of one start (s)"
    label(axes, across, "loss (dB)", f"The {objective} objective")


def convergence_figure(points: Sequence[dict[str, Any]]) -> Figure:
    """One row of panels for each objective, from ``convergence_rows``."""
    objectives = list(dict.fromkeys(x["objective"] for x in points))
    figure = new_figure(7.6, 2.9 * len(objectives) + 0.3)
    for pair, objective in zip(
        figure.subplots(len(objectives), 2, squeeze=False, sharey="row"), objectives, strict=True
    ):
        for axes, axis in zip(pair, ("steps", "seconds"), strict=True):
            _convergence(axes, points, objective, axis)
        pair[1].legend(frameon=False, fontsize=9)
    figure.suptitle(f"Median and range of {points[0]['starts']} starts", fontsize=10)
    return figure


def _errors(axes: Axes, rows: Sequence[ScoreRow], metric: str) -> None:
    for position, row in enumerate(rows):
        value, low, high = row.scores[metric]
        style = look(row.name.split()[0], linestyle="", markersize=6)
        axes.errorbar(value, position, xerr=[[value - low], [high - value]], capsize=3, **style)
    axes.set_yticks(range(len(rows)), [row.name for row in rows], fontsize=9)
    axes.invert_yaxis()
    label(axes, LABELS[metric], "", "Real error, with 95% intervals")


def _phases(figure: SubFigure, rows: Sequence[ScoreRow]) -> None:
    panels = figure.subplots(1, len(rows), squeeze=False, sharey=True)[0]
    for axes, row in zip(panels, rows, strict=True):
        phases = (-row.W.angle().rad2deg()).remainder(360).T.cpu().numpy()
        image = heat_map(axes, phases, "element", "pilot", row.name, **_PHASES)
        axes.label_outer()
    figure.colorbar(image, ax=panels, label="reflection phase (deg)", ticks=[0, 180, 360], pad=0.01)


def comparison_figure(rows: Sequence[ScoreRow], world: Scenario) -> Figure:
    points, metric = convergence_rows(rows), world.report.metric
    objectives = list(dict.fromkeys(x["objective"] for x in points))
    has_errors = metric in rows[0].scores
    figure = new_figure(12 + len(objectives), 6.2)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(3, 2))[:, 0]
    panels = top.subplots(1, 1 + len(objectives) + has_errors, squeeze=False)[0]
    shown = [row for row in rows if row.pattern or row.name in _SHOWN]
    _density(panels[0], shown, world)
    for axes, objective in zip(panels[1:], objectives, strict=False):
        _convergence(axes, points, objective, "steps")
    if has_errors:
        _errors(panels[-1], rows, metric)
    _phases(bottom, [row for row in rows if row.pattern])
    legend(figure, panels[0].lines, [row.name for row in shown], columns=7)
    return figure


def _gain_db(W: Tensor, world: Scenario, rays: Rays, directions: Tensor) -> Tensor:
    """The energy received from each direction, lit by the base station, over a flat pattern's."""
    surface = world.surface
    V = rays.incident[:, None] * world.receiver.project(W.cpu().conj())
    parts = surface.direction(*directions.T).split(1024)
    energy = torch.cat([power(surface.response(part) @ V).sum(-1) for part in parts])
    return 10 * (energy / power(W).sum().cpu()).clamp(min=1e-6).log10()


def coverage_figure(rows: Sequence[ScoreRow], world: Scenario, rays: Rays) -> Figure:
    columns = min(3, len(rows))
    lines = math.ceil(len(rows) / columns)
    figure = new_figure(3.8 * columns + 1, 3.3 * lines + 0.3)
    panels = figure.subplots(lines, columns, squeeze=False).flatten()
    degrees = torch.linspace(-90, 90, 121, dtype=REAL)
    directions = torch.cartesian_prod(degrees, degrees)
    strength, strong = rays.power.topk(min(_DOTS, int((rays.power > 0).sum())))
    dots = (rays.azimuth_deg[strong] + 180) % 360 - 180, rays.elevation_deg[strong]
    size = 0.5 + 6 * (strength / strength.max()).sqrt()
    for axes, row in zip(panels, rows, strict=False):
        gain = _gain_db(row.W, world, rays, directions).view(len(degrees), -1).T.numpy()
        image = heat_map(axes, gain, "azimuth (deg)", "elevation (deg)", row.name, **_COVERAGE)
        axes.scatter(*(x.numpy() for x in (*dots, size)), c="#D55E00", linewidths=0, alpha=0.7)
    for axes in panels[len(rows) :]:
        axes.set_axis_off()
    figure.colorbar(image, ax=panels, label="energy over a flat pattern (dB)", shrink=0.9)
    figure.suptitle("Coverage, with the users' strongest paths as dots", fontsize=11)
    return figure
