"""Read received pilots: complex values, or the readings of a power-only receiver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from irs_torch.core.errors import InputError, choice, warn
from irs_torch.core.names import PILOT_AXES, UNITS
from irs_torch.io.arrays import Block, Contents, Request, in_order, sides
from irs_torch.io.files import AnyPath, check_entries
from irs_torch.io.formats.any_file import read_arrays
from irs_torch.io.tables.pilot_numbers import check_whole, groups_of, occurrence, placed
from irs_torch.io.tables.samples import units_of
from irs_torch.model.hardware.states import PASSIVE

# A column this many times larger than the readings holds frequencies or times.
_FOREIGN_SCALE = 1e4


@dataclass(frozen=True)
class Measurements:
    """``y`` is (measurements, pilots). ``units`` is db, power or amplitude if the file tells."""

    y: np.ndarray
    units: str | None = None
    # Of the subcarriers, if they are shared and the file tells.
    frequencies_ghz: np.ndarray | None = None


def readings_request(
    variable: str | None,
    pilots: int | None,
    power: bool,
    units: str | None,
    columns: Sequence[str] | None = None,
) -> Request:
    receiver = "power" if power else "coherent"
    flag = "--measurement-variable"
    return Request(
        variable,
        flag,
        pilots,
        lossy=power,
        receiver=receiver,
        unit=units or "",
        columns=tuple(columns or ()),
    )


def check_kind(path: Path, block: Block, power: bool) -> None:
    """Refuse numbers that this receiver cannot have read."""
    if np.iscomplexobj(block.data):
        return
    if not power:
        raise InputError(
            f"{path} holds only real numbers, but received pilots are complex; write them as 1+2i, "
            "or head the columns re and im, or add --receiver power if they are power readings"
        )
    if block.unit in ("degrees", "radians"):
        raise InputError(f"{path} holds phases alone; add the magnitudes, as amplitude_db")


def in_words(y: np.ndarray, units: str | None) -> list[str]:
    words = {"db": "in dB", "power": "as powers", "amplitude": "as amplitudes"}
    lost = int(np.isnan(y).sum())
    return [words.get(units or "", ""), f"{lost} lost" * bool(lost)]


def _is_like_pattern(data: np.ndarray) -> bool:
    """Reflection coefficients have a few sizes, none above 1; readings have many."""
    sizes = abs(data.ravel()[:4096].astype(complex))
    few = 8 * len(np.unique(sizes.round(3))) <= len(sizes)
    return min(data.shape, default=0) > 1 and few and 0.1 < sizes.max() <= PASSIVE


def pick_readings(contents: Contents) -> str:
    request = contents.request

    def fits(name: str, block: Block) -> bool:
        return request.size in block.data.shape or bool(block.keys)

    def is_readings(name: str, block: Block) -> bool:
        is_real = not np.iscomplexobj(block.data)
        return not (
            _is_like_pattern(block.data) or (is_real and block.unit in ("degrees", "radians"))
        )

    def has_kind(name: str, block: Block) -> bool:
        return np.iscomplexobj(block.data) or (request.lossy and block.unit in UNITS)

    # Prefer the array named y only if its shape and type fit; it may be a y coordinate.
    y = contents.arrays.get("y")
    is_y = y and fits("y", y) and (request.lossy or has_kind("y", y))
    tests = [is_readings, fits, has_kind]
    if request.lossy and not any(x.unit in UNITS for x in contents.arrays.values()):
        # Unnamed real readings are as likely as a complex array beside them.
        tests.pop()
    return contents.pick(("y",) if is_y else (), *tests)


def _with_blanks(path: Path, block: Block, pilots: int) -> np.ndarray:
    """Empty lines are lost readings, unless the readings are complete without them."""
    data, blanks = block.data, np.array(block.blanks, int)
    inner = blanks[(blanks > 0) & (blanks < len(data))]
    is_spacing = not (inner % pilots).any() or len(set(inner.tolist())) == len(data) - 1
    if len(data) == pilots or (len(data) % pilots == 0 and is_spacing):
        return data
    for lost in (inner, blanks):
        if len(lost) and (len(data) + len(lost)) % pilots == 0:
            check_entries(path, (len(data) + len(lost)) * data.shape[1])
            return np.insert(data, lost, np.nan, axis=0)
    if len(inner):
        raise InputError(
            f"{path} has {len(data)} readings and {len(inner)} empty lines between them, but the "
            f"pattern has {pilots} pilots; write NaN for each lost reading"
        )
    return data


def _pilot_numbers(path: Path, block: Block, pilots: int, axis: str | None) -> np.ndarray | None:
    """Each row's pilot, where the rows are pilots and a column tells which."""
    keys, (rows, width) = block.keys, block.data.shape
    is_wide = width == pilots > 1 and axis != "rows"
    if is_wide and (axis or block.across == "pilot" or "pilot" not in keys):
        return None
    if "pilot" in keys:
        return keys["pilot"]
    index = keys.get("index", keys.get("row"))
    if index is not None and 0 <= index.min() <= index.max() <= pilots < 2 * len(set(index)):
        return index
    if "measurement" in keys and width == 1 and rows > pilots:
        groups = groups_of({"measurement": keys["measurement"]}, rows, rows)
        if (np.bincount(groups) == pilots).all():
            return occurrence(groups)
    return None


def _check_alike(path: Path, block: Block) -> None:
    """Untitled times or frequencies must not pass for measurements."""
    data = block.data
    if len(data) < 4 or data.shape[1] < 2 or not np.isfinite(data).any(0).all():
        return
    with np.errstate(invalid="ignore"):
        middle, steps = np.nanmedian(data, 0), np.diff(data, axis=0)
    least = abs(middle[np.argsort(abs(middle))[(len(middle) - 1) // 2]])
    is_far = (abs(middle) > _FOREIGN_SCALE * least) & (abs(middle) > _FOREIGN_SCALE)
    is_apart = is_far | ((data >= 0).all(0) & (data < 0).all(0).any())
    if (odd := is_apart & (steps >= 0).all(0)).any():
        raise InputError(
            f"{path}: column {odd.argmax() + 1} of its values looks like times, numbers or "
            "frequencies; add a header that names the columns, such as time,pilot,power_dbm"
        )


def _arranged(path: Path, block: Block, pilots: int, axis: str | None, lossy: bool) -> np.ndarray:
    if (numbers := _pilot_numbers(path, block, pilots, axis)) is not None:
        return placed(path, block.data, numbers, block.keys, pilots)
    y, (rows, width) = block.data, block.data.shape
    if block.numbers and width < pilots and axis != "rows":
        is_most = pilots < 2 * width and rows != pilots and max(block.numbers) <= pilots
        if block.across == "pilot" or is_most:
            return placed(path, y.T, np.array(block.numbers), {}, pilots)
    if "index" in block.keys and (width != pilots or axis == "rows"):
        y = y[in_order(path, block.keys["index"], "rows")]
    elif lossy and (width != pilots or axis == "rows"):
        y = _with_blanks(path, block, pilots)
    if axis is None and y.shape == (pilots, pilots) and pilots > 1:
        is_across = block.across == "pilot" or "measurement" in block.keys
        if not (is_across or block.down == "pilot" or block.across == "measurement"):
            raise InputError(
                f"{path} is square, which reads either way; add --pilots-in columns or rows"
            )
        axis = "columns" if is_across else "rows"
    if 1 in y.shape and y.size > pilots > 1 and y.size % pilots == 0:
        if axis is None:
            raise InputError(
                f"{path} holds {y.size} values but the pattern has {pilots} pilots; add "
                f"--pilots-in rows if they are {y.size // pilots} measurements, one after another, "
                "or else keep one sample a pilot"
            )
        return y.reshape(-1, pilots)
    if axis == "rows" or (axis is None and y.shape[1] != pilots):
        y = y.T
    if y.shape[1] != pilots:
        raise InputError(
            f"{path} is {rows} x {width} but the pattern has {pilots} pilots; give one value a "
            "pilot for each measurement, or a header with a column named pilot"
        )
    return y


def read_measurements(
    path: AnyPath,
    pilots: int,
    pilot_axis: str | None = None,
    variable: str | None = None,
    *,
    power: bool = False,
    units: str | None = None,
    columns: Sequence[str] | None = None,
) -> Measurements:
    """``pilot_axis`` says whether the pilots are the columns or the rows.

    With ``power``, real readings are accepted too: a lost one is NaN, and -inf stays.
    ``units`` serves to average a reading's samples where the file names none, and ``columns``
    names those of a table.
    """
    axis = pilot_axis and choice("pilot_axis", pilot_axis, PILOT_AXES)
    contents = read_arrays(path, readings_request(variable, pilots, power, units, columns))
    name, path = pick_readings(contents), contents.path
    block = contents.numbers(name)
    data, is_real = block.data, not np.iscomplexobj(block.data)
    check_kind(path, block, power)
    if data.ndim == 3 and block.across == "pilot":
        # A recording's channels are measurements of their own, unless they are shared.
        data = data.reshape(-1, pilots)
    if (data := data.squeeze() if data.ndim > 2 else data).ndim > 2:
        raise InputError(
            f"{path} holds an array of {sides(data)}; "
            "name its axes with --axes, or save measurements x pilots"
        )
    block = replace(block, data=data.reshape(-1, 1) if data.ndim < 2 else data)
    if is_real and not block.unit:
        _check_alike(path, block)
    y = _arranged(path, block, pilots, axis, power)
    if not power:
        check_whole(path, y)
    if not is_real and _is_like_pattern(y):
        warn(f"{path} looks like a pattern, not like received pilots; check which file is which")
    units = units_of(y, block.unit)
    count = f"{len(y)} measurement{'s' * (len(y) > 1)} of {pilots} pilots"
    contents.report(name, count, *in_words(y, units))
    return Measurements(np.ascontiguousarray(y), units)
