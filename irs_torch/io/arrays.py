"""A file's arrays before they are given a meaning, and the choice among them."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from irs_torch.core.errors import InputError, warn
from irs_torch.io.tables.titles import column_of

ABOUT, TAG = "about", "irs_torch"
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Request:
    """What the caller knows, which settles what a file leaves open.

    ``size`` is the length of one side. ``lossy`` lets cells be missing. ``exact`` says that a
    table is all values. ``angle_unit`` is for a phase column whose title gives none.
    With a ``receiver``, a list in a cell holds samples of one reading, in ``unit`` unless the
    file names another; or, if it ``spreads``, the values of an array.
    """

    variable: str | None = None
    flag: str = "--variable"
    size: int | None = None
    pattern: bool = False
    lossy: bool = False
    exact: bool = False
    angle_unit: str = ""
    receiver: str = ""
    unit: str = ""
    spreads: bool = False
    # Replaces the usual limit on the values of a binary file.
    most: int | None = None
    # The titles of a table's columns, in place of its own.
    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Block:
    """An array, with what its file says about it."""

    data: np.ndarray
    # One of the columns' units, or "polar" for magnitudes joined with phases.
    unit: str = ""
    # What the first axis and the columns count, such as "pilot", where the file says so.
    down: str = ""
    across: str = ""
    # A number for each row, by the role of the column that gave it; and one for each column.
    keys: dict[str, np.ndarray] = field(default_factory=dict)
    numbers: tuple[int, ...] = ()
    # For each empty line, how many rows lie above it.
    blanks: tuple[int, ...] = ()
    said: tuple[str, ...] = ()
    # The title of a column of frequencies, and its value in each row.
    frequencies: tuple[str, np.ndarray] | None = None
    # A part of another block, taken only when asked for by name.
    spare: bool = False


Test = Callable[[str, Block], bool]


def listed(names: Iterable[object], most: int = 6) -> str:
    words = [str(name)[:60] for name in names]
    return ", ".join(words if len(words) <= most else [*words[: most - 2], "...", words[-1]])


def sides(data: np.ndarray) -> str:
    return " x ".join(map(str, data.shape or (1,)))


def is_matrix(name: str, block: Block) -> bool:
    return sum(n > 1 for n in block.data.shape) > 1


def is_not_axis(name: str, block: Block) -> bool:
    """False for a real vector named as frequencies, times and the like."""
    role = column_of(name.rpartition(".")[2]).role if name else ""
    is_axis = role in ("frequency", "aside", "place", "index")
    return not is_axis or is_matrix(name, block) or np.iscomplexobj(block.data)


@dataclass(frozen=True)
class Contents:
    """A file's arrays by name ("" where it has one unnamed), and what our exports say of them.

    ``request`` is what the file was read with, and ``kind`` its format in words.
    """

    path: Path
    request: Request
    arrays: dict[str, Block]
    about: dict[str, str]
    kind: str = ""

    def pick(self, preferred: Sequence[str], *tests: Test) -> str:
        """The name of the array that is meant. Each test that some pass narrows the choice."""
        variable, flag, arrays = self.request.variable, self.request.flag, self.arrays
        if variable is not None and list(arrays) != [""]:
            found = [k for k in arrays if k == variable] or [
                k for k in arrays if k.startswith(f"{variable}.") or k.endswith(f".{variable}")
            ]
            if not found:
                known = listed(arrays, 20) or "none"
                raise InputError(f"{self.path} has no array {variable!r}; it has {known}")
            arrays = {k: arrays[k] for k in found}
            if len(found) == 1:
                return found[0]
        for name in (*preferred, ""):
            if name in arrays:
                return name
        names = [k for k, x in arrays.items() if x.data.size > 1 and not x.spare]
        if not (names := [k for k in names if is_not_axis(k, arrays[k])]):
            others = f"choose among {listed(arrays)} with {flag}, or " * bool(arrays)
            raise InputError(
                f"{self.path} holds no numeric matrix; {others}save one as a plain variable"
            )
        for test in tests:
            names = [k for k in names if test(k, arrays[k])] or names
        if len(names) > 1:
            shown = listed((f"{k}: {sides(arrays[k].data)}" for k in names), 12)
            raise InputError(f"{self.path} holds several arrays ({shown}); choose one with {flag}")
        return names[0]

    def numbers(self, name: str) -> Block:
        """One array as float64 or complex128: finite, or for a lossy request also NaN or -inf."""
        data = self.arrays[name].data
        data = np.asarray(data, complex if data.dtype.kind == "c" else float)
        bad = ~np.isfinite(data)
        if lossy := self.request.lossy:
            bad &= ~np.isnan(data) & (data != -np.inf)
        if bad.any():
            kinds = "infinite" if lossy else "NaN or infinite"
            raise InputError(f"{self.path} holds {kinds} values; remove or replace them")
        return replace(self.arrays[name], data=data)

    def report(self, name: str, *meaning: str) -> None:
        """Say what was taken."""
        block = self.arrays[name]
        others = [k for k, x in self.arrays.items() if k != name and x.data.size > 1]
        others = [k for k in others if not (self.arrays[k].spare or self.about)]
        words = [f"variable {name}" + f" (not {listed(others)})" * bool(others)] * bool(name)
        kind = "complex" if np.iscomplexobj(block.data) else "real"
        report(self.path, *words, f"{sides(block.data)} {kind}", *block.said, *meaning)


def report(path: object, *words: str) -> None:
    _log.info("Read %s: %s", path, "; ".join(filter(None, words)))


def in_order(path: Path, numbers: Sequence[int] | np.ndarray, what: str) -> np.ndarray:
    """The order that sorts a numbering. Sparse or repeated numbers may be no numbering at all."""
    values = np.asarray(numbers)
    if len(np.unique(values)) == len(values) > np.ptp(values) / 2:
        return np.argsort(values)
    if (np.diff(values) < 0).any():
        warn(
            f"{path}: the {what} are labelled {listed(values)}, which do not count them, "
            "so they are taken in the file's order"
        )
    return np.arange(len(values))


def pivoted(path: Path, block: Block, roles: list[str]) -> np.ndarray:
    """An axis for each numbered column, and a last one for the columns of values."""
    places = [np.unique(block.keys[role], return_inverse=True) for role in roles]
    counts = [len(labels) for labels, _ in places]
    is_whole = math.prod(counts) == len(block.data)
    flat = np.ravel_multi_index([x for _, x in places], counts) if is_whole else np.zeros(0)
    if len(np.unique(flat)) != len(block.data):
        raise InputError(
            f"{path} has {len(block.data)} rows for {' x '.join(map(str, counts))} of "
            f"{' and '.join(roles)}; give each combination once"
        )
    data = block.data[np.argsort(flat)].reshape(*counts, -1)
    return data[..., 0] if data.shape[-1] == 1 and "pilot" in roles else data
