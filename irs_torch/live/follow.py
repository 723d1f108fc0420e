"""The posterior of a channel that may move, at a constant cost for each reading.

Fits of a still channel find the user, and ``motion`` tracks their hypotheses. The fits end once the
moving hypotheses predict better. A lost link is detected by its level, not by its likelihood: a
filter that has diverged still predicts the next reading well. The search then begins afresh.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators.coherent.paths import MaximumLikelihood
from irs_torch.estimators.decisions import expected_error_db, explained_share
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.live.motion import STILL, Motion, paces, survivors
from irs_torch.live.still import FIRST_FIT, LiveFit, StillFit, filtered
from irs_torch.optim.reflection import Goal
from irs_torch.physics.phases import random_phases
from irs_torch.physics.posterior import DRAWS, Gaussians
from irs_torch.physics.receivers.interface import Coherent
from irs_torch.utils.tensors import TINY, phasor, power, stream, unit_rows

# The most readings in a fit, and in the estimate at the end.
WINDOW = 512
# The readings between two rounds of selection and mutation among the hypotheses.
_GENERATION = 8
# Fits go on while still hypotheses keep this weight, or the setting is expected to lose this much.
_STILL_WEIGHT, _UNSURE_DB = 0.02, 2.0
# The lead is the level's gain in dB over the opening. It may fall below its best by the share
# _SLACK, or by _LEAD_DB if that is more. With a lead under _LEAD_DB, the estimate is not trusted.
_SLACK, _LEAD_DB = 0.2, 3.0
# The link is lost once its further shortfall, summed over the readings, exceeds this.
_SHORTFALL_DB = 64.0
# The complex readings of the mean channel from which its strongest path is found.
_PROBES = 32


class Follower(LiveFit):
    """``_state`` is the moving posterior. ``_still`` fits a still channel while that is needed."""

    def __init__(self, known: Problem, goal: Goal) -> None:
        self.known, self._goal, self._motion = known, goal, Motion(known, goal.generator)
        self._state: Gaussians | None = None
        self._age, self._typical = 0, 0.0
        self._seen: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=WINDOW)
        self.restart()

    def restart(self) -> None:
        self._still: StillFit | None = StillFit(self.known)
        self._levels: deque[float] = deque(maxlen=FIRST_FIT)
        self._count, self._is_outdated = 0, True
        self._opening_db = self._most_db = self._shortfall_db = 0.0

    @property
    def _lead_db(self) -> float:
        return self._goal.sign * (sum(self._levels) / max(1, len(self._levels)) - self._opening_db)

    @property
    def is_lost(self) -> bool:
        return self._shortfall_db > _SHORTFALL_DB

    def _watch(self, level_db: float) -> None:
        """Page's cumulative sum of the shortfall, which detects a deep fall and a slow one."""
        self._count += 1
        self._levels.append(level_db)
        if self._count == FIRST_FIT:
            self._opening_db = sum(self._levels) / FIRST_FIT
        if self._count > 2 * FIRST_FIT:
            self._most_db = max(self._most_db, self._lead_db)
            least = self._most_db - max(_LEAD_DB, _SLACK * self._most_db)
            lead = self._goal.sign * (level_db - self._opening_db)
            self._shortfall_db = max(0.0, self._shortfall_db + least - lead)

    def update(self, setting: Tensor, y: Tensor) -> float:
        expected, inlier, law = y.nan_to_num(0) + 0j, 1.0, self.known.receiver.likelihood
        if self._state:
            posterior = self._state = self._motion.advanced(self._state)
            expected = self.known.physics.fields(self._static(posterior).mean(), setting[None])[
                0, 0
            ]
            inlier = 1.0 if y.isnan() else filtered(posterior, law, setting, y, self._typical)[0]
            self._age += 1
            if self._age >= _GENERATION:
                self._adopt(self._motion.mutated(posterior))
        self._seen.append((y, expected, inlier))
        if self._still:
            self._still.update(setting, y)
        if not y.isnan():
            self._watch(20 * math.log10(max(float(y.abs()), TINY)))
        return inlier

    def revise(self, marked: Callable[[Tensor], Tensor]) -> None:
        if self._still:
            self._still.revise(marked)

    def _static(self, posterior: Gaussians) -> Gaussians:
        """The channel and the direct path alone, without the rates and the paces."""
        size = len(self.known.W) + 1
        return replace(
            posterior, means=posterior.means[..., :size], rows=posterior.rows[..., :size]
        )

    def _adopt(self, posterior: Gaussians) -> None:
        self._state, self._age = posterior, 0

    def _needs_fits(self, still: StillFit) -> bool:
        posterior = self._state
        if not posterior or len(still.readings) < 3 * FIRST_FIT:
            return True
        if len(still.readings) > WINDOW:
            return False
        if posterior.weights[0, paces(posterior).amax(1) < 10 * STILL].sum() > _STILL_WEIGHT:
            return True
        posterior = self._static(posterior)
        best = self._goal.best(posterior, torch.stack(still.settings)[None])
        return float(self._goal.loss_db(posterior, best)) > _UNSURE_DB

    def posterior(self) -> Gaussians:
        if self._still and self._still.is_due:
            if self._needs_fits(self._still):
                fresh = self._motion.started(self._still.posterior())
                self._typical = self._still.typical
                if self._state and not self._is_outdated:
                    fresh = self._motion.joined(survivors(self._state), fresh, 0.5)
                self._adopt(fresh)
                self._is_outdated = False
            else:
                self._still = None
        assert self._state
        return self._static(self._state)

    def _strongest_paths(self, channels: Tensor) -> Fit:
        known = replace(self.known, noise=None).with_paths(1)
        W = phasor(random_phases(channels.shape[1], _PROBES, stream(0, "probes"))).to(channels)
        told = known.playing(W.mH).with_physics(receiver=Coherent(direct=False))
        return MaximumLikelihood(told)(channels @ W.conj())

    def summary(self) -> Fit:
        """Of the channel now. The fitted field is the forecast of each of the last readings."""
        known, posterior = self.known, self.posterior()
        channel, direct = posterior.mean()
        readings, fields, inliers = zip(*self._seen, strict=True)
        y, field = torch.stack(readings)[None], torch.stack(fields)[None]
        outliers = y.real.new_tensor([inliers]) < 0.5
        draws = posterior.draw(DRAWS, stream(0, "posterior"))[0]
        # Scatter is measured from the nearest hypothesis's path, which may be a mirror image.
        paths = unit_rows(self._strongest_paths(posterior.means[0, :, :-1]).channel)
        return replace(
            self._strongest_paths(channel),
            channel=channel,
            direct=direct,
            field=field,
            left_out=field,
            explained=explained_share(known, y.masked_fill(outliers, math.nan), field),
            log_false_alarms=y.real.new_tensor([-math.inf if self._lead_db > _LEAD_DB else 0]),
            scatter=1 - power(draws @ paths.mH).amax(-1).sum(1) / power(draws).sum((1, 2)),
            outliers=outliers,
            floor=posterior.floor_power(),
            error_db=expected_error_db(known, channel, draws),
            sample=posterior.draw,
        )
