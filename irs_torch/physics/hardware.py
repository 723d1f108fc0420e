"""What a surface can be set to: its states, its groups of elements and its wiring.

A command holds a state index for each control, and a setting a physical coefficient for each
element. A control is a group of elements that switch together, or without groups an element.
wiring[p] is the element that entry p of a command drives.
"""

import cmath
import math
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from irs_torch.physics.sector import Sector
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, whole
from irs_torch.utils.tensors import COMPLEX, REAL, Device, as_tensor, power

ABSENT = -1
NAMED = re.compile(r"\s*(?:(columns|rows)|(\d{1,9})\s*[x\u00d7]\s*(\d{1,9}))\s*", re.IGNORECASE)
# Groups whose centres lie within this many elements of each other cannot steer along that axis.
_IN_LINE = 0.25
# The width of a range of angles that stands for one angle.
_POINT = 1e-6
# Passive, with room for values that were rounded to two decimals.
PASSIVE = 1.02
Cells = TypeVar("Cells", Tensor, np.ndarray)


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


@dataclass(frozen=True)
class States:
    """Physical reflection coefficients, by state index. W holds their conjugates.

    ``controls`` are what selects each one, such as a varactor's volts, where their file says.
    """

    values: tuple[complex, ...]
    controls: tuple[float, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        if not 2 <= len(self.values) <= limits.STATES:
            raise InputError(
                f"a surface needs from 2 to {limits.STATES} states, not {len(self.values)}; "
                "list each state once"
            )
        for i, value in enumerate(self.values):
            if not abs(value) <= PASSIVE:
                raise InputError(
                    f"state {i} has amplitude {abs(value):g}; a passive element has at most 1"
                )
            for j in range(i):
                if abs(value - self.values[j]) < 1e-9:
                    raise InputError(f"states {j} and {i} are duplicates; list each state once")

    @classmethod
    def of(cls, values: Any) -> "States":
        if isinstance(values, cls):
            return values
        return cls(tuple(as_tensor("states", values, COMPLEX).flatten().tolist()))

    @classmethod
    def uniform(cls, bits: int, beta: float = 1.0) -> "States":
        """2^bits states of equal size; state i has the phase 2 pi i / 2^bits."""
        count = 2 ** whole("bits", bits, 1, 8)
        turns = (cmath.exp(2j * math.pi * i / count) for i in range(count))
        # Rounding makes +-1 and +-j exact.
        exact = (complex(round(z.real, 15) + 0.0, round(z.imag, 15) + 0.0) for z in turns)
        return cls(tuple(math.sqrt(beta) * z for z in exact))

    @property
    def beta(self) -> float:
        """The power of the strongest state."""
        return min(1.0, max(abs(value) for value in self.values) ** 2)

    def entries(self, device: Device = None) -> Tensor:
        """The values that an entry of W may take."""
        return torch.tensor([z.conjugate() for z in self.values], dtype=COMPLEX, device=device)

    def coefficients(self, device: Device = None) -> Tensor:
        return torch.tensor(self.values, dtype=COMPLEX, device=device)

    def nearest(self, W: Tensor) -> Tensor:
        """The index of the state nearest to each entry of W."""
        best = torch.full(W.shape, math.inf, dtype=W.real.dtype, device=W.device)
        indices = torch.zeros(W.shape, dtype=torch.int64, device=W.device)
        for index, entry in enumerate(self.entries(W.device)):
            distance = power(W - entry)
            # The margin settles ties alike on every machine.
            closer = distance < best - 1e-12
            best = torch.where(closer, distance, best)
            indices = indices.masked_fill(closer, index)
        return indices

    def holds(self, W: Tensor) -> bool:
        """Whether every entry of W is a state, to single precision."""
        return bool(((self.entries(W.device)[self.nearest(W)] - W).abs() < 1e-6).all())

    def align(self, W: Tensor) -> Tensor:
        """Rotate and shift a continuous pattern so that +1 and -1 face the two farthest states."""
        entries = self.entries(W.device)
        gaps = (entries[:, None] - entries).flatten()
        widest = gaps[gaps.abs().round(decimals=9).argmax()]
        return entries.mean() + W * widest / (2 * math.sqrt(self.beta))

    def rounded(self, W: Tensor) -> Tensor:
        """A continuous pattern moved onto the states, entry by entry."""
        return self.entries(W.device)[self.nearest(self.align(W))]


@dataclass(frozen=True)
class Hardware:
    """Without ``states``, any phase at the power ``beta``. Without ``groups``, every element."""

    beta: float = 1.0
    states: States | None = None
    groups: Groups | None = None

    @property
    def ungrouped(self) -> "Hardware":
        """The same hardware with each group as one element."""
        return replace(self, groups=None)

    def controls(self, elements: int) -> int:
        """How many values make up one setting."""
        return self.groups.count if self.groups else elements

    def summed(self, channel: Tensor) -> Tensor:
        """The channel of each control."""
        return self.groups.sums(channel) if self.groups else channel

    def spread(self, x: Tensor, dim: int = -1) -> Tensor:
        """Each element's value from its control's."""
        return self.groups.spread(x, dim) if self.groups else x

    def firsts(self, x: Tensor, dim: int = -1) -> Tensor:
        """Each control's value from its first element's."""
        return self.groups.firsts(x, dim) if self.groups else x

    def setting(self, command: Tensor) -> Tensor:
        assert self.states
        return self.spread(self.states.coefficients(command.device)[command])

    def command(self, setting: Tensor) -> Tensor:
        """The state index of each control that comes nearest to this setting."""
        assert self.states
        return self.states.nearest(self.firsts(setting).conj())

    def tied(self, x: Tensor, dim: int = -1) -> Tensor:
        """Each element's value replaced by its group's mean, and by 0 where it is absent.

        A setting that obeys the groups gets the same field from a channel and from this.
        """
        return self.groups.spread(self.groups.means(x, dim), dim) if self.groups else x

    def masked(self, x: Tensor, dim: int = -1) -> Tensor:
        return self.groups.masked(x, dim) if self.groups else x

    def rounded(self, W: Tensor) -> Tensor:
        """A continuous pattern that obeys the groups, moved onto the states if there are any."""
        return self.masked(self.states.rounded(W), 0) if self.states else W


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
    """The inverse permutation: each element's index in a command."""
    return wiring.argsort()
