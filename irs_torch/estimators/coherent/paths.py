"""Fit y = sum_l g_l W^H u(place_l) + n: maximum likelihood, and two greedy references.

With known noise, the order L minimises |residual|^2 / noise + L penalty; otherwise it goes by the
false alarms (docs/reference/estimators.md). The references are OMP, and NOMP after Mamandipoor,
Ramasamy and Madhow, IEEE Trans. Signal Process. 64, 2016.
"""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from irs_torch.estimators import trust
from irs_torch.estimators.batches import joined, taken
from irs_torch.estimators.coherent.fit import PlaceFit, energy, fit
from irs_torch.estimators.coherent.search import Beam, Search, find_paths, log_false_alarms, pursue
from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.interface import Candidates, CoherentEstimator, Knowledge, Solution

# Too low an order can fit no better than noise, so only a convincing fit ends the search for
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
# The default effort keeps the widest beam's work, in dictionary entries, about constant.
_WORK, _LEAST_EFFORT, _MOST_EFFORT = 2**24, 8, 400
# Among many weak paths no fit is ever conclusive, so a wide search would only cost time.
_DIFFUSE_EFFORT = 2


def _strongest_first(places: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    order = gains.abs().argsort(1, descending=True)
    return places.take_along_dim(order[..., None], 1), gains.gather(1, order)


class PathEstimator(CoherentEstimator):
    """Scales the measurements, chooses the order, and turns angles into a channel."""

    def __init__(self, known: Knowledge) -> None:
        super().__init__(known)
        self.orders = known.orders()
        self.dictionary = Dictionary(known)
        self.waves = known.belief.waves

    @abstractmethod
    def locate(
        self, y: Tensor, paths: int, noise: Tensor | None, fewer: Beam
    ) -> tuple[Tensor, Tensor]:
        """Angles (T, B, paths, dims) for y of unit energy, best first, and their gains' ridge (T,).

        ``fewer`` holds the angles found at the last order tried, and may be built on.
        """

    def solve(self, y: Tensor) -> Solution:
        return self.search(y)[0]

    def search(self, y: Tensor) -> tuple[Solution, list[tuple[Tensor, Tensor, Tensor]]]:
        """Also, for each order tried: the measurements, and what ``locate`` gave for them."""
        dictionary, widest = self.dictionary, self.orders[-1]
        size = energy(y).sqrt().clamp(min=1e-150)
        y = y / size[:, None]
        noise = None if self.known.noise is None else (self.known.noise / size**2).clamp(max=1e6)
        angles = self.waves.with_taper(size.new_zeros(len(y), widest, self.waves.dims))
        gains = y.new_zeros(len(y), widest)
        best = torch.full_like(size, math.inf)
        misses = torch.zeros_like(size)
        latest = angles[..., : self.waves.dims].clone()
        known, tried = 0, []
        for paths in self.orders:
            rows = (misses < _MISSES).nonzero()[:, 0]
            if not len(rows):
                break
            part = None if noise is None else noise[rows]
            fewer = Beam(latest[rows, None, :known], best[rows, None])
            found, ridge = self.locate(y[rows], paths, part, fewer)
            tried.append((rows, found, ridge))
            latest[rows, :paths], known = found[:, 0], paths
            found = self.polish(y[rows], self.waves.with_taper(found[:, 0]), ridge)
            fitted, residual = fit(dictionary.exact(found)[:, :, 0], y[rows], ridge)
            score = self._order_score(energy(residual), paths, part)
            better = score < best[rows]
            threshold = _CONVINCING if part is None else _PLAUSIBLE * self._plausible(paths)
            misses[rows] = torch.where(better, 0, misses[rows] + (best[rows] < threshold))
            rows = rows[better]
            best[rows] = score[better]
            found, fitted = _strongest_first(found[better], fitted[better])
            angles[rows, :paths], gains[rows, :paths] = found, fitted
        gains *= size[:, None] / dictionary.scale
        channel = self.waves.synthesise(angles, gains)
        return Solution(channel, angles[..., : self.waves.dims], gains), tried

    def polish(self, y: Tensor, places: Tensor, ridge: Tensor) -> Tensor:
        """Settle the entries of a place that the search left fixed."""
        if places.shape[-1] == self.waves.dims:
            return places
        return PlaceFit(self.dictionary.exact, self.waves, y, ridge).refine(places, _POLISH)[0]

    def log_false_alarms(self, y: Tensor, unexplained: Tensor, found: Solution) -> Tensor:
        paths = (found.gains != 0).sum(1).to(unexplained)
        tail = trust.log_beta_tail(
            unexplained, 2 * self.dictionary.free, paths * (2 + self.waves.dims)
        )
        return tail + trust.log_tries(self.waves, paths) + math.log(len(self.orders))

    def _penalty(self) -> float:
        """The order penalty: a drop in cost that noise alone rarely gives, in noise variances."""
        return math.log(self.waves.cells()) + _MARGIN + self.waves.dims

    def _plausible(self, paths: int) -> float:
        return self.dictionary.pilots + paths * self._penalty()

    def _order_score(self, unexplained: Tensor, paths: int, noise: Tensor | None) -> Tensor:
        """Lower is better, across orders."""
        if noise is None:
            # The log residual favours more paths: a missed one costs more than a spurious one.
            log_nfa = log_false_alarms(self.dictionary, unexplained, paths)
            return log_nfa + unexplained.clamp(min=1e-20).log()
        return unexplained / noise.clamp(min=1e-20) + paths * self._penalty()


class MaximumLikelihood(PathEstimator):
    """Beam search and Gauss-Newton refinement, with a Gaussian prior on the gains."""

    def _default_effort(self) -> int:
        if self.known.belief.diffuse:
            return _DIFFUSE_EFFORT
        affordable = _WORK // (self.dictionary.grid.size * self.dictionary.pilots)
        return max(_LEAST_EFFORT, min(_MOST_EFFORT, affordable))

    def locate(
        self, y: Tensor, paths: int, noise: Tensor | None, fewer: Beam
    ) -> tuple[Tensor, Tensor]:
        dictionary = self.dictionary
        effort = self.known.effort or self._default_effort()
        unknown = torch.full_like(y[:, 0].real, _UNKNOWN_NOISE)
        assumed = unknown if noise is None else noise.clamp(min=_LEAST_NOISE)
        search = Search(dictionary, y, paths * assumed)
        found = find_paths(search, paths, effort, noise, fewer)
        # With an open order, a residual above the noise asks for more paths instead.
        if noise is not None and self.known.belief.paths:
            pursue(search, found, effort, assumed)
        found = found.best(found.cost.shape[1])
        beam = search.refine(found.best(2), _POLISH)
        angles, ridge = torch.cat([beam.best(2).angles, found.angles[:, 2:]], 1), search.ridge
        if dictionary.free - paths * (1 + self.waves.dims / 2) < 1:
            return angles, ridge
        # The prior biases the fit by the noise that it assumes. Where a fit without it leaves far
        # less than that noise, the input is clean and that fit is exact.
        bare = Search(dictionary, y, torch.full_like(ridge, 1e-18))
        beam = bare.refine(beam, 2).best(1)
        rows = (beam.cost[:, 0] < _MAYBE_CLEAN * assumed).nonzero()[:, 0]
        if len(rows):
            beam = bare.subset(rows).refine(Beam(beam.angles[rows], beam.cost[rows]), _EXACT)
            clean = beam.cost[:, 0] < _CLEAN * assumed[rows]
            rows = rows[clean]
            angles[rows, 0], ridge[rows] = beam.angles[clean, 0], bare.ridge[rows]
        return angles, ridge

    def candidates(self, y: Tensor) -> tuple[Candidates, Tensor]:
        """From readings (T, K); also, the log of the false alarms (T,) of the best."""
        known, dictionary, varying = self.known, self.dictionary, self.known.receiver.project(y)
        best, tried = self.search(varying)
        parts, order = [], (best.gains != 0).sum(1).clamp(min=self.orders[0])
        for rows, places, ridge in tried:
            count, paths = places.shape[1:3]
            owner, places = rows.repeat_interleave(count), places.flatten(0, 1)
            atoms = dictionary.exact(places)[:, :, 0]
            gains = fit(atoms, varying[owner], ridge.repeat_interleave(count))[0] / dictionary.scale
            places, gains = _strongest_first(places, gains)
            reflected = self.waves.synthesise(places, gains) @ known.W.conj()
            direct = known.receiver.direct_gain(y[owner] - reflected)
            is_best = (order[owner] == paths) & (torch.arange(len(owner)).to(owner) % count == 0)
            found = Candidates(owner, places, gains, direct, is_best)
            # Paths past the search's own order would only fit the noise.
            parts.append(taken(found, order[owner] >= paths))
        residual = energy(varying - known.receiver.project(best.channel @ known.W.conj()))
        unexplained = (residual / energy(varying)).nan_to_num(1).clamp(max=1)
        parts = [part for part in parts if len(part.owner)]
        return joined(parts), self.log_false_alarms(varying, unexplained, best)


class MatchingPursuit(PathEstimator):
    """Orthogonal matching pursuit on the grid."""

    refinements = 0

    def locate(
        self, y: Tensor, paths: int, noise: Tensor | None, fewer: Beam
    ) -> tuple[Tensor, Tensor]:
        dictionary = self.dictionary
        search = Search(dictionary, y, torch.full_like(y[:, 0].real, 1e-12))
        beam = fewer
        while beam.angles.shape[2] < paths:
            residual = y
            if beam.angles.shape[2]:
                residual = fit(dictionary.exact(beam.angles[:, 0])[:, :, 0], y, search.ridge)[1]
            match = dictionary.overlap(residual[:, None]) / (dictionary.energy + 1e-9)
            added = dictionary.points[match.argmax(1)][:, None, None]
            beam = Beam(torch.cat([beam.angles, added], 2), beam.cost)
            if self.refinements:
                beam = search.refine(beam, self.refinements)
        return beam.angles, search.ridge


class NewtonisedPursuit(MatchingPursuit):
    """Greedy pursuit that refines all angles off the grid after each new path."""

    refinements = 6
