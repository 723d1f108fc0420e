"""A user's readings against the fit."""

import numpy as np
from matplotlib.figure import Figure

from irs_torch.plots.style import label, legend, new_figure

_READ, _FIT = "#0072B2", "#D55E00"


def readings_figure(y: np.ndarray, fitted: np.ndarray, titles: list[str], unit: str) -> Figure:
    """One row of panels for each measurement; y and ``fitted`` are (measurements, pilots)."""
    parts = {unit: (y, fitted)}
    if np.iscomplexobj(fitted):
        parts = {"real part": (y.real, fitted.real), "imaginary part": (y.imag, fitted.imag)}
    figure = new_figure(4.2 * len(parts) + 3, 2.4 * len(y) + 0.5)
    widths = [3] * len(parts) + [2]
    panels = figure.subplots(len(y), len(widths), squeeze=False, width_ratios=widths)
    for row, (*along, against) in enumerate(panels):
        for axes, (name, (read, fit)) in zip(along, parts.items(), strict=True):
            seen = np.where(np.isfinite(read[row]), read[row], np.nan)
            lines = axes.plot(seen, "o", color=_READ, markersize=4)
            lines += axes.plot(fit[row], "x-", color=_FIT, markersize=4, linewidth=0.8)
            label(axes, "pilot", name, titles[row] if axes is along[0] else "")
            axes.locator_params(axis="x", integer=True)
            against.plot(fit[row], seen, "o", color=_READ, markersize=3)
        middle = float(np.mean(against.get_xlim()))
        against.axline((middle, middle), slope=1, color="#666666", linewidth=0.8)
        label(against, "fit", "reading")
    legend(figure, lines, ["reading", "fit"])
    return figure
