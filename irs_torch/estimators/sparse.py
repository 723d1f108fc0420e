"""Estimators that fit paths: maximum likelihood off the grid, and two greedy references."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.fitting import energy, fit
from irs_torch.estimators.interface import Fit, Knowledge
from irs_torch.estimators.search import Beam, Search, find_paths, log_false_alarms
from irs_torch.model.signal import synthesise


class PathEstimator(ABC):
    """Scales the measurements, chooses the order, and turns angles into a channel."""

    def __init__(self, known: Knowledge) -> None:
        self.known, self.orders = known, known.orders()
        self.book = Dictionary(known.W, known.surface, known.sector)

    @abstractmethod
    def locate(
        self, y: Tensor, paths: int, noise: Tensor | None, fewer: Beam
    ) -> tuple[Tensor, Tensor]:
        """Angles (T, paths, dims) for y of unit energy, and the ridge (T,) for their gains.

        ``fewer`` holds the angles found at the last order tried, and may be built on.
        """

    def __call__(self, y: Tensor) -> Fit:
        book, widest = self.book, self.orders[-1]
        size = energy(y).sqrt().clamp(min=1e-150)
        y = y / size[:, None]
        noise = None if self.known.noise is None else (self.known.noise / size**2).clamp(max=1e6)
        angles = size.new_zeros(len(y), widest, book.surface.dims)
        gains = y.new_zeros(len(y), widest)
        best = torch.full_like(size, math.inf)
        misses, latest, known = torch.zeros_like(size), angles.clone(), 0
        for paths in self.orders:
            rows = (misses < 2).nonzero()[:, 0]
            if not len(rows):
                break
            part = None if noise is None else noise[rows]
            fewer = Beam(latest[rows, None, :known], best[rows, None])
            found, ridge = self.locate(y[rows], paths, part, fewer)
            latest[rows, :paths], known = found, paths
            fitted, residual = fit(book.exact(found)[:, :, 0], y[rows], ridge)
            score = self._order_score(energy(residual), paths, part)
            better = score < best[rows]
            # Too low an order can fit no better than chance; only a convincing fit ends the search.
            enough = best[rows] < -20 if part is None else best[rows] < 3 * self._plausible(paths)
            misses[rows] = torch.where(better, 0, misses[rows] + enough)
            rows = rows[better]
            order = fitted[better].abs().argsort(1, descending=True)
            best[rows] = score[better]
            angles[rows, :paths] = found[better].take_along_dim(order[..., None], 1)
            gains[rows, :paths] = fitted[better].gather(1, order)
        gains *= size[:, None] / book.scale
        return Fit(synthesise(book.surface, angles, gains), angles, gains)

    def _penalty(self) -> float:
        """What a path fitted to noise alone rarely gains, in noise variances."""
        return math.log(self.book.sector.cells(self.book.surface)) + 3 + self.book.surface.dims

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
        if self.known.site_model:
            # A site has a tail of weak paths that no search can fit, so doubt never ends.
            return 2
        # Keep the widest beam's work about level as the dictionary grows.
        return max(8, min(400, 2**24 // (self.book.grid.size * self.book.pilots)))

    def locate(
        self, y: Tensor, paths: int, noise: Tensor | None, fewer: Beam
    ) -> tuple[Tensor, Tensor]:
        book = self.book
        effort = self.known.effort or self._default_effort()
        assumed = torch.full_like(y[:, 0].real, 1e-4) if noise is None else noise.clamp(min=1e-7)
        search = Search(book, y, paths * assumed)
        beam = search.refine(find_paths(search, paths, effort, noise, fewer).best(2), 4)
        angles, ridge = beam.best(1).angles[:, 0], search.ridge
        if book.pilots - 1 - paths * (1 + book.surface.dims / 2) < 1:
            return angles, ridge
        # The prior biases the fit by the noise that it assumes. Where a fit without it leaves far
        # less than that noise, the input is clean and that fit is exact.
        bare = Search(book, y, torch.full_like(ridge, 1e-18))
        beam = bare.refine(beam, 2).best(1)
        rows = (beam.cost[:, 0] < 0.03 * assumed).nonzero()[:, 0]
        if len(rows):
            beam = bare.subset(rows).refine(Beam(beam.angles[rows], beam.cost[rows]), 12)
            clean = beam.cost[:, 0] < 1e-4 * assumed[rows]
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
