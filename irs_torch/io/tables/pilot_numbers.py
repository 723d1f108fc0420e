"""Put readings in the places that their pilot numbers give."""

from collections import Counter
from pathlib import Path

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.arrays import listed
from irs_torch.io.files import check_entries

# Columns that tell one measurement from another.
GROUPING = ("measurement", "frequency", "place")


def from_zero(path: Path, numbers: np.ndarray, pilots: int) -> np.ndarray:
    """Pilot numbers counted from 0."""
    low, high = int(numbers.min()), int(numbers.max())
    if high - low == pilots - 1 and (low in (0, 1) or len(set(numbers.tolist())) == pilots):
        return numbers - low
    if low < 0 or high > pilots or (low, high) == (0, pilots):
        raise InputError(
            f"{path} numbers its pilots from {low} to {high}, but the pattern has {pilots} pilots; "
            "check that they belong together"
        )
    if low > 0 and high < pilots:
        raise InputError(
            f"{path} has neither pilot 0 nor pilot {pilots}, so it may count from 0 or from 1; "
            "add the first pilot's row, with its reading or an empty cell"
        )
    return numbers - (high == pilots)


def occurrence(numbers: np.ndarray) -> np.ndarray:
    """How often each number has come before."""
    seen: Counter[int] = Counter()
    counts = []
    for number in numbers.tolist():
        counts.append(seen[number])
        seen[number] += 1
    return np.array(counts)


def _rounds(path: Path, numbers: np.ndarray) -> np.ndarray:
    """Which pass over the pilots each row belongs to."""
    counts = np.unique(numbers, return_counts=True)[1]
    steps = np.diff(numbers)
    if counts.max() == 1:
        return np.zeros(len(numbers), int)
    for restarts in (steps <= 0, steps >= 0):
        # If each pass is sorted, a step the other way starts the next, even with readings lost.
        if restarts.sum() + 1 == counts.max() or (
            restarts.sum() < 2 * counts.max() and 4 * restarts.sum() < len(numbers)
        ):
            return np.concatenate([[0], restarts.cumsum()])
    if counts.min() < counts.max():
        raise InputError(
            f"{path} has more readings of some pilots than of others, and does not say which "
            "belong together; add a column headed measurement"
        )
    return occurrence(numbers)


def groups_of(keys: dict[str, np.ndarray], rows: int, most: int) -> np.ndarray:
    """A number for each row's measurement, as far as the other columns tell."""
    for roles in (GROUPING, GROUPING[::2], GROUPING[:1]):
        columns = [x for role, x in keys.items() if role.split()[0] in roles]
        if not columns:
            break
        _, first, inverse = np.unique(
            np.stack(columns, 1), axis=0, return_index=True, return_inverse=True
        )
        # A frequency or an angle that changes with every pilot groups nothing.
        if len(first) <= most or roles == GROUPING[:1]:
            return np.asarray(first.argsort().argsort()[inverse.ravel()])
    return np.zeros(rows, int)


def placed(
    path: Path, data: np.ndarray, numbers: np.ndarray, keys: dict[str, np.ndarray], pilots: int
) -> np.ndarray:
    """(measurements, pilots) from a row a reading, with NaN where a number is missing."""
    places = from_zero(path, numbers, pilots)
    groups = groups_of(keys, len(data), 2 * int(np.bincount(places).max()) - 1)
    order = np.argsort(groups, kind="stable")
    rows = np.zeros(len(data), int)
    count = 0
    for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        rows[members] = count + _rounds(path, places[members])
        count = int(rows[members].max()) + 1
    check_entries(path, count * data.shape[1] * pilots)
    y = np.full((count, data.shape[1], pilots), np.nan, data.dtype)
    y[rows, :, places] = data
    return y.reshape(-1, pilots)


def check_whole(path: Path, y: np.ndarray) -> None:
    if (lost := np.isnan(y)).any():
        missing = listed(np.flatnonzero(lost[lost.any(1)][0]) + 1)
        raise InputError(
            f"{path} lacks a reading of pilot {missing}, counted from 1; give one value a pilot"
        )
