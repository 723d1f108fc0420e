"""The likelihood of an amplitude, y = sqrt(|z + n|^2 + floor), by statistical linearisation.

With the cavity's mean m, and its variances A along m and T across it (noise included), y is
regressed on z:

    P = |m|^2 + A + T + floor,    slope = |m| / sqrt(P),    residual variance = (A^2 + T^2) / (2 P)

So a reading whose phase is still unknown counts for little, which lets a fit start from nothing.
A reading at the meter's lower limit is "floored", and an upper bound; one at its upper limit is
"clipped", and a lower bound. A minus marks both, and the exact readings between tell them apart.
"""

import math

import torch
from torch import Tensor

from irs_torch.physics.receivers.likelihood import (
    LEAST_WEIGHT,
    OUTLIER,
    Cavity,
    Likelihood,
    Mixes,
    Observations,
    log_normal,
    robust,
)
from irs_torch.utils.tensors import power, unit

# The prior probability that a floored reading was lost instead.
_LOST = 0.1
# Rows are alike if one component has this share of their variation. A band's middle is this share.
_ALIKE, _MIDDLE = 0.9, 0.35


def diffuse_power(y: Tensor) -> Tensor:
    """The power (T,) of the field's diffuse part, by the moments of the Rice distribution."""
    mean = y.square().nanmean(-1)
    variance = (y.square() - mean[:, None]).square().nanmean(-1).minimum(0.9975 * mean**2)
    return (variance / (mean + (mean**2 - variance).sqrt())).nan_to_num(0)


def noise_free(field: Tensor, floor: Tensor) -> Tensor:
    """What a field (B, K) reads over a constant noise power (B,)."""
    return (power(field) + floor[:, None]).sqrt()


class AmplitudeLikelihood(Likelihood):
    parts = 1

    def values(self, y: Tensor) -> Tensor:
        return y.abs()

    def is_floored(self, y: Tensor) -> Tensor:
        return (y < 0) & ~self.is_clipped(y)

    def is_clipped(self, y: Tensor, typical: float | None = None) -> Tensor:
        if not (is_bound := y < 0).any():
            return is_bound
        return -y > (self.exact(y).nanmean(-1, keepdim=True) if typical is None else typical)

    def exact(self, y: Tensor) -> Tensor:
        return y.where(y > 0, math.nan)

    def origin(self, field: Tensor) -> Tensor:
        return torch.zeros_like(field.real)

    def mixes(self, y: Tensor, most: int) -> Mixes:
        """Bands of neighbouring rows, each read by the power of its middle, which fades as one.

        One band is enough where all rows rise and fall together.
        """
        y = y.abs()
        is_used = (y > 0).double().mean(0) > 0.5
        used = is_used.nonzero()[:, 0] if is_used.any() else torch.arange(y.shape[1]).to(y.device)
        varying = (y - y.nanmean(0)).nan_to_num(0)[:, used]
        sizes = torch.linalg.svdvals(varying).square()
        count = 1 if sizes[0] >= _ALIKE * sizes.sum() else min(most, len(used))
        weights = y.new_zeros(count, y.shape[1])
        back = torch.zeros_like(weights)
        for stream, band in enumerate(used.tensor_split(count)):
            margin = int(len(band) * (1 - _MIDDLE) / 2) * (count > 1)
            middle = band[margin : len(band) - margin]
            weights[stream, middle], back[stream, band] = len(band) / len(middle), len(band) ** -0.5
        return Mixes(weights, back.T)

    def mixed(self, weights: Tensor, y: Tensor) -> Tensor:
        """By the mean of the rows that were not lost. A stream is a bound if all of them are."""
        kept = weights * ~y.isnan()
        size = (kept @ y.nan_to_num(0).square() * weights.sum(1) / kept.sum(1)).sqrt()
        return size.where(weights @ (y >= 0).to(weights) > 0, -size)

    def axis(self, spread: Tensor) -> Tensor:
        return torch.ones_like(spread[:, 0].real)

    def cavity(self, field: Tensor, spread: Tensor) -> Cavity:
        variances = super().cavity(field, spread * unit(field).conj()[:, None]).along
        return Cavity(field[:, None], *variances.split(1, 1))

    def linearised(
        self, y: Tensor, cavity: Cavity, noise: Tensor, floor: Tensor, typical: float | None = None
    ) -> Observations:
        size, A, T = cavity.mean.abs(), cavity.along + noise / 2, cavity.across + noise / 2
        P = size.square() + A + T + floor[:, None]
        slope = (size / P.sqrt()).clamp(min=1e-3)
        variance = slope.square() * A + (A.square() + T.square()) / (2 * P)
        mean = (P - variance).sqrt()
        deviation = (y.abs() - mean).nan_to_num(0)
        rms = y.square().nanmean(-1, keepdim=True).sqrt()
        log_inlier = log_normal(deviation, variance)
        log_broad = (2 / math.pi * rms / (rms.square() + y.square())).log()

        # Past a bound, match the moments of the truncated normal distribution.
        is_bound, is_clipped = y < 0, self.is_clipped(y, typical)
        is_floored, side = is_bound & ~is_clipped, 1 - 2 * is_clipped.to(y.dtype)
        z = (side * deviation / variance.sqrt()).clamp(-30, 6)
        log_past = torch.special.log_ndtr(z)
        hazard = (log_normal(z, torch.ones_like(z)) - log_past).exp()
        weight = (hazard * (hazard + z)).where(is_bound, 1)
        deviation = (-side * variance.sqrt() / (hazard + z)).where(is_bound, deviation)
        log_inlier = (log_past + math.log1p(-_LOST) * is_floored.to(z)).where(is_bound, log_inlier)
        log_broad = (2 / math.pi * rms.atan2(-y)).log().where(is_clipped, log_broad)
        log_outlier = (log_broad + math.log(OUTLIER)).masked_fill(is_floored, math.log(_LOST))
        inlier, log_density = robust(y, log_inlier, log_outlier)

        total = variance / (slope.square() * (weight * inlier).clamp(min=LEAST_WEIGHT))
        return Observations(
            unit(cavity.mean),
            size + deviation / slope,
            (total - cavity.along).maximum(noise / 2),
            1 / (2 * mean * slope),
            log_density.sum(-1) - log_normal(deviation / slope, total).sum(-1),
            inlier,
            log_density,
            log_broad.masked_fill(is_floored, 0),
        )
