"""A live user's meter that clips: marking its readings, and keeping the probes below it."""

import math
from collections import deque

import torch
from torch import Tensor

from irs_torch.estimators.interface import Knowledge
from irs_torch.physics.posterior import Posterior

# The latest readings that are tested, and the shares of a probe that are tried.
_TESTED, _SHARES = 512, 16


class Ceiling:
    """``level`` is the amplitude at which the meter clips, whether stated or found; else inf.

    It is not sought in arrays.
    """

    def __init__(self, known: Knowledge, opening: Tensor, generator: torch.Generator | None):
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
        """The largest random part of the probe that should not clip, within a setting of the
        opening. A clipped reading says next to nothing of a channel that is expected to clip it.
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
