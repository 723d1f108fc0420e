"""A sweep's scores against each setting that varies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from irs_torch.plots.style import LABELS, label, legend, look, new_figure

_METRICS = ("loss_db", "median_nmse_db", "floor_gap_db", "steps", "seconds")
_RATES = ("sum_rate", "min_rate", "net_rate")


def sweep_figure(rows: Sequence[Mapping[str, Any]], varying: Sequence[str]) -> Figure:
    """Lines are medians over everything else that varies; bars span the lowest to the highest."""
    names = [name for name in varying if name not in ("method", "seed")] or ["method"]
    metrics = [m for m in _METRICS if any(m in row for row in rows)] or ["trials"]
    if any("net_rate" in row for row in rows):
        metrics = [*_RATES, "seconds"]
    figure = new_figure(max(6, 3.4 * len(names)), 2.3 * len(metrics) + 0.6)
    panels = figure.subplots(len(metrics), len(names), squeeze=False, sharex="col", sharey="row")
    methods = list(dict.fromkeys(row["method"] for row in rows))
    lines = {}
    for (i, j), axes in np.ndenumerate(panels):
        metric, name = metrics[i], names[j]
        levels = list(dict.fromkeys(str(row[name]) for row in rows))
        for k, method in enumerate(methods):
            points = []
            for x, level in enumerate(levels):
                own = [r for r in rows if r["method"] == method and str(r[name]) == level]
                if values := [r[metric] for r in own if np.isfinite(r.get(metric, np.inf))]:
                    shift = 0.06 * (k - (len(methods) - 1) / 2)
                    points.append((x + shift, *np.percentile(values, (0, 50, 100))))
            if points:
                at, low, mid, high = np.array(points).T
                bars = axes.errorbar(
                    at, mid, [mid - low, high - mid], elinewidth=0.7, **look(method)
                )
                lines[method] = bars.lines[0]
        axes.set_xticks(range(len(levels)), levels, parse_math=False, fontsize=8)
        label(axes, name * (i == len(metrics) - 1), LABELS.get(metric, metric) * (j == 0))
        axes.yaxis.label.set_fontsize(9)
        if metric in ("steps", "seconds"):
            axes.set_yscale("log")
    legend(figure, list(lines.values()), list(lines))
    return figure
