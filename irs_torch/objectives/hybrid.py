"""The paper's objective: the hybrid angle bound over a set of look-angles."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from irs_torch.bounds.density import GridDensity, inverse_diagonal
from irs_torch.core import limits
from irs_torch.core.errors import whole
from irs_torch.model.grid import Grid
from irs_torch.model.sector import sector_for
from irs_torch.model.surface import Surface, as_surface
from irs_torch.model.tensors import COMPLEX, Device

# A density this small is none at all, and the loss is infinite.
_TINY = 1e-150


class _SmallHybrid(torch.autograd.Function):
    """The loss of a small pattern as one step of autograd. Its time is all in the count of
    operations, and each of NumPy's takes a fifth as long as one that torch records.
    """

    @staticmethod
    def forward(ctx: Any, W: Tensor, slopes: np.ndarray, back: np.ndarray) -> Tensor:
        b = slopes.dot(W.detach().numpy())
        parts = b.view(float)
        inverse = 1 / np.maximum(np.einsum("gk,gk->g", parts, parts), _TINY)
        ctx.parts = b, inverse, back
        mean = inverse.sum() / len(inverse)
        return torch.from_numpy(np.array(mean if not mean > 1e-10 / _TINY else np.inf))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        b, inverse, back = ctx.parts
        return (
            torch.from_numpy(back.dot(b * (grad.item() * inverse * inverse)[:, None])),
            None,
            None,
        )


class HybridLoss:
    """The mean over the look-angles of 1 / density: one path's angle bound at 0 dB, in psi^2.

    This is the paper's objective over a constant. The look-angles are evenly spaced from the low
    end of ``angle_range``; there is one per element unless ``look_angles`` gives their number. A
    planar surface shares that number between its axes and adds the bounds of the two angles. It
    has few look-angles per axis, so they sit at the centres of their cells.
    """

    def __init__(
        self,
        surface: Surface,
        *,
        angle_range: Any = None,
        look_angles: int | None = None,
        device: Device = None,
    ) -> None:
        surface = as_surface(surface)
        total = surface.elements if look_angles is None else look_angles
        ratio = whole("look_angles", total, 1, limits.LOOK_ANGLES) / surface.elements
        counts = tuple(max(1, round(n * ratio ** (1 / surface.dims))) for n in surface.sizes)
        self.grid = Grid.over(sector_for(surface, angle_range), counts, (surface.dims - 1) / 2)
        self._density = GridDensity(surface, self.grid, device)
        self._slopes, self.exact = None, False
        if (slopes := self._density.slopes) is not None and slopes.is_cpu:
            self._slopes = slopes.numpy(), -2 / len(slopes) * slopes.numpy().conj().T

    def __call__(self, W: Tensor) -> Tensor:
        is_plain = W.is_cpu and W.dtype == COMPLEX and not W.is_conj()
        if self._slopes is not None and is_plain and not self.exact:
            value: Tensor = _SmallHybrid.apply(W, *self._slopes)
            return value
        F = self._density(W, at_once=self.exact)
        if F.shape[-1] == 1:
            # The same value in fewer operations.
            return F.abs().reciprocal().mean()
        return inverse_diagonal(F).sum() / self.grid.size
