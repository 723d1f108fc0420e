"""Two checks on a live user: whether a still channel has changed, and whether the meter clips."""

import math
from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.interface import Problem
from irs_torch.physics.posterior import Posterior
from irs_torch.physics.receivers.likelihood import MOST_DRIFT

# The sum's limit; it is above what one outlier can add, -log(0.001) = 6.9.
_ALARM = 9.0
# A replay differs if it is off by this many deviations of the noise, and by more than drift.
_DEVIATIONS = 4.0
# The latest readings that are tested, and the shares of a probe that are tried.
_TESTED, _SHARES = 512, 16


class _Reference(NamedTuple):
    setting: Tensor
    value: Tensor
    tolerance: float


class Watch:
    """Detects a change of the channel (docs/reference/live.md).

    Page's cumulative sum (Biometrika 41, 1954) adds up each reading's surprise. Past its limit, the
    reference is played again: the strongest setting that the posterior had predicted. The channel
    has changed only if that reads differently twice, which a poor fit or a burst cannot cause.
    """

    def __init__(self) -> None:
        self._reference: _Reference | None = None
        self._surprise, self._misses = 0.0, 0

    @property
    def has_changed(self) -> bool:
        return self._misses >= 2

    @property
    def replay(self) -> Tensor | None:
        """The setting to play again, if the readings cast doubt on the channel."""
        is_due = self._surprise > _ALARM and not self.has_changed
        return self._reference.setting if self._reference and is_due else None

    def update(self, setting: Tensor, value: Tensor, surprise: float, deviation: float) -> None:
        old = self._reference
        if old and self.replay is not None and torch.equal(setting, old.setting):
            self._misses = (self._misses + 1) * bool((value - old.value).abs() > old.tolerance)
            self._surprise *= self._misses > 0
            return
        self._surprise = max(0.0, self._surprise + surprise)
        if not self._surprise and (not old or value.abs() > old.value.abs()):
            tolerance = max(_DEVIATIONS * deviation, MOST_DRIFT * float(value.abs()))
            self._reference = _Reference(setting, value, tolerance)


class Ceiling:
    """Marks clipped readings, and keeps probes below the level that clips.

    ``level`` is that amplitude, whether stated or found; else inf. It is not sought in arrays.
    """

    def __init__(self, known: Problem, opening: Tensor, generator: torch.Generator | None):
        self._physics, self._opening, self._generator = known.physics, opening, generator
        self._seen: deque[tuple[Tensor, Tensor]] = deque(maxlen=_TESTED)
        self.level, self._highest = math.inf, 0.0

    def update(self, setting: Tensor, y: Tensor) -> None:
        receiver = self._physics.receiver
        if y.ndim or y.isnan():
            return
        self._seen.append((setting, y))
        if (size := float(y.abs())) < self._highest or size == self.level:
            return
        played, readings = map(torch.stack, zip(*self._seen, strict=True))
        is_clipped = receiver.likelihood.is_clipped(receiver.saturated(readings, played.mH))
        self.level, self._highest = size if is_clipped[-1] else math.inf, size

    def marked(self, y: Tensor) -> Tensor:
        return y.where(y.abs() != self.level, -self.level)

    def below(self, probe: Tensor, posterior: Posterior) -> Tensor:
        """The probe, with random elements from an opening setting, until it should not clip.

        A clipped reading says next to nothing of a channel that is expected to clip it.
        """
        if self.level == math.inf:
            return probe
        hardware = self._physics.hardware
        turns = torch.rand(1 + hardware.controls(len(probe)), generator=self._generator)
        other = self._opening[int(turns[0] * len(self._opening))]
        is_kept = turns[1:] < torch.linspace(1, 0, _SHARES)[:, None]
        mixes = probe.where(hardware.spread(is_kept.to(probe)).real > 0, other)
        sizes = self._physics.fields(posterior.mean(), mixes)[0].abs()
        return mixes[(sizes / self.level).clamp(min=1).argmin()]
