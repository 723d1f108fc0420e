"""Text tables as people save them: any usual separator and decimal mark."""

import cmath
import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mode

from irs_torch.core.errors import InputError
from irs_torch.io.files import AnyPath, check_entries, parsing
from irs_torch.io.formats.encoding import read_text

_UNSIGNED = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_NUMBER = re.compile(
    rf"[+-]?{_UNSIGNED}(?:[+-](?:{_UNSIGNED})?[ij])?|[+-]?{_UNSIGNED}[ij]|[+-]?[ij]"
)
_SPACED_COMPLEX = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_UNSIGNED}[ij])", re.IGNORECASE)
_FULL_WIDTH = {ord(x) + 0xFEE0: x for x in "0123456789.+-"}
_DATE_AND_TIME = re.compile(r"(?<=\d) +(?=\d\d?:\d\d)")
# A list of numbers in brackets is one cell, whatever separates its items.
_LIST = re.compile(
    r'"[^"]*"|(?<![^\s,;|])(\[\s*(?:[-+.(\d]|n[ap]|None|(?i:true|false))[^\[\]"]*\])(?![^\s,;|])'
)
# Network analysers put their table between these.
MARKER = re.compile(r"(begin|end)\b[\w ]*", re.IGNORECASE)
_BOOLEAN = re.compile(r"(?:np\.)?(?:(true|wahr|vrai)|false|falsch|faux)_?", re.IGNORECASE)
# So many booleans in one row are a setting, and not flags beside it.
_SWITCHES = 4
# The most lines of one quoted cell.
_CELL_LINES = 50

Line = tuple[int, list[str]]


def number(cell: str) -> complex | None:
    """The value of ``1.5``, ``1,5``, ``1+2i`` or ``(1+2j)``; None for anything else."""
    text = (
        (cell if cell.isascii() else cell.translate(_FULL_WIDTH))
        .lower()
        .lstrip("'")
        .strip()
        .replace("*", "")
        .replace("+-", "-")
    )
    # Python brackets complex numbers. Around a real one, a spreadsheet means a minus sign.
    if text.startswith("(") and text.endswith(("i)", "j)")):
        text = text[1:-1].strip()
    text = re.sub(r" *([+-]) *", r"\1", text)
    if not _NUMBER.fullmatch(text):
        return None
    value = complex(text.replace(",", ".").replace("i", "j"))
    return value if cmath.isfinite(value) else None


def items(cell: str) -> list[str] | None:
    """The items of a list such as ``[1.5, 2]`` or ``[1,5; 2]``; None for any other cell."""
    if not (cell.startswith("[") and cell.endswith("]")):
        return None
    # NumPy prints a list of its scalars with their type.
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell[1:-1]).strip()
    text = _SPACED_COMPLEX.sub(r"\1", text).replace("'", "")
    # Where anything else separates the items, a comma between digits is a decimal mark.
    return as_bits(re.split(r"\s*(?:;|,\s)\s*|\s+" if re.search(r"[;\s]", text) else ",", text))


def as_bits(cells: list[str]) -> list[str]:
    """With True as 1 and False as 0, where those are the row's values."""
    if cells and cells[len(cells) // 2][-1:].isdigit() and len(cells) > 4 * _SWITCHES:
        return cells
    found = list(map(_BOOLEAN.fullmatch, cells))
    if sum(map(bool, found)) < min(_SWITCHES, len(cells)):
        return cells
    return [str(int(bool(x[1]))) if x else cell for x, cell in zip(found, cells, strict=True)]


def _quoted_lists(raw: str) -> str:
    return _LIST.sub(lambda x: f'"{x[1]}"' if x[1] else x[0], raw) if "[" in raw else raw


def column_name(cell: str) -> str:
    """``Power (dB)`` and ``powerDb`` as ``power_db``."""
    cell = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", "_", cell).lower().replace("\u00b0", " deg")
    return re.sub(r"[^a-z0-9]+", "_", cell).strip("_")


@dataclass(frozen=True)
class Table:
    """The non-empty rows of a file, and its comments, with their line numbers.

    ``lines`` lack their empty last cells, which ``widths`` still counts. ``blanks`` are the lines
    with nothing in them. ``separator`` is a space for white space, and empty for a workbook.
    """

    path: Path
    lines: list[Line]
    comments: list[tuple[int, str]]
    separator: str = ""
    blanks: list[int] = field(default_factory=list)
    widths: dict[int, int] = field(default_factory=dict)

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def real(self, line: int, name: str, cell: str) -> float:
        value = number(cell)
        if value is None or value.imag:
            raise self.error(line, f"{name} is {cell[:40]!r}; write a finite number")
        return value.real

    def early_rows(self) -> list[Line]:
        """The rows that could be a header. NumPy writes its header as a comment."""
        commented = [(line, self.comment_cells(text)) for line, text in self.comments[:200]]
        return [(line, self.titles(cells)) for line, cells in self.lines[:200]] + commented

    def comment_cells(self, comment: str) -> list[str]:
        text = comment.lstrip("#%!/ ").replace('"', "")
        cells = re.split(r"[,;\t]", text) if re.search(r"[,;\t]", text) else _words(text.split())
        return trimmed([cell.strip() for cell in cells])

    def titles(self, cells: list[str]) -> list[str]:
        """A row's cells as column titles."""
        return _words(cells) if self.separator == " " else cells

    def header(self, known: Collection[str]) -> Line:
        """The line and column names of the early row that holds most of ``known``."""
        rows = [(line, list(map(column_name, cells))) for line, cells in self.early_rows()]
        line, names = max(rows, key=lambda row: len(set(row[1]) & set(known)))
        for name in known:
            if names.count(name) > 1:
                raise self.error(line, f"two columns are named {name}; keep one")
        return line, names

    def records(self, top: int, names: list[str]) -> Iterator[tuple[int, dict[str, str]]]:
        """The rows below the header on line ``top``, by column name."""
        header = next((cells for line, cells in self.lines if line == top), None)
        for line, cells in self.lines:
            if line <= top or cells == header or (len(cells) == 1 and MARKER.fullmatch(cells[0])):
                continue
            if len(cells) > len(names):
                raise self.error(
                    line,
                    f"{len(cells)} values under {len(names)} columns; "
                    "with decimal commas, separate the columns with semicolons",
                )
            yield line, dict(zip(names, cells + [""] * len(names), strict=False))


def _words(cells: list[str]) -> list[str]:
    """Where spaces separate the columns, a unit in brackets belongs to the title before it."""
    titles: list[str] = []
    for cell in cells:
        if titles and re.match(r"[(\[][^\d+.-]", cell):
            titles[-1] += f" {cell}"
        else:
            titles.append(cell)
    return titles


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that spreadsheets leave at the end of a row."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str]) -> str | None:
    """The mark that most rows hold outside quotes; None for white space."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[-200:]]
    sample = [_DATE_AND_TIME.sub("T", line) for line in sample]
    for mark in ";\t|":
        if 2 * sum(mark in line.rstrip("\t") for line in sample) > len(sample):
            return mark
    # "1,5 2,5" holds decimal commas, where "1, 5" does not.
    spaced = sum(bool(re.search(r"[\dij)] +[-+(]?\d", line)) for line in sample)
    commas = sum("," in line for line in sample)
    return "," if 2 * commas >= len(sample) and spaced < commas else None


def _parts_better(other: str, mark: str, rows: list[str]) -> bool:
    """Whether ``mark`` lies within a label: ``other`` parts a header, and finds more numbers."""
    rows = [re.sub(r'"[^"]*"', "text", row) for row in rows[:20] + rows[-20:]]

    def words(row: str, separator: str) -> list[str]:
        return [x for x in row.split(separator) if number(x.strip().replace(",", ".")) is None]

    width = mode(row.count(other) for row in rows) + 1
    is_headed = any(mark in x and x.count(other) + 1 == width == len(words(x, other)) for x in rows)
    new, old = (sum(len("".join(words(row, x))) for row in rows) for x in (other, mark))
    return width > 1 and is_headed and new < old


def _records(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines. One that ends within a quoted cell goes on to that cell's end."""
    lines, line = text.removesuffix("\n").split("\n"), 0
    while line < len(lines):
        raw, first = lines[line], line
        if raw.count('"') % 2 and re.search(r'(^|[,;\t|]) *"([^"]|"")*$', raw):
            later = range(line + 1, min(line + _CELL_LINES, len(lines)))
            last = next((i for i in later if lines[i].count('"') % 2), None)
            if last is not None and re.match(r'([^"]|"")*" *($|[,;\t|])', lines[last]):
                raw, line = " ".join(lines[line : last + 1]), last
        yield first + 1, raw
        line += 1


def _last_numbers(lines: list[str]) -> list[str]:
    """The closing run of rows that open with a number, which a long preamble could outvote."""
    rows = [line for line in lines[-200:] if not MARKER.fullmatch(line.strip())]
    others = [i for i, line in enumerate(rows) if not re.match(r'["\s(]*[-+.]?\d', line)]
    return rows[max(others, default=-1) + 1 :]


def read_table(path: AnyPath, most: int | None = None, most_rows: int | None = None) -> Table:
    """``most`` replaces the usual limit on values; ``most_rows`` is one on lines with digits."""
    path, text = Path(path), read_text(path)
    check_entries(path, sum(map(text.count, ",;\t\n")), most)
    if most_rows and sum(1 for _ in re.finditer(r"\d.*", text)) > most_rows:
        raise InputError(f"{path} is past the limit of {most_rows} rows; keep fewer")
    comments, blanks = [], []
    numbered: list[tuple[int, str]] = []
    for line, raw in _records(text):
        bare = raw.lstrip('" \t')
        # Below the first row, "#3" and "#N/A" are cells.
        opening = r"[#%!](\s|$)" if numbered else r"[#%!](?!N/A|[A-Z/0]+[!?])|sep="
        if re.match(opening + "|//|![A-Za-z]", bare) and bare[:3].lower() not in ("!0x", "#0x"):
            comments.append((line, bare))
        elif raw.strip():
            numbered.append((line, _quoted_lists(_SPACED_COMPLEX.sub(r"\1", raw))))
        else:
            blanks.append(line)
    rows = [raw for _, raw in numbered]
    separator = _separator(rows) or _separator(_last_numbers(rows) or rows) or " "
    if rows and separator in ";|":
        separator = next((x for x in "\t," if _parts_better(x, separator, rows)), separator)
    if separator == " ":
        check_entries(path, sum(len(raw.split()) for raw in rows), most)
    lines, widths = [], {}
    with parsing(path, "CSV file"):
        for line, raw in numbered:
            if separator == " ":
                raw = _DATE_AND_TIME.sub("T", raw.replace("\t", " ").strip())
            row = next(csv.reader([raw], delimiter=separator, skipinitialspace=True))
            widths[line] = len(row)
            if cells := as_bits(trimmed([cell.strip() for cell in row])):
                lines.append((line, cells))
            else:
                blanks.append(line)
    if not lines:
        raise InputError(f"{path} holds no rows; save it again")
    return Table(path, lines, comments, separator, sorted(blanks), widths)
