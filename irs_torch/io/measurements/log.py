"""Read a log: a table with a setting and its reading on each row."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError, located
from irs_torch.core.parsing import parse_elements
from irs_torch.io.arrays import Request, listed, report
from irs_torch.io.files import AnyPath, readable
from irs_torch.io.formats.any_file import read_any_table
from irs_torch.io.formats.text import Table, items
from irs_torch.io.measurements.log_columns import CODE, LOOSE_LIST, split_log
from irs_torch.io.measurements.log_order import time_order, with_rows
from irs_torch.io.measurements.readings import check_kind, in_words, readings_request
from irs_torch.io.patterns.groups import as_groups, by_element
from irs_torch.io.patterns.layout import Shape
from irs_torch.io.patterns.opensourceris import BOARD, codes, from_codes
from irs_torch.io.patterns.values import ANGLES, by_controls, check_passive, to_W
from irs_torch.io.states.load import as_states
from irs_torch.io.tables.column_roles import Sheet
from irs_torch.io.tables.samples import averaged, units_of
from irs_torch.io.tables.titles import series_of
from irs_torch.io.tables.values import block_of
from irs_torch.model.hardware.groups import Groups
from irs_torch.model.hardware.states import States
from irs_torch.model.hardware.wiring import places_of
from irs_torch.model.patterns.phases import check_log_size
from irs_torch.model.surface import Surface
from irs_torch.scenario.pattern import Pattern, with_groups

_ARRAY_FILES = (".pt", ".pth", ".npy", ".npz", ".mat", ".h5")


@dataclass(frozen=True, eq=False)
class Log:
    """``pattern.W`` is (elements, rows) and ``y`` is (rows,), in the order of time.

    A lost reading is NaN. ``units`` are the file's own, or else those that were given.
    """

    pattern: Pattern
    y: np.ndarray
    units: str | None
    receiver: str


def _check_size(sheet: Sheet, elements: int) -> None:
    with located(sheet.table.path):
        check_log_size(elements, len(sheet.rows))


def _sizes(shape: Shape | None, groups: Groups | None) -> list[int]:
    """How many values a setting may have: one an element, or one a group."""
    return [math.prod(shape), *([groups.count] if groups else [])] if shape else []


def _decoded(sheet: Sheet, sizes: Sequence[int], bits: int) -> tuple[np.ndarray, bool]:
    """State indices (rows, values) from a column of hex or of digits; and whether it is hex."""
    cells = sheet.cells[sheet.taken[0][0]]
    codes = [CODE.fullmatch(cell) for cell in cells]
    length = Counter(len(x[2]) for x in codes if x).most_common(1)[0][0]
    for (line, _), cell, code in zip(sheet.rows, cells, codes, strict=True):
        if not code or len(code[2]) != length:
            raise sheet.table.error(
                line,
                f"{cell[:24]!r} is not a setting of {length} digits; keep leading zeros, "
                "and in a spreadsheet format the column as text",
            )
    text = "".join(x[2] for x in codes if x)
    # Hex with no letter is told from state digits by its length, or by a digit past the states.
    is_digits = length in sizes and max(text) < str(min(2**bits, 9))
    is_hex = 4 * length / bits in sizes and not is_digits
    is_hex = is_hex or any(x and x[1] for x in codes) or not text.isdigit()
    _check_size(sheet, 4 * length // bits if is_hex else length)
    if not is_hex:
        return (np.frombuffer(text.encode(), np.uint8) - ord("0")).reshape(-1, length), False
    if 4 * length % bits:
        raise InputError(
            f"{sheet.table.path}: {length} hex digits are no {bits}-bit states; check --bits"
        )
    flat = np.unpackbits(np.frombuffer(bytes.fromhex(text + "0" * (len(text) % 2)), np.uint8))
    weights = 2 ** np.arange(bits, dtype=np.uint8)[::-1]
    return flat[: 4 * len(text)].reshape(len(cells), -1, bits) @ weights, True


def _tiled(sheet: Sheet, shape: Shape | None) -> tuple[np.ndarray, Surface] | None:
    """From the commands of several boards, in one cell or in a column each."""
    taken = [i for (i, *_) in sheet.taken]
    if sum(len(codes(sheet.cells[i][0])) for i in taken) < 2:
        return None
    if numbers := series_of([sheet.columns[i] for i in taken]):
        taken = [taken[i] for i in np.argsort(numbers)]
    rows = [codes(" ".join(x)) for x in zip(*(sheet.cells[i] for i in taken), strict=True)]
    for (line, _), row in zip(sheet.rows, rows, strict=True):
        if len(row) != len(rows[0]):
            raise sheet.table.error(line, "each board's setting is 64 hex digits; mend it")
    _check_size(sheet, len(rows[0]) * BOARD.elements)
    return from_codes(sheet.table.path, rows, shape)


def _numbers(sheet: Sheet, values: str | None) -> tuple[np.ndarray, str | None]:
    """(rows, values) from a list in a cell or a column an element; and what the titles name."""
    cells, first = list(sheet.cells), sheet.taken[0][0]
    cells[first] = [f"[{x[1]}]" if (x := LOOSE_LIST.fullmatch(c)) else c for c in cells[first]]
    _check_size(sheet, len(items(cells[first][0]) or sheet.taken))
    request = Request(pattern=True, exact=True, angle_unit=values if values in ANGLES else "")
    block = block_of(replace(sheet, cells=cells), request)
    if block.unit == "polar":
        return block.data, "reflection"
    return block.data, block.unit if block.unit in ANGLES else None


def _pattern(
    sheet: Sheet,
    shape: Shape | None,
    groups: Any,
    states: States | None,
    values: str | None,
    wiring: Tensor | None,
) -> tuple[Pattern, str]:
    """The settings, and how they were read."""
    path, cells = sheet.table.path, sheet.cells[sheet.taken[0][0]]
    sizes = _sizes(shape, groups)
    count, is_hex, own = len(states.values) if states else 2, False, None
    if (tiled := _tiled(sheet, shape)) is not None:
        data, shape = tiled[0].T, (tiled[1].rows, tiled[1].columns)
        own, is_hex, form = "states", True, "hex, a command a board"
    elif len(sheet.taken) == 1 and any(map(CODE.fullmatch, cells)):
        data, is_hex = _decoded(sheet, sizes, (count - 1).bit_length())
        own, form = "states", "hex" if is_hex else "a digit an element"
    else:
        data, own = _numbers(sheet, values)
        form = "a list a row" if len(sheet.taken) == 1 else "a column an element"
    if own and values not in (None, own, *ANGLES * (own == "reflection")):
        raise InputError(f"{path} holds {own}, not {values}; drop --values")
    size, values = data.shape[1], own or values
    if sizes and size not in sizes:
        raise InputError(
            f"{path} has settings of {size} values ({form}) but the surface has "
            f"{' elements in '.join(map(str, sizes))} {'groups' if sizes[1:] else 'elements'}; "
            "check --elements, --groups and --bits"
        )
    is_board = is_hex and size == BOARD.elements and shape in (None, (1, size), (16, 16))
    surface = tiled[1] if tiled else BOARD if is_board else Surface(*shape or (1, size))
    form += ", a value a group" * (size != surface.elements)
    _check_size(sheet, surface.elements)
    groups = None if groups is None else as_groups(groups, (surface.rows, surface.columns))
    if wiring is not None and size == len(wiring):
        data = data[:, places_of(wiring).numpy()]
    data = by_element(data.T, groups)
    is_indices = np.isin(data, range(count + bool(states))).all()
    if not values and is_indices and by_controls(path, data, states) is None:
        values = "states"
    if values == "states" and not states and data.real.max() <= 1:
        states, form = States.uniform(1), f"{form}, one bit each"
    matrix, meaning = to_W(path, data, values, states, is_hex or own in ANGLES)
    check_passive(path, W := torch.from_numpy(np.ascontiguousarray(matrix, complex)))
    if values != "states":
        states = next((x for x in (states, States.uniform(1)) if x and x.holds(W)), None)
        W = states.entries()[states.nearest(W)] if states else W
    where = f"{surface} elements" + ", as on the OpenSourceRIS board" * is_board
    pattern = with_groups(path, Pattern(W=W, surface=surface, states=states, wiring=wiring), groups)
    return pattern, f"{form}; {meaning}; {where}"


def _arrays(path: Path, data: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    if -1 not in sizes and data.shape[1] != math.prod(sizes):
        raise InputError(
            f"{path} has {data.shape[1]} values a reading, where its head says "
            f"{'x'.join(map(str, sizes))}; mend either"
        )
    return data.T.reshape(*sizes, len(data))


def _titles(sheet: Sheet) -> str:
    return listed(sheet.columns[i].title or f"column {i + 1}" for x in sheet.taken for i in x)


def log_table(path: AnyPath) -> Table:
    if (path := readable(path)).suffix.lower() in _ARRAY_FILES:
        raise InputError(f"{path} is no log, which is a table; give PATTERN and MEASUREMENTS")
    # The labels and readings come on top of the settings' entries.
    return read_any_table(path, 2 * limits.LOG_ENTRIES)


def read_log(
    source: AnyPath | Table,
    *,
    columns: Sequence[str] | None = None,
    elements: int | str | None = None,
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

    Settings are in the order of a command, and ``wiring`` is that of the board's response.
    With ``sizes``, each row's values are an array of that shape, and y is (*sizes, rows).

    Without a ``receiver``, real readings are a power receiver's and complex ones a coherent
    receiver's.
    """
    table = source if isinstance(source, Table) else log_table(source)
    states = None if states is None else as_states(states)
    shape = None if elements is None else parse_elements(elements)
    groups = as_groups(groups, shape) if shape and groups is not None else groups
    sheets = split_log(table, columns, _sizes(shape, groups), variable, bool(sizes))
    order = time_order(sheets[1])
    settings, readings = (with_rows(x, order) for x in sheets)
    return log_of(settings, readings, shape, groups, states, values, receiver, units, wiring, sizes)


def log_of(
    settings: Sheet,
    readings: Sheet,
    shape: Shape | None,
    groups: Any,
    states: States | None,
    values: str | None,
    receiver: str | None,
    units: str | None,
    wiring: Tensor | None,
    sizes: Sequence[int],
) -> Log:
    """From the two sheets of ``split_log``."""
    path, lines = settings.table.path, [line for line, _ in settings.rows]
    pattern, how = _pattern(settings, shape, groups, states, values, wiring)
    request = replace(readings_request(None, None, receiver == "power", units), lossy=True)
    block = block_of(readings, replace(request, spreads=bool(sizes)))
    receiver = receiver or ("coherent" if np.iscomplexobj(block.data) else "power")
    check_kind(path, block, receiver == "power")
    y = (
        _arrays(path, block.data, sizes)
        if sizes
        else averaged(path, block.data, block.unit, request)
    )
    if np.isnan(y).all():
        raise InputError(f"{path} holds no reading in {_titles(readings)}; check --columns")
    units = units_of(y, block.unit) or units
    report(
        path,
        f"a log of {y.shape[-1]} rows"
        + ", put in the order of their times" * (lines != sorted(lines)),
        f"settings in {_titles(settings)}",
        how,
        f"{receiver} readings in {_titles(readings)}",
        *(x for x in block.said if x.startswith("the mean")),
        f"the mean of {len(readings.taken)} columns" * (len(readings.taken) > 1 and not sizes),
        f"{'x'.join(map(str, y.shape[:-1]))} values a row" * bool(sizes),
        *in_words(y, units),
    )
    return Log(pattern, y, units, receiver)
