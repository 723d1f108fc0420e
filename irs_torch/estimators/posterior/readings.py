"""Readings as the posterior takes them: one for each distinct setting, at a common scale.

Repeats of a setting are not fresh evidence about the channel, so they are averaged. Their spread
is noise for certain, and a repeat far from the median of its fellows is an outlier.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.model.tensors import by_parts, median, squared
from irs_torch.receivers.interface import Receiver

# A repeat this many standard deviations from its setting's median is set aside.
_OUTLIER_DEVIATIONS = 6.0
# The median of the square of a standard normal number.
_MEDIAN_SQUARE = 0.455


def variation(y: Tensor, receiver: Receiver) -> Tensor:
    """The energy (T,) of readings, NaNs aside, around the constant that says nothing of h."""
    values = receiver.likelihood.values(y)
    mean = values.nan_to_num(0).sum(1, keepdim=True) / (~y.isnan()).sum(1, keepdim=True)
    constant = mean - receiver.likelihood.origin(mean) * (not receiver.direct)
    return squared(values - constant).nansum(1)


class Readings(NamedTuple):
    """``y`` (T, K) is marked as the receiver marks it, less ``offset`` (T,), over ``scale`` (T,).

    ``repeats`` (T, K) is the number of repeats behind each, and ``spread`` (T,) the variance of the
    field's noise that they show. ``varies`` (T,) is False where all readings are the same.
    """

    y: Tensor
    repeats: Tensor
    spread: Tensor
    offset: Tensor
    scale: Tensor
    varies: Tensor

    @property
    def level(self) -> Tensor:
        """The mean power (T,) of the whole field, in the units of ``y``."""
        return squared(self.y + (self.offset / self.scale)[:, None]).nanmean(-1).nan_to_num(1)

    def restored(self, field: Tensor) -> Tensor:
        """A field (T, n) in the units of the readings as they came."""
        return field * self.scale[:, None] + self.offset[:, None]


class Repeats:
    """``first`` (K,) lists the distinct pilots of W in order; ``index`` maps each pilot to one."""

    def __init__(self, W: Tensor) -> None:
        rows = torch.view_as_real(W.T.contiguous()).flatten(1) + 0.0
        group, turns = rows.unique(dim=0, return_inverse=True)[1], torch.arange(len(rows))
        turns = turns.to(group)
        first = turns.new_zeros(int(group.max()) + 1)
        self.first, order = first.scatter_reduce(0, group, turns, "amin", include_self=False).sort()
        self.index = order.argsort()[group]

    def total(self, x: Tensor) -> Tensor:
        """(..., pilots) summed over each setting's repeats."""
        return x.new_zeros(*x.shape[:-1], len(self.first)).index_add(-1, self.index, x)

    def _medians(self, y: Tensor) -> Tensor:
        """The lower median of each setting's valid repeats (T, K)."""
        values, order = y.sort(-1)
        values = values.gather(1, self.index[order].argsort(dim=-1, stable=True))
        sizes, valid = self.index.bincount(), self.total((~y.isnan()).long())
        return values.gather(1, sizes.cumsum(0) - sizes + (valid - 1).clamp(min=0) // 2)

    def _outliers(self, y: Tensor) -> Tensor:
        distance = squared(y - by_parts(self._medians, y)[:, self.index])
        variance = median(distance.where(distance > 0, math.nan)) / _MEDIAN_SQUARE
        # A median needs three repeats. Zero distances are left out, or a meter's step would count.
        has_majority = self.total((~y.isnan()).long())[:, self.index] > 2
        return has_majority & (distance > _OUTLIER_DEVIATIONS**2 * variance)

    def merged(self, y: Tensor, receiver: Receiver) -> tuple[Readings, Tensor]:
        """From a receiver's readings (T, pilots); also, which of them were set aside."""
        law, has_direct = receiver.likelihood, receiver.direct
        values = law.values(y)
        outliers = self._outliers(values)
        valid = ~y.isnan() & ~outliers
        count = self.total(valid.to(y.real.dtype))
        mean = self.total(values.where(valid, 0)) / count
        deviations = squared(values - mean[:, self.index]).where(valid, 0).sum(-1)
        spread = deviations / (count - 1).clamp(min=0).sum(-1).clamp(min=1)
        # Each real number read shows half of the noise. A bound stays one if all repeats met it.
        spread = spread * 2 / law.parts
        mean = mean.where(self.total((valid & ~law.exact(y).isnan()).long()) > 0, -mean)
        offset = law.origin(median(mean)[:, 0].nan_to_num(0)) * has_direct
        size = squared(mean - offset[:, None]).nanmean(-1).nan_to_num(0).sqrt().clamp(min=1e-150)
        mean = (mean - offset[:, None]) / size[:, None]
        level = law.diffuse_power(mean) if has_direct else squared(mean).nanmean(-1).nan_to_num(0)
        varies = variation(mean, receiver) > 1e-20 * mean.shape[1]
        unit = level.sqrt().where(varies, 1)
        scale = size * unit
        mean = (mean / unit[:, None]).where(varies[:, None], 1)
        spread = (spread / scale**2).where(varies, 0)
        return Readings(mean, count.clamp(min=1), spread, offset, scale, varies), outliers
