"""Which files hold a surface's states: those of a folder, a glob or a list."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from irs_torch.core.errors import InputError, warn
from irs_torch.io.arrays import listed
from irs_torch.io.files import AnyPath
from irs_torch.io.formats.text import column_name
from irs_torch.io.formats.touchstone import is_touchstone

# What is measured beside a cell, to calibrate the fixture. A state may be a standard too.
_REFERENCE = re.compile(
    r"(^|_)(metal\w*|pec|plate|copper|empty|(no|without)_?(dut|ris|sample)|ref|reference"
    r"|background|bg|air|absorber|cal|calibration|thru|through)(\d*)(_|$)"
)
_STANDARD = re.compile(r"open|short|load|match")
_NUMBER = r"(\d+(?:\.\d+)?)"


def _natural(path: Path) -> list[Any]:
    """A key that puts state2 before state10."""
    parts = re.split(_NUMBER, str(path).lower())
    return [float(x) if i % 2 else x for i, x in enumerate(parts)]


def _without_references(name: str, files: list[Path]) -> list[Path]:
    kept = [x for x in files if not _REFERENCE.search(column_name(x.stem))]
    numbered = [x for x in kept if re.search(r"\d", x.stem)]
    if len(numbered) >= 2:
        kept = [x for x in kept if not _STANDARD.fullmatch(x.stem.lower())]
    if len(kept) < 2:
        return files
    if len(kept) < len(files):
        warn(
            f"{name}: {listed(x.name for x in files if x not in kept)} look like references, so "
            "they are no states, and correct none; to choose the files, name them with commas"
        )
    if 2 <= len(numbered) < len(kept):
        warn(
            f"{name}: {listed(x.name for x in kept if x not in numbered)} count as states too, "
            "though the others are numbered; move any reference out of the folder"
        )
    return kept


def controls_of(files: list[Path]) -> tuple[float, ...]:
    """The one number in which the files' names differ, such as the volts in cell_7.5V.s1p."""
    # A minus is a sign only where it cannot be a hyphen.
    found = [re.findall(rf"((?<![^_= ])-)?{_NUMBER}", x.stem) for x in files]
    if len(set(map(len, found))) > 1:
        return ()
    places = [tuple(float("".join(x)) for x in same) for same in zip(*found, strict=True)]
    varying = [x for x in places if len(set(x)) > 1]
    return varying[0] if len(varying) == 1 and len(set(varying[0])) == len(files) else ()


def files_of(source: AnyPath | Sequence[AnyPath]) -> list[Path]:
    """The files of a name, a folder, a glob or a list. A list keeps its order."""
    if not isinstance(source, str | os.PathLike):
        return [Path(x) for x in source]
    path, text = Path(source), os.fspath(source)
    if os.path.isdir(path):
        found = [x for x in path.iterdir() if is_touchstone(x) and not x.name.startswith(".")]
    elif os.path.exists(path) or not re.search(r"[,*?\[]", text):
        return [path]
    elif "," in text.strip(", ") and not glob.glob(text):
        first, *rest = (Path(x.strip()) for x in text.split(",") if x.strip())
        # A sweep puts its own folder before the whole list, and so only before the first name.
        folders = (Path(), *first.parents)
        return [first, *(next((f / x for f in folders if (f / x).exists()), x) for x in rest)]
    else:
        found = [Path(x) for x in glob.glob(text)]
    if not found:
        raise InputError(f"{text} has no Touchstone files; give one .s1p file for each state")
    return _without_references(text, sorted(found, key=_natural))
