"""Beam search for the L places that minimise |y - A^T g|^2 + ridge |g|^2, the cost in ``fit``.

A narrow beam is refined off the grid after each new path. Wider beams on the grid follow while the
best fit could be a false alarm, and then while its residual lies above the noise
(docs/reference/estimators.md, "The path search").
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.estimators import trust
from irs_torch.estimators.coherent.fit import PlaceFit, extend
from irs_torch.estimators.dictionary import Dictionary

# Entries in the largest temporary array; small enough to stay in the cache.
_BLOCK = 2**19
# The width of the first beam, and the factor by which each later one grows.
_FIRST, _GROWTH = 4, 10
# The search widens while the best fit's log NFA is above this.
_LOG_FALSE_ALARMS = -9.0
# Gauss-Newton steps that settle an angle from a grid point. One is enough to rank candidates.
_SETTLE = 3
# Candidates looked at for each one kept, since many are one set of angles in another order.
_REPEATS = 4
# A wide beam keeps one candidate in this many for one step, and then one in so many to settle:
# a step costs far more than a look at the grid.
_STEPPED, _SETTLED = 4, 32
# Swap moves are tried on one candidate in this many, and at most on the first beam's width.
_SWAPPED = 64
# A fit that uses up every dimension still counts this many as spare, to keep the NFA finite.
_LEAST_SPARE = 0.25
# A residual lies above the noise if noise alone leaves as much with less than this probability.
_ABOVE_NOISE = 1e-3
# The search goes on for the worst measurement in this many. If more lie above the noise, the fault
# is the model's, as with scatter, and no search would mend it.
_PURSUED = 16


@dataclass(frozen=True)
class Beam:
    """Candidates for each of T measurements: angles (T, B, L, dims) and costs (T, B)."""

    angles: Tensor
    cost: Tensor

    def best(self, count: int) -> "Beam":
        cost, order = self.cost.topk(min(count, self.cost.shape[1]), largest=False)
        return Beam(self.angles.take_along_dim(order[..., None, None], 1), cost)

    def join(self, other: "Beam") -> "Beam":
        angles = torch.cat([self.angles, other.angles], 1)
        return Beam(angles, torch.cat([self.cost, other.cost], 1))


@dataclass(frozen=True)
class Search:
    """The moves of a beam search on measurements y (T, K) of unit energy."""

    dictionary: Dictionary
    y: Tensor
    ridge: Tensor

    def subset(self, rows: Tensor) -> "Search":
        return Search(self.dictionary, self.y[rows], self.ridge[rows])

    def _blocks(self, beam: Beam, size: int) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Angles, y and ridge for each candidate, in blocks that need ``size`` entries a row."""
        width = beam.cost.shape[1]
        rows = max(32, _BLOCK // size)
        flat = (self.y.repeat_interleave(width, 0), self.ridge.repeat_interleave(width, 0))
        if len(flat[0]) <= rows:
            return [(beam.angles.flatten(0, 1), *flat)]
        parts = (x.split(rows) for x in (beam.angles.flatten(0, 1), *flat))
        return list(zip(*parts, strict=True))

    def empty(self) -> Beam:
        angles = self.ridge.new_zeros(len(self.y), 1, 0, self.dictionary.waves.dims)
        return Beam(angles, self.ridge.new_ones(len(self.y), 1))

    def grow(
        self, beam: Beam, children: int, *, on_grid: bool = False, anywhere: bool = False
    ) -> Beam:
        """Add a path to every candidate, at each of the ``children`` best peaks.

        If the candidates lie ``on_grid``, or with ``anywhere``, the points need not be peaks.
        """
        dictionary, found = self.dictionary, []
        children = min(children, dictionary.grid.size)
        size = 2 * dictionary.grid.size * (beam.angles.shape[2] or 1)
        for angles, y, ridge in self._blocks(beam, size):
            if on_grid or not angles.shape[1]:
                A = dictionary.atoms[dictionary.cells(angles)]
            else:
                A = dictionary.quick(angles)[:, :, 0]
            cost = extend(dictionary, A, y, ridge)
            if children == 1:
                found.append(tuple(cost.min(1, keepdim=True)))
                continue
            if not (on_grid or anywhere):
                cost.masked_fill_(~dictionary.peaks(-cost), math.inf)
            found.append(tuple(cost.topk(children, largest=False)))
        cost, cells = (torch.cat(x).view(len(self.y), -1) for x in zip(*found, strict=True))
        parents = beam.angles.repeat_interleave(children, 1)
        return Beam(torch.cat([parents, dictionary.points[cells][:, :, None]], 2), cost.double())

    def distinct(self, beam: Beam, count: int) -> Beam:
        """The ``count`` best candidates, with repeats of the same grid cells last."""
        beam = beam.best(_REPEATS * count)
        cells = self.dictionary.cells(beam.angles) + 1
        # A sum of scrambled cell numbers does not depend on the order of the paths.
        mixed = cells * 2_654_435_761 % 2_147_483_647
        key, order = (mixed * mixed % 2_147_483_629).sum(-1).sort(stable=True)
        repeat = torch.zeros_like(key, dtype=torch.bool)
        repeat.scatter_(1, order[:, 1:], key[:, 1:] == key[:, :-1])
        return Beam(beam.angles, beam.cost.masked_fill(repeat, math.inf)).best(count)

    def refine(self, beam: Beam, steps: int) -> Beam:
        dictionary = self.dictionary
        size = 2 * beam.angles.shape[2] * max(dictionary.surface.elements, 4 * dictionary.pilots)
        done = [
            PlaceFit(dictionary.quick, dictionary.waves, y, ridge).refine(angles, steps)
            for angles, y, ridge in self._blocks(beam, size)
        ]
        angles, cost = done[0] if len(done) == 1 else map(torch.cat, zip(*done, strict=True))
        return Beam(angles.reshape(beam.angles.shape), cost.view(beam.cost.shape))

    def without_each(self, beam: Beam) -> Beam:
        """Each candidate with each of its paths taken out in turn."""
        paths = beam.angles.shape[2]
        others = [[j for j in range(paths) if j != i] for i in range(paths)]
        return Beam(beam.angles[:, :, others].flatten(1, 2), beam.cost.repeat_interleave(paths, 1))

    def narrow(self, beam: Beam, paths: int, width: int) -> Beam:
        """Refining after each path lets a weak path show beside a strong one."""
        for level in range(beam.angles.shape[2] + 1, paths + 1):
            beam = self.distinct(self.grow(beam, width), width)
            beam = self.refine(beam, _SETTLE if level == paths else 1)
        return beam

    def wide(self, paths: int, width: int) -> Beam:
        """Paths of like strength shift each other's peaks, so follow grid points, not peaks."""
        beam = self.empty()
        children = math.ceil(math.sqrt(2 * width))
        for level in range(1, paths):
            beam = self.grow(beam, 2 * children if level == 1 else children, on_grid=True)
            beam = self.distinct(beam, width)
        beam = self.distinct(self.grow(beam, 1, on_grid=True), max(_FIRST, width // _STEPPED))
        beam = self.distinct(self.refine(beam, 1), max(_FIRST, width // _SETTLED))
        return self.refine(beam, _SETTLE)

    def improve(self, beam: Beam, count: int) -> Beam:
        """Swap moves on the ``count`` best candidates: the two best peaks in each path's place."""
        beam = self.distinct(beam, _FIRST)
        swapped = self.refine(self.grow(self.without_each(beam.best(count)), 2), _SETTLE)
        return self.distinct(beam.join(swapped), _FIRST)

    def swap_widely(self, beam: Beam, width: int) -> Beam:
        """Swap moves to ``width`` grid points, each refined before it is judged.

        A path that is weak, or close to another, shows no peak until the others have moved.
        """
        rest = self.refine(self.without_each(beam.best(1)), _SETTLE)
        children = math.ceil(width / rest.cost.shape[1])
        found = self.refine(self.grow(rest, children, anywhere=True), _SETTLE)
        found = self.refine(self.distinct(beam.join(found), 2 * _FIRST), 3 * _SETTLE)
        return self.distinct(found, _FIRST)


def log_false_alarms(dictionary: Dictionary, residual: Tensor, paths: int) -> Tensor:
    """The log of how many sets of wrong angles should leave as small a share of y unexplained.

    A random subspace of d out of n complex dimensions leaves a Beta(n - d, d) share. Each angle
    counts as half a dimension, and the sector offers about two fresh tries a beamwidth.
    """
    free = min(dictionary.free, dictionary.surface.elements)
    used = paths * (1 + dictionary.waves.dims / 2)
    spare = max(free - used, _LEAST_SPARE)
    tries = trust.log_tries(dictionary.waves, residual.new_tensor(paths))
    tail = math.lgamma(spare + used) - math.lgamma(spare + 1) - math.lgamma(used)
    return tries + tail + spare * residual.clamp(min=1e-20).log()


def _spare(dictionary: Dictionary, paths: int) -> float:
    """The right fit leaves one noise variance for each pilot that the angles have not used up.

    The gains use none, since their prior adds as much to the cost.
    """
    return dictionary.free - paths * dictionary.waves.dims / 2


def _widened(search: Search, beam: Beam, width: int) -> Beam:
    found = search.wide(beam.angles.shape[2], width).join(beam)
    return search.improve(found, max(1, min(_FIRST, width // _SWAPPED)))


def _regrown(search: Search, beam: Beam, width: int) -> Beam:
    found = search.narrow(search.empty(), beam.angles.shape[2], width).join(beam)
    return search.improve(found, _FIRST)


def _apply(
    move: Callable[[Search, Beam, int], Beam], search: Search, beam: Beam, rows: Tensor, width: int
) -> None:
    """To these rows of the beam, in place."""
    for part in rows.split(max(1, _BLOCK // (_REPEATS * width * beam.angles.shape[2]))):
        if len(part):
            found = move(search.subset(part), Beam(beam.angles[part], beam.cost[part]), width)
            beam.angles[part], beam.cost[part] = found.angles, found.cost


def find_paths(search: Search, paths: int, effort: int, noise: Tensor | None, fewer: Beam) -> Beam:
    """The best few candidates for each measurement. ``noise`` (T,) is its variance, if known.

    A search of the least effort only extends ``fewer``, a fit with fewer paths.
    """
    if effort < _FIRST:
        return search.narrow(fewer, paths, effort)
    beam = search.narrow(search.empty(), paths, _FIRST)
    if paths == 1:
        return beam
    beam = search.improve(beam, 1)
    width = _FIRST
    while width < effort:
        width = min(effort, width * _GROWTH)
        ambiguous = log_false_alarms(search.dictionary, beam.cost[:, 0], paths) > _LOG_FALSE_ALARMS
        # The widest beam is costly, so a fit that noise alone can explain is spared it.
        if noise is not None and width == effort:
            ambiguous &= beam.cost[:, 0] > noise * _spare(search.dictionary, paths)
        _apply(_widened, search, beam, ambiguous.nonzero()[:, 0], width)
    return beam


def pursue(search: Search, beam: Beam, effort: int, noise: Tensor) -> None:
    """Search on, in place, where the best fit's residual lies above the noise (T,).

    Such fits are rare, but at a high SNR one of them outweighs the error of thousands.
    """
    paths = beam.angles.shape[2]
    if paths == 1 or effort < _FIRST:
        return
    spare = noise.new_tensor(_spare(search.dictionary, paths))
    widest = min(_GROWTH * effort, limits.EFFORT)
    swap = Search.swap_widely, effort
    for move, width in (swap, (_regrown, effort), (_widened, widest), swap):
        excess, rows = (beam.cost[:, 0] / noise).topk(math.ceil(len(noise) / _PURSUED))
        _apply(move, search, beam, rows[torch.igammac(spare, excess) < _ABOVE_NOISE], width)
