"""One sheet of an .xlsx workbook, as a table of text cells."""

import re
import warnings
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from irs_torch.core.errors import InputError
from irs_torch.io.arrays import listed
from irs_torch.io.files import check_entries, parsing
from irs_torch.io.formats.encoding import LOOKALIKES
from irs_torch.io.formats.text import Table, items, number, trimmed


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() in (".ods", ".xlsb"):
        raise InputError(f"{path} is an old, locked or OpenDocument workbook; save it as .xlsx")
    if not head.startswith(b"PK\x03\x04") or not zipfile.is_zipfile(path):
        return head.startswith(b"PK") and path.suffix.lower() in (".xlsx", ".xlsm")
    with parsing(path, "zip archive"), zipfile.ZipFile(path) as archive:
        return "xl/workbook.xml" in archive.namelist()


def _text(cell: Any, formula: Any) -> str:
    if cell is None:
        # A formula that no spreadsheet has worked out must not pass for an empty cell.
        return "" if formula is None else "#FORMULA!"
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer() and cell < 1e15):
        return str(int(cell))
    return str(cell).translate(LOOKALIKES).strip()


def _merged(xml: bytes) -> dict[int, list[tuple[int, int]]]:
    """By first row: the column, from 0, and the last row of each cell that spans rows."""
    from openpyxl.utils import range_boundaries

    found: dict[int, list[tuple[int, int]]] = {}
    # A sheet that is read row by row does not list its merged cells.
    for name in re.findall(rb'mergeCell ref="(\w+:\w+)"', xml):
        column, first, _, last = range_boundaries(name.decode())
        found.setdefault(first, []).append((column - 1, last))
    return found


def _table(path: Path, values: Any, formulas: Any, merged: dict[int, Any]) -> Table:
    lines, comments, blanks, held, entries = [], [], [], {}, 0
    for sheet in (values, formulas):
        # The size that a sheet declares may be wrong, in either direction.
        sheet.reset_dimensions()
    for line, (row, written) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        check_entries(path, entries := entries + max(1, len(row)))
        cells = trimmed(list(map(_text, row, written)))
        for column, last in merged.get(line, ()):
            # Repeat a merged cell down its rows, unless it is a title merged with the units' row.
            if cells[column:] and (last > line + 1 or number(cells[column]) is not None):
                held[column] = cells[column], last
        held = {column: x for column, x in held.items() if x[1] >= line}
        for column, (text, _) in held.items() if cells else ():
            check_entries(path, entries := entries + max(0, column + 1 - len(cells)))
            cells += [""] * (column + 1 - len(cells))
            cells[column] = text
        if not cells:
            blanks.append(line)
        elif cells[0].startswith("# "):
            comments.append((line, ",".join(cells)))
        else:
            lines.append((line, cells))
    return Table(path, lines, comments, blanks=blanks)


def read_workbook(path: Path, name: str | None = None, flag: str = "") -> tuple[str, Table]:
    """The sheet called ``name``, or else the only one with numbers; and its name."""
    from openpyxl.reader.excel import ExcelReader, load_workbook

    with parsing(path, "workbook"), warnings.catch_warnings(), path.open("rb") as file:
        # openpyxl warns of the styles and extensions that it would drop on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        reader = ExcelReader(file, read_only=True, data_only=True)
        reader.read()
        with closing(reader.wb) as values, closing(load_workbook(file, read_only=True)) as formulas:
            parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
            sheets = [x for x in values.worksheets if x.title == name]
            sheets = sheets or [x for x in values.worksheets if x.sheet_state == "visible"]
            merged = {x.title: _merged(reader.archive.read(parts[x.title])) for x in sheets}
            tables = {x.title: _table(path, x, formulas[x.title], merged[x.title]) for x in sheets}
    filled = [
        title
        for title, table in tables.items()
        if any(number(x) is not None or items(x) for _, cells in table.lines for x in cells)
    ]
    if not filled:
        mend = "if it holds formulas, save it from a spreadsheet"
        raise InputError(f"{path} holds no numbers; {mend}")
    if len(filled) > 1:
        mend = f"choose one with {flag}" if flag else "keep one"
        raise InputError(f"{path} has several sheets with numbers ({listed(filled)}); {mend}")
    return filled[0], tables[filled[0]]
