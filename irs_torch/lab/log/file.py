"""A run's log: its head, then a row for each reading (docs/reference/formats.md).

It is only appended to. A reading that turns out to be stale gets a later comment with its time.
If a person has edited the file, that copy is kept under a new name, and ours is written afresh.
If another program holds it, as Excel does on Windows, a spare file stands in until it is free.
"""

import csv
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from irs_torch.experiments.setup import Setup
from irs_torch.io.files import check_folder, unused, write
from irs_torch.io.logs import in_time_order, instant, log_table, read_log, split_log, times_of
from irs_torch.io.tables import Table
from irs_torch.io.titles import Column
from irs_torch.lab.bench import Bench, Row, state_indices
from irs_torch.lab.log.head import (
    ABOUT,
    as_words,
    axes_of,
    defaults_of,
    entries_of,
    head_of,
    settings_of,
)
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, listed, warn

_COLUMNS = {"db": ["power_db"], "power": ["power_linear"], "amplitude": ["amplitude"]}
_STALE = re.compile(r"# stale: (\d{4}-\d\d-\d\d.[\d:.]+[-+\d:z]*)", re.IGNORECASE)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """For one run alone. The system frees the lock, however that run ends."""
    check_folder(folder)
    made = [x for x in (folder, *folder.parents) if not x.exists()]
    try:
        lock = FileLock(path := folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is using {folder}; wait for it, or change --out") from None
    try:
        with lock:
            yield
    finally:
        with suppress(OSError):
            path.unlink(missing_ok=True)
            for empty in made:
                empty.rmdir()


def spare_of(path: Path) -> Path:
    return path.with_stem(f"{path.stem}_spare")


def whole_rows(path: Path) -> Table:
    """Any log. A full disk or a power cut may have ended one of ours within its last row."""
    table = log_table(path)
    titles = sum(bool(x.title) for x in table.columns)
    is_short = len(table.widths) > 1 and table.widths[-1] < titles <= table.widths[-2]
    if is_short and entries_of(table) and not path.read_bytes().rstrip(b"\0").endswith(b"\n"):
        warn(f"{path}, line {table.lines[-1]}, is cut short, and is left out")
        return table.taken(range(len(table.lines) - 1))
    return table


def own_title(table: Table) -> str | None:
    """That of the readings in one of our logs, where a person may have added other powers."""
    ours = _COLUMNS.get("".join(entries_of(table).get("units", [])), [""])[0]
    return ours if ours and any(x.name == ours for x in table.columns) else None


def _stale_times(table: Table) -> set[datetime]:
    return {instant(x[1]) for note in table.notes if (x := _STALE.match(note))}


def without_stale(table: Table) -> Table:
    """With those readings as lost."""
    if not (stale := _stale_times(table)):
        return table
    if not stale.intersection(times := times_of(table)):
        raise InputError(
            f"{table.path} marks readings as stale by times that no row has; "
            "restore its times, or delete those marks and their rows"
        )
    own = {x.at for group in split_log(table, None, [], own_title(table))[1] for x in group}

    def blanked(column: Column) -> Column:
        pairs = zip(column.cells, times, strict=True)
        return replace(column, cells=["" if time in stale else cell for cell, time in pairs])

    return replace(table, columns=[blanked(x) if x.at in own else x for x in table.columns])


def _line(cells: Sequence[str]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="").writerow(
        " ".join(x.split()) for x in cells
    )
    return text.getvalue()


def _stamp(path: Path) -> tuple[int, int] | None:
    return ((found := path.stat()).st_size, found.st_mtime_ns) if path.exists() else None


class LogFile:
    """A run of the same settings goes on in an existing log. ``about`` adds to those settings."""

    def __init__(self, path: Path, setup: Setup, about: Mapping[str, str], force: bool) -> None:
        self.path, self._setup, self._about = path, setup, defaults_of(setup) | dict(about)
        self._readings = _COLUMNS.get(setup.settings.units or "", ["re", "im"])
        self._titles = ["time", "stage", "setting", *self._readings, "note"]
        # The head is written with the first sound reading. Until then, an older log stays.
        self._head: list[str] = []
        self._lines: list[str] = []
        self._times: list[str] = []
        self._latest = datetime.now(UTC)
        # For each file of ours: how it was last left, and how many of the lines it holds.
        self._files = {x: (_stamp(x), -1) for x in (path, spare_of(path)) if force}
        found = [x for x in (spare_of(path), path) if x.exists() and not force]
        self._table = self._take_over(found[0]) if found else None

    def _take_over(self, path: Path) -> Table:
        table, defaults = in_time_order(whole_rows(path)), defaults_of(self._setup)
        # An older head leaves the defaults unsaid.
        unsaid = [f"# {k} = {x}" for k, x in defaults.items() if k not in entries_of(table)]
        heads = [*table.head, *unsaid * bool(entries_of(table))], head_of(self._setup, self._about)
        old, new = (
            settings_of(x).given()
            | {k: y for k, y in entries_of(x).items() if k in (*ABOUT, "shared")}
            for x in (replace(table, head=head) for head in heads)
        )
        if names := sorted(name for name in old | new if old.get(name) != new.get(name)):
            raise InputError(
                f"{path} holds a different result, as its head differs in {listed(names)}; "
                "give the "
                "same settings, choose another --out, or replace it with --force"
            )
        settings, readings = split_log(table, None, [], own_title(table))
        roles = [x.role for x in readings[0]]
        if settings[1:] or readings[1:] or (roles[1:] and roles != self._readings):
            raise InputError(
                f"{path} has its settings or readings in another form; undo that, or change --out"
            )
        cells = {x.name: x.cells for x in table.columns} | {"setting": settings[0][0].cells}
        self._times = [x.isoformat(timespec="microseconds") for x in times_of(table)]
        self._times = self._times or [self._now() for _ in table.lines]
        cells |= {
            k: [x.replace(",", ".") for x in y.cells]
            for k, y in zip(self._readings, readings[0], strict=False)
        }
        columns = [self._times, *(cells.get(x, [""] * len(table.lines)) for x in self._titles[1:])]
        self._lines = [*map(_line, zip(*columns, strict=True))]
        kept = path.read_bytes().decode(errors="replace").split("\n")
        rows = [x.partition(",")[2] for x in (",".join(self._titles), *self._lines, "")]
        is_ours = [x.partition(",")[2] for x in kept if not x.startswith("#")] == rows and not kept[
            -1
        ]
        is_ours = is_ours and bool(times_of(table))
        self._head = self._new_head([*axes_of(table, None).values()])
        self._lines += [f"# stale: {x.isoformat()}" for x in sorted(_stale_times(table))]
        if is_ours:
            self._files[path] = _stamp(path), len(self._lines)
        # While the spare stood in, the log itself fell behind.
        if (
            self.path.exists()
            and path != self.path
            and path.read_bytes().startswith(self.path.read_bytes())
        ):
            self._files[self.path] = _stamp(self.path), -1
        return without_stale(table)

    def _new_head(self, shape: Sequence[int]) -> list[str]:
        sizes = {"sizes": tuple(shape[:-1])} if shape[1:] else {}
        return [*head_of(self._setup, self._about | sizes), ",".join(self._titles)]

    def _now(self) -> str:
        """Each row's time is its own, since a mark of staleness names it."""
        self._latest = max(datetime.now(UTC), self._latest + timedelta(microseconds=1))
        return self._latest.astimezone().isoformat(timespec="microseconds")

    def resume(self, bench: Bench, most: int) -> None:
        """Give the bench the log's latest rows, at ``most`` so many."""
        if not (table := self._table):
            return
        world = self._setup.world
        units = self._setup.settings.units
        bench.taken = len(table.lines)
        first = max(
            0,
            bench.taken - min(most, limits.LOG_ROWS, limits.LOG_ENTRIES // world.surface.elements),
        )
        log = read_log(
            table := table.taken(range(first, bench.taken)),
            elements=str(world.surface),
            groups=world.groups,
            states=world.states,
            receiver=world.receiver.name,
            units=units,
            variable=own_title(table),
            wiring=world.wiring,
            sizes=[*axes_of(table, None).values()],
        )
        rows = csv.reader(self._lines[first : bench.taken])
        played, values = log.pattern.reflection.T.to(world.device), np.moveaxis(log.y, -1, 0)
        for index, (row, setting, value) in enumerate(
            zip(rows, played, values, strict=True), first
        ):
            bench.rows.append(bench.row(index, setting, value, row[1].lower()))
        if log.units != units or row[2].lower().lstrip("'") != self._setting(setting).lower():
            raise InputError(
                f"{self.path} now has its settings in another form, "
                f"or its readings not as {units}; "
                "undo that, or go on with another --out"
            )

    def _setting(self, setting: Any) -> str:
        states = self._setup.world.states
        assert states
        indices = state_indices(setting, self._setup).numpy()
        bits = (len(states.values) - 1).bit_length()
        if len(indices) * bits % 4:
            return f"[{as_words(indices.tolist())}]"
        flat = np.unpackbits(indices.astype(np.uint8)[:, None], axis=1)[:, -bits:]
        return "0x" + np.packbits(flat).tobytes().hex().upper()[: flat.size // 4]

    def _append(self, path: Path) -> None:
        stamp, count = self._files.get(path, (None, -1))
        if path.exists() and _stamp(path) != stamp:
            path.rename(kept := unused(self.path, "edited"))
            warn(f"{path} was saved by another program, and that version is now {kept.name}")
        if count < 0 or not path.exists():
            write(
                path, "".join(f"{x}\n" for x in self._head + self._lines).encode(), overwrite=True
            )
        else:
            with path.open("ab") as file:
                file.write("".join(f"{x}\n" for x in self._lines[count:]).encode())
                file.flush()
                os.fsync(file.fileno())
        self._files[path] = _stamp(path), len(self._lines)

    def save(self, is_last: bool = False) -> Path:
        """The file that holds all lines. If every one is held, they wait in memory."""
        for path in (self.path, spare_of(self.path), *[unused(self.path, "new")] * is_last):
            with suppress(PermissionError):
                self._append(path)
                if path == self.path:
                    spare_of(path).unlink(missing_ok=True)
                return path
            warn(f"{path} is held by another program, such as Excel; a spare log stands in for it")
        return self.path

    def added(self, row: Row) -> None:
        def spelt(x: Any) -> str:
            return repr(x) if row.array is None else f"[{as_words(x.tolist())}]"

        value = row.value if row.array is None else row.array.flatten().numpy()
        parts = [spelt(x) * row.is_valid for x in (value.real, value.imag)[: len(self._readings)]]
        note = "stale" if row.is_stale else "lost" * (not row.is_valid)
        note += f" {spelt(value)}" * (row.is_stale or (bool(note) and row.array is not None))
        self._times.append(self._now())
        self._lines.append(
            _line([self._times[-1], row.stage, self._setting(row.setting), *parts, note])
        )
        if row.is_valid and not self._head:
            self._head = self._new_head(() if row.array is None else row.array.shape)
        if self._head:
            self.save()

    def revised(self, stale: list[Row]) -> None:
        self._lines += [f"# stale: {self._times[row.index]}" for row in stale]
        if self._head:
            self.save()
