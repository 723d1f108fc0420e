"""Each reading as a linear Gaussian observation of the field, by expectation propagation.

All the other readings give a Gaussian belief about a reading's field z: its cavity (Minka, UAI
2001). A complex reading is linear in z. An amplitude is sqrt(|z + n|^2 + floor); with the cavity's
mean m, and its variances A along m and T across it (noise included), it is regressed on z:

    P = |m|^2 + A + T + floor,    slope = |m| / sqrt(P),    residual variance = (A^2 + T^2) / (2 P)

So a reading whose phase is still unknown counts for little, which lets a fit start from nothing.
Each reading may instead be an outlier, from a broad Cauchy law. A floored one is an upper bound.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.model.tensors import power, unit

# The prior probability that a reading is an outlier, and that a floored one was lost instead.
_OUTLIER, _LOST = 0.001, 0.1
# The least weight of a reading; lost ones get it, which keeps all matrices regular.
_LEAST_WEIGHT = 1e-8


class Cavity(NamedTuple):
    """The mean field (B, K), its variance along each row's direction (B, rows), and across it."""

    mean: Tensor
    along: Tensor
    across: Tensor


class Observations(NamedTuple):
    """A row says that Re(conj(direction) z) is ``value``, with noise of this ``variance``.

    These are (B, rows), as is ``by_floor``, the row's derivative by the floor. ``inlier`` (B, K) is
    a probability, ``log_density`` (B, K) that of the reading under its cavity, and ``log_scale``
    (B,) turns the density of the rows into that of the readings.
    """

    direction: Tensor
    value: Tensor
    variance: Tensor
    by_floor: Tensor
    inlier: Tensor
    log_density: Tensor
    log_scale: Tensor


def rows_of(x: Tensor, is_complex: bool) -> Tensor:
    """(..., K) to (..., rows): a complex reading has a row for each of its parts."""
    return torch.cat([x, x], -1) if is_complex else x


def _log_normal(deviation: Tensor, variance: Tensor) -> Tensor:
    return -(deviation.square() / variance + (2 * math.pi * variance).log()) / 2


def _robust(y: Tensor, log_inlier: Tensor, log_outlier: Tensor) -> tuple[Tensor, Tensor]:
    """The probability that each reading is an inlier, and its log density; a lost one has none."""
    total = torch.logaddexp(log_inlier, log_outlier)
    return (log_inlier - total).exp().where(~y.isnan(), 0), total.where(~y.isnan(), 0)


def _complex(y: Tensor, cavity: Cavity, noise: Tensor, floor: Tensor) -> Observations:
    ones, centre = torch.ones_like(y), torch.cat([cavity.mean.real, cavity.mean.imag], -1)
    deviation = torch.cat([y.real, y.imag], -1).nan_to_num(0) - centre
    variance = cavity.along + rows_of(noise, True) / 2
    log_inlier = _log_normal(deviation, variance).unflatten(1, (2, -1)).sum(1)
    log_outlier = math.log(_OUTLIER * 3 / (2 * math.pi)) - 1.5 * (9 + power(y)).log()
    inlier, log_density = _robust(y, log_inlier, log_outlier)
    total = variance / rows_of(inlier, True).clamp(min=_LEAST_WEIGHT)
    return Observations(
        torch.cat([ones, 1j * ones], -1),
        centre + deviation,
        (total - cavity.along).maximum(rows_of(noise, True) / 2),
        0 * total,
        inlier,
        log_density,
        log_density.sum(-1) - _log_normal(deviation, total).sum(-1),
    )


def _amplitude(y: Tensor, cavity: Cavity, noise: Tensor, floor: Tensor) -> Observations:
    size, A, T = cavity.mean.abs(), cavity.along + noise / 2, cavity.across + noise / 2
    P = size.square() + A + T + floor[:, None]
    slope = (size / P.sqrt()).clamp(min=1e-3)
    variance = slope.square() * A + (A.square() + T.square()) / (2 * P)
    mean = (P - variance).sqrt()
    deviation = (y.abs() - mean).nan_to_num(0)
    typical = y.square().nanmean(-1, keepdim=True).sqrt()
    log_inlier = _log_normal(deviation, variance)
    log_outlier = (_OUTLIER * 2 / math.pi * typical / (typical.square() + y.square())).log()

    # Below a floor, match the moments of the truncated normal law.
    is_floored, z = y < 0, (deviation / variance.sqrt()).clamp(-30, 6)
    log_below = torch.special.log_ndtr(z)
    hazard = (_log_normal(z, torch.ones_like(z)) - log_below).exp()
    weight = (hazard * (hazard + z)).where(is_floored, 1)
    deviation = (-variance.sqrt() / (hazard + z)).where(is_floored, deviation)
    log_inlier = (log_below + math.log1p(-_LOST)).where(is_floored, log_inlier)
    log_outlier = log_outlier.masked_fill(is_floored, math.log(_LOST))
    inlier, log_density = _robust(y, log_inlier, log_outlier)

    total = variance / (slope.square() * (weight * inlier).clamp(min=_LEAST_WEIGHT))
    return Observations(
        unit(cavity.mean),
        size + deviation / slope,
        (total - cavity.along).maximum(noise / 2),
        1 / (2 * mean * slope),
        inlier,
        log_density,
        log_density.sum(-1) - _log_normal(deviation / slope, total).sum(-1),
    )


def linearised(y: Tensor, cavity: Cavity, noise: Tensor, floor: Tensor) -> Observations:
    """For readings and their noise variances (B, K), and the constant noise power (B,)."""
    return (_complex if y.is_complex() else _amplitude)(y, cavity, noise, floor)
