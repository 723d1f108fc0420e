"""Draw one score of flat rows along one setting, so that the figure also reads without colour."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter

from irs_torch.plots.style import LABELS, label, looks
from irs_torch.scores import KNOWN_RATES
from irs_torch.utils.names import RATE_GOALS

Row = dict[str, Any]

_TOLD, _LINEAR = "LS told the angles", "LMMSE told the covariance"
# For a score, the columns that are drawn beside it, and their dashes in turn.
_BOUNDS = {
    f"{x}_nmse_db": {"CRB": f"{x}_bound_db", _TOLD: f"{x}_oracle_db", _LINEAR: f"{x}_lmmse_db"}
    for x in ("mean", "median")
} | {"angle_error_db": {"hybrid bound": "angle_bound_db"}}
BOUND_COLUMNS = {column for beside in _BOUNDS.values() for column in beside.values()}
_RATES = {name: column for column, name in KNOWN_RATES.items()}
_THIN = ((0, (1, 1.5)), (0, (6, 1.5, 1, 1.5)), (0, (8, 3)))
_MOST_TICKS = 12


def tick(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(tick, value))
    if value is None:
        return "none"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _positions(axes: Axes, rows: Sequence[Row], axis: str) -> dict[str, float]:
    """Where each value of the axis lies. Words, pairs and None are spaced evenly."""
    values = {tick(row[axis]): row[axis] for row in rows}
    if not all(type(x) in (int, float) for x in values.values()):
        axes.set_xticks(range(len(values)), list(values), parse_math=False)
        axes.set_xlim(-0.5, len(values) - 0.5)
        return {name: index for index, name in enumerate(values)}
    ordered = np.sort(list(values.values()))
    if len(ordered) > 2 and ordered[0] > 0 and not axis.endswith("_db"):
        ratios = ordered[1:] / ordered[:-1]
        if np.allclose(ratios, ratios[0]):
            axes.set_xscale("log")
            axes.minorticks_off()
    if len(values) <= _MOST_TICKS:
        axes.set_xticks(list(values.values()), list(map(Formatter.fix_minus, values)))
    return values


def _points(rows: Sequence[Row], axis: str, positions: dict[str, float], score: str) -> np.ndarray:
    """x, the value and both ends of its bar, (4, points). What is infinite leaves a gap.

    Several rows at one x, as in a sweep, give their median and their range.
    """
    points = []
    for name, x in sorted(positions.items(), key=lambda item: item[1]):
        own = [r for r in rows if tick(r[axis]) == name and np.isfinite(r.get(score, np.inf))]
        if len(own) > 1:
            points.append((x, *np.percentile([row[score] for row in own], (50, 0, 100))))
        else:
            only = own[0] if own else {}
            points.append((x, *(only.get(score + end, np.nan) for end in ("", "_low", "_high"))))
    return np.nan_to_num(np.array(points, float).T, nan=np.nan, posinf=np.nan, neginf=np.nan)


def _grouped(rows: Sequence[Row], *keys: str) -> dict[tuple[str, ...], list[Row]]:
    groups: dict[tuple[str, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _name(pattern: str, estimator: str) -> str:
    return f"{pattern}, {estimator}" if estimator else pattern


def _draw_bound(
    axes: Axes, name: str, each: dict[str, np.ndarray], styles: dict[str, Row], dashes: Any
) -> None:
    """Patterns that share it get one line. A blind pattern's may be huge, and sets no limit."""
    distinct = {x.tobytes(): (pattern, x) for pattern, x in reversed(each.items())}.values()
    for pattern, (x, value) in distinct:
        style: Row = {"color": "black", "marker": "_" if len(x) == 1 else "", "markersize": 14}
        if len(distinct) > 1:
            style = styles[pattern] | {"markersize": 2.5}
        style["label"] = _name(name, pattern) if len(distinct) > 1 else name
        axes.add_artist(Line2D(x, value, linestyle=dashes, linewidth=0.8, **style))


def draw(
    axes: Axes, rows: Sequence[Row], axis: str, score: str, *, bounds: bool = True, goal: str = ""
) -> dict[str, Line2D]:
    """One line for each pattern and estimator, with its bars. Returns the legend's entries.

    ``goal`` is the rate that the columns of perfect CSI and of no surface refer to.
    """
    axis = axis or "pattern"
    positions, key, patterns = _positions(axes, rows, axis), {}, dict[str, Row]()
    lines = _grouped(rows, "pattern", "estimator")
    names = [own[0].get("label") or _name(*pair) for pair, own in lines.items()]
    styles = looks(names)
    for name, own in zip(names, lines.values(), strict=True):
        x, value, low, high = _points(own, axis, positions, score)
        (key[name],) = axes.plot(x, value, label=name, zorder=3, **styles[name])
        axes.vlines(x, low, high, color=styles[name]["color"], linewidth=0.8)
        patterns.setdefault(own[0]["pattern"], {k: styles[name][k] for k in ("color", "marker")})
    is_rate = score in (goal if goal in RATE_GOALS else "rate_bits", "net_rate")
    beside = _RATES if is_rate else _BOUNDS.get(score, {})
    top = np.inf if is_rate or "mean_lmmse_db" in rows[0] else axes.dataLim.y1
    beside = {name: x for name, x in beside.items() if bounds and any(x in row for row in rows)}
    for (name, column), dashes in zip(beside.items(), _THIN, strict=False):
        groups = _grouped([row for row in rows if column in row], "pattern").items()
        each = {pattern: _points(own, axis, positions, column)[:2] for (pattern,), own in groups}
        each = {pattern: x for pattern, x in each.items() if np.isfinite(x[1]).any()}
        if each:
            _draw_bound(axes, name, each, patterns, dashes)
            axes.update_datalim(np.concatenate([x.T[x[1] <= top] for x in each.values()]))
            key[name] = Line2D([], [], color="black", linestyle=dashes, linewidth=0.8)
    axes.autoscale_view()
    label(axes, LABELS.get(axis, axis), LABELS.get(score, score))
    return key
