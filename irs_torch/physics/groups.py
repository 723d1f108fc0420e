"""Elements that switch together, and elements that are absent."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irs_torch.physics.sector import Sector
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError

ABSENT = -1
NAMED = re.compile(r"\s*(?:(columns|rows)|(\d{1,9})\s*[x\u00d7]\s*(\d{1,9}))\s*", re.IGNORECASE)
# Groups whose centres lie within this many elements of each other cannot steer along that axis.
_IN_LINE = 0.25
# The width of a range of angles that stands for one angle.
_POINT = 1e-6


def _blocks(word: str, surface: Surface) -> np.ndarray:
    if not (match := NAMED.fullmatch(word)):
        raise InputError(
            f"groups must be columns, rows, a block such as 2x2 or a file, not {word!r}"
        )
    named = {"columns": (surface.rows, 1), "rows": (1, surface.columns)}
    high, wide = named[match[1].lower()] if match[1] else (int(match[2]), int(match[3]))
    if not high * wide or surface.rows % high or surface.columns % wide:
        raise InputError(
            f"blocks of {high}x{wide} do not tile {surface} elements; give ROWSxCOLUMNS that "
            "divide the surface's, or one number an element, or give elements as ROWSxCOLUMNS"
        )
    row, column = np.indices((surface.rows, surface.columns))
    return np.asarray(row // high * surface.columns + column // wide)


@dataclass(frozen=True)
class Groups:
    """``numbers`` has each element's group, counted from 0, or -1 where it is absent.

    ``dim`` is the axis of the elements or of the groups: last in a channel, first in W.
    """

    numbers: tuple[int, ...]

    @classmethod
    def of(cls, value: Any, surface: Surface) -> "Groups":
        """From ``columns``, ``rows``, a block such as ``2x2``, or one integer an element."""
        value = _blocks(value, surface) if isinstance(value, str) else value
        value = value.tolist() if isinstance(value, Tensor) else getattr(value, "numbers", value)
        try:
            given = np.array(value).squeeze()
        except ValueError:
            given = np.array(None)
        if (
            given.dtype.kind not in "iuf"
            or not (np.isfinite(given) & (given == given.round()) & (given >= ABSENT)).all()
        ):
            raise InputError("groups must be whole numbers from 0, with -1 for an absent element")
        if given.shape not in ((surface.elements,), (surface.rows, surface.columns)):
            raise InputError(
                f"groups has shape {given.shape} but the surface has {surface} elements; "
                "give one number an element, or set elements"
            )
        labels = np.unique(given[given != ABSENT])
        if len(labels) < 2:
            raise InputError(
                f"groups leaves {len(labels)} group(s) on {surface} elements, which cannot steer; "
                "give at least 2, and elements as ROWSxCOLUMNS"
            )
        numbers = np.where(given == ABSENT, ABSENT, np.searchsorted(labels, given))
        return cls(tuple(numbers.ravel().tolist()))

    @cached_property
    def count(self) -> int:
        return max(self.numbers) + 1

    @cached_property
    def slots(self) -> np.ndarray:
        """``numbers``, with the absent elements in one more group after the last."""
        return np.array(self.numbers) % (self.count + 1)

    def _slots(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.slots).to(x.device)

    def sums(self, x: Tensor, dim: int = -1) -> Tensor:
        """Over each group's elements. Of a channel, this is all that a setting can act on."""
        x = x.movedim(dim, -1)
        total = x.new_zeros(*x.shape[:-1], self.count + 1).index_add(-1, self._slots(x), x)
        return total[..., :-1].movedim(-1, dim)

    def means(self, x: Tensor, dim: int = -1) -> Tensor:
        sizes = self._slots(x).bincount()[: self.count]
        return (self.sums(x.movedim(dim, -1)) / sizes).movedim(-1, dim)

    def firsts(self, x: Tensor, dim: int = -1) -> Tensor:
        """The value of each group's first element."""
        index = np.unique(self.slots, return_index=True)[1][: self.count]
        return x.index_select(dim, torch.from_numpy(index).to(x.device))

    def spread(self, x: Tensor, dim: int = -1) -> Tensor:
        """Each element's value from its group's; 0 where it is absent."""
        padded = torch.cat([x, torch.zeros_like(x.narrow(dim, 0, 1))], dim)
        return padded.index_select(dim, self._slots(x))

    def masked(self, x: Tensor, dim: int = -1) -> Tensor:
        """x with 0 at the absent elements."""
        return x.movedim(dim, -1).masked_fill(self._slots(x) == self.count, 0).movedim(-1, dim)

    def holds(self, W: Tensor) -> bool:
        """Whether W is alike within each group and 0 where absent, to single precision."""
        return bool(((self.spread(self.firsts(W, 0), 0) - W).abs() < 1e-6).all())

    def layout(self, surface: Surface) -> Surface:
        """The groups as a surface of their own: a lattice if they form one, or else a line."""
        centres = self.means(surface.coordinates(), 0)
        counts = [len(x.unique()) for x in centres.T]
        if surface.dims == 2 and counts[0] * counts[1] == self.count:
            return Surface(counts[1], counts[0])
        return Surface(1, self.count)

    def steerable(self, surface: Surface, sector: Sector) -> Sector:
        """The sector, shrunk to its angle nearest 0 along an axis that the groups cannot steer."""
        centres, ranges = self.means(surface.coordinates(), 0), list(sector.ranges)
        for axis, (low, high) in enumerate(sector.ranges):
            if surface.dims == 2 and centres[:, axis].std() < _IN_LINE:
                ranges[axis] = (angle := min(max(0.0, low), high), angle + _POINT)
        return Sector(tuple(ranges))
