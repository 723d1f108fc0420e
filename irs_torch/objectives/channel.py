"""A loss that follows the real channel error: the local error plus that of mistaken angles."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from irs_torch.bounds.conditional import jacobian, real_gram
from irs_torch.core import limits
from irs_torch.core.errors import InputError, choice, whole
from irs_torch.model.link import NO_LINK, Link
from irs_torch.model.sector import sector_for
from irs_torch.model.surface import Surface, as_surface
from irs_torch.model.tensors import (
    REAL,
    Device,
    as_tensor,
    linear_snr,
    phasor,
    power,
    stream,
)
from irs_torch.model.waves import Waves
from irs_torch.objectives.tables import table_for
from irs_torch.receivers.coherent import Coherent
from irs_torch.receivers.interface import DIRECT, Receiver

_JACOBIAN_ENTRIES = 2**26
# By the number of angles: grid points to a beamwidth, and the fewest along an axis.
_GRID = {1: (4, 32), 2: (2, 12)}


class PathLoss:
    """What the losses of all receivers share: seeded channels on a grid, and rival paths."""

    # The fewest seeded channels, and the most pairs of angles.
    _samples, _pairs = 1024, 2**19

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
        self._link = link
        surface = self._surface = waves.surface
        self._receiver, self._snr, self._dims = receiver, linear_snr(snr_db), waves.dims
        self._paths = whole("paths", paths, 1, limits.PATHS)
        grid = waves.grid(*_GRID[surface.dims])
        self._table = table_for(waves, grid, device)
        generator = stream(seed, "channel loss")

        chance = torch.ones(grid.size, dtype=REAL)
        if density:
            chance = as_tensor("density", density(surface.outer_angles(grid.points())), REAL)
            if chance.shape != (grid.size,) or chance.min() < 0 or not chance.any():
                raise InputError("density must give one non-negative value a point, not all zero")
        chance = chance / chance.sum()

        # Every path visits each grid point as often as its chance says, so none goes unscored.
        rounds = math.ceil(self._samples / grid.size)
        count = grid.size * (rounds if paths > 1 or density or receiver.blind_to_phase() else 1)
        quantiles = (torch.arange(count, dtype=REAL) + 0.5) / count
        visits = torch.searchsorted(chance.cumsum(0), quantiles)
        cells = [visits[torch.randperm(count, generator=generator)] for _ in range(paths)]
        self._cells = torch.stack(cells, 1).to(device)
        self._check_size((2 + waves.dims) * paths)
        turns = torch.rand(count, paths, dtype=REAL, generator=generator)
        self._gains = phasor(2 * math.pi * turns).to(device)
        self._gram = self._table.gram(self._cells, self._gains)
        self._coupling: Tensor | float = 1.0
        if link.marks and not receiver.blind_to_phase():
            # Two paths interfere only as far as their marks agree.
            marks = link.sample_marks((count, paths), generator)
            gaps = (marks[:, :, None] - marks[:, None]) / 2
            sizes = gaps.new_tensor([link.size(name) for name in link.marks])
            overlap = (torch.sinc(sizes * gaps) / torch.sinc(gaps)).prod(-1).to(device)
            width = 2 + waves.dims
            self._coupling = overlap.repeat_interleave(width, 1).repeat_interleave(width, 2)
            self._gram = self._gram * self._coupling
        jitter = 1e-6 * torch.diag_embed(self._gram.diagonal(dim1=1, dim2=2))
        # With no information at all, this prior makes the local term equal to 1.
        self._prior = (2 + waves.dims) / surface.elements * (self._gram + jitter)

        rivals = torch.randperm(grid.size, generator=generator)[: max(16, self._pairs // grid.size)]
        self._rivals = rivals.to(device)
        alike = self._table.correlation(torch.arange(grid.size, device=device), self._rivals)
        # The main lobe belongs to the local term; beyond it, count one rival a beamwidth.
        self._chance = chance.to(device)
        self._harm = (
            (1 - alike) * (alike < 0.5) * (self._chance[:, None] * waves.cells() / len(rivals))
        )
        self.prepare(seed)

    def prepare(self, seed: int) -> None:
        """Whatever else a loss can work out before it sees W."""

    def _check_size(self, width: int) -> None:
        if self._cells.numel() * (2 + self._dims) * width > _JACOBIAN_ENTRIES:
            raise InputError(
                "this many elements, pilots and paths are past the channel objective's limit; "
                "use fewer, a narrower range, or the hybrid objective"
            )


class CoherentLoss(PathLoss):
    def __call__(self, W: Tensor) -> Tensor:
        surface, pilots = self._surface, W.shape[1]
        self._check_size(pilots)
        # Beyond this, rounding would drown the prior that keeps coinciding paths invertible.
        snapshots = self._link.size("snapshots")
        snr = min(self._snr * self._link.rows / snapshots, 1e8 / W.numel())
        table = self._table(self._receiver.project(W.to(self._gains).conj()).T)
        picked = table.index_select(0, self._cells.flatten()).unflatten(0, self._cells.shape)
        F = 2 * snr * real_gram(jacobian(picked, self._gains))
        F = (F * self._coupling if self._link.marks else F) + self._prior
        local = (torch.linalg.inv(F) * self._gram).sum((1, 2)).mean()
        if snapshots > 1:
            # Every snapshot pays for its own gains, but all share the error of the angles.
            is_gain = torch.arange(F.shape[1]) % (2 + self._dims) < 2
            own, gram = (x[:, is_gain][..., is_gain] for x in (F, self._gram))
            local = (
                local + (snapshots - 1) * (torch.linalg.inv(own) * gram).sum((1, 2)).mean()
            ) / snapshots

        a = table[:, 0]
        energy = power(a).sum(-1)
        rivals = (a * (energy[:, None] + 1 / snr).rsqrt()).index_select(0, self._rivals)
        real, real_rivals = (torch.view_as_real(x).flatten(1) for x in (a, rivals))
        turned = torch.view_as_real(1j * rivals).flatten(1)
        distance = energy[:, None] - (real @ real_rivals.T).square() - (real @ turned.T).square()
        # The other paths absorb this much less of the distance between two angles.
        room = self._receiver.free(pilots) - 1
        others = (1 + self._dims / (2 * snapshots)) * (self._paths - 1) * (not self._link.marks)
        left = max(room - others, 0.5) / max(room, 1)
        mistaken = (1 + left * snr / 4 * distance.clamp(min=0)).pow(-1 - snapshots)
        return local / (surface.elements * self._paths) + (self._harm * mistaken).sum()


class ChannelLoss(CoherentLoss):
    """A model of the channel NMSE (linear) under the prior; docs/design.md derives it.

    The local term is the conditional channel bound, averaged over seeded channels and capped by a
    weak prior. The ambiguity term sums, over pairs of angles, the chance of taking one for the
    other times the error that follows. Both are NMSEs, so they add with no weight to tune.

    Angles are uniform over ``angle_range`` unless ``density`` maps angles (points,), or planar
    (points, 2), to their relative probabilities. ``design_loss`` gives it for any other settings.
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
        direct: str = "unknown",
    ) -> None:
        surface = as_surface(surface)
        waves = Waves(surface, sector_for(surface, angle_range))
        receiver = Coherent(choice("direct", direct, DIRECT) == "unknown")
        super().__init__(waves, receiver, paths, snr_db, density, seed, device)
