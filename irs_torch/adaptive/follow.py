"""The posterior of a channel that may move, at a cost a reading that does not grow.

Fits of a still channel find the user, and ``motion`` carries their hypotheses on. Fits end once the
moving hypotheses predict better. If the link falls, the search begins afresh: a filter that has
strayed still predicts the next reading well, and would outweigh the fit that could mend it.
"""

import math
from collections import deque
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.adaptive.live import FIRST_FIT, LiveFit
from irs_torch.adaptive.motion import STILL, Motion, Moving
from irs_torch.estimators.coherent.paths import MaximumLikelihood
from irs_torch.estimators.interface import Fit, Knowledge, Summary
from irs_torch.estimators.posterior.estimator import explained_share
from irs_torch.model.patterns.phases import random_phases
from irs_torch.model.tensors import phasor, power, stream
from irs_torch.receivers.coherent import Coherent
from irs_torch.scenario.goals import Goal
from irs_torch.scenario.posterior import DRAWS

# The most readings in a fit, and in the estimate at the end.
WINDOW = 512
# Hypotheses breed after so many readings.
_GENERATION = 8
# Fits go on while still hypotheses keep this weight, or the setting is expected to lose this much.
_STILL_WEIGHT, _UNSURE_DB = 0.02, 2.0
# The link is lost once its level has fallen by this much, and by this share of its lead over the
# opening. It is trusted while it leads by the last.
_FALL_DB, _FALL_SHARE, _LEAD_DB = 6.0, 0.5, 3.0
# Errors pile up where no reading looks. So it is also lost once its mean over so many readings has
# sagged by this much, and by this share.
_SLOW, _SAG_DB, _SAG_SHARE = 64, 2.0, 0.2
# A search has failed if so many readings reach less than this share of the last lead. That lead
# fades with each search, since the link may really be weaker now.
_SEARCH, _REGAINED, _FADING = 4 * FIRST_FIT, 0.6, 0.8
# The complex readings of the mean channel from which its strongest path is found.
_PROBES = 32


class Follower:
    """Takes the place of a ``LiveFit``. It is never due to be judged, and asks for no replay."""

    is_due, replay = False, None

    def __init__(self, known: Knowledge, goal: Goal) -> None:
        self.known, self._goal, self._motion = known, goal, Motion(known, goal.generator)
        self._belief: Moving | None = None
        self._age, self._most_db, self._aim_db = 0, 0.0, 0.0
        self._seen: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=WINDOW)
        self.restart()

    def restart(self) -> None:
        """The next readings must be an opening."""
        self._live: LiveFit | None = LiveFit(self.known)
        self._levels: deque[float] = deque(maxlen=FIRST_FIT)
        self._aim_db, self._is_outdated = max(self._most_db, _FADING * self._aim_db), True
        self._count, self._opening_db, self._most_db = 0, 0.0, 0.0
        self._slow_db = self._most_slow_db = 0.0

    @property
    def _lead_db(self) -> float:
        return self._goal.sign * (sum(self._levels) / max(1, len(self._levels)) - self._opening_db)

    @property
    def is_lost(self) -> bool:
        fall = self._most_db - self._lead_db
        if self._count > 2 * FIRST_FIT and fall > max(_FALL_DB, _FALL_SHARE * self._most_db):
            return True
        has_failed = self._count >= _SEARCH and self._most_db < _REGAINED * self._aim_db
        sag = self._most_slow_db - self._slow_db
        return has_failed or sag > max(_SAG_DB, _SAG_SHARE * self._most_slow_db)

    def update(self, setting: Tensor, y: Tensor) -> float:
        """Returns the probability that the reading is no outlier."""
        expected, inlier = y.nan_to_num(0) + 0j, 1.0
        if belief := self._belief:
            self._motion.advance(belief)
            expected = belief.fields(setting[None])[belief.log_weights.argmax(), 0]
            inlier = 1.0 if y.isnan() else belief.update(setting, y)[0]
            self._age += 1
            if self._age >= _GENERATION:
                self._adopt(self._motion.bred(belief))
        self._seen.append((y, expected, inlier))
        if self._live:
            self._live.update(setting, y)
        if not y.isnan():
            self._count += 1
            self._levels.append(20 * math.log10(max(float(y.abs()), 1e-300)))
            if self._count == FIRST_FIT:
                self._opening_db = sum(self._levels) / FIRST_FIT
            if self._count >= FIRST_FIT:
                self._most_db = max(self._most_db, self._lead_db)
            if self._count >= _SEARCH:
                weight = 1 / min(_SLOW, 1 + self._count - _SEARCH)
                self._slow_db += weight * (self._lead_db - self._slow_db)
                self._most_slow_db = max(self._most_slow_db, self._slow_db)
        return inlier

    def _adopt(self, belief: Moving) -> None:
        self._belief, self._age = belief, 0

    def _needs_fits(self, live: LiveFit) -> bool:
        belief = self._belief
        if not belief or len(live.readings) < 3 * FIRST_FIT:
            return True
        if len(live.readings) > WINDOW:
            return False
        if belief.weights @ (belief.paces.amax(1) < 10 * STILL).to(belief.noise) > _STILL_WEIGHT:
            return True
        best = self._goal.best(belief, torch.stack(live.settings)[None])
        return float(self._goal.loss_db(belief, best)) > _UNSURE_DB

    def posterior(self) -> Moving:
        if self._live and self._live.is_due:
            if self._needs_fits(self._live):
                fresh = self._motion.started(self._live.posterior())
                if self._belief and not self._is_outdated:
                    fresh = self._belief.survivors().joined(fresh, 0.5)
                self._adopt(fresh)
                self._is_outdated = False
            else:
                self._live = None
        assert self._belief
        return self._belief

    def _strongest_path(self, channel: Tensor) -> Fit:
        known = self.known.with_paths(1)
        W = phasor(random_phases(len(channel), _PROBES, stream(0, "probes"))).to(channel)
        told = replace(known.playing(W.mH), noise=None).with_physics(
            receiver=Coherent(direct=False)
        )
        return MaximumLikelihood(told)((channel @ W.conj())[None])

    def summary(self) -> Summary:
        """Of the channel now. The fitted field is the forecast of each of the last readings."""
        belief = self.posterior()
        channel, direct = belief.mean()
        readings, fields, inliers = zip(*self._seen, strict=True)
        y, field = torch.stack(readings)[None], torch.stack(fields)[None]
        outliers = y.real.new_tensor([inliers]) < 0.5
        fit = self._strongest_path(channel[0])._replace(
            channel=channel,
            direct=direct,
            field=field,
            explained=explained_share(self.known, y.masked_fill(outliers, math.nan), field),
            log_false_alarms=y.real.new_tensor([-math.inf if self._lead_db > _LEAD_DB else 0]),
        )
        draws = belief.draw(DRAWS, stream(0, "posterior"))[0]
        path = self.known.physics.physical(
            self.known.belief.waves.synthesise(fit.places, fit.gains)
        )
        scatter = (power(draws - path).sum((1, 2)) / power(draws).sum((1, 2))).clamp(max=1)
        floor = belief.floor_power()
        return Summary.of(
            fit, belief.draw, scatter=scatter, outliers=outliers, floor=floor, left_out=field
        )
