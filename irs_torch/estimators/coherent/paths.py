"""Estimators that fit paths: maximum likelihood off the grid, and two greedy references."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from irs_torch.estimators import trust
from irs_torch.estimators.coherent.fit import PlaceFit, energy, fit
from irs_torch.estimators.coherent.search import Beam, Search, find_paths, log_false_alarms
from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.interface import CoherentEstimator, Knowledge, Solution

# Too low an order can fit no better than chance, so only a convincing fit ends the search for
# the order: with unknown noise, one whose score is below this; with known noise, one within this
# factor of what the right order scores.
_CONVINCING, _PLAUSIBLE = -20, 3
# The search ends after this many higher orders in a row have failed to beat a convincing fit.
_MISSES = 2
# Noise alone beats the log of the number of beams by this many variances about once in twenty.
_MARGIN = 3
# The noise, as a share of y, that sets the gains' prior: where unknown, and at the least. Less
# would let two nearly equal angles fit the noise with huge opposite gains.
_UNKNOWN_NOISE, _LEAST_NOISE = 1e-4, 1e-7
# Residuals, in assumed noise variances, below which the input may be, and is, free of noise.
_MAYBE_CLEAN, _CLEAN = 0.03, 1e-4
# Gauss-Newton steps for the winner, and for a clean input to reach rounding error.
_POLISH, _EXACT = 4, 12
# The default effort keeps the widest beam's work, in dictionary entries, about level.
_WORK, _LEAST_EFFORT, _MOST_EFFORT = 2**24, 8, 400
# Among many weak paths doubt never ends, so a wide search would only cost time.
_DIFFUSE_EFFORT = 2


class PathEstimator(CoherentEstimator):
    """Scales the measurements, chooses the order, and turns angles into a channel."""

    def __init__(self, known: Knowledge) -> None:
        super().__init__(known)
        self.orders, self.book = known.orders(), Dictionary(known)

    @abstractmethod
    def locate(
        self, y: Tensor, paths: int, noise: Tensor | None, fewer: Beam
    ) -> tuple[Tensor, Tensor]:
        """Angles (T, paths, dims) for y of unit energy, and the ridge (T,) for their gains.

        ``fewer`` holds the angles found at the last order tried, and may be built on.
        """

    def solve(self, y: Tensor) -> Solution:
        book, widest = self.book, self.orders[-1]
        size = energy(y).sqrt().clamp(min=1e-150)
        y = y / size[:, None]
        noise = None if self.known.noise is None else (self.known.noise / size**2).clamp(max=1e6)
        angles = book.waves.loosened(size.new_zeros(len(y), widest, book.waves.dims))
        gains = y.new_zeros(len(y), widest)
        best = torch.full_like(size, math.inf)
        misses, latest, known = torch.zeros_like(size), angles[..., : book.waves.dims].clone(), 0
        for paths in self.orders:
            rows = (misses < _MISSES).nonzero()[:, 0]
            if not len(rows):
                break
            part = None if noise is None else noise[rows]
            fewer = Beam(latest[rows, None, :known], best[rows, None])
            found, ridge = self.locate(y[rows], paths, part, fewer)
            latest[rows, :paths], known = found, paths
            found = self.polish(y[rows], book.waves.loosened(found), ridge)
            fitted, residual = fit(book.exact(found)[:, :, 0], y[rows], ridge)
            score = self._order_score(energy(residual), paths, part)
            better = score < best[rows]
            bar = _CONVINCING if part is None else _PLAUSIBLE * self._plausible(paths)
            misses[rows] = torch.where(better, 0, misses[rows] + (best[rows] < bar))
            rows = rows[better]
            order = fitted[better].abs().argsort(1, descending=True)
            best[rows] = score[better]
            angles[rows, :paths] = found[better].take_along_dim(order[..., None], 1)
            gains[rows, :paths] = fitted[better].gather(1, order)
        gains *= size[:, None] / book.scale
        return Solution(book.waves.synthesise(angles, gains), angles[..., : book.waves.dims], gains)

    def polish(self, y: Tensor, places: Tensor, ridge: Tensor) -> Tensor:
        """Settle the entries of a place that the search left fixed."""
        if places.shape[-1] == self.book.waves.dims:
            return places
        return PlaceFit(self.book.exact, self.book.waves, y, ridge).refine(places, _POLISH)[0]

    def chance(self, y: Tensor, left: Tensor, found: Solution) -> Tensor:
        waves, paths = self.book.waves, (found.gains != 0).sum(1).to(left)
        tail = trust.log_chance(left, 2 * self.book.free, paths * (2 + waves.dims))
        return tail + trust.log_tries(waves, paths) + math.log(len(self.orders))

    def _penalty(self) -> float:
        """What a path fitted to noise alone rarely gains, in noise variances."""
        return math.log(self.book.waves.cells()) + _MARGIN + self.book.waves.dims

    def _plausible(self, paths: int) -> float:
        return self.book.pilots + paths * self._penalty()

    def _order_score(self, left: Tensor, paths: int, noise: Tensor | None) -> Tensor:
        """Lower is better, across orders."""
        if noise is None:
            # The second term leans towards low noise: a lost path costs more than a spurious one.
            return log_false_alarms(self.book, left, paths) + left.clamp(min=1e-20).log()
        return left / noise.clamp(min=1e-20) + paths * self._penalty()


class MaximumLikelihood(PathEstimator):
    """Beam search and Gauss-Newton refinement, with a Gaussian prior on the gains."""

    def _default_effort(self) -> int:
        if self.known.belief.diffuse:
            return _DIFFUSE_EFFORT
        affordable = _WORK // (self.book.grid.size * self.book.pilots)
        return max(_LEAST_EFFORT, min(_MOST_EFFORT, affordable))

    def locate(
        self, y: Tensor, paths: int, noise: Tensor | None, fewer: Beam
    ) -> tuple[Tensor, Tensor]:
        book = self.book
        effort = self.known.effort or self._default_effort()
        unknown = torch.full_like(y[:, 0].real, _UNKNOWN_NOISE)
        assumed = unknown if noise is None else noise.clamp(min=_LEAST_NOISE)
        search = Search(book, y, paths * assumed)
        beam = search.refine(find_paths(search, paths, effort, noise, fewer).best(2), _POLISH)
        angles, ridge = beam.best(1).angles[:, 0], search.ridge
        if book.free - paths * (1 + book.waves.dims / 2) < 1:
            return angles, ridge
        # The prior biases the fit by the noise that it assumes. Where a fit without it leaves far
        # less than that noise, the input is clean and that fit is exact.
        bare = Search(book, y, torch.full_like(ridge, 1e-18))
        beam = bare.refine(beam, 2).best(1)
        rows = (beam.cost[:, 0] < _MAYBE_CLEAN * assumed).nonzero()[:, 0]
        if len(rows):
            beam = bare.subset(rows).refine(Beam(beam.angles[rows], beam.cost[rows]), _EXACT)
            clean = beam.cost[:, 0] < _CLEAN * assumed[rows]
            angles[rows[clean]], ridge[rows[clean]] = beam.angles[clean, 0], bare.ridge[rows[clean]]
        return angles, ridge


class MatchingPursuit(PathEstimator):
    """Orthogonal matching pursuit on the grid."""

    refinements = 0

    def locate(
        self, y: Tensor, paths: int, noise: Tensor | None, fewer: Beam
    ) -> tuple[Tensor, Tensor]:
        book = self.book
        search = Search(book, y, torch.full_like(y[:, 0].real, 1e-12))
        beam = fewer
        while beam.angles.shape[2] < paths:
            residual = y
            if beam.angles.shape[2]:
                residual = fit(book.exact(beam.angles[:, 0])[:, :, 0], y, search.ridge)[1]
            match = book.overlap(residual[:, None]) / (book.energy + 1e-9)
            added = book.points[match.argmax(1)][:, None, None]
            beam = Beam(torch.cat([beam.angles, added], 2), beam.cost)
            if self.refinements:
                beam = search.refine(beam, self.refinements)
        return beam.angles[:, 0], search.ridge


class NewtonisedPursuit(MatchingPursuit):
    """Greedy pursuit that refines all angles off the grid after each new path."""

    refinements = 6
