"""The moves of a search for shared paths: fit, refine, and find where one more would help most."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.gauss_newton import MAX_STEP, GaussNewton, select
from irs_torch.model.propagation.wideband import Wideband, eliminated, weighted
from irs_torch.model.tensors import power

# A refinement ends once no fit could gain more than this share of its cost.
_SETTLED = 1e-6
# Bins to a beamwidth along antennas and subcarriers, and the most that are searched over angle.
_OVERSAMPLING, _BINS = 2, 24
# Where these lie in y.
_AXES = {"subcarriers": 1, "antennas": 3}
# The most that a path may move over the band that is searched, in beamwidths.
_SQUINT = 0.7


def _mark(index: Tensor, bins: int) -> Tensor:
    return (2 * index.double() / bins + 1) % 2 - 1


class Paths(NamedTuple):
    """Parameters (T, L, width), gains (T, L, snapshots), and the energy that they leave (T,)."""

    theta: Tensor
    gains: Tensor
    cost: Tensor

    def better(self, other: "Paths") -> "Paths":
        return select(other.cost < self.cost, other, self)


class _Point(NamedTuple):
    theta: Tensor
    gains: Tensor
    cost: Tensor
    curvature: Tensor
    gradient: Tensor


class _JointFit(GaussNewton[_Point]):
    """Variable projection, with every inner product taken from the paths' factors."""

    def __init__(self, search: "JointSearch", paths: int) -> None:
        self._search, self._total = search, power(search.y).flatten(1).sum(1)
        waves, link = search.model.waves, search.model.link
        sizes = (*waves.sizes[: waves.dims], *map(link.size, link.marks))
        self.max_step = 2 * MAX_STEP / self._total.new_tensor(sizes).repeat(paths)

    def at(self, theta: Tensor) -> _Point:
        search, paths = self._search, theta.shape[1]
        factors = search.model.factors(theta, heard=search.heard)
        inverse, mix, slopes = eliminated(factors.gram(), paths, search.ridge[:, None] + 1e-30)
        along = factors.against(search.y).unflatten(1, (paths, -1))
        gains = inverse @ along[:, :, 0]
        cost = self._total - (along[:, :, 0].conj() * gains).sum((1, 2)).real
        cost = cost.nan_to_num(math.inf).maximum(1e-15 * self._total)
        residual = along[:, :, 1:].flatten(1, 2) - mix.mH @ along[:, :, 0]
        gradient = (residual.unflatten(1, (paths, -1)) * gains[:, :, None].conj()).sum(-1)
        return _Point(theta, gains, cost, weighted(slopes, gains), gradient.real.flatten(1))

    def normal_equations(self, point: _Point) -> tuple[Tensor, float, Tensor]:
        return point.curvature, 1e-30, point.gradient

    def moved(self, point: _Point, step: Tensor) -> _Point:
        waves, theta = self._search.model.waves, point.theta + step.view(point.theta.shape)
        places, rest = theta[..., : waves.dims], theta[..., waves.dims :]
        # Past the wrap a path squints differently, so a whole period is not wrapped here.
        is_free = torch.tensor(waves.periodic, device=theta.device)
        return self.at(torch.cat([places.where(is_free, waves.confine(places)), rest], -1))

    def improves(self, trial: _Point, point: _Point) -> Tensor:
        return trial.cost < point.cost

    def has_converged(self, point: _Point, step: Tensor) -> bool:
        return bool(((step * point.gradient).sum(-1) < _SETTLED * point.cost).all())


@dataclass(frozen=True)
class JointSearch:
    """y is (T, subcarriers, snapshots, antennas, pilots), and zero where ``heard`` (T, antennas,
    subcarriers) is. ``ridge`` (T,) is the noise variance over a gain's.
    """

    model: Wideband
    book: Dictionary
    y: Tensor
    heard: Tensor
    ridge: Tensor

    def __getitem__(self, rows: Tensor) -> "JointSearch":
        return replace(self, y=self.y[rows], heard=self.heard[rows], ridge=self.ridge[rows])

    def refine(self, theta: Tensor, steps: int) -> Paths:
        fit = _JointFit(self, theta.shape[1])
        return Paths(*fit.minimise(fit.at(theta), steps)[:3])

    def _bands(self) -> list[Tensor]:
        """Ever wider parts of the band, from one over which no path squints far; the last is
        all.
        """
        link, surface = self.model.link, self.model.waves.surface
        offsets, ratios = link.offsets("subcarriers", self.y.device), link.ratios()
        longest = max(*surface.sizes, link.size("antennas"))
        moved = (
            float(ratios[-1] - ratios[0])
            * longest
            / 2
            * max(abs(x) for r in self.model.waves.box.ranges[: surface.dims] for x in (*r, 0.5))
        )
        shares = [3.0**-k for k in range(math.ceil(math.log(max(1, moved / _SQUINT), 3)), -1, -1)]
        return [offsets.abs() <= max(2, share * len(offsets) / 2) for share in shares]

    def _taken(self, theta: Tensor, marks: Tensor) -> Tensor:
        """How much of each grid atom, with each of the marks (T, bins, count), the paths span."""
        model, dims = self.model, self.model.waves.dims
        own, new = (
            model.link.signatures(x)[:, :, 0] * self.heard[:, None]
            for x in (theta[..., dims:], marks)
        )
        own, new = (normalize(x.flatten(2), dim=-1) for x in (own, new))
        atoms = self.book.exact(theta[..., :dims])[:, :, 0]
        gram = (own.conj() @ own.mT) * (atoms.conj() @ atoms.mT)
        gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-6).add_(1e-12)
        seen = (new.conj() @ own.mT)[..., None] * atoms[:, None]
        root = torch.linalg.cholesky_ex(gram)[0].conj()[:, None]
        basis = torch.linalg.solve_triangular(root, seen, upper=False).contiguous()
        return self.book.overlap(basis.flatten(0, 1)).unflatten(0, marks.shape[:2])

    def _peaks(self, left: Tensor, theta: Tensor, count: int) -> Tensor:
        """Parameters (T, count, width) of the paths that explain most of what ``theta`` leaves."""
        link, book = self.model.link, self.book
        axes = [_AXES[name] for name in link.marks]
        bins = [_OVERSAMPLING * link.size(name) for name in link.marks]
        left = left.to(torch.complex64)
        spectrum = torch.fft.fftn(left, bins, axes) if axes else left
        spectrum = spectrum.permute(0, 3, 1, 2, 4).flatten(1, 2)
        strongest = power(spectrum).sum((2, 3)).topk(min(_BINS, spectrum.shape[1])).indices
        cells = torch.unravel_index(strongest, bins) if axes else ()
        marks = [_mark(x, n)[..., None] for x, n in zip(cells, bins, strict=True)]
        where = torch.cat([theta.new_zeros(*strongest.shape, 0), *marks], -1)
        picked = spectrum.take_along_dim(strongest[..., None, None], 1)
        score = book.overlap(picked.flatten(0, 1)).unflatten(0, strongest.shape)
        # Paths with like marks share the pilots, and only what is new in one counts.
        room = book.energy * (1 + 1e-3) - (self._taken(theta, where) if theta.shape[1] else 0)
        score, turn = (score / (room.clamp(min=0) + 1e-4)).max(1)
        cell = (
            score.masked_fill(~book.peaks(score), -math.inf)
            .topk(min(count, score.shape[1]))
            .indices
        )
        return torch.cat(
            [book.points[cell], where.take_along_dim(turn.gather(1, cell)[..., None], 1)], -1
        )

    def grown(self, paths: Paths, steps: int, tries: int = 1) -> Paths:
        """With one more path, and all of them refined; the best of so many ``tries``."""
        left = self.y
        if paths.theta.shape[1]:
            factors = self.model.factors(paths.theta, slopes=False, heard=self.heard)
            left = left - factors.times(paths.gains)
        *narrow, _ = bands = self._bands()
        first = replace(self, heard=self.heard * bands[0])
        peaks = first._peaks(
            left * bands[0][:, None, None, None] if narrow else left, paths.theta, tries
        )
        best = None
        for new in peaks.split(1, 1):
            for band in narrow:
                part = replace(self, y=left * band[:, None, None, None], heard=self.heard * band)
                new = part.refine(new, steps).theta
            if len(self.model.link.ratios()) > 1:
                new = replace(self, y=left).unwrapped(new, steps)
            found = self.refine(torch.cat([paths.theta, new], 1), steps)
            best = found if best is None else best.better(found)
        assert best is not None
        return best

    def unwrapped(self, theta: Tensor, steps: int) -> Tensor:
        """Angles a period apart are the same at the carrier; their squint tells them apart."""
        surface, best = self.model.waves.surface, self.refine(theta, steps)
        for index, axis in enumerate(surface.axes):
            other = best.theta.clone()
            other[..., index] -= 2 * other[..., index].sign()
            can_be = other[:, 0, index].abs() <= 4 * surface.spacing[axis]
            if self.model.waves.periodic[index] and can_be.any():
                trial = self.refine(other, 1)
                best = select(can_be & (trial.cost < best.cost), trial, best)
        return best.theta

    def at_places(self, places: Tensor, steps: int) -> Paths:
        """A fit from places (T, L, dims) alone: each path's marks are read off its own gains."""
        link = self.model.link
        atoms = self.book.exact(places)[:, :, 0]
        gains = self.y @ torch.linalg.pinv(atoms, rtol=1e-4)[:, None, None]
        marks = []
        for name in link.marks:
            axis, bins = _AXES[name], 2 * _OVERSAMPLING * link.size(name)
            spectrum = power(torch.fft.fft(gains, bins, axis)).movedim(axis, 1).sum((2, 3))
            marks.append(_mark(spectrum.argmax(1), bins)[..., None])
        return self.refine(torch.cat([places, *marks], -1), steps)
