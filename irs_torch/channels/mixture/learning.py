"""Learn a mixture from a library, with its smoothing chosen by cross-validation.

The criterion is sum |E[h | y] - h|^2 over held-out examples, read through random pilots
(docs/reference/estimators.md).
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from irs_torch.channels.mixture.library import Library
from irs_torch.channels.mixture.model import MixtureModel
from irs_torch.channels.mixture.posterior import ConditionedMixture
from irs_torch.channels.mixture.sources import Smoothing, Sources
from irs_torch.utils.tensors import phasor, power, stream

# The values tried for each kind of smoothing, and where the search starts.
_CANDIDATES = {
    "tilt": (0, 0.1, 0.3, 1.0, 3.0),
    "vectors": (0, 0.5, 0.9, 1),
    "blur": (0.02, 0.05, 0.1, 0.2, 0.4),
    "everywhere": (0, 0.03, 0.2, 0.6, 1),
    "aligned": (0, 0.3, 0.6, 0.9),
    "near": (0, 0.1, 0.3, 0.6),
    "white": (1e-4, 3e-3, 0.03, 0.2),
}
_START = Smoothing(blur=0.1, tilt=0.3, aligned=0.3, near=0, everywhere=0, white=1e-4, vectors=0.5)
# With one example there is nothing to check against, so assume little.
_ALONE = Smoothing(blur=0.4, tilt=3.0, aligned=0, near=0, everywhere=0, white=0.2, vectors=0)
# One example in so many is held out at a time, until so many have been or the folds are used up.
_FOLDS, _ENOUGH, _DRAWS = 5, 80, 384
# The check reads each channel through so many random pilots, at this SNR for each reading. The
# smoothing that they favour serves other patterns too.
_PILOTS, _READING_SNR = 16, 300
# A change must lower the error by this factor, so that sampling noise does not steer the search.
_GAIN = 0.995
# The nearest neighbours that may stand in for a lone example, and how often one does.
_STAND_INS, _STAND_IN_SHARE = 2, 0.75
# The largest library whose result is kept, since that keeps the library too.
_KEPT_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class Learned:
    """A model, with the examples behind it, from which training draws."""

    model: MixtureModel
    sources: Sources
    smoothing: Smoothing

    @cached_property
    def _powers(self) -> Tensor:
        return self.sources.library.powers(self.sources.members).clamp(min=1e-12)

    def subset(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """At most so many components, drawn by their weights, and the share of each."""
        # The last component is the white one, which has no examples.
        weights = self.model.weights[:-1]
        if len(weights) <= count:
            return torch.arange(len(weights)), weights / weights.sum()
        turns = (torch.arange(count) + torch.rand((), generator=generator)) / count
        order = torch.randperm(len(weights), generator=generator)
        drawn = torch.searchsorted(weights[order].cumsum(0), turns * weights.sum())
        picked, counts = order[drawn.clamp(max=len(order) - 1)].unique(return_counts=True)
        return picked, counts / count

    def draw(
        self, components: Tensor, shares: Tensor, count: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """New users' channels near these components, and the weight of each.

        Strong channels dominate the mean error, so they are importance-sampled by power. Where a
        source is one or two examples, its own would bias the error low. So a neighbour's stands
        in, tilted to the same angle: that differs from it about as a new user does.
        """
        model, sources = self.model, self.sources
        means = self._powers.mean(1)
        probabilities = shares * means[model.sources[components]]
        components = components[torch.multinomial(probabilities, count, True, generator=generator)]
        own = model.sources[components]
        neighbours = min(_STAND_INS, sources.nearest.shape[1])
        rank = torch.randint(neighbours, (count,), generator=generator)
        is_own = torch.rand(count, generator=generator) > _STAND_IN_SHARE / sources.counts[own]
        source = own.where(is_own, sources.nearest[own, rank])
        member = torch.multinomial(self._powers[source], 1, generator=generator)[:, 0]
        h = sources.library.draw(sources.members[source, member], generator)
        jitter = torch.randn(count, model.surface.dims, generator=generator) * model.blur
        tilts = model.tilts[components] + jitter * 2 / torch.tensor(model.surface.sizes)
        if self.smoothing.tilt:
            tilts = tilts + sources.peaks[own] - sources.peaks[source]
        return h * model.turns(tilts), 1 / self._powers[source, member]


class _Fold:
    def __init__(
        self, library: Library, held: Tensor, draws: int, generator: torch.Generator
    ) -> None:
        elements = library.surface.elements
        self._sources = Sources(library, (~held).nonzero()[:, 0], generator)
        index = held.nonzero()[:, 0]
        index = index[torch.randperm(len(index), generator=generator)]
        self._h = library.draw(index[torch.arange(draws) % len(index)], generator)
        pilots = max(2, min(_PILOTS, elements // 4))
        self._noise = elements / _READING_SNR
        self._V = phasor(2 * math.pi * torch.rand(elements, pilots, generator=generator))
        noise = torch.randn(draws, pilots, dtype=torch.complex64, generator=generator)
        self._y = self._h @ self._V + math.sqrt(self._noise) * noise

    def error(self, smoothing: Smoothing) -> float:
        model, V = self._sources.model(smoothing), self._V
        posterior = ConditionedMixture(model.components, model, V, V.shape[1], self._noise)
        return float(power(posterior.mean(posterior.likeliest(self._y, 8)) - self._h).sum())


def _search(folds: list[_Fold], has_vectors: bool) -> Smoothing:
    """Coordinate descent over ``_CANDIDATES``, for as long as the error falls."""
    errors: dict[Smoothing, float] = {}

    def error(smoothing: Smoothing) -> float:
        if smoothing not in errors:
            total = sum(fold.error(smoothing) for fold in folds)
            errors[smoothing] = total if math.isfinite(total) else math.inf
        return errors[smoothing]

    best = _START if has_vectors else _START._replace(vectors=0)
    for name in (*_CANDIDATES, "tilt", "blur"):
        candidates = _CANDIDATES[name] if has_vectors or name != "vectors" else (0,)
        start = candidates.index(getattr(best, name))
        for values in (candidates[start + 1 :], candidates[:start][::-1]):
            moved = False
            for value in values:
                trial = best._replace(**{name: value})
                if not error(trial) < _GAIN * error(best):
                    break
                best, moved = trial, True
            if moved:
                break
    return best


def learn(library: Library) -> Learned:
    """Cached, since a sweep, or a design and its scores, learns the same examples repeatedly."""
    is_small = sum(x.numel() for x in library.contents()) <= _KEPT_ENTRIES
    return (_learned if is_small else _learned.__wrapped__)(library)


@lru_cache(maxsize=4)
@torch.inference_mode(False)
@torch.no_grad()
def _learned(library: Library) -> Learned:
    generator = stream(0, "mixture")
    count = library.count
    smoothing = _ALONE
    if count > 1:
        used = min(_FOLDS, count, math.ceil(_ENOUGH * _FOLDS / count))
        turn = torch.randperm(count, generator=generator) % _FOLDS
        folds = [_Fold(library, turn == fold, _DRAWS // used, generator) for fold in range(used)]
        smoothing = _search(folds, library.vectors is not None)
    sources = Sources(library, torch.arange(count), generator)
    return Learned(sources.model(smoothing), sources, smoothing)
