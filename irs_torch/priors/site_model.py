"""The covariances that are learned from a site, and saved with its pattern."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.model.propagation.lattice import Lattice
from irs_torch.model.surface import Surface
from irs_torch.model.tensors import COMPLEX, phasor
from irs_torch.priors.mixture import MixtureModel


@dataclass(frozen=True, eq=False)
class SiteModel:
    """What is learned from a site: zones of users, each with a share and a channel covariance.

    On a lattice, E h_m conj(h_n) depends only on the offset between two elements. ``lags`` holds
    it as (zones, 2 rows - 1, 2 columns - 1), with offset zero in the middle.
    """

    weights: Tensor
    lags: Tensor

    def covariance(self, zone: int | None = None) -> Tensor:
        """(elements, elements), for one zone or for the whole site."""
        lags = (self.weights[:, None, None] * self.lags).sum(0) if zone is None else self.lags[zone]
        rows, columns = ((n + 1) // 2 for n in lags.shape)
        index = torch.arange(rows * columns)
        offset = index // columns * lags.shape[1] + index % columns
        return lags.flatten()[offset[:, None] - offset + lags.numel() // 2]

    def as_mixture(self, surface: Surface) -> MixtureModel:
        """With a component for each zone."""
        lattice, zones, ones = Lattice(surface), len(self.weights), torch.ones_like(self.weights)
        lags = pad(self.lags.mT, (int(surface.rows > 1), 0, int(surface.columns > 1), 0))
        lags = torch.fft.ifftshift(lags, (1, 2)).reshape(zones, *lattice.bins)
        none, tilts = (
            lags.new_zeros(zones, 0, surface.elements),
            ones.new_zeros(zones, surface.dims),
        )
        sources = lattice.spectrum(lags), none, none[0], ones, torch.arange(zones)
        return MixtureModel(
            surface, *sources, tilts, self.weights, 0 * ones[0], ones.new_tensor([0, 0, 1])
        )

    def spectrum(self, surface: Surface, angles: Tensor) -> Tensor:
        """u^H C u: the site's power as a beam sees it, at cascaded angles (points, dims)."""
        pairs = zip(_lag_phasors(surface, angles), (surface.columns, surface.rows), strict=True)
        across, down = (x.conj() * (n - torch.arange(1 - n, n).abs()) for x, n in pairs)
        lags = (self.weights[:, None, None] * self.lags).sum(0)
        return ((down @ lags) * across).sum(-1).real.clamp(min=0)


def _lag_phasors(surface: Surface, angles: Tensor) -> list[Tensor]:
    """Each path's phase at every offset across the surface, and at every offset down it."""
    both = angles.new_zeros(len(angles), 2)
    both[:, list(surface.axes)] = angles * angles.new_tensor(surface.signs)
    return [
        phasor(torch.pi * both[:, axis, None] * torch.arange(1 - n, n))
        for axis, n in enumerate((surface.columns, surface.rows))
    ]


def lag_sum(surface: Surface, angles: Tensor, powers: Tensor) -> Tensor:
    """The lags (2 rows - 1, 2 columns - 1) of paths that add in power."""
    total = torch.zeros(2 * surface.rows - 1, 2 * surface.columns - 1, dtype=COMPLEX)
    block = 2**20 // max(total.shape)
    for psi, weight in zip(angles.split(block), powers.split(block), strict=True):
        across, down = _lag_phasors(surface, psi)
        total += (down * weight[:, None]).T @ across
    return total
