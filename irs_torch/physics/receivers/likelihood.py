"""The likelihood of a reading given its field z (docs/reference/amplitudes.md).

In expectation propagation (Minka, UAI 2001), the other readings give z a Gaussian distribution: its
cavity. Against that, each reading is replaced by a linear Gaussian observation of z; a complex
reading is one already. It may instead be an outlier, from a broad Cauchy distribution.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.utils.tensors import power, unit

# The prior probability that a reading is an outlier.
OUTLIER = 0.001
# The RMS of a meter's drift, at most, as a share of the field's.
MOST_DRIFT = 0.15
# Drift gets one cosine for every so many readings past the first few, up to a limit.
_FOR_PATHS, _PER_COSINE, _COSINES = 8, 6, 32
# The least weight of a reading; lost ones get it, which keeps all matrices regular.
LEAST_WEIGHT = 1e-8
# The least share of the variation of an array that is worth a stream.
_LEAST_SHARE = 0.02
# The rounds of EM for lost points.
_FILLS = 4


class Cavity(NamedTuple):
    """The mean field (B, K), its variance along each row's direction (B, rows), and across it."""

    mean: Tensor
    along: Tensor
    across: Tensor


class Observations(NamedTuple):
    """A row says that Re(conj(direction) z) is ``value``, with noise of this ``variance``.

    These are (B, rows), as is ``by_floor``, the row's derivative by the floor. ``log_scale`` (B,)
    turns the density of the rows into that of the readings. The last three are (B, K): the
    probability that a reading is no outlier, its log density under its cavity, and its log density
    as an outlier.
    """

    direction: Tensor
    value: Tensor
    variance: Tensor
    by_floor: Tensor
    log_scale: Tensor
    inlier: Tensor
    log_density: Tensor
    log_broad: Tensor


class Mixes(NamedTuple):
    """``weights`` (streams, rows) make streams of a reading's rows, and ``back`` (rows, streams)
    gives the rows' fields from the streams'. The first stream varies most.
    """

    weights: Tensor
    back: Tensor


def log_normal(deviation: Tensor, variance: Tensor) -> Tensor:
    return -(deviation.square() / variance + (2 * math.pi * variance).log()) / 2


def log_broad(y: Tensor) -> Tensor:
    """The log density of a complex outlier, among readings that vary around 0 with a power of 1."""
    return math.log(3 / (2 * math.pi)) - 1.5 * (9 + power(y)).log()


def drifts(time: Tensor) -> Tensor:
    """The leading terms (count, K) of a random walk, at times (K,) between 0 and 1."""
    count = min(_COSINES, max(len(time) - _FOR_PATHS, 0) // _PER_COSINE)
    orders = torch.arange(1, 1 + count).to(time)[:, None]
    return (math.pi * orders * time).cos() / orders


def robust(y: Tensor, log_inlier: Tensor, log_outlier: Tensor) -> tuple[Tensor, Tensor]:
    """The probability that each reading is an inlier, and its log density; a lost one has none."""
    total = torch.logaddexp(log_inlier, log_outlier)
    return (log_inlier - total).exp().where(~y.isnan(), 0), total.where(~y.isnan(), 0)


class Likelihood:
    """For complex readings, y = z + noise. Pilots are on the last axis; a lost one is NaN."""

    # The real numbers in one reading.
    parts = 2

    def values(self, y: Tensor) -> Tensor:
        """The readings, without the minus that marks a bound."""
        return y

    def is_floored(self, y: Tensor) -> Tensor:
        """Which readings are only upper bounds."""
        return torch.zeros_like(y, dtype=torch.bool)

    def is_clipped(self, y: Tensor, typical: float | None = None) -> Tensor:
        """Which are only lower bounds. ``typical`` is an exact reading, for a y that has none."""
        return torch.zeros_like(y, dtype=torch.bool)

    def exact(self, y: Tensor) -> Tensor:
        """The readings, with NaN for those that only bound the field."""
        return y

    def origin(self, field: Tensor) -> Tensor:
        """The part of a constant field that may be subtracted from the readings themselves."""
        return field

    def mixes(self, y: Tensor, most: int) -> Mixes:
        """For readings (K, rows), their principal components, without rows that are mostly lost."""
        is_used = y.isnan().double().mean(0) < 0.5
        whole = y.nan_to_num(0) * is_used
        varying = (y - whole.sum(0) / (~y.isnan()).sum(0)).nan_to_num(0) * is_used
        is_hole = y.isnan() & is_used
        # Lost points are filled in by EM; as zeros they would shrink their rows.
        for _ in range(1 + _FILLS * bool(is_hole.any())):
            _, sizes, basis = torch.linalg.svd(whole, full_matrices=False)
            count = int((sizes.square() > _LEAST_SHARE * power(varying).sum()).sum())
            weights = basis[: min(most, max(1, count))].conj() * is_used
            whole = (whole @ weights.T @ weights.conj()).where(is_hole, whole)
        weights = weights[power(varying @ weights.T).sum(0).argsort(descending=True)]
        return Mixes(weights, weights.mH.resolve_conj())

    def mixed(self, weights: Tensor, y: Tensor) -> Tensor:
        """The streams of one reading (rows,), by least squares on the rows that were not lost.

        A stream is lost with half of its weight.
        """
        kept = weights * ~y.isnan()
        gram = kept @ kept.mH + 1e-12 * torch.eye(len(kept)).to(kept)
        found = torch.linalg.solve(gram, kept @ y.nan_to_num(0))
        return found.where(gram.diagonal().real > 0.5, math.nan)

    def axis(self, spread: Tensor) -> Tensor:
        """The phase factor (B,) to take from readings so that their parts are uncorrelated."""
        return unit(spread.square().sum(1)).sqrt()

    def cavity(self, field: Tensor, spread: Tensor) -> Cavity:
        """For one reading's field (B,) + w . spread (B, R), for real w ~ N(0, I)."""
        variances = torch.view_as_real(spread).square().sum(1)
        return Cavity(field[:, None], variances, 0 * variances)

    def linearised(
        self, y: Tensor, cavity: Cavity, noise: Tensor, floor: Tensor, typical: float | None = None
    ) -> Observations:
        """For readings and their noise variances (B, K), and the constant noise power (B,)."""
        ones, centre = torch.ones_like(y), torch.cat([cavity.mean.real, cavity.mean.imag], -1)
        deviation = torch.cat([y.real, y.imag], -1).nan_to_num(0) - centre
        variance = cavity.along + noise.repeat(1, 2) / 2
        log_inlier = log_normal(deviation, variance).unflatten(1, (2, -1)).sum(1)
        broad = log_broad(y)
        inlier, log_density = robust(y, log_inlier, broad + math.log(OUTLIER))
        total = variance / inlier.repeat(1, 2).clamp(min=LEAST_WEIGHT)
        return Observations(
            torch.cat([ones, 1j * ones], -1),
            centre + deviation,
            (total - cavity.along).maximum(noise.repeat(1, 2) / 2),
            0 * total,
            log_density.sum(-1) - log_normal(deviation, total).sum(-1),
            inlier,
            log_density,
            broad,
        )
