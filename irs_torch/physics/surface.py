"""The geometry of a linear or planar surface, and checks of the angles that users give for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, real, warn, whole
from irs_torch.utils.names import parse_elements
from irs_torch.utils.tensors import REAL, Device, as_pattern, as_tensor, phasor, values_of

# Room for angles that were rounded, or converted in single precision.
_SLACK_DEG = 0.01
# Paths mostly run near the horizon, which is 0 as an elevation and 90 as a zenith angle.
_STEEP_DEG = 60
# Values that are multiples of pi / 12, to three decimals, are probably radians.
_ROUND_RADIANS, _DECIMALS = math.pi / 12, 6e-4
VERTICAL = 1


def check_degrees(
    azimuth_deg: Tensor,
    elevation_deg: Tensor,
    where: Callable[[int], str] = "path {}".format,
    whose: str = "the site's",
    widest_deg: float = 360,
) -> None:
    """Refuse or warn of zenith angles and radians.

    ``where`` names an elevation by its index, and ``widest_deg`` is the largest azimuth allowed.
    """
    if (beyond := elevation_deg.abs() > 90 + _SLACK_DEG).any():
        index = int(beyond.nonzero()[0])
        raise InputError(
            f"{where(index)}: elevation_deg is {float(elevation_deg[index]):g}, outside +-90; "
            "if these are zenith angles, give 90 minus each"
        )
    if len(elevation_deg) > 1 and elevation_deg.min() > _STEEP_DEG:
        warn(
            f"{whose} elevations are all above {_STEEP_DEG} degrees, as zenith angles would "
            "be; if they are, give 90 minus each"
        )
    shares = torch.cat([azimuth_deg / widest_deg, elevation_deg / min(180, widest_deg)]).abs()
    if shares.any() and shares.max() <= 1.01 * math.radians(1):
        warn(
            f"{whose} angles are all so small that they look like radians, but are read as "
            "degrees; if they are radians, convert them"
        )


def check_normalised(name: str, angles: Tensor, spacing: float, *, is_range: bool = False) -> None:
    """Warn of normalised angles that two hops cannot add up to, or ranges of round radians."""
    values = values_of(angles).flatten()
    values = values[values != 0]
    if not len(values):
        return
    # A period and a half leaves room for ranges that cross the wrap.
    if (largest := float(values.abs().max())) > max(3, 4 * spacing + 1):
        kind = "degrees" if largest > 2 * math.pi + _DECIMALS else "radians or degrees"
    elif is_range and _are_round_radians(values):
        kind = "radians"
    else:
        return
    warn(
        f"{name} look like {kind}, but are read as normalised angles of period 2; give "
        "2 x spacing x sin(angle) summed over both hops, or user_azimuth in degrees"
    )


def _are_round_radians(values: Tensor) -> bool:
    turns = values / _ROUND_RADIANS
    error = (turns - turns.round()).abs() * _ROUND_RADIANS
    return bool((error < _DECIMALS).all() and turns.round().all())


@dataclass(frozen=True)
class Surface:
    """A rows x columns lattice, numbered row by row from the top left, seen from the front.

    A path has one normalised angle for each axis with more than one element, in the order
    (horizontal, vertical); right and up are positive. The element in row r and column c
    responds with exp(j pi (c psi_h - r psi_v)).

    ``spacing`` is (horizontal, vertical), in wavelengths; one number stands for both.
    """

    rows: int
    columns: int
    spacing: Any = (0.5, 0.5)

    def __post_init__(self) -> None:
        whole("rows", self.rows, 1, limits.ELEMENTS)
        whole("columns", self.columns, 1, limits.ELEMENTS)
        whole("elements", self.elements, 2, limits.ELEMENTS)
        pair = self.spacing if isinstance(self.spacing, tuple | list) else [self.spacing] * 2
        if len(pair) != 2:
            raise InputError("spacing must be a number, or (horizontal, vertical), in wavelengths")
        spacing = tuple(real("spacing in wavelengths", d, 1e-3, 100) for d in pair)
        object.__setattr__(self, "spacing", spacing)

    def __str__(self) -> str:
        return str(self.columns) if self.rows == 1 else f"{self.rows}x{self.columns}"

    @property
    def elements(self) -> int:
        return self.rows * self.columns

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes along which the surface resolves an angle."""
        return tuple(axis for axis, n in enumerate((self.columns, self.rows)) if n > 1)

    @property
    def sizes(self) -> tuple[int, ...]:
        """Elements along each of ``axes``."""
        return tuple(n for n in (self.columns, self.rows) if n > 1)

    @property
    def signs(self) -> tuple[int, ...]:
        """Rows count downwards while the vertical angle counts upwards."""
        return tuple(-1 if axis == VERTICAL else 1 for axis in self.axes)

    @property
    def dims(self) -> int:
        """Angles per path."""
        return len(self.axes)

    def coordinates(self, device: Device = None, *, centred: bool = False) -> Tensor:
        """(elements, dims) positions in units of the spacing.

        They count from the top left element, or if ``centred``, from the surface's centre.
        """
        index = torch.arange(self.elements, device=device)
        both = torch.stack([index % self.columns, -(index // self.columns)], -1)
        position = both[:, list(self.axes)].to(REAL)
        return position - position.mean(0) if centred else position

    def in_wavelengths(self, offsets: Tensor) -> Tensor:
        """From offsets (..., dims) in units of the spacing."""
        return offsets * offsets.new_tensor([self.spacing[axis] for axis in self.axes])

    def response(self, angles: Tensor) -> Tensor:
        """u(psi): (..., dims) normalised angles to (..., elements)."""
        return phasor(angles @ (math.pi * self.coordinates(angles.device).to(angles.dtype).T))

    def steering_vector(self, angles: Any) -> Tensor:
        """u(psi), (..., elements), at normalised angles (...); on a planar surface, (..., 2).

        It is differentiable, and complex64 for a float32 tensor.

        >>> Surface(1, 4).steering_vector([0.0, 0.5]).shape
        torch.Size([2, 4])
        """
        is_single = isinstance(angles, Tensor) and angles.dtype == torch.float32
        psi = as_tensor("angles", angles, torch.float32 if is_single else REAL)
        check_normalised("the angles", psi, max(self.spacing))
        if self.dims == 2 and psi.shape[-1:] != (2,):
            raise InputError("angles on a planar surface must have shape (..., 2)")
        return self.response(psi[..., None] if self.dims == 1 else psi)

    def direction(self, azimuth_deg: Tensor, elevation_deg: Tensor) -> Tensor:
        """The normalised angles (..., dims) of one hop; a cascaded path has the sum of two."""
        azimuth = azimuth_deg.deg2rad()
        elevation = elevation_deg.deg2rad()
        cosines = (azimuth.sin() * elevation.cos(), elevation.sin())
        return torch.stack([2 * self.spacing[a] * cosines[a] for a in self.axes], -1)

    def to_lattice(self, x: Tensor) -> Tensor:
        """(..., elements) to (..., *sizes)."""
        return x if self.dims == 1 else x.unflatten(-1, (self.rows, self.columns)).mT

    def from_lattice(self, x: Tensor) -> Tensor:
        """(..., *sizes) to (..., elements)."""
        return x if self.dims == 1 else x.mT.flatten(-2)

    def inner_angles(self, angles: Any, device: Device = None) -> Tensor:
        """Users' angles, (..., paths) or planar (..., paths, 2), as (..., paths, dims)."""
        tensor = as_tensor("angles", angles, REAL, device)
        check_normalised("the angles", tensor, max(self.spacing))
        if self.dims == 1:
            return torch.atleast_1d(tensor)[..., None]
        if tensor.ndim < 2 or tensor.shape[-1] != 2:
            raise InputError("angles on a planar surface must have shape (..., paths, 2)")
        return tensor

    def outer_angles(self, angles: Tensor) -> Tensor:
        """The inverse of ``inner_angles``."""
        return angles[..., 0] if self.dims == 1 else angles


def as_surface(surface: Any) -> Surface:
    """A ``Surface`` as it is, or one at half-wave spacing from ``32`` or ``"16x16"``."""
    return surface if isinstance(surface, Surface) else Surface(*parse_elements(surface))


def placed(W: Any, surface: Any) -> tuple[Tensor, Surface]:
    """A batch of matrices, or a ``Pattern``'s, with the surface given or else the pattern's own."""
    matrix = as_pattern(W, batched=True)
    return matrix, surface_for(matrix, surface or getattr(W, "surface", None))


def surface_for(W: Tensor, surface: Surface | None) -> Surface:
    """``surface`` checked against W; a half-wavelength line if None."""
    surface = as_surface(surface or W.shape[-2])
    if surface.elements != W.shape[-2]:
        raise InputError(
            f"W has {W.shape[-2]} rows but the surface has {surface.elements} elements; "
            "W must be elements x pilots"
        )
    return surface


def wrap(angles: Tensor) -> Tensor:
    """Normalised angles, or their differences, brought into [-1, 1)."""
    return (angles + 1).remainder(2) - 1
