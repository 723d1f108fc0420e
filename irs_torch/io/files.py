"""Bounded reads, and atomic writes that do not replace a different result."""

import csv
import io
import json
import math
import os
import uuid
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, InputWarning

AnyPath = str | os.PathLike[str]


def existing(path: AnyPath) -> Path:
    path = Path(path)
    if not path.is_file():
        state = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {state}; check the path")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty; save it again")
    return path


def readable(path: AnyPath, most: int | None = None) -> Path:
    """``path``, if it is a file within the size limit, packed or unpacked."""
    path = existing(path)
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with parsing(path, "zip archive"), zipfile.ZipFile(path) as archive:
            size = max(size, sum(entry.file_size for entry in archive.infolist()))
    check_bytes(path, size, most)
    return path


def check_bytes(path: Path, size: int, most: int | None = None) -> None:
    """``most`` is a limit on values, which raises the limit on bytes in proportion."""
    allowed = limits.FILE_BYTES * max(1, (most or 0) // limits.FILE_ENTRIES)
    if size > allowed:
        raise InputError(f"{path} is past the limit of {allowed >> 20} MB, unpacked; split it")


def check_entries(path: object, entries: int, most: int | None = None) -> None:
    if entries > (most := most or limits.FILE_ENTRIES):
        raise InputError(f"{path} is past the limit of {most} values; split it")


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into an ``InputError``."""
    try:
        yield
    except (InputError, InputWarning, PermissionError, BrokenPipeError):
        raise
    except Exception as error:
        raise InputError(f"{path} is cut short, damaged or not a {kind}; save it again") from error


def check_target(path: Path, data: bytes, overwrite: bool) -> None:
    """Refuse to put ``data`` in the place of a folder or of a different result."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    if not overwrite and path.exists() and path.read_bytes() != data:
        raise different(path)


def write(path: AnyPath, data: bytes, *, overwrite: bool = False) -> None:
    """Readers see the old file or the new one, never a part of either."""
    path = Path(path)
    check_target(path, data, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def unused(path: Path, word: str) -> Path:
    """A free name beside ``path``, such as log_edited_1.csv."""
    names = (path.with_stem(f"{path.stem}_{word}_{n}") for n in count(1))
    return next(x for x in names if not x.exists())


def different(path: Path) -> InputError:
    return InputError(
        f"{path} holds a different result; choose another place, "
        "or replace it with --force (overwrite=True in Python)"
    )


def check_folder(path: Path) -> None:
    """Refuse, before any work, a folder that could not be made or written to."""
    existing = next(p for p in (path, *path.absolute().parents) if p.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"{existing} is not a folder that can be written to; change --out")


def check_writable(path: Path) -> None:
    """Refuse, before any work, a file that could not be written."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name")
    check_folder(path.parent)


class OutputFolder:
    """A folder that belongs to one set of settings, which it keeps in settings.json."""

    def __init__(self, path: AnyPath, record: Any, names: Collection[str], force: bool) -> None:
        self.path = Path(path)
        self._marker = Path(path) / "settings.json"
        self._record = json.dumps(record, indent=1, sort_keys=True).encode() + b"\n"
        check_folder(self.path)
        if force:
            return
        # A failed run leaves only its settings, and those may be replaced.
        is_ours = self._marker.exists() and self._marker.read_bytes() == self._record
        others = [x for x in self.path.glob("*.*") if x != self._marker]
        if not is_ours and any(self._marker.exists() or x.name in names for x in others):
            raise different(self.path)

    def claim(self) -> None:
        write(self._marker, self._record, overwrite=True)

    def write(self, name: str, data: bytes) -> None:
        write(self.path / name, data, overwrite=True)


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        raise InputError("a result is NaN and was not saved; try less extreme settings")
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        # A spreadsheet would run it as a formula.
        return "'" + value
    return json.dumps(value) if isinstance(value, list | tuple) else value


def csv_bytes(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """A column for each key. A cell that a row lacks is left empty."""
    text = io.StringIO()
    columns = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode(errors="replace")
