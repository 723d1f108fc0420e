"""One user's posterior between two fits: a Gaussian sum, updated by each reading in turn.

Hypothesis g holds x = (channel, direct path) = mean_g + w . rows_g, for real w ~ N(0, I). A reading
is made linear as in ``receivers.likelihood``, and taken in by Potter's square-root form
of the Kalman update. Its predictive density multiplies the hypothesis's weight.
"""

import math
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from irs_torch.estimators.posterior.mixture import TEMPER
from irs_torch.model.tensors import SINGLE, power
from irs_torch.receivers.likelihood import Likelihood
from irs_torch.scenario.physics import Draws
from irs_torch.scenario.posterior import Gaussians, Posterior, spread_evenly


def mixed(weights: Tensor, rows: Tensor) -> Tensor:
    """Real weights (..., count, R) times complex rows (..., R, n)."""
    parts = weights.float() @ torch.view_as_real(rows).flatten(-2)
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


@dataclass
class GaussianSum(Posterior):
    """``means`` is (H, n), and ``rows`` (H, R, n) in single precision.

    Entries past the ``elements`` and the direct path are not read. All are in units of ``scale``,
    and so are the variance ``noise`` and the constant power ``floor``, each (H,). ``typical`` is an
    exact reading, which tells a clipped one from a floored one.
    """

    log_weights: Tensor
    means: Tensor
    rows: Tensor
    noise: Tensor
    floor: Tensor
    scale: float
    elements: int
    law: Likelihood
    _: KW_ONLY
    typical: float = math.inf

    @property
    def weights(self) -> Tensor:
        return self.log_weights.softmax(0)

    def _split(self, x: Tensor) -> Draws:
        return self.scale * x[..., : self.elements], self.scale * x[..., self.elements]

    def fields(self, settings: Tensor) -> Tensor:
        """Each hypothesis's mean field (H, count) for settings (count, elements)."""
        channels, directs = self._split(self.means)
        return directs[:, None] + channels @ settings.T

    def mean(self) -> Draws:
        return self._split(self.means[self.log_weights.argmax()][None])

    def floor_power(self) -> Tensor:
        return (self.weights @ self.floor * self.scale**2)[None]

    def noise_power(self) -> Tensor:
        """What a field of zero would read."""
        return self.weights @ (self.noise + self.floor) * self.scale**2

    def draw(self, count: int, generator: torch.Generator | None) -> Draws:
        picks = spread_evenly(self.weights[None], count, generator)[0]
        normal = torch.randn(count, self.rows.shape[1], generator=generator).to(picks.device)
        x = self.means[picks]
        for pick in picks.unique().tolist():
            x[picks == pick] += mixed(normal[picks == pick], self.rows[pick])
        return self._split(x[None])

    def uncertainty(self) -> float:
        """The share of the channel's power that lies outside the likeliest hypothesis's mean."""
        weights, means = self.weights, self.means[:, : self.elements]
        along = power(means @ normalize(means[weights.argmax()], dim=0).conj())
        total = power(means).sum(1) + self.rows[..., : self.elements].norm(dim=(1, 2)).square()
        return float(1 - weights @ along / (weights @ total + 1e-300))

    def gaussians(self) -> Gaussians:
        means, rows = (x[..., : self.elements + 1] for x in (self.means, self.rows))
        noise, scale = (self.weights @ self.noise).float(), self.noise.new_tensor(self.scale)
        return Gaussians(*(x[None] for x in (self.weights, means, rows, noise, scale)))

    def update(self, setting: Tensor, y: Tensor) -> tuple[float, float]:
        """Take in one reading. Returns the probability that it is no outlier, and its surprise:
        the log of its density under the law of outliers, over that under this posterior.
        """
        v = pad(pad(setting, (0, 1), value=1.0), (0, self.means.shape[1] - self.elements - 1))
        field, spread = self.means @ v, (self.rows @ v.to(SINGLE)).to(v)
        # The law of complex outliers is centred on zero.
        centre = self.law.origin((self.weights * field).sum())
        back = self.law.axis(spread).conj()[:, None]
        cavity = self.law.cavity((field - centre) * back[:, 0], spread * back)
        y = (y / self.scale - centre) * back
        noise, typical = self.noise[:, None], self.typical / self.scale
        seen = self.law.linearised(y, cavity, noise, self.floor, typical)
        directions = seen.direction / back
        for e, value, D in zip(directions.T, seen.value.T, seen.variance.T, strict=True):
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
        joint = self.log_weights.log_softmax(0) + density
        self.log_weights = (self.log_weights + TEMPER * density).log_softmax(0)
        surprise = seen.log_broad[0, 0] - joint.logsumexp(0)
        return float(joint.softmax(0) @ seen.inlier[:, 0]), float(surprise)
