"""The values of a table, apart from the columns that label them or remark on them."""

import re
from bisect import bisect
from dataclasses import replace

import numpy as np

from irs_torch.core.errors import InputError, located, warn
from irs_torch.io.arrays import Block, Request, in_order, listed
from irs_torch.io.files import check_entries
from irs_torch.io.formats.text import Table, items, number
from irs_torch.io.tables.cells import is_imaginary, reading, unit_of
from irs_torch.io.tables.column_roles import Sheet, sheet_of
from irs_torch.io.tables.samples import averaged
from irs_torch.io.tables.titles import KEYS, UNITS, Column, column_of, is_polar, joined, series_of

# No phase or state index has this many digits.
_DIGIT_ROW = 4
DIGITS = "a digit an element"


def digit_rows(cells: list[str], size: int | None = None) -> np.ndarray | None:
    """Rows such as ``0110``, as a digit an element; None for ordinary numbers."""
    lengths = {len(cell) for cell in cells}
    if len(lengths) > 1 or not re.fullmatch(r"[0-9]+", "".join(cells)):
        return None
    if min(lengths) < _DIGIT_ROW and (lengths != {size} or len(cells) == size):
        return None
    digits = np.frombuffer("".join(cells).encode(), np.uint8) - ord("0")
    return digits.reshape(len(cells), -1)


def _plain(cells: list[str]) -> np.ndarray | None:
    """The quick way, for cells that are all finite real numbers."""
    try:
        plain = np.array(list(map(float, cells)))
    except ValueError:
        return None
    return plain if np.isfinite(plain).all() and "_" not in "".join(cells) else None


def _lists(sheet: Sheet, index: int, request: Request) -> np.ndarray:
    """(rows, items). Only lists of samples may differ in length, and are padded with NaN."""
    rows: list[np.ndarray] = []
    for (line, _), cell in zip(sheet.rows, sheet.cells[index], strict=True):
        inside = items(cell) or [cell]
        if (row := _plain(inside)) is None:
            values = [reading(x, request.lossy) for x in inside]
            if None in values:
                slip = inside[values.index(None)][:40]
                raise sheet.table.error(line, f"{slip!r} is not a finite number; mend it")
            row = np.array(values, complex)
            row = row if any(map(is_imaginary, inside)) else row.real
        if rows and len(row) != len(rows[0]) and not request.receiver:
            raise sheet.table.error(
                line, f"a list of {len(row)} where the first has {len(rows[0])}; mend it"
            )
        rows.append(row)
    width = max(map(len, rows))
    check_entries(sheet.table.path, len(rows) * width)
    data = np.full(
        (len(rows), width), np.nan, complex if any(map(np.iscomplexobj, rows)) else float
    )
    for target, row in zip(data, rows, strict=True):
        target[: len(row)] = row
    return data


def _numbers(sheet: Sheet, index: int, request: Request) -> np.ndarray:
    """(rows, 1), or wider where the cells hold lists."""
    cells, lossy = sheet.cells[index], request.lossy
    if (plain := _plain(cells)) is not None:
        return plain[:, None]
    if any(map(items, cells)):
        return _lists(sheet, index, request)
    values = [reading(cell, lossy) for cell in cells]
    for (line, row), cell, value in zip(sheet.rows, cells, values, strict=True):
        # A reading is lost only where separators keep its place.
        is_short = index >= sheet.table.widths.get(line, index + 1) and len(sheet.taken) > 1
        if is_short or (value is None and index >= len(row)):
            most = max(len(other) for _, other in sheet.rows)
            raise sheet.table.error(
                line, f"{len(row)} values where others have {max(most, index + 1)}; mend it"
            )
        if value is None:
            raise sheet.table.error(line, f"{cell[:40]!r} is not a finite number; mend it")
    data = np.array(values, complex)[:, None]
    return data if any(map(is_imaginary, cells)) else data.real


def _complex(sheet: Sheet, pair: tuple[int, ...], request: Request) -> np.ndarray:
    first, second = (sheet.columns[i] for i in pair)
    a, b = (_numbers(sheet, i, request) for i in pair)
    with located(f"{sheet.table.path}, line {sheet.top}"):
        if np.iscomplexobj(a) or np.iscomplexobj(b) or a.shape != b.shape:
            raise InputError(f"{first.title} and {second.title} must hold real numbers, in pairs")
        return joined(first, second, a, b, request.angle_unit)


def _unit(sheet: Sheet, columns: list[Column], is_series: bool) -> str:
    if len(sheet.taken[0]) == 2:
        return "polar" * is_polar(sheet.columns[sheet.taken[0][1]])
    worded = (cell for (i,) in sheet.taken for cell in sheet.cells[i] if cell[-1:] > "9")
    written = {unit_of((items(cell) or [cell])[0]) for cell in worded}
    if len(sheet.taken) == 1 and (after := sheet.taken[0][0] + 1) < len(sheet.cells):
        # The unit may stand in a column of its own.
        beside = {cell.lower() for cell in sheet.cells[after]} - {""}
        written |= beside if beside <= UNITS.keys() else set()
    if len(written := written - {""}) > 1:
        raise InputError(f"{sheet.table.path} mixes {listed(sorted(written))}; use one unit")
    if written:
        return UNITS[written.pop()]
    if not any(x.title for x in columns) and len(sheet.caption.split()) <= 3:
        columns = [column_of(sheet.caption)]
    # In "30 deg" and "sent at 10 dBm" the unit is the title's own.
    own = r"\d[ _]?(deg|\u00b0|rad" + "|db" * (len(columns) == 1) + ")"
    if not is_series and any(re.search(r"(?<![a-z\d])\d*" + own, x.title.lower()) for x in columns):
        return ""
    units = {x.unit for x in columns}
    return units.pop() if len(units) == 1 else ""


def _digits(sheet: Sheet, request: Request) -> np.ndarray | None:
    if not request.pattern or request.exact or [len(x) for x in sheet.taken] != [1]:
        return None
    cells = [cell.lstrip("'") for cell in sheet.cells[sheet.taken[0][0]]]
    found = digit_rows(cells, request.size)
    longest = max(map(len, cells))
    if found is None and longest >= 2 * _DIGIT_ROW and any(x.isdigit() and x[7:] for x in cells):
        odd = next(i for i, x in enumerate(cells) if len(x) != longest or not x.isdigit())
        raise sheet.table.error(
            sheet.rows[odd][0],
            f"{cells[odd][:40]!r} is not {longest} digits; mend it, and keep leading zeros",
        )
    return found


def _words(sheet: Sheet, taken: list[tuple[int, ...]]) -> list[str]:
    used = [i for group in taken for i in group]
    names = [x.title or f"column {i + 1}" for i, x in enumerate(sheet.columns)]
    labels = [names[i] for i in sheet.labels.values()]
    unused = sorted(set(range(len(names))) - {*used, *sheet.labels.values()})
    words = [f"columns {listed(names[i] for i in used)}"] * any(x.title for x in sheet.columns)
    words += [f"rows labelled by {listed(labels)}"] * bool(labels)
    return words + [f"left out {listed(names[i] for i in unused)}"] * bool(unused)


def _frequencies(sheet: Sheet) -> tuple[str, np.ndarray] | None:
    for column, cells in zip(sheet.columns, sheet.cells, strict=True):
        if column.role == "frequency" and any(cells):
            # None becomes NaN.
            return column.title, np.array([number(x) for x in cells if x], complex).real
    return None


def grid_of(table: Table, request: Request) -> Block:
    return block_of(sheet_of(table, request), request)


def block_of(sheet: Sheet, request: Request) -> Block:
    """The columns that the sheet takes. A list in a cell is averaged, or else spread out."""
    table, taken = sheet.table, sheet.taken
    columns = [sheet.columns[group[0]] for group in taken]
    numbers = series_of(columns)
    if numbers:
        order = in_order(table.path, numbers, "columns")
        taken, numbers = [taken[i] for i in order], [numbers[i] for i in order]
    elif len({(x.stem, len(x.number)) for x in columns}) == 1 and len(columns[0].number) > 1:
        places = [x.number for x in columns]
        if places != sorted(places) and not any(
            re.search(r"-\d|\d[.,]\d", x.title) for x in columns
        ):
            warn(f"{table.path}: the columns are taken in the file's order, not in their titles'")
    lines = [line for line, _ in sheet.rows]
    block = Block(
        np.empty(0),
        across=KEYS.get(columns[0].stem, "") if numbers else "",
        keys=sheet.keys,
        numbers=tuple(numbers or ()),
        blanks=tuple(bisect(lines, line) for line in table.blanks if line > sheet.top),
        said=tuple(_words(sheet, taken)),
        frequencies=_frequencies(sheet),
    )
    if (digits := _digits(sheet, request)) is not None:
        return replace(block, data=digits, said=(*block.said, DIGITS))
    data = [
        _complex(sheet, x, request) if len(x) == 2 else _numbers(sheet, x[0], request)
        for x in taken
    ]
    is_series = bool(numbers) and np.ptp(block.numbers) < 2 * len(taken)
    block = replace(block, unit=_unit(sheet, columns, bool(is_series)))
    if request.receiver and not request.spreads and (most := max(x.shape[1] for x in data)) > 1:
        data = [averaged(table.path, x, block.unit, request)[:, None] for x in data]
        block = replace(block, said=(*block.said, f"the mean of {most} samples a cell"))
    return replace(block, data=np.concatenate(data, 1))
