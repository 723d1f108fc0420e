"""The default estimator's posterior of one user, kept up to date as readings come.

It is fitted afresh whenever the readings have grown by a share, with the last fit's hypotheses
among the starts. So the cost of a reading stays level. In between, ``filter`` takes them in.
"""

from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.adaptive.filter import GaussianSum
from irs_torch.adaptive.interface import SINGLE
from irs_torch.estimators.interface import Knowledge, Posterior
from irs_torch.estimators.posterior.estimator import Fitted, PathsAndScatter
from irs_torch.estimators.posterior.model import Hypotheses
from irs_torch.estimators.posterior.resumed import Earlier

# With fewer readings, a fit's few hypotheses miss too much of the posterior to steer by.
FIRST_FIT = 12
# The next fit comes after this share more readings, and at least so many.
_GROWTH, _GAP = 0.2, 6
# A fit searches for paths once the readings have grown by a factor; a smaller one while unsure.
_SURE_GROWTH, _UNSURE_GROWTH, _UNSURE = 2.5, 1.3, 0.4
# The most of the readings' variation that repeats and yet is not the channel. A fit that takes more
# for noise would stop exploring, and so never learn better.
_MODEL_ERROR = 0.2
# The hypotheses that the filter follows, and the rows of each one's covariance.
_HYPOTHESES, _RANK = 6, 256
# Below this share of the readings' variation, single precision cannot follow the noise.
_LEAST_NOISE = 1e-6


class LivePosterior:
    """Settings are physical coefficients (elements,), and readings as ``accept`` marks them."""

    def __init__(self, known: Knowledge) -> None:
        self.known = known
        self.settings: list[Tensor] = []
        self.readings: list[Tensor] = []
        self._fit: tuple[PathsAndScatter, Fitted, Hypotheses, GaussianSum] | None = None
        self._fitted = self._searched = 0

    @property
    def is_due(self) -> bool:
        """Whether ``belief`` will make a new fit."""
        due = self._fitted + max(_GAP, _GROWTH * self._fitted)
        return not self._fit or len(self.readings) >= due

    def update(self, setting: Tensor, y: Tensor) -> float:
        """Returns the probability that the reading is no outlier."""
        self.settings.append(setting)
        self.readings.append(y)
        return self._fit[-1].update(setting, y) if self._fit and not y.isnan() else 1.0

    def _refitted(self) -> tuple[PathsAndScatter, Fitted, Hypotheses, GaussianSum]:
        if self._fit and self._fitted == len(self.readings):
            return self._fit
        played, earlier = torch.stack(self.settings), None
        known = replace(self.known, W=self.known.physical(played).mH.resolve_conj())
        if self._fit:
            before, fitted, state, belief = self._fit
            earlier = Earlier(state, before.model, fitted.readings, belief.fields(played))
        estimator, count = PathsAndScatter(known, _MODEL_ERROR), len(played)
        growth = _SURE_GROWTH if earlier and belief.uncertainty() < _UNSURE else _UNSURE_GROWTH
        searches = count >= growth * self._searched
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
        )
        self._fit, self._fitted = (estimator, fitted, state, belief), len(self.readings)
        return self._fit

    def belief(self) -> GaussianSum:
        return (self._fit if self._fit and not self.is_due else self._refitted())[-1]

    def posterior(self) -> Posterior:
        """Of a fit to all readings."""
        estimator, fitted, _, _ = self._refitted()
        return estimator.summarised(fitted)
