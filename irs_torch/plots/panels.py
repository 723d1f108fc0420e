"""Figures of line panels, sized for a journal's page width."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from irs_torch.plots.style import label, legend, look, new_figure

# Each curve's x and y, by its name.
Lines = Mapping[str, tuple[Sequence[float], Sequence[float]]]


@dataclass(frozen=True)
class Panel:
    title: str
    x_label: str
    y_label: str
    curves: Lines
    scales: tuple[str, str] = ("linear", "log")


def panel_figure(panels: Sequence[Panel]) -> Figure:
    lines = math.ceil(len(panels) / 2)
    figure = new_figure(7.6, 2.9 * lines + 0.6)
    handles = {}
    for axes, panel in zip(figure.subplots(lines, 2, squeeze=False).flat, panels, strict=True):
        for index, (name, (x, y)) in enumerate(panel.curves.items()):
            every = (index * len(x) // 80, len(x) // 8) if len(x) > 20 else None
            style = look(name, markerfacecolor="none", markevery=every, markersize=5)
            (handles[name],) = axes.plot(x, y, **style)
        axes.set(xscale=panel.scales[0], yscale=panel.scales[1])
        if panel.scales[0] == "log":
            axes.set_xlim(10 ** math.floor(math.log10(axes.dataLim.x0)), None)
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        if len(x) <= 20:
            axes.set_xticks(x)
        label(axes, panel.x_label, panel.y_label, panel.title)
    legend(figure, list(handles.values()), list(handles))
    return figure
