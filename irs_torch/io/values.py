"""From a file's numbers to W: coefficients, phases or state indices, of elements or of groups."""

import logging
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irs_torch.io.arrays import by_labels, read_arrays
from irs_torch.io.columns import Request
from irs_torch.physics.hardware import NAMED, PASSIVE, Groups, States
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError, listed, located, warn

Shape = tuple[int, int]
# In an export's description: state indices in the order of the board's wiring.
COMMANDS = "commands"


def as_groups(value: Any, shape: Shape) -> Groups:
    """``value`` is what ``Groups.of`` takes, or a file of one integer an element."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(value, str) or NAMED.fullmatch(value) or not Path(value).exists():
        return Groups.of(value, Surface(*shape))
    # A first row of 0, 1, 2, ... is groups, not labels.
    contents = read_arrays(value, Request(flag="a file that holds only one", exact=True))
    contents.report(name := contents.pick(("groups",)), "a group number an element")
    with located(value):
        return Groups.of(by_labels(contents.numbers(name))[0], Surface(*shape))


def by_element(data: np.ndarray, groups: Groups | None) -> np.ndarray:
    """Expand a row a group to a row an element. An absent element copies another's row."""
    if groups is None:
        return data
    numbers = np.array(groups.numbers)
    rows = np.arange(len(data)) if len(data) == len(numbers) else numbers
    return np.asarray(data[np.where(numbers < 0, rows[numbers.argmax()], rows)])


def by_controls(path: Path, data: np.ndarray, states: States | None) -> np.ndarray | None:
    """State indices, if the numbers are the states' controls, such as volts."""
    if not (states and states.controls) or np.iscomplexobj(data):
        return None
    controls, count = np.array(states.controls), len(states.controls)
    levels, inverse = np.unique(data, return_inverse=True)
    gaps = abs(levels[:, None] - controls)
    nearest = gaps.argmin(1)
    # A logged voltage may be rounded or measured, so allow a tenth of the smallest step.
    is_near = gaps.min(1) < 0.1 * np.diff(np.sort(controls)).min()
    first = int(levels.min() > 0 and levels.max() == count)
    are_indices = np.isin(levels - first, range(count)).all()
    if is_near.all() and are_indices and (nearest != levels - first).any():
        raise InputError(
            f"{path} may hold state indices or controls; add --values states, or write indices"
        )
    if not (is_near.all() or are_indices or np.isin(levels, (-1, 1)).all()):
        raise InputError(
            f"{path} holds {levels[~is_near][0]:g}, but the states were measured at "
            f"{listed(f'{x:g}' for x in controls)}; add that state, or say with --values what it is"
        )
    return np.asarray(nearest[inverse].reshape(data.shape)) if is_near.all() else None


def _from_indices(
    path: Path, data: np.ndarray, states: States | None, from_zero: bool
) -> tuple[Tensor, str]:
    if states is None:
        raise InputError(f"{path} holds state indices; add --bits or --states to say what they are")
    count, low, high = len(states.values), data.min(), data.max()
    first = int(not from_zero and low > 0 and high == count)
    if low < 0 or high >= count + first or (data.dtype.kind == "f" and (data % 1).any()):
        raise InputError(
            f"{path}: state indices must be whole numbers from 0 to {count - 1}"
            + ("" if from_zero else f", or from 1 to {count}")
        )
    if not (from_zero or first or low == 0):
        warn(
            f"{path} has neither state 0 nor state {count}, and is counted from 0; "
            "subtract 1 if not"
        )
    indices = np.ascontiguousarray(data, np.uint16) - first
    return torch.from_numpy(states.entries().numpy()[indices]), f"states counted from {first}"


def _check_phase_unit(path: Path, phases: np.ndarray, unit: str) -> None:
    """Warn of phases that are too small for degrees, or too large for radians."""
    largest, is_whole = abs(phases).max(), (phases == phases.round()).all()
    if unit == "degrees" and 0 < largest < 2 * math.pi + 0.01:
        warn(f"{path} has phases up to {largest:.3g} degrees; check for --values radians or states")
    if unit == "radians" and largest >= 45 and (is_whole or 170 < largest <= 360):
        warn(f"{path} has phases up to {largest:.3g} radians; check for --values degrees")


def to_W(
    path: Path, data: np.ndarray, values: str | None, states: States | None, is_sure: bool
) -> tuple[Tensor, str]:
    """W, and how it was read, in words. ``is_sure`` means that the file states its ``values``."""
    if values is None and (indices := by_controls(path, data, states)) is not None:
        return _from_indices(path, indices, states, True)[0], "the states' controls"
    is_signs = values is None and np.isin(data, (-1, 1)).all()
    if is_signs and states and len(states.values) == 2:
        return _from_indices(path, data.real < 0, states, True)[0], "signs, with +1 first"
    if values is None and not (is_signs or np.iscomplexobj(data)):
        raise InputError(
            f"{path} holds real numbers of unknown meaning; add --values "
            "degrees, radians, states (indices) or reflection (amplitudes)"
        )
    if np.iscomplexobj(data) and data.imag.any() and values not in ("W", "reflection"):
        if values:
            raise InputError(
                f"{path} holds complex numbers, not {values}; use --values W or reflection"
            )
        note = "%s is read as W; add --values reflection if it holds physical coefficients"
        logging.getLogger(__name__).warning(note, path)
    if values == "states":
        return _from_indices(path, data.real, states, is_sure)
    if values in ("degrees", "radians"):
        if not is_sure:
            _check_phase_unit(path, data, values)
        radians = data * (math.pi / 180) if values == "degrees" else data
        return torch.tensor(np.exp(-1j * radians)), f"phases in {values}"
    if not 1e-6 <= (largest := abs(data).max()) <= PASSIVE:
        raise InputError(
            f"{path} has entries of size up to {largest:.3g}; scale a passive surface's to "
            "at most 1, or add --values if they are phases"
        )
    if values == "reflection":
        return torch.tensor(data.conj() + 0j), "reflection coefficients"
    return torch.tensor(data + 0j), "W"
