"""Sort a table's columns into values, labels of the rows, and remarks."""

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from irs_torch.core.errors import InputError, warn
from irs_torch.io.arrays import Request, listed
from irs_torch.io.formats.text import MARKER, Line, Table, column_name
from irs_torch.io.tables.cells import Kind, is_imaginary, is_lost, kind_of, whole_numbers
from irs_torch.io.tables.header import SAMPLE, Outline, outline_of
from irs_torch.io.tables.index_labels import by_size, is_counter, is_labels, repeats_pilots
from irs_torch.io.tables.pilot_numbers import GROUPING
from irs_torch.io.tables.titles import (
    KEYS,
    LABELS,
    Column,
    column_words,
    columns_of,
    named_columns,
    pairs_of,
    word_for_each,
)

Group = tuple[int, ...]
_SUMMARIES = ("total", "totals", "sum", "mean", "average", "avg")


@dataclass(frozen=True)
class Sheet:
    """``cells`` is by column. ``taken`` holds a column, or a pair, for each column of values."""

    table: Table
    rows: list[Line]
    top: int
    caption: str
    columns: list[Column]
    cells: list[list[str]]
    taken: list[Group]
    labels: dict[str, int]
    keys: dict[str, np.ndarray]


def is_text(cells: list[str]) -> bool:
    kinds = (kind_of(cell) for cell in cells if cell)
    textual = all(kind in (Kind.WORD, Kind.STAMP, Kind.NEUTRAL) for kind in kinds)
    return textual and any(kind_of(cell) != Kind.NEUTRAL for cell in cells)


def check_rows(table: Table, found: Outline) -> None:
    for line, cells in found.rows:
        if len(cells) == 1 and MARKER.fullmatch(cells[0]):
            raise table.error(line, "a second block of data follows; save each in its own file")
        if cells[0].lower().strip(": ") in _SUMMARIES:
            raise table.error(line, f"{cells[0]!r} sums up the other rows; delete it")
        if len(cells) > found.width:
            raise table.error(
                line,
                f"{len(cells)} values under {found.width} columns; give each column a title, "
                "and with decimal commas separate the columns with semicolons",
            )


def _columns(
    table: Table, found: Outline, cells: list[list[str]], request: Request
) -> list[Column]:
    """The titles' roles, corrected by what stands below them."""
    columns = columns_of(found.titles) or [Column("")] * found.width
    if request.columns:
        if "setting" in (words := column_words(request.columns)):
            raise InputError("beside a pattern, --columns names the readings' file; skip a setting")
        return named_columns(word_for_each(words, len(columns), table.path), columns)
    paired = {i for pair in pairs_of(columns) for i in pair}
    for i, column in enumerate(columns):
        role, is_loose = column.role, not column.number and i not in paired
        if is_loose and is_text(cells[i]):
            role = role if role in LABELS else "index" if i == 0 else "aside"
        elif is_loose and role in ("i", "angle") and len(columns) > 1:
            role = "index" if role == "i" else "place"
        elif role == "index" and not column.title and (i or not whole_numbers(cells[i])):
            role = "value" if i and any(cells[i]) else "aside"
        elif is_loose and column.title and role == "value" and all(map(is_lost, cells[i])):
            role = role if len(columns) == request.size else "aside"
        columns[i] = replace(column, role=role)
    if len(columns) > 1 and not (request.exact or re.search("[a-zA-Z]", columns[0].title)):
        free = [x[:SAMPLE] for x, c in zip(cells, columns, strict=True) if c.role not in LABELS]
        if columns[0].role == "value" and len(free) > 1 and not found.titles:
            must_go = by_size(len(free), len(found.rows), request.size)
            pilots = request.size if not request.pattern and must_go is not False else None
            if (pilots and repeats_pilots(cells[0], free[1], pilots)) or is_labels(
                table.path, "column", cells[0], free[1:SAMPLE], must_go
            ):
                columns[0] = Column("", "index")
    return columns


def _chosen(table: Table, columns: list[Column], groups: list[Group], name: str) -> list[Group]:
    """The columns that a variable's name stands for."""
    singles: list[Group] = [(i,) for i in range(len(columns))]
    by_title = [x for x in singles if column_name(columns[x[0]].title) == column_name(name)]
    by_stem = [x for x in groups if columns[x[0]].stem == column_name(name)]
    titles = [x.title for x in columns if x.title]
    if not (by_stem or by_title):
        warn(
            f"{table.path} has no column {name!r}"
            + f" among {listed(titles)}" * bool(titles)
            + ", so that name is not used for it"
        )
    return by_stem or by_title or groups


def _are_numbers(cells: list[str]) -> bool:
    """Whether these could number the rows, in any order."""
    numbers = whole_numbers(cells)
    return numbers is not None and 0 <= min(numbers) <= max(numbers) <= len(cells)


def _values(
    table: Table, top: int, columns: list[Column], cells: list[list[str]], request: Request
) -> list[Group]:
    groups: list[Group] = list(pairs_of(columns))
    if groups:
        paired = {i for group in groups for i in group}
        kinds = {(columns[i].role, columns[i].stem) for i in paired}
        for i, x in enumerate(columns):
            if i not in paired and x.number and (x.role, x.stem) in kinds:
                raise table.error(top, f"the column {x.title} lacks its other part; add it")
    else:
        groups = [(i,) for i, x in enumerate(columns) if x.role not in LABELS]
    if not groups:
        # Under "pilot, measurement" the last column is the reading.
        last = [i for i, x in enumerate(cells) if any(x) and not is_text(x)][-1:]
        is_label = not last or is_counter(cells[last[0]])
        is_label = is_label or (columns[last[0]].role == "pilot" and _are_numbers(cells[last[0]]))
        # A later title with a unit shows that the values were meant to stand there.
        if (
            is_label
            or (len(columns) > 1 and columns[last[0]].role == "frequency")
            or any(x.unit for x in columns[last[0] + 1 :])
        ):
            raise table.error(top, "every column is a label; give the values a title such as re")
        groups = [(last[0],)]
    if request.variable is not None:
        groups = _chosen(table, columns, groups, request.variable)
    stems = Counter(columns[x[0]].stem for x in groups if columns[x[0]].number)
    if any(count > 1 for count in stems.values()):
        stem, count = stems.most_common(1)[0]
        strays = [x for x in groups if not columns[x[0]].number and columns[x[0]].stem != stem]
        if count == request.size:
            groups = [x for x in groups if columns[x[0]].stem == stem]
        elif strays:
            names = listed(columns[x[0]].title or f"column {x[0] + 1}" for x in strays)
            warn(
                f"{table.path}: {names} is read as values; delete it, or title it id, if it is not"
            )
    elif not request.pattern and len(groups) != request.size:
        groups = [x for x in groups if any(map(is_imaginary, cells[x[0]][:SAMPLE]))] or groups
        groups = [x for x in groups if columns[x[0]].role != "value"] or groups
    elif len(groups) != request.size:
        named = [x for x in groups if columns[x[0]].unit and not columns[x[0]].stem]
        groups = named if len(named) == 1 else groups
    first = [columns[x[0]] for x in groups]
    s_parameters = {x.stem for x in first if re.search(r"s\d\d", x.stem)}
    units = {x.unit for x in first if x.unit and not x.number}
    if len(s_parameters) > 1 or len(units) > 1:
        names = listed(sorted(s_parameters) if len(s_parameters) > 1 else (x.title for x in first))
        raise InputError(
            f"{table.path} holds several quantities ({names}); choose with {request.flag}"
        )
    return groups


def _key(table: Table, rows: list[Line], column: Column, cells: list[str]) -> np.ndarray | None:
    """A number for each row: its own, or one for each different label of a measurement."""
    if column.role in GROUPING and cells[0]:
        # A merged cell is saved as text in its first row alone.
        above = ""
        cells = [above := cell or above for cell in cells]
    if (numbers := whole_numbers(cells)) is not None:
        return np.array(numbers)
    if column.role in GROUPING:
        seen: dict[str, int] = {}
        return np.array([seen.setdefault(cell, len(seen)) for cell in cells])
    odd = [i for i, cell in enumerate(cells) if kind_of(cell) != Kind.NUMBER]
    if 0 < len(odd) < len(cells) / 2:
        name = column.title or "the first column"
        raise table.error(rows[odd[0]][0], f"{name} is {cells[odd[0]][:40]!r}; write its number")
    return None


def sheet_of(table: Table, request: Request) -> Sheet:
    found = outline_of(table, replace(request, exact=True) if request.columns else request)
    if not found.rows:
        raise InputError(f"{table.path} holds no numbers; save a numeric table")
    check_rows(table, found)
    cells = found.by_column()
    columns = _columns(table, found, cells, request)
    taken = _values(table, found.top, columns, cells, request)
    used = {i for group in taken for i in group}
    labels: dict[str, int] = {}
    keys: dict[str, np.ndarray] = {}
    for i, column in enumerate(columns):
        if i in used or column.role not in LABELS - {"aside"}:
            continue
        if (key := _key(table, found.rows, column, cells[i])) is None:
            continue
        # A second column of one role counts within the first, as a repeat within a position does.
        role = column.role if column.role not in keys else f"{column.role} {i}"
        if column.role == "index" and "index" in keys and not columns[labels["index"]].title:
            role = "index"
        if column.role == "pilot" and "pilot" in column.title.lower():
            role = "pilot"
        keys[role] = key
        if column.role in KEYS.values():
            labels[role] = i
    return Sheet(table, found.rows, found.top, found.caption, columns, cells, taken, labels, keys)
