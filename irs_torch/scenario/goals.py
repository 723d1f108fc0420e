"""What is wanted of a setting: its value, the best one, and what it is expected to lose.

``Gain`` is the goal of every estimate. For the setting s of a posterior,

    loss = E 10 log10( max_r |d + r . h|^2 / |d + s . h|^2 )

where the maximum is over the settings that the hardware has. With shared axes both powers are means
over the rows. The live loop's other goals are in ``adaptive``.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from irs_torch.model.hardware.reflection import (
    best_reflection,
    hedged_reflection,
    shared_reflection,
)
from irs_torch.scenario.physics import Draws, Physics
from irs_torch.scenario.posterior import DRAWS, Posterior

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
        return self.sign * 10 * self.physics.received(channels, settings).clamp(min=1e-300).log10()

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

    def ideal(self, channel: Tensor, direct: Tensor) -> Tensor:
        """The best setting for known channels."""
        search = shared_reflection if self.physics.link else best_reflection
        return search(channel, direct, self.physics.hardware)

    def hedged(self, start: Draws, modes: Draws, weights: Tensor) -> Tensor:
        """The best for weighted modes (T, M) of single rows, sought from the ideal of ``start``."""
        return hedged_reflection(*start, *modes, weights, self.physics.hardware)

    def _ideals(self, draws: Draws) -> Tensor:
        if not self.physics.link:
            return best_reflection(*draws, self.physics.hardware, _TARGETS)
        return torch.stack(list(map(self.ideal, draws[0].unbind(1), draws[1].unbind(1))), 1)

    def regret_db(self, draws: Draws, setting: Tensor) -> Tensor:
        """The mean loss (T,) over these draws."""
        loss = self.value_db(draws, self._ideals(draws)) - self.value_db(draws, setting[:, None])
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
        return self._ideals(posterior.draw(1, self.generator))[:, 0]
