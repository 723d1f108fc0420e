"""The atoms a(place) = W^H u(place): what a pattern measures of one path of unit gain.

They are exact at any place, and tabulated on a grid, where searches rank places by |a^H r|^2 for a
residual r (docs/reference/estimators.md).
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from irs_torch.estimators.interface import Knowledge
from irs_torch.estimators.interpolation import Parabolas
from irs_torch.model.tensors import power

# By the number of angles: grid points to a beamwidth, and the fewest along an axis. A plane gets
# fewer, as its grid grows with their square.
GRID_DENSITY = {1: (4, 16), 2: (3, 6)}
# The least power credited to a pattern, as a share of a flat one's. Without it, a pattern that is
# blind to the sector would turn noise into huge gains.
_BLIND = 1e-3
_ROUGH_ENTRIES = 2**25


class Dictionary:
    """a = W^H u for a path at any place, divided by ``scale`` to unit mean power.

    If ``projected``, the direct path is taken out and the power is that of all pilots together;
    otherwise it is that of one.
    """

    def __init__(self, known: Knowledge, *, projected: bool = True) -> None:
        W, waves = known.W, known.belief.waves
        self.waves, self.surface, self.pilots = waves, waves.surface, W.shape[1]
        self.free = known.receiver.free(self.pilots)
        self.grid = waves.grid(*GRID_DENSITY[waves.surface.dims])
        self.points = self.grid.points(W.device)
        self._layout = self.grid.layout(W.device).unbind()
        V = (known.receiver.project(W.conj()) if projected else W.conj().resolve_conj()).T
        atoms = waves.on_grid(V, self.grid)
        least = max(_BLIND * float(power(W).sum()), 1e-300)
        energies = power(atoms).sum(-1)
        energy = max(float(energies.mean()), least)
        self.scale = (energy if projected else energy / self.pilots) ** 0.5
        self.atoms = (atoms / self.scale).contiguous()
        # a and its slopes, (..., 1 + dims, pilots), at places (..., dims).
        self._V = V / self.scale
        self.exact = waves.through(self._V)
        self.energy = (energies / self.scale**2).float()

    @cached_property
    def _real_atoms(self) -> Tensor:
        atoms = self.atoms.to(torch.complex64)
        return torch.view_as_real(torch.cat([atoms, 1j * atoms])).flatten(-2).T.contiguous()

    def centred(self, places: Tensor) -> Tensor:
        """``exact``, with each path's phase taken at the surface's centre."""
        return self.exact(places) * self.waves.centring(places)[..., None, None]

    @cached_property
    def rough(self) -> Callable[[Tensor], Tensor]:
        """Close to ``centred``, and far quicker."""
        is_small = self.atoms.numel() * (1 + self.waves.dims) ** 2 <= _ROUGH_ENTRIES
        return Parabolas(self.waves, self._V, self.grid) if is_small else self.centred

    def quick(self, places: Tensor) -> Tensor:
        """For a search: ``exact`` where that is cheap or a final fit needs it, else ``rough``."""
        is_final = self.waves.is_plane or places.shape[-1] > self.waves.dims
        return self.exact(places) if is_final else self.rough(places)

    def cells(self, places: Tensor) -> Tensor:
        """The index of the grid point nearest to each place."""
        starts, steps, last, strides = self._layout
        return (((places - starts) / steps).round_().clamp_(min=0).minimum(last) @ strides).long()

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
