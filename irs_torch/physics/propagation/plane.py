"""The response to a plane wave, u_m = exp(j pi m . psi), and h = sum_l g_l u(params_l).

A path's params are a vector: its normalised angles psi (docs/model.md, "Conventions"), and after
them, in the near field, the curvature of its wavefront.
"""

import math
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from irs_torch.physics.grid import Grid, GridSum, OffGridSum
from irs_torch.physics.propagation.geometry import Geometry
from irs_torch.physics.sector import Range, Sector
from irs_torch.physics.signal import with_derivatives
from irs_torch.physics.surface import Surface, wrap
from irs_torch.utils.tensors import COMPLEX, REAL, phasor

# From so many elements on a line, interpolation is quicker than a product with each.
_LONG = 1024


class Waves:
    """Plane waves from a sector: a path's params are just its angles.

    ``box`` bounds the params, and ``sizes`` says how finely the surface resolves each one: its
    beamwidth is 2 / size.
    """

    is_plane = True

    def __init__(self, surface: Surface, sector: Sector, geometry: Geometry | None = None) -> None:
        self._geometry = geometry or Geometry()
        self.has_feed = bool(self._geometry.base.distance)
        self.surface, self.sector, self.box = surface, sector, sector
        self.sizes: tuple[float, ...] = surface.sizes
        self.periodic = sector.periodic
        self.dims = surface.dims

    def key(self) -> Hashable:
        """Equal for waves that are the same."""
        return self.surface, self.sector, self._geometry

    @property
    def ranges(self) -> tuple[Range, ...]:
        """Of each entry of the params ``with_taper``."""
        return self.box.ranges

    def cells(self) -> float:
        """How many beams the box holds; at least one along each axis."""
        pairs = zip(self.sizes, self.box.widths, strict=False)
        return math.prod(max(1, n * width / 2) for n, width in pairs)

    def beamwidths(self, params: Tensor) -> Tensor:
        return params.new_tensor([2 / n for n in self.sizes[: params.shape[-1]]])

    def grid(self, per_beam: float, least: int) -> Grid:
        """Cell centres: ``per_beam`` to a beamwidth, and at least ``least`` along each angle."""
        return Grid.resolving(self.surface, self.sector, per_beam, least)

    def confine(self, params: Tensor) -> Tensor:
        return self.sector.confine(params)

    def offsets(self, params: Tensor, origins: Tensor) -> Tensor:
        """The shortest moves from ``origins`` to ``params``."""
        return wrap(params - origins) if self.is_plane else params - origins

    def with_taper(self, params: Tensor) -> Tensor:
        """The params, followed by any amplitude tapers, which only a final fit should move."""
        return params

    def response(self, params: Tensor) -> Tensor:
        """(..., dims) to (..., elements)."""
        return self.surface.response(params)

    def stacked(self, params: Tensor, *, centred: bool = False) -> Tensor:
        """The response and its derivatives, (..., 1 + dims, elements); see ``with_derivatives``."""
        return with_derivatives(self.surface, self.response(params), centred=centred)

    def centring(self, params: Tensor) -> Tensor:
        """The factor (...) that moves a response's phase reference to the surface's centre."""
        surface = self.surface
        centre = [sign * (n - 1) / 2 for n, sign in zip(surface.sizes, surface.signs, strict=True)]
        return phasor(params[..., : surface.dims] @ (-math.pi * params.new_tensor(centre)))

    def through(self, V: Tensor) -> Callable[[Tensor], Tensor]:
        """From params to the centred ``stacked`` times V^T, for V (pilots, elements)."""
        weights = with_derivatives(self.surface, V, centred=True).permute(2, 1, 0).flatten(1)
        if self.surface.dims == 1 and self.surface.elements >= _LONG:
            interpolated = OffGridSum(weights.T.to(COMPLEX))
            return lambda params: interpolated(params).to(V).unflatten(-1, (-1, len(V)))
        respond = self._responder(V.device)
        return lambda params: (respond(params) @ weights).unflatten(-1, (-1, len(V)))

    def _responder(self, device: torch.device) -> Callable[[Tensor], Tensor]:
        """``response`` as a product over runs of elements and within one, with far fewer sines."""
        columns = self.surface.columns
        turns = math.pi * self.surface.coordinates(device).T
        line = columns if self.surface.dims == 2 else self.surface.elements
        run = max(n for n in range(1, math.isqrt(2 * turns.shape[1]) + 1) if line % n == 0)
        if run == 1 or not self.is_plane:
            return self.response
        turns = torch.cat([turns[:, :run], turns[:, ::run]], 1)

        def respond(params: Tensor) -> Tensor:
            parts = phasor(params @ turns)
            return (parts[..., run:, None] * parts[..., None, :run]).flatten(-2)

        return respond

    def on_grid(self, V: Tensor, grid: Grid) -> Tensor:
        """The response times V^T at every grid point: (grid.size, pilots)."""
        return GridSum(self.surface, grid, V.device)(self.surface.to_lattice(V)).T

    def synthesise(self, params: Tensor, gains: Tensor) -> Tensor:
        """h from params (..., paths, dims) and gains (..., paths)."""
        return (gains[..., None, :] @ self.response(params))[..., 0, :]

    def incident(self) -> Tensor:
        """The phase (elements,) of the base station's line of sight, at its middle angle."""
        return self.surface.response(self._geometry.ends(self.surface, self.sector)[0].mean(0))

    def focus(self) -> Tensor | None:
        """The near-field factor (elements,) of a typical path, for far-field methods to undo."""
        return None

    def distances(self, params: Tensor) -> Tensor | None:
        """The users' distances (...) in metres, where those are part of the model."""
        return None

    def params(self, angles: Tensor, distances: Tensor | None = None) -> Tensor:
        """From angles (..., surface.dims) and the users' distances in metres."""
        return angles.to(REAL)
