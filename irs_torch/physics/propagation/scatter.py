"""Diffuse scatter: plane waves from all directions, with independent Gaussian gains.

On one hop, two elements a distance d apart then correlate as R = sinc(2 d / wavelength) (Bjornson
and Sanguinetti, IEEE Wireless Commun. Lett. 10, 2021). A cascade multiplies the hops' covariances
entry by entry. With b the base station's line of sight, the three kinds of diffuse channel are

    one hop: R * b b^H        both hops: R * R        each element's own error: I
"""

import math
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import normalize

from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.surface import Surface
from irs_torch.utils.tensors import COMPLEX, REAL, Device, phasor

# Past this many elements an eigendecomposition is slow, and the DFT is nearly as good.
_DENSE_ELEMENTS = 1024
# The plane waves in one draw.
_WAVES = 128


class Lattice:
    """Toeplitz covariances over the elements, and products with them by FFT.

    One is held by its lags (..., *bins), in FFT order with 2n bins for n elements, or by their
    transform, a real spectrum (..., size). That is exact, but some bins may be negative.
    """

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
        """Of uncorrelated paths: angles (..., paths, dims) and powers (..., paths)."""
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


def correlation(surface: Surface, offsets: Tensor) -> Tensor:
    """R for offsets (..., dims) between elements, in units of the spacing."""
    return torch.sinc(2 * surface.in_wavelengths(offsets).norm(dim=-1))


def scattered(covariance: Tensor, waves: Waves, user: float, base: float) -> Tensor:
    """A channel's covariance, once these shares of the two hops' power are diffuse."""
    position, incident = waves.surface.coordinates(), waves.incident()
    R = correlation(waves.surface, position[:, None] - position)
    sight = incident.outer(incident.conj())
    own = (1 - user) * covariance + user * covariance.diagonal().real.mean() * R * sight
    return own * (1 - base + base * R * sight.conj())


def draw_scatter(
    surface: Surface, link: Link, count: int, generator: torch.Generator | None
) -> Tensor:
    """One scattered hop (count, rows, elements) of unit mean power, as a sum of plane waves.

    Over a link each wave has its own delay and base station's angle, and a gain for each snapshot.
    """
    position, hops = surface.in_wavelengths(surface.coordinates()), []
    for part in torch.arange(count).split(max(1, 2**14 // (surface.elements + link.rows))):
        shape = len(part), _WAVES
        directions = normalize(torch.randn(*shape, 3, dtype=REAL, generator=generator), dim=-1)
        waves = phasor(2 * math.pi * directions[..., : surface.dims] @ position.T)
        snapshots = link.size("snapshots")
        gains = torch.randn(*shape, snapshots, 1, 1, dtype=COMPLEX, generator=generator)
        on_rows = gains * link.signatures(link.sample_angles(shape, generator))[:, :, :1]
        hops.append(on_rows.flatten(2).mT @ waves / math.sqrt(_WAVES))
    return torch.cat(hops)


class ScatterModes:
    """An orthonormal basis in which all three covariances are nearly diagonal.

    ``spectra`` (3, elements) holds each one's variance in every mode, with a mean of 1.
    """

    def __init__(self, waves: Waves, device: Device = None) -> None:
        surface = self._surface = waves.surface
        self._incident, self._basis = waves.incident().to(device), None
        position = surface.coordinates(device)
        if surface.elements <= _DENSE_ELEMENTS:
            R = correlation(surface, position[:, None] - position)
            self._basis = torch.linalg.eigh(R + R * R)[1] + 0j
            kernels = (R + 0j, R * R * torch.outer(self._incident.conj(), self._incident))
            spectra = [(self._basis * (C @ self._basis)).sum(0).real for C in kernels]
        else:
            spectra = self._periodograms(surface)
        self.spectra = torch.stack([*spectra, torch.ones_like(spectra[0])]).clamp(min=1e-12)

    def _periodograms(self, surface: Surface) -> list[Tensor]:
        """The mean power in each DFT bin: the transform of the triangle-windowed covariance."""
        lattice, incident = Lattice(surface), self._incident
        axes = [torch.fft.fftfreq(n, 1 / n).to(incident.real) for n in lattice.bins]
        R = correlation(surface, torch.stack(torch.meshgrid(*axes, indexing="ij"), -1))
        every_other, spectra = (slice(None, None, 2),) * surface.dims, []
        for kernel, wave in ((R, torch.ones_like(incident)), (R * R, incident.conj())):
            pattern = torch.fft.fftn(surface.to_lattice(wave), lattice.bins).abs() ** 2
            window = torch.fft.ifftn(pattern)
            spectrum = torch.fft.fftn(kernel * window).real[every_other]
            spectra.append(surface.from_lattice(spectrum) / surface.elements)
        return spectra

    def _inverse_dft(self, x: Tensor) -> Tensor:
        lattice = torch.fft.ifftn(self._surface.to_lattice(x), self._surface.sizes, norm="ortho")
        return self._surface.from_lattice(lattice)

    def seen_through(self, V: Tensor) -> Tensor:
        """What the settings V (readings, elements) read of each mode."""
        V = V * self._incident
        return self._inverse_dft(V) if self._basis is None else V @ self._basis

    def synthesise(self, weights: Tensor) -> Tensor:
        """The channel (..., elements) with these weights on the modes."""
        h = self._inverse_dft(weights) if self._basis is None else weights @ self._basis.T
        return h.mul_(self._incident)


@lru_cache(maxsize=4)
def scatter_modes(waves: Waves, device: torch.device) -> ScatterModes:
    """A live loop fits again and again, and the eigenvectors are a good part of each fit."""
    with torch.inference_mode(False):
        return ScatterModes(waves, device)
