"""What is known of T users' channels. Goals, beams and predictions are written against this.

An estimator's answer is one (``estimators.interface.Summary``), and so is a filter, which can also
be updated (``adaptive.filter.GaussianSum``).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from irs_torch.model.tensors import COMPLEX, stream
from irs_torch.scenario.physics import Draws, Physics

# The draws behind an expectation; with shared axes each costs more, and varies less.
DRAWS, SHARED_DRAWS = 32, 6


def spread_evenly(weights: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Indices (T, count) by systematic resampling of weights (T, H), in a random order."""
    turns = torch.randperm(count, generator=generator) + torch.rand((), generator=generator)
    turns = (turns / count).to(weights).expand(len(weights), -1).contiguous()
    last = (weights > 0).cumsum(1).argmax(1, keepdim=True)
    return torch.searchsorted(weights.cumsum(1), turns, right=True).minimum(last)


class Posterior(ABC):
    @property
    def is_point(self) -> bool:
        """Whether nothing is known of the error; the mean is then the one draw."""
        return False

    @abstractmethod
    def mean(self) -> Draws:
        """The channels (T, ..., elements) and direct paths (T, ...) to act on.

        Where the common phase is hidden, they are the mean of one mode.
        """

    @abstractmethod
    def draw(self, count: int, generator: torch.Generator | None) -> Draws:
        """As ``mean``, with a second axis of draws."""

    def floor_power(self) -> Tensor:
        """The constant noise power (T, ...) under the readings."""
        return torch.zeros_like(self.mean()[1].real)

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
        return Gaussians(ones[:, None], means, means[:, :, None][:, :, :0], 0 * ones, ones)


@dataclass(frozen=True)
class Gaussians(Posterior):
    """M weighted Gaussians over the channel with the direct path appended.

    ``weights`` is (T, M) and ``means`` (T, M, elements + 1). Each covariance is the sum of the
    outer products of its ``rows`` (T, M, R, elements + 1). ``noise`` (T,) is a reading's variance.
    All are in units of ``scale`` (T,), which keeps the rows within single precision.
    """

    weights: Tensor
    means: Tensor
    rows: Tensor
    noise: Tensor
    scale: Tensor

    def restored(self, x: Tensor) -> Draws:
        """Vectors (T, count, elements + 1) as channels and direct paths in the readings' units."""
        x = x.to(COMPLEX) * self.scale[:, None, None]
        return x[..., :-1], x[..., -1]

    def mean(self) -> Draws:
        likeliest = self.weights.argmax(1)[:, None, None]
        channel, direct = self.restored(self.means.take_along_dim(likeliest, 1))
        return channel[:, 0], direct[:, 0]

    def draw(self, count: int, generator: torch.Generator | None) -> Draws:
        picks = spread_evenly(self.weights, count, generator)[..., None]
        rows = self.rows.take_along_dim(picks[..., None], 1)
        normal = torch.randn(count, 1, rows.shape[2], dtype=rows.dtype, generator=generator)
        return self.restored(
            self.means.take_along_dim(picks, 1) + (normal.to(rows) @ rows)[:, :, 0]
        )

    def gaussians(self) -> "Gaussians":
        return self
