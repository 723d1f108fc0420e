"""The posterior as a mixture of Gaussians: each measurement's likeliest hypotheses, and draws.

Each hypothesis has the weight softmax(0.6 x log evidence + log prior odds), in the mean and in
the draws alike. Only its state is kept, which is as small as the readings; its Gaussian is factored
again for each call that draws.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from irs_torch.estimators.amplitudes.hypotheses import Linearisation
from irs_torch.estimators.amplitudes.inference import blocks
from irs_torch.estimators.amplitudes.model import Hypotheses, Model
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.estimators.batches import ranks, taken
from irs_torch.model.tensors import COMPLEX, REAL, power, stream
from irs_torch.scenario.physics import Draws
from irs_torch.scenario.posterior import spread_evenly

# The power of the likelihood in the weights, since an approximate model is overconfident.
TEMPER = 0.6
# The prior odds of scatter since the noise is unknown, and so could stand in for it.
_SCATTER_ODDS = 3.0
# Paths fitted to n real readings absorb scatter, so its draws get 1 + this / n times the variance.
_UNDERFIT = 24.0
# The most hypotheses of one measurement, and the least weight of one beside the best.
_KEPT, _LEAST_WEIGHT = 24, 2e-3
# Two sets of paths are one if their channels correlate by this much.
_SAME = 0.98


def _are_repeats(model: Model, state: Hypotheses, index: Tensor) -> Tensor:
    """Which of each measurement's hypotheses (T, H) have converged to the mode of a better one."""
    kind = (2 * (state.gains != 0).sum(1) + state.has_scatter)[index]
    paths = model.waves.synthesise(state.places[index], state.gains[index])
    paths = normalize(paths, dim=-1, eps=1e-300)
    is_same = (power(paths @ paths.mH) > _SAME) | ~paths.any(-1, keepdim=True)
    return (is_same & (kind[:, None] == kind[..., None])).tril(-1).any(-1)


class Ensemble:
    """``index`` (T, H) picks each measurement's hypotheses, best first, and ``weights`` (T, H) and
    the prior ``odds`` are theirs. Channels are those of the perfect surface, in the units of y.
    """

    def __init__(self, model: Model, state: Hypotheses, evidence: Tensor, readings: Readings):
        self._model, self._readings = model, readings
        rank = ranks(state.owner, evidence)
        kept = (rank < _KEPT).nonzero()[:, 0]
        slots = state.owner[kept], rank[kept]
        index = kept.new_zeros(len(readings.y), int(rank[kept].max()) + 1).index_put(slots, kept)
        logs = evidence.new_full(index.shape, -math.inf).index_put(slots, TEMPER * evidence[kept])
        self.odds = _SCATTER_ODDS ** state.has_scatter[index]
        logs += self.odds.log()
        is_kept = logs > logs.amax(1, keepdim=True) + math.log(_LEAST_WEIGHT)
        self._logs, self.index = logs.where(is_kept, -math.inf), index.where(is_kept, index[:, :1])
        self.weights = self._logs.softmax(1)
        used, self._local = self.index.unique(return_inverse=True)
        self._state = taken(state, used)

    def _sampled(self, which: Tensor, count: int, generator: torch.Generator | None) -> Draws:
        """The mean of each hypothesis in ``which`` (T, S), but draws in the last ``count`` slots.

        All measurements share their random numbers, so none depends on the others in its batch.
        """
        model, readings = self._model, self._readings
        elements = model.V.shape[1]
        seed = int(torch.randint(2**62, (), generator=generator))

        def normal(size: int, dtype: torch.dtype, purpose: str) -> Tensor:
            values = torch.randn(count, size, dtype=dtype, generator=stream(seed, purpose))
            return pad(values, (0, 0, which.shape[1] - count, 0)).to(which.device)

        modes = normal(elements, COMPLEX, "modes")
        noise = normal(len(model.scatter.F), REAL, "noise")
        channels = model.V.new_zeros(*which.shape, elements)
        directs = model.V.new_zeros(which.shape)
        used = which.unique()
        for index, part in blocks(model, taken(self._state, used), which.shape[1] * elements // 2):
            wanted = which[part.owner] == used[index, None]
            # Each hypothesis's own slots come first; the rest only fill the batch.
            slots = wanted.argsort(dim=1, descending=True, stable=True)[:, : wanted.sum(1).max()]
            gaussian = Linearisation(model, part, readings)
            weights = normal(gaussian.features.field.shape[1], REAL, "weights")
            spread = self._spread(part)
            channel, direct = gaussian.draw(*(spread * x[slots] for x in (weights, modes, noise)))
            is_own = wanted.gather(1, slots)
            where = part.owner[:, None].expand_as(slots)[is_own], slots[is_own]
            channels[where] = channel[is_own].nan_to_num(0)
            directs[where] = direct[is_own].nan_to_num(0)
        channels *= (readings.scale * readings.varies)[:, None, None]
        return channels, directs * readings.scale[:, None]

    def gaussians(self, most: int, rank: int) -> tuple[Hypotheses, Tensor, Tensor, Tensor]:
        """Of one measurement: its likeliest distinct modes, their weights, means and covariances.

        A mean is (elements + 1,), with the direct path last. A covariance is given by ``rank``
        rows, which standard normal weights turn into a draw; past that rank they are a sample.
        """
        model, readings = self._model, self._readings
        # The filter has few slots, and each fit would add more copies of a mode.
        is_repeat = _are_repeats(model, self._state, self._local)
        weights = self._logs.masked_fill(is_repeat, -math.inf).softmax(1)[0]
        weights, slots = weights.topk(min(most, int((weights > _LEAST_WEIGHT).sum())))
        state, elements = taken(self._state, self._local[0, slots]), model.V.shape[1]
        x = model.V.new_zeros(len(slots), 1 + rank, elements + 1)
        for index, part in blocks(model, state, rank * elements // 2):
            gaussian, has_scatter = Linearisation(model, part, readings), part.has_scatter.any()
            sizes = [gaussian.features.field.shape[1], *[elements * bool(has_scatter)] * 2]
            sizes.append(len(model.scatter.F))
            if sum(sizes) <= rank:
                probes = torch.eye(sum(sizes), dtype=REAL)
            else:
                generator = stream(len(model.V), "probes")
                probes = torch.randn(rank, sum(sizes), dtype=REAL, generator=generator) / rank**0.5
            probes = pad(probes.to(weights) * self._spread(part), (0, 0, 1, 0))[None]
            of_weights, real, imaginary, noise = probes.split(sizes, -1)
            modes = torch.complex(real, imaginary) / math.sqrt(2)
            channel, direct = gaussian.draw(of_weights, modes, noise)
            channel = model.known.physics.physical(channel)
            both = torch.cat([channel, direct[..., None]], -1).nan_to_num(0)
            both[:, 1:] -= both[:, :1]
            x[index, : both.shape[1]] = both
        return state, weights, x[:, 0], x[:, 1:]

    def _spread(self, state: Hypotheses) -> float:
        rows = len(self._model.scatter.F)
        return math.sqrt(1 + _UNDERFIT / rows) if state.has_scatter.any() else 1

    def means_and_draws(
        self, count: int, generator: torch.Generator | None
    ) -> tuple[Draws, Draws, Tensor]:
        """Each hypothesis's mean, ``count`` draws, and the slot (T, count) of each draw's.

        Where power hides the common phase, all are turned to agree with the best hypothesis.
        """
        slots = spread_evenly(self.weights, count, generator)
        picks = self._local.gather(1, slots)
        channels, directs = self._sampled(torch.cat([self._local, picks], 1), count, generator)
        overlap = (channels.conj() @ channels[:, 0, :, None])[..., 0]
        turn = self._model.known.receiver.turn(overlap + directs.conj() * directs[:, :1])
        channels, directs = channels.mul_(turn[..., None]), directs * turn
        first = self.weights.shape[1]
        means = channels[:, :first], directs[:, :first]
        return means, (channels[:, first:], directs[:, first:]), slots
