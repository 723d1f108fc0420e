"""One user's posterior between two fits: a Gaussian sum, updated by each reading in turn.

Hypothesis g holds x = (channel, direct path) = mean_g + w . rows_g, for real w ~ N(0, I). A reading
is made linear as in ``estimators.posterior.likelihood``, and taken in by Potter's square-root form
of the Kalman update. Its predictive density multiplies the hypothesis's weight.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from irs_torch.adaptive.interface import SINGLE, Hypotheses
from irs_torch.estimators.decisions import spread_evenly
from irs_torch.estimators.interface import Draws
from irs_torch.estimators.posterior.likelihood import Cavity, linearised
from irs_torch.estimators.posterior.mixture import TEMPER
from irs_torch.model.tensors import power, unit


def mixed(weights: Tensor, rows: Tensor) -> Tensor:
    """Real weights (..., count, R) times complex rows (..., R, n)."""
    parts = weights.float() @ torch.view_as_real(rows).flatten(-2)
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


@dataclass
class GaussianSum:
    """``means`` is (H, n), and ``rows`` (H, R, n) in single precision.

    Entries past the ``elements`` and the direct path are not read. All are in units of ``scale``,
    and so are the variance ``noise`` and the constant power ``floor``, each (H,).
    """

    log_weights: Tensor
    means: Tensor
    rows: Tensor
    noise: Tensor
    floor: Tensor
    scale: float
    elements: int

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0)

    def _split(self, x: Tensor) -> Draws:
        return self.scale * x[:, : self.elements], self.scale * x[:, self.elements]

    def channels(self) -> Draws:
        """Each hypothesis's mean channel (H, elements) and direct path (H,)."""
        return self._split(self.means)

    def fields(self, settings: Tensor) -> Tensor:
        """Each hypothesis's mean field (H, count) for settings (count, elements)."""
        channels, directs = self.channels()
        return directs[:, None] + channels @ settings.T

    def draw(self, count: int, generator: torch.Generator | None) -> Draws:
        """Channels (count, elements) and direct paths (count,)."""
        picks = spread_evenly(self.weights[None], count, generator)[0]
        normal = torch.randn(count, self.rows.shape[1], generator=generator).to(picks.device)
        x = self.means[picks]
        for pick in picks.unique().tolist():
            x[picks == pick] += mixed(normal[picks == pick], self.rows[pick])
        return self._split(x)

    def uncertainty(self) -> float:
        """The share of the channel's power that lies outside the likeliest hypothesis's mean."""
        weights, means = self.weights, self.means[:, : self.elements]
        along = power(means @ normalize(means[weights.argmax()], dim=0).conj())
        total = power(means).sum(1) + self.rows[..., : self.elements].norm(dim=(1, 2)).square()
        return float(1 - weights @ along / (weights @ total + 1e-300))

    def hypotheses(self) -> Hypotheses:
        """As a tracker gives them, for one user."""
        noise = (self.weights @ self.noise).float()
        parts = self.weights.float(), self.means.to(SINGLE), self.rows, noise
        return Hypotheses(*(x[None] for x in parts))

    def update(self, setting: Tensor, y: Tensor) -> float:
        """Take in one reading. Returns the probability that it is no outlier."""
        v = pad(pad(setting, (0, 1), value=1.0), (0, self.means.shape[1] - self.elements - 1))
        field, spread = self.means @ v, (self.rows @ v.to(SINGLE)).to(v)
        turned = spread if y.is_complex() else spread * unit(field).conj()[:, None]
        variances = torch.view_as_real(turned).square().sum(1)
        along, across = (variances, 0 * variances) if y.is_complex() else variances.split(1, 1)
        # The law of complex outliers is centred on zero.
        centre = (self.weights * field).sum() if y.is_complex() else 0
        y = (y / self.scale - centre).expand(len(field), 1)
        cavity = Cavity((field - centre)[:, None], along, across)
        seen = linearised(y, cavity, self.noise[:, None], self.floor)
        for e, value, D in zip(seen.direction.T, seen.value.T, seen.variance.T, strict=True):
            a = (spread * e.conj()[:, None]).real
            total = a.square().sum(1) + D
            gain = mixed((a / total[:, None])[:, None], self.rows)
            innovation = value - ((self.means @ v - centre) * e.conj()).real
            self.means += gain[:, 0] * innovation[:, None]
            a = a / (1 + (D / total).sqrt())[:, None]
            parts = torch.view_as_real(self.rows).flatten(2)
            parts.baddbmm_(a.float()[..., None], torch.view_as_real(gain).flatten(2), alpha=-1)
            spread = spread - a * (gain.to(v) @ v)
        density = seen.log_density[:, 0].nan_to_num(-1e30, neginf=-1e30)
        inlier = float((self.log_weights + density).softmax(0) @ seen.inlier[:, 0])
        self.log_weights = (self.log_weights + TEMPER * density).log_softmax(0)
        return inlier
