"""Where the base station and the users stand, in degrees and metres."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from irs_torch.physics.sector import Range, Sector, hop_ends
from irs_torch.physics.surface import VERTICAL, Surface
from irs_torch.utils.tensors import REAL

LIGHT_M_GHZ = 0.299792458


def spacing_from_pitch(pitch_mm: list[float], frequency_ghz: float) -> tuple[float, float]:
    """In wavelengths."""
    wavelength_mm = 299.792458 / frequency_ghz
    return pitch_mm[0] / wavelength_mm, pitch_mm[1] / wavelength_mm


@dataclass(frozen=True)
class Hop:
    """Ranges of (azimuth, elevation) in degrees, and of distance in metres from the centre.

    With no ``directions`` only the sum of both hops' angles is known. With no ``distance`` the
    hop is in the far field.
    """

    directions: tuple[Range, Range] | None = None
    distance: Range | None = None

    @property
    def is_one_point(self) -> bool:
        """Whether its direction and its distance are both known exactly."""
        ranges = (*(self.directions or ((0, 1),)), self.curvature)
        return all(low == high for low, high in ranges)

    @property
    def curvature(self) -> Range:
        """The range of 1 / distance."""
        return (1 / self.distance[1], 1 / self.distance[0]) if self.distance else (0.0, 0.0)


@dataclass(frozen=True)
class Geometry:
    """``wavelength`` is in metres, where the carrier is known.

    The base station's field falls as cos^``taper`` off its axis, which points at the centre.
    """

    base: Hop = Hop()
    users: Hop = Hop()
    wavelength: float | None = None
    taper: float | None = None

    @property
    def is_near(self) -> bool:
        return bool(self.base.distance or self.users.distance)

    def positions(self, surface: Surface) -> Tensor:
        """(elements, dims) in metres from the surface's centre."""
        assert self.wavelength
        return surface.in_wavelengths(surface.coordinates(centred=True)) * self.wavelength

    def diagonal(self, surface: Surface) -> float:
        """In metres, over the elements' whole cells."""
        assert self.wavelength
        sides = (n * surface.spacing[a] for n, a in zip(surface.sizes, surface.axes, strict=True))
        return math.hypot(*sides) * self.wavelength

    def far_field(self, surface: Surface) -> float | None:
        """The Fraunhofer distance 2 D^2 / wavelength in metres, where the carrier is known."""
        return 2 * self.diagonal(surface) ** 2 / self.wavelength if self.wavelength else None

    def ends(self, surface: Surface, sector: Sector) -> Tensor:
        """Each hop's lowest and highest normalised angles, (2, 2, dims); the base station first.

        What is not given is what the cascaded ``sector`` leaves: half of it each, or the rest.
        """
        both = torch.tensor(sector.ranges, dtype=REAL).T
        base, users = self.base.directions, self.users.directions
        first = hop_ends(surface, *base) if base else both / 2
        rest = both - (first.mean(0) if base else first)
        return torch.stack([first, hop_ends(surface, *users) if users else rest])

    def directions(self, surface: Surface, sector: Sector, angles: Tensor) -> Tensor | None:
        """The users' (azimuth, elevation) in degrees, (..., 2), from cascaded angles (..., dims).

        None unless the base station's direction is one known point. A line sees one angle, and
        the other is taken as zero.
        """
        base = self.base.directions
        if not base or any(low != high for low, high in base):
            return None
        ends = self.ends(surface, sector).to(angles)
        own = angles - ends[0, 0]
        # Of the angles that are a period apart, take the one nearest to the users.
        centre = ends[1].mean(0)
        own = own - 2 * ((own - centre) / 2).round() * ((own - centre).abs() > 1 + 1e-9)
        cosines = angles.new_zeros(*angles.shape[:-1], 2)
        for index, axis in enumerate(surface.axes):
            cosines[..., axis] = own[..., index] / (2 * surface.spacing[axis])
        elevation = cosines[..., VERTICAL].clamp(-1, 1).asin()
        azimuth = (cosines[..., 0] / elevation.cos().clamp(min=1e-12)).clamp(-1, 1).asin()
        return torch.stack([azimuth, elevation], -1).rad2deg()
