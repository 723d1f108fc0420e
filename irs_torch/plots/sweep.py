"""A sweep's scores against each setting that varies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from irs_torch.plots.lines import draw
from irs_torch.plots.style import legend, new_figure

_METRICS = ("loss_db", "median_nmse_db", "floor_gap_db", "steps", "seconds")
_RATES = ("sum_rate", "min_rate", "net_rate")


def sweep_figure(rows: Sequence[Mapping[str, Any]], varying: Sequence[str]) -> Figure:
    """Lines are medians over everything else that varies, and bars their range.

    Where nothing else varies, a bar is the 95% interval, and an NMSE has its bounds beside it.
    """
    names = [name for name in varying if name not in ("method", "seed")] or ["method"]
    metrics = [m for m in _METRICS if any(m in row for row in rows)] or ["trials"]
    if any("sum_rate" in row for row in rows):
        metrics = [*_RATES, "seconds"]
    figure = new_figure(max(6, 3.4 * len(names)), 2.3 * len(metrics) + 0.9)
    panels = figure.subplots(len(metrics), len(names), squeeze=False, sharex="col", sharey="row")
    points = [{"estimator": "", **row, "pattern": row["method"]} for row in rows]
    lines: dict[str, Line2D] = {}
    for (i, j), axes in np.ndenumerate(panels):
        lines |= draw(axes, points, names[j], metrics[i], bounds=len(names) == 1)
        axes.label_outer()
        axes.yaxis.label.set_fontsize(9)
        if metrics[i] in ("steps", "seconds"):
            axes.set_yscale("log")
    legend(figure, list(lines.values()), list(lines), columns=max(3, 2 * len(names)))
    return figure
