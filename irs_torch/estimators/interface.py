"""What an estimator is told, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from irs_torch.errors import InputError
from irs_torch.model.sector import Sector
from irs_torch.model.signal import most_paths
from irs_torch.model.site import SiteModel
from irs_torch.model.surface import Surface


@dataclass(frozen=True)
class Knowledge:
    """The pattern and the prior. ``noise`` is the noise variance; None marks an unknown."""

    W: Tensor
    surface: Surface
    sector: Sector
    paths: int | None = None
    noise: float | None = None
    effort: int | None = None
    site_model: SiteModel | None = None

    def orders(self) -> list[int]:
        """The numbers of paths to consider, or a refusal if the pilots are too few."""
        pilots = self.W.shape[1]
        most, wanted = most_paths(self.surface, pilots), self.paths or 1
        if wanted > most:
            raise InputError(
                f"{pilots} pilot(s) on {self.surface.elements} elements can identify at most "
                f"{most} path(s), not {wanted}; use more pilots, fewer paths or the lmmse estimator"
            )
        if self.paths is not None:
            return [self.paths]
        # Telling orders apart needs a residual to look at.
        return list(range(1, max(1, min(most_paths(self.surface, pilots - 1), 8)) + 1))


@dataclass(frozen=True)
class Fit:
    """For T measurements: channel (T, N), angles (T, L, dims) and gains (T, L)."""

    channel: Tensor
    angles: Tensor
    gains: Tensor

    @classmethod
    def without_paths(cls, channel: Tensor, surface: Surface) -> "Fit":
        angles = torch.zeros(len(channel), 0, surface.dims, device=channel.device).double()
        return cls(channel, angles, channel[:, :0])


# Takes measurements (T, K) from which the direct path has been projected out.
Estimator = Callable[[Tensor], Fit]


def batch_size(W: Tensor) -> int:
    """How many measurements to hand an estimator at once; this bounds the working memory."""
    return max(16, min(1000, 2**18 // max(W.shape)))


def direct_gain(y: Tensor, W: Tensor, channel: Tensor) -> Tensor:
    """The direct path: what the reflected channel leaves of the mean of y."""
    return y.mean(-1) - channel @ W.conj().mean(-1)
