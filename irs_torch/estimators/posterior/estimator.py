"""From a measurement's readings to its posterior, a channel, a setting and their expected error.

The channel is the posterior mean, or one hypothesis's mean if that has less expected error in dB.
The setting has the highest expected power in dB. The outliers are the repeats that ``readings``
outvotes, and the readings that the best hypothesis more likely than not takes for outliers.

A fit is trusted if either its paths pass the test in ``trust``, or its evidence is 50 times that of
``null``, with a margin. Readings that have nothing to do with the surface pass each at most 2% of
the time; the second, by Markov's inequality.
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
# What the approximate log evidence of amplitudes may be off by, for each reading.
_ERROR_PER_READING = 0.03
# The paths' test assumes white noise. What drift adds to the null's log evidence counts against it
# past the first of these, and voids it past the second.
_SLIGHT_DRIFT, _CLEAR_DRIFT = 2.0, 12.0
# Where a pattern has blind places, a setting that is expected to lose this much is a mere bet.
_LONG_SHOT_DB = 3.0
# Other paths are shown in place of the search's own only for this much more log evidence.
_DECISIVE = 3.0
# A hypothesis is near the mean if they differ by less than this share of its power.
_NEAR = 0.02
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
    margin_per_reading = 0.0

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

    def _paths(
        self, state: Hypotheses, outcome: Outcome, evidence: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The places and gains of the best hypothesis that has paths, or as many as were told."""
        count, told = (state.gains != 0).sum(1), self.known.belief.paths
        evidence = evidence.where(count == told if told else count > 0, -math.inf)
        best = (ranks(state.owner, evidence) == 0).nonzero()[:, 0]
        best = best[state.owner[best].argsort()]
        gains = outcome.gains[best].nan_to_num(0)
        order = self.pooled(power(gains)).argsort(dim=1, descending=True, stable=True)
        places = outcome.places[best].take_along_dim(order[..., None], 1).nan_to_num(0)
        return places, gains.gather(1, order)

    def _mean(self, means: Draws, weights: Tensor) -> Draws:
        return (weights[..., None] * means[0]).sum(1), (weights * means[1]).sum(1)

    def _channel(self, mean: Draws, means: Draws, draws: Draws, importance: Tensor) -> Draws:
        channels, directs = (
            torch.cat([a[:, None], b], 1) for a, b in zip(mean, means, strict=True)
        )
        pick = least_log_error(channels, draws[0], importance)
        rows = torch.arange(len(channels), device=pick.device)
        return channels[rows, pick], directs[rows, pick]

    def _setting(self, mean: Draws, means: Draws, weights: Tensor, draws: Draws) -> Tensor:
        """``hedged_reflection`` over the hypotheses' means, unless blind places make it a bet."""
        known, (channel, direct) = self.known, mean
        if self.is_mirrored:
            means = half_conjugated(x.repeat_interleave(2, 1) for x in means)
            weights = weights.repeat_interleave(2, 1) / 2
        physical = known.physics.physical
        setting = known.goal.hedged(
            (physical(channel), direct), (physical(means[0]), means[1]), weights
        )
        if not self.hidden.share or known.link:
            return setting
        # Only the prior says how strong the unseen is, so a long shot gives way to what was read.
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
        margin = _LOG_KINDS + self.margin_per_reading * readings.y.shape[1]
        return of_paths.fmin(against + margin) * (self.pooled(readings.varies) > 0)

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

    def summarised(self, fitted: Fitted) -> Summary:
        known, model = self.known, self.model
        y, readings, outliers, is_best, log_nfa, state, outcome, evidence, mixture = fitted
        generator = stream(0, "posterior")
        means, draws, importance = mixture.means_and_draws(self.draws, generator)
        mean = self._mean(means, mixture.weights)
        channel, direct = self._channel(mean, means, draws, importance)

        # The first hypotheses are the starts, without scatter.
        favoured = pad(_DECISIVE * is_best, (0, len(evidence) - len(is_best)))
        places, gains = self._paths(state, outcome, evidence + favoured)
        gains = gains * (readings.scale * readings.varies)[:, None]
        # Any hidden phase is chosen to put the paths in phase with the channel, and d real.
        overlap = (model.waves.synthesise(places, gains).conj() * channel).sum(-1)
        gains, turn = (
            gains * known.receiver.turn(overlap)[:, None],
            known.receiver.turn(direct.conj()),
        )
        outside = power(draws[0] - model.waves.synthesise(places, gains)[:, None]).sum((1, 2))
        scatter = self.pooled(outside) / self.pooled(power(draws[0]).sum((1, 2)))

        hidden = self.hidden.probability(readings.y, state.noise[mixture.index[:, 0]])

        def with_unseen(draws: Draws, generator: torch.Generator | None) -> Draws:
            draws = self.hidden.added(draws, hidden, generator)
            return half_conjugated(draws) if self.is_mirrored else draws

        draws = with_unseen(draws, generator)
        best = taken(outcome, mixture.index[:, 0])
        floor = state.floor[mixture.index[:, 0]] * readings.scale**2
        field = self._field(best.fitted, floor, readings)
        is_outlier = (best.inlier < 0.5) & readings.varies[:, None]
        outliers = outliers | (is_outlier[:, model.repeats.index] & ~y.isnan())
        fit = Fit(
            known.physics.physical(channel * turn[:, None]),
            (direct * turn).where(turn == 1, direct.abs() + 0j),
            places[..., : model.waves.dims],
            gains * turn[:, None],
            self._setting(mean, means, mixture.weights, draws),
            field,
            explained_share(known, y.masked_fill(outliers, math.nan), field),
            self._log_false_alarms(readings, best, log_nfa),
        )

        def as_reported(draws: Draws) -> Draws:
            return known.physics.physical(draws[0] * turn[:, None, None]), draws[1] * turn[:, None]

        def sample(count: int, generator: torch.Generator | None) -> Draws:
            fresh = mixture.means_and_draws(count, generator)[1]
            return as_reported(with_unseen(fresh, generator))

        found = Summary.of(
            fit,
            sample,
            scatter=scatter.nan_to_num(0).clamp(max=1),
            outliers=outliers,
            floor=floor,
            left_out=self._field(best.left_out, floor, readings),
        )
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
