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
    """Lock the folder for one run. The system frees the lock, however that run ends."""
    check_folder(folder)
    made = [x for x in (folder, *folder.parents) if not x.exists()]
    try:
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"another run is using {folder}; wait for it, or change --out") from None
    try:
        with lock:
            yield
    finally:
        with suppress(OSError):
            (folder / ".lock").unlink(missing_ok=True)
            for empty in made:
                empty.rmdir()


def spare_of(path: Path) -> Path:
    return path.with_stem(f"{path.stem}_spare")


def whole_rows(path: Path) -> Table:
    """Read any log. Of one of ours, drop a last row that a full disk or a power cut left short."""
    table = log_table(path)
    titles = sum(bool(x.title) for x in table.columns)
    is_short = len(table.widths) > 1 and table.widths[-1] < titles <= table.widths[-2]
    if is_short and entries_of(table) and not path.read_bytes().rstrip(b"\0").endswith(b"\n"):
        warn(f"{path}, line {table.lines[-1]}, is cut short, and is left out")
        return table.taken(range(len(table.lines) - 1))
    return table


def own_title(table: Table) -> str | None:
    """The title of the readings in one of our logs. A person may have added similar columns."""
    ours = _COLUMNS.get("".join(entries_of(table).get("units", [])), [""])[0]
    return ours if ours and any(x.name == ours for x in table.columns) else None


def _stale_times(table: Table) -> set[datetime]:
    return {instant(x[1]) for note in table.notes if (x := _STALE.match(note))}


def without_stale(table: Table) -> Table:
    """Blank the readings that are marked as stale, so that they count as lost."""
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
    """One line of CSV, even if a cell has line breaks."""
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(" ".join(x.split()) for x in cells)
    return text.getvalue()


def _encoded(lines: Sequence[str]) -> bytes:
    return "".join(f"{x}\n" for x in lines).encode()


def _stamp(path: Path) -> tuple[int, int] | None:
    """Size and time of modification, which show that another program has saved the file."""
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None


class LogFile:
    """The log of a run on this ``bench``. ``about`` is what its head says beside the settings."""

    def __init__(self, path: Path, bench: Bench, about: Mapping[str, Any], force: bool) -> None:
        self.path, self._bench, self._setup = path, bench, bench.setup
        self._about = defaults_of(bench.setup) | dict(about)
        self._readings = _COLUMNS.get(bench.setup.settings.units or "", ["re", "im"])
        self._titles = ["time", "stage", "setting", *self._readings, "note"]
        # The head is written with the first valid reading. Until then, an older log stays.
        self._head: list[str] = []
        self._lines: list[str] = []
        self._times: list[str] = []
        self._latest = datetime.now(UTC)
        # Each file's stamp as we left it, and how many of the lines it holds; -1 to write it anew.
        self._files = {x: (_stamp(x), -1) for x in (path, spare_of(path)) if force}

    def _check_head(self, table: Table) -> None:
        """Refuse a log that was written with other settings."""

        def said(head: Sequence[str]) -> dict[str, Any]:
            headed = replace(table, head=head)
            about = {k: x for k, x in entries_of(headed).items() if k in (*ABOUT, "shared")}
            return settings_of(headed).given() | about

        old, new = said(table.head), said(head_of(self._setup, self._about))
        # An older head leaves out the defaults.
        old = {name: new[name] for name in defaults_of(self._setup)} | old
        if names := sorted(name for name in old | new if old.get(name) != new.get(name)):
            raise InputError(
                f"{table.path} holds a different result, as its head differs in {listed(names)}; "
                "give the same settings, choose another --out, or replace it with --force"
            )

    def _rewritten(self, table: Table) -> list[str]:
        """The table's rows as we write them, whatever a spreadsheet has done to them."""
        settings, readings = split_log(table, None, [], own_title(table))
        roles = [x.role for x in readings[0]]
        if settings[1:] or readings[1:] or (roles[1:] and roles != self._readings):
            raise InputError(
                f"{table.path} has its settings or readings in another form; "
                "undo that, or change --out"
            )
        cells = {x.name: x.cells for x in table.columns} | {"setting": settings[0][0].cells}
        for title, column in zip(self._readings, readings[0], strict=False):
            cells[title] = [x.replace(",", ".") for x in column.cells]
        columns = [cells.get(x, [""] * len(table.lines)) for x in self._titles[1:]]
        return [_line(row) for row in zip(self._times, *columns, strict=True)]

    def _is_unedited(self, data: bytes) -> bool:
        """Whether a file has our titles and rows, apart from the times, and ends with a newline."""
        saved = [x for x in data.decode(errors="replace").split("\n") if not x.startswith("#")]
        ours = [",".join(self._titles), *self._lines, ""]
        is_same = [x.partition(",")[2] for x in saved] == [x.partition(",")[2] for x in ours]
        return is_same and data.endswith(b"\n")

    def _take_over(self, path: Path) -> Table:
        """Continue this log or spare. Returns its table, with stale readings as lost."""
        table = in_time_order(whole_rows(path))
        self._check_head(table)
        times = [x.isoformat(timespec="microseconds") for x in times_of(table)]
        self._times = times or [self._now() for _ in table.lines]
        self._lines = self._rewritten(table)
        data = path.read_bytes()
        can_append = bool(times) and self._is_unedited(data)
        self._head = self._new_head([*axes_of(table, None).values()])
        self._lines += [f"# stale: {x.isoformat()}" for x in sorted(_stale_times(table))]
        if can_append:
            self._files[path] = _stamp(path), len(self._lines)
        # A log that only fell behind its spare was not edited, so no copy of it is kept.
        if path != self.path and self.path.exists() and data.startswith(self.path.read_bytes()):
            self._files[self.path] = _stamp(self.path), -1
        return without_stale(table)

    def _new_head(self, shape: Sequence[int]) -> list[str]:
        sizes = {"sizes": tuple(shape[:-1])} if shape[1:] else {}
        return [*head_of(self._setup, self._about | sizes), ",".join(self._titles)]

    def _now(self) -> str:
        """A unique time, since that is how a "# stale" comment names its row."""
        self._latest = max(datetime.now(UTC), self._latest + timedelta(microseconds=1))
        return self._latest.astimezone().isoformat(timespec="microseconds")

    def resume(self, most: int) -> None:
        """Continue an existing log, and give the bench at ``most`` so many of its latest rows."""
        found = [x for x in (spare_of(self.path), self.path) if x.exists() and x not in self._files]
        if not found:
            return
        table, bench = self._take_over(found[0]), self._bench
        world, units = self._setup.world, self._setup.settings.units
        most = min(most, limits.LOG_ROWS, limits.LOG_ENTRIES // world.surface.elements)
        bench.taken = len(table.lines)
        indices = range(max(0, bench.taken - most), bench.taken)
        log = read_log(
            table.taken(indices),
            elements=str(world.surface),
            groups=world.groups,
            states=world.states,
            receiver=world.receiver.name,
            units=units,
            variable=own_title(table),
            wiring=world.wiring,
            sizes=[*axes_of(table, None).values()],
        )
        rows = list(csv.DictReader((self._lines[i] for i in indices), self._titles))
        played = log.pattern.reflection.T.to(world.device)
        values = np.moveaxis(log.y, -1, 0)
        for index, row, setting, value in zip(indices, rows, played, values, strict=True):
            bench.rows.append(bench.row(index, setting, value, row["stage"].lower()))
        last = rows[-1]["setting"].lower().lstrip("'")
        if log.units != units or last != self._setting(played[-1]).lower():
            raise InputError(
                f"{self.path} now has its settings in another form, or its readings not as "
                f"{units}; undo that, or go on with another --out"
            )

    def _setting(self, setting: Any) -> str:
        """Its state indices as hex; as a list if their bits make no whole hex digits."""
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
            write(path, _encoded(self._head + self._lines), overwrite=True)
        else:
            with path.open("ab") as file:
                file.write(_encoded(self._lines[count:]))
                file.flush()
                os.fsync(file.fileno())
        self._files[path] = _stamp(path), len(self._lines)

    def save(self, is_last: bool = False) -> Path:
        """Returns the file that was written. If all are held, the lines wait in memory."""
        last_resort = [unused(self.path, "new")] if is_last else []
        for path in (self.path, spare_of(self.path), *last_resort):
            with suppress(PermissionError):
                self._append(path)
                if path == self.path:
                    spare_of(path).unlink(missing_ok=True)
                return path
            warn(f"{path} is held by another program, such as Excel; a spare log stands in for it")
        return self.path

    def _add(self, row: Row) -> None:
        def spelt(x: np.ndarray) -> str:
            words = as_words(x.ravel().tolist())
            return f"[{words}]" if x.ndim else words

        value = row.value.numpy()
        parts = (value.real, value.imag)[: len(self._readings)]
        cells = [spelt(x) if row.is_valid else "" for x in parts]
        note = ""
        if not row.is_valid:
            note = "stale" if row.is_stale else "lost"
            if row.is_stale or value.ndim:
                note += f" {spelt(value)}"
        self._times.append(self._now())
        setting = self._setting(row.setting)
        self._lines.append(_line([self._times[-1], row.stage, setting, *cells, note]))
        if row.is_valid and not self._head:
            self._head = self._new_head(value.shape)

    def extend(self, rows: list[Row]) -> None:
        """Log new rows, and mark those that have turned out to be stale."""
        for row in rows:
            if row.index < len(self._times):
                self._lines.append(f"# stale: {self._times[row.index]}")
            else:
                self._add(row)
        if rows and self._head:
            self.save()
