"""Monte Carlo scores with their 95% confidence intervals, and a pattern's row of them.

``units`` is the number of independent draws. It is smaller than the number of samples where a
site's users are measured repeatedly, and the intervals then err on the wide side.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from irs_torch.pattern import Pattern

_Z = 1.96
# The rates that need no pilots, and their labels.
KNOWN_RATES = {
    "perfect_rate": "perfect knowledge",
    "random_setting_rate": "random setting",
    "no_surface_rate": "no surface",
}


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


@dataclass(frozen=True, eq=False)
class ScoreRow:
    """``pattern`` is set where W was designed in this run. A model-free baseline's W is empty."""

    name: str
    W: Tensor
    scores: dict[str, Score] = field(default_factory=dict)
    estimator: Any = ""
    trials: int = 0
    pattern: Pattern | None = None

    def flat(self) -> dict[str, Any]:
        """One CSV row."""
        cells: dict[str, Any] = {"pattern": self.name}
        if self.pattern and self.pattern.objective:
            cells |= {
                k: getattr(self.pattern, k) for k in ("objective", "steps", "seconds", "stop")
            }
        cells |= {"estimator": str(self.estimator), "trials": self.trials}
        for name, score in self.scores.items():
            cells[name] = score.value
            if name not in ("angle_bound_db", "worst_angle_db", "floor_gap_db"):
                cells |= {f"{name}_low": score.low, f"{name}_high": score.high}
        if "loss_db" in self.scores:
            cells["readings"] = self.W.shape[1]
        return cells

    def at(self, axis: str, value: Any) -> dict[str, Any]:
        """One point of a curve, as a CSV row."""
        cells: dict[str, Any] = {"pattern": self.name, "estimator": str(self.estimator)}
        cells |= {axis: value} if axis else {}
        cells |= {"pilots": self.W.shape[1], "trials": self.trials}
        for name, score in self.scores.items():
            cells |= zip((name, f"{name}_low", f"{name}_high"), score, strict=True)
        return cells
