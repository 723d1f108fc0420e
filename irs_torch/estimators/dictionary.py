"""What a pattern measures of one path: exactly at any angle, and tabulated on a grid."""

import torch
from torch import Tensor

from irs_torch.estimators.interface import Knowledge
from irs_torch.model.grid import Grid, GridSum
from irs_torch.model.signal import with_derivatives
from irs_torch.model.tensors import power

# By the number of angles: grid points to a beamwidth, and the fewest along an axis. A plane gets
# fewer, as its grid grows with their square.
_GRID = {1: (4, 16), 2: (3, 6)}
# The least power credited to a pattern, as a share of a flat one's. Without it, a pattern that is
# blind to the sector would turn noise into huge gains.
_BLIND = 1e-3


class Dictionary:
    """a(psi) = W^H u(psi) without the direct path, divided by ``scale`` to unit mean power."""

    def __init__(self, known: Knowledge) -> None:
        W, surface, sector = known.W, known.surface, known.belief.sector
        self.free = known.receiver.free(W.shape[1])
        self.surface, self.sector, self.pilots = surface, sector, W.shape[1]
        self.grid = Grid.resolving(surface, sector, *_GRID[surface.dims])
        self.points = self.grid.points(W.device)
        V = known.receiver.project(W.conj()).T
        atoms = GridSum(surface, self.grid, W.device)(surface.to_lattice(V)).T
        least = max(_BLIND * float(power(W).sum()), 1e-300)
        self.scale = max(float(power(atoms).sum(-1).mean()), least) ** 0.5
        self.atoms = (atoms / self.scale).contiguous()
        self.energy = power(self.atoms).sum(-1).float()
        stacked = with_derivatives(surface, V / self.scale, centred=True)
        self._stacked = stacked.permute(2, 1, 0).flatten(1)
        parts = torch.view_as_real(torch.stack([self.atoms, 1j * self.atoms])).flatten(-2)
        self._real_atoms = parts.flatten(0, 1).T.float().contiguous()
        self.beamwidth = self.points.new_tensor([2 / n for n in surface.sizes])

    def exact(self, angles: Tensor) -> Tensor:
        """a and its slopes, (..., 1 + dims, pilots), at angles (..., dims)."""
        return (self.surface.response(angles) @ self._stacked).unflatten(-1, (-1, self.pilots))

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
        for axis, periodic in enumerate(self.sector.periodic, 1):
            for shift, edge in ((1, 0), (-1, -1)):
                higher = field >= field.roll(shift, axis)
                if not periodic:
                    higher.select(axis, edge).fill_(True)
                keep &= higher
        return keep.flatten(1)
