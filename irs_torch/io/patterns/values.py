"""From a file's numbers to W: coefficients, phases or state indices."""

import logging
import math
from pathlib import Path

import numpy as np
from torch import Tensor

from irs_torch.core.errors import InputError, warn
from irs_torch.io.arrays import listed
from irs_torch.model.hardware.states import PASSIVE, States

ANGLES = ("degrees", "radians")
# What an export calls state indices that are in the order of a board's wiring.
COMMANDS = "commands"
# A control may be off by this share of the least gap between two states'.
_ROUNDING = 0.1
_log = logging.getLogger(__name__)


def _from_indices(
    path: Path, data: np.ndarray, states: States | None, from_zero: bool
) -> tuple[np.ndarray, str]:
    if states is None:
        raise InputError(f"{path} holds state indices; add --bits or --states to say what they are")
    count = len(states.values)
    first = int(not from_zero and data.min() > 0 and data.max() == count)
    if not np.isin(data - first, range(count)).all():
        raise InputError(
            f"{path}: state indices must be whole numbers from 0 to {count - 1}"
            + f", or from 1 to {count}" * (not from_zero)
        )
    if not (from_zero or first or data.min() == 0):
        warn(
            f"{path} has neither state 0 nor state {count}, and is counted from 0; "
            "subtract 1 if it counts from 1"
        )
    return states.entries().numpy()[data.astype(int) - first], f"states counted from {first}"


def by_controls(path: Path, data: np.ndarray, states: States | None) -> np.ndarray | None:
    """State indices, if the numbers are the states' controls, and are no indices as they are."""
    if not (states and states.controls) or np.iscomplexobj(data):
        return None
    controls, (levels, places) = np.array(states.controls), np.unique(data, return_inverse=True)
    gaps = abs(levels[:, None] - controls)
    # A logged voltage may be rounded, or read back.
    is_near = gaps.min(1) < _ROUNDING * np.diff(np.sort(controls)).min()
    count, nearest = len(controls), gaps.argmin(1)
    if np.isin(levels, range(count)).all() or np.isin(levels, range(1, count + 1)).all():
        is_same = (nearest == levels - (levels.min() > 0 and levels.max() == count)).all()
        if is_near.all() and not is_same:
            warn(
                f"{path} is read as state indices, though its numbers are the states' controls "
                "too; if they are controls, write the indices in their place"
            )
        return None
    if is_near.all():
        return np.asarray(nearest[places].reshape(data.shape))
    if np.isin(levels, (-1, 1)).all():
        return None
    raise InputError(
        f"{path} holds {levels[~is_near][0]:g}, but the states were measured at "
        f"{listed(f'{x:g}' for x in controls)}; add that state, or say with --values what it is"
    )


def _from_phases(path: Path, data: np.ndarray, unit: str, is_sure: bool) -> np.ndarray:
    largest, is_whole = abs(data).max(), (data == data.round()).all()
    if not is_sure and unit == "degrees" and 0 < largest < 2 * math.pi + 0.01:
        other = "states" if is_whole else "radians"
        warn(f"{path} has no phase above {largest:.3g} degrees; check for --values {other}")
    if not is_sure and unit == "radians" and largest >= 45 and (is_whole or 170 < largest <= 360):
        warn(f"{path} has phases up to {largest:.3g} radians; check for --values degrees")
    return np.asarray(np.exp(-1j * (np.radians(data) if unit == "degrees" else data)))


def check_passive(path: Path, W: Tensor) -> None:
    if not 1e-6 <= (largest := W.abs().max()) <= PASSIVE:
        raise InputError(
            f"{path} has entries of size up to {largest:.3g}; scale a passive surface's to "
            "at most 1, or add --values if they are phases"
        )


def to_W(
    path: Path, data: np.ndarray, values: str | None, states: States | None, is_sure: bool
) -> tuple[np.ndarray, str]:
    """W, and the reading in words. ``is_sure`` says that the file itself names its values."""
    if values is None and (indices := by_controls(path, data, states)) is not None:
        return _from_indices(path, indices, states, True)[0], "the states' controls"
    if values is None:
        is_signs = np.isin(data, (-1, 1)).all()
        if not (np.iscomplexobj(data) or is_signs):
            raise InputError(
                f"{path} holds real numbers of unknown meaning; add --values "
                "degrees, radians, states (indices) or reflection (amplitudes)"
            )
        if data.imag.any():
            _log.warning(
                "%s is read as W; add --values reflection if it holds physical coefficients, "
                "as the matrix of an exported .npy does",
                path,
            )
        if is_signs and states and len(states.values) == 2:
            W = _from_indices(path, (1 - data.real) / 2, states, True)[0]
            return W, "signs, with +1 as the first state"
        values = "W"
    if values in ("W", "reflection"):
        return (data, "W") if values == "W" else (data.conj(), "reflection coefficients")
    if data.imag.any():
        raise InputError(
            f"{path} holds complex numbers, not {values}; use --values W or reflection"
        )
    if values == "states":
        return _from_indices(path, data.real, states, is_sure)
    return _from_phases(path, data.real, values, is_sure), f"phases in {values}"
