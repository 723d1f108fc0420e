"""The power of a run's readings, in the order that they came."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from irs_torch.plots.style import label, legend, new_figure

_STAGES = {
    "opening": ("#666666", "x"),
    "check": ("#E69F00", "s"),
    "beams": ("#56B4E9", "^"),
    "search": ("#0072B2", "."),
    "greedy": ("#009E73", "."),
    "again": ("#CC79A7", "+"),
    "final": ("#D55E00", "*"),
}


def steering_figure(
    stages: Sequence[str], levels: Sequence[float], title: str, first: int = 0
) -> Figure:
    """``levels`` are in dB, and NaN where a reading was lost or stale; ``first`` came before."""
    figure, y, kinds = new_figure(7.5, 3.8), np.array(levels), np.array(stages)
    axes, x = figure.subplots(), first + np.arange(1, len(y) + 1)
    for stage, (color, marker) in _STAGES.items():
        if (shown := (kinds == stage) & ~np.isnan(y)).any():
            size = 10 if stage == "final" else 5 if len(y) < 2000 else 2
            axes.plot(x[shown], y[shown], marker, color=color, markersize=size, label=stage)
    if np.isnan(y).any():
        # On the lower edge, since they have no level.
        lost, edge = x[np.isnan(y)], axes.get_xaxis_transform()
        axes.plot(lost, 0 * lost + 0.02, "k|", transform=edge, label="lost or stale")
    label(axes, "reading", "power (dB, as the meter reads)", title)
    legend(figure, *axes.get_legend_handles_labels(), columns=7)
    return figure
