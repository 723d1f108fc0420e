"""From the hypotheses of amplitudes to a channel, a setting and their expected error.

The posterior is a mixture of Gaussians with many modes, and only similar modes can be averaged.
Only a hypothesis's state is kept, which is as small as the readings; its Gaussian is factored again
for each call that draws.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.amplitudes.hypotheses import Linearisation, Outcome
from irs_torch.estimators.amplitudes.inference import blocks
from irs_torch.estimators.amplitudes.model import SCATTER, Hypotheses, Model
from irs_torch.estimators.amplitudes.readings import Readings, null_evidence
from irs_torch.estimators.batches import taken
from irs_torch.estimators.interface import Fit, Inferred
from irs_torch.estimators.power.paths import TEMPER, Paths, consensus, likeliest, reported
from irs_torch.physics.forward import Draws
from irs_torch.physics.posterior import Gaussians, spread_evenly
from irs_torch.physics.receivers.amplitude import noise_free
from irs_torch.utils.tensors import COMPLEX, REAL, SINGLE, power, stream, unit, unit_rows

# The prior odds of scatter, since the noise is unknown and so could stand in for it.
_SCATTER_ODDS = 3.0
# Paths fitted to n real readings absorb scatter, so its draws get 1 + this / n times the variance.
_UNDERFIT = 24.0
# Two sets of paths are one if their channels correlate by this much.
_SAME = 0.98
# The log of the number of kinds of hypothesis that share the prior.
_LOG_KINDS = 2.0
# The clean hypotheses' mean is used if it is this near to the overall mean, and has this weight.
_NEAR, _PLAUSIBLE = 0.02, 0.01


class Ensemble:
    """``index`` (T, H) picks each measurement's hypotheses, best first, and ``weights`` (T, H) are
    theirs. Channels are those of the perfect surface, in the units of the ``readings``.
    """

    def __init__(self, model: Model, state: Hypotheses, evidence: Tensor, readings: Readings):
        self._model, self._state, self._readings = model, state, readings
        logs = TEMPER * evidence + math.log(_SCATTER_ODDS) * state.has_scatter
        self.index, self.weights = likeliest(state.owner, logs)

    def distinct(self, most: int) -> tuple[Tensor, Tensor]:
        """One measurement's likeliest hypotheses, one of each mode; and their weights."""
        state = taken(self._state, self.index[0])
        kind = 2 * (state.gains != 0).sum(1) + state.has_scatter
        paths = unit_rows(self._model.waves.synthesise(state.params, state.gains))
        is_same = ((power(paths @ paths.mH) > _SAME) | ~paths.any(1)) & (kind[:, None] == kind)
        slots = (~is_same.tril(-1).any(1) & (self.weights[0] > 0)).nonzero()[:most, 0]
        return self.index[0, slots], self.weights[0, slots] / self.weights[0, slots].sum()

    def sampled(
        self, which: Tensor, count: int = 0, generator: torch.Generator | None = None
    ) -> Draws:
        """The mean of each hypothesis in ``which`` (T, S), but draws in the last ``count`` slots.

        All measurements share their random numbers, so none depends on the others in its batch.
        """
        model, (pilots, elements) = self._model, self._model.V.shape
        seed = int(torch.randint(2**62, (), generator=generator)) if count else 0

        def normal(size: int, dtype: torch.dtype, purpose: str) -> Tensor:
            values = torch.randn(count, size, dtype=dtype, generator=stream(seed, purpose))
            return pad(values, (0, 0, which.shape[1] - count, 0)).to(which.device)

        modes, noise = normal(elements, COMPLEX, "modes"), normal(pilots, REAL, "noise")
        used, found = which.unique(), model.V.new_zeros(*which.shape, elements + 1)
        for index, part in blocks(model, taken(self._state, used), which.shape[1] * elements // 2):
            wanted = which[part.owner] == used[index, None]
            # Each hypothesis's own slots come first; the rest only fill the batch.
            slots = wanted.argsort(dim=1, descending=True, stable=True)[:, : wanted.sum(1).max()]
            gaussian = Linearisation(model, part, self._readings)
            weights = normal(gaussian.features.field.shape[1], REAL, "weights")
            spread = math.sqrt(1 + _UNDERFIT / pilots * bool(part.has_scatter.any()))
            channel, direct = gaussian.draw(*(spread * x[slots] for x in (weights, modes, noise)))
            is_own = wanted.gather(1, slots)
            where = part.owner[:, None].expand_as(slots)[is_own], slots[is_own]
            found[where] = torch.cat([channel, direct[..., None]], 2)[is_own].nan_to_num(0)
        return found[..., :-1] * self._readings.varies[:, None, None], found[..., -1]


@dataclass(eq=False)
class AmplitudePosterior(Inferred):
    """All hypotheses of readings y (T, pilots); with a link, T counts every row.

    ``outliers`` are the repeats that ``readings`` has discarded, ``log_nfa`` is the search's log
    NFA, and ``followed`` the hypotheses that ``gaussians`` last gave.
    """

    model: Model
    y: Tensor
    readings: Readings
    outliers: Tensor
    log_nfa: Tensor
    state: Hypotheses
    outcome: Outcome
    followed: Hypotheses | None = None

    def _by_row(self, x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, self.model.known.link.rows))

    @cached_property
    def evidences(self) -> Tensor:
        """Each hypothesis's, summed over the rows that share its paths."""
        own = self.outcome.evidence.clamp(min=-1e30) * self.readings.varies[self.state.owner]
        own = self._by_row(own)
        return own.sum(1, keepdim=True).expand_as(own).flatten()

    @cached_property
    def mixture(self) -> Ensemble:
        return Ensemble(self.model, self.state, self.evidences, self.readings)

    def _mirrored(self, draws: Iterable[Tensor]) -> Draws:
        """Powers through real settings cannot tell a channel from its conjugate, so every second
        draw is conjugated. With two states that changes no setting, and is skipped.
        """
        known, waves = self.model.known, self.model.waves
        states = known.physics.hardware.states
        is_symmetric = waves.is_plane and all(abs(low + high) < 1e-9 for low, high in waves.ranges)
        is_real = not (states and len(states.values) == 2) and known.W.imag.abs().max() < 1e-9
        channels, directs = draws
        if is_symmetric and is_real:
            for x in channels, directs:
                x[:, 1::2] = x[:, 1::2].conj_physical()
        return channels, directs

    def _draws(self, mean: Draws, count: int, generator: torch.Generator | None) -> Draws:
        """Aligned in phase with the ``mean``, since power hides the common phase."""
        known, mixture, scale = self.model.known, self.mixture, self.readings.scale[:, None]
        picks = mixture.index.gather(1, spread_evenly(mixture.weights, count, generator))
        channels, directs = mixture.sampled(picks, count, generator)
        match = (channels.conj() @ mean[0][..., None])[..., 0] + directs.conj() * mean[1][:, None]
        turn = scale * unit(match)
        draws = channels * turn[..., None], directs * turn
        channels, directs = (
            self._by_row(x).transpose(1, 2) if known.link else x for x in self._mirrored(draws)
        )
        return known.physics.physical(channels), directs

    def _log_false_alarms(self, best: Outcome) -> Tensor:
        """From the Bayes factor against no channel, by Markov's inequality.

        Outliers and censored readings have the same density under both hypotheses.
        """
        y = self.model.law.exact(self.readings.y).masked_fill(best.inlier < 0.5, math.nan)
        null, drift = null_evidence(y)
        against = null + best.log_density.where(y.isnan(), 0).sum(1) - best.evidence + _LOG_KINDS
        # The search's own test assumes white noise, so evidence of drift counts against it.
        against = against.fmin((self.log_nfa + drift).where(drift < 10, 0))
        # Rows need not be independent of each other, so each counts only by its share.
        return self._by_row(against.nan_to_num(0, 0, 0) * self.readings.varies).mean(1)

    def _mean(self, means: Draws) -> Draws:
        """The mean of all hypotheses, or that of the clean ones if it is nearly the same.

        The prior odds of scatter would otherwise keep a clean path's error above its bound.
        """
        index, weights = self.mixture.index, self.mixture.weights
        clean = weights * ~self.state.has_scatter[index]
        mean, sharp = consensus(*means, weights), consensus(*means, clean)
        alike = power((unit_rows(mean[0]).conj() * unit_rows(sharp[0])).sum(1))
        is_near = (alike > 1 - _NEAR) & (clean.sum(1) > _PLAUSIBLE)
        return sharp[0].where(is_near[:, None], mean[0]), sharp[1].where(is_near, mean[1])

    def summary(self) -> Fit:
        model, readings = self.model, self.readings
        index, weights = self.mixture.index, self.mixture.weights
        scale, state, outcome = readings.scale[:, None], self.state, self.outcome
        channels, directs = self.mixture.sampled(index)
        means = channels * scale[..., None], directs * scale
        mean, gains = self._mean(means), outcome.gains.nan_to_num(0)
        diffuse = (state.variances[:, SCATTER] / model.scatter.seen).sum(1)
        shares = (diffuse / (diffuse + power(gains).sum(1))).nan_to_num(0)
        scatter = (weights * shares[index]).sum(1)
        gains = gains * (scale * readings.varies[:, None])[state.owner]
        paths = Paths(
            state.owner, outcome.params.nan_to_num(0), gains, state.direct, self.evidences
        )

        # The fields and the outliers come from the likeliest hypothesis alone.
        best, floor = taken(outcome, index[:, 0]), state.floor[index[:, 0]] * readings.scale**2
        field, left_out = (
            noise_free(x.nan_to_num(0)[:, model.repeats.index] * scale, floor) + 0j
            for x in (best.fitted, best.left_out)
        )
        is_outlier = ((best.inlier < 0.5) & readings.varies[:, None])[:, model.repeats.index]
        outliers = self.outliers | (is_outlier & ~self.y.isnan())
        per_row = {"field": field, "left_out": left_out, "floor": floor, "outliers": outliers}
        modes = self._mirrored(x.repeat_interleave(2, 1) for x in means)
        return reported(
            model.known,
            self.y.masked_fill(outliers, math.nan),
            mean,
            paths,
            (*modes, weights.repeat_interleave(2, 1) / 2),
            **{name: self._by_row(x) for name, x in per_row.items()},
            scatter=self._by_row(scatter).mean(1),
            log_false_alarms=self._log_false_alarms(best),
            sample=partial(self._draws, mean),
        )

    # The rest is for one measurement of one row.

    @property
    def evidence(self) -> float:
        units = (~self.readings.y.isnan()).sum() * self.readings.scale.log()
        return float(self.evidences.max() - units)

    @property
    def pilots(self) -> Tensor:
        return self.model.repeats.first

    def gaussians(self, most: int, rank: int) -> Gaussians:
        index, weights = self.mixture.distinct(most)
        generator = stream(len(self.pilots), "probes")
        self.followed = state = taken(self.state, index)
        channels, directs = self.mixture.sampled(
            index.repeat(1, 1 + rank), rank * len(index), generator
        )
        x = torch.cat([self.model.known.physics.physical(channels), directs[..., None]], 2)
        x = x.unflatten(1, (1 + rank, -1)).transpose(1, 2)
        rows = ((x[:, :, 1:] - x[:, :, :1]) / rank**0.5).to(SINGLE).contiguous()
        noise = state.noise + self.readings.spread
        return Gaussians(
            weights[None], x[:, :, 0], rows, noise[None], self.readings.scale, state.floor[None]
        )

    @cached_property
    def _best(self) -> Linearisation:
        return Linearisation(
            self.model, taken(self.state, self.evidences.argmax()[None]), self.readings
        )

    def channels(self) -> tuple[Tensor, Tensor]:
        best, linear = self._best, self._best.linear
        solved = linear.solve(best.values)
        paths = best.features.channel(solved.weights)[0, 0]
        if not best.has_scatter:
            return paths, paths
        own = linear.theta[0, -1] * linear.scatter.spectra[-1] / linear.variances[0]
        modes, synthesise = solved.modes[0, 0], self.model.modes.synthesise
        return paths + synthesise(modes), paths + synthesise(modes * (1 - own))

    def regression(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        rows = (fields * self._best.observed.direction.conj()).real
        alpha = self._best.linear.solve(rows[None]).alpha[0]
        return alpha @ self._best.values[0, 0], alpha @ rows.T

    def linearised(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        direction, value, variance, *_ = self._best.observed
        return self.model.V, direction[0], value[0], variance[0]
