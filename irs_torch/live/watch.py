"""Has a channel that should be still changed? (docs/reference/live.md, "Steering")

Page's cumulative sum (Biometrika 41, 1954) adds up each reading's surprise, and never falls below
zero. When it passes its limit, a setting that the posterior once predicted is played again. Only if
that reads differently twice has the channel changed: a poor fit or a burst cannot cause that.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.physics.receivers.likelihood import MOST_DRIFT

# Over what one outlier can add, which is -log(0.001) = 6.9.
_ALARM = 9.0
# A replay differs if it is off by this many deviations of the noise, and by more than drift.
_DEVIATIONS = 4.0


class _Reference(NamedTuple):
    setting: Tensor
    value: Tensor
    tolerance: float


class Watch:
    """The reference is the strongest reading that came as no surprise."""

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
