"""The posterior of the strongest path under power readings, on a grid (docs/reference/live.md).

A hypothesis is a grid point's atom a and a relative direct path d, and predicts the amplitudes
s sqrt(|a_k + d|^2 + noise / 2). The scale s is fitted by least squares, and the residual's
variance is integrated out, which gives a Student-t likelihood.
"""

import math

import torch
from torch import Tensor

from irs_torch.estimators.interface import Problem
from irs_torch.live.trackers.interface import History, Tracker, cell_table, grid_of
from irs_torch.physics.posterior import Gaussians
from irs_torch.utils.tensors import SINGLE, phasor, positive, power

# The direct path is tried at so many phases, and at sizes a factor apart, from one element's
# amplitude to twice the whole surface's.
_PHASES, _FACTOR = 10, 1.8
# The share of a path's readings that echoes and the grid add to the noise, and the weight of
# that prior on the noise variance, in readings.
_MODEL_ERROR, _PRIOR_WEIGHT = 0.06, 4.0
_HYPOTHESES = 96


def _directs(known: Problem) -> Tensor:
    if not known.receiver.direct:
        return torch.zeros(1, dtype=SINGLE)
    sizes = _FACTOR ** torch.arange(math.ceil(math.log(2 * known.surface.elements, _FACTOR)) + 1)
    # Each ring is turned by half a step against the last, which covers the plane more evenly.
    turns = (torch.arange(_PHASES) + torch.arange(len(sizes))[:, None] / 2) / _PHASES
    return (sizes[:, None] * phasor(2 * math.pi * turns)).flatten()


class PowerTracker(Tracker):
    """It is coarse, so it only chooses the first pilots, and gives no estimate."""

    def __init__(self, known: Problem, count: int, generator: torch.Generator) -> None:
        super().__init__(known, count, generator)
        points, self._table = known.cached(cell_table)
        self._directs = _directs(known).to(points.device)
        self._cross = torch.zeros(count, len(points), len(self._directs), device=points.device)
        self._square = self._cross.clone()
        self._path_power = self._cross[..., :1].clone()
        self._unit = points.new_zeros(count)
        self._prior = torch.zeros_like(points[:, :1]).float()
        if density := known.assumed.density():
            weights = density(known.surface.outer_angles(points.cpu())).square()
            self._prior = (weights / weights.mean() + 1e-3).log()[:, None].to(self._prior)

    @classmethod
    def entries(cls, known: Problem) -> int:
        rows = _HYPOTHESES * (1 + known.assumed.waves.dims) * known.surface.elements
        return max(grid_of(known).size * len(_directs(known)), rows)

    def _readings(self, history: History) -> Tensor:
        """In units of each user's first reading, which keeps single precision in range."""
        return (history.y / positive(self._unit)[:, None]).float()

    def update(self, history: History) -> None:
        self._unit = self._unit.where(self._unit > 0, history.y[:, -1])
        a = (history.V[:, -1].to(SINGLE) @ self._table[:, 0].T)[..., None]
        # Noise alone lifts an amplitude, most of all in a null.
        valid = history.valid[:, -1, None, None]
        square = (power(a + self._directs) + (self.known.noise or 0) / 2) * valid
        self._cross += self._readings(history)[:, -1, None, None] * square.sqrt()
        self._square += square
        self._path_power += power(a)

    def posterior(self, history: History) -> Gaussians:
        count = history.valid.sum(1).clamp(min=1)[:, None, None]
        scale = (self._cross / self._square.clamp(min=1e-20)).clamp(min=1e-12)
        total = self._readings(history).square().sum(1)[:, None, None]
        residual = (total - scale * self._cross).clamp(min=0)
        model_error = _MODEL_ERROR * self._path_power / count
        noise = scale**2 * ((self.known.noise or 0) + model_error + 1e-3) / 2
        pooled = _PRIOR_WEIGHT * noise + residual
        density = _PRIOR_WEIGHT * noise.log() - (count - 1 + _PRIOR_WEIGHT) * pooled.log()
        density = (density - (scale**2 * self._square + 1e-30).log()) / 2 + self._prior
        picked = self.resample(density.flatten(1).nan_to_num(-1e30), _HYPOTHESES)
        size = scale.flatten(1).gather(1, picked)[..., None, None]
        cell = picked // len(self._directs)
        direct = self._directs[picked % len(self._directs)]
        basis = size * torch.nn.functional.pad(self._table[cell], (0, 1))
        means = torch.cat([basis[:, :, 0, :-1], size[..., 0] * direct[..., None]], -1)
        # Within a hypothesis the path may still turn by a step of phase, or move within its cell.
        basis[:, :, 0] *= 2 * math.pi / _PHASES / math.sqrt(12) * self.known.receiver.direct
        weights = torch.full_like(size[..., 0, 0], 1 / _HYPOTHESES)
        noise = noise.flatten(1).gather(1, picked).mean(1, keepdim=True)
        return Gaussians(weights, means, basis / math.sqrt(2), noise, self._unit, 0 * noise)
