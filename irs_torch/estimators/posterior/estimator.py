"""From a measurement's readings to its posterior, a channel, a setting and their expected error.

The channel is the posterior mean, or one hypothesis's mean if that has less expected error in dB.
The setting has the highest expected power in dB. The outliers are the repeats that ``readings``
outvotes, and the readings that the best hypothesis more likely than not takes for outliers.

A fit is trusted if either its paths pass the test in ``trust``, or its evidence is 50 times that of
``null``, with a margin. docs/reference/posterior.md has the formulas. Readings that have nothing to
do with the surface pass each test at most 2% of the time; the second, by Markov's inequality.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.core import limits
from irs_torch.core.errors import warn
from irs_torch.estimators.batches import joined, ranks, taken
from irs_torch.estimators.decisions import least_log_error, scored
from irs_torch.estimators.interface import Fit, Knowledge, Summary
from irs_torch.estimators.posterior.hypotheses import Outcome
from irs_torch.estimators.posterior.inference import Inference
from irs_torch.estimators.posterior.mixture import Ensemble
from irs_torch.estimators.posterior.model import Hypotheses, Model
from irs_torch.estimators.posterior.null import null_evidence
from irs_torch.estimators.posterior.readings import Readings, variation
from irs_torch.estimators.posterior.resumed import Earlier
from irs_torch.estimators.posterior.starts import Proposer, Starts
from irs_torch.estimators.posterior.unseen import HiddenPaths, half_conjugated
from irs_torch.model.tensors import power, squared, stream
from irs_torch.scenario.physics import Draws
from irs_torch.scenario.posterior import DRAWS

# The log of the number of kinds of hypothesis that share the prior.
_LOG_KINDS = 2.0
# The paths' test assumes white noise. What drift adds to the null's log evidence counts against it
# past the first of these, and voids it past the second.
_SLIGHT_DRIFT, _CLEAR_DRIFT = 2.0, 12.0
# Past this expected loss, a pattern with blind places steers only by what it has read.
_LONG_SHOT_DB = 3.0
# The log prior odds for the search's own paths, in choosing which paths to report.
_DECISIVE = 3.0
# The measurements of one batch, times their pilots and elements together.
_BLOCK = 2**15


def explained_share(known: Knowledge, y: Tensor, field: Tensor) -> Tensor:
    """The share (T,) of the variation of the readings, those that are NaN aside."""
    total = variation(y, known.receiver)
    residual = known.receiver.residual(y, field).square().nansum(1)
    varies = total > 1e-20 * squared(y).nansum(1)
    return (1 - residual / total).where(varies, 0).clamp(min=0)


class Fitted(NamedTuple):
    """All hypotheses of readings y, before anything is decided.

    ``outliers`` are outvoted repeats. ``is_best`` and ``log_nfa`` are those of the search's starts.
    """

    y: Tensor
    readings: Readings
    outliers: Tensor
    is_best: Tensor
    log_nfa: Tensor
    state: Hypotheses
    outcome: Outcome
    evidence: Tensor
    mixture: Ensemble


class PathsAndScatter:
    """Takes complex readings (T, pilots)."""

    draws = DRAWS
    kinds = Model, Proposer

    def __init__(self, known: Knowledge, model_error: float = math.inf) -> None:
        self.known, self.model = known, self.kinds[0](known, model_error)
        self.proposer, self.hidden = self.kinds[1](self.model), HiddenPaths(self.model)

    @cached_property
    def is_mirrored(self) -> bool:
        """Whether a channel's conjugate is as likely as itself, and needs another setting."""
        return False

    def starts(self, readings: Readings) -> tuple[Starts, Starts, Tensor]:
        return self.proposer(readings)

    def pooled(self, x: Tensor) -> Tensor:
        """Values of measurements or their hypotheses, summed over those that share their paths."""
        return x

    def _paths(self, fitted: Fitted, channel: Tensor) -> tuple[Tensor, Tensor]:
        """The places and gains of the best hypothesis that has paths, or as many as were told."""
        state, outcome, readings = fitted.state, fitted.outcome, fitted.readings
        count, told = (state.gains != 0).sum(1), self.known.belief.paths
        # The first hypotheses are the starts, without scatter.
        evidence = fitted.evidence + pad(
            _DECISIVE * fitted.is_best, (0, len(count) - len(fitted.is_best))
        )
        evidence = evidence.where(count == told if told else count > 0, -math.inf)
        best = (ranks(state.owner, evidence) == 0).nonzero()[:, 0]
        best = best[state.owner[best].argsort()]
        gains = outcome.gains[best].nan_to_num(0)
        order = self.pooled(power(gains)).argsort(dim=1, descending=True, stable=True)
        places = outcome.places[best].take_along_dim(order[..., None], 1).nan_to_num(0)
        gains = gains.gather(1, order) * (readings.scale * readings.varies)[:, None]
        overlap = (self.model.waves.synthesise(places, gains).conj() * channel).sum(-1)
        return places, gains * self.known.receiver.turn(overlap)[:, None]

    def _scatter(
        self, fitted: Fitted, draws: Tensor, slots: Tensor, places: Tensor, gains: Tensor
    ) -> Tensor:
        """The share (T,) of the draws' power outside the reported paths.

        A draw from a mirror image or an alias is held against as many of its own paths instead.
        """
        synthesise, index = self.model.waves.synthesise, fitted.mixture.index
        own = fitted.outcome.gains[index].nan_to_num(0) * fitted.readings.scale[:, None, None]
        rank = own.abs().argsort(dim=-1, descending=True).argsort(-1)
        own = own * (rank < (gains != 0).sum(1)[:, None, None])
        own = synthesise(fitted.outcome.places[index].nan_to_num(0), own)
        own = own.take_along_dim(slots[..., None], 1)
        own *= self.known.receiver.turn((own.conj() * draws).sum(-1))[..., None]
        outside = [power(draws - x).sum(-1) for x in (own, synthesise(places, gains)[:, None])]
        return self.pooled(torch.minimum(*outside).sum(1)) / self.pooled(power(draws).sum((1, 2)))

    def _mean(self, means: Draws, weights: Tensor) -> Draws:
        return (weights[..., None] * means[0]).sum(1), (weights * means[1]).sum(1)

    def _channel(self, mean: Draws, means: Draws, draws: Draws, odds: Tensor) -> Draws:
        """The odds of scatter are undone here, since they would cost clean paths their bound."""
        channels, directs = (
            torch.cat([a[:, None], b], 1) for a, b in zip(mean, means, strict=True)
        )
        pick = least_log_error(channels, draws[0], 1 / odds)
        rows = torch.arange(len(channels), device=pick.device)
        return channels[rows, pick], directs[rows, pick]

    def _setting(self, mean: Draws, means: Draws, weights: Tensor, draws: Draws) -> Tensor:
        """The best for the hypotheses' means; or for the part of their mean that was read."""
        known, (channel, direct) = self.known, mean
        if self.is_mirrored:
            means = half_conjugated(x.repeat_interleave(2, 1) for x in means)
            weights = weights.repeat_interleave(2, 1) / 2
        physical = known.physics.physical
        modes = physical(means[0]), means[1]
        setting = known.goal.hedged((physical(channel), direct), modes, weights)
        if not self.hidden.share or known.link:
            return setting
        # In the pattern's null space the mean is pure extrapolation, which may be far off.
        seen = self.hidden.seen(channel)
        direct = direct + (channel - seen) @ self.model.mean_setting
        safe = known.goal.ideal(physical(seen), direct)
        loss = known.goal.regret_db((physical(draws[0]), draws[1]), setting)
        return setting.where((loss < _LONG_SHOT_DB)[:, None], safe)

    def _field(self, field: Tensor, floor: Tensor, readings: Readings) -> Tensor:
        """A field at each distinct setting, as every pilot would read it."""
        field = readings.restored(field.nan_to_num(0))[:, self.model.repeats.index]
        return self.model.law.noise_free(field, floor) + 0j

    def _log_false_alarms(self, readings: Readings, best: Outcome, of_paths: Tensor) -> Tensor:
        null, drift = null_evidence(self.model.law, readings, best)
        # Rows need not be independent of each other, so each counts only by its share.
        against, drift = (
            self.pooled(x.nan_to_num(0) * readings.varies) / self.known.link.rows
            for x in (null - best.evidence, drift)
        )
        of_paths = (of_paths + (drift - _SLIGHT_DRIFT).clamp(min=0)).where(drift < _CLEAR_DRIFT, 0)
        return of_paths.fmin(against + _LOG_KINDS) * (self.pooled(readings.varies) > 0)

    def fitted(self, y: Tensor, earlier: Earlier | None = None, searches: bool = True) -> Fitted:
        """For readings (T, pilots). One user's ``earlier`` hypotheses may stand in for a search."""
        model = self.model
        readings, outliers = model.repeats.merged(y, self.known.receiver)
        inference = Inference(model, readings)
        parts = inference.continued(earlier.resumed(model, readings)) if earlier else []
        is_best, log_nfa = y.real[:0, 0], torch.zeros_like(readings.scale)
        if searches:
            starts, empty, log_nfa = self.starts(readings)
            parts, is_best = [inference.fitted(starts, empty), *parts], starts.is_best
        state, outcome = map(joined, zip(*parts, strict=True))
        evidence = self.pooled(outcome.evidence.clamp(min=-1e30) * readings.varies[state.owner])
        mixture = Ensemble(model, state, evidence, readings)
        return Fitted(y, readings, outliers, is_best, log_nfa, state, outcome, evidence, mixture)

    def _completed(self, draws: Draws, hidden: Tensor, generator: torch.Generator | None) -> Draws:
        """Draws of the hypotheses, with what the pattern cannot see."""
        draws = self.hidden.added(draws, hidden, generator)
        return half_conjugated(draws) if self.is_mirrored else draws

    def summarised(self, fitted: Fitted) -> Summary:
        known, model, readings, mixture = self.known, self.model, fitted.readings, fitted.mixture
        means, draws, slots = mixture.means_and_draws(
            self.draws, generator := stream(0, "posterior")
        )
        mean = self._mean(means, mixture.weights)
        channel, direct = self._channel(mean, means, draws, mixture.odds.gather(1, slots))
        places, gains = self._paths(fitted, channel)
        scatter = self._scatter(fitted, draws[0], slots, places, gains)
        hidden = self.hidden.probability(readings.y, fitted.state.noise[mixture.index[:, 0]])
        draws = self._completed(draws, hidden, generator)

        # What is said of each reading comes from the likeliest hypothesis alone.
        best = taken(fitted.outcome, mixture.index[:, 0])
        floor = fitted.state.floor[mixture.index[:, 0]] * readings.scale**2
        field, left_out = (self._field(x, floor, readings) for x in (best.fitted, best.left_out))
        is_outlier = (best.inlier < 0.5) & readings.varies[:, None]
        outliers = fitted.outliers | (is_outlier[:, model.repeats.index] & ~fitted.y.isnan())

        # A hidden common phase is reported as that which makes the direct path real.
        turn = known.receiver.turn(direct.conj())[:, None]
        fit = Fit(
            known.physics.physical(channel * turn),
            direct.where(turn[:, 0] == 1, direct.abs() + 0j),
            places[..., : model.waves.dims],
            gains * turn,
            self._setting(mean, means, mixture.weights, draws),
            field,
            explained_share(known, fitted.y.masked_fill(outliers, math.nan), field),
            self._log_false_alarms(readings, best, fitted.log_nfa),
        )

        def as_reported(draws: Draws) -> Draws:
            return known.physics.physical(draws[0] * turn[..., None]), draws[1] * turn

        def sample(count: int, generator: torch.Generator | None) -> Draws:
            fresh = mixture.means_and_draws(count, generator)[1]
            return as_reported(self._completed(fresh, hidden, generator))

        figures = {"outliers": outliers, "floor": floor, "left_out": left_out}
        found = Summary.of(fit, sample, scatter=scatter.nan_to_num(0).clamp(max=1), **figures)
        return self.finished(found, as_reported(draws))

    def finished(self, found: Summary, draws: Draws) -> Summary:
        """With the expected loss and power of the setting."""
        return scored(self.known, found, draws)

    def posterior(self, y: Tensor) -> Summary:
        if not self.model.fits_scatter:
            warn(
                "scatter is left out of a fit this large, so its expected loss may be too low; use "
                f"at most {limits.SCATTER_UNKNOWNS // 2} distinct settings"
            )
        rows = self.known.link.rows
        size = rows * max(1, _BLOCK // (rows * sum(self.known.W.shape)))
        parts = y.flatten(0, -2).split(size)
        return Summary.joined([self.summarised(self.fitted(part)) for part in parts])

    def __call__(self, y: Tensor) -> Fit:
        return self.posterior(y).fit
