"""The figures of a bench: a run's readings, a board's response, and its beams."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from irs_torch.plots.style import heat_map, label, legend, looks, new_figure

_STAGES = {
    "opening": ("#666666", "x"),
    "check": ("#E69F00", "s"),
    "beams": ("#56B4E9", "^"),
    "search": ("#0072B2", "."),
    "greedy": ("#009E73", "."),
    "again": ("#CC79A7", "+"),
    "final": ("#D55E00", "*"),
}
_AMPLITUDE, _PHASE = "#0072B2", "#D55E00"
# The most states that are marked one by one, and that are too few to be a curve.
_MARKED, _FEW = 32, 8


def steering_figure(
    stages: Sequence[str], levels: Sequence[float], title: str, first: int = 0
) -> Figure:
    """``levels`` are in dB, and NaN where a reading was lost or stale; ``first`` came before."""
    figure, y, kinds = new_figure(7.5, 3.8), np.array(levels), np.array(stages)
    axes, x = figure.subplots(), first + np.arange(1, len(y) + 1)
    usual = 5 if len(y) < 2000 else 2
    for stage, (color, marker) in _STAGES.items():
        if (shown := (kinds == stage) & ~np.isnan(y)).any():
            size = 10 if stage == "final" else usual
            axes.plot(x[shown], y[shown], marker, color=color, markersize=size, label=stage)
    if np.isnan(y).any():
        # On the lower edge, since they have no level.
        lost, edge = x[np.isnan(y)], axes.get_xaxis_transform()
        axes.plot(lost, 0 * lost + 0.02, "k|", transform=edge, label="lost or stale")
    label(axes, "reading", "power (dB, as the meter reads)", title)
    legend(figure, *axes.get_legend_handles_labels(), columns=7)
    return figure


def _curve(axes: Axes, values: np.ndarray, errors: np.ndarray, colour: str) -> None:
    index = np.arange(len(values))
    if len(values) <= _MARKED:
        line = "none" if len(values) <= _FEW else "-"
        axes.errorbar(index, values, errors, color=colour, marker="o", markersize=4, linestyle=line)
    else:
        axes.plot(index, values, color=colour)
        axes.fill_between(index, values - errors, values + errors, color=colour, alpha=0.25)
    axes.locator_params(axis="x", integer=True)


def response_figure(
    states: np.ndarray, deviations: np.ndarray, wiring: np.ndarray, factors: np.ndarray
) -> Figure:
    """``wiring`` and ``factors`` have the surface's shape."""
    figure = new_figure(9.5, 6.6)
    (size, phase), (order, dead) = figure.subplots(2, 2)
    _curve(size, abs(states), deviations / np.sqrt(2), _AMPLITUDE)
    label(size, "state", "amplitude", "States, up to a common factor and offset")
    size.set_ylim(0, 1.1)
    angles = np.angle(states)
    angles = np.unwrap(angles) if len(states) > _FEW else (angles + 0.1) % (2 * np.pi) - 0.1
    turns = deviations / np.sqrt(2) / np.maximum(abs(states), deviations + 1e-9)
    _curve(phase, np.degrees(angles), np.degrees(turns), _PHASE)
    label(phase, "state", "phase (deg)")

    indices = np.argsort(wiring.ravel()).reshape(wiring.shape)
    for axes, values, colours, title in (
        (order, indices, "viridis", "Wiring: each element's place in a command"),
        (dead, abs(factors), "gray", "Each element's amplitude; x is dead"),
    ):
        figure.colorbar(heat_map(axes, values, "column", "row", title, cmap=colours, vmin=0))
    rows, columns = np.divmod(wiring.ravel(), wiring.shape[1])
    # An arrow leads to the command's next element, where that is a neighbour.
    steps = np.flatnonzero(abs(np.diff(rows)) + abs(np.diff(columns)) == 1)
    arrows = columns[steps], rows[steps], 0.8 * np.diff(columns)[steps], 0.8 * np.diff(rows)[steps]
    order.quiver(*arrows, color="white", angles="xy", scale_units="xy", scale=1, width=0.004)
    dead.plot(*np.nonzero(factors == 0)[::-1], "x", color=_PHASE, markersize=5)
    return figure


def beams_figure(azimuth_deg: np.ndarray, beams: Mapping[str, np.ndarray]) -> Figure:
    """Each beam's power in dB along the azimuth, at its own elevation."""
    figure, top = new_figure(7.5, 4.2), max(x.max() for x in beams.values())
    axes, styles = figure.subplots(), looks(list(beams))
    for name, levels in beams.items():
        axes.plot(azimuth_deg, levels, label=name, markevery=[levels.argmax()], **styles[name])
    axes.set(xlim=(-90, 90), ylim=(top - 40, top + 2), xticks=range(-90, 91, 30))
    label(axes, "azimuth (deg)", "power over one element's (dB)", "Beams, by azimuth and elevation")
    legend(figure, *axes.get_legend_handles_labels())
    return figure
