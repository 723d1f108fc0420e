"""Read received pilots: complex values, or the readings of a power-only receiver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from irs_torch.io.arrays import Contents, is_complex, read_arrays, role_of, sides
from irs_torch.io.columns import Block, Request, units_of
from irs_torch.io.files import AnyPath, check_entries
from irs_torch.io.tables import has_decimal_commas
from irs_torch.io.titles import ANGLES, in_ghz, in_order
from irs_torch.physics.hardware import PASSIVE
from irs_torch.utils.errors import InputError, located, warn


@dataclass(frozen=True)
class Measurements:
    """``y`` is (measurements, ..., pilots). The rest is None unless the file tells."""

    y: np.ndarray
    units: str | None = None
    frequencies_ghz: np.ndarray | None = None


def check_kind(block: Block, receiver: str) -> None:
    """Refuse numbers that this receiver cannot have read."""
    if not is_complex(block) and receiver != "power":
        raise InputError(
            "it holds only real numbers, but received pilots are complex; write them as 1+2i, "
            "or head the columns re and im, or add --receiver power if they are power readings"
        )
    if not is_complex(block) and block.unit in ANGLES:
        raise InputError("it holds phases alone; add the magnitudes, as amplitude_db")


def in_words(y: np.ndarray, units: str | None) -> list[str]:
    words = {"db": "in dB", "power": "as powers", "amplitude": "as amplitudes"}
    lost = np.isnan(y).sum()
    return [words.get(units or "", ""), f"{lost} lost" if lost else ""]


def _is_like_pattern(data: np.ndarray) -> bool:
    """A pattern has few distinct magnitudes, none above 1. Readings have many."""
    sizes = abs(data.ravel()[:4096].astype(complex))
    few = 8 * len(np.unique(sizes.round(3))) <= len(sizes)
    return min(data.shape, default=0) > 1 and few and 0.1 < sizes.max() <= PASSIVE


def _picked(contents: Contents) -> str:
    request, arrays = contents.request, contents.arrays
    is_power = request.receiver == "power"

    def is_readings(x: Block) -> bool:
        return not _is_like_pattern(x.data) and (is_complex(x) or x.unit not in ANGLES)

    def fits(x: Block) -> bool:
        return request.size in x.data.shape or bool(x.keys)

    tests: list[Callable[[Block], bool]] = [is_readings, fits]
    # If no array has a unit, a power receiver's readings are as likely real as complex.
    if not is_power or any(units_of(x.data, x.unit) for x in arrays.values()):
        tests.append(lambda x: is_complex(x) or (is_power and bool(x.unit)))
    # An array named y may be a coordinate.
    is_y = "y" in arrays and fits(arrays["y"]) and (is_power or is_complex(arrays["y"]))
    return contents.pick(["y"] if is_y else [], *tests)


def occurrence(numbers: np.ndarray) -> np.ndarray:
    """How often each number has come before."""
    order = np.argsort(numbers, kind="stable")
    ranks = np.arange(len(order)) - np.searchsorted(numbers[order], numbers[order])
    return ranks[order.argsort()]


def _measurement_of(numbers: np.ndarray, keys: dict[str, np.ndarray]) -> np.ndarray:
    """Each row's measurement, given its pilot.

    Rows belong together if they share their labels, or are the nth of their pilots, or lie in one
    rising pass over the pilots. A measurement column decides; else the fewest measurements do.
    """
    groups = keys.get("measurement", keys.get("group", np.zeros_like(numbers)))
    counts = np.bincount(numbers)
    is_even = len({*counts} - {0}) == 1
    repeats = occurrence(groups * len(counts) + numbers)
    options = []
    if is_even or not repeats.any():
        options.append(np.unique(groups * len(numbers) + repeats, return_inverse=True)[1])
    if not (options and "measurement" in keys):
        passes = np.concatenate([[0], np.cumsum(np.diff(numbers) <= 0)])
        options += [occurrence(numbers)] if is_even else []
        options += [passes] if passes[-1] < counts.max() else []
    # A grouping under which most readings would be lost is no answer.
    if not options or 2 * len(numbers) < min(map(max, options)) * np.count_nonzero(counts):
        raise InputError(
            "it has more readings of some pilots than of others, and does not say which "
            "belong together; add a column headed measurement"
        )
    return min(options, key=np.max)


def _placed(
    data: np.ndarray, numbers: np.ndarray, keys: dict[str, np.ndarray], pilots: int
) -> np.ndarray:
    """(measurements, pilots) from a row a reading, with NaN where a number is missing."""
    low, high = numbers.min(), numbers.max()
    if high - low >= pilots or (high > pilots and len(np.unique(numbers)) < pilots):
        raise InputError(
            f"it numbers its pilots from {low} to {high}, but the pattern has {pilots} pilots; "
            "check that they belong together"
        )
    if low > 0 and high < pilots:
        raise InputError(
            f"it has neither pilot 0 nor pilot {pilots}, so it may count from 0 or from 1; "
            "add the first pilot's row, with its reading or an empty cell"
        )
    places = numbers - max(0, high + 1 - pilots)
    rows = _measurement_of(places, keys)
    check_entries("the table", (rows.max() + 1) * data.shape[1] * pilots)
    y = np.full((rows.max() + 1, data.shape[1], pilots), np.nan, data.dtype)
    y[rows, :, places] = data
    return y.reshape(-1, pilots)


def _with_blanks(block: Block, pilots: int) -> np.ndarray:
    """Empty lines are lost readings, unless the readings are complete without them."""
    data = block.data
    blanks = np.array(block.table.blanks if block.table else (), int)
    inner = blanks[(blanks > 0) & (blanks < len(data))]
    is_spacing = not (inner % pilots).any() or len({*inner}) == len(data) - 1
    if len(data) == pilots or (len(data) % pilots == 0 and is_spacing):
        return data
    for lost in (inner, blanks):
        if len(lost) and (len(data) + len(lost)) % pilots == 0:
            return np.insert(data, lost, np.nan, axis=0)
    return data


def _check_untitled(block: Block, pilots: int) -> None:
    """Refuse columns that may be times or frequencies, or one split at its decimal commas."""
    assert block.table
    cells = [x.cells for x in block.table.columns if x.role == "value"]
    if pilots != 2 and has_decimal_commas(cells):
        raise InputError("each row is one number or two; use decimal points, or title each column")
    steps = np.diff(block.data.real, axis=0)
    is_label = (steps >= 0).all(0) if len(steps) > 6 else (steps == 0).all(0)
    if len(steps) > 2 and block.data.shape[1] not in (1, pilots) and is_label.any():
        raise InputError(
            f"column {is_label.argmax() + 1} of its values looks like times, numbers or "
            "frequencies; name the columns, as in --columns time power_dbm, "
            "or add --pilots-in rows if it is not"
        )


def _arranged(block: Block, pilots: int, axis: str | None) -> np.ndarray:
    """As (measurements, pilots). ``axis`` is the value of ``--pilots-in``."""
    y = block.data.squeeze() if block.data.ndim > 2 else block.data
    if y.ndim > 2:
        # Each channel of a recording is a measurement of its own.
        if block.across == "pilot":
            return y.reshape(-1, pilots)
        if y.size == pilots and axis:
            return y.ravel("F" if axis == "columns" else "C")[None]
        mend = (
            "add --pilots-in rows if its last axis runs fastest, or columns if its first does"
            if y.size == pilots
            else "name its axes with --axes, or save measurements x pilots"
        )
        raise InputError(f"it holds an array of {sides(y)} for {pilots} pilots; {mend}")
    y = y.reshape(-1, 1) if y.ndim < 2 else y
    block, keys = replace(block, data=y), block.keys
    rows, width = y.shape
    is_wide = width == pilots > 1 and axis != "rows"
    if block.is_untitled and not axis:
        _check_untitled(block, pilots)
    numbers = keys.get("pilot", keys.get("index", keys.get("row")))
    labels = keys.get("measurement")
    if numbers is not None and not (is_wide and (axis or block.across or "pilot" not in keys)):
        if "pilot" in keys or numbers.max() <= pilots < 2 * len(np.unique(numbers)):
            return _placed(y, numbers, keys, pilots)
        y = y[in_order(numbers, "rows")]
    elif width == 1 and labels is not None and (np.bincount(labels) == pilots).all():
        return _placed(y, occurrence(labels), keys, pilots)
    elif not is_wide:
        y = _with_blanks(block, pilots)
    # Numbered columns may leave out the pilots that were lost.
    is_most = pilots < 2 * width and rows != pilots and max(block.numbers, default=0) <= pilots
    if block.numbers and width < pilots and axis != "rows" and (block.across == "pilot" or is_most):
        return _placed(y.T, np.array(block.numbers, int), {}, pilots)
    is_across = block.across == "pilot" or "measurement" in keys
    if not axis and y.shape == (pilots, pilots) and pilots > 1:
        if not (is_across or block.down == "pilot" or block.across == "measurement"):
            raise InputError(
                "it is square, which reads either way; add --pilots-in columns or rows"
            )
        axis = "columns" if is_across else "rows"
    if 1 in y.shape and y.size > pilots > 1 and y.size % pilots == 0:
        if not axis:
            raise InputError(
                f"it holds {y.size} values but the pattern has {pilots} pilots; add --pilots-in "
                f"rows if they are {y.size // pilots} measurements, or else keep one sample a pilot"
            )
        return y.reshape(-1, pilots)
    if axis == "rows" or (not axis and y.shape[1] != pilots):
        y = y.T
    if y.shape[1] != pilots:
        raise InputError(
            f"it is {rows} x {width} but the pattern has {pilots} pilots; give one value a pilot "
            "and write NaN for a lost one, or name a column pilot, in a header or with --columns"
        )
    return y


def _by_axes(
    block: Block, pilots: int, shared: Sequence[str], axes: Sequence[str] | None
) -> np.ndarray:
    """(users, *shared, pilots), or with shared users (cells, ...). ``axes`` are the file's own."""
    data = block.data
    first = "cells" if "users" in shared else "users"
    usual = [first, *shared, "pilots"]
    # Without --axes, the order is that of --shared, if the last axis is clearly the pilots.
    is_plain = data.shape[-1:] == (pilots,) and (pilots not in data.shape[:-1] or block.across)
    if data.ndim < len(usual) - 1:
        raise InputError(
            f"it is {sides(data)}, and lacks a shared axis; save the readings as "
            f"{' x '.join(usual[1:])} in a .npy, .npz or .mat file"
        )
    order = list(axes or (usual[-data.ndim :] if is_plain else []))
    names_each = {first, *order} == set(usual) and len(set(order)) == len(order) == data.ndim
    if not (names_each and data.shape[order.index("pilots")] == pilots):
        raise InputError(
            f"it is {sides(data)} and the pattern has {pilots} pilots; name each of its "
            f"{data.ndim} axes once, in order, as in --axes {' '.join(usual[-data.ndim :])}"
        )
    data, order = (data, order) if first in order else (data[None], [first, *order])
    return data.transpose([order.index(x) for x in usual])


def _frequencies(contents: Contents, block: Block, count: int) -> np.ndarray | None:
    """In GHz and the file's order: from a column of the table, or from a vector beside it."""
    found = {
        name: x.data.ravel().real
        for name, x in contents.arrays.items()
        if x.data.size == count and role_of(name) == "frequency"
    }
    if table := block.table:
        columns = [x for x in table.columns if x.role == "frequency"]
        found = {x.title: table.numbers(x, lossy=True).real.ravel() for x in columns}
    if len(found) != 1 or count < 2:
        return None
    title, values = found.popitem()
    distinct = np.array([*dict.fromkeys(values[~np.isnan(values)])])
    if len(distinct) == count:
        return in_ghz(title, distinct)
    warn(f"{contents.path}: {title} is not used as the subcarriers' frequencies; give one for each")
    return None


def read_measurements(
    path: AnyPath,
    pilots: int,
    pilot_axis: str | None = None,
    variable: str | None = None,
    *,
    power: bool = False,
    units: str | None = None,
    columns: Sequence[str] | None = None,
    shared: Sequence[str] = (),
    axes: Sequence[str] | None = None,
) -> Measurements:
    """The keywords are the flags of ``irs-torch estimate``. A lost reading is NaN."""
    request = Request(
        variable,
        flag="--measurement-variable",
        size=pilots,
        receiver="power" if power else "coherent",
        unit=units or "",
        columns=columns or (),
    )
    contents = read_arrays(path, request)
    name, ghz = _picked(contents), None
    block = contents.numbers(name, not power and pilots != 2)
    with located(path):
        check_kind(block, request.receiver)
        if axes or len(shared) > 1 or (shared and block.data.ndim > 2):
            y = _by_axes(block, pilots, shared, axes)
        else:
            y = _arranged(block, pilots, pilot_axis)
            y = y[None] if shared else y
        if "subcarriers" in shared:
            axis = 1 + shared.index("subcarriers")
            if (ghz := _frequencies(contents, block, y.shape[axis])) is not None:
                y, ghz = y.take(ghz.argsort(), axis), np.sort(ghz)
    if is_complex(block) and _is_like_pattern(y):
        warn(f"{path} looks like a pattern, not like received pilots; check which file is which")
    units = units_of(y, block.unit)
    sizes = " x ".join(f"{n} {x}" for n, x in zip(y.shape[1:], [*shared, "pilots"], strict=True))
    count = "1 measurement" if len(y) == 1 else f"{len(y)} measurements"
    contents.report(name, f"{count} of {sizes}", *in_words(y, units))
    return Measurements(np.ascontiguousarray(y), units, ghz)
