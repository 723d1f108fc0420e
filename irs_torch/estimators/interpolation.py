"""Quadratic interpolation of the atoms: a(cell + x) ~ c + b^T x + x^T Q x around each grid point.

The coefficients match the exact atoms at Chebyshev nodes of the cell.
"""

import itertools
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.physics.grid import Grid
from irs_torch.physics.propagation.plane import Waves

# The nodes' distance from a cell's centre, in cells. Chebyshev's: it evens out the error, to
# about -40 dB at three cells a beamwidth.
_NODE = 0.433


class Parabolas:
    """Maps places (..., dims) to a and its slopes (..., 1 + dims, pilots), as ``Waves.through``
    does, but with the phase taken at the surface's centre. Its cost is free of the elements.
    """

    def __init__(self, waves: Waves, V: Tensor, grid: Grid) -> None:
        dims = waves.dims
        self._starts, self._steps, self._last, self._strides = grid.layout(V.device)
        axes = torch.eye(dims, dtype=V.real.dtype, device=V.device)
        pairs = list(itertools.combinations_with_replacement(range(dims), 2))
        self._first, self._second = torch.tensor(pairs, device=V.device).T
        corners = [axes[i] + axes[j] for i, j in pairs if i != j]
        nodes = _NODE * torch.stack([0 * axes[0], *axes, *-axes, *corners])
        self._table = V.new_empty(grid.size, len(nodes), len(V))
        for node, values in zip(nodes, self._table.unbind(1), strict=True):
            moved = replace(grid, starts=tuple((self._starts + node * self._steps).tolist()))
            centring = waves.centring(moved.points(V.device))[:, None]
            torch.mul(waves.on_grid(V, moved), centring, out=values)
        self._lagrange = torch.linalg.inv(self._monomials(nodes))
        # Each slope of each monomial is a fixed mix of 1 and the offsets.
        mix = V.real.new_zeros(1 + dims, dims, len(nodes))
        mix[0, :, 1 : 1 + dims] = axes
        for term, (i, j) in enumerate(pairs, 1 + dims):
            mix[1 + j, i, term] += 1
            mix[1 + i, j, term] += 1
        self._slopes = (mix / self._steps[:, None]).flatten(1)

    def _monomials(self, x: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(x[:, :1]), x, x[:, self._first] * x[:, self._second]], 1)

    def __call__(self, places: Tensor) -> Tensor:
        dims = places.shape[-1]
        where = (places.reshape(-1, dims) - self._starts) / self._steps
        cell = where.round().clamp_(min=0).minimum(self._last)
        terms = self._monomials(where - cell)
        weights = torch.cat([terms, terms[:, : 1 + dims] @ self._slopes], 1)
        picked = self._table.index_select(0, (cell @ self._strides).long())
        weights = weights.view(len(terms), 1 + dims, -1) @ self._lagrange
        mixed = weights @ torch.view_as_real(picked).flatten(-2)
        return torch.view_as_complex(mixed.view(*places.shape[:-1], 1 + dims, -1, 2))
