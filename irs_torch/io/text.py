"""Text tables as people save them: any usual encoding, separator and decimal mark."""

import cmath
import codecs
import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from irs_torch.core.errors import InputError
from irs_torch.io.files import AnyPath, check_entries, parsing, readable

_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""}
    | {"\x1a": "", "\u201c": '"', "\u201d": '"'}
)
_UNSIGNED = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_NUMBER = re.compile(
    rf"[+-]?{_UNSIGNED}(?:[+-](?:{_UNSIGNED})?[ij])?|[+-]?{_UNSIGNED}[ij]|[+-]?[ij]"
)
_SPACED_COMPLEX = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_UNSIGNED}[ij])", re.IGNORECASE)

Line = tuple[int, list[str]]


def read_text(path: AnyPath) -> str:
    """The decoded file, with plain line ends."""
    path = readable(path)
    data = path.read_bytes()
    with parsing(path, "text file"):
        if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            text = data.decode("utf-32")
        elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            text = data.decode("utf-16")
        elif b"\0" in data[:2]:
            text = data.decode("utf-16-le" if data[0] else "utf-16-be")
        else:
            try:
                text = data.decode("utf-8")
            except UnicodeDecodeError:
                # Numbers and column names are the same in every legacy code page.
                text = data.decode("cp1252", errors="backslashreplace")
    if "\0" in text.rstrip("\0") or data.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is not text; save it as CSV")
    return re.sub(r"\r+\n|\r", "\n", text.rstrip("\0")).translate(_LOOKALIKES)


def number(cell: str) -> complex | None:
    """The value of ``1.5``, ``1,5``, ``1+2i`` or ``(1+2j)``; None for anything else."""
    text = cell.lower().lstrip("'").strip().replace("*", "").replace("+-", "-")
    # Python brackets complex numbers. Around a real one, a spreadsheet means a minus sign.
    if text.startswith("(") and text.endswith(("i)", "j)")):
        text = text[1:-1].strip()
    text = re.sub(r" *([+-]) *", r"\1", text)
    if not _NUMBER.fullmatch(text):
        return None
    value = complex(text.replace(",", ".").replace("i", "j"))
    return value if cmath.isfinite(value) else None


def column_name(cell: str) -> str:
    """``Power (dB)`` and ``powerDb`` as ``power_db``."""
    cell = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", "_", cell).lower().replace("\u00b0", " deg")
    return re.sub(r"[^a-z0-9]+", "_", cell).strip("_")


@dataclass(frozen=True)
class Table:
    """The non-empty rows of a file, and its comments, with their line numbers."""

    path: Path
    lines: list[Line]
    comments: list[tuple[int, str]]

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def real(self, line: int, name: str, cell: str) -> float:
        value = number(cell)
        if value is None or value.imag:
            raise self.error(line, f"{name} is {cell[:40]!r}; write a finite number")
        return value.real

    def header(self, known: Collection[str]) -> Line:
        """The line and column names of the early row that holds most of ``known``."""
        # NumPy writes its header as a comment.
        commented = [(line, re.split(r"[,;\t]", text)) for line, text in self.comments[:50]]
        rows = [
            (line, list(map(column_name, cells))) for line, cells in self.lines[:50] + commented
        ]
        line, names = max(rows, key=lambda row: len(set(row[1]) & set(known)))
        for name in known:
            if names.count(name) > 1:
                raise self.error(line, f"two columns are named {name}; keep one")
        return line, names

    def records(self, top: int, names: list[str]) -> Iterator[tuple[int, dict[str, str]]]:
        """The rows below the header on line ``top``, by column name."""
        header = next((cells for line, cells in self.lines if line == top), None)
        for line, cells in self.lines:
            if line <= top or cells == header:
                continue
            if len(cells) > len(names):
                raise self.error(
                    line,
                    f"{len(cells)} values under {len(names)} columns; "
                    "with decimal commas, separate the columns with semicolons",
                )
            yield line, dict(zip(names, cells + [""] * len(names), strict=False))


def _separator(lines: list[str]) -> str | None:
    """The mark that most rows hold outside quotes; None for white space."""
    sample = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines[-200:]]
    for mark in ";\t|":
        if 2 * sum(mark in line.rstrip("\t") for line in sample) > len(sample):
            return mark
    # "1,5 2,5" holds decimal commas, where "1, 5" does not.
    spaced = sum(bool(re.search(r"[\dij)] +[-+(]?\d", line)) for line in sample)
    commas = sum("," in line for line in sample)
    return "," if 2 * commas >= len(sample) and spaced < commas else None


def read_table(path: AnyPath) -> Table:
    path, text = Path(path), read_text(path)
    check_entries(path, sum(map(text.count, ",;\t\n")))
    comments = []
    numbered: list[tuple[int, str]] = []
    for line, raw in enumerate(text.split("\n"), 1):
        bare = raw.lstrip('" \t')
        # Below the first row, "#3" and "#N/A" are cells.
        if re.match(r"[#%](\s|$)" if numbered else r"[#%](?!N/A|[A-Z/0]+!)|sep=", bare):
            comments.append((line, bare))
        elif raw.strip():
            numbered.append((line, _SPACED_COMPLEX.sub(r"\1", raw)))
    separator = _separator([raw for _, raw in numbered])
    lines = []
    with parsing(path, "CSV file"):
        for line, raw in numbered:
            raw = raw if separator else raw.replace("\t", " ").strip()
            row = next(csv.reader([raw], delimiter=separator or " ", skipinitialspace=True))
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                lines.append((line, cells))
    if not lines:
        raise InputError(f"{path} holds no rows; save it again")
    return Table(path, lines, comments)
