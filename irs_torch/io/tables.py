"""Read a table's titles and cells from text, a workbook or JSON records."""

import cmath
import csv
import json
import re
import warnings
from bisect import bisect
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from irs_torch.io.files import check_entries, parsing, readable
from irs_torch.io.header import Outline, are_known, commented
from irs_torch.io.text import closed_up, items, kind, read_text, reading
from irs_torch.io.titles import Column, columns_of
from irs_torch.utils.errors import InputError, listed

Rows = dict[int, list[str]]
_COMMENT = re.compile(r'[" \t]*(?:[#%!](?!0x|n/a|[a-z/0]+[!?]|\d)|//|sep=|```|-{3,}\s*$)', re.I)
# A list in brackets is one cell, whatever separates its items.
_LIST = re.compile(
    r'"[^"]*"|(?<![^\s,;])(\[\s*(?:[-+.(\d]|n[ap]|none|true|false)[^\[\]"]*\])', re.I
)
_TIME = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)")
_SUMS = ("total", "totals", "sum", "mean", "average", "avg")


@dataclass(frozen=True)
class Table:
    """Cells by column, as text.

    ``lines`` and ``widths`` are each row's line number and count of cells, and ``top`` is the
    header's line. ``head`` holds the comments above it, and ``notes`` those below. ``blanks``
    has, for each empty line, the number of rows above it.
    """

    path: Path
    columns: list[Column]
    lines: Sequence[int]
    widths: Sequence[int]
    top: int = 0
    head: Sequence[str] = ()
    notes: Sequence[str] = ()
    blanks: tuple[int, ...] = ()

    def error(self, row: int | None, message: str) -> InputError:
        """An error that names the row's line; for None, the header's."""
        line = self.top if row is None else self.lines[row]
        return InputError(f"{self.path}, line {line}: {message}")

    def taken(self, rows: Sequence[int]) -> "Table":
        columns = [replace(x, cells=[x.cells[i] for i in rows]) for x in self.columns]
        lines, widths = ([x[i] for i in rows] for x in (self.lines, self.widths))
        return replace(self, columns=columns, lines=lines, widths=widths)

    def numbers(self, column: Column, lossy: bool = False) -> np.ndarray:
        """(rows, 1), or wider where cells hold lists. If ``lossy``, NaN and -inf may occur."""
        with suppress(ValueError):
            if np.isfinite(plain := np.array(column.cells, float)).all():
                return plain[:, None]
        rows = [items(cell) or [cell] for cell in column.cells]
        width = max(map(len, rows))
        check_entries(self.path, len(rows) * width)
        found, units = [], set()
        for row, words in enumerate(rows):
            values = []
            for word in words:
                value, unit = reading(word)
                if value is None or not (lossy or abs(value) < np.inf):
                    where = f" under {column.title}" if column.title else ""
                    raise self.error(row, f"{word[:40]!r}{where} is not a finite number; mend it")
                if not cmath.isnan(value):
                    units.add(unit)
                values.append(value)
            if len(units) > 1 or not (lossy or len(words) == width):
                raise self.error(row, "its unit or its length differs from the others'; mend it")
            found.append(np.array(values + [np.nan] * (width - len(words))))
        return np.stack(found)

    def real(self, column: Column) -> np.ndarray:
        """One finite real number a row."""
        if (data := self.numbers(column)).shape[1] > 1 or np.iscomplexobj(data):
            raise self.error(0, f"{column.title} must hold one real number a row; mend it")
        return data[:, 0]


def _separator(lines: list[str]) -> str:
    """The separator under which most digits of the last lines parse as numbers."""

    def found(line: str, mark: str) -> tuple[int, int]:
        cells = map(str.strip, _TIME.sub("T", re.sub(r'"[^"]*"', "0", line)).split(mark))
        numbers = [x for x in cells if kind(x) == "number" and not x.endswith(",")]
        # Under a wrong separator, the unsplit row would count as a list.
        numbers = [x for x in numbers if reading(x)[0] is not None or not re.search("[,;\t]", x)]
        return sum(map(str.isdigit, "".join(numbers))), len(numbers)

    def best(line: str) -> str:
        return max([*(x for x in ";\t," if x in line.strip()), ";", " "], key=partial(found, line))

    last = islice((x for x in reversed(lines) if re.search(r"\d", x)), 9)
    return mode([*map(best, last), ";"])


def split_text(path: Path, text: str, most: int | None = None) -> tuple[Rows, dict[int, str], str]:
    """The rows and the comments, by line; and the separator."""
    check_entries(path, sum(map(text.count, ",;\t\n")) + text.count(" ") // 4, most)
    if "[" in text:
        text = _LIST.sub(lambda x: f'"{x[1]}"' if x[1] else x[0], text)
    lines = re.sub(r'" +(?=[,;\t\n])', '"', closed_up(text)).removesuffix("\n").split("\n")
    comments = {i: x.lstrip('" \t') for i, x in enumerate(lines, 1) if _COMMENT.match(x)}
    lines = ["" if i in comments else x for i, x in enumerate(lines, 1)]
    if (mark := _separator(lines)) == " ":
        # A unit in brackets belongs to the title before it, and a time to its date.
        lines = [re.sub(r"\s+(?=[(\[][^\d+.-])", "", _TIME.sub("T", x)).strip() for x in lines]
    rows: Rows = {}
    csv.field_size_limit(2**30)
    reader = csv.reader(
        (f"{x}\n" for x in lines), delimiter=mark, skipinitialspace=True, strict=True
    )
    try:
        for row in reader:
            rows[reader.line_num] = list(map(str.strip, row))
    except csv.Error:
        line = max(rows, default=0) + 1
        raise InputError(f"{path}, line {line}: a quote does not close; mend it") from None
    return {i: x for i, x in rows.items() if i not in comments}, comments, mark


def _sheet(path: Path, name: str | None, flag: str) -> Rows:
    """The sheet called ``name``, or else the only visible one with numbers."""
    from openpyxl import load_workbook

    def cell(value: Any, formula: Any) -> str:
        if value is None:
            # A formula with no cached value must not be read as an empty cell.
            return "#FORMULA!" if formula else ""
        return str(value).strip()

    found: dict[str, Rows] = {}
    # openpyxl warns of the styles that it would drop on saving.
    with (
        parsing(path, "workbook"),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
    ):
        values, formulas = (load_workbook(file, read_only=True, data_only=x) for x in (True, False))
        visible = [x.title for x in values.worksheets if x.sheet_state == "visible"]
        for title in [name] if name in values.sheetnames else visible:
            sheets, rows, entries = (values[title], formulas[title]), {}, 0
            for sheet in sheets:
                # The size that a sheet declares may be wrong.
                sheet.reset_dimensions()
            for line, both in enumerate(zip(*(x.values for x in sheets), strict=True), 1):
                rows[line] = list(map(cell, *both))
                check_entries(path, entries := entries + max(1, len(rows[line])))
            if any(kind(x) == "number" for row in rows.values() for x in row):
                found[str(title)] = rows
    if len(found) > 1:
        raise InputError(
            f"{path} has several sheets with numbers ({listed(found)}); choose with {flag}"
        )
    width = max((len(row) for rows in found.values() for row in rows.values()), default=0)
    return {i: x + [""] * (width - len(x)) for rows in found.values() for i, x in rows.items()}


def is_json(path: Path, text: str) -> bool:
    opens = re.match(r'\s*(\{\s*"|\[\s*[\[{]|\[[-\d\s.eE+]+,)', text)
    return bool(opens) or path.suffix.lower() in (".json", ".jsonl", ".ndjson")


def parse_json(path: Path, text: str) -> Any:
    """The text's value; for JSON Lines, the list of its values; for pandas' "split", records."""

    def entries(pairs: list[tuple[str, Any]]) -> Any:
        if len(found := dict(pairs)) < len(pairs):
            raise InputError(f"{path} has the key {mode(x for x, _ in pairs)!r} twice; keep one")
        if found.keys() - {"index"} == {"columns", "data"} and isinstance(found["columns"], list):
            return [entries([*zip(found["columns"], row, strict=True)]) for row in found["data"]]
        return found

    check_entries(path, text.count(","))
    text, breaks = re.subn(r"(?<=[\]}])(?=\s*\n\s*[\[{])", ",", text)
    with parsing(path, "JSON file"):
        try:
            return json.loads(f"[{text}]" if breaks else text, object_pairs_hook=entries)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{path}, line {error.lineno}: not valid JSON ({error.msg}); mend it"
            ) from None


def is_records(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(x, dict) for x in value) and any(value)


def from_records(path: Path, records: list[dict[Any, Any]]) -> Table:
    """A row for each record, and a column for each key."""
    keys, count = list(dict.fromkeys(key for x in records for key in x)), len(records)
    # As in any table, half of the cells may be labels or gaps.
    check_entries(path, count * len(keys) // 2)
    columns = [
        replace(column, cells=[str(x.get(keys[at])).strip() for x in records], at=at)
        for at, column in enumerate(columns_of([str(key).strip() for key in keys]))
    ]
    return Table(path, columns, list(range(1, count + 1)), [len(keys)] * count)


def _body(path: Path, by_line: Rows, is_spaced: bool) -> tuple[list[str], list[int], list[int]]:
    """The titles, the lines above the data, and the lines of data."""
    lines = [i for i, row in by_line.items() if any(row)]
    margin = min((next(i for i, x in enumerate(by_line[k]) if x) for k in lines[:99]), default=0)
    outline = Outline([by_line[i][margin:] or [""] for i in lines], is_spaced)
    if not outline.numeric:
        raise InputError(f"{path} holds no numbers; save a table, or end raw I and Q in .cf32")
    titles, start = outline.header()
    titles = [""] * margin + titles if titles else []
    # Drop a closing remark of one cell, such as an analyser's END.
    while len(last := [x for x in by_line[lines[-1]] if x]) == 1 and kind(last[0]) == "word":
        if len(by_line[lines[start]]) == 1 and not last[0].lower().startswith("end"):
            break
        lines.pop()
    return titles, lines[:start], [i for i in lines[start:] if by_line[i] != titles]


def table_of(path: Path, by_line: Rows, comments: dict[int, str], mark: str = "") -> Table:
    titles, above, lines = _body(path, by_line, mark == " ")
    rows = [by_line[i] for i in lines]
    top = above[-1] if titles else lines[0]
    head = [x for i, x in comments.items() if i < top]
    notes = [x for i, x in comments.items() if i > top]
    check_entries(path, len(rows) * max(map(len, rows)) // 2)
    cells = list(zip_longest(*rows, fillvalue=""))
    caption = [x for x in by_line[above[-1]] if x] if above and not titles else []
    # One title above two columns may be one column with decimal commas.
    if mark == "," and len(caption) == 1 and are_known(caption) and has_decimal_commas(cells):
        titles, rows = caption, [[",".join(x).rstrip(",")] for x in rows]
        cells = list(zip(*rows, strict=True))
    titles = titles or commented(head, len(rows[-1]))
    columns = [
        replace(column or Column(""), cells=own or [""] * len(rows), at=at)
        for at, (column, own) in enumerate(zip_longest(columns_of(titles), cells))
    ]
    empty = (i for i, row in by_line.items() if i > top and not any(row))
    blanks = tuple(bisect(lines, i) for i in empty)
    table = Table(path, columns, lines, list(map(len, rows)), top, head, notes, blanks)
    for index, row in enumerate(rows):
        if titles and any(row[len(titles) :]):
            raise table.error(
                index,
                f"{len(row)} values under {len(titles)} titles; give each column a title, "
                "and with decimal commas separate the columns with semicolons",
            )
        if row[0].lower().strip(": ") in _SUMS:
            raise table.error(index, f"{row[0]!r} sums up the other rows; delete it")
    return table


def has_decimal_commas(cells: Sequence[Sequence[str]]) -> bool:
    """Whether two columns could be one column that was split at its decimal commas."""
    rows = (",".join(x).lower() for x in zip(*cells, strict=True) if x[-1])
    return len(cells) == 2 and all(re.fullmatch(r"[-+]?\d+,\d+(e[-+]?\d+)?", x) for x in rows)


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm")


def read_document(
    path: Path, most: int | None = None, sheet: str | None = None, flag: str = "one sheet"
) -> Any:
    """A ``Table`` from a workbook or from text, or else the value of a JSON file."""
    if is_workbook(readable(path)):
        rows = _sheet(path, sheet, flag)
        comments = {i: ",".join(x) for i, x in rows.items() if x and _COMMENT.match(x[0])}
        return table_of(path, {i: x for i, x in rows.items() if i not in comments}, comments)
    if is_json(path, text := read_text(path)):
        return parse_json(path, text)
    return table_of(path, *split_text(path, text, most))


def read_table(path: Path, most: int | None = None) -> Table:
    """``most`` replaces the usual limit on a text file's values."""
    if isinstance(value := read_document(path, most), Table):
        return value
    found = list(filter(is_records, value.values() if isinstance(value, dict) else [value]))
    if len(found) != 1:
        raise InputError(f"{path} must hold one list of records, with a key for each column")
    return from_records(path, found[0])
