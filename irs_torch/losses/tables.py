"""Tables for the channel objective (docs/reference/designs.md): the atoms a = W^H u and their
derivatives at every grid point, the correlations |u^H u'|^2 / N^2, and the Gram matrix of
dh/dtheta.
"""

import torch
from torch import Tensor

from irs_torch.losses.bounds.conditional import jacobian, real_gram
from irs_torch.physics.grid import Grid, GridSum
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.signal import with_derivatives
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import CACHED, COMPLEX, Device, per_block, power


class PlaneTable:
    """By FFT. Inner products of u and its slopes at two grid points depend on the gap alone."""

    def __init__(self, waves: Waves, grid: Grid, device: Device) -> None:
        surface = self._surface = waves.surface
        self._sum = GridSum(surface, grid, device)
        starts = tuple((1 - n) * step for n, step in zip(grid.counts, grid.steps, strict=True))
        gaps = Grid(starts, grid.steps, tuple(2 * n - 1 for n in grid.counts))
        ones = torch.ones(surface.elements, dtype=COMPLEX, device=device)
        factors = with_derivatives(surface, ones, centred=True)
        products = surface.to_lattice(factors.conj()[:, None] * factors)
        self._table = GridSum(surface, gaps, device)(products).permute(2, 0, 1)
        cells = torch.arange(grid.size, device=device)
        self._offset = cells // grid.counts[-1] * gaps.counts[-1] + cells % grid.counts[-1]

    def __call__(self, V: Tensor) -> Tensor:
        """a and its slopes (grid.size, 1 + dims, pilots), for V (pilots, elements)."""
        stacked = with_derivatives(self._surface, V, centred=True)
        return self._sum(self._surface.to_lattice(stacked)).permute(2, 1, 0).contiguous()

    def by_pilot(self, V: Tensor) -> list[Tensor]:
        """a and each slope (pilots, grid.size), in the precision of V."""
        factors = with_derivatives(self._surface, torch.ones_like(V[0]), centred=True).to(V.dtype)
        return [self._sum(self._surface.to_lattice(V * factor)) for factor in factors]

    def _gap(self, first: Tensor, second: Tensor) -> Tensor:
        return len(self._table) // 2 + self._offset[second] - self._offset[first]

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        """|u^H u'|^2 / N^2 between two lists of grid points."""
        alike = power(self._table[:, 0, 0] / self._surface.elements)
        return alike[self._gap(first[:, None], second)]

    def gram(self, cells: Tensor, gains: Tensor) -> Tensor:
        """Re(D^H D) for D = dh/dtheta, in the order of ``jacobian``."""
        inner = self._table[self._gap(cells[:, :, None], cells[:, None])].transpose(2, 3)
        size = inner.shape[1] * inner.shape[2]
        basis = torch.eye(size, dtype=COMPLEX, device=cells.device).view(*inner.shape[1:3], size)
        mix = jacobian(basis, gains)
        return (mix.conj() @ inner.reshape(-1, size, size) @ mix.mT).real.contiguous()


class DenseTable:
    """The same for any waves, from their responses at every grid point."""

    def __init__(self, waves: Waves, grid: Grid, device: Device) -> None:
        elements = waves.surface.elements
        if grid.size * elements * (1 + waves.dims) > limits.NEAR_FIELD_ENTRIES // 2:
            raise InputError(
                "this surface is past the channel objective's limit in the near field; "
                "narrow the users' angles or distances, or use the hybrid objective"
            )
        parts = grid.points(device).split(per_block(4 * elements, CACHED))
        self._stacked = torch.cat([waves.stacked(part, centred=True) for part in parts])

    def __call__(self, V: Tensor) -> Tensor:
        return self._stacked @ V.T

    def by_pilot(self, V: Tensor) -> list[Tensor]:
        return [V @ part.T.to(V.dtype) for part in self._stacked.unbind(1)]

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        u = torch.nn.functional.normalize(self._stacked[:, 0], dim=-1)
        return power(u[first].conj() @ u[second].T)

    def gram(self, cells: Tensor, gains: Tensor) -> Tensor:
        size = per_block(cells.shape[1] * self._stacked[0].numel(), CACHED)
        pairs = zip(cells.split(size), gains.split(size), strict=True)
        return torch.cat([real_gram(jacobian(self._stacked[c], g)) for c, g in pairs])
