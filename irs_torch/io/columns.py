"""Which of a table's columns are its values, and which label its rows."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from irs_torch.io.tables import Table, is_workbook
from irs_torch.io.text import counts, items, kind, reading
from irs_torch.io.titles import (
    KEYS,
    LABELS,
    UNITS,
    Column,
    in_order,
    joined,
    named,
    pairs_of,
    plain_name,
)
from irs_torch.utils.errors import InputError, listed, located, warn

# One column of values, or the two parts of a complex one.
Group = tuple[Column, ...]
DIGITS = "a digit an element"
# Labels that tell one measurement from another.
_GROUPING = ("measurement", "frequency", "place")
# A label such as 7, 7.0 or "beam 7".
_NUMBERED = re.compile(r"([^\d.,]*?) ?(\d{1,15})([.,]0*)?")


@dataclass(frozen=True)
class Request:
    """What the caller knows, which settles what a file leaves open.

    ``variable`` names the array, and ``flag`` is what an error advises for naming it. ``size`` is
    the length of one axis. ``exact`` says that an untitled table has no labels. With a
    ``receiver``, readings may be lost, and a list in a cell holds samples of one reading. ``unit``
    applies where the file names none. ``most`` replaces the limit on values, and ``columns``
    replaces a table's titles.
    """

    variable: str | None = None
    flag: str = "--variable"
    size: int | None = None
    pattern: bool = False
    exact: bool = False
    receiver: str = ""
    unit: str = ""
    most: int | None = None
    columns: Sequence[str] = ()


@dataclass(frozen=True)
class Block:
    """An array, with what its file says about it."""

    data: np.ndarray
    # The titles' unit, or "polar" for magnitudes joined with phases.
    unit: str = ""
    # What the first axis and the columns count, such as "pilot", where the file says so.
    down: str = ""
    across: str = ""
    # Each row's number, by the role of the column that gave it.
    keys: dict[str, np.ndarray] = field(default_factory=dict)
    # Each column's number, from its title.
    numbers: tuple[float, ...] = ()
    # Phrases for the report of how it was read.
    said: tuple[str, ...] = ()
    table: Table | None = None
    # A part of another block, taken only when asked for by name.
    spare: bool = False

    @property
    def is_untitled(self) -> bool:
        return self.table is not None and not any(x.title for x in self.table.columns)


def digit_rows(cells: Sequence[str], size: int | None) -> np.ndarray | None:
    """Split cells such as ``0110`` into digits. With fewer than four, one may be a number."""
    lengths, text = set(map(len, cells)), "".join(cells)
    if len(lengths) > 1 or not (text.isascii() and text.isdigit()):
        return None
    if min(lengths) < 4 and (lengths != {size} or len(cells) == size):
        return None
    return (np.frombuffer(text.encode(), np.uint8) - ord("0")).reshape(len(cells), -1)


def has_numbers(column: Column) -> bool:
    return "number" in map(kind, column.cells)


def families(columns: list[Column]) -> list[list[Group]]:
    """The columns of values, paired where complex, and grouped into series such as p1, p2, ..."""
    pairs: list[tuple[int, ...]] = [*pairs_of(columns)]
    paired = {i for pair in pairs for i in pair}
    singles = [(i,) for i, x in enumerate(columns) if i not in paired and x.role not in LABELS]
    found: dict[object, list[Group]] = defaultdict(list)
    for group in sorted(pairs + singles):
        x = columns[group[0]]
        key = (x.role, x.stem, x.unit, len(group), len(x.number)) if x.title else group
        found[key].append(tuple(columns[i] for i in group))
    return list(found.values())


def called(name: str, columns: list[Column]) -> list[Group]:
    """The columns that a variable's name stands for."""
    by_stem = [x for family in families(columns) for x in family if x[0].stem == plain_name(name)]
    return by_stem or [(x,) for x in columns if x.name == plain_name(name)]


def titles_of(groups: Sequence[Group]) -> str:
    return listed(x.title or f"column {x.at + 1}" for group in groups for x in group)


def _counted(table: Table, request: Request) -> Table:
    """Without titles, a first row or column that counts 0, 1, 2, ... labels the others."""
    columns = table.columns
    first = {"row": [x.cells[0] for x in columns], "column": list(columns[0].cells)}
    for side, line in first.items():
        count = len(table.lines) if side == "row" else len(columns)
        # The title of a lone column may be 0, as pandas writes it.
        is_counting = counts(line) or (side == "row" and line == ["0"])
        if count < 2 or count == request.size or not is_counting:
            continue
        # Among small whole numbers, such as state indices, a count may be values too.
        sample = columns[-9:][1:] or columns
        others = (reading(cell)[0] for x in sample for cell in x.cells[1:9])
        if all(x in range(max(17, len(line) + 1)) for x in others) and count - 1 != request.size:
            raise InputError(
                f"{table.path}: the first {side} ({listed(line)}) may be values or may number the "
                "others; add --elements, or delete it, or put a title above each column"
            )
        if side == "row":
            return table.taken(range(1, count))
        return replace(table, columns=[replace(columns[0], role="index"), *columns[1:]])
    return table


def _corrected(table: Table, request: Request) -> Table:
    """Correct the columns' roles by ``--columns``, or else by their cells."""
    columns, is_titled = table.columns, any(x.title for x in table.columns)
    if request.columns:
        if "setting" in ",".join(request.columns).lower().split(","):
            raise InputError("beside a pattern, --columns names the readings' file; skip a setting")
        with located(table.path):
            return replace(table, columns=named(columns, request.columns))
    # Empty columns at either side are a margin, unless they are pilots that were always lost.
    used = [i for i, x in enumerate(columns) if x.title or any(x.cells)]
    if is_titled or len(columns) != request.size:
        columns = [columns[i] for i in (used if is_titled else range(used[0], used[-1] + 1))]
    paired = {i for pair in pairs_of(columns) for i in pair}

    def role(i: int, x: Column) -> str:
        is_loose = not (x.number or x.unit or i in paired)
        is_text = not has_numbers(x) and (x.title or "word" in map(kind, x.cells))
        if is_loose and is_text and x.role not in LABELS:
            return "aside" if i else "index"
        if is_loose and len(columns) > 1 and (x.name == "i" or x.role == "angle"):
            return "index" if x.name == "i" else "place"
        return "value" if i and not x.title and not is_text else x.role

    table = replace(table, columns=[replace(x, role=role(i, x)) for i, x in enumerate(columns)])
    return table if is_titled or request.exact else _counted(table, request)


def _values(table: Table, request: Request) -> list[Group]:
    columns = table.columns
    found = families(columns)
    if request.variable and (chosen := called(request.variable, columns)):
        return chosen
    # In a workbook, the variable may have named the sheet.
    if request.variable and not is_workbook(table.path):
        warn(f"{table.path} has no column {request.variable!r}, so that name is not used for it")
    if not found:
        if (last := columns[-1]).name in ("measurement", "sample") and not counts(last.cells):
            return [(last,)]
        raise table.error(None, "every column is a label; give the values a title such as re")

    def rank(family: list[Group]) -> tuple[bool, ...]:
        """Prefer a title, then complex values, a series as long as wanted, and a named quantity."""
        first = family[0][0]
        is_titled = bool(first.title)
        is_complex = len(family[0]) == 2 or any(x[-1] in "ij)" for x in first.cells[:9] if x)
        # In a pattern's file, a lone column such as rx_power is a result.
        is_result = request.pattern and first.stem and not first.number
        is_named = first.role != "value" and not is_result
        return is_titled, is_titled and is_complex, len(family) == request.size, is_named

    if sum(map(len, found)) != request.size:
        strays = [
            x for x in found if len(x[0]) == 1 and x[0][0].number and x[0][0].role in ("re", "im")
        ]
        if strays and pairs_of(columns):
            raise table.error(None, f"{titles_of(strays[0])} lacks its other part; add it")
        best = max(map(rank, found[:64] + found[-64:]))
        found = [x for x in found if rank(x) == best]
        is_series = any(len(x) > 1 for x in found) and not all(x[0][0].number for x in found)
        ports = {x[0][0].stem for x in found if re.search(r"s\d\d", x[0][0].stem)}
        if is_series or len(ports) > 1 or len({x[0][0].unit for x in found}) > 1:
            raise InputError(
                f"{table.path} holds several quantities ({titles_of([x[0] for x in found])}); "
                f"choose with {request.flag}"
            )
    return sorted((x for family in found for x in family), key=lambda x: x[0].at)


def _filled(cells: Sequence[str]) -> list[str]:
    """A merged cell is saved in its first row alone, so an empty label is the one above it."""
    filled = [cells[0]]
    for cell in cells[1:]:
        filled.append(cell or filled[-1])
    return filled


def _keys(table: Table, labels: list[Column]) -> dict[str, np.ndarray]:
    """Each row's numbers, by role. "measurement" and "group" number the distinct labels."""
    labels = [replace(x, cells=_filled(x.cells)) for x in labels]
    grouping = [x for x in labels if x.role in _GROUPING]
    seen: dict[tuple[str, ...], int] = {}
    groups = [seen.setdefault(x, len(seen)) for x in zip(*(x.cells for x in grouping), strict=True)]
    keys = {x.role if x.role == "measurement" else "group": np.array(groups) for x in grouping}
    counters = [x for x in labels[::-1] if x.role in KEYS.values() and x.role not in _GROUPING]
    # Of two columns with one role, the one called pilot wins, or else the first with a title.
    for x in sorted(counters, key=lambda x: ("pilot" in x.name, bool(x.title))):
        found = [match for cell in x.cells if (match := _NUMBERED.fullmatch(cell))]
        if len(found) == len(x.cells) and len({match[1] for match in found}) == 1:
            keys[x.role] = np.array([int(match[2]) for match in found])
        elif 2 * len(found) > len(x.cells) and has_numbers(x):
            keys[x.role] = table.real(x).astype(int)
    return keys


def units_of(y: np.ndarray, unit: str) -> str | None:
    """The units of real readings. A negative "amplitude" has none: analysers call dBm that."""
    is_level = np.isrealobj(y) and unit in ("db", "power", "amplitude")
    return unit if is_level and not (unit == "amplitude" and (y < 0).any()) else None


def averaged(samples: np.ndarray, unit: str, request: Request) -> np.ndarray:
    """(rows, 1) from (rows, samples): the mean power for a power receiver, else the mean field."""
    if samples.shape[1] == 1:
        return samples
    units, is_complex = units_of(samples, unit) or request.unit, np.iscomplexobj(samples)
    if not is_complex and (not units or (units != "db" and (samples < 0).any())):
        raise InputError(
            "a reading's samples are averaged in power, and their unit is unclear; "
            "add --units db, power or amplitude, or a title such as power_dbm"
        )
    mean: Callable[[np.ndarray], Any] = partial(np.nanmean, axis=1, keepdims=True)
    # NumPy warns of a reading whose samples are all lost.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if is_complex and request.receiver == "power":
            return np.sqrt(mean(abs(samples) ** 2)) * np.exp(1j * np.angle(mean(samples)))
        if is_complex or units == "power":
            return mean(samples)
        if units == "db":
            return 10 * np.log10(mean(10 ** (samples / 10)))
        return np.sqrt(mean(samples**2))


def _unit_of(groups: list[Group]) -> str:
    """The unit written in the cells, or else the one that all the titles share."""
    if len(groups[0]) == 2:
        return "" if groups[0][1].role == "im" else "polar"
    written = {reading((items(x) or [x])[0])[1] for x in groups[0][0].cells[:9]} - {""}
    units = {UNITS.get(x, "") for x in written} or {x[0].unit for x in groups}
    return units.pop() if len(units) == 1 else ""


def block_of(table: Table, groups: list[Group], request: Request, spreads: bool = False) -> Block:
    """These columns, in their titles' order. A cell's samples are averaged, unless ``spreads``."""
    first = [x[0] for x in groups]
    lossy = bool(request.receiver)
    is_series = first[1:] and first[0].number and len({(x.stem, len(x.number)) for x in first}) == 1
    unit, data = _unit_of(groups), []
    for group in groups:
        values, *other = (table.numbers(x, lossy) for x in group)
        with located(table.path):
            values = joined(group[0], group[1], values, other[0], request.unit) if other else values
            data.append(averaged(values, unit, request) if lossy and not spreads else values)
    with located(table.path):
        order = in_order([x.number for x in first], "columns") if is_series else range(len(data))
    return Block(
        np.concatenate([data[i] for i in order], 1),
        unit,
        across=KEYS.get(first[0].stem, "") if is_series else "",
        numbers=tuple(first[i].number[-1] for i in order) if is_series else (),
        table=table,
    )


def grid_of(table: Table, request: Request) -> Block:
    """A table's values, with the numbers that label its rows."""
    rows = len(table.lines)
    table = _corrected(table, request)
    groups = _values(table, request)
    taken = {x.at for group in groups for x in group}
    # An empty cell is a lost reading, but a short row does not say which one is missing.
    if groups[1:] and (width := min(table.widths)) <= max(taken):
        raise table.error(
            table.widths.index(width), f"{width} values where others have {max(taken) + 1}; mend it"
        )
    others = [x for x in table.columns if x.at not in taken]
    keys = _keys(table, others)
    said = (
        f"columns {titles_of(groups)}" if groups[0][0].title else "",
        "below a row of labels" if len(table.lines) < rows else "",
        f"beside {titles_of([tuple(others)])}" if others else "",
    )
    cells = [x.lstrip("'") for x in groups[0][0].cells]
    if request.pattern and not request.exact and len(taken) == 1:
        if (digits := digit_rows(cells, request.size)) is not None:
            return Block(digits, keys=keys, said=(*said, DIGITS), table=table)
        # Eight digits are a setting and no number, so a shorter row has lost its leading zeros.
        if any(x.isdigit() and len(x) >= 8 for x in cells):
            row = min(range(len(cells)), key=lambda i: (cells[i].isdigit(), len(cells[i])))
            raise table.error(row, f"{cells[row][:40]!r} lacks digits; keep leading zeros")
    return replace(block_of(table, groups, request), keys=keys, said=said)
