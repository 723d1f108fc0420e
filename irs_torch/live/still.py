"""The default estimator's posterior of one user, kept up to date as readings come.

It is fitted afresh whenever the readings have grown by a share, with the last fit's hypotheses
among the starts, so the mean cost of a reading stays level. In between, ``filtered`` updates it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from irs_torch.estimators import inferred
from irs_torch.estimators.decisions import scored
from irs_torch.estimators.interface import Fit, Inferred, Problem
from irs_torch.estimators.power.paths import TEMPER
from irs_torch.live.watch import Watch
from irs_torch.physics.posterior import Gaussians, mixed
from irs_torch.physics.receivers.likelihood import Likelihood
from irs_torch.utils.tensors import SINGLE, TINY, positive, power

# With fewer readings, a fit's few hypotheses miss too much of the posterior to steer by.
FIRST_FIT = 12
# The next fit comes after this share more readings, and at least so many.
_GROWTH, _GAP = 0.2, 6
# A fit searches for paths again once the readings have grown by a factor, which is smaller while
# ``_uncertainty`` is above _UNSURE.
_SURE_GROWTH, _UNSURE_GROWTH, _UNSURE = 2.5, 1.3, 0.4
# Noise beyond what repeats show is at most this share of the readings' variation. Otherwise a fit
# takes scatter for noise, its draws stop varying, and the search stalls.
_MODEL_ERROR = 0.2
# The hypotheses that the filter follows, and the rows of each one's covariance.
_HYPOTHESES, _RANK = 6, 256
# Below this share of the readings' variation, single precision cannot follow the noise.
_LEAST_NOISE = 1e-6


def filtered(
    posterior: Gaussians, law: Likelihood, setting: Tensor, y: Tensor, typical: float
) -> tuple[float, float]:
    """Update each Gaussian in place by Potter's square-root Kalman filter, and its weight by the
    reading's predictive density. States past the direct path are updated too, but not observed.

    The reading is linearised as in ``receivers.likelihood``. ``typical`` is an uncensored reading,
    which tells a clipped one from a floored one. Returns the probability that the reading is no
    outlier, and its surprise: its log likelihood ratio as an outlier against this posterior.
    """
    weights, means, rows = posterior.weights[0], posterior.means[0], posterior.rows[0]
    scale = posterior.scale[0]
    v = pad(pad(setting, (0, 1), value=1.0), (0, means.shape[1] - len(setting) - 1))
    field, spread = means @ v, (rows @ v.to(SINGLE)).to(v)
    # The law of complex outliers is centred on zero.
    centre, back = law.origin((weights * field).sum()), law.axis(spread).conj()[:, None]
    cavity = law.cavity((field - centre) * back[:, 0], spread * back)
    y, typical = (y / scale - centre) * back, typical / float(scale)
    seen = law.linearised(y, cavity, posterior.noise.T, posterior.floor[0], typical)
    for e, value, D in zip((seen.direction / back).T, seen.value.T, seen.variance.T, strict=True):
        a = (spread * e.conj()[:, None]).real
        total = a.square().sum(1) + D
        gain = mixed((a / total[:, None])[:, None], rows)
        means += gain[:, 0] * (value - ((means @ v - centre) * e.conj()).real)[:, None]
        a = a / (1 + (D / total).sqrt())[:, None]
        parts = torch.view_as_real(rows).flatten(2)
        parts.baddbmm_(a.float()[..., None], torch.view_as_real(gain).flatten(2), alpha=-1)
        spread = spread - a * (gain.to(v) @ v)
    density = seen.log_density[:, 0].nan_to_num(-1e30, neginf=-1e30)
    joint = weights.log() + density
    weights.copy_(positive((weights.log() + TEMPER * density).softmax(0)))
    surprise = seen.log_broad[0, 0] - joint.logsumexp(0)
    return float(joint.softmax(0) @ seen.inlier[:, 0]), float(surprise)


class LiveFit(ABC):
    """What the loop knows of one user. Settings are physical coefficients (elements,), and readings
    are as ``accept`` marks them.

    ``is_due`` says that ``posterior`` will make a new fit, and ``is_lost`` that the channel has
    changed. ``replay`` is a setting that must be read again to tell.
    """

    known: Problem

    @property
    def is_due(self) -> bool:
        return False

    @property
    @abstractmethod
    def is_lost(self) -> bool: ...

    @property
    def replay(self) -> Tensor | None:
        return None

    @abstractmethod
    def restart(self) -> None:
        """Set all readings aside. The next ones must be an opening."""

    @abstractmethod
    def update(self, setting: Tensor, y: Tensor) -> float:
        """Returns the probability that the reading is no outlier."""

    def revise(self, marked: Callable[[Tensor], Tensor]) -> None:  # noqa: B027
        """Mark the readings anew, once a meter's ceiling shows."""

    @abstractmethod
    def posterior(self) -> Gaussians: ...

    def refitted(self, searches: bool) -> Gaussians:
        """The posterior of a fit to all readings, which ``searches`` for paths afresh or not."""
        return self.posterior()

    def still(self) -> "StillFit | None":
        """The fit of one still field that a board can be checked on."""
        return None

    @abstractmethod
    def summary(self) -> Fit: ...


def _uncertainty(posterior: Gaussians) -> float:
    """The share of the channel's power that lies outside the likeliest hypothesis's mean."""
    weights, means = posterior.weights[0], posterior.means[0, :, :-1]
    along = power(means @ normalize(means[weights.argmax()], dim=0).conj())
    total = power(means).sum(1) + posterior.rows[0, ..., :-1].norm(dim=(1, 2)).square()
    return float(1 - weights @ along / (weights @ total + TINY))


class StillFit(LiveFit):
    """Of one field that does not move. ``typical`` is the mean size of the uncensored readings."""

    def __init__(self, known: Problem, growth: float = _GROWTH) -> None:
        self.known, self._growth, self.typical = known, growth, 0.0
        self._outdated: list[Tensor] = []
        self.settings: list[Tensor] = []
        self.restart()

    def restart(self) -> None:
        self._outdated, self.settings, self._watch = self._outdated + self.settings, [], Watch()
        self.readings: list[Tensor] = []
        self._last: tuple[Inferred, Gaussians] | None = None
        self._fitted_at = self._searched_at = 0

    @property
    def is_lost(self) -> bool:
        return self._watch.has_changed

    @property
    def replay(self) -> Tensor | None:
        return self._watch.replay

    @property
    def is_due(self) -> bool:
        due = self._fitted_at + max(_GAP, self._growth * self._fitted_at)
        return not self._last or len(self.readings) >= due

    def update(self, setting: Tensor, y: Tensor) -> float:
        self.settings.append(setting)
        self.readings.append(y)
        if not self._last or y.isnan():
            return 1.0
        posterior, law = self._last[1], self.known.receiver.likelihood
        deviation = float((posterior.noise_power() - posterior.floor_power()).sqrt())
        inlier, surprise = filtered(posterior, law, setting, y, self.typical)
        self._watch.update(setting, law.values(y), surprise, deviation)
        return inlier

    def revise(self, marked: Callable[[Tensor], Tensor]) -> None:
        """The last fit used the old marks, so a new search is due."""
        self.readings, self._watch = list(map(marked, self.readings)), Watch()
        self._fitted_at = self._searched_at = 0

    def refitted(self, searches: bool) -> Gaussians:
        if self._last and (self._searched_at if searches else self._fitted_at) == len(
            self.readings
        ):
            return self._last[1]
        played, y = torch.stack(self.settings), torch.stack(self.readings)
        earlier, fields, growth = None, None, _UNSURE_GROWTH
        if self._last:
            earlier, posterior = self._last
            fields = self.known.physics.fields(posterior.restored(posterior.means), played)[0]
            growth = _SURE_GROWTH if _uncertainty(posterior) < _UNSURE else _UNSURE_GROWTH
        searches |= len(y) >= growth * self._searched_at
        self._searched_at = len(y) if searches else self._searched_at
        known = replace(self.known.playing(played), model_error=_MODEL_ERROR)
        found = inferred(known, y, earlier, searches, fields)
        posterior = found.gaussians(_HYPOTHESES, _RANK)
        posterior = replace(
            posterior, means=posterior.means.clone(), noise=posterior.noise.clamp(min=_LEAST_NOISE)
        )
        self.typical = float(known.receiver.likelihood.exact(y).abs().nanmean())
        self._last, self._fitted_at = (found, posterior), len(y)
        return posterior

    def posterior(self) -> Gaussians:
        return self._last[1] if self._last and not self.is_due else self.refitted(False)

    def still(self) -> "StillFit":
        return self

    def summary(self) -> Fit:
        """Of a fit to all readings. Those from before a restart count as outliers."""
        self.refitted(False)
        assert self._last
        found = scored(self.known, self._last[0].summary())
        if not self._outdated:
            return found
        fields = self.known.physics.fields(found.mean(), torch.stack(self._outdated))
        return replace(
            found,
            field=torch.cat([fields, found.field], 1),
            outliers=pad(found.outliers, (fields.shape[1], 0), value=True),
            left_out=torch.cat([fields, found.left_out], 1),
        )
