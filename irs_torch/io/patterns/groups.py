"""Groups from a word, an array or a file; and a file's values for the elements of groups."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.core.errors import located
from irs_torch.io.arrays import Request
from irs_torch.io.formats.any_file import read_arrays
from irs_torch.io.patterns.layout import Shape, ordered
from irs_torch.model.hardware.groups import NAMED, Groups
from irs_torch.model.surface import Surface


def _read(path: Path) -> np.ndarray:
    # A first row of 0, 1, 2, ... is groups, not labels.
    contents = read_arrays(path, Request(flag="a file that holds only one", exact=True))
    name = contents.pick(("groups",))
    contents.report(name, "a group number an element")
    return ordered(path, contents.numbers(name))[0]


def as_groups(value: Any, shape: Shape) -> Groups:
    """``value`` is what ``Groups.of`` takes, or a file of one integer an element."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(value, str) or NAMED.fullmatch(value) or not Path(value).exists():
        return Groups.of(value, Surface(*shape))
    numbers = _read(Path(value))
    with located(value):
        return Groups.of(numbers, Surface(*shape))


def by_element(data: np.ndarray, groups: Groups | None) -> np.ndarray:
    """A row an element, from a row an element or a row a group.

    An absent element borrows a row, since whatever the file holds for it means nothing.
    """
    if groups is None:
        return data
    numbers = np.array(groups.numbers)
    rows = np.arange(len(data)) if len(data) == len(numbers) else numbers
    return np.asarray(data[np.where(numbers < 0, rows[numbers.argmax()], rows)])
