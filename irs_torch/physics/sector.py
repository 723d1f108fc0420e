"""The uniform prior on a path's normalised angles (docs/model.md).

For a range of width w around c, E u_m conj(u_n) = sinc((m - n) w / 2) exp(j pi (m - n) c).
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from irs_torch.physics.surface import VERTICAL, Surface, check_normalised, wrap
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import ByAxis, check_range
from irs_torch.utils.tensors import REAL, Device, phasor

Range = tuple[float, float]


@dataclass(frozen=True)
class Sector:
    """One (low, high) range for each angle of a path. A range may cross +-1."""

    ranges: tuple[Range, ...]

    def __str__(self) -> str:
        return " x ".join(f"[{low:.3g}, {high:.3g}]" for low, high in self.ranges)

    @property
    def widths(self) -> tuple[float, ...]:
        return tuple(high - low for low, high in self.ranges)

    @property
    def periodic(self) -> tuple[bool, ...]:
        """Whether each range covers the whole period."""
        return tuple(width > 2 - 1e-12 for width in self.widths)

    def scale(self, unit: Tensor) -> Tensor:
        """Map points (..., dims) of the unit cube into the sector."""
        low, high = unit.new_tensor(self.ranges).T
        return low + unit * (high - low)

    def sample(self, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
        """Uniform angles (*shape, dims), on the CPU."""
        return self.scale(torch.rand(*shape, len(self.ranges), dtype=REAL, generator=generator))

    def confine(self, angles: Tensor) -> Tensor:
        low, high = angles.new_tensor(self.ranges).T
        centre = (low + high) / 2
        return (centre + wrap(angles - centre)).clamp(low, high)

    def characteristic(self, lags: Tensor) -> Tensor:
        """E exp(j pi lags . psi) for lags (..., dims)."""
        low, high = lags.new_tensor(self.ranges).T
        size = torch.sinc(lags * (high - low) / 2).prod(-1)
        return size * phasor(math.pi * lags @ ((low + high) / 2))

    def covariance(self, surface: Surface, device: Device = None) -> Tensor:
        """E u u^H, (elements, elements)."""
        position = surface.coordinates(device)
        return self.characteristic(position[:, None] - position)


def visible_range(surface: Surface, axis: int) -> Range:
    """All that two hops can add up to; less than the period below quarter-wave spacing."""
    reach = min(1.0, 4 * surface.spacing[axis])
    return -reach, reach


def _by_axis(surface: Surface, given: ByAxis) -> list[Any]:
    """A line has one angle, which either name may give."""
    ranges = list(given) if surface.dims == 2 else [x for x in given if x is not None] or [None]
    if len(ranges) > surface.dims or (given.vertical is not None and VERTICAL not in surface.axes):
        raise InputError("a single row has no vertical angle; give elements as ROWSxCOLUMNS")
    pairs = zip(ranges, surface.axes, strict=True)
    return [visible_range(surface, axis) if x is None else tuple(x) for x, axis in pairs]


def sector_for(surface: Surface, angle_range: Any = None) -> Sector:
    """A sector from None (everything), one (low, high) for every axis, or one for each."""
    if isinstance(angle_range, Sector):
        return angle_range
    if angle_range is None:
        return Sector(tuple(visible_range(surface, axis) for axis in surface.axes))
    ranges = angle_range.tolist() if hasattr(angle_range, "tolist") else angle_range
    ranges = _by_axis(surface, ranges) if isinstance(ranges, ByAxis) else ranges
    if not (isinstance(ranges, tuple | list) and ranges and isinstance(ranges[0], tuple | list)):
        ranges = [ranges] * surface.dims
    if len(ranges) != surface.dims:
        raise InputError(f"angle_range needs {surface.dims} range(s) here, not {len(ranges)}")
    checked = tuple(check_range("angle_range", pair) for pair in ranges)
    for pair in checked:
        ends = torch.tensor(pair, dtype=REAL)
        name = f"the angles {pair[0]:g} to {pair[1]:g}"
        check_normalised(name, ends, max(surface.spacing), is_range=True)
    return Sector(checked)


def hop_ends(surface: Surface, azimuth: Range, elevation: Range) -> Tensor:
    """The lowest and the highest normalised angles (2, dims) of one hop, from degrees."""
    bottom, top = elevation
    # sin(az) cos(el) is extreme at a corner, or where the elevation is nearest to zero.
    elevations = torch.tensor([bottom, top, min(max(0, bottom), top)], dtype=REAL)
    corners = torch.cartesian_prod(torch.tensor(azimuth, dtype=REAL), elevations)
    angles = surface.direction(*corners.T)
    return torch.stack([angles.amin(0), angles.amax(0)])


def physical_sector(surface: Surface, *hops: tuple[Range, Range]) -> Sector:
    """The smallest sector that holds the sum of hops given as (azimuth, elevation) in degrees."""
    return enclosing(torch.stack([hop_ends(surface, *hop) for hop in hops]).sum(0).T.tolist())


def enclosing(ends: list[list[float]]) -> Sector:
    """A sector from (low, high) pairs, each cut to one period and given some width."""
    ranges = []
    for low, high in ends:
        pad = max(0.0, 1e-6 - (high - low)) / 2
        ranges.append((-1.0, 1.0) if high - low >= 2 else (low - pad, high + pad))
    return Sector(tuple(ranges))
