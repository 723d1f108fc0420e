"""What a surface can be set to.

A command holds a state index for each control, and a setting a physical coefficient for each
element. A control is a group, or without groups an element. A board's wiring[p] is the element
that place p of a command drives.
"""

import cmath
import math
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from irs_torch.physics.groups import Groups
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, whole
from irs_torch.utils.tensors import COMPLEX, REAL, Device, as_tensor, power

# Passive, with room for values that were rounded to two decimals.
PASSIVE = 1.02
Cells = TypeVar("Cells", Tensor, np.ndarray)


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
        """From a list or array of complex coefficients."""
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
        """Turn and shift a continuous pattern so that +1 and -1 face the two farthest states."""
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
        """That of the nearest setting."""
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
    """Each element's place, which puts a command's values in the order of the elements."""
    return wiring.argsort()
