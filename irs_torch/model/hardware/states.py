"""The few reflection coefficients that an element of a real surface can take."""

import cmath
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError, whole
from irs_torch.model.tensors import COMPLEX, Device, as_tensor, power

# Passive, with room for values that were rounded to two decimals.
PASSIVE = 1.02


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
