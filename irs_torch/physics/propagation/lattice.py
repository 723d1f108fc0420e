"""Covariances that depend only on the offset between two elements, and products with them by FFT.

Such a covariance is held by its lags, (..., *bins) in FFT order with 2n bins for n elements, or by
their transform, a real spectrum (..., size). That has no error, but may be negative in places.
"""

import math

import torch
from torch import Tensor

from irs_torch.physics.surface import Surface
from irs_torch.utils.tensors import phasor


class Lattice:
    def __init__(self, surface: Surface) -> None:
        self.surface, self.bins = surface, [2 * n for n in surface.sizes]
        self.size = math.prod(self.bins)
        self._axes = list(range(-surface.dims, 0))
        self._offsets = [torch.fft.fftfreq(n, 1 / n) for n in self.bins]
        grids = torch.meshgrid(*self._offsets, indexing="ij")
        shares = torch.stack([x / n for x, n in zip(grids, surface.sizes, strict=True)])
        # Offsets as shares of the surface's side; no two elements are a whole side apart.
        self._distance2 = shares.square().sum(0)
        self._occurs = (shares.abs() < 1 - 1e-6).all(0)

    def _phasors(self, angles: Tensor) -> list[Tensor]:
        pairs = enumerate(zip(self._offsets, self.surface.signs, strict=True))
        return [
            phasor(math.pi * sign * angles[..., i, None] * x.to(angles)) for i, (x, sign) in pairs
        ]

    def lags(self, angles: Tensor, powers: Tensor) -> Tensor:
        """Of paths that add in power: angles (..., paths, dims) and powers (..., paths)."""
        first, *others = self._phasors(angles)
        first = first * powers[..., None]
        return (first.mT @ others[0] if others else first.sum(-2)) * self._occurs

    def tilted(self, lags: Tensor, tilts: Tensor) -> Tensor:
        """With every path moved by ``tilts`` (..., dims)."""
        first, *others = self._phasors(tilts)
        return lags * first[..., None] * others[0][..., None, :] if others else lags * first

    def blur(self, beamwidths: float) -> Tensor:
        """The factor on the lags that spreads each path as a Gaussian of this deviation."""
        return torch.exp(-2 * (math.pi * beamwidths) ** 2 * self._distance2) * self._occurs

    def white(self) -> Tensor:
        """The lags of the identity."""
        return (self._distance2 == 0).float()

    def spectrum(self, lags: Tensor) -> Tensor:
        found: Tensor = torch.fft.fftn(lags, dim=self._axes, norm="forward")
        return found.real.flatten(self._axes[0])

    def from_spectrum(self, spectrum: Tensor) -> Tensor:
        lags: Tensor = torch.fft.ifftn(
            spectrum.unflatten(-1, self.bins), dim=self._axes, norm="forward"
        )
        return lags

    def atoms(self, x: Tensor) -> Tensor:
        """sum_m x_m u_m at each bin: (..., elements) to (..., size)."""
        lattice = self.surface.to_lattice(x)
        found: Tensor = torch.fft.ifftn(lattice, self.bins, self._axes, norm="forward")
        return found.flatten(self._axes[0])

    def synthesise(self, gains: Tensor) -> Tensor:
        """The channel (..., elements) of one path at each bin."""
        lattice = self.from_spectrum(gains)
        for axis, n in zip(self._axes, self.surface.sizes, strict=True):
            lattice = lattice.narrow(axis, 0, n)
        return self.surface.from_lattice(lattice)
