"""The posterior of a learned mixture, when each user has had pilots of its own."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.channels.mixture.model import Components
from irs_torch.channels.mixture.posterior import ConditionedMixture
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.estimators.learned import averaged, most_kept
from irs_torch.live.trackers.interface import History, Tracker
from irs_torch.physics.posterior import Gaussians
from irs_torch.utils.tensors import SINGLE, power, unit_rows

# The work that sets how many components are followed, and the fewest that are.
_WORK, _FEWEST = 2**24, 96
# The components from which a pilot is chosen, and the random probes of each one's covariance.
_HYPOTHESES, _PROBES = 24, 2


def _components(known: Problem) -> Components:
    return known.learned()[0].components.to(known.W.to(SINGLE))


def _affordable(known: Problem, pilots: int) -> int:
    count, bins = known.cached(_components).spectra.shape
    return min(count, max(_FEWEST, _WORK // (bins * pilots**2)))


class MixtureTracker(Tracker):
    """As the readings grow, so does a component's cost, and only the likeliest are followed."""

    def __init__(self, known: Problem, count: int, generator: torch.Generator) -> None:
        super().__init__(known, count, generator)
        self._parts = known.cached(_components)

    @classmethod
    def entries(cls, known: Problem) -> int:
        (count, bins), pilots = known.cached(_components).spectra.shape, known.W.shape[1]
        covariances = 4 * _affordable(known, pilots) * pilots**2
        return max(covariances, most_kept(pilots) * bins, bins * pilots**2 // 2, count * 16)

    def _conditioned(self, history: History) -> tuple[ConditionedMixture, Tensor, Tensor]:
        """Also the varying readings, and the log density (T, C) of each component followed."""
        V, y, free = history.varying(self.known.receiver.direct)
        model, noise = self.known.learned()
        posterior = ConditionedMixture(self._parts, model, V.mT, free[:, None], noise)
        return posterior, y, posterior.density(y.to(V))

    def update(self, history: History) -> None:
        count = _affordable(self.known, history.y.shape[1])
        if 3 * count < 2 * self._parts.levels.shape[-1] and history.y.shape[1] > 1:
            density = self._conditioned(History(*(x[:, :-1] for x in history)))[2]
            self._parts = self._parts.pick(density.topk(count).indices)

    def posterior(self, history: History) -> Gaussians:
        (posterior, y, density), has_direct = self._conditioned(history), self.known.receiver.direct
        index, unit = self.resample(density, _HYPOTHESES), unit_rows(y).to(SINGLE)
        solved, is_read = posterior.solved(unit, index), y.any(1)
        # In the prior's units, whatever those of y.
        factor = (posterior.free[:, 0] / (unit.conj()[:, None] * solved).sum(2).real.mean(1)).sqrt()
        scale = (y.norm(dim=1) / factor).where(is_read, 1)
        means = posterior.means(index, solved * factor.where(is_read, 0)[:, None, None])
        # A covariance times a random probe leans towards the directions that are least known.
        turns = self.random(len(y), _PROBES * _HYPOTHESES, means.shape[2])
        probes = torch.exp(2j * math.pi * turns)
        rows = posterior.covariance(index.repeat_interleave(_PROBES, 1), probes)
        rows = rows * (_PROBES * (probes.conj() * rows).sum(2, True).real.clamp(min=1e-12)).rsqrt()
        # Whatever the channel adds to the mean reading, the direct path must take away again.
        mean = -has_direct * history.mean(history.V.mT)[..., None].to(rows)
        means, rows = (torch.cat([x, x @ mean], 2) for x in (means, rows))
        direct = has_direct * history.mean(history.y) / scale
        means = means + pad(direct[:, None, None], (means.shape[2] - 1, 0))
        weights = torch.full_like(power(means[..., 0]), 1 / _HYPOTHESES).float()
        noise = torch.full_like(weights[:, :1], self.known.noise or 0)
        return Gaussians(weights, means, rows.unflatten(1, (-1, _PROBES)), noise, scale, 0 * noise)

    def fit(self, history: History) -> tuple[Fit, Tensor]:
        posterior, y, density = self._conditioned(history)
        top, index = density.topk(min(most_kept(y.shape[1]), density.shape[1]))
        means = posterior.means(index, posterior.solved(unit_rows(y).to(SINGLE), index))
        channels = (means * y.norm(dim=1)[:, None, None])[:, :, None]
        found = averaged(*history.as_problem(self.known), channels, top.double())
        return found, torch.zeros_like(history.valid[:, 0])
