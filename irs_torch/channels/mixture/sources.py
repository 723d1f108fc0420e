"""Cluster a library's examples into sources, and smooth those into the components of a mixture.

A source's covariance is a convex mix of its own, its neighbours', all sources' and the identity,
with the shares of ``Smoothing`` (docs/reference/estimators.md).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.channels.mixture.library import Library
from irs_torch.channels.mixture.model import MixtureModel
from irs_torch.physics.surface import wrap
from irs_torch.utils.tensors import power, unit_rows

# The most sources, and the most numbers in their spectra and in their factors: 2 MB each.
_SOURCES, _SPECTRA, _FACTORS = 1024, 2**19, 2**18
# At most so many examples are clustered into sources. A source's paths are then estimated from at
# most so many of its examples.
_GROUPED, _DESCRIBED = 2**15, 4
# The highest rank of a source and of the common part, and the examples behind a source's rank.
_RANK, _COMMON_RANK, _FEWEST, _MOST = 6, 64, 8, 48
# The least variance assumed for the log of a channel's power.
_LEAST_SCATTER = 0.05
# The neighbours that a source may borrow from, and the blur under which they are compared.
_NEIGHBOURS, _LIKENESS_BLUR = 12, 0.3
# Tilted copies lie this many to a beamwidth, from this many sources each, up to this many in all.
_PER_BEAM, _PER_CELL, _COPIES, _COPY_ENTRIES = 4, 2, 2048, 2**23


class Smoothing(NamedTuple):
    """How far a new user may differ from the examples. Angles are in beamwidths.

    Each path is spread by ``blur``, and a whole channel may be tilted by ``tilt``. The rest are
    shares of a source's power: from its neighbours, with their strongest paths ``aligned`` to its
    own or as they are (``near``); from all sources (``everywhere``); ``white``; and from the
    channel ``vectors`` as they are, rather than from their paths.
    """

    blur: float
    tilt: float
    aligned: float
    near: float
    everywhere: float
    white: float
    vectors: float


def _group_vectors(h: Tensor, count: int) -> Tensor:
    """k-means on directions, whatever their common phase: each example's group."""
    centres = unit_rows(h[:count])
    for _ in range(4):
        group = torch.cat([power(part @ centres.mH).argmax(1) for part in h.split(2048)])
        aligned = unit_rows(h) * (centres[group] * unit_rows(h).conj()).sum(-1, keepdim=True)
        centres = unit_rows((1e-6 * centres).index_add(0, group, aligned))
    return group


class Sources:
    """``members`` (S, most) lists each source's examples, repeated to fill the row."""

    def __init__(self, library: Library, index: Tensor, generator: torch.Generator) -> None:
        self.library, self._lattice, surface = library, library.lattice, library.surface
        most = max(8, min(_SOURCES, _SPECTRA // self._lattice.size))
        if len(index) > most:
            index = index[torch.randperm(len(index), generator=generator)[:_GROUPED]]
        group = self._group(index, most).unique(return_inverse=True)[1]
        self.counts = group.bincount()
        order = group.argsort(stable=True)
        slots = torch.arange(int(self.counts.max().clamp(max=256))) % self.counts[:, None]
        self.members = index[order][(self.counts.cumsum(0) - self.counts)[:, None] + slots]

        first = self.members[:, :_DESCRIBED]
        lags, peaks = (x.unflatten(0, first.shape) for x in library.paths(first.flatten()))
        self.peaks, lags = peaks[:, 0], lags.mean(1)
        self.levels = lags.flatten(1)[:, 0].real.clamp(min=1e-12)
        self._lags = lags / self._wide(self.levels)
        self._beams = torch.tensor(surface.sizes) / 2

        features = self._features(self._lags)
        likeness = (features @ features.T).fill_diagonal_(-1)
        nearest = likeness.topk(max(1, min(_NEIGHBOURS, len(lags) - 1))).indices
        falling = torch.exp(-3 * torch.arange(nearest.shape[1]) / _NEIGHBOURS).expand(nearest.shape)
        mix = torch.zeros_like(likeness).scatter(1, nearest, falling / falling[0].sum())
        self.nearest = nearest
        self._near = self._mixed(mix, self._lags)
        centred = self._lattice.tilted(self._lags, -self.peaks)
        self._aligned = self._lattice.tilted(self._mixed(mix, centred), self.peaks)
        self._everywhere = self._mixed(self.counts[None] / self.counts.sum(), self._lags)
        self._scale = torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64)
        self._factors, self._rest, self._common, self._common_rest = self._low_rank(index)

    def _wide(self, x: Tensor) -> Tensor:
        return x.view(-1, *[1] * self.library.surface.dims)

    def _features(self, lags: Tensor) -> Tensor:
        blurred = lags * self._lattice.blur(_LIKENESS_BLUR)
        return torch.view_as_real(unit_rows(blurred.flatten(1))).flatten(1)

    def _mixed(self, mix: Tensor, lags: Tensor) -> Tensor:
        mixed = mix @ torch.view_as_real(lags).flatten(1)
        return torch.view_as_complex(mixed.view(len(mix), *lags.shape[1:], 2))

    def _group(self, index: Tensor, most: int) -> Tensor:
        if len(index) <= most:
            return torch.arange(len(index))
        if self.library.vectors is not None:
            return _group_vectors(self.library.vectors[index], most)
        seeds = self._features(self.library.paths(index[:most])[0])
        parts = (self._features(self.library.paths(part)[0]) for part in index.split(most))
        return torch.cat([(part @ seeds.T).argmax(1) for part in parts])

    def _low_rank(self, index: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each source's factors and the share of power that they leave; then the same for all."""
        count = len(self.counts)
        elements = self.library.surface.elements
        if self.library.vectors is None:
            none = torch.zeros(count, 0, elements, dtype=torch.complex64)
            return none, torch.ones(count), none[0], torch.ones(())
        vectors = self.library.vectors
        h = vectors[self.members[:, :_MOST]]
        logs = power(vectors[self.members]).mean(-1).clamp(min=1e-12).log()
        self.levels, self._scale = _levels(logs, self.counts.clamp(max=logs.shape[1]))
        h = h / power(h).mean(-1).sum(1).clamp(min=1e-12).sqrt()[:, None, None]
        if (few := self.counts < _FEWEST).any():
            # A source with few examples takes half of its power from the most alike of all.
            pool = unit_rows(vectors[index[:4096]])
            alike = power(unit_rows(h[:, 0]) @ pool.mH).topk(min(_FEWEST, len(pool))).indices
            borrowed = pool[alike] * (few * elements / (2 * alike.shape[1])).sqrt()[:, None, None]
            h = torch.cat([h * (1 - few / 2).sqrt()[:, None, None], borrowed], 1)
        rank = max(1, min(_RANK, _FACTORS // (count * elements)))
        pool = vectors[index[: max(512, 2**20 // elements)]]
        pool = pool / power(pool).mean(-1).sum().sqrt()
        return *_principal(h, rank), *_principal(pool, _COMMON_RANK)

    def _copies(self, tilt: float) -> tuple[Tensor, Tensor, Tensor]:
        """The components: each source as it is, and tilted onto the cells of a lattice near it."""
        shares = self.counts / self.counts.sum()
        own = torch.arange(len(shares)), torch.zeros_like(self.peaks), shares
        if not tilt:
            return own
        surface = self.library.surface
        axes = [torch.arange(_PER_BEAM * n) * 2 / (_PER_BEAM * n) for n in surface.sizes]
        cells = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)
        found = []
        for part in cells.split(2**20 // len(shares)):
            distance2 = (wrap(part[:, None] - self.peaks) * self._beams).square().sum(-1)
            # A long tail, since a few users always lie far from all the others.
            kernel = shares * (1 + distance2 / (4 * tilt**2)) ** -3
            top, source = kernel.topk(min(_PER_CELL, len(shares)))
            mass = top / top.sum(1, keepdim=True) * kernel.sum(1, keepdim=True)
            found.append((source, top, mass))
        source, nearness, weights = (torch.cat(x) for x in zip(*found, strict=True))
        # Cover every cell once before any twice.
        nearness[:, 1:] *= 0.01
        entries = self._lattice.size + self._factors[0].numel()
        count = min(_COPIES, _COPY_ENTRIES // entries, source.numel())
        keep = nearness.flatten().topk(count).indices
        tilts = wrap(cells[keep // source.shape[1]] - self.peaks[source.flatten()[keep]])
        weights = weights.flatten()[keep]
        # The untilted sources get about the probability that a tilt stays within one cell.
        stay = 1 / (2 + (2 * tilt * _PER_BEAM) ** surface.dims)
        weights = torch.cat([stay * shares, (1 - stay) * weights / weights.sum()])
        return torch.cat([own[0], source.flatten()[keep]]), torch.cat([own[1], tilts]), weights

    def model(self, smoothing: Smoothing) -> MixtureModel:
        blur, tilt, aligned, near, everywhere, white, vectors = smoothing
        lattice = self._lattice
        flat = self._lattice.white()
        lags = (1 - aligned) * self._lags + aligned * self._aligned
        lags = (1 - near) * lags + near * self._near
        lags = (1 - everywhere) * lags + everywhere * self._everywhere
        rest = (1 - everywhere) * self._rest + everywhere * self._common_rest
        lags = (1 - vectors) * lags * lattice.blur(blur) + vectors * self._wide(rest) * flat
        lags = ((1 - white) * lags + white * flat) * self._wide(self.levels)
        own = (1 - white) * vectors * self.levels
        factors = self._factors * ((1 - everywhere) * own).sqrt()[:, None, None]
        factors = factors[:, : factors.shape[1] * (vectors > 0)]
        common = self._common[: len(self._common) * (vectors * everywhere > 0)]
        sources, tilts, weights = self._copies(tilt)
        # One more source is white: a user like none of the examples.
        unseen = 1 / (int(self.counts.sum()) + 1)
        return MixtureModel(
            self.library.surface,
            lattice.spectrum(torch.cat([lags, flat[None] + 0j])).contiguous(),
            torch.cat([factors, 0 * factors[:1]]),
            common.clone(),
            torch.cat([everywhere * own, own.new_zeros(1)]),
            torch.cat([sources, sources.new_tensor([len(lags)])]),
            torch.cat([tilts, 0 * tilts[:1]]),
            torch.cat([(1 - unseen) * weights, weights.new_tensor([unseen])]),
            torch.tensor(blur),
            self._scale,
        )


def _levels(logs: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Each source's power from its members' log powers (S, most), and the prior on the scale."""
    real = torch.arange(logs.shape[1]) < counts[:, None]
    means = (logs * real).sum(1) / counts
    overall = (means * counts).sum() / counts.sum()
    spare = int((counts - 1).sum())
    if spare < len(counts):
        # With about one example a source, all the scatter might be a single source's.
        within = float(logs[real].var(correction=0)) + _LEAST_SCATTER
    else:
        within = float(((logs - means[:, None]).square() * real).sum()) / spare + _LEAST_SCATTER
    between = max(0.0, float(((means - overall).square() - within / counts).mean()))
    means = overall + (means - overall) * between / (between + within / counts)
    # The inverse gamma whose log has about this variance; its rate centres it on the level.
    shape = (1 + math.sqrt(1 + 2 * within)) / (2 * within)
    rate = math.exp(float(torch.digamma(torch.tensor(shape))) - within / 2)
    return (means + within / 2).exp(), torch.tensor([shape, rate, 1.0], dtype=torch.float64)


def _principal(rows: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Factors (..., rank, N) of the covariance of rows (..., count, N), of trace N; and the rest.

    The first eigenvalue left out is taken off the others: so much of each is sampling noise.
    """
    count, elements = rows.shape[-2:]
    if count > elements:
        values, basis = torch.linalg.eigh((rows.mT @ rows.conj()).to(torch.complex128))
        directions = basis.mT.to(rows.dtype)
    else:
        values, mix = torch.linalg.eigh((rows @ rows.mH).to(torch.complex128))
        directions = unit_rows(mix.mH.to(rows.dtype) @ rows)
    values = torch.nn.functional.pad(values.flip(-1).float().clamp(min=0), (0, 1))
    rank = min(rank, values.shape[-1] - 1)
    kept = values[..., :rank] - values[..., rank, None]
    rest = (1 - kept.sum(-1) / elements).clamp(min=0)
    return directions.flip(-2)[..., :rank, :] * kept.sqrt()[..., None], rest
