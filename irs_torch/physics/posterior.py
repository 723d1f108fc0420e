"""The posterior of T users' channels, as goals, beamforming and predictions see it.

An estimator's ``Fit`` is one, and so is the mixture ``Gaussians``, which the live loop keeps.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.physics.forward import Draws, Physics
from irs_torch.utils.tensors import COMPLEX, stream

# The draws behind an expectation; with shared axes each costs more, and varies less.
DRAWS, SHARED_DRAWS = 32, 6
_EACH = ("weights", "means", "rows", "noise", "floor")


def spread_evenly(weights: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Indices (T, count) by systematic resampling of weights (T, H), in a random order."""
    turns = torch.randperm(count, generator=generator) + torch.rand((), generator=generator)
    turns = (turns / count).to(weights).expand(len(weights), -1).contiguous()
    last = (weights > 0).cumsum(1).argmax(1, keepdim=True)
    return torch.searchsorted(weights.cumsum(1), turns, right=True).minimum(last)


class Posterior(ABC):
    @property
    def is_point(self) -> bool:
        """Whether it is only a point estimate; the mean is then the one draw."""
        return False

    @abstractmethod
    def mean(self) -> Draws:
        """The channels (T, ..., elements) and direct paths (T, ...) to act on.

        Where the common phase is unobservable, they are the mean of one mode.
        """

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator | None) -> Draws:
        """As ``mean``, with a second axis of draws."""

    @abstractmethod
    def floor_power(self) -> Tensor:
        """The meter's noise floor (T, ...), as a power."""

    def predict(self, physics: Physics, settings: Tensor) -> Tensor:
        """The fields (T, ..., count) that stand for the mean readings of these settings."""

        def fields() -> Iterator[Tensor]:
            draws = self.draw(SHARED_DRAWS if physics.link else 2 * DRAWS, stream(0, "prediction"))
            for channel, direct in zip(draws[0].unbind(1), draws[1].unbind(1), strict=True):
                # Draws are made in inference mode, and the settings may need a gradient.
                yield physics.fields((channel.clone(), direct), settings)

        mean = physics.fields(self.mean(), settings)
        return physics.receiver.expected(mean, fields(), self.floor_power())

    def gaussians(self) -> "Gaussians":
        """Its modes and their covariances; by default, the mean alone."""
        channel, direct = self.mean()
        means = torch.cat([channel, direct[:, None]], 1)[:, None]
        ones = torch.ones_like(direct.real)
        zeros = 0 * ones[:, None]
        return Gaussians(1 + zeros, means, means[:, :, None][:, :, :0], zeros, ones, zeros)


def mixed(weights: Tensor, rows: Tensor) -> Tensor:
    """Real weights (..., count, R) times complex rows (..., R, n)."""
    parts = weights.to(rows.real) @ torch.view_as_real(rows).flatten(-2)
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


@dataclass(frozen=True)
class Gaussians(Posterior):
    """For each of T fields, M weighted Gaussians over the channel with the direct path appended.

    Gaussian m is ``means`` (T, M, elements + 1) + w . ``rows`` (T, M, R, elements + 1), for real
    w ~ N(0, I). Under it a reading has the variance ``noise``, over a constant power ``floor``;
    those and the ``weights`` are (T, M). All are in units of ``scale`` (T,), which keeps the rows
    within single precision. Where a user has several fields, ``owners`` (T,) are their users.
    """

    weights: Tensor
    means: Tensor
    rows: Tensor
    noise: Tensor
    scale: Tensor
    floor: Tensor
    owners: Tensor | None = None

    @property
    def users(self) -> Tensor:
        return torch.arange(len(self.scale)) if self.owners is None else self.owners

    def restored(self, x: Tensor) -> Draws:
        """Vectors (T, count, elements + 1) as channels and direct paths in the readings' units."""
        x = x.to(COMPLEX) * self.scale[:, None, None]
        return x[..., :-1], x[..., -1]

    def mean(self) -> Draws:
        likeliest = self.weights.argmax(1)[:, None, None]
        channel, direct = self.restored(self.means.take_along_dim(likeliest, 1))
        return channel[:, 0], direct[:, 0]

    def draw(self, count: int, generator: torch.Generator | None) -> Draws:
        picks = spread_evenly(self.weights, count, generator)
        normal = torch.randn(count, self.rows.shape[2], generator=generator).to(picks.device)
        x = self.means.take_along_dim(picks[..., None], 1)
        for pick in picks.unique().tolist():
            x = x + mixed(normal * (picks == pick)[..., None], self.rows[:, pick])
        return self.restored(x)

    def floor_power(self) -> Tensor:
        return (self.weights * self.floor).sum(1) * self.scale**2

    def noise_power(self) -> Tensor:
        """What a field of zero would read, (T,)."""
        return (self.weights * self.noise).sum(1) * self.scale**2 + self.floor_power()

    def gaussians(self) -> "Gaussians":
        return self

    def taken(self, index: Tensor) -> "Gaussians":
        """The Gaussians at these indices, for every field."""
        return replace(self, **{name: getattr(self, name)[:, index] for name in _EACH})

    @classmethod
    def joined(cls, parts: Sequence["Gaussians"], dim: int) -> "Gaussians":
        """Along the fields or, if they have one scale, along the Gaussians."""

        def padded(tensors: list[Tensor]) -> Tensor:
            most = [max(sizes) for sizes in zip(*(x.shape for x in tensors), strict=True)]
            gaps = (
                [(0, (n - x.shape[k]) * (k != dim)) for k, n in enumerate(most)] for x in tensors
            )
            return torch.cat(
                [pad(x, sum(gap[::-1], ())) for x, gap in zip(tensors, gaps, strict=True)], dim
            )

        scale = parts[0].scale if dim else torch.cat([x.scale for x in parts])
        return replace(
            parts[0], scale=scale, **{k: padded([getattr(x, k) for x in parts]) for k in _EACH}
        )
