"""A board's wiring: wiring[p] is the element that place p of a command drives."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.model.tensors import REAL, as_tensor

Cells = TypeVar("Cells", Tensor, np.ndarray)


def as_wiring(value: Any, elements: int) -> Tensor:
    """None stands for the elements' own order."""
    every = torch.arange(elements)
    wiring = every if value is None else as_tensor("wiring", value, REAL, "cpu").flatten()
    if len(wiring) != elements or (wiring.sort().values != every).any():
        raise InputError(f"wiring must name each element from 0 to {elements - 1} once; mend it")
    return wiring.long()


def by_place(x: Tensor, wiring: Tensor | None) -> Tensor:
    """Values (elements, ...) in the order of a command."""
    return x if wiring is None else x[wiring.to(x.device)]


def tiles_of(grid: Cells, tile: tuple[int, int]) -> Cells:
    """(..., rows, columns) as (..., tiles, *tile), row by row from the top left."""
    *lead, _, columns = grid.shape
    split = grid.reshape(*lead, -1, tile[0], columns // tile[1], tile[1])
    return split.swapaxes(-3, -2).reshape(*lead, -1, *tile)


def places_of(wiring: Tensor) -> Tensor:
    """Each element's place, which puts a command's values in the order of the elements."""
    return wiring.argsort()
