"""What a surface can be set to."""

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
