"""One step of a hypothesis: a set of paths, with or without scatter, as a Gaussian posterior.

``Features`` and the likelihood make the readings linear in Gaussian weights, and ``gaussian``
solves for those. The step then moves the paths and the cavities. It also sets the noise, and each
variance v of scatter, smooth error and drift, by MacKay's fixed point of the evidence (Neural
Computation 4, 1992): v <- v |w|^2 / gamma, where w are its mean weights, and gamma of them are
determined by the readings.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.amplitudes.gaussian import Marginals, Solved, linear_model
from irs_torch.estimators.amplitudes.model import (
    DRIFT,
    LEAST_NOISE,
    SCATTER,
    Features,
    Hypotheses,
    Model,
)
from irs_torch.estimators.amplitudes.readings import Readings, log_occam
from irs_torch.estimators.batches import taken
from irs_torch.physics.receivers.likelihood import MOST_DRIFT, Cavity
from irs_torch.utils.tensors import positive, power

# The largest factor by which a step moves a variance.
_FASTEST = 5.0
# The variance of a cavity, at most: the larger of this share of the reading's power, and this many
# times that of the noise and the scatter.
_OF_POWER, _OF_DIFFUSE = 0.1, 10.0
# The floor is shrunk to zero unless its squared z-score is above this (James-Stein).
_FLOOR_THRESHOLD = 4.0


class Outcome(NamedTuple):
    """A hypothesis's log evidence and posterior means.

    ``fitted`` (B, K) is the field with its drift, and ``left_out`` its cavity's mean. ``inlier``
    and ``log_density`` (B, K) are as in ``Observations``.
    """

    evidence: Tensor
    params: Tensor
    gains: Tensor
    fitted: Tensor
    left_out: Tensor
    inlier: Tensor
    log_density: Tensor


class Linearisation:
    """The Gaussian posterior of hypotheses that all have scatter, or all have none."""

    def __init__(self, model: Model, state: Hypotheses, readings: Readings) -> None:
        self._model, self._state, readings = model, state, taken(readings, state.owner)
        self.has_scatter = bool(state.has_scatter.any())
        self._most_drift = MOST_DRIFT**2 * readings.level
        self._most_noise = model.most_noise(readings)
        noise = state.noise[:, None] + readings.spread[:, None] / readings.repeats
        self._cavity = Cavity(state.mean, state.along, state.across)
        self.observed = model.law.linearised(readings.y, self._cavity, noise, state.floor)
        self.features = Features(model, state, readings)
        self.linear = linear_model(
            model.scatter if self.has_scatter else model.no_scatter,
            state.variances[:, SCATTER],
            self.features.field,
            self.observed.direction,
            self.observed.variance,
        )
        self.values = self.observed.value[:, None]

    def draw(self, weights: Tensor, modes: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Channels (B, R, elements) and direct paths (B, R), from standard normal numbers.

        A draw from the prior is corrected by its residual (Matheron's rule). Zeros give the mean.
        """
        linear = self.linear
        modes = modes[..., : linear.variances.shape[1]] * linear.variances.sqrt()[:, None]
        simulated = linear.observe(weights, modes) + noise * linear.D.sqrt()[:, None]
        correction = linear.solve(self.values - simulated)
        weights = weights + correction.weights
        channel = self.features.channel(weights)
        if self.has_scatter:
            channel = channel + self._model.modes.synthesise(modes + correction.modes)
        return channel, self.features.direct(weights) - channel @ self._model.mean_setting

    def _totals(self, kinds: Tensor, features: Tensor, rows: Tensor) -> Tensor:
        """Sums (B, 6) for the five variances and the noise, of values by feature and by row."""
        _, smooth, _, drift = (x.sum(1) for x in features.split(self.features.sizes, 1))
        noise = self._state.noise / 2 * (self.observed.inlier * rows).sum(1)
        return torch.cat([kinds, torch.stack([smooth, drift, noise], 1)], 1).clamp(min=0)

    def _variances(self, solved: Solved, marginals: Marginals) -> tuple[Tensor, Tensor]:
        """The factors (B, 6) that move the variances and the noise, and their log Occam factor."""
        linear = self.linear
        shares = power(solved.modes[:, 0]) / positive(linear.variances.square())
        kinds = 2 * linear.theta * (shares @ linear.scatter.spectra.T)
        squares = self._totals(kinds, solved.weights[:, 0].square(), solved.alpha[:, 0].square())
        determined = self._totals(marginals.kinds, marginals.features, marginals.precision)
        factors = ((squares + 1e-3) / (determined + 1e-3)).clamp(1 / _FASTEST, _FASTEST)
        occam = log_occam(determined[:, :DRIFT].sum(1)) + log_occam(determined[:, DRIFT:]).sum(1)
        return factors, occam

    def _floor(self, solved: Solved) -> tuple[Tensor, Tensor]:
        """A Newton step on the constant noise power, shrunk towards none; its log Occam factor."""
        gradient, information = (solved.alpha * self.observed.by_floor[:, None]).sum(-1).T
        information = positive(information)
        floor = (self._state.floor + gradient / information).clamp(min=0)
        score = (floor.square() * information).clamp(min=_FLOOR_THRESHOLD)
        shrinkage = 1 - _FLOOR_THRESHOLD / score
        return floor * shrinkage, log_occam(5 * self._state.floor.square() * information)

    def _cavities(
        self, fitted: Tensor, alpha: Tensor, marginals: Marginals
    ) -> tuple[Cavity, Tensor]:
        """Each reading's cavity, and its leave-one-out field.

        A reading that alone fixes a path, as a sweep's peak does, is only partly removed from its
        cavity. Otherwise that would cover every phase, and the path would average to zero.
        """
        along = (1 / marginals.precision - self.observed.variance).clamp(min=0)
        diffuse = self._state.noise + self._state.variances[:, SCATTER].sum(1)
        widest = (_OF_POWER * power(fitted)).maximum(_OF_DIFFUSE * diffuse[:, None])
        shift, kept = self.observed.direction * alpha, along.minimum(widest)
        across = marginals.tangential.clamp(min=0).minimum(widest)
        return Cavity(fitted - shift * kept, kept, across), fitted - shift * along

    def step(self, fits_floor: bool, damping: float) -> tuple[Outcome, Hypotheses]:
        """The posterior as it stands, and the hypotheses that the next step starts from.

        Their cavities move by the share ``damping`` of the way.
        """
        state, observed, linear, features = self._state, self.observed, self.linear, self.features
        solved = linear.solve(torch.cat([self.values, observed.by_floor[:, None]], 1))
        marginals, alpha = linear.marginals(), solved.alpha[:, 0]
        weights = solved.weights[:, :1]
        terms, steady = weights.mT * features.field, sum(features.sizes[:-1])
        field = terms[:, :steady].sum(1) + solved.modes[:, 0] @ linear.scatter.F.T
        fitted = field + terms[:, steady:].sum(1)
        params, gains = features.moved(weights[:, 0])
        factors, occam = self._variances(solved, marginals)
        variances = state.variances * factors[:, :-1]
        variances[:, DRIFT].clamp_(max=self._most_drift)
        floor, floor_occam = self._floor(solved)

        distance = (alpha * self.values[:, 0]).sum(1)
        gaussian = -(distance + linear.log_determinant + alpha.shape[1] * math.log(2 * math.pi)) / 2
        evidence = gaussian + observed.log_scale + features.log_prior + occam + floor_occam
        evidence = evidence.where(evidence.isfinite() & fitted.isfinite().all(1), -math.inf)
        cavity, left_out = self._cavities(fitted, alpha, marginals)
        outcome = Outcome(
            evidence, params, gains, fitted, left_out, observed.inlier, observed.log_density
        )
        return outcome, Hypotheses(
            state.owner,
            params,
            gains,
            features.direct(weights)[:, 0],
            variances,
            (state.noise * factors[:, -1]).minimum(self._most_noise).clamp(min=LEAST_NOISE),
            floor if fits_floor else state.floor,
            field,
            *(old.lerp(new, damping) for old, new in zip(self._cavity, cavity, strict=True)),
        )
