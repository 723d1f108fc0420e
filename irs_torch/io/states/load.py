"""A surface's measured states: from a table, an array, or a Touchstone file for each."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.core import limits
from irs_torch.core.errors import InputError, located
from irs_torch.io.arrays import listed, report, sides
from irs_torch.io.files import AnyPath
from irs_torch.io.formats.any_file import read_any_table, read_complex
from irs_torch.io.formats.text import Table, column_name, number
from irs_torch.io.formats.touchstone import is_touchstone, read_touchstone
from irs_torch.io.states.carrier import at_carrier, in_ghz
from irs_torch.io.tables.pilot_numbers import occurrence
from irs_torch.io.tables.titles import Column, columns_of, is_polar, joined, pairs_of, series_of
from irs_torch.model.hardware.states import States

_ARRAYS = (".npy", ".npz", ".mat", ".h5", ".pt")
_LABELS = ("state", "state_index", "state_id", "state_no", "code", "bits", "bit", "index", "id")
# Each state's name, frequencies in GHz (or None) and values.
Curves = list[tuple[str, np.ndarray | None, np.ndarray]]


def _natural(path: Path) -> list[Any]:
    """A key that puts state2 before state10."""
    parts = re.split(r"(\d+(?:\.\d+)?)", str(path).lower())
    return [float(x) if i % 2 else x for i, x in enumerate(parts)]


def _files(source: AnyPath | Sequence[AnyPath]) -> list[Path]:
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
    return sorted(found, key=_natural)


def _header(table: Table) -> tuple[int, list[Column], list[tuple[int, int]]]:
    rows = [(line, columns_of(cells)) for line, cells in table.early_rows()]
    # A title may speak of amplitude and phase too, but it is not as wide as the rows.
    width = max(len(cells) for _, cells in table.lines[-3:])
    for line, columns in sorted(rows, key=lambda row: len(row[1]) != width):
        if pairs := pairs_of(columns):
            plain = [(i, j) for i, j in pairs if not (columns[i].stem or columns[i].number)]
            return line, columns, plain or pairs
    raise table.error(
        table.lines[0][0],
        "the header must name amplitude (or amplitude_db) and phase_deg, or re and im",
    )


def _numbered(table: Table, top: int, labels: list[str]) -> list[str]:
    """The different labels: in the order of their numbers if they count, else in the file's."""
    names = list(dict.fromkeys(labels))
    values = [number(name) for name in names]
    if not all(x is not None and x == int(x.real) and x.real >= 0 for x in values):
        return names
    digits = [str(int(x.real)) for x in values if x is not None]
    order = [int(x, 2 if set("".join(digits)) <= {"0", "1"} else 10) for x in digits]
    if sorted(order) not in (list(range(len(order))), list(range(1, len(order) + 1))):
        raise table.error(top, "the states have duplicates or gaps; number them 0, 1, ...")
    return [names[order.index(i)] for i in sorted(order)]


def _from_table(table: Table, carrier: float | None) -> tuple[Curves, str]:
    top, columns, pairs = _header(table)
    names = [column_name(x.title) for x in columns]
    records = list(table.records(top, [str(i) for i in range(len(columns))]))
    if not records:
        raise table.error(top, "no row lies below the header; list each state once")

    def column(i: int) -> np.ndarray:
        return np.array([table.real(line, names[i], row[str(i)]) for line, row in records])

    values = []
    for i, j in pairs:
        a, b = column(i), column(j)
        is_negative = is_polar(columns[j]) and columns[i].unit == "amplitude" and (a < 0).any()
        try:
            values.append(joined(columns[i], columns[j], a, b))
        except InputError as error:
            line = records[int((a < 0).argmax())][0] if is_negative else top
            raise table.error(line, str(error)) from None
    said = f"columns {listed(columns[i].title for pair in pairs for i in pair)}"
    at = next((i for i, x in enumerate(columns) if x.role == "frequency"), None)
    ghz = None if at is None else in_ghz(table.path, columns[at].title, column(at), carrier)
    label = next((names.index(x) for x in _LABELS if x in names), None)
    if len(pairs) > 1:
        first = [columns[i] for i, _ in pairs]
        is_twice = len({(x.stem, x.number) for x in first}) < len(first)
        is_ports = (
            any(re.fullmatch(r"s\d\d", x.stem) for x in first) and first[0].stem != first[1].stem
        )
        if label is not None or is_twice or is_ports or (ghz is None and len(records) > 1):
            raise table.error(top, f"several reflections stand in each row ({said}); keep one")
        order = np.argsort(series_of(first) or range(len(first)))
        return [(first[k].title, ghz, values[k]) for k in order], said
    if label is not None:
        labels = [row[str(label)].lower() for _, row in records]
        if ghz is not None and np.ptp(ghz) and len(set(labels)) == len(labels) > len(set(ghz)):
            label = None
    if label is None:
        labels = list(map(str, range(len(records)) if ghz is None else occurrence(ghz)))
    rows: dict[str, list[int]] = {}
    for index, name in enumerate(labels):
        rows.setdefault(name, []).append(index)
    if ghz is None and len(rows) < len(labels):
        raise table.error(top, "the states have duplicates; list each once, or add freq_ghz")
    return [
        (name, None if ghz is None else ghz[rows[name]], values[0][rows[name]])
        for name in _numbered(table, top, labels)
    ], said


def load_states(path: AnyPath | Sequence[AnyPath], frequency_ghz: float | None = None) -> States:
    """States count from 0: down a table's rows or by its ``state`` column, or file by file.

    ``path`` is a table or an array of coefficients; or Touchstone files, as a folder, a glob, a
    list or names with commas between. Values over frequency are taken at ``frequency_ghz``.
    """
    files = _files(path)
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else listed(files)
    curves: Curves
    if len(files) == 1 and files[0].suffix.lower() in _ARRAYS:
        data = read_complex(files[0], flag="the name states", preferred=("states",))
        if data.size != max(data.shape, default=1):
            raise InputError(f"{name} is {sides(data)}; save one coefficient for each state")
        curves = [(str(i), None, x) for i, x in enumerate(data.reshape(-1, 1))]
        said = ""
    elif len(files) == 1 and not is_touchstone(files[0]):
        curves, said = _from_table(read_any_table(files[0]), frequency_ghz)
    elif not 2 <= len(files) <= limits.STATES or not all(map(is_touchstone, files)):
        raise InputError(
            f"{name} is not 2 to {limits.STATES} Touchstone files, and each holds one state; "
            "give a folder, a glob in quotes, or names with commas, as in off.s1p,on.s1p"
        )
    else:
        curves = [(x.name, *read_touchstone(x)) for x in files]
        said = "S11"
    values = [
        complex(x[0]) if ghz is None else at_carrier(name, ghz, x, frequency_ghz)
        for _, ghz, x in curves
    ]
    if frequency_ghz is None and len({ghz[0] for _, ghz, _ in curves if ghz is not None}) > 1:
        raise InputError(f"{name} has its states at different frequencies; measure all at one")
    with located(name):
        states = States(tuple(values))
    is_swept = frequency_ghz and curves[0][1] is not None
    each = (
        f"{label} = {abs(z):.3g} at {np.angle(z, deg=True):.1f} deg"
        for (label, _, _), z in zip(curves, values, strict=True)
    )
    report(
        name,
        said,
        f"at {frequency_ghz:g} GHz" if is_swept else "",
        f"{len(values)} states",
        listed(each),
    )
    return states


def as_states(states: Any, frequency_ghz: float | None = None) -> States:
    """From coefficients, or from anything that ``load_states`` reads."""
    items = states if isinstance(states, list | tuple) and states else [states]
    if all(isinstance(x, os.PathLike) or (isinstance(x, str) and number(x) is None) for x in items):
        return load_states(states, frequency_ghz)
    return States.of(states)
