"""Readings as the posterior takes them: one for each distinct setting, at a common scale.

Repeats of a setting are not fresh evidence about the channel, so they are averaged. Their spread is
noise for certain, and a repeat far from its setting's median is an outlier.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.decisions import variation
from irs_torch.estimators.rows import Repeats
from irs_torch.physics.receivers.amplitude import diffuse_power
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.physics.receivers.likelihood import MOST_DRIFT
from irs_torch.utils.tensors import median, positive, squared

# A repeat this many standard deviations from its setting's median is set aside.
_OUTLIER_DEVIATIONS = 6.0
# The median of the square of a standard normal number.
_MEDIAN_SQUARE = 0.455
# The ratios r of drift to white noise that ``null_evidence`` tries.
RATIOS = torch.logspace(0, 9, 16, dtype=torch.float64)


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
        # An amplitude shows half of the noise.
        spread = 2 * deviations / (count - 1).clamp(min=0).sum(-1).clamp(min=1)
        # A setting stays censored if all its repeats were.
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


def null_evidence(y: Tensor) -> tuple[Tensor, Tensor]:
    """The log evidence (T,) of y (T, K) under no channel, and how much of it is owed to drift.

    The readings, NaNs aside, are then a constant plus white noise plus slow drift. Their cosine
    coefficients are independent, with variances s (1 + r / j^p) (Whittle's likelihood). The drift
    is a random walk or its integral, p = 2 or 4, and s and r are fitted.
    """
    is_used, level = ~y.isnan(), y.square().nanmean(1, keepdim=True)
    count, time = is_used.sum(1, keepdim=True).clamp(min=2), torch.arange(y.shape[1]).to(y.device)
    # A gap is taken as the reading before it.
    x = y.gather(1, time.where(is_used, is_used.long().argmax(1, keepdim=True)).cummax(1).values)
    coefficients = torch.fft.rfft(torch.cat([x, x.flip(1)], 1))[:, 1:-1]
    powers = squared(coefficients) * count / (2 * len(time) ** 2)
    shapes = time[1:].to(y) ** -2
    drifts = (RATIOS.to(y)[:, None, None] * torch.stack([shapes, shapes**2])).flatten(0, 1)
    spectra, numbers = 1 + torch.cat([0 * shapes[None], drifts]), (count - 1).to(y)
    noise = positive(powers @ spectra.reciprocal().T / numbers)
    evidence = -(numbers * (1 + (2 * math.pi * noise).log()) + spectra.log().sum(1)) / 2
    evidence += log_occam(numbers) + log_occam((1 - spectra.reciprocal()).sum(1))
    # The mean's prior variance is the readings' power.
    evidence -= (2 * math.pi * level * count).log() / 2
    is_allowed = noise * (spectra - 1).mean(1) <= MOST_DRIFT**2 * level
    best = evidence.where(is_allowed, -math.inf).amax(1)
    return best, best - evidence[:, 0]


def log_occam(determined: Tensor) -> Tensor:
    """The log prior mass of a fitted variance, given how many numbers determine it."""
    return -(4 * determined).log1p() / 2
