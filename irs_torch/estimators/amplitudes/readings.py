"""Readings as the posterior takes them: one for each distinct setting, at a common scale.

Repeats of a setting are not fresh evidence about the channel, so they are averaged. Their spread
is noise for certain, and a repeat far from the median of its fellows is an outlier.
"""

import math
from typing import NamedTuple

from torch import Tensor

from irs_torch.estimators.decisions import variation
from irs_torch.estimators.rows import Repeats
from irs_torch.physics.receivers.amplitude import diffuse_power
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils.tensors import median, positive

# A repeat this many standard deviations from its setting's median is set aside.
_OUTLIER_DEVIATIONS = 6.0
# The median of the square of a standard normal number.
_MEDIAN_SQUARE = 0.455


class Readings(NamedTuple):
    """``y`` (T, K) is marked as the receiver marks it, over ``scale`` (T,).

    ``repeats`` (T, K) is the number of repeats behind each, and ``spread`` (T,) the variance of the
    field's noise that they show. ``varies`` (T,) is False where all readings are the same.
    """

    y: Tensor
    repeats: Tensor
    spread: Tensor
    scale: Tensor
    varies: Tensor

    @property
    def level(self) -> Tensor:
        """The mean power (T,) of the whole field, in the units of ``y``."""
        return self.y.square().nanmean(-1).nan_to_num(1)


class Merger(Repeats):
    def _medians(self, y: Tensor) -> Tensor:
        """The lower median of each setting's valid repeats (T, K)."""
        values, order = y.sort(-1)
        values = values.gather(1, self.index[order].argsort(dim=-1, stable=True))
        sizes, valid = self.index.bincount(), self.total((~y.isnan()).long())
        return values.gather(1, sizes.cumsum(0) - sizes + (valid - 1).clamp(min=0) // 2)

    def _outliers(self, y: Tensor) -> Tensor:
        distance = (y - self._medians(y)[:, self.index]).square()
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
        count = self.total(valid.to(y))
        mean = self.total(values.where(valid, 0)) / count
        deviations = (values - mean[:, self.index]).square().where(valid, 0).sum(-1)
        # An amplitude shows half of the noise. A bound stays one if all repeats met it.
        spread = 2 * deviations / (count - 1).clamp(min=0).sum(-1).clamp(min=1)
        mean = mean.where(self.total((valid & ~law.exact(y).isnan()).long()) > 0, -mean)
        size = positive(mean.square().nanmean(-1).nan_to_num(0).sqrt())
        mean = mean / size[:, None]
        level = diffuse_power(mean) if has_direct else mean.square().nanmean(-1).nan_to_num(0)
        varies = variation(mean, receiver) > 1e-20 * mean.shape[1]
        unit = level.sqrt().where(varies, 1)
        scale = size * unit
        mean = (mean / unit[:, None]).where(varies[:, None], 1)
        spread = (spread / scale**2).where(varies, 0)
        return Readings(mean, count.clamp(min=1), spread, scale, varies), outliers
