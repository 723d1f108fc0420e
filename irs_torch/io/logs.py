"""Read a log: a table with a setting and its reading on each row."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from statistics import mode
from typing import Any

import numpy as np
from torch import Tensor

from irs_torch.io.arrays import is_complex
from irs_torch.io.binary import reader_of
from irs_torch.io.columns import (
    Group,
    Request,
    averaged,
    block_of,
    called,
    families,
    has_numbers,
    titles_of,
    units_of,
)
from irs_torch.io.files import AnyPath, readable
from irs_torch.io.opensourceris import BOARD, codes, from_codes
from irs_torch.io.readings import check_kind, in_words
from irs_torch.io.states import as_states
from irs_torch.io.tables import Table, has_decimal_commas, read_table
from irs_torch.io.text import CODE, PACKED, counts, items, number
from irs_torch.io.titles import ANGLES, LABELS, Column, in_order, named
from irs_torch.io.values import Shape, as_groups, by_controls, by_element, to_W
from irs_torch.pattern import Pattern, with_groups
from irs_torch.physics.hardware import States, places_of
from irs_torch.physics.phases import check_log_size
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, located, report, warn
from irs_torch.utils.names import parse_elements

_SETTING = re.compile(r"setting|pattern|config|command|state|bits|hex|code|mask|phases|reflection")
_READING = re.compile(r"reading|measure|sample|value|y$")
_NAME_THEM = "name its columns in order, as in --columns time setting reading (skip passes one)"


@dataclass(frozen=True, eq=False)
class Log:
    """``pattern.W`` is (elements, rows) and ``y`` is (..., rows), in the order of time.

    A lost reading is NaN. ``units`` are the file's own, or else those that were given.
    """

    pattern: Pattern
    y: np.ndarray
    units: str | None
    receiver: str


def _is_packed(column: Column) -> bool:
    """Whether a cell holds a whole setting: as hex, as digits or as a list."""
    cells = column.cells[-64:]
    return 2 * sum(bool(PACKED.fullmatch(x)) for x in cells) >= len(cells)


def _only(table: Table, found: list[list[Group]], what: str) -> list[Group]:
    if len(found) > 1:
        titles = titles_of([x[0][:1] for x in found])
        raise InputError(f"{table.path}: which of {titles} is the {what}? Please {_NAME_THEM}")
    if not found:
        raise InputError(
            f"{table.path} has no column that is clearly the {what}; {_NAME_THEM}, "
            "or give a pattern and its measurements as two files"
        )
    return found[0]


def _settings(columns: list[Column], lengths: Sequence[int]) -> list[list[Group]]:
    """Candidates for the setting's columns.

    In order of preference: those that ``--columns`` names, several boards' commands, a packed cell
    titled as a setting, a series of the surface's size, any packed cell, and the longest series.
    """
    if chosen := [(x,) for x in columns if x.role == "setting"]:
        return [[*chosen]]
    packed = [
        x
        for x in columns
        if _is_packed(x) and x.role not in ("level", "magnitude") and not _READING.match(x.name)
    ]
    # One board's setting may be logged twice, as it was sent and as it was read back.
    boards = {
        tuple(codes(x.cells[0] + " " + x.cells[-1])): (x,) for x in packed if codes(x.cells[0])
    }
    if len(boards) > 1 and (not lengths or len(boards) * BOARD.elements in lengths):
        return [[*boards.values()]]
    series = [x for x in families(columns) if x[1:] and not _READING.match(x[0][0].name)]
    # A series in volts is the elements' bias, and one in dB a reading's samples.
    series = [
        x for x in series if x[0][1:] or not (x[0][0].role == "level" or x[0][0].unit == "db")
    ]
    fitting = [x for x in series if len(x) in lengths]
    longest = [x for x in series if len(x) == max(map(len, series))]
    titled = [x for x in packed if _SETTING.search(x.name)]
    packed = [x for x in packed if x.role not in LABELS - {"pilot"}]
    # A timestamp looks like a digit an element too, but has at most 19.
    packed = [x for x in packed if not re.fullmatch(r"\d{1,19}", x.cells[0])] or packed
    return [[(x,)] for x in titled] or fitting or [[(x,)] for x in packed] or longest


def _readings(columns: list[Column], name: str | None) -> list[list[Group]]:
    """Candidates for the reading's columns: complex pairs, or else levels, or else any numbers."""
    if name:
        return [chosen] if (chosen := called(name, columns)) else []
    found = families(
        [replace(x, role="value") if x.name in ("measurement", "sample") else x for x in columns]
    )
    pairs = [x for x in found if x[0][1:]]
    levels = [x for x in found if x[0][0].role in ("level", "magnitude")]
    plain = [x for x in found if x[0][0].role == "value" and has_numbers(x[0][0])]
    plain = [x for x in plain if not counts(x[0][0].cells)]
    return pairs or levels or [x for x in plain if _READING.match(x[0][0].name)] or plain


def split_log(
    table: Table, names: Sequence[str] | None, lengths: Sequence[int], variable: str | None
) -> tuple[list[Group], list[Group]]:
    """The columns of the setting and of the reading. ``lengths`` are those a setting may have."""
    columns = [x for x in table.columns if x.title or any(x.cells)]
    if names:
        words = ",".join(names).lower().split(",")
        if "setting" not in words:
            raise InputError("--columns must name the setting; add that word in its place")
        room = len(columns) - len(words) + 1
        at = min(words.index("setting"), len(columns) - 1)
        count = 1 if _is_packed(columns[at]) else next((n for n in lengths if n <= room), room)
        with located(table.path):
            columns = named(columns, names, max(1, count))
    settings = _only(table, _settings(columns, lengths), "setting")
    used = {x.at for group in settings for x in group}
    rest = [x for x in columns if x.at not in used]
    for x in rest:
        if x.role in ("frequency", "place") and len(set(map(number, x.cells)) - {None}) > 1:
            warn(
                f"{table.path}: {x.title} changes, but all rows are fitted as one channel; "
                "split the log"
            )
    return settings, _only(table, _readings(rest, variable), "reading")


def instant(text: str) -> datetime:
    time = datetime.fromisoformat(text.upper())
    return time.replace(tzinfo=time.tzinfo or UTC)


def times_of(table: Table) -> list[datetime]:
    """From the first column of ISO 8601 dates, if there is one."""
    for column in (x for x in table.columns if re.match(r"\d{4}-\d\d-\d\d", x.cells[0])):
        with suppress(ValueError):
            return list(map(instant, column.cells))
    return []


def in_time_order(table: Table) -> Table:
    """Sort the rows by their dates, since the fit models drift from row to row."""
    times = times_of(table)
    order = sorted(range(len(times)), key=times.__getitem__)
    return table if order == sorted(order) else table.taken(order)


def _decoded(table: Table, cells: Sequence[str], lengths: Sequence[int], bits: int) -> np.ndarray:
    """State indices (rows, values) from a column of hex or of digits."""
    texts = [x.lower().lstrip("'!#") for x in cells]
    has_mark = texts[0].startswith("0x")
    texts = [x.removeprefix("0x") for x in texts]
    length, text = mode(map(len, texts)), "".join(texts)
    for row, x in enumerate(texts):
        if len(x) != length or x.strip("0123456789abcdef"):
            raise table.error(
                row,
                f"{cells[row][:24]!r} is not a setting of {length} digits; keep leading zeros, "
                "and in a spreadsheet format the column as text",
            )
    # Hex with no letter is told from state digits by its length, or by a digit past the states.
    is_digits = length in lengths and max(text) < str(min(2**bits, 9))
    is_hex = has_mark or not text.isdigit() or (4 * length / bits in lengths and not is_digits)
    with located(table.path):
        check_log_size(4 * length // bits if is_hex else length, len(cells))
    if not is_hex:
        return (np.frombuffer(text.encode(), np.uint8) - ord("0")).reshape(-1, length)
    if 4 * length % bits:
        raise InputError(
            f"{table.path}: {length} hex digits are no {bits}-bit states; check --bits"
        )
    flat = np.unpackbits(np.frombuffer(bytes.fromhex(text + "0" * (len(text) % 2)), np.uint8))
    weights = 1 << np.arange(bits, dtype=np.uint8)[::-1]
    return flat[: 4 * len(text)].reshape(len(cells), -1, bits) @ weights


def _settings_of(
    table: Table,
    groups: list[Group],
    shape: Shape | None,
    lengths: Sequence[int],
    bits: int,
    unit: str,
) -> tuple[np.ndarray, Shape | None, str | None]:
    """(rows, values), the surface's shape if known, and what the file says that they are."""
    first = [x[0] for x in groups]
    if sum(len(codes(x.cells[0])) for x in first) > 1:
        numbers = [x.number for x in first]
        first = [first[i] for i in in_order(numbers, "boards")] if all(numbers) else first
        rows = [codes(" ".join(x)) for x in zip(*(x.cells for x in first), strict=True)]
        check_log_size(len(rows[0]) * BOARD.elements, len(rows))
        data, surface = from_codes(table.path, rows, shape)
        return data.T, (surface.rows, surface.columns), "states"
    if len(first) == 1 and any(map(CODE.fullmatch, first[0].cells)):
        data = _decoded(table, first[0].cells, lengths, bits)
        is_board = bool(codes(first[0].cells[0])) and data.shape[1] == BOARD.elements
        return data, shape or ((BOARD.rows, BOARD.columns) if is_board else None), "states"
    if len(first) == 1:
        groups = [(replace(first[0], cells=[f"[{x.strip('[]()')}]" for x in first[0].cells]),)]
    check_log_size(len(items(groups[0][0].cells[0]) or groups), len(table.lines))
    block = block_of(table, groups, Request(unit=unit))
    if block.unit == "polar":
        return block.data, shape, "reflection"
    return block.data, shape, block.unit if block.unit in ANGLES else None


def _readings_of(
    table: Table, groups: list[Group], receiver: str | None, units: str | None, sizes: Sequence[int]
) -> tuple[np.ndarray, str | None, str]:
    """The readings (..., rows), their units, and the receiver."""
    path, first = table.path, [x[0] for x in groups]
    if not sizes and first[1:] and re.match(r"rx|ant|user|ue|ch|port", first[0].stem):
        # These are separate receivers, not samples to average, so ask which one is meant.
        _only(table, [[x] for x in groups], "reading")
    if has_decimal_commas([x.cells for x in first]) and not first[0].number:
        raise InputError(f"{path}: a reading is one number or two; use decimal points")
    request = Request(receiver=receiver or "coherent", unit=units or "")
    block = block_of(table, groups, request, spreads=bool(sizes))
    receiver = receiver or ("coherent" if is_complex(block) else "power")
    with located(path):
        check_kind(block, receiver)
        if not sizes:
            y = averaged(block.data, block.unit, request)[:, 0]
        elif (count := block.data.shape[1]) % math.prod(sizes[:-1]):
            raise InputError(f"a reading has {count} values, which its head's sizes do not divide")
        else:
            y = block.data.T.reshape(*sizes[:-1], -1, len(table.lines))
    steps = np.sign(np.diff(y.real[np.isfinite(y)]))
    if (changes := np.count_nonzero(steps)) > 10 and abs(steps.sum()) > 0.9 * changes:
        warn(
            f"{path} seems sorted by its readings, and the fit takes that for drift; "
            "sort it by time"
        )
    return y, units_of(y, block.unit) or units, receiver


def log_table(path: AnyPath) -> Table:
    if reader_of(path := readable(path)):
        raise InputError(f"{path} is no log, which is a table; give PATTERN and MEASUREMENTS")
    # Twice the limit on the settings' entries leaves room for labels and readings.
    return read_table(path, 2 * limits.LOG_ENTRIES)


def read_log(
    source: AnyPath | Table,
    *,
    columns: Sequence[str] | None = None,
    elements: int | str | Shape | None = None,
    groups: Any = None,
    states: Any = None,
    values: str | None = None,
    receiver: str | None = None,
    units: str | None = None,
    variable: str | None = None,
    wiring: Tensor | None = None,
    sizes: Sequence[int] = (),
) -> Log:
    """The keywords are the flags of ``irs-torch estimate``; ``variable`` titles the readings.

    Settings are in the order of a command, and ``wiring`` is that of the board's response. With
    ``sizes``, each row's values are an array of that shape. Without a ``receiver``, real readings
    are a power receiver's and complex ones a coherent receiver's.
    """
    table = in_time_order(source if isinstance(source, Table) else log_table(source))
    path = table.path
    states = None if states is None else as_states(states)
    shape = None if elements is None else parse_elements(elements)
    groups = as_groups(groups, shape) if shape and groups is not None else groups
    lengths = [math.prod(shape), *([groups.count] if groups else [])] if shape else []
    settings, readings = split_log(table, columns, lengths, variable)

    count = len(states.values) if states else 2
    bits = (count - 1).bit_length()
    data, shape, own = _settings_of(table, settings, shape, lengths, bits, values or "")
    # Beside magnitudes, --values may give the unit of the phases.
    if own and values not in (None, own) and not (own == "reflection" and values in ANGLES):
        raise InputError(f"{path} holds {own}, not {values}; drop --values")
    if lengths and data.shape[1] not in lengths:
        raise InputError(
            f"{path} has settings of {data.shape[1]} values but the surface has {lengths[0]} "
            "elements; check --elements, --groups and --bits"
        )
    values = own or values
    surface = Surface(*shape or (1, data.shape[1]))
    check_log_size(surface.elements, len(data))
    groups = None if groups is None else as_groups(groups, (surface.rows, surface.columns))
    if wiring is not None and data.shape[1] == len(wiring):
        data = data[:, places_of(wiring).numpy()]
    data = by_element(data.T, groups)
    # Indices of given states may count from 1.
    may_be_indices = not values and np.isin(data, range(count + 1 if states else count)).all()
    if may_be_indices and by_controls(path, data, states) is None:
        values = "states"
    if values == "states" and data.real.max() <= 1:
        states = states or States.uniform(1)
    # Digits that reach the number of states may count from 1.
    is_sure = bool(own) and (own != "states" or data.max() < count)
    W, meaning = to_W(path, data, values, states, is_sure)
    if values != "states":
        states = next((x for x in (states, States.uniform(1)) if x and x.holds(W)), None)
        W = states.entries()[states.nearest(W)] if states else W
    pattern = with_groups(path, Pattern(W=W, surface=surface, states=states, wiring=wiring), groups)

    y, units, receiver = _readings_of(table, readings, receiver, units, sizes)
    report(
        path,
        f"a log of {y.shape[-1]} rows",
        "" if table.lines == sorted(table.lines) else "put in the order of their times",
        f"settings in {titles_of(settings)}, as {meaning}",
        f"{surface} elements",
        f"{receiver} readings in {titles_of(readings)}",
        f"{'x'.join(map(str, y.shape[:-1]))} values a row" if sizes else "",
        *in_words(y, units),
    )
    return Log(pattern, y, units, receiver)
