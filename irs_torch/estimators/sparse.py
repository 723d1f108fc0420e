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
    def locate(self, y: Tensor, paths: int, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """Angles (T, paths, dims) for y of unit energy, and the ridge (T,) for their gains."""

    def __call__(self, y: Tensor) -> Fit:
        book, widest = self.book, self.orders[-1]
        size = energy(y).sqrt().clamp(min=1e-150)
        y = y / size[:, None]
        noise = None if self.known.noise is None else (self.known.noise / size**2).clamp(max=1e6)
        angles = size.new_zeros(len(y), widest, book.surface.dims)
        gains = y.new_zeros(len(y), widest)
        best = torch.full_like(size, math.inf)
        misses = torch.zeros_like(size)
        for paths in self.orders:
            rows = (misses < 2).nonzero()[:, 0]
            if not len(rows):
                break
            part = None if noise is None else noise[rows]
            found, ridge = self.locate(y[rows], paths, part)
            fitted, residual = fit(book.exact(found)[:, :, 0], y[rows], ridge)
            score = self._order_score(energy(residual), paths, part)
            better = score < best[rows]
            # Too low an order can fit no better than chance; only a convincing fit ends the search.
            enough = best[rows] < 0 if part is None else best[rows] < 3 * self._plausible(paths)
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
            return log_false_alarms(self.book, left, paths)
        return left / noise.clamp(min=1e-20) + paths * self._penalty()


class MaximumLikelihood(PathEstimator):
    """Beam search and Gauss-Newton refinement, with a Gaussian prior on the gains."""

    def locate(self, y: Tensor, paths: int, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        book = self.book
        # Keep the widest beam's work about level as the dictionary grows.
        effort = self.known.effort or max(8, min(576, 2**24 // (book.grid.size * book.pilots)))
        assumed = torch.full_like(y[:, 0].real, 1e-4) if noise is None else noise.clamp(min=1e-7)
        search = Search(book, y, paths * assumed)
        beam = search.refine(find_paths(search, paths, effort, noise).best(2), 2).best(1)
        # The prior biases the fit by the noise that it assumes. Where the residual shows far less
        # noise, follow it down, so that clean input is recovered exactly.
        ridge, angles = search.ridge, beam.angles
        rows = torch.arange(len(y), device=y.device)
        for _ in range(6):
            part = Search(book, y[rows], ridge[rows])
            angles[rows] = part.refine(Beam(angles[rows], beam.cost[rows]), 2).angles
            left = energy(fit(book.exact(angles[rows, 0])[:, :, 0], part.y, part.ridge)[1])
            lower = 30 * paths * left
            clean = lower < part.ridge
            rows = rows[clean]
            if not len(rows):
                break
            ridge[rows] = lower[clean]
        return angles[:, 0], ridge


class MatchingPursuit(PathEstimator):
    """Orthogonal matching pursuit on the grid."""

    refinements = 0

    def locate(self, y: Tensor, paths: int, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        book = self.book
        search = Search(book, y, torch.full_like(y[:, 0].real, 1e-12))
        beam, residual = search.empty(), y
        for _ in range(paths):
            match = book.overlap(residual[:, None]) / (book.energy + 1e-9)
            added = book.points[match.argmax(1)][:, None, None]
            beam = Beam(torch.cat([beam.angles, added], 2), beam.cost)
            if self.refinements:
                beam = search.refine(beam, self.refinements)
            residual = fit(book.exact(beam.angles[:, 0])[:, :, 0], y, search.ridge)[1]
        return beam.angles[:, 0], search.ridge


class NewtonisedPursuit(MatchingPursuit):
    """Greedy pursuit that refines all angles off the grid after each new path."""

    refinements = 6
