"""What is wanted of a setting: its value, the best one, and what it is expected to lose.

``Gain`` is the goal of every estimate. For the setting s of a posterior,

    loss = E 10 log10( max_r |d + r . h|^2 / |d + s . h|^2 )

where the maximum is over the settings that the hardware has. With shared axes both powers are means
over the rows. The live loop's other goals are in ``adaptive``.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.optim.reflection import best_setting
from irs_torch.physics.forward import Draws, Physics
from irs_torch.physics.posterior import DRAWS, Posterior
from irs_torch.utils.tensors import decibels

# The common phases tried for a draw's best setting.
_TARGETS = 8


class Goal(ABC):
    """Settings are (T, elements). ``played`` (T, count, elements) are the latest ones read."""

    # This times the received power in dB is to be raised.
    sign = 1

    def __init__(self, physics: Physics, generator: torch.Generator | None = None) -> None:
        self.physics, self.generator = physics, generator

    def value_db(self, channels: Draws, settings: Tensor) -> Tensor:
        """Of each channel under its own setting."""
        return self.sign * decibels(self.physics.received(channels, settings))

    def score(self, y: Tensor) -> float:
        """What a sound reading is worth: an amplitude, with the goal's sign."""
        return self.sign * float(y.abs())

    @abstractmethod
    def best(self, posterior: Posterior, played: Tensor) -> Tensor:
        """The setting to stop at."""

    @abstractmethod
    def loss_db(self, posterior: Posterior, setting: Tensor) -> Tensor:
        """What that setting is expected to leave to gain, (T,)."""

    @abstractmethod
    def probe(self, posterior: Posterior, played: Tensor) -> Tensor:
        """The next setting to read."""


class Gain(Goal):
    """The highest received power."""

    def ideal(self, channel: Tensor, direct: Tensor, targets: int = 0) -> Tensor:
        """The best setting (..., elements) for known channels."""
        shape, rows = direct.shape[: direct.ndim - bool(self.physics.link)], self.physics.link.rows
        flat = channel.reshape(-1, rows, channel.shape[-1]), direct.reshape(-1, rows)
        return best_setting(*flat, self.physics.hardware, targets=targets).view(
            *shape, channel.shape[-1]
        )

    def hedged(self, start: Draws, modes: Draws, weights: Tensor, in_db: bool = True) -> Tensor:
        """The best for weighted modes (T, M) of single rows, sought from the ideal of ``start``."""
        channel, direct = (torch.cat([a[:, None], b], 1) for a, b in zip(start, modes, strict=True))
        return best_setting(
            channel, direct, self.physics.hardware, pad(weights, (1, 0)), in_db=in_db
        )

    def regret_db(self, draws: Draws, setting: Tensor) -> Tensor:
        """The mean loss (T,) over these draws."""
        loss = self.value_db(draws, self.ideal(*draws, _TARGETS)) - self.value_db(
            draws, setting[:, None]
        )
        return loss.clamp(min=0).mean(1)

    def best(self, posterior: Posterior, played: Tensor) -> Tensor:
        modes = posterior.gaussians()
        return self.hedged(modes.mean(), modes.restored(modes.means), modes.weights.double())

    def loss_db(self, posterior: Posterior, setting: Tensor) -> Tensor:
        return self.regret_db(posterior.draw(DRAWS, self.generator), setting)

    def probe(self, posterior: Posterior, played: Tensor) -> Tensor:
        """The best setting for one draw (Thompson sampling).

        That keeps the field strong, where its amplitude is nearly linear in the channel.
        """
        return self.ideal(*posterior.draw(1, self.generator), _TARGETS)[:, 0]
