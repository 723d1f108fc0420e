"""A text file that a run adds to while a person may have it open, and the folder around it.

The run's own copy is the whole one. If another program holds the file, as Excel does on Windows,
lines go to a spare file until it is free. If another program saves over it, that version is kept
under a new name.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from irs_torch.core.errors import InputError, warn
from irs_torch.io.files import check_folder, write
from irs_torch.io.formats.encoding import codec_of


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """For one run alone. The system frees the lock, however that run ends."""
    check_folder(folder)
    made = [x for x in (folder, *folder.parents) if not x.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path := folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is using {folder}; wait for it, or change --out") from None
    try:
        yield
    finally:
        # POSIX may delete a file that is still locked, and Windows only one that is not.
        with suppress(OSError):
            path.unlink()
        lock.release()
        with suppress(OSError):
            if os.name == "nt":
                path.unlink(missing_ok=True)
            for empty in made:
                empty.rmdir()


def unused(path: Path, word: str) -> Path:
    """A free name beside ``path``, such as log_edited_1.csv."""
    return next(
        x for n in count(1) if not (x := path.with_stem(f"{path.stem}_{word}_{n}")).exists()
    )


def _spare_of(path: Path) -> Path:
    return path.with_stem(f"{path.stem}_spare")


def fullest(path: Path) -> Path:
    """The file that holds all of a journal's lines."""
    return spare if (spare := _spare_of(path)).exists() else path


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(FileNotFoundError):
        return (found := path.stat()).st_size, found.st_mtime_ns
    return None


class Journal:
    """``lines`` lack their ends. A file that is taken over keeps its encoding and its line end."""

    def __init__(self, path: Path, is_new: bool) -> None:
        self.path, self._spare = path, _spare_of(path)
        self.lines: list[str] = []
        self._codec, self._end = "utf-8", "\n"
        # Excel ends the lines within a cell otherwise than its rows.
        self._other_ends: dict[int, str] = {}
        # The file that holds all lines, and how each file was last left.
        self._whole: Path | None = None
        self._is_behind = False
        self._stamps = {x: _stamp(x) for x in (path, self._spare)}
        if is_new:
            return
        data = fullest(path).read_bytes()
        # Latin-1 keeps the bytes of any legacy code page.
        self._codec = codec_of(data) or "latin-1"
        text = data.decode(self._codec).rstrip("\0\x1a")
        self._end = "\r\n" if "\r\n" in text else "\n"
        parts = re.split(r"(\r+\n|\r|\n)", text.rstrip("\r\n"))
        self.lines = parts[::2]
        self._other_ends = {i: x for i, x in enumerate(parts[1::2]) if x != self._end}
        if path.exists() and not data.startswith(path.read_bytes()):
            self._stamps[path] = None

    def _bytes(self, first: int = 0) -> bytes:
        lines = enumerate(self.lines[first:], first)
        return "".join(x + self._other_ends.get(i, self._end) for i, x in lines).encode(self._codec)

    def _put(self, path: Path, added: int | None) -> None:
        if (now := _stamp(path)) and now != self._stamps[path]:
            path.rename(kept := unused(self.path, "edited"))
            warn(f"{path} was saved by another program, and that version is now {kept.name}")
        if added is None or self._whole != path or now != self._stamps[path]:
            write(path, self._bytes(), overwrite=True)
        else:
            with path.open("ab") as file:
                file.write(self._bytes(len(self.lines) - added))
                file.flush()
                os.fsync(file.fileno())
        self._whole, self._stamps[path], self._is_behind = path, _stamp(path), False

    def _is_free(self) -> bool:
        with suppress(PermissionError), self.path.open("ab"):
            return True
        return False

    def save(self, added: int | None = None) -> None:
        """``added`` counts the new lines, if no others have changed."""
        with suppress(PermissionError):
            # Writing all lines again for each reading would slow a long run.
            if self._whole != self._spare or not self.path.exists() or self._is_free():
                self._put(self.path, added)
                self._spare.unlink(missing_ok=True)
                return
        warn(
            f"{self.path} is held by another program, such as Excel, so the whole log goes to "
            f"{self._spare.name} until it is free; a resume takes it from there"
        )
        try:
            self._put(self._spare, added)
        except PermissionError:
            # That is held too. The lines wait in memory.
            self._whole, self._is_behind = None, True

    def close(self) -> Path:
        """The file that holds all lines, after one more try for the journal's own name."""
        if self._is_behind or self._spare.exists():
            self.save(0)
        if not self._is_behind:
            return fullest(self.path)
        write(path := unused(self.path, "new"), self._bytes())
        return path
