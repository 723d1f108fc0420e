"""A run's log: its settings as comments, then one row for each reading (docs/reference/formats.md).

It names no device and no file, so opening one never runs or reads anything else.
"""

import csv
import io
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from irs_torch.core.errors import InputError, located, warn
from irs_torch.io.files import check_folder, different, write
from irs_torch.io.formats.encoding import read_text
from irs_torch.io.formats.text import Table, number
from irs_torch.io.measurements.log import log_table, read_log
from irs_torch.lab.bench import Bench, Row
from irs_torch.scenario.pattern import Pattern
from irs_torch.settings.options import OPTIONS, check_options
from irs_torch.settings.places import DISTANCES, NORMALISED, PHYSICAL, SPACING
from irs_torch.tasks.setup import Setup, set_up

_TITLE = "irs-torch steer"
_SURFACE = ("elements", *SPACING, "bits", "beta")
_RECEIVER = ("receiver", "direct", "units", "floor")
_PLAIN = (*_SURFACE, *PHYSICAL, *DISTANCES, *NORMALISED, *_RECEIVER)
_LISTS = ("states", "groups", "calibration")
_ENTRY = re.compile(r"#\W*(\w+)\s*=(.*)")
_COLUMNS = {"db": ["power_db"], "power": ["power_linear"], "amplitude": ["amplitude"]}


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(_text, value))
    if isinstance(value, complex):
        return f"{value.real!r}{value.imag:+}j"
    return str(getattr(value, "name", value))


def _entries(setup: Setup) -> dict[str, str]:
    world, values = setup.world, setup.values
    found = {name: values[name] for name in _PLAIN if name in values}
    if world.states and "bits" not in values:
        found["states"] = world.states.values
    if world.groups:
        found["groups"] = world.groups.numbers
    if world.calibration is not None:
        found["calibration"] = world.calibration.tolist()
    return {name: _text(value) for name, value in found.items()}


def _words(table: Table) -> dict[str, list[str]]:
    """The entries of a log that ``steer`` wrote. A spreadsheet may have padded or split them."""
    if not any(_TITLE in text.lower() for _, text in table.comments[:8]):
        return {}
    entries = (_ENTRY.match(text.lower()) for _, text in table.comments)
    return {x[1]: re.findall(r'[^\s,;|"]+(?:,\d[^\s,;|"]*)*', x[2]) for x in entries if x}


def whole_rows(path: Path) -> Table:
    """Any log. A full disk or a power cut may have ended one of ours within its last row."""
    table = log_table(path)
    if not (table.separator and len(table.lines) > 2 and _words(table)):
        return table
    (_, titles), *_, (before, _), (last, _) = table.lines
    is_short = table.widths[last] < len(titles) <= table.widths[before]
    if not is_short or read_text(path).endswith("\n"):
        return table
    warn(f"{path}, line {last}, is cut short, and is left out")
    return replace(table, lines=table.lines[:-1])


def settings_of(table: Table) -> dict[str, Any]:
    """The checked settings in a log's head; none, unless ``steer`` wrote it."""
    found: dict[str, Any] = {}
    for name, words in _words(table).items():
        if name not in _PLAIN + _LISTS:
            continue
        if name not in _LISTS and OPTIONS[name].parse is str:
            found[name] = " ".join(words)
            continue
        numbers = [x for x in map(number, words) if x is not None]
        if not numbers or len(numbers) < len(words):
            raise InputError(f"{table.path}: {name} in its head is not made of numbers; mend it")
        if name not in ("states", "calibration"):
            numbers = [int(x.real) if x.real.is_integer() else x.real for x in numbers]
        found[name] = numbers if name in _LISTS or OPTIONS[name].count else numbers[0]
    with located(f"{table.path}, in its head"):
        return check_options(found)


def with_settings(pattern: Pattern, settings: dict[str, Any]) -> Pattern:
    """A log's settings count as a saved pattern's do, so that flags override them alike."""
    run = set_up(pattern, {k: x for k, x in settings.items() if k not in ("bits", "states")})
    world = run.world
    # A run repeats readings, so a repeated minimum must not be detected as the meter's floor.
    settings = {"floor": -1e100} | settings if world.receiver.units else settings
    pattern = replace(run.pattern, surface=world.surface, sector=world.sector)
    return replace(pattern, calibration=world.calibration, settings=settings)


def _csv(rows: list[list[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


class LogFile:
    """A run of the same settings goes on in an existing log. ``about`` adds to those settings."""

    def __init__(self, path: Path, setup: Setup, about: Mapping[str, str], force: bool) -> None:
        check_folder(path.parent)
        self.path, self._setup = path, setup
        self._readings = _COLUMNS.get(setup.values.get("units", ""), ["re", "im"])
        self._titles = ["time", "stage", "setting", *self._readings, "note"]
        entries = _entries(setup) | dict(about)
        lines = [_TITLE, *(f"{name} = {text}" for name, text in entries.items())]
        self._head = "".join(f"# {line}\n" for line in lines)
        self._table, self._is_begun = None, False
        if path.exists() and not force:
            self._table = table = whole_rows(path)
            own = Table(path, [], list(enumerate(self._head.splitlines())))
            same_run = all(_words(table).get(k) == [x] for k, x in about.items())
            if not same_run or settings_of(table) != settings_of(own):
                raise different(path)

    def _write(self, rows: list[list[str]]) -> None:
        write(self.path, (self._head + _csv([self._titles, *rows])).encode(), overwrite=True)
        self._is_begun = True

    def resume(self, bench: Bench) -> None:
        """Give the bench the rows that the log already has."""
        if not (table := self._table):
            return
        world = self._setup.world
        records = table.records(*table.header(self._titles))
        rows = [[x.get(name, "") for name in self._titles] for _, x in records]
        if any(row[3] for row in rows):
            hardware: dict[str, Any] = {"states": world.states, "groups": world.groups}
            receiver = world.receiver.name
            log = read_log(table, elements=str(world.surface), receiver=receiver, **hardware)
            played = log.pattern.reflection.T.to(world.device)
            for index, setting, value in zip(log.rows.tolist(), played, log.y, strict=True):
                bench.rows.append(row := bench.row(index, setting, value, rows[index][1].lower()))
                rows[index][2:-1] = self._cells(row)
        bench.taken = len(rows)
        self._write(rows)

    def _setting(self, setting: Tensor) -> str:
        world = self._setup.world
        assert world.states
        indices = state_indices(setting, self._setup).numpy()
        bits = (len(world.states.values) - 1).bit_length()
        if len(indices) * bits % 4:
            return f"[{_text(indices.tolist())}]"
        flat = np.unpackbits(indices.astype(np.uint8)[:, None], axis=1)[:, -bits:]
        return "0x" + np.packbits(flat).tobytes().hex().upper()[: flat.size // 4]

    def _cells(self, row: Row) -> list[str]:
        value, is_shown = complex(row.value), row.is_valid
        parts = (value.real, value.imag) if len(self._readings) == 2 else (value.real,)
        return [self._setting(row.setting), *(repr(x) * is_shown for x in parts)]

    def added(self, row: Row) -> None:
        note = f"stale {row.value}" if row.is_stale else "lost" * (not row.is_valid)
        now = datetime.now().astimezone().isoformat(timespec="milliseconds")
        cells = [now, row.stage, *self._cells(row), note]
        if not self._is_begun:
            # The file is first written here, so a run that gets no reading keeps an older log.
            self._write([cells])
            return
        with self.path.open("a", encoding="utf-8", newline="") as file:
            file.write(_csv([cells]))
            file.flush()
            os.fsync(file.fileno())

    def revised(self, stale: list[Row]) -> None:
        lines = self.path.read_text(encoding="utf-8").removeprefix(self._head).splitlines()
        rows = list(csv.reader(lines[1:]))
        for row in stale:
            rows[row.index][2:] = [*self._cells(row), f"stale {row.value}"]
        self._write(rows)


def state_indices(setting: Tensor, setup: Setup) -> Tensor:
    """(elements,), from physical coefficients."""
    indices = setup.world.playing(setting[None]).state_indices
    assert indices is not None
    return indices.flatten()
