"""The examples that a mixture is learned from: a site's users, or plain channel vectors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property

import torch
from torch import Tensor

from irs_torch.channels.site import BASE_STATION, Site
from irs_torch.physics.propagation.scatter import Lattice
from irs_torch.physics.surface import Surface
from irs_torch.utils.tensors import digest, per_block, phasor, power, unravelled

# The paths kept of each hop of a site, and those looked for in a channel vector.
_SITE_PATHS, _FOUND_PATHS = 32, 8
# FFT bins to a beamwidth in that search, before parabolic interpolation of the peak.
_OVERSAMPLING = 4


class Library(ABC):
    """Examples by index, in single precision and at a mean power of 1 per element."""

    # The channels themselves (count, elements), if their phases can be relied on.
    vectors: Tensor | None = None

    def __init__(self, surface: Surface, count: int) -> None:
        self.surface = surface
        self.count = count
        self.lattice = Lattice(surface)

    @abstractmethod
    def contents(self) -> tuple[Tensor, ...]:
        """The tensors that identify it in a cache."""

    @cached_property
    def _key(self) -> Hashable:
        return type(self), self.surface, self.count, digest(*self.contents())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Library) and self._key == other._key

    def _responses(self, angles: Tensor) -> Tensor:
        return phasor(math.pi * angles @ self.surface.coordinates().T.to(angles))

    @abstractmethod
    def paths(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """Each example's lags, and the angles (count, dims) of its strongest path."""

    @abstractmethod
    def powers(self, index: Tensor) -> Tensor:
        """The mean power per element of what ``draw`` gives."""

    @abstractmethod
    def draw(self, index: Tensor, generator: torch.Generator) -> Tensor:
        """Channels (count, elements) that these examples might have had."""


class SiteLibrary(Library):
    """Paths add in power: a tracer's phases depend on millimetres that no site plan holds."""

    def __init__(self, site: Site, surface: Surface) -> None:
        super().__init__(surface, len(site.users))
        size = site.amplitudes().abs().float()
        row = site.owner.where(site.owner != BASE_STATION, self.count)
        order = size.argsort(descending=True, stable=True)
        order = order[row[order].argsort(stable=True)]
        row = row[order]
        rank = torch.arange(len(row)) - torch.searchsorted(row, row)
        keep = rank < _SITE_PATHS
        width = min(_SITE_PATHS, int(rank.max()) + 1)
        # One row a user, strongest path first, and the base station last.
        self._sizes = size.new_zeros(self.count + 1, width)
        self._angles = size.new_zeros(self.count + 1, width, surface.dims)
        self._sizes[row[keep], rank[keep]] = size[order[keep]]
        self._angles[row[keep], rank[keep]] = site.angles(surface).float()[order[keep]]

    def contents(self) -> tuple[Tensor, ...]:
        return self._sizes, self._angles

    def paths(self, index: Tensor) -> tuple[Tensor, Tensor]:
        base = self.lattice.lags(self._angles[-1], self._sizes[-1].square())
        parts = index.split(per_block(self._sizes.shape[1] * max(self.lattice.bins)))
        lags = [self.lattice.lags(self._angles[i], self._sizes[i].square()) for i in parts]
        return torch.cat(lags) * base, self._angles[index, 0] + self._angles[-1, 0]

    def powers(self, index: Tensor) -> Tensor:
        each = self._sizes.square().sum(1)
        return each[index] * each[-1]

    def draw(self, index: Tensor, generator: torch.Generator) -> Tensor:
        unit = torch.rand(2, len(index), self._sizes.shape[1], generator=generator)
        turns = phasor(2 * math.pi * unit)
        user = (turns[0] * self._sizes[index])[:, None] @ self._responses(self._angles[index])
        return user[:, 0] * ((turns[1] * self._sizes[-1]) @ self._responses(self._angles[-1]))


class VectorLibrary(Library):
    def __init__(self, vectors: Tensor, surface: Surface) -> None:
        super().__init__(surface, len(vectors))
        self._vectors = self.vectors = vectors

    def contents(self) -> tuple[Tensor, ...]:
        return (self._vectors,)

    def _strongest(self, h: Tensor) -> Tensor:
        surface = self.surface
        bins = [_OVERSAMPLING * n for n in surface.sizes]
        beams = power(torch.fft.fftn(surface.to_lattice(h), bins, list(range(-surface.dims, 0))))
        peak = unravelled(beams.flatten(1).argmax(1), bins)
        rows = torch.arange(len(h))
        sides = peak.new_tensor(bins)
        angles = []
        for axis, step in enumerate(torch.eye(surface.dims, dtype=torch.int64)):
            below, at, above = (
                beams[(rows, *((peak + k * step) % sides).T)].sqrt() for k in (-1, 0, 1)
            )
            shift = (above - below) / (2 * (2 * at - below - above)).clamp(min=1e-20)
            angles.append(surface.signs[axis] * 2 * (peak[:, axis] + shift) / bins[axis])
        return torch.stack(angles, 1)

    def _pursue(self, h: Tensor) -> tuple[Tensor, Tensor]:
        total, angles, gains = power(h).mean(-1), [], []
        for _ in range(min(_FOUND_PATHS, max(1, self.surface.elements // 4))):
            angles.append(self._strongest(h))
            u = self._responses(angles[-1])
            gains.append((u.conj() * h).mean(-1))
            h = h - gains[-1][:, None] * u
        powers = power(torch.stack(gains, 1))
        rest = (total - powers.sum(1)).clamp(min=0).view(-1, *[1] * self.surface.dims)
        lags = self.lattice.lags(torch.stack(angles, 1), powers)
        return lags + rest * self.lattice.white(), angles[0]

    def paths(self, index: Tensor) -> tuple[Tensor, Tensor]:
        size = per_block(_OVERSAMPLING**self.surface.dims * self.surface.elements)
        lags, peaks = zip(*(self._pursue(self._vectors[i]) for i in index.split(size)), strict=True)
        return torch.cat(lags), torch.cat(peaks)

    def powers(self, index: Tensor) -> Tensor:
        return torch.cat([power(part).mean(-1) for part in self._vectors.split(4096)])[index]

    def draw(self, index: Tensor, generator: torch.Generator) -> Tensor:
        return self._vectors[index]
