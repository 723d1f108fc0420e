"""A user's readings against the fit and against left-out predictions, and a map of the channel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from irs_torch.plots.style import heat_map, label, legend, new_figure
from irs_torch.utils.tensors import TINY

_READ, _FIT = "#0072B2", "#D55E00"
# The most readings drawn with full-sized markers, and the range of the map in dB.
_FEW, _RANGE_DB = 100, 25


class Shown(NamedTuple):
    """One measurement. ``left_out`` and ``outliers`` are as y, or empty; ``channel`` is (rows,
    columns).
    """

    title: str
    y: np.ndarray
    fitted: np.ndarray
    left_out: np.ndarray
    outliers: np.ndarray
    channel: np.ndarray


def _map(figure: Figure, size: Axes, phase: Axes, channel: np.ndarray) -> None:
    level = 20 * np.log10(np.maximum(abs(channel), TINY) / max(abs(channel).max(), TINY))
    for axes, values, name, colours, limits in (
        (size, level, "channel (dB)", "viridis", (-_RANGE_DB, 0)),
        (phase, np.angle(channel, deg=True), "phase (deg)", "twilight", (-180, 180)),
    ):
        values = np.where(channel != 0, values, np.nan)
        if min(channel.shape) == 1:
            axes.plot(values.ravel(), ".", color=_READ)
            label(axes, "element", name)
            axes.set_ylim(limits[0] - 1, limits[1] + 1)
        else:
            figure.colorbar(
                heat_map(axes, values, "column", "row", name, cmap=colours, clim=limits)
            )


def readings_figure(measurements: list[Shown], unit: str) -> Figure:
    parts: dict[str, Callable[[np.ndarray], np.ndarray]] = {unit: np.real}
    if np.iscomplexobj(measurements[0].fitted):
        parts = {"real part": np.real, "imaginary part": np.imag}
    widths = [3.6] * len(parts) + [2, 2, 2]
    figure = new_figure(1.35 * sum(widths), 2.6 * len(measurements) + 0.5)
    panels = figure.subplots(len(measurements), len(widths), squeeze=False, width_ratios=widths)
    for shown, (*along, against, size, phase) in zip(measurements, panels, strict=True):
        dot, aside = 4 if len(shown.y) <= _FEW else 2, np.flatnonzero(shown.outliers)
        predicted = shown.left_out if shown.left_out.size else shown.fitted
        ring = {"markersize": 9, "markerfacecolor": "none", "color": "black"}
        for axes, (name, part) in zip(along, parts.items(), strict=True):
            read = np.where(np.isfinite(shown.y), part(shown.y), np.nan)
            lines = axes.plot(read, "o", color=_READ, markersize=dot)
            lines += axes.plot(
                part(shown.fitted), "x-", color=_FIT, markersize=dot, linewidth=dot / 8
            )
            lines += axes.plot(aside, read[aside], "o", **ring)
            label(axes, "pilot", name, shown.title if axes is along[0] else "")
            axes.locator_params(axis="x", integer=True)
            against.plot(part(predicted), read, "o", color=_READ, markersize=dot - 1)
            against.plot(part(predicted)[aside], read[aside], "o", **ring)
        middle = float(np.mean(against.get_xlim()))
        against.axline((middle, middle), slope=1, color="#666666", linewidth=0.8)
        label(against, "predicted with it left out" if shown.left_out.size else "fit", "reading")
        _map(figure, size, phase, shown.channel)
    legend(figure, lines, ["reading", "fit", "set aside"])
    return figure
