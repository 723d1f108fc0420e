"""Find a table's header and body among titles, preambles and footers."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from irs_torch.core.errors import InputError
from irs_torch.io.arrays import TAG, Request
from irs_torch.io.formats.text import MARKER, Line, Table, column_name, number
from irs_torch.io.tables.cells import Kind, kind_of
from irs_torch.io.tables.index_labels import by_size, is_labels, is_run
from irs_torch.io.tables.titles import LABELS, UNITS, column_of, columns_of, pairs_of

_NUMERIC = (Kind.NUMBER, Kind.QUANTITY, Kind.BROKEN)
_TEXT = (Kind.WORD, Kind.STAMP)
_RULE = r"[-=_:+ ]*[-=_]{3}[-=_:+ ]*|```\w*"
# Rows enough to tell labels from values.
SAMPLE = 64


@dataclass(frozen=True)
class Outline:
    """``titles`` is empty without a header. ``caption`` is a lone cell above the table."""

    rows: list[Line]
    width: int
    titles: list[str]
    top: int = 0
    caption: str = ""

    def by_column(self) -> list[list[str]]:
        return [[x[i] if i < len(x) else "" for _, x in self.rows] for i in range(self.width)]


def _count(cells: list[str]) -> int:
    return sum(kind_of(cell) in _NUMERIC for cell in cells)


def _opening(cells: list[str]) -> Kind:
    return Kind.NUMBER if (kind := kind_of(cells[0])) in _NUMERIC else kind


def _body(table: Table) -> tuple[list[Line], list[Line]]:
    """The lines above the body, and the body: from the first line that is like the last ones."""
    lines = [x for x in table.lines if not re.fullmatch(_RULE, x[1][0])]
    end = next((i for i in reversed(range(len(lines))) if _count(lines[i][1])), None)
    if end is None:
        raise InputError(f"{table.path} holds no numbers; save a numeric table")
    last = [x for _, x in lines[max(0, end - 4) : end + 1] if len(x) == len(lines[end][1])][::-1]
    last = last[: next((i for i, x in enumerate(last) if not _count(x)), len(last))]
    usual = Counter(map(_opening, last)).most_common(1)[0][0]
    model = [kind_of(cell) for cell in next(x for x in last if _opening(x) == usual)]
    places = [i for i, kind in enumerate(model) if kind in _NUMERIC]

    def fits(cells: list[str]) -> bool:
        kinds = [kind_of(cell) for cell in cells]
        if Kind.NEUTRAL not in (usual, kinds[0]) and _opening(cells) != usual:
            return False
        if (
            kinds[0] in _TEXT
            and len(cells) <= places[-1]
            and (usual != Kind.STAMP or not cells[1:])
        ):
            return False
        # "30 deg" above plain numbers is a title.
        return not any(
            kinds[i] in _TEXT or (kinds[i], model[i]) == (Kind.QUANTITY, Kind.NUMBER)
            for i in places
            if i < len(kinds)
        )

    start = next(i for i, (_, cells) in enumerate(lines) if fits(cells))
    while len(lines) > end + 1 and len(cells := list(filter(None, lines[-1][1]))) == 1:
        if not (MARKER.fullmatch(cells[0]) or (len(model) > 1 and kind_of(cells[0]) == Kind.WORD)):
            break
        lines.pop()
    above = [x for x in lines[:start] if any(x[1][:-1]) or not MARKER.fullmatch(x[1][-1])]
    return above, lines[start:]


def _has_corner(cells: list[str], rows: list[Line], lossy: bool) -> bool:
    """Whether a row of numbers is a header, by the cell in which it meets the row labels."""
    first = [x[0] for _, x in rows]
    corner = column_of(cells[0]).role
    if not rows or len(cells) < 2 or _count(cells[:1]) or cells[0] in first:
        return False
    if cells[0] and (
        corner in (*LABELS, "angle") or re.search(r"(?i)[a-z] ?[\\/] ?[a-z]{2}", cells[0])
    ):
        return True
    if cells[0]:
        return kind_of(cells[0]) == Kind.WORD and len(first) > 2 and is_run(first)
    return is_run(cells[1:]) or (is_run(first) and not lossy) or not _count(first[:SAMPLE])


def _check_above(
    table: Table, above: list[Line], rows: list[Line], width: int, lossy: bool
) -> None:
    """Refuse a row of data with a mistyped number, which would be skipped as a title."""
    for index, (line, cells) in enumerate(above):
        is_last = index == len(above) - 1
        if len(cells) != width or (is_last and _has_corner(cells, rows, lossy)):
            continue
        kinds = [kind_of(cell) for cell in cells]
        numbers = kinds.count(Kind.NUMBER)
        if is_last and width > numbers > 3 and is_run([x for x in cells if number(x) is not None]):
            # Numbered columns beside named ones.
            continue
        opens_alike = width > 1 and kinds[0] in (Kind.NUMBER, Kind.STAMP)
        opens_alike = opens_alike and kinds[0] == _opening(rows[0][1])
        upper = above[index - 1][1] if index else []
        is_headed = len(upper) == width and not _count(upper)
        if opens_alike or (is_last and numbers and (is_headed or width <= 2 * numbers)):
            pairs = zip(cells, kinds, rows[0][1], strict=False)
            slip = next((x for x, kind, below in pairs if kind != kind_of(below)), cells[0])
            raise table.error(line, f"{slip[:40]!r} is not a finite number; mend it")


def _is_telling(titles: list[str], rows: list[Line]) -> bool:
    """Whether words that may be mere prose name these columns."""
    columns = columns_of(titles)
    for index, column in enumerate(columns):
        cells = [x[index] for _, x in rows[:SAMPLE] if index < len(x)]
        values = [x.real for x in map(number, cells) if x is not None]
        orderly = values == sorted(values) or all(
            0 <= x <= len(rows) and x == int(x) for x in values
        )
        if column.role in LABELS and column.role not in ("frequency", "place") and not orderly:
            return False
    named = any(x.role in LABELS or x.unit for x in columns) or all(x.number for x in columns)
    return named or bool(pairs_of(columns))


def _titles(table: Table, above: list[Line], rows: list[Line], width: int) -> Line | None:
    """The header among the lines and comments above the body."""
    if above:
        line = above[-1][0]
        cells = table.titles(above[-1][1])
        is_units = all(column_name(x) in (*UNITS, "", "s", "hz", "mhz", "ghz") for x in cells)
        if is_units and len(above) > 1 and len(upper := table.titles(above[-2][1])) == width > 1:
            cells = [f"{a} {b}".strip() for a, b in zip(upper, cells + [""] * width, strict=False)]
        if table.separator == " ":
            cells = [" ".join(cells)] if width == 1 else cells
            if len(cells) == width and (width == 1 or _is_telling(cells, rows)):
                return line, cells
        elif len(cells) == width or (len(cells) > width and _is_telling(cells, rows)):
            return line, cells
        # R gives its row names no title.
        if len(cells) == width - 1 > 1 and is_run([x[0] for _, x in rows]):
            return line, ["", *cells]
        if 1 < len(cells) < width and table.separator != " " and _is_telling(cells, rows):
            columns = columns_of(cells)
            if pairs_of(columns) or any(x.unit for x in columns) or columns[0].role in LABELS:
                return line, cells
    for line, text in reversed([x for x in table.comments if x[0] < rows[0][0]][-5:]):
        cells = table.comment_cells(text)
        cells = [" ".join(cells)] if width == 1 else cells
        if len(cells) == width and TAG not in text.lower() and _is_telling(cells, rows):
            return line, cells
    return None


def _decimal_commas(table: Table, found: Outline, request: Request) -> Outline:
    """One column of readings with decimal commas looks like two columns of whole numbers."""
    joined = [(line, ",".join(cells)) for line, cells in found.rows]
    written = [text for _, text in joined if kind_of(text) != Kind.NEUTRAL]
    if not all(re.fullmatch(r"[-+]?\d+(,\d+(e[-+]?\d+)?)?", text.lower()) for text in written):
        return found
    first = [cells[0] for _, cells in found.rows]
    if len(set(first)) > 2 and all(x.isdigit() and 0 <= int(x) <= len(first) for x in first):
        return found
    if found.caption and column_of(found.caption).role in ("magnitude", "level"):
        return Outline([(line, [text]) for line, text in joined], 1, [found.caption], found.top)
    if request.size == 2:
        return found
    line, text = next(x for x in joined if "," in x[1])
    raise table.error(
        line, f"{text!r} is one number or two; use decimal points, or give each column a title"
    )


def outline_of(table: Table, request: Request) -> Outline:
    above, rows = _body(table)
    width = max(len(cells) for _, cells in rows)
    if request.lossy and len(rows) != request.size:
        # The last pilots may be lost in every row.
        raw = {table.widths.get(line) for line, _ in rows}
        width = request.size if request.size and raw == {request.size} else width
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    if above and len(above[-1][1]) >= width:
        margin = min(margin, next(i for i, cell in enumerate(above[-1][1]) if cell))
    if margin and not (request.lossy and width == request.size):
        rows, width = [(line, cells[margin:]) for line, cells in rows], width - margin
        above = [(line, x if any(x[:margin]) else x[margin:]) for line, x in above]
    is_headed = above and len(above[-1][1]) == width and not _count(above[-1][1])
    if not (request.exact or is_headed) and _has_corner(rows[0][1], rows[1:], request.lossy):
        above, rows = [*above, rows[0]], rows[1:]
    _check_above(table, above, rows, width, request.lossy)
    if header := _titles(table, above, rows, width):
        top, titles = header
        rows = [x for x in rows if table.titles(x[1]) != titles]
        return Outline(rows, len(titles), titles, top)
    caption = " ".join(above[-1][1]) if above else ""
    found = Outline(rows, width, [], above[-1][0] if above else 0, caption)
    if request.exact:
        return found
    if table.separator == "," and width == 2 and not request.pattern:
        found = _decimal_commas(table, found, request)
    (top, first), others = found.rows[0], [cells for _, cells in found.rows[1:]]
    is_numbered = len(others) > 2 and is_run([cells[0] for cells in others])
    must_go = by_size(len(rows), width - (is_numbered and width != request.size), request.size)
    is_header = len(first) == width and not found.titles
    if is_header and is_labels(table.path, "row", first, others[:SAMPLE], must_go):
        return replace(found, rows=found.rows[1:], titles=first, top=top)
    return found
