"""A loss that follows the real channel error: the local error plus that of mistaken angles."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from irs_torch.bounds.conditional import jacobian, real_gram
from irs_torch.core import limits
from irs_torch.core.errors import InputError, whole
from irs_torch.model.grid import Grid, GridSum
from irs_torch.model.sector import sector_for
from irs_torch.model.signal import with_derivatives
from irs_torch.model.surface import Surface, as_surface
from irs_torch.model.tensors import (
    COMPLEX,
    REAL,
    Device,
    as_tensor,
    linear_snr,
    phasor,
    power,
    stream,
)
from irs_torch.receivers.coherent import COHERENT
from irs_torch.receivers.interface import Receiver

_SAMPLES = 1024
_PAIRS = 2**19
_JACOBIAN_ENTRIES = 2**26


class ChannelLoss:
    """A model of the channel NMSE (linear) under the prior; docs/design.md derives it.

    The local term is the conditional channel bound, averaged over seeded channels and capped by a
    weak prior. The ambiguity term sums, over pairs of angles, the chance of taking one for the
    other times the error that follows. Both are NMSEs, so they add with no weight to tune.

    Angles are uniform over ``angle_range`` unless ``density`` maps angles (points,), or planar
    (points, 2), to their relative probabilities.
    """

    def __init__(
        self,
        surface: Surface,
        *,
        paths: int = 3,
        snr_db: float = 5.0,
        angle_range: Any = None,
        density: Callable[[Tensor], Tensor] | None = None,
        seed: int = 0,
        device: Device = None,
        receiver: Receiver = COHERENT,
    ) -> None:
        surface, self._receiver = as_surface(surface), receiver
        self._surface, self._snr = surface, linear_snr(snr_db)
        self._paths = whole("paths", paths, 1, limits.PATHS)
        sector = sector_for(surface, angle_range)
        grid = Grid.resolving(surface, sector, *((4, 32) if surface.dims == 1 else (2, 12)))
        self._sum = GridSum(surface, grid, device)
        kernel = _Kernel(surface, grid, device)
        generator = stream(seed, "channel loss")

        chance = torch.ones(grid.size, dtype=REAL)
        if density:
            chance = as_tensor("density", density(surface.outer_angles(grid.points())), REAL)
            if chance.shape != (grid.size,) or chance.min() < 0 or not chance.any():
                raise InputError("density must give one non-negative value a point, not all zero")
        chance = chance / chance.sum()

        # Every path visits each grid point as often as its chance says, so none goes unscored.
        rounds = math.ceil(_SAMPLES / grid.size)
        count = grid.size * (rounds if paths > 1 or density else 1)
        quantiles = (torch.arange(count, dtype=REAL) + 0.5) / count
        visits = torch.searchsorted(chance.cumsum(0), quantiles)
        cells = [visits[torch.randperm(count, generator=generator)] for _ in range(paths)]
        self._cells = torch.stack(cells, 1).to(device)
        self._check_size((2 + surface.dims) * paths)
        turns = torch.rand(count, paths, dtype=REAL, generator=generator)
        self._gains = phasor(2 * math.pi * turns).to(device)
        self._gram = kernel.gram(self._cells, self._gains)
        jitter = 1e-6 * torch.diag_embed(self._gram.diagonal(dim1=1, dim2=2))
        # With no information at all, this prior makes the local term equal to 1.
        self._prior = (2 + surface.dims) / surface.elements * (self._gram + jitter)

        rivals = torch.randperm(grid.size, generator=generator)[: max(16, _PAIRS // grid.size)]
        self._rivals = rivals.to(device)
        alike = kernel.correlation(torch.arange(grid.size, device=device)[:, None], self._rivals)
        # The main lobe belongs to the local term; beyond it, count one rival a beamwidth.
        share = chance[:, None].to(device) * sector.cells(surface) / len(rivals)
        self._harm = (1 - alike) * (alike < 0.5) * share

    def _check_size(self, width: int) -> None:
        if self._cells.numel() * (2 + self._surface.dims) * width > _JACOBIAN_ENTRIES:
            raise InputError(
                "this many elements, pilots and paths are past the channel objective's limit; "
                "use fewer, a narrower range, or the hybrid objective"
            )

    def __call__(self, W: Tensor) -> Tensor:
        surface, pilots = self._surface, W.shape[1]
        self._check_size(pilots)
        # Beyond this, rounding would drown the prior that keeps coinciding paths invertible.
        snr = min(self._snr, 1e8 / W.numel())
        stacked = with_derivatives(surface, self._receiver.project(W.conj()).T, centred=True)
        table = self._sum(surface.to_lattice(stacked)).permute(2, 1, 0).contiguous()
        picked = table.index_select(0, self._cells.flatten()).unflatten(0, self._cells.shape)
        F = 2 * snr * real_gram(jacobian(picked, self._gains)) + self._prior
        local = (torch.linalg.inv(F) * self._gram).sum((1, 2)).mean()

        a = table[:, 0]
        energy = power(a).sum(-1)
        rivals = (a * (energy[:, None] + 1 / snr).rsqrt()).index_select(0, self._rivals)
        real, real_rivals = (torch.view_as_real(x).flatten(1) for x in (a, rivals))
        turned = torch.view_as_real(1j * rivals).flatten(1)
        distance = energy[:, None] - (real @ real_rivals.T).square() - (real @ turned.T).square()
        # The other paths absorb this much less of the distance between two angles.
        room = self._receiver.free(pilots) - 1
        left = max(room - (1 + surface.dims / 2) * (self._paths - 1), 0.5) / max(room, 1)
        mistaken = (1 + left * snr / 4 * distance.clamp(min=0)).pow(-2)
        return local / (surface.elements * self._paths) + (self._harm * mistaken).sum()


class _Kernel:
    """Inner products of u and its slopes at two grid points. They depend on the gap alone."""

    def __init__(self, surface: Surface, grid: Grid, device: Device) -> None:
        starts = tuple((1 - n) * step for n, step in zip(grid.counts, grid.steps, strict=True))
        gaps = Grid(starts, grid.steps, tuple(2 * n - 1 for n in grid.counts))
        ones = torch.ones(surface.elements, dtype=COMPLEX, device=device)
        factors = with_derivatives(surface, ones, centred=True)
        products = surface.to_lattice(factors.conj()[:, None] * factors)
        self._table = GridSum(surface, gaps, device)(products).permute(2, 0, 1)
        cells = torch.arange(grid.size, device=device)
        self._offset = cells // grid.counts[-1] * gaps.counts[-1] + cells % grid.counts[-1]
        self._elements = surface.elements

    def _gap(self, first: Tensor, second: Tensor) -> Tensor:
        return len(self._table) // 2 + self._offset[second] - self._offset[first]

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        """|u^H u'|^2 / N^2."""
        return power(self._table[:, 0, 0] / self._elements)[self._gap(first, second)]

    def gram(self, cells: Tensor, gains: Tensor) -> Tensor:
        """Re(D^H D) for D = dh/dtheta, in the order of ``jacobian``."""
        inner = self._table[self._gap(cells[:, :, None], cells[:, None])].transpose(2, 3)
        size = inner.shape[1] * inner.shape[2]
        basis = torch.eye(size, dtype=COMPLEX, device=cells.device).view(*inner.shape[1:3], size)
        mix = jacobian(basis, gains)
        return (mix.conj() @ inner.reshape(-1, size, size) @ mix.mT).real.contiguous()
