"""The channel objective: the NMSE from local errors plus that from ambiguous angles.

    mean tr((F + eps G)^-1 G) / (N L)  +  mean sum (1 - c) / (1 + kappa SNR d^2 / 4)^2

F is the conditional information and G the Gram matrix of dh/dtheta. The sum is over wrong angles:
each has the squared correlation c with the true one, and leaves the energy d^2 of its atom
a = W^H u unexplained. Other paths leave kappa of the pilots (docs/reference/designs.md).
"""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from irs_torch.optim.loss import PatternLoss
from irs_torch.physics.grid import Grid, GridSum
from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.receivers.interface import Coherent, Receiver
from irs_torch.physics.sector import sector_for
from irs_torch.physics.signal import jacobian, with_derivatives
from irs_torch.physics.surface import Surface, as_surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, choice, whole
from irs_torch.utils.names import DIRECT, synonyms
from irs_torch.utils.tensors import (
    CACHED,
    COMPLEX,
    REAL,
    Device,
    as_tensor,
    linear_snr,
    per_block,
    phasor,
    power,
    real_gram,
    stream,
)

_JACOBIAN_ENTRIES = 2**26
# Pilots are taken in blocks of so many table entries, so that temporaries stay in a CPU's cache.
_CACHED = 2**18
# Past _LARGE entries (seeded paths x pilots), and with _AMPLE pilots a path, each path is bounded
# alone, and their coupling is taken from the first _TOGETHER channels.
_LARGE, _AMPLE, _TOGETHER = 2**18, 8, 256
# By the number of angles: grid points to a beamwidth, and the fewest along an axis.
_GRID = {1: (4, 32), 2: (2, 12)}


class PlaneTable:
    """Atoms on a grid, by FFT. Inner products of u and its derivatives depend only on the gap."""

    def __init__(self, waves: Waves, grid: Grid, device: Device) -> None:
        surface = self._surface = waves.surface
        self._sum = GridSum(surface, grid, device)
        starts = tuple((1 - n) * step for n, step in zip(grid.counts, grid.steps, strict=True))
        gaps = Grid(starts, grid.steps, tuple(2 * n - 1 for n in grid.counts))
        ones = torch.ones(surface.elements, dtype=COMPLEX, device=device)
        factors = with_derivatives(surface, ones, centred=True)
        products = surface.to_lattice(factors.conj()[:, None] * factors)
        self._table = GridSum(surface, gaps, device)(products).permute(2, 0, 1)
        cells = torch.arange(grid.size, device=device)
        self._offset = cells // grid.counts[-1] * gaps.counts[-1] + cells % grid.counts[-1]

    def __call__(self, V: Tensor) -> Tensor:
        """a and its derivatives (grid.size, 1 + dims, pilots), for V (pilots, elements)."""
        stacked = with_derivatives(self._surface, V, centred=True)
        return self._sum(self._surface.to_lattice(stacked)).permute(2, 1, 0).contiguous()

    def by_pilot(self, V: Tensor) -> list[Tensor]:
        """a and each derivative (pilots, grid.size), in the precision of V."""
        factors = with_derivatives(self._surface, torch.ones_like(V[0]), centred=True).to(V.dtype)
        return [self._sum(self._surface.to_lattice(V * factor)) for factor in factors]

    def _gap(self, first: Tensor, second: Tensor) -> Tensor:
        return len(self._table) // 2 + self._offset[second] - self._offset[first]

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        """|u^H u'|^2 / N^2 between two lists of grid points."""
        alike = power(self._table[:, 0, 0] / self._surface.elements)
        return alike[self._gap(first[:, None], second)]

    def gram(self, cells: Tensor, gains: Tensor) -> Tensor:
        """Re(D^H D) for D = dh/dtheta, in the order of ``jacobian``."""
        inner = self._table[self._gap(cells[:, :, None], cells[:, None])].transpose(2, 3)
        size = inner.shape[1] * inner.shape[2]
        basis = torch.eye(size, dtype=COMPLEX, device=cells.device).view(*inner.shape[1:3], size)
        mix = jacobian(basis, gains)
        return (mix.conj() @ inner.reshape(-1, size, size) @ mix.mT).real.contiguous()


class DenseTable:
    """The same for any waves, from their responses at every grid point."""

    def __init__(self, waves: Waves, grid: Grid, device: Device) -> None:
        elements = waves.surface.elements
        if grid.size * elements * (1 + waves.dims) > limits.NEAR_FIELD_ENTRIES // 2:
            raise InputError(
                "this surface is past the channel objective's limit in the near field; "
                "narrow the users' angles or distances, or use the hybrid objective"
            )
        parts = grid.points(device).split(per_block(4 * elements, CACHED))
        self._stacked = torch.cat([waves.stacked(part, centred=True) for part in parts])

    def __call__(self, V: Tensor) -> Tensor:
        return self._stacked @ V.T

    def by_pilot(self, V: Tensor) -> list[Tensor]:
        return [V @ part.T.to(V.dtype) for part in self._stacked.unbind(1)]

    def correlation(self, first: Tensor, second: Tensor) -> Tensor:
        u = torch.nn.functional.normalize(self._stacked[:, 0], dim=-1)
        return power(u[first].conj() @ u[second].T)

    def gram(self, cells: Tensor, gains: Tensor) -> Tensor:
        size = per_block(cells.shape[1] * self._stacked[0].numel(), CACHED)
        pairs = zip(cells.split(size), gains.split(size), strict=True)
        return torch.cat([real_gram(jacobian(self._stacked[c], g)) for c, g in pairs])


def _inner_products(tables: list[Tensor]) -> Tensor:
    """From a and its derivatives, each (pilots, points), to their Gram matrix at each point."""
    pairs = itertools.combinations_with_replacement(range(len(tables)), 2)
    upper = {(i, j): torch.linalg.vecdot(tables[i], tables[j], dim=0) for i, j in pairs}
    entries = {(j, i): x.conj() for (i, j), x in upper.items()} | upper
    return torch.stack([entries[key] for key in sorted(entries)], 1).unflatten(1, (len(tables), -1))


class PathLoss(PatternLoss):
    """What the losses of all receivers share: seeded channels on a grid, and wrong angles."""

    # The fewest seeded channels, and the most pairs of angles.
    _samples, _pairs = 1024, 2**19
    # Whether it assumes fewer paths than the pilots identify, and draws direct paths too.
    is_sparing = _draws_direct = False
    approximate = True

    def __init__(
        self,
        waves: Waves,
        receiver: Receiver,
        paths: int,
        snr_db: float,
        density: Callable[[Tensor], Tensor] | None,
        seed: int,
        device: Device,
        link: Link = NO_LINK,
    ) -> None:
        super().__init__(device)
        self._link = link
        surface = self._surface = waves.surface
        self._receiver = receiver
        self._snr = linear_snr(snr_db)
        self._dims = waves.dims
        self._paths = whole("paths", paths, 1, limits.PATHS)
        grid = waves.grid(*_GRID[surface.dims])
        self._table = (PlaneTable if waves.is_plane else DenseTable)(waves, grid, device)
        generator = stream(seed, "channel loss")

        probability = torch.ones(grid.size, dtype=REAL)
        if density:
            probability = as_tensor("density", density(surface.outer_angles(grid.points())), REAL)
            if probability.shape != (grid.size,) or probability.min() < 0 or not probability.any():
                raise InputError("density must give one non-negative value a point, not all zero")
        probability = probability / probability.sum()

        # Every path visits each grid point in proportion to its probability, so none is missed.
        rounds = math.ceil(self._samples / grid.size)
        count = grid.size * (rounds if paths > 1 or density or self._draws_direct else 1)
        quantiles = (torch.arange(count, dtype=REAL) + 0.5) / count
        visits = torch.searchsorted(probability.cumsum(0), quantiles)
        cells = [visits[torch.randperm(count, generator=generator)] for _ in range(paths)]
        self._cells = torch.stack(cells, 1).to(device)
        self.check_size((2 + waves.dims) * paths)
        turns = torch.rand(count, paths, dtype=REAL, generator=generator)
        self._gains = phasor(2 * math.pi * turns).to(device)
        self._gram = self._table.gram(self._cells, self._gains)
        self._coupling: Tensor | None = None
        if link.angle_axes and receiver.combines(link):
            # Two paths interfere only as far as their link angles agree.
            link_angles = link.sample_angles((count, paths), generator)
            gaps = (link_angles[:, :, None] - link_angles[:, None]) / 2
            sizes = gaps.new_tensor(link.angle_sizes)
            overlap = (torch.sinc(sizes * gaps) / torch.sinc(gaps)).prod(-1).to(device)
            width = 2 + waves.dims
            self._coupling = overlap.repeat_interleave(width, 1).repeat_interleave(width, 2)
            self._gram = self._gram * self._coupling
        jitter = 1e-6 * torch.diag_embed(self._gram.diagonal(dim1=1, dim2=2))
        # With no information at all, this prior makes the local term equal to 1.
        self._prior = (2 + waves.dims) / surface.elements * (self._gram + jitter)

        wrong = torch.randperm(grid.size, generator=generator)[: max(16, self._pairs // grid.size)]
        self._wrong = wrong.to(device)
        correlation = self._table.correlation(torch.arange(grid.size, device=device), self._wrong)
        # The main lobe belongs to the local term; beyond it, count one wrong angle a beamwidth.
        self._probability = probability.to(device)
        weight = self._probability[:, None] * waves.cells() / len(wrong)
        self._mistake_cost = (1 - correlation) * (correlation < 0.5) * weight
        self.prepare(seed)

    def prepare(self, seed: int) -> None:
        """Whatever else a loss can work out before it sees W."""

    def check_size(self, width: int) -> None:
        if self._cells.numel() * (2 + self._dims) * width > _JACOBIAN_ENTRIES:
            raise InputError(
                "this many elements, pilots and paths are past the channel objective's limit; "
                "use fewer, a narrower range, or the hybrid objective"
            )


class CoherentLoss(PathLoss):
    def _error(self, F: Tensor, gram: Tensor, prior: Tensor) -> Tensor:
        """The channel's squared error under each information matrix."""
        snapshots = self._link.size("snapshots")
        F = F + prior
        error = (torch.linalg.inv(F) * gram).sum((-2, -1))
        if snapshots == 1:
            return error
        # Every snapshot adds the error of its own gains, but all share the error of the angles.
        is_gain = torch.arange(F.shape[-1]) % (2 + self._dims) < 2
        own, gram = (x[..., is_gain, :][..., is_gain] for x in (F, gram))
        return (error + (snapshots - 1) * (torch.linalg.inv(own) * gram).sum((-2, -1))) / snapshots

    def _together(self, picked: Tensor, snr: float) -> Tensor:
        """The error of the first seeded channels, from their paths' readings."""
        count = len(picked)
        F = 2 * snr * real_gram(jacobian(picked, self._gains[:count]))
        F = F if self._coupling is None else F * self._coupling[:count]
        return self._error(F, self._gram[:count], self._prior[:count])

    def _in_full(self, V: Tensor, snr: float) -> tuple[Tensor, Tensor]:
        """The mean local error, and d^2 between each grid point and each wrong angle."""
        table = self._table(V)
        picked = table.index_select(0, self._cells.flatten()).unflatten(0, self._cells.shape)
        local = self._together(picked, snr).mean()
        a = table[:, 0]
        energy = power(a).sum(-1)
        wrong = (a * (energy[:, None] + 1 / snr).rsqrt()).index_select(0, self._wrong)
        real, real_wrong = (torch.view_as_real(x).flatten(1) for x in (a, wrong))
        turned = torch.view_as_real(1j * wrong).flatten(1)
        return local, energy[:, None] - (real @ real_wrong.T).square() - (real @ turned.T).square()

    def _path_by_path(self, V: Tensor, snr: float) -> tuple[Tensor, Tensor]:
        """The same, where many pilots keep paths apart: the error of one path at each grid point,
        plus what the paths' coupling adds on a few channels.
        """
        cells, width = self._cells[:_TOGETHER], 2 + self._dims
        size = max(4, _CACHED // len(self._probability)) if V.is_cpu else len(V)
        blocks = [self._table.by_pilot(x) for x in V.to(torch.complex64).split(size)]
        gram = reduce(torch.add, map(_inner_products, blocks)).to(torch.complex128)
        parts = [torch.stack([x.index_select(1, cells.flatten()).T for x in b], 1) for b in blocks]
        picked = torch.cat(parts, 2).unflatten(0, cells.shape).to(torch.complex128)
        wrong = torch.cat([b[0].index_select(1, self._wrong) for b in blocks])
        cross = (wrong.mH @ torch.cat([b[0] for b in blocks])).T
        mix = jacobian(torch.eye(width - 1).to(gram)[None], gram.new_ones(1))
        own = self._table.gram(cells[:1, :1], gram.new_ones(1, 1))
        F = 2 * snr * (mix.conj() @ gram @ mix.T).real
        alone = self._error(F, own, width / self._surface.elements * own)
        added = self._together(picked, snr) - alone[cells].sum(1)
        energy = gram[:, 0, 0].real.float()
        distance = energy[:, None] - power(cross) / (energy[self._wrong] + 1 / snr)
        return self._paths * (self._probability @ alone) + added.mean(), distance

    def at(self, W: Tensor, step: int) -> Tensor:
        snapshots = self._link.size("snapshots")
        free = self._receiver.free(W.shape[1])
        # Past this SNR the prior falls below F's rounding, and coinciding paths make F singular.
        snr = min(self._snr * self._link.rows / snapshots, 1e8 / W.numel())
        self.check_size(W.shape[1])
        V = self._receiver.project(W.to(self._gains).conj()).T
        is_large = self._cells.numel() * W.shape[1] > _LARGE and free >= _AMPLE * self._paths
        terms = self._path_by_path if is_large and self.approximate else self._in_full
        local, distance = terms(V, snr)
        # Fitting the other paths uses up dimensions, and leaves this share, kappa, of d^2.
        interferers = 0 if self._link.angle_axes else self._paths - 1
        others = (1 + self._dims / (2 * snapshots)) * interferers
        free_share = max(free - 1 - others, 0.5) / max(free - 1, 1)
        mistaken = (1 + free_share * snr / 4 * distance.clamp(min=0)).pow(-1 - snapshots)
        ambiguity = (self._mistake_cost * mistaken).sum()
        return local / (self._surface.elements * self._paths) + ambiguity


class ChannelLoss(CoherentLoss):
    """A model of the channel NMSE (linear) under the prior; docs/reference/designs.md defines it.

    The local term is the conditional channel bound, averaged over seeded channels and capped by a
    weak prior. The ambiguity term sums, over pairs of angles, the probability of taking one for
    the other times the error that follows. Both are NMSEs, so they add with no weight to tune.

    Angles are uniform over ``angle_range`` unless ``density`` maps angles (points,), or planar
    (points, 2), to their relative probabilities. ``design_loss`` gives it for any other settings.
    """

    @synonyms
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
        direct: str = "unknown",
    ) -> None:
        surface = as_surface(surface)
        waves = Waves(surface, sector_for(surface, angle_range))
        receiver = Coherent(choice("direct", direct, DIRECT) == "unknown")
        super().__init__(waves, receiver, paths, snr_db, density, seed, device)
