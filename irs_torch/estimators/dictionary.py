"""The atoms a(params) = W^H u(params): what a pattern measures of one path of unit gain.

They are tabulated on a grid, whose points a search ranks by |a^H r|^2 for a residual r
(docs/reference/estimators.md).
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from irs_torch.physics.grid import Grid
from irs_torch.physics.propagation.plane import Waves
from irs_torch.utils.tensors import CACHED, TINY, per_block, power

# The distance of the Chebyshev nodes from a cell's centre, in cells. They even out the error, to
# about -40 dB at three cells a beamwidth.
_NODE = 0.433
# By the number of angles: grid points to a beamwidth, and the fewest along an axis. A plane gets
# fewer, as its grid grows with their square.
GRID_DENSITY = {1: (4, 16), 2: (3, 6)}
# The least power credited to a pattern, as a share of a flat one's. Without it, a pattern that is
# blind to the sector would turn noise into huge gains.
BLIND = 1e-3
# The most entries in a table of ``Parabolas``.
_ROUGH_ENTRIES = 2**25


class Parabolas:
    """Quadratic interpolation of the atoms: a(cell + x) ~ c + b^T x + x^T Q x in each grid cell.

    It maps params (..., dims) to a and its slopes (..., 1 + dims, pilots), with the phase taken at
    the surface's centre. Its cost does not depend on the number of elements.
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
        self._waves, self._V, self._points = waves, V, grid.points(V.device)
        # Plane waves fill the table by FFTs. Spherical ones have none, so a cell waits for its use.
        self._is_filled = torch.zeros(grid.size, dtype=torch.bool, device=V.device)
        self._offsets = nodes * self._steps
        if waves.is_plane:
            for offset, values in zip(self._offsets, self._table.unbind(1), strict=True):
                moved = replace(grid, starts=tuple((self._starts + offset).tolist()))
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

    def _fill(self, index: Tensor) -> None:
        waves, new = self._waves, index[~self._is_filled[index]].unique()
        size = per_block(waves.surface.elements * len(self._offsets), CACHED)
        for part in new.split(size) if len(new) else ():
            params = self._points[part, None] + self._offsets
            self._table[part] = (
                waves.response(params) @ self._V.T * waves.centring(params)[..., None]
            )
            self._is_filled[part] = True

    def __call__(self, params: Tensor) -> Tensor:
        dims = params.shape[-1]
        where = (params.reshape(-1, dims) - self._starts) / self._steps
        cell = where.round().clamp_(min=0).minimum(self._last)
        terms = self._monomials(where - cell)
        weights = torch.cat([terms, terms[:, : 1 + dims] @ self._slopes], 1)
        index = (cell @ self._strides).long()
        if not self._waves.is_plane:
            self._fill(index)
        picked = self._table.index_select(0, index)
        weights = weights.view(len(terms), 1 + dims, -1) @ self._lagrange
        mixed = weights @ torch.view_as_real(picked).flatten(-2)
        return torch.view_as_complex(mixed.view(*params.shape[:-1], 1 + dims, -1, 2))


class Dictionary:
    """a = V u for settings V (pilots, elements), divided by ``scale`` to a mean power of 1.

    ``mean`` is the energy that all pilots read of a path, as a mean over the grid.
    """

    def __init__(self, waves: Waves, V: Tensor) -> None:
        self.waves = waves
        self.grid = waves.grid(*GRID_DENSITY[waves.surface.dims])
        self.points, atoms = self.grid.points(V.device), waves.on_grid(V, self.grid)
        self.mean = max(float(power(atoms).sum(-1).mean()), BLIND * float(power(V).sum()), TINY)
        self.scale = (self.mean / len(V)) ** 0.5
        self.atoms, self._V = (atoms / self.scale).contiguous(), V / self.scale

    @cached_property
    def exact(self) -> Callable[[Tensor], Tensor]:
        """From params (..., dims) to a and its slopes (..., 1 + dims, pilots)."""
        return self.waves.through(self._V)

    @cached_property
    def _powers(self) -> Tensor:
        return power(self.atoms).T.float()

    def energies(self, weights: Tensor) -> Tensor:
        """sum_k w_k |a_gk|^2 for weights (M, pilots): (M, grid.size), in single precision."""
        return weights.float() @ self._powers

    @cached_property
    def _real_atoms(self) -> Tensor:
        atoms = self.atoms.to(torch.complex64)
        return torch.view_as_real(torch.cat([atoms, 1j * atoms])).flatten(-2).T.contiguous()

    def centred(self, params: Tensor) -> Tensor:
        """``exact``, with each path's phase taken at the surface's centre."""
        return self.exact(params) * self.waves.centring(params)[..., None, None]

    @cached_property
    def rough(self) -> Callable[[Tensor], Tensor]:
        """Close to ``centred``, and far quicker."""
        is_small = self.atoms.numel() * (1 + self.waves.dims) ** 2 <= _ROUGH_ENTRIES
        return Parabolas(self.waves, self._V, self.grid) if is_small else self.centred

    def cells(self, params: Tensor) -> Tensor:
        """The index of the grid point nearest to each path."""
        starts, steps, last, strides = self.grid.layout(params.device)
        return (((params - starts) / steps).round_().clamp_(min=0).minimum(last) @ strides).long()

    def overlap(self, vectors: Tensor) -> Tensor:
        """sum_i |a_g^H v_i|^2 for vectors (M, count, pilots): (M, grid.size).

        This only ranks grid points, and is most of the search's time, so it is single precision.
        """
        parts = torch.view_as_real(vectors).flatten(-2).float() @ self._real_atoms
        return parts.square_().view(len(vectors), -1, self.grid.size).sum(1)

    def peaks(self, score: Tensor) -> Tensor:
        """Which entries of score (M, grid.size) are no lower than their neighbours."""
        field = score.unflatten(-1, self.grid.counts)
        keep = torch.ones_like(field, dtype=torch.bool)
        for axis, periodic in enumerate(self.waves.periodic, 1):
            for shift, edge in ((1, 0), (-1, -1)):
                higher = field >= field.roll(shift, axis)
                if not periodic:
                    higher.select(axis, edge).fill_(True)
                keep &= higher
        return keep.flatten(1)
