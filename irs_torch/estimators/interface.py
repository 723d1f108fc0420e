"""What an estimator is told, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.model.surface import Surface
from irs_torch.priors.interface import Belief
from irs_torch.receivers.interface import Receiver

# Past this many paths, an open order costs more search than the paths are worth.
_MOST_OPEN_PATHS = 8


@dataclass(frozen=True)
class Knowledge:
    """The pattern, the prior and the receiver. ``noise`` is the noise variance, if known."""

    W: Tensor
    surface: Surface
    belief: Belief
    receiver: Receiver
    noise: float | None = None
    effort: int | None = None

    def most_paths(self, pilots: int) -> int:
        return self.receiver.most_paths(pilots, self.surface.elements, self.surface.dims)

    def orders(self) -> list[int]:
        """The numbers of paths to consider, or a refusal if the pilots are too few."""
        pilots, paths = self.W.shape[1], self.belief.paths
        most, wanted = self.most_paths(pilots), paths or 1
        if wanted > most:
            raise InputError(
                f"{pilots} pilot(s) on {self.surface.elements} elements can identify at most "
                f"{most} path(s), not {wanted}; use more pilots, fewer paths or the lmmse estimator"
            )
        if paths is not None:
            return [paths]
        # Telling orders apart needs a residual to look at.
        return list(range(1, max(1, min(self.most_paths(pilots - 1), _MOST_OPEN_PATHS)) + 1))


@dataclass(frozen=True)
class Fit:
    """For T measurements: channel (T, N), direct (T,), angles (T, L, dims) and gains (T, L)."""

    channel: Tensor
    direct: Tensor
    angles: Tensor
    gains: Tensor


# Takes a receiver's readings (T, K).
Estimator = Callable[[Tensor], Fit]


class CoherentEstimator(ABC):
    """Solves for the channel with the direct path projected out, and then for that path."""

    def __init__(self, known: Knowledge) -> None:
        self.known = known

    @abstractmethod
    def solve(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The channel, angles and gains."""

    def without_paths(self, channel: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        angles = channel.real.new_zeros(len(channel), 0, self.known.surface.dims)
        return channel, angles, channel[:, :0]

    def __call__(self, y: Tensor) -> Fit:
        receiver = self.known.receiver
        channel, angles, gains = self.solve(receiver.project(y))
        return Fit(channel, receiver.direct_gain(y - channel @ self.known.W.conj()), angles, gains)


def batch_size(W: Tensor) -> int:
    """How many measurements to hand an estimator at once; this bounds the working memory."""
    return max(16, min(1000, 2**18 // max(W.shape)))
