"""Find a table's titles and its first row of data, below any preamble."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice, zip_longest

from irs_torch.io.text import counts, kind, reading
from irs_torch.io.titles import LABELS, UNITS, column_of, columns_of, plain_name

Row = list[str]
_ONLY_UNITS = (*UNITS, "", "s", "ms", "ns", "m", "hz", "khz", "mhz", "ghz")


def are_known(titles: Iterable[str], share: float = 0) -> bool:
    """Whether at least one title, and this share of them, is a known word or numbered like p1."""
    columns = columns_of([x for x in titles if x])
    known = [x.role != "value" or bool(x.number and len(x.stem) < 4) for x in columns]
    return any(known) and sum(known) >= share * len(known)


def _has_words(row: Row) -> bool:
    return "word" in map(kind, row)


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


class Outline:
    """Tells data from titles by the ``numeric`` columns: those with numbers in the last rows."""

    def __init__(self, rows: list[Row], is_spaced: bool) -> None:
        tail = islice((x for x in reversed(rows) if "number" in map(kind, x)), 3)
        kinds = [list(map(kind, x)) for x in zip_longest(*tail, fillvalue="")]
        self.numeric = [
            i for i, x in enumerate(kinds) if x.count("number") >= max(1, x.count("word"))
        ]
        self._rows, self._is_spaced = rows, is_spaced

    def _count(self, index: int, wanted: str) -> int:
        row = self._rows[index]
        return sum(kind(row[i]) == wanted for i in self.numeric if i < len(row))

    def _is_data(self, index: int) -> bool:
        is_mostly_numbers = 2 * self._count(index, "number") > len(self.numeric)
        return is_mostly_numbers and not self._count(index, "word")

    def _is_titles(self, row: Row) -> bool:
        """Whether each numeric column has a word above it. A leading index column needs none."""
        cells = [row[i] if i < len(row) else "" for i in self.numeric if i or row[0]]
        are_words = all(kind(x) == "word" and not re.match(r"[-+.]?\d", x) for x in cells)
        # Where spaces separate the cells, any sentence could pass for titles.
        return bool(cells) and are_words and (not self._is_spaced or are_known(row, 0.5))

    def _is_numbered(self, index: int) -> bool:
        """Whether this row's numbers are titles: they count, have units, or follow a label."""
        row = self._rows[index]
        labels = [x[0] for x in self._rows[index + 1 : index + 10]]
        if len(row) <= max(1, self.numeric[-1]) or not (labels and self._count(index, "number")):
            return False
        if not row[0] and not _has_words(row):
            return counts(row[1:]) or counts(labels) or {*map(kind, labels)} == {"word"}
        if all(reading(x)[1] for x in row):
            return not reading(labels[0])[1]
        is_corner = kind(row[0]) == "word" and row[0] not in labels
        is_corner &= column_of(row[0]).role in LABELS or counts(labels)
        return is_corner or (_has_words(row) and counts([x for x in row if kind(x) == "number"]))

    def _with_units(self, top: int) -> tuple[Row, int]:
        """Units may stand in a row of their own, below the titles."""
        rows = self._rows
        is_units, is_next_units = (
            all(plain_name(x) in _ONLY_UNITS for x in row) for row in rows[top : top + 2]
        )
        first, start = top, top + 1
        if is_units and top > 0 and self._is_titles(rows[top - 1]):
            first -= 1
        if is_next_units and (_has_words(rows[start]) or rows[start].count("-") > 1):
            start += 1
        return [" ".join(x).strip() for x in zip_longest(*rows[first:start], fillvalue="")], start

    def header(self) -> tuple[Row, int]:
        """The titles, if there are any, and the first row of data."""
        rows = self._rows
        start = solid = next(filter(self._is_data, range(len(rows))), len(rows) - 1)
        # Step back over rows of lost readings: they have no words, or a label shaped like the rest.
        while start and not self._count(start - 1, "word"):
            if _has_words(rows[start - 1]) and _shape(rows[start - 1][0]) != _shape(rows[solid][0]):
                break
            start -= 1
        top = max((i for i in range(solid) if self._is_titles(rows[i])), default=None)
        if top is not None and (top + 1 == start or are_known(rows[top])):
            return self._with_units(top)
        for top in filter(self._is_numbered, range(max(0, start - 1), start + 1)):
            return rows[top], top + 1
        above = [x for x in rows[start - 1] if x] if start else []
        if len(above) == len(rows[solid]) - 1 > 1 and counts([x[0] for x in rows[start:]]):
            # R gives its row names no title.
            return ["", *above], start
        if len(above) >= len(self.numeric) <= 2 * self._count(start - 1, "number"):
            # A row with one mistyped number is data, so that the typo is reported.
            return [], start - 1
        is_short = len(above) > 1 and are_known(above, 1) and not self._is_spaced
        return above if is_short else [], start


def commented(head: Sequence[str], width: int) -> Row:
    """The titles in the last comment above a table, as NumPy writes them."""
    titles = re.split(r"\s*[,;\t]\s*|\s+(?![(\[])", head[-1][1:].strip('" ')) if head else []
    return titles if len(titles) == width and "=" not in head[-1] and are_known(titles, 0.5) else []
