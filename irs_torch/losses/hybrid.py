"""The paper's objective: the mean over look-angles psi of 1 / (2 |W^H du/dpsi|^2).

This is the hybrid angle bound of Section IV-B of Noh, Yu and Sung, arXiv:2012.14221.
"""

from typing import Any

from torch import Tensor

from irs_torch.losses.bounds.density import GridDensity, inverse_diagonal
from irs_torch.optim.loss import PatternLoss
from irs_torch.physics.grid import Grid
from irs_torch.physics.sector import sector_for
from irs_torch.physics.surface import Surface, as_surface
from irs_torch.utils import limits
from irs_torch.utils.errors import whole
from irs_torch.utils.names import synonyms
from irs_torch.utils.tensors import Device


class HybridLoss(PatternLoss):
    """The mean over the look-angles of 1 / density: one path's angle bound at 0 dB, in psi^2.

    This is the paper's objective over a constant. The look-angles are evenly spaced from the low
    end of ``angle_range``; there is one per element unless ``look_angles`` gives their number. A
    planar surface shares that number between its axes and adds the bounds of the two angles. It
    has few look-angles per axis, so they sit at the centres of their cells.
    """

    is_batched = True

    @synonyms
    def __init__(
        self,
        surface: Surface,
        *,
        angle_range: Any = None,
        look_angles: int | None = None,
        device: Device = None,
    ) -> None:
        super().__init__(device)
        surface = as_surface(surface)
        total = surface.elements if look_angles is None else look_angles
        ratio = whole("look_angles", total, 1, limits.LOOK_ANGLES) / surface.elements
        counts = tuple(max(1, round(n * ratio ** (1 / surface.dims))) for n in surface.sizes)
        self.grid = Grid.over(sector_for(surface, angle_range), counts, (surface.dims - 1) / 2)
        self._density = GridDensity(surface, self.grid, device)

    def at(self, W: Tensor, step: int) -> Tensor:
        return inverse_diagonal(self._density(W)).sum((-2, -1)) / self.grid.size
