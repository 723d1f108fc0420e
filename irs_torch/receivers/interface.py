"""What the rest of the package may ask of a receiver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor


@dataclass(frozen=True)
class Receiver(ABC):
    """Turns the field alpha_0 + W^H h + n into readings. Pilots are on the last axis."""

    name: ClassVar[str]

    @abstractmethod
    def read(self, field: Tensor) -> Tensor:
        """The readings of a field that already holds its noise."""

    @abstractmethod
    def numbers(self, pilots: int, elements: int) -> int:
        """How many real numbers about the channel so many readings can give."""

    def project(self, x: Tensor) -> Tensor:
        """x without the part that the direct path could have made."""
        return x - x.mean(-1, keepdim=True)

    def direct_gain(self, rest: Tensor) -> Tensor:
        """The direct path, from the field less its reflected part."""
        return rest.mean(-1)

    def free(self, pilots: int) -> int:
        """The dimensions that ``project`` leaves."""
        return pilots - 1

    def most_paths(self, pilots: int, elements: int, dims: int) -> int:
        """The most paths, of ``dims`` angles and a gain each, that the readings can identify."""
        return max(0, self.numbers(pilots, elements)) // (2 + dims)
