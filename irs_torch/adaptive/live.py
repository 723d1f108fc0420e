"""The default estimator's posterior of one user, kept up to date as readings come.

It is fitted afresh whenever the readings have grown by a share, with the last fit's hypotheses
among the starts. So the cost of a reading stays level. In between, ``filter`` takes them in.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.adaptive.filter import GaussianSum
from irs_torch.adaptive.watch import Watch
from irs_torch.estimators import kind_of
from irs_torch.estimators.interface import Knowledge, Summary
from irs_torch.estimators.posterior.estimator import Fitted, PathsAndScatter
from irs_torch.estimators.posterior.model import Hypotheses
from irs_torch.estimators.posterior.resumed import Earlier
from irs_torch.model.tensors import SINGLE

# With fewer readings, a fit's few hypotheses miss too much of the posterior to steer by.
FIRST_FIT = 12
# The next fit comes after this share more readings, and at least so many.
_GROWTH, _GAP = 0.2, 6
# A fit searches for paths once the readings have grown by a factor; a smaller one while unsure.
_SURE_GROWTH, _UNSURE_GROWTH, _UNSURE = 2.5, 1.3, 0.4
# Noise beyond what repeats show is at most this share of the readings' variation. Otherwise a fit
# takes scatter for noise, its draws stop varying, and the search stalls.
_MODEL_ERROR = 0.2
# The hypotheses that the filter follows, and the rows of each one's covariance.
_HYPOTHESES, _RANK = 6, 256
# Below this share of the readings' variation, single precision cannot follow the noise.
_LEAST_NOISE = 1e-6


class _Fit(NamedTuple):
    """The last fit, the hypotheses of it that the filter follows, and that filter."""

    estimator: PathsAndScatter
    fitted: Fitted
    state: Hypotheses
    belief: GaussianSum


class LiveFit:
    """Settings are physical coefficients (elements,), and readings as ``accept`` marks them."""

    def __init__(self, known: Knowledge, growth: float = _GROWTH) -> None:
        self.known, self._growth = known, growth
        self._kind = cast(type[PathsAndScatter], kind_of("posterior", known.receiver))
        self._outdated: list[Tensor] = []
        self.settings: list[Tensor] = []
        self.restart()

    def restart(self) -> None:
        """Set all readings aside. The next ones must be an opening."""
        self._outdated, self.settings, self._watch = self._outdated + self.settings, [], Watch()
        self.readings: list[Tensor] = []
        self._fit: _Fit | None = None
        self._fitted = self._searched = 0

    @property
    def is_lost(self) -> bool:
        return self._watch.has_changed

    @property
    def replay(self) -> Tensor | None:
        return self._watch.replay

    @property
    def is_due(self) -> bool:
        """Whether ``posterior`` will make a new fit."""
        due = self._fitted + max(_GAP, self._growth * self._fitted)
        return not self._fit or len(self.readings) >= due

    def update(self, setting: Tensor, y: Tensor) -> float:
        """Returns the probability that the reading is no outlier."""
        self.settings.append(setting)
        self.readings.append(y)
        if not self._fit or y.isnan():
            return 1.0
        belief = self._fit.belief
        deviation = belief.scale * float(belief.weights @ belief.noise) ** 0.5
        inlier, surprise = belief.update(setting, y)
        self._watch.update(setting, belief.law.values(y), surprise, deviation)
        return inlier

    def revise(self, marked: Callable[[Tensor], Tensor]) -> None:
        """Mark the readings anew. The last fit took them as they were, so a search is due."""
        self.readings, self._watch = list(map(marked, self.readings)), Watch()
        self._fitted = self._searched = 0

    def _refitted(self, searches: bool = False) -> _Fit:
        if self._fit and (self._searched if searches else self._fitted) == len(self.readings):
            return self._fit
        played, earlier = torch.stack(self.settings), None
        if self._fit:
            before, fitted, state, belief = self._fit
            earlier = Earlier(state, before.model, fitted.readings, belief.fields(played))
        estimator, count = self._kind(self.known.playing(played), _MODEL_ERROR), len(played)
        growth = _SURE_GROWTH if earlier and belief.uncertainty() < _UNSURE else _UNSURE_GROWTH
        searches |= count >= growth * self._searched
        self._searched = count if searches else self._searched
        fitted = estimator.fitted(torch.stack(self.readings)[None], earlier, searches)
        state, weights, means, rows = fitted.mixture.gaussians(_HYPOTHESES, _RANK)
        readings = fitted.readings
        noise = state.noise + readings.spread * (not estimator.model.noise_is_known)
        belief = GaussianSum(
            weights.log(),
            means.clone(),
            rows.to(SINGLE).contiguous(),
            noise.clamp(min=_LEAST_NOISE),
            state.floor,
            float(readings.scale),
            played.shape[1],
            law := estimator.model.law,
            typical=float(law.exact(fitted.y).abs().nanmean()),
        )
        self._fit, self._fitted = _Fit(estimator, fitted, state, belief), len(self.readings)
        return self._fit

    def searched(self) -> GaussianSum:
        """The posterior of a fit to all readings that has searched for paths afresh."""
        return self._refitted(searches=True).belief

    def refreshed(self) -> GaussianSum:
        """The posterior of a fit to all readings."""
        return self._refitted().belief

    def posterior(self) -> GaussianSum:
        return (self._fit if self._fit and not self.is_due else self._refitted()).belief

    def summary(self) -> Summary:
        """Of a fit to all readings. Those from before a restart count as outliers."""
        estimator, fitted, _, _ = self._refitted()
        found = estimator.summarised(fitted)
        if not self._outdated:
            return found
        fields = self.known.physics.fields(found.mean(), torch.stack(self._outdated))
        return replace(
            found,
            fit=found.fit._replace(field=torch.cat([fields, found.fit.field], 1)),
            outliers=pad(found.outliers, (fields.shape[1], 0), value=True),
            left_out=torch.cat([fields, found.left_out], 1),
        )
