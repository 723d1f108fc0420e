"""Monte Carlo summaries with 95% confidence intervals.

``units`` is the number of independent draws. It is smaller than the number of samples where a
site's users are measured repeatedly, and the intervals then err on the wide side.
"""

import math
from typing import NamedTuple

from torch import Tensor

_Z = 1.96


class Score(NamedTuple):
    """A value and its 95% confidence interval; all three are equal where it is exact."""

    value: float
    low: float
    high: float

    @classmethod
    def exact(cls, value: float) -> "Score":
        return cls(value, value, value)

    def in_db(self) -> "Score":
        return Score(*(10 * math.log10(x) if x > 0 else -math.inf for x in self))


def median(samples: Tensor, units: int) -> Score:
    """From order statistics, so it holds for any distribution."""
    ordered = samples.sort().values
    reach = min(0.5, _Z / (2 * math.sqrt(units)))
    last = len(ordered) - 1
    picks = (last // 2, math.floor((0.5 - reach) * last), math.ceil((0.5 + reach) * last))
    return Score(*(float(ordered[i]) for i in picks))


def mean(samples: Tensor, units: int, weights: Tensor | None = None) -> Score:
    """The mean of non-negative samples, or sum(samples) / sum(weights) by the delta method."""
    weights = samples.new_ones(len(samples)) if weights is None else weights
    value = float(samples.sum() / weights.sum())
    if units < 2 or math.isinf(value):
        return Score(value, 0.0, math.inf)
    error = _Z * float((samples - value * weights).std() / weights.mean()) / math.sqrt(units)
    # Taken on a log scale, so that a heavy tail cannot push the interval below zero.
    factor = math.exp(error / value) if value else 1.0
    return Score(value, value / factor, value * factor)


def share(hits: Tensor, units: int) -> Score:
    """Wilson's interval, which keeps its coverage when there are no hits."""
    value = float(hits.double().mean())
    z2 = _Z**2 / units
    centre = (value + z2 / 2) / (1 + z2)
    reach = math.sqrt(z2 * value * (1 - value) + z2**2 / 4) / (1 + z2)
    return Score(value, max(0.0, min(value, centre - reach)), min(1.0, max(value, centre + reach)))
