"""Everything about the world that a pattern is designed for, or scored in."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch

from irs_torch.model.sector import Sector
from irs_torch.model.states import States
from irs_torch.model.surface import Surface
from irs_torch.priors.interface import Belief, Prior
from irs_torch.receivers.interface import Receiver


@dataclass(frozen=True)
class Scenario:
    """``held_out`` says that the prior draws only channels that it has not learned from."""

    prior: Prior
    receiver: Receiver
    snr_db: float
    beta: float
    device: torch.device
    states: States | None = None
    held_out: bool = False

    @property
    def surface(self) -> Surface:
        return self.prior.surface

    @property
    def sector(self) -> Sector:
        return self.prior.sector

    @property
    def paths(self) -> int:
        return self.prior.paths

    @cached_property
    def belief(self) -> Belief:
        return self.prior.belief(self.snr_db)

    def most_paths(self, pilots: int) -> int:
        return self.receiver.most_paths(pilots, self.surface.elements, self.surface.dims)

    def identifiable(self, pilots: int) -> bool:
        """Whether the pilots can identify the paths, where the prior has a set number of them."""
        return self.most_paths(pilots) >= (self.belief.paths or 0)

    def for_scoring(self) -> "Scenario":
        if self.held_out or not self.prior.examples():
            return self
        return replace(self, prior=self.prior.split(), held_out=True)
