"""From the hypotheses of amplitudes to a channel, a setting and their expected error.

The posterior has many modes, and only those that resemble each other can be averaged. The setting
has the highest expected power in dB. The outliers are the repeats that ``readings`` outvotes, and
the readings that the best hypothesis more likely than not takes for outliers.

A fit is trusted if either its paths pass the test in ``trust``, or its evidence is 50 times that of
``null``, with a margin. Readings that have nothing to do with the surface pass each test at most 2%
of the time; the second, by Markov's inequality.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.amplitudes.hypotheses import Linearisation, Outcome
from irs_torch.estimators.amplitudes.mixture import Ensemble
from irs_torch.estimators.amplitudes.model import Hypotheses, Model
from irs_torch.estimators.amplitudes.null import null_evidence
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.estimators.amplitudes.unseen import HiddenPaths, half_conjugated
from irs_torch.estimators.batches import ranks, taken
from irs_torch.estimators.decisions import explained_share, scored
from irs_torch.estimators.interface import Fit, Inferred, Summary
from irs_torch.estimators.power.paths import consensus
from irs_torch.model.tensors import SINGLE, power, stream, unit
from irs_torch.receivers.amplitude import noise_free
from irs_torch.scenario.physics import Draws
from irs_torch.scenario.posterior import DRAWS, SHARED_DRAWS, Gaussians

# The log of the number of kinds of hypothesis that share the prior.
_LOG_KINDS = 2.0
# The paths' test assumes white noise. What drift adds to the null's log evidence counts against it
# past the first of these, and voids it past the second.
_SLIGHT_DRIFT, _CLEAR_DRIFT = 2.0, 12.0
# Past this expected loss, a pattern with blind places steers only by what it has read.
_LONG_SHOT_DB = 3.0
# The log prior odds for the search's own paths, in choosing which paths to report.
_DECISIVE = 3.0
# A hypothesis is near the mean if they differ by less than this share of its power.
_NEAR = 0.02


@dataclass(eq=False)
class Fitted(Inferred):
    """All hypotheses of readings y (T, pilots); with a link, T counts every row.

    ``outliers`` are outvoted repeats. ``is_best`` and ``log_nfa`` are those of the search's starts.
    ``followed`` are the hypotheses that ``gaussians`` last gave.
    """

    model: Model
    hidden: HiddenPaths
    y: Tensor
    readings: Readings
    outliers: Tensor
    is_best: Tensor
    log_nfa: Tensor
    state: Hypotheses
    outcome: Outcome
    followed: Hypotheses | None = None

    def _pooled(self, x: Tensor) -> Tensor:
        """Values of measurements or their hypotheses, summed over those that share their paths."""
        rows = self.model.known.link.rows
        return x.unflatten(0, (-1, rows)).sum(1).repeat_interleave(rows, 0)

    @cached_property
    def evidences(self) -> Tensor:
        varies = self.readings.varies[self.state.owner]
        return self._pooled(self.outcome.evidence.clamp(min=-1e30) * varies)

    @cached_property
    def mixture(self) -> Ensemble:
        return Ensemble(self.model, self.state, self.evidences, self.readings)

    @cached_property
    def _is_mirrored(self) -> bool:
        """Powers through real settings read the same from a channel and from its conjugate."""
        known, waves, states = (
            self.model.known,
            self.model.waves,
            self.model.known.physics.hardware.states,
        )
        is_symmetric = waves.is_plane and all(abs(low + high) < 1e-9 for low, high in waves.ranges)
        is_binary = states is not None and len(states.values) == 2
        return is_symmetric and not is_binary and bool(known.W.imag.abs().max() < 1e-9)

    def _paths(self, channel: Tensor) -> tuple[Tensor, Tensor]:
        """The places and gains of the best hypothesis that has paths, or as many as were told."""
        state, outcome, readings = self.state, self.outcome, self.readings
        count, told = (state.gains != 0).sum(1), self.model.known.belief.paths
        # The first hypotheses are the starts, without scatter.
        evidence = self.evidences + pad(
            _DECISIVE * self.is_best, (0, len(count) - len(self.is_best))
        )
        evidence = evidence.where(count == told if told else count > 0, -math.inf)
        best = (ranks(state.owner, evidence) == 0).nonzero()[:, 0]
        best = best[state.owner[best].argsort()]
        gains = outcome.gains[best].nan_to_num(0)
        order = self._pooled(power(gains)).argsort(dim=1, descending=True, stable=True)
        places = outcome.places[best].take_along_dim(order[..., None], 1).nan_to_num(0)
        gains = gains.gather(1, order) * (readings.scale * readings.varies)[:, None]
        overlap = (self.model.waves.synthesise(places, gains).conj() * channel).sum(-1)
        return places, gains * unit(overlap)[:, None]

    def _scatter(self, draws: Tensor, slots: Tensor, places: Tensor, gains: Tensor) -> Tensor:
        """The share (T,) of the draws' power outside the reported paths.

        A draw from a mirror image or an alias is held against as many of its own paths instead.
        """
        synthesise, index = self.model.waves.synthesise, self.mixture.index
        own = self.outcome.gains[index].nan_to_num(0) * self.readings.scale[:, None, None]
        rank = own.abs().argsort(dim=-1, descending=True).argsort(-1)
        own = own * (rank < (gains != 0).sum(1)[:, None, None])
        own = synthesise(self.outcome.places[index].nan_to_num(0), own)
        own = own.take_along_dim(slots[..., None], 1)
        own *= unit((own.conj() * draws).sum(-1))[..., None]
        outside = [power(draws - x).sum(-1) for x in (own, synthesise(places, gains)[:, None])]
        share = self._pooled(torch.minimum(*outside).sum(1)) / self._pooled(
            power(draws).sum((1, 2))
        )
        return share.nan_to_num(0).clamp(max=1)

    def _mean(self, means: Draws) -> Draws:
        channels, directs = (torch.cat([x[:, :1], x], 1) for x in means)
        channel, direct = consensus(channels, directs, self.mixture.weights)
        turn = unit((channel.conj() * channels[:, 0]).sum(-1) + direct.conj() * directs[:, 0])
        return channel * turn[:, None], direct * turn

    def _channel(self, mean: Draws, means: Draws, draws: Tensor, odds: Tensor) -> Draws:
        """The mean, or a hypothesis near it that has less error in dB over the draws.

        From few powers, a mode far from the mean is too often the wrong one. The odds of scatter
        are undone here, since they would cost clean paths their bound.
        """
        channels, directs = (
            torch.cat([a[:, None], b], 1) for a, b in zip(mean, means, strict=True)
        )
        each, drawn = (torch.view_as_real(x).flatten(2) for x in (channels, draws))
        errors = torch.cdist(each, drawn).square()
        errors = errors.clamp(min=1e-12 * power(draws).sum(-1)[:, None] + 1e-300)
        rows, pick = torch.arange(len(draws)), (errors.log() / odds[:, None]).sum(2).argmin(1)
        pick *= power(channels[rows, pick] - mean[0]).sum(-1) < _NEAR * power(mean[0]).sum(-1)
        return channels[rows, pick], directs[rows, pick]

    def _setting(self, mean: Draws, means: Draws, draws: Draws) -> Tensor:
        """The best for the hypotheses' means; or for the part of their mean that was read."""
        known, (channel, direct), weights = self.model.known, mean, self.mixture.weights
        if self._is_mirrored:
            means = half_conjugated(x.repeat_interleave(2, 1) for x in means)
            weights = weights.repeat_interleave(2, 1) / 2
        physical = known.physics.physical
        setting = known.goal.hedged(
            (physical(channel), direct), (physical(means[0]), means[1]), weights
        )
        if not self.hidden.share or known.link:
            return setting
        # In the pattern's null space the mean is pure extrapolation, which may be far off.
        seen = self.hidden.seen(channel)
        safe = known.goal.ideal(physical(seen), direct + (channel - seen) @ self.model.mean_setting)
        loss = known.goal.regret_db((physical(draws[0]), draws[1]), setting)
        return setting.where((loss < _LONG_SHOT_DB)[:, None], safe)

    def _log_false_alarms(self, best: Outcome) -> Tensor:
        readings, rows = self.readings, self.model.known.link.rows
        null, drift = null_evidence(self.model.law, readings, best)
        # Rows need not be independent of each other, so each counts only by its share.
        against, drift = (
            self._pooled(x.nan_to_num(0) * readings.varies) / rows
            for x in (null - best.evidence, drift)
        )
        of_paths = (self.log_nfa + (drift - _SLIGHT_DRIFT).clamp(min=0)).where(
            drift < _CLEAR_DRIFT, 0
        )
        return of_paths.fmin(against + _LOG_KINDS) * (self._pooled(readings.varies) > 0)

    def summary(self) -> Summary:
        model, known, readings, mixture = self.model, self.model.known, self.readings, self.mixture
        generator = stream(0, "posterior")
        means, draws, slots = mixture.means_and_draws(
            SHARED_DRAWS if known.link else DRAWS, generator
        )
        mean = self._mean(means)
        channel, direct = self._channel(mean, means, draws[0], mixture.odds.gather(1, slots))
        places, gains = self._paths(channel)
        scatter = self._scatter(draws[0], slots, places, gains)
        hidden = self.hidden.probability(readings.y, self.state.noise[mixture.index[:, 0]])

        def completed(draws: Draws, generator: torch.Generator | None) -> Draws:
            draws = self.hidden.added(draws, hidden, generator)
            return half_conjugated(draws) if self._is_mirrored else draws

        # What is said of each reading comes from the likeliest hypothesis alone.
        draws, best = completed(draws, generator), taken(self.outcome, mixture.index[:, 0])
        scale, index = readings.scale[:, None], model.repeats.index
        floor = self.state.floor[mixture.index[:, 0]] * readings.scale**2
        field, left_out = (
            noise_free(x.nan_to_num(0)[:, index] * scale, floor) + 0j
            for x in (best.fitted, best.left_out)
        )
        is_outlier = (best.inlier < 0.5) & readings.varies[:, None]
        outliers = self.outliers | (is_outlier[:, index] & ~self.y.isnan())

        # The hidden common phase is reported as that which makes the direct path real.
        turn = unit(direct.conj())[:, None]
        fit = Fit(
            known.physics.physical(channel * turn),
            direct.abs() + 0j,
            places[..., : model.waves.dims],
            gains * turn,
            self._setting(mean, means, draws),
            field,
            explained_share(known, self.y.masked_fill(outliers, math.nan), field),
            self._log_false_alarms(best),
        )

        def by_row(x: Tensor, axis: int = 1) -> Tensor:
            return x.unflatten(0, (-1, known.link.rows)).movedim(1, axis) if known.link else x

        def reported(draws: Draws) -> Draws:
            return by_row(known.physics.physical(draws[0] * turn[..., None]), 2), by_row(
                draws[1] * turn, 2
            )

        def sample(count: int, generator: torch.Generator | None) -> Draws:
            return reported(completed(mixture.means_and_draws(count, generator)[1], generator))

        if known.link:
            fit, scatter = Fit(*map(by_row, fit)), by_row(scatter)[:, 0]
            is_read = fit.channel.any(-1)
            fit = fit._replace(
                places=fit.places[:, 0],
                reflection=known.goal.ideal(fit.channel, fit.direct),
                explained=(fit.explained * is_read).sum(1) / is_read.sum(1).clamp(min=1),
                log_false_alarms=fit.log_false_alarms[:, 0],
            )
        figures = {
            "outliers": by_row(outliers),
            "floor": by_row(floor),
            "left_out": by_row(left_out),
        }
        return scored(known, Summary.of(fit, sample, scatter=scatter, **figures), reported(draws))

    # The rest is for one measurement of one row.

    @property
    def evidence(self) -> float:
        return float(
            self.evidences.max() - (~self.readings.y.isnan()).sum() * self.readings.scale.log()
        )

    @property
    def pilots(self) -> Tensor:
        return self.model.repeats.first

    def gaussians(self, most: int, rank: int) -> Gaussians:
        state, weights, means, rows = self.mixture.gaussians(most, rank)
        self.followed, noise = state, state.noise + self.readings.spread
        each = (weights / weights.sum())[None], means[None], rows.to(SINGLE).contiguous()[None]
        return Gaussians(*each, noise[None], self.readings.scale, state.floor[None])

    @cached_property
    def _best(self) -> Linearisation:
        return Linearisation(
            self.model, taken(self.state, self.evidences.argmax()[None]), self.readings
        )

    def channels(self) -> tuple[Tensor, Tensor]:
        whole, smooth = self._best.channels()
        return whole[0], smooth[0]

    def regression(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        gradient, information = self._best.regression(fields[None])
        return gradient[0], information[0]

    def linearised(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.model.V, *self._best.rows()
