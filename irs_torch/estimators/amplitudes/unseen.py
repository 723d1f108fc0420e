"""What a pattern cannot see: paths from its blind places, and a channel's mirror image.

A pattern is blind to a place if it reads a small share of the typical power of a path from there.
A strong path could come from such a place, and pass for a weak echo. So a draw holds one with a
probability equal to the blind share of the range, less the part that the readings would have shown.
Readings that are flat but for a few are what such a path leaks, so there it is likelier. This
raises the expected loss, and may make the estimator choose a safer setting.

Where a channel's mirror image is as likely as itself, half of the draws are conjugated.
"""

from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor

from irs_torch.estimators.amplitudes.model import Model
from irs_torch.model.tensors import REAL, median, phasor, power, squared
from irs_torch.scenario.physics import Draws

# The share of the typical power below which a place is blind, and a hidden path's amplitude over
# the RMS of the channel that is seen.
_BLIND, _STRENGTH = 0.15, 2.0
# Readings are sparse if at most so many, and this share of them, are this many noise variances from
# their median.
_FEW, _FEW_SHARE, _LIT = 4, 1 / 8, 9.0
# The probability of a hidden path then.
_IF_SPARSE = 0.25


def half_conjugated(draws: Iterable[Tensor]) -> Draws:
    channels, directs = (x.clone() for x in draws)
    for x in (channels, directs):
        x[:, 1::2] = x[:, 1::2].conj_physical()
    return channels, directs


class HiddenPaths:
    """``share`` is the part of the range of places to which the pattern is blind."""

    def __init__(self, model: Model) -> None:
        self._model = model
        is_blind = model.grid_powers < _BLIND * model.typical_power
        self._places = model.search.dictionary.points[is_blind]
        self.share = float(is_blind.double().mean())

    @cached_property
    def _basis(self) -> Tensor:
        """Orthonormal rows that span all that the settings read of a channel."""
        _, sizes, rows = torch.linalg.svd(self._model.V, full_matrices=False)
        return rows[sizes > 1e-6 * sizes[0]].conj().resolve_conj()

    def seen(self, channels: Tensor) -> Tensor:
        """The part of channels (..., elements) that the settings read."""
        return channels @ self._basis.mH @ self._basis

    def probability(self, y: Tensor, noise: Tensor) -> Tensor:
        """That of a hidden path (T,), from the readings (T, K) and their noise variance (T,)."""
        lit = (squared(y - median(y)) > _LIT * noise[:, None]).sum(1)
        is_sparse = lit <= min(_FEW, _FEW_SHARE * y.shape[1])
        return (_IF_SPARSE * is_sparse.to(noise)).clamp(min=self.share)

    def added(self, draws: Draws, probability: Tensor, generator: torch.Generator | None) -> Draws:
        """The same draws, some of them with a hidden path."""
        if not self.share:
            return draws
        channels, directs = draws
        count = channels.shape[1]
        uniform = torch.rand(3, count, dtype=REAL, generator=generator)
        turns, cells, phases = uniform.to(channels.device)
        paths = self._model.waves.response(self._places[(cells * len(self._places)).long()])
        paths = phasor(2 * torch.pi * phases)[:, None] * (paths - self.seen(paths))
        has_one = turns.argsort() + turns[0] < count * probability[:, None]
        paths = (_STRENGTH * power(channels).mean(-1).sqrt() * has_one)[..., None] * paths
        return channels + paths, directs - paths @ self._model.mean_setting
