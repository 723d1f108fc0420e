"""Spherical waves, with the exact distance from each end to each element.

A hop that ends r from the centre and r_m from element m gives it the factor
(r / r_m)^spread exp(-j 2 pi (r_m - r) / wavelength); two hops multiply (docs/bench.md). A feed's
field also falls as cos^q of the element's angle off its axis, which points at the centre.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.physics.grid import Grid
from irs_torch.physics.propagation.geometry import Geometry
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.sector import Range, Sector, enclosing
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import CACHED, REAL, per_block, phasor, positive

# The spread is 1 in free space, but the patterns of antennas and elements move it. So a final fit
# may choose it from this range; and likewise, in units of _TAPER, a q that is not given.
_RANGE, _TAPER = (0.0, 2.0), 10.0


def sphere(nearer: Tensor, bend: Tensor, radius2: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """r_m - r, r_m / r and the cosine off the axis, at a curvature ``bend`` = 1 / r.

    ``nearer`` is how much nearer an element would be to a far end, and ``radius2`` its squared
    distance from the centre. The form stays exact as the curvature vanishes.
    """
    excess = bend * radius2 - 2 * nearer
    ratio = (1 + bend * excess).clamp(min=1e-4).sqrt()
    return excess / (1 + ratio), ratio, ((1 - bend * nearer) / ratio).clamp(min=1e-3)


class Feed(NamedTuple):
    """A horn as ``characterize`` finds it. ``distance`` and ``spacing`` are in wavelengths."""

    azimuth_deg: float
    elevation_deg: float
    distance: float
    taper: float
    spacing: tuple[float, float]

    def factors(self, surface: Surface) -> Tensor:
        """What it adds to a plane wave (elements,), at an RMS of 1."""
        surface = replace(surface, spacing=self.spacing)
        position, angles = surface.coordinates(centred=True), torch.tensor(self[:3], dtype=REAL)
        nearer = position @ surface.direction(angles[0], angles[1]) / 2
        radius2 = surface.in_wavelengths(position).square().sum(1)
        longer, ratio, cosine = sphere(nearer, 1 / angles[2], radius2)
        size = cosine**self.taper / ratio
        return size * size.square().mean().rsqrt() * phasor(-2 * math.pi * (longer + nearer))


class _Hop(NamedTuple):
    """At each element: the phase beyond a plane wave's, the log amplitude, and the log cosine off
    the axis. ``by_param`` has the derivatives of log amplitude + j phase by the hop's entries.
    """

    phase: Tensor
    level: Tensor
    off_axis: Tensor
    by_param: Tensor | None = None


class SphericalWaves(Waves):
    """Params are the angles at the centre, then the sum of both hops' curvatures, 1 / distance.

    The curvature is left out where both distances are fixed. Readings show only the sums over
    both hops, so where both have a range, each takes the same fraction of its own.
    """

    is_plane = False

    def __init__(self, surface: Surface, sector: Sector, geometry: Geometry) -> None:
        super().__init__(surface, sector, geometry)
        assert geometry.wavelength
        self._wavenumber = 2 * math.pi / geometry.wavelength
        position = geometry.positions(surface)
        self._radius2 = position.square().sum(-1)
        # Times a hop's normalised angles, this is how much nearer each element is to that end.
        self._lead = math.pi / self._wavenumber * surface.coordinates(centred=True).T
        bends = [hop.curvature for hop in (geometry.base, geometry.users)]
        bend_ends = torch.tensor(bends, dtype=REAL)[..., None]
        self._ends = torch.cat([geometry.ends(surface, sector), bend_ends], -1)
        widths = self._ends[:, 1] - self._ends[:, 0]
        self._share = widths[0] / positive(widths.sum(0))
        self._middle = self._ends.mean(1)
        self.dims = surface.dims + int(widths.sum(0)[-1] > 0)
        ranges = self._ends.sum(0).T[: self.dims].tolist()
        ranges = [r if r[1] - r[0] >= 2 else enclosing([r]).ranges[0] for r in ranges]
        self.box = Sector(tuple(ranges))
        self.periodic = (False,) * self.dims
        # A beamwidth of curvature spreads the phases as one of angle does, by pi / sqrt(3) RMS.
        spread = self._wavenumber / 2 * float(self._radius2.std(correction=0))
        bend = max(2 * spread * math.sqrt(3) / math.pi, 1e-3)
        self._fitted = 1 + bool(geometry.base.distance and geometry.taper is None)
        self.sizes = (*(*surface.sizes, bend)[: self.dims], *[1.0] * self._fitted)
        self._fixed_base = None if self._share.any() else self._hop(self._middle[0], False)

    @property
    def ranges(self) -> tuple[Range, ...]:
        return (*self.box.ranges, *[_RANGE] * self._fitted)

    def grid(self, per_beam: float, least: int) -> Grid:
        fewest = (*(least,) * self.surface.dims, 1 + least // 8)
        triples = zip(self.sizes, self.box.widths, fewest, strict=False)
        counts = tuple(max(few, math.ceil(per_beam * n * w / 2 - 1e-9)) for n, w, few in triples)
        if math.prod(counts) * self.surface.elements > limits.NEAR_FIELD_ENTRIES:
            raise InputError(
                "this surface resolves too many positions in the near field; "
                "narrow the users' angles or distances"
            )
        return Grid.over(self.box, counts, 0.5)

    def confine(self, params: Tensor) -> Tensor:
        low, high = params.new_tensor(self.ranges[: params.shape[-1]]).T
        return params.clamp(low, high)

    def with_taper(self, params: Tensor) -> Tensor:
        starts = params.new_tensor([1.0, 0.0][: self._fitted]).expand(*params.shape[:-1], -1)
        return torch.cat([params[..., : self.dims], starts], -1)

    def _split(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """The base station's and the user's (angles, curvature)."""
        middle = self._middle.to(params)
        share = self._share.to(params)
        away = params[..., : self.dims] - middle.sum(0)[: self.dims]
        away = torch.nn.functional.pad(away, (0, len(share) - self.dims))
        return middle[0] + share * away, middle[1] + (1 - share) * away

    def _hop(self, hop: Tensor, slopes: bool) -> _Hop:
        k, lead, radius2 = self._wavenumber, self._lead.to(hop), self._radius2.to(hop)
        nearer, bend = hop[..., :-1] @ lead, hop[..., -1:]
        longer, ratio, cosine = sphere(nearer, bend, radius2)
        found = _Hop(-k * (longer + nearer), -ratio.log(), cosine.log())
        if not slopes:
            return found
        inverse = ratio.reciprocal()
        by_nearer = torch.complex(bend * inverse.square(), k * (inverse - 1))
        growth = (radius2 - longer.square()) * inverse / 2
        by_bend = torch.complex(-(longer + bend * growth) * inverse, -k * growth)
        by_param = torch.cat([by_nearer[..., None, :] * lead, by_bend[..., None, :]], -2)
        return found._replace(by_param=by_param)

    def _wave(self, params: Tensor, slopes: bool) -> tuple[Tensor, Tensor | None]:
        """The response, and the derivatives of the log of its near-field factor."""
        own, user = self._split(params)
        user_hop, base = self._hop(user, slopes), self._fixed_base or self._hop(own, slopes)
        phase, level = user_hop.phase + base.phase.to(own), user_hop.level + base.level.to(own)
        terms = [level, base.off_axis.to(own).expand_as(level) * _TAPER]
        fitted = params[..., self.dims :, None].unbind(-2)
        told = params.new_tensor([[1], [(self._geometry.taper or 0) / _TAPER]])
        spread, taper = fitted + told[len(fitted) :].unbind()
        if (by_param := user_hop.by_param) is not None:
            share = self._share.to(params)[:, None]
            if base.by_param is not None:
                by_param = by_param + share * (base.by_param - by_param)
            by_level = by_param.real * spread[..., None]
            if base.by_param is not None:
                # The cosine off the axis is (1 - bend x nearer) over the ratio of distances.
                lead, bend = self._lead.to(own), own[..., -1:, None]
                nearer = own[..., None, :-1] @ lead
                own_slopes = torch.cat([bend * lead, nearer], -2) / (1 - bend * nearer).clamp(
                    min=1e-3
                )
                by_cosine = share * (base.by_param.real - own_slopes)
                by_level = by_level + _TAPER * taper[..., None] * by_cosine
            by_param = torch.complex(by_level, by_param.imag)[..., : self.dims, :]
            by_param = torch.cat([by_param, *(x[..., None, :] for x in terms[: len(fitted)])], -2)
        level = spread * terms[0] + taper * terms[1]
        plane = math.pi * self.surface.coordinates(params.device).T
        return level.exp() * phasor(phase + params[..., : len(plane)] @ plane), by_param

    def response(self, params: Tensor) -> Tensor:
        return self._wave(params, False)[0]

    def stacked(self, params: Tensor, *, centred: bool = False) -> Tensor:
        u, slopes = self._wave(params, True)
        assert slopes is not None
        plane = 1j * math.pi * self.surface.coordinates(params.device, centred=centred).T
        plane = torch.nn.functional.pad(plane, (0, 0, 0, slopes.shape[-2] - len(plane)))
        return torch.cat([u[..., None, :], (slopes + plane) * u[..., None, :]], -2)

    def through(self, V: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda params: self.stacked(params, centred=True) @ V.T

    def on_grid(self, V: Tensor, grid: Grid) -> Tensor:
        parts = grid.points(V.device).split(per_block(self.surface.elements, CACHED))
        return torch.cat([self.response(part) @ V.T for part in parts])

    def sample(
        self, shape: tuple[int, int], generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """Params (count, paths, dims) and their true responses.

        Each channel has one base station, drawn apart from its paths' users. Angles are uniform
        over each hop's box, and distances over their range.
        """
        hops = []
        for ends, count in zip(self._ends, (1, shape[1]), strict=True):
            unit = torch.rand(shape[0], count, ends.shape[1], dtype=REAL, generator=generator)
            hop = ends[0] + unit * (ends[1] - ends[0])
            if ends[0, -1] > 0:
                distances = 1 / ends[0, -1] + unit[..., -1] * ends[:, -1].reciprocal().diff()
                hop[..., -1] = 1 / distances
            hops.append(hop)
        base, user = (self._hop(hop, False) for hop in hops)
        phase = base.phase + user.phase
        level = base.level + user.level + (self._geometry.taper or 0) * base.off_axis
        params = (hops[0] + hops[1])[..., : self.dims]
        plane = self.surface.response(params[..., : self.surface.dims])
        return params, plane * level.exp() * phasor(phase)

    def incident(self) -> Tensor:
        return super().incident() * phasor(self._hop(self._middle[0], False).phase)

    def focus(self) -> Tensor:
        return phasor(self._hop(self._middle, False).phase.sum(0))

    def distances(self, params: Tensor) -> Tensor | None:
        return 1 / self._split(params)[1][..., -1] if self._geometry.users.distance else None

    def params(self, angles: Tensor, distances: Tensor | None = None) -> Tensor:
        if self.dims == self.surface.dims:
            return angles
        total, share = float(self._middle[:, -1].sum()), float(self._share[-1])
        bend = torch.full_like(angles[..., 0], total)
        if distances is not None and share < 1:
            bend = bend + (1 / distances - float(self._middle[1, -1])) / (1 - share)
        return torch.cat([angles.expand(*bend.shape, -1), bend[..., None]], -1)


def waves_for(surface: Surface, sector: Sector, geometry: Geometry) -> Waves:
    return (SphericalWaves if geometry.is_near else Waves)(surface, sector, geometry)
