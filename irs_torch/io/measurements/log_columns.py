"""Which columns of a log hold the settings, and which the readings."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

from irs_torch.core.errors import InputError, warn
from irs_torch.io.arrays import Request, listed
from irs_torch.io.formats.text import Table, column_name, items, number
from irs_torch.io.patterns.opensourceris import BOARD, codes
from irs_torch.io.tables.cells import is_lost
from irs_torch.io.tables.column_roles import Group, Sheet, check_rows, is_text
from irs_torch.io.tables.header import SAMPLE, Outline, outline_of
from irs_torch.io.tables.index_labels import is_counter, is_run
from irs_torch.io.tables.titles import (
    LABELS,
    Column,
    column_words,
    columns_of,
    named_columns,
    pairs_of,
    word_for_each,
)

# A whole setting as hex or digits, or as numbers with spaces or commas between them.
CODE = re.compile(r"'?(?:([!#]?0x)|(?=\w{4}))([0-9a-f]+)", re.IGNORECASE)
LOOSE_LIST = re.compile(r"\(?((?:[-+]?[\d.]+[ ,;]+){3,}[-+]?[\d.]+)\)?")
_SETTING = re.compile(r"setting|pattern|config|command|state|bits|hex|code|mask|phases|reflection")
_READING = re.compile(r"(reading|measure|sample|value|y$)")
_HALVES = ("re", "im", "i", "q", "phase", "angle")
_NAME_THEM = "name its columns in order, as in --columns time setting reading (skip passes one)"


def _is_packed(cell: str) -> bool:
    return bool(CODE.fullmatch(cell) or LOOSE_LIST.fullmatch(cell) or items(cell) or codes(cell))


def _mostly_packed(cells: Sequence[str]) -> bool:
    return 2 * sum(map(_is_packed, cells)) >= len(cells)


def _outline(table: Table) -> Outline:
    """The header is found as in any table, once a number stands in for each packed setting."""
    last = [cells for _, cells in table.lines[-SAMPLE:]]
    # Only the very last rows are sure to lie below a long preamble.
    tail = zip_longest(*last[-3:], fillvalue="")
    places = [i for i, cells in enumerate(tail) if _mostly_packed(cells)]

    def masked(cells: list[str]) -> list[str]:
        if not (found := {i for i in places if i < len(cells) and _is_packed(cells[i])}):
            return cells
        # A row whose reading is lost must not pass for a title.
        padded = cells + ["nan"] * (full - len(cells)) * (len(found) == len(places))
        return ["0" if i in found else x for i, x in enumerate(padded)]

    full = max((len(x) for x in last if any(map(_is_packed, x))), default=0)
    lines = [(line, masked(cells)) for line, cells in table.lines]
    found = outline_of(replace(table, lines=lines), Request(lossy=True, exact=True))
    # The outline drops empty columns on the left.
    own, (line, first) = dict(table.lines), found.rows[0]
    margin = len(dict(lines)[line]) - len(first)
    return replace(found, rows=[(line, own[line][margin:]) for line, _ in found.rows])


def _named(found: Outline, names: Sequence[str], sizes: Sequence[int]) -> list[str]:
    """The words of ``--columns``, in which one may stand for all of a setting's columns."""
    names = column_words(names)
    if "setting" not in names:
        raise InputError("--columns must name the setting; add that word in its place")
    at, first = names.index("setting"), found.rows[0][1]
    if names.count("setting") == 1 and not any(map(_is_packed, first[at : at + 1])):
        room = found.width - len(names) + 1
        names[at : at + 1] = ["setting"] * max(1, next((n for n in sizes if n <= room), room))
    return names


def _families(columns: list[Column]) -> list[list[Group]]:
    """The columns that are no labels, in pairs where complex, by what their titles share."""
    pairs: list[Group] = list(pairs_of(columns))
    paired = {i for pair in pairs for i in pair}
    singles = [(i,) for i, x in enumerate(columns) if i not in paired and x.role not in LABELS]
    found: dict[object, list[Group]] = defaultdict(list)
    for group in sorted(pairs + singles):
        x = columns[group[0]]
        found[(x.role, x.stem, x.unit, len(group), len(x.number)) if x.title else group].append(
            group
        )
    return list(found.values())


def _is_quantity(column: Column) -> bool:
    return column.role in ("level", "magnitude")


def _settings(
    columns: list[Column], cells: list[list[str]], sizes: Sequence[int]
) -> list[list[Group]]:
    """The likeliest columns: a cell that is titled as a setting, a series, or any packed cell."""
    packed = [i for i, x in enumerate(cells) if _mostly_packed(x[:SAMPLE])]
    packed = [i for i in packed if not _is_quantity(columns[i])]
    boards = [i for i in packed if codes(cells[i][0])]
    # One board's setting may be logged twice, as it was sent and as it was read back.
    is_echo = len(boards) > 1 and len({tuple(codes(cells[i][0])) for i in boards}) == 1
    is_echo = is_echo and len({tuple(codes(cells[i][-1])) for i in boards}) == 1
    tiled = len(boards) * BOARD.elements
    if len(boards) > 1 and (tiled in sizes or not (sizes or is_echo)):
        return [[(i,) for i in boards]]
    if titled := [i for i in packed if _SETTING.search(columns[i].title.lower())]:
        return [[(i,)] for i in titled]
    free = [i for i in packed if columns[i].role not in LABELS - {"pilot"}]
    free = [i for i in free if not _READING.match(columns[i].stem)]
    # Timestamps also look like digit codes, so require a non-digit or at least 20 digits.
    coded = [
        i
        for i in free
        if CODE.fullmatch(cells[i][0]) and (cells[i][0][19:] or not cells[i][0].isdigit())
    ]
    series = [
        x for x in _families(columns) if len(x) > 1 and not _READING.match(columns[x[0][0]].stem)
    ]
    plain = [x for x in series if len(x[0]) > 1 or not _is_quantity(columns[x[0][0]])]
    # Beside a power, a series in volts is the elements' bias.
    has_power = any(x.role == "level" or x.unit == "db" for x in columns)
    volts = [x for x in series if columns[x[0][0]].unit == "amplitude" and has_power]
    series = plain or ([] if free else volts)
    series = [x for x in series if len(x) in sizes] or series
    if coded or (free and not any(len(x) in sizes for x in series)):
        return [[(i,)] for i in coded or free]
    return [x for x in series if len(x) == max(map(len, series))]


def _readings(columns: list[Column], cells: list[list[str]], name: str | None) -> list[list[Group]]:
    """The likeliest columns among those that the settings leave."""
    found = _families(columns)
    if name:
        wanted = column_name(name)
        exact: list[list[Group]] = [
            [(i,)] for i, x in enumerate(columns) if column_name(x.title) == wanted
        ]
        return exact or [x for x in found if columns[x[0][0]].stem == wanted]
    # A real part, imaginary part or phase without its partner column is not a reading.
    found = [x for x in found if len(x[0]) == 2 or columns[x[0][0]].role not in _HALVES]
    if sure := [x for x in found if len(x[0]) == 2 or _is_quantity(columns[x[0][0]])]:
        return [x for x in sure if len(x[0]) == 2] or sure
    # Under "setting, measurement" the last column is the reading.
    found += [
        [(i,)]
        for i, x in enumerate(columns)
        if x.role in ("measurement", "index") and _READING.match(x.title.lower())
    ]

    def is_label(i: int) -> bool:
        # A search's readings may rise too, so rising alone does not make a column a counter.
        counts = is_counter(cells[i]) if columns[i].title or len(found) == 1 else is_run(cells[i])
        return counts or is_text(cells[i]) or all(map(is_lost, cells[i]))

    found = [x for x in found if len(x) > 1 or not is_label(x[0][0])]
    return [x for x in found if _READING.match(columns[x[0][0]].title.lower())] or found


def _only(sheet: Sheet, found: list[list[Group]], what: str) -> list[Group]:
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError(
            f"{sheet.table.path} has no column that is clearly the {what}; {_NAME_THEM}, "
            "or give a pattern and its measurements as two files"
        )
    names = listed(sheet.columns[x[0][0]].title or f"column {x[0][0] + 1}" for x in found)
    raise InputError(f"{sheet.table.path}: which of {names} is the {what}? Please {_NAME_THEM}")


def _check_one_channel(sheet: Sheet, readings: list[Group]) -> None:
    """All samples, and all rows, are taken to be of one channel."""
    first = [sheet.columns[x[0]] for x in readings]
    numbers = [x.number for x in first]
    is_count = all(max(x, default=0) <= len(first) for x in numbers)
    if len(first) > 1 and (not is_count or re.match(r"rx|ant|user|ue|ch|port", first[0].stem)):
        _only(sheet, [[x] for x in readings], "reading")
    for column, cells in zip(sheet.columns, sheet.cells, strict=True):
        if column.role in ("frequency", "place") and len(set(map(number, cells)) - {None}) > 1:
            warn(
                f"{sheet.table.path}: {column.title} changes, but all rows are fitted as one "
                "channel; split the log if they are not"
            )


def split_log(
    table: Table,
    names: Sequence[str] | None,
    sizes: Sequence[int],
    variable: str | None,
    is_array: bool = False,
) -> tuple[Sheet, Sheet]:
    """The table with its settings taken, and with its readings.

    ``names`` are those of ``--columns``, ``sizes`` may count a setting's values, and ``variable``
    is the title of the readings. Several of them on a row are samples of one, unless ``is_array``.
    """
    found = _outline(table)
    check_rows(table, found)
    cells, columns = found.by_column(), columns_of(found.titles) or [Column("")] * found.width
    options: list[list[Group]] = []
    if names:
        words = word_for_each(_named(found, names, sizes), len(columns), table.path)
        columns = named_columns(words, columns)
        options = [[(i,) for i, x in enumerate(words) if x == "setting"]]
    sheet = Sheet(table, found.rows, found.top, "", columns, cells, [], {}, {})
    settings = _only(sheet, options or _settings(columns, cells, sizes), "setting")
    used = {i for group in settings for i in group}
    rest = [Column("", "aside") if i in used else x for i, x in enumerate(columns)]
    readings = _only(sheet, _readings(rest, cells, variable), "reading")
    _check_one_channel(sheet, readings[: 1 if is_array else None])
    return replace(sheet, taken=settings), replace(sheet, taken=readings)
