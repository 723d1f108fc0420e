"""The design command's figure: density over angle, convergence, real error and the phases."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from irs_torch.channels.scenario import Scenario
from irs_torch.experiments.evaluate import ScoreRow
from irs_torch.experiments.scores.bounds import angle_bounds
from irs_torch.losses.floor import scoring_grid
from irs_torch.plots.style import LABELS, label, legend, look, new_figure

_SHOWN = ("paper-pgm", "random", "sweep", "dft-spaced")
_POINTS = 2000


def _density(axes: Axes, rows: Sequence[ScoreRow], world: Scenario) -> None:
    """On a planar surface, averaged as a bound over the vertical angle."""
    grid = scoring_grid(world.surface, world.sector)
    curves = []
    psi = grid.starts[0] + grid.steps[0] * np.arange(grid.counts[0])
    stride = math.ceil(len(psi) / _POINTS)
    for row in rows:
        bound = angle_bounds(row.W, world).view(len(psi), -1).mean(1)
        curves.append((-10 * bound.log10()).clamp(min=-300).cpu().numpy())
        style = look(row.name, marker="", zorder=3 if row.pattern else 2)
        axes.plot(psi[::stride], curves[-1][::stride], alpha=1 if row.pattern else 0.6, **style)
    top = max(curve.max() for curve in curves)
    axes.set_ylim(max(min(curve.min() for curve in curves), top - 16) - 0.5, top + 0.5)
    name = "normalised angle" if world.surface.dims == 1 else "normalised horizontal angle"
    label(axes, name, "Fisher density (dB)", "Information on the angle")


def _convergence(axes: Axes, rows: Sequence[ScoreRow]) -> None:
    for row in rows:
        if row.pattern and len(history := row.pattern.history.numpy()):
            steps = np.arange(1, len(history) + 1)
            axes.semilogx(steps, 10 * np.log10(history / history[0]), **look(row.name, marker=""))
    label(axes, "step + 1", "loss against the start (dB)", "Convergence, each on its own loss")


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
        image = axes.imshow(
            phases, cmap="twilight", vmin=0, vmax=360, aspect="auto", interpolation="nearest"
        )
        axes.set_title(row.name, loc="left", fontsize=10)
        axes.set(xlabel="element")
    panels[0].set(ylabel="pilot")
    panels[0].locator_params(integer=True)
    figure.colorbar(image, ax=panels, label="reflection phase (deg)", ticks=[0, 180, 360], pad=0.01)


def comparison_figure(rows: Sequence[ScoreRow], world: Scenario) -> Figure:
    figure = new_figure(12, 6.2)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(3, 2))[:, 0]
    metric = world.report.metric
    panels = top.subplots(1, 2 + (metric in rows[0].scores))
    shown = [row for row in rows if row.pattern or row.name in _SHOWN]
    _density(panels[0], shown, world)
    _convergence(panels[1], rows)
    if len(panels) > 2:
        _errors(panels[2], rows, metric)
    _phases(bottom, [row for row in rows if row.pattern])
    legend(figure, panels[0].lines, [row.name for row in shown], columns=7)
    return figure
