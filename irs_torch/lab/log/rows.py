"""A run's log: its ``head``, then one row for each reading (docs/reference/formats.md).

A resume reads it as ``estimate`` does. It adds rows in the file's own form, and changes no cell
but those of a reading that turns stale, whose value moves into its note.
"""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError, warn
from irs_torch.io.arrays import listed
from irs_torch.io.formats.encoding import read_text
from irs_torch.io.formats.text import Table, column_name, items
from irs_torch.io.measurements.log import log_of, log_table
from irs_torch.io.measurements.log_columns import split_log
from irs_torch.io.measurements.log_order import time_order, with_rows
from irs_torch.io.tables.cells import is_lost
from irs_torch.io.tables.column_roles import Sheet
from irs_torch.lab.bench import Bench, Row
from irs_torch.lab.log.head import (
    ABOUT,
    as_words,
    axes_of,
    entries_of,
    head_of,
    settings_of,
    sizes_line,
)
from irs_torch.lab.log.journal import Journal, fullest
from irs_torch.tasks.setup import Setup

_COLUMNS = {"db": ["power_db"], "power": ["power_linear"], "amplitude": ["amplitude"]}
_FIRST_CELLS = {"time": re.compile(r"\d{4}-\d\d-\d\dT"), "stage": re.compile("opening$")}
_SIZES = re.compile(r"\W*#\W*sizes\s*=", re.IGNORECASE)


def whole_rows(path: Path) -> Table:
    """Any log. A full disk or a power cut may have ended one of ours within its last row."""
    table = log_table(path)
    if not (table.separator and len(table.lines) > 2 and entries_of(table)):
        return table
    (_, titles), *_, (before, _), (last, _) = table.lines
    is_short = table.widths[last] < len(titles) <= table.widths[before]
    if not is_short or read_text(path).endswith("\n"):
        return table
    warn(f"{path}, line {last}, is cut short, and is left out")
    return replace(table, lines=table.lines[:-1])


def own_title(table: Table) -> str | None:
    """That of the readings in one of our logs, where a person may have added other powers."""
    ours = _COLUMNS.get("".join(entries_of(table).get("units", [])), [""])[0]
    titles = (column_name(x) for _, cells in table.lines[:200] for x in cells)
    return ours if ours and ours in titles else None


def state_indices(setting: Tensor, setup: Setup) -> Tensor:
    """(elements,), from physical coefficients."""
    indices = setup.world.playing(setting[None]).state_indices
    assert indices is not None
    return indices.flatten()


def _listed(values: Any) -> str:
    return f"[{as_words(values.tolist())}]"


def _shown(row: Row) -> str:
    return str(row.value) if row.array is None else _listed(row.array.flatten())


def _stated(table: Table) -> dict[str, Any]:
    return settings_of(table) | {
        k: x for k, x in entries_of(table).items() if k in (*ABOUT, "shared")
    }


def _check_same(path: Path, table: Table, own: Table) -> None:
    old, new = _stated(table), _stated(own)
    if names := sorted(name for name in old | new if old.get(name) != new.get(name)):
        raise InputError(
            f"{path} holds a different result, as its head differs in {listed(names)}; give the "
            "same settings, choose another --out, or replace it with --force"
        )


class LogFile:
    """A run of the same settings goes on in an existing log. ``about`` adds to those settings."""

    def __init__(self, path: Path, setup: Setup, about: Mapping[str, str], force: bool) -> None:
        self.path, self._setup = path, setup
        self._readings = _COLUMNS.get(setup.values.get("units", ""), ["re", "im"])
        titles, head = ["time", "stage", "setting", *self._readings, "note"], head_of(setup, about)
        # Each title's column, and each reading's line, both from 0.
        self._columns = {title: i for i, title in enumerate(titles)}
        self._lines: dict[int, int] = {}
        # How many lines a row takes, where a cell has line breaks.
        self._spans: dict[int, int] = {}
        self._separator, self._point, self._width = ",", ".", len(titles)
        self._sheets: tuple[Sheet, Sheet] | None = None
        is_new = force or not fullest(path).exists()
        table = None if is_new else whole_rows(fullest(path))
        if table:
            _check_same(path, table, Table(path, [], list(enumerate(head))))
        # An older log is replaced only once there is a reading to put in its place.
        self._is_held_back = force and fullest(path).exists()
        self._journal = Journal(path, is_new)
        self._axes = axes_of(table, None) if table else dict.fromkeys(setup.values["shared"], -1)
        if table:
            self._take_over(table)
        else:
            self._journal.lines += [*head, *[sizes_line(())] * bool(self._axes), ",".join(titles)]

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"{self.path} cannot be added to, since {cause}; undo that, or go on with another --out"
        )

    def _take_over(self, table: Table) -> None:
        """Find where each of our cells goes."""
        if table.separator in ("", " ") or all(len(cells) < 2 for _, cells in table.lines):
            raise self._refusal("its rows are not parted into columns by commas or semicolons")
        sizes = [self._setup.world.surface.elements]
        try:
            settings, readings = split_log(table, None, sizes, own_title(table), bool(self._axes))
        except InputError as error:
            if "--columns" not in str(error):
                raise
            raise self._refusal("its titles do not tell the setting and the reading") from None
        if not readings.columns[readings.taken[0][0]].title:
            raise self._refusal("its row of titles is gone")
        (setting, *more), (parts, *samples) = settings.taken, readings.taken
        titles = [column_name(x.title) for x in readings.columns]
        roles = [readings.columns[i].role for i in parts]
        is_as_ours = roles == self._readings or len(parts) == len(self._readings) == 1
        if more or samples or not is_as_ours:
            raise self._refusal("its settings or its readings are in another form than they were")
        line, cells = readings.rows[0]
        margin = len(dict(table.lines)[line]) - len(cells)
        # A column that was renamed is known by its first cell.
        found = {k: i for k, x in _FIRST_CELLS.items() for i, y in enumerate(cells) if x.match(y)}
        found |= {x: titles.index(x) for x in ("time", "stage", "note") if x in titles}
        found |= dict(zip(["setting", *self._readings], setting + parts, strict=True))
        self._columns = {title: margin + i for title, i in found.items()}
        self._separator, self._width = table.separator, max(table.widths.values())
        self._point = "," if any("," in x for x in readings.cells[parts[0]]) else "."
        lines = self._journal.lines
        starts = sorted({*table.widths, *table.blanks, *dict(table.comments), len(lines) + 1})
        self._spans = {a - 1: b - a for a, b in pairwise(starts) if b - a > 1}
        if "note" not in found:
            self._columns["note"], self._width = self._width, self._width + 1
            self._edit(readings.top - 1, {"note": "note"})
        self._lines = {i: line - 1 for i, (line, _) in enumerate(readings.rows)}
        # A remark or a cut row below the last would come to lie among the rows.
        for line in (x - 1 for x in table.widths.keys() - table.blanks if x > readings.rows[-1][0]):
            own = slice(line, line + self._spans.get(line, 1))
            lines[own] = [f"# {x}" for x in lines[own]]
        self._sheets = settings, readings

    def resume(self, bench: Bench, most: int) -> None:
        """Give the bench the log's latest rows, at ``most`` so many."""
        if not self._sheets:
            return
        world, order = self._setup.world, time_order(self._sheets[1])
        self._lines = {index: self._lines[row] for index, row in enumerate(order)}
        most = min(most, limits.LOG_ROWS, limits.LOG_ENTRIES // world.surface.elements)
        settings, readings = (with_rows(x, order[-most:]) for x in self._sheets)
        bench.taken, first, self._sheets = len(order), max(0, len(order) - most), None
        if all(map(is_lost, readings.cells[readings.taken[0][0]])):
            return
        shape, units = (world.surface.rows, world.surface.columns), self._setup.values.get("units")
        hardware = world.groups, world.states
        meter = world.receiver.name, units
        log = log_of(
            settings, readings, shape, *hardware, None, *meter, world.wiring, [*self._axes.values()]
        )
        if log.units != units:
            raise self._refusal(f"its readings are now {log.units}, not {units}")
        titles = [column_name(x.title) for x in readings.columns]
        stages = readings.cells[titles.index("stage")] if "stage" in titles else [""] * most
        played = log.pattern.reflection.T.to(world.device)
        for at, (setting, value) in enumerate(zip(played, np.moveaxis(log.y, -1, 0), strict=True)):
            bench.rows.append(bench.row(first + at, setting, value, stages[at].lower()))
        theirs, ours = settings.cells[settings.taken[0][0]][at], self._setting(setting)
        if not (items(theirs) and items(ours)) and theirs.lower().lstrip("'") != ours.lower():
            raise self._refusal(f"its settings are no longer written as in {ours[:20]}")

    def _setting(self, setting: Tensor) -> str:
        world = self._setup.world
        assert world.states
        indices = state_indices(setting, self._setup).numpy()
        bits = (len(world.states.values) - 1).bit_length()
        if len(indices) * bits % 4:
            return f"[{as_words(indices.tolist())}]"
        flat = np.unpackbits(indices.astype(np.uint8)[:, None], axis=1)[:, -bits:]
        return "0x" + np.packbits(flat).tobytes().hex().upper()[: flat.size // 4]

    def _record(self, line: int) -> list[str]:
        text = "\n".join(self._journal.lines[line : line + self._spans.get(line, 1)])
        cells = next(csv.reader([text], delimiter=self._separator, skipinitialspace=True))
        return cells + [""] * (self._width - len(cells))

    def _edit(self, line: int, changes: Mapping[str, str]) -> None:
        cells, count = self._record(line), self._spans.get(line, 1)
        for title in changes.keys() & self._columns:
            cells[self._columns[title]] = changes[title]
        text = io.StringIO()
        csv.writer(text, delimiter=self._separator, lineterminator="\n").writerow(cells)
        self._journal.lines[line : line + count] = text.getvalue().split("\n")[:-1]

    def added(self, row: Row) -> None:
        now = datetime.now().astimezone().isoformat(timespec="microseconds")
        cells = {"time": now, "stage": row.stage, "setting": self._setting(row.setting)}
        lost = "lost" if row.array is None else f"lost {_shown(row)}"
        cells["note"] = f"stale {_shown(row)}" if row.is_stale else lost * (not row.is_valid)
        value = complex(row.value) if row.array is None else row.array.flatten().numpy() + 0j
        for title, part in zip(self._readings, (value.real, value.imag), strict=False):
            text = repr(part) if row.array is None else _listed(part)
            cells[title] = text.replace(".", self._point) * row.is_valid
        is_resized = row.is_valid and row.array is not None and self._resize(row.array.shape)
        self._lines[row.index] = line = len(self._journal.lines)
        self._journal.lines.append("")
        self._edit(line, cells)
        self._is_held_back &= not row.is_valid
        if not self._is_held_back:
            self._journal.save(None if is_resized else 1)

    def _resize(self, shape: Sequence[int]) -> bool:
        """State the sizes in the head, if they are new."""
        if list(shape) == list(self._axes.values()):
            return False
        self._axes, lines = dict(zip(self._axes, shape, strict=True)), self._journal.lines
        for line in (i for i, x in enumerate(lines) if _SIZES.match(x)):
            lines[line] = sizes_line(shape)
        return True

    def revised(self, stale: list[Row]) -> None:
        for row in stale:
            own = self._record(line := self._lines[row.index])[self._columns["note"]]
            note = f"stale {_shown(row)} {own}".rstrip(" ")
            self._edit(line, dict.fromkeys(self._readings, "") | {"note": note})
        if not self._is_held_back:
            self._journal.save()

    def close(self) -> Path:
        """The file that holds all rows."""
        return self._journal.close()
