"""Start the hypotheses and fit them: as clean paths, then the best with scatter, and scatter alone.

A hypothesis is stepped until its evidence settles, or until it cannot catch up with its
measurement's best one. Each ends as the last state whose evidence is known.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from irs_torch.estimators.amplitudes.hypotheses import Linearisation, Outcome
from irs_torch.estimators.amplitudes.model import LEAST_NOISE, Hypotheses, Model
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.estimators.batches import joined, put, ranks, taken
from irs_torch.estimators.power.paths import Paths
from irs_torch.physics.receivers.amplitude import diffuse_power, noise_free
from irs_torch.utils.tensors import CACHED, median, per_block, phasor, stream

# A reading is suspect if its squared distance from the median is this many times the median one.
_SUSPECT = 25.0
# Up to so many readings, and above this log of false alarms, a floor may have misled the search.
_FEW, _SURE = 96, -12.0
# The share of the lowest reading's power that is then tried as one.
_FLOOR = 0.8
# The share of a start's residual that is also put down to drift.
_DRIFT = 0.02
_CLEAN_SHARES = (0, 0, 0, 0, 1)
# The most steps without scatter and with it; and the first of the latter, which find the phases.
_STEPS, _PHASE_STEPS, _WARM_UP = 6, 10, 4
# The change of log evidence that ends them: at least, and for each real number read.
_SETTLED, _SETTLED_PER_ROW = 0.05, 0.002
# Drop a hypothesis whose last change in log evidence, repeated _LOOK_AHEAD times, would leave it
# more than _BEHIND below the best.
_BEHIND, _LOOK_AHEAD = 8.0, 3
# A hypothesis that is resumed from an earlier fit takes this many steps fewer.
_SPARED = 2
# The share of a new cavity that a step takes; less after the warm-up, or the phases oscillate.
_DAMPING, _LATER_DAMPING = 0.8, 0.5
# The most hypotheses that keep being stepped without scatter; and with it, up to _FEW_ROWS
# readings.
_CLEAN, _SCATTERED, _FEW_ROWS = 12, 6, 128
# How a start's residual is first shared out: three kinds of scatter, the smooth error, and noise.
_WITH_PATHS, _WITHOUT_PATHS = (0.3, 0.3, 0.15, 0.1, 0.15), (0.48, 0.48, 0.02, 0.0, 0.02)
# Below so many entries, a call's overhead outweighs its arithmetic.
_SMALL = 2**16


def _searched(model: Model, readings: Readings, y: Tensor, rows: Tensor) -> tuple[Paths, Tensor]:
    scale, waves = readings.scale[rows, None], model.waves
    found, log_nfa = model.search.searched(y[rows][:, model.searched] * scale)
    params, scale = waves.with_taper(found.params), scale[found.owner]
    direct = found.direct + waves.synthesise(params, found.gains) @ model.mean_setting
    gains, direct = found.gains / scale, direct / scale[:, 0]
    return Paths(rows[found.owner], params, gains, direct, found.evidence), log_nfa


def proposed(model: Model, readings: Readings) -> tuple[Hypotheses, Paths, Tensor, Tensor]:
    """Clean starts; a start with no paths for each measurement; the readings without suspected
    outliers; and the search's log NFA.

    The search assumes clean readings, so it runs again without a suspected burst or noise floor.
    The evidence later judges all starts on the original readings.
    """
    y, every = readings.y, torch.arange(len(readings.y), device=readings.y.device)
    found, log_nfa = _searched(model, readings, y, every)
    best = taken(found, ranks(found.owner, found.evidence) == 0)
    distance = (y.abs() - median(y.abs())).square()
    suspects = distance > _SUSPECT * median(distance)
    # Where many readings stand out, they are the signal.
    suspects &= suspects.sum(1, keepdim=True) <= 1 + y.shape[1] // 8
    floor = _FLOOR * y.square().nan_to_num(math.inf).amin(1)
    above, y = (y.square() - floor[:, None]).sqrt().copysign(y), y.masked_fill(suspects, math.nan)
    has_floor = (floor > 0.2) & (log_nfa > _SURE) & readings.varies & (y.shape[1] <= _FEW)
    fits = best if model.known.link else found
    clean = [started(model, readings, fits, y[fits.owner], 0 * fits.evidence, _CLEAN_SHARES)]
    for again, seen, floors in (suspects.any(1), y, 0 * floor), (has_floor, above, floor):
        if again.any() and not model.known.link:
            fits = _searched(model, readings, seen, every[again])[0]
            own, floors = y[fits.owner], floors[fits.owner]
            clean.append(started(model, readings, fits, own, floors, _CLEAN_SHARES))
    # Without paths, the direct one has the power that does not vary.
    steady = (y.square().nanmean(-1).nan_to_num(0) - diffuse_power(y)).clamp(min=0)
    direct = steady.sqrt() * model.known.receiver.direct + 0j
    return joined(clean), best._replace(gains=0 * best.gains, direct=direct), y, log_nfa


def started(
    model: Model,
    readings: Readings,
    fits: Paths | Hypotheses,
    y: Tensor,
    floor: Tensor,
    shares: tuple[float, ...],
) -> Hypotheses:
    """Hypotheses that split the fits' residual in y (B, K) among four variances and the noise."""
    field = fits.direct[:, None] + model.waves.synthesise(fits.params, fits.gains) @ model.V.T
    count = (~y.isnan()).sum(1).clamp(min=1)
    unknowns = (fits.gains != 0).sum(1) * (2 + model.waves.dims) + 1
    # An amplitude shows half of the field's noise.
    residual = 2 * model.known.receiver.residual(y, noise_free(field, floor) + 0j).square().sum(1)
    residual = residual / (count - unknowns).clamp(min=count / 4)
    residual = residual.where(fits.gains.any(1), diffuse_power(y)).clamp(min=LEAST_NOISE)
    noise = (shares[-1] * residual).minimum(model.most_noise(readings)[fits.owner])
    variances = residual[:, None] * residual.new_tensor([*shares[:-1], _DRIFT])
    spread = residual * ((unknowns / count).clamp(max=1) + 1 - shares[-1]) / 2
    spread = spread[:, None].expand(field.shape)
    # At a field of zero the likelihood has no slope, so that gets random phases.
    turns = torch.rand(field.shape[1], generator=stream(0, "phases")).to(field.real)
    mean = field.where(field.any(1, keepdim=True), 0.3 * phasor(2 * math.pi * turns))
    return Hypotheses(*fits[:4], variances, noise, floor, field, mean, spread, spread)


def blocks(model: Model, state: Hypotheses, extra: int = 0) -> Iterator[tuple[Tensor, Hypotheses]]:
    """Indices and states of hypotheses of one kind and order each, without their unused slots.

    Each needs ``extra`` entries beside its own. Without any, a small batch is not split by order.
    """
    used = (state.gains != 0) * torch.arange(1, 1 + state.gains.shape[1], device=state.owner.device)
    if not extra and len(used) * model.entries(True, used.shape[1]) < _SMALL:
        used = used.amax(0).expand_as(used)
    kinds = 2 * used.amax(1).clamp(min=1) + state.has_scatter
    for kind in kinds.unique().tolist():
        paths, has_scatter = divmod(kind, 2)
        size = per_block(model.entries(bool(has_scatter), paths) + extra, CACHED)
        for index in (kinds == kind).nonzero()[:, 0].split(size):
            part = taken(state, index)
            yield index, part._replace(params=part.params[:, :paths], gains=part.gains[:, :paths])


def _promising(state: Hypotheses, evidence: Tensor, most: int, singles: int) -> Tensor:
    """The best few, and the best with one path: further paths and drift can both mimic scatter."""
    is_single = (state.gains != 0).sum(1) == 1
    among_singles = ranks(state.owner, evidence.masked_fill(~is_single, -math.inf))
    return (ranks(state.owner, evidence) < most) | (is_single & (among_singles < singles))


class Inference:
    """For one batch of readings. ``_best`` (T,) is each measurement's highest evidence so far."""

    def __init__(self, model: Model, readings: Readings) -> None:
        self._model, self._readings = model, readings
        self._best, self.log_nfa = torch.full_like(readings.scale, -math.inf), 0 * readings.scale

    def _warm_up(self, state: Hypotheses) -> int:
        return _WARM_UP * bool(state.has_scatter.any())

    def _step(self, state: Hypotheses, is_warm: bool) -> tuple[Outcome, Hypotheses]:
        indices, parts = zip(*blocks(self._model, state), strict=True)
        damping = _LATER_DAMPING if is_warm and self._warm_up(state) else _DAMPING
        steps = [
            Linearisation(self._model, x, self._readings).step(is_warm, damping) for x in parts
        ]
        width = state.gains.shape[1]
        if len(parts) == 1 and parts[0].gains.shape[1] == width:
            return steps[0]
        order = torch.cat(indices).argsort()
        outcomes, states = zip(*steps, strict=True)
        return taken(joined(outcomes, width), order), taken(joined(states, width), order)

    def _run(self, state: Hypotheses, most: int, first: int = 0) -> tuple[Hypotheses, Outcome]:
        """``active`` indexes those still stepped, ``current`` is their next state, and ``last``
        their evidence before it.
        """
        state, warm_up = Hypotheses(*(x.clone() for x in state)), self._warm_up(state)
        outcome, current = self._step(state, False)
        active = outcome.evidence.isfinite().nonzero()[:, 0]
        current, last = taken(current, active), outcome.evidence[active]
        for step in range(first + 1, _PHASE_STEPS if warm_up else _STEPS):
            if not len(active):
                break
            new, following = self._step(current, step >= warm_up)
            evidence, is_valid = new.evidence, new.evidence.isfinite()
            if not warm_up:
                # A step that diverges, as one of the floor can, must not undo a good fit.
                is_valid &= evidence > last - _BEHIND
            elif step > warm_up:
                # While the phases oscillate so does the evidence; the lower of two steps counts.
                new = new._replace(evidence=evidence.minimum(last))
            put(state, active[is_valid], taken(current, is_valid))
            put(outcome, active[is_valid], taken(new, is_valid))
            best = self._best.scatter_reduce(0, state.owner, outcome.evidence, "amax")
            # Scatter alone starts from random phases, so it is not judged during the warm-up.
            is_warming = ~current.gains.any(1) & (step < warm_up)
            goes_on = is_valid & (
                is_warming | self._still_climbs(current, evidence, last, best, most)
            )
            active, current, last = active[goes_on], taken(following, goes_on), evidence[goes_on]
        self._best = self._best.scatter_reduce(0, state.owner, outcome.evidence, "amax")
        return state, outcome

    def _still_climbs(
        self, state: Hypotheses, now: Tensor, last: Tensor, best: Tensor, most: int
    ) -> Tensor:
        """Which have an evidence that still moves, and that extrapolates to near the ``best``."""
        change = (now - last).abs()
        hope = (now + _LOOK_AHEAD * change).nan_to_num(-math.inf)
        moves = change > max(_SETTLED, _SETTLED_PER_ROW * len(self._model.scatter.F))
        return moves & (hope > best[state.owner] - _BEHIND) & _promising(state, hope, most, 1)

    def continued(self, state: Hypotheses) -> list[tuple[Hypotheses, Outcome]]:
        """Hypotheses that have been fitted before; those without scatter, and those with it."""
        kinds = (taken(state, x) for x in (~state.has_scatter, state.has_scatter))
        return [self._run(x, _CLEAN, _SPARED) for x in kinds if len(x.owner)]

    def fitted(self) -> list[tuple[Hypotheses, Outcome]]:
        """The clean hypotheses; then those with paths and scatter, and those with scatter alone."""
        model, readings = self._model, self._readings
        starts, empty, y, self.log_nfa = proposed(model, readings)
        clean, outcome = self._run(starts, _CLEAN)
        if not model.fits_scatter:
            return [(clean, outcome)]
        most = _SCATTERED if len(model.V) <= _FEW_ROWS else 1
        chosen = _promising(clean, outcome.evidence, most, most)
        # The clean fit has already set outliers aside, and moved the paths accordingly.
        sound = readings.y[clean.owner].masked_fill(outcome.inlier < 0.5, math.nan)[chosen]
        fits = taken(clean, chosen)
        with_paths = started(model, readings, fits, sound, fits.floor, _WITH_PATHS)
        alone = started(model, readings, empty, y, y.new_zeros(len(y)), _WITHOUT_PATHS)
        return [(clean, outcome), self._run(joined([with_paths, alone]), 2 * most - 1)]
