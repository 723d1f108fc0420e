"""A log's rows in the order that they were read, since the fit takes slow change for drift."""

import re
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from irs_torch.core.errors import warn
from irs_torch.io.formats.text import column_name, number
from irs_torch.io.tables.cells import reading
from irs_torch.io.tables.column_roles import Sheet

_TIME = re.compile(r"(^|_)(time|timestamp|date|datetime|utc|elapsed|clock|epoch|seconds|t)(_|$)")
_COUNT = re.compile(r"step|iter|iteration|index|idx|no|nr|n")
_CLOCK = re.compile(r"(.*?)[ T]?(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?")
# Readings are sorted if so many steps between them go one way, but for this share.
_FEWEST_STEPS, _OTHER_WAY = 11, 0.05


def _dated(cells: list[str]) -> np.ndarray | None:
    """Seconds, from ISO 8601 with a date."""
    if not re.match(r"\d{4}-\d\d-\d\d", cells[0]):
        return None
    try:
        stamps = [datetime.fromisoformat(x.upper()) for x in cells]
    except ValueError:
        return None
    return np.array([x.replace(tzinfo=x.tzinfo or UTC).timestamp() for x in stamps])


def _undated(cells: list[str]) -> np.ndarray | None:
    """Plain numbers, or the clock within one day; a day and a month may stand either way round."""
    if None not in (numbers := list(map(number, cells))):
        return np.array(numbers).real
    clocks = [x for x in map(_CLOCK.fullmatch, cells) if x]
    if len(clocks) < len(cells) or len({x[1] for x in clocks}) > 1:
        return None
    parts = [[number(part or "0") for part in x.groups()[1:]] for x in clocks]
    return np.asarray(np.array(parts).real @ [3600, 60, 1])


def _is_sorted(levels: np.ndarray) -> bool:
    steps = np.sign(np.diff(levels[np.isfinite(levels)]))
    up, down = (steps > 0).sum(), (steps < 0).sum()
    return bool(up + down >= _FEWEST_STEPS and min(up, down) <= _OTHER_WAY * (up + down))


def time_order(sheet: Sheet) -> np.ndarray:
    """Of the rows of a sheet that takes the readings.

    A time without a date, or a count, may start again within a log, so it serves only where the
    rows were sorted by their readings.
    """
    levels = np.array([reading(x) for x in sheet.cells[sheet.taken[0][0]]], complex).real
    titles = [column_name(x.title) for x in sheet.columns]
    times = [x for title, x in zip(titles, sheet.cells, strict=True) if _TIME.search(title)]
    counts = [x for title, x in zip(titles, sheet.cells, strict=True) if _COUNT.fullmatch(title)]
    found = list(map(_dated, times))
    found += list(map(_undated, times + counts)) if _is_sorted(levels) else []
    keys = [x for x in found if x is not None]
    order = np.lexsort(keys[::-1]) if keys else np.arange(len(levels))
    if _is_sorted(levels[order]):
        warn(
            f"{sheet.table.path} seems sorted by its readings, and no times undo that; the fit "
            "takes their trend for drift, so put the rows back in the order that they were read"
        )
    return order


def with_rows(sheet: Sheet, order: np.ndarray) -> Sheet:
    cells = [[column[i] for i in order] for column in sheet.cells]
    return replace(sheet, rows=[sheet.rows[i] for i in order], cells=cells)
