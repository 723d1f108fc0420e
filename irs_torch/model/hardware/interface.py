"""What a surface can be set to.

A command holds a state index for each control, and a setting a physical coefficient for each
element. A control is a group, or without groups an element.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from irs_torch.model.hardware.groups import Groups
from irs_torch.model.hardware.states import States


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
