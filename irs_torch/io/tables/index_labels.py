"""Whether a table's first row or column, which holds only numbers, labels the others."""

from pathlib import Path

import numpy as np

from irs_torch.core.errors import InputError, warn
from irs_torch.io.arrays import listed
from irs_torch.io.formats.text import number
from irs_torch.io.tables.cells import is_imaginary, reading

# Whole numbers up to this could be the states of a 4-bit surface, counted from 1.
_LARGEST_STATE = 16


def _counts(cell: str, most: int) -> bool:
    value = None if is_imaginary(cell) else number(cell)
    return value is not None and 0 <= value.real <= most and value.real.is_integer()


def is_run(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, ... or 1, 2, ... in any order."""
    if not all(_counts(cell, len(cells)) for cell in cells):
        return False
    values = sorted(_values(cells).real)
    return values in (list(range(len(values))), list(range(1, len(values) + 1)))


def is_counter(cells: list[str]) -> bool:
    """Whether the cells count rows or tell the time: a run, or rising and not negative."""
    values = _values(cells)
    if len(values) < max(4, len(cells)) or values.imag.any():
        return False
    return is_run(cells) or bool(values[0].real >= 0 and (np.diff(values.real) > 0).all())


def by_size(count: int, other: int, size: int | None) -> bool | None:
    """Whether one of ``count`` lines must go for a side to be ``size``; None if that is open."""
    return None if size in (None, other) else {count - 1: True, count: False}.get(size or 0)


def _values(cells: list[str]) -> np.ndarray:
    return np.array([x for x in map(reading, cells) if x is not None], complex)


def _is_steady(values: np.ndarray, turn: float = np.inf) -> bool:
    """Whether the steps are equal; with ``turn``, up to whole turns and to rounding."""
    bends = np.diff(values.real, 2)
    if np.isinf(turn):
        return bool((abs(bends) < 0.02 * abs(values[1] - values[0])).all())
    return bool((abs((bends + turn / 2) % turn - turn / 2) < turn / 100).all())


def _judge_run(path: Path, side: str, line: list[str], rest: list[str]) -> bool:
    values = _values(line).real.tolist()
    others = _values(rest)
    rising = values == sorted(values)
    whole = (others == others.real.round()).all()
    like_states = whole and 0 <= others.real.min() <= others.real.max() <= _LARGEST_STATE
    # A few small numbers are often all different by chance.
    if not rising and len(line) < (8 if like_states else 4):
        return False
    if like_states and max(values) <= others.real.max():
        ambiguity = (
            f"{path}: the first {side} ({listed(line)}) may be values or may number the others"
        )
        if rising and len(line) > 3:
            raise InputError(
                f"{ambiguity}; add --elements, or delete it, or put a title above each column"
            )
        if rising:
            warn(f"{ambiguity}, and is read as values; delete it if it is not")
        return False
    if whole or len(line) < 3 or not "".join(line).isdigit():
        _taken(path, side, line)
    return True


def _taken(path: Path, side: str, line: list[str]) -> None:
    warn(
        f"{path}: the first {side} ({listed(line)}) is read as labels; "
        "if it holds values, put a title above each column"
    )


def is_labels(
    path: Path, side: str, line: list[str], others: list[list[str]], must_go: bool | None
) -> bool:
    """``line`` is the first row or column, and ``others`` some of those that follow it."""
    rest = [cell for cells in others for cell in cells if reading(cell) is not None]
    if not rest or any(number(cell) is None or is_imaginary(cell) for cell in line):
        return False
    values, run = _values(line).real, is_run(line)
    if run and all(map(is_imaginary, rest)) and (len(line) > 2 or must_go):
        return True
    if must_go is False:
        if run and len(line) > 4 and _values(rest).real.max() < values.max() - 1:
            warn(f"{path}: the first {side} ({listed(line)}) is read as values, to fit the size")
        return False
    if run and (must_go or len(line) > (side == "column") + 1):
        return bool(must_go) or _judge_run(path, side, line, rest)
    steps = np.diff(values)
    if len(line) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    if not must_go:
        # Even steps suggest angles or times, unless the next line is a linear phase ramp too.
        after, body = _values(others[0]), _values(rest)
        if len(line) < 4 or not _is_steady(values) or len(set(body)) <= _LARGEST_STATE:
            return False
        if not body.imag.any() and any(_is_steady(after, turn) for turn in (360, 2 * np.pi)):
            return False
        signs = (values.min() < 0 <= body.real.min()) or (body.real.max() < 0 <= values.min())
        if not (signs or all(map(is_imaginary, rest))):
            warn(
                f"{path}: the first {side} ({listed(line)}) is read as values; "
                "delete it if it labels the others"
            )
            return False
    _taken(path, side, line)
    return True


def repeats_pilots(line: list[str], rest: list[str], pilots: int) -> bool:
    """Whether an untitled column numbers the pilots, with gaps or for several measurements."""
    if not all(_counts(cell, pilots) for cell in line):
        return False
    others = _values(rest)
    alike = np.isin(others, range(pilots + 1)).all()
    return len(set(line)) > max(2, pilots / 2) and not alike
