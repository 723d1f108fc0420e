"""The estimator ``ml`` for amplitudes y = |d + W^H h + n| (docs/reference/estimators.md).

Fit i of ``search`` gets a weight p_i proportional to a power of its evidence. The channel is a
weighted mean of the fits, with phases aligned, and the setting r raises the mean received power in
dB, sum_i p_i log |d_i + r^T h_i|^2. The default estimator, ``posterior``, takes only its
``candidates``, and picks its own channel and setting.
"""

import math

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError
from irs_torch.estimators.batches import joined
from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.interface import Candidates, Fit, Knowledge
from irs_torch.estimators.power.fit import Amplitudes, PowerModel
from irs_torch.estimators.power.scan import Scan
from irs_torch.estimators.power.search import PowerPaths, find_paths, parameters
from irs_torch.estimators.search import NEGLIGIBLE, Beam
from irs_torch.model.tensors import phasor, power, unit, unit_rows

# The default number of fits started at each order.
_EFFORT = 24
# Past so many shared rows, their sum singles out the places, and the effort falls to this.
_MANY_ROWS, _LEAST_EFFORT = 1024, 6
# With an open order, more paths than this cost more search than they are worth.
_MOST_OPEN_PATHS = 4
# Nor may they use up more than this share of the readings, or they would fit anything.
_USABLE = 0.8
# Laplace's method is overconfident where the model is only roughly right, so its logs are scaled.
_TEMPER = 0.6
# Entries in the largest temporary array.
_BLOCK = 2**19


class PowerLikelihood:
    """The noise and the scale are always found from the readings themselves.

    The paths shown are those of the best fit; the channel and the setting draw on all good fits,
    those with fewer paths too.
    """

    def __init__(self, known: Knowledge) -> None:
        self.known, self.waves = known, known.belief.waves
        if (rows := known.link.rows) * known.surface.elements > limits.POWER_LINK_ENTRIES:
            raise InputError(
                f"shared power readings are past the limit of {limits.POWER_LINK_ENTRIES} "
                "rows x elements; keep fewer rows"
            )
        most = known.orders("a coherent receiver")[-1]
        is_open = not known.belief.paths
        self.dictionary = Dictionary(self.waves, known.W.mH.resolve_conj())
        self.model = PowerModel(self.dictionary, known.receiver)
        if is_open:
            most = max(1, min(known.most_paths(int(_USABLE * known.W.shape[1])), _MOST_OPEN_PATHS))
        effort = max(_LEAST_EFFORT, _EFFORT * _MANY_ROWS // max(rows, _MANY_ROWS))
        self._effort, self._most, self._scan = known.effort or effort, most, Scan(self.dictionary)

    def _searched(self, y: Tensor) -> tuple[PowerPaths, Beam, Tensor, Tensor]:
        """The problem, its hypotheses with the best first, their log NFA (T,), and y's scale."""
        data, scale = Amplitudes.of(y, self.known.link.rows)
        problem = PowerPaths(self.model, self._scan, data)
        pool = find_paths(problem, self._effort, self._most, not self.known.belief.paths)
        return problem, pool, problem.log_false_alarms(pool) + math.log(self._most), scale

    def _block(self, y: Tensor) -> Fit:
        known, (problem, pool, log_nfa, scale) = self.known, self._searched(y)
        shown = pool.only(pool.orders >= (known.belief.paths or 1)).best()
        data, good = problem.data, pool.best(self._effort // 2 + 1)
        theta = torch.cat([parameters(shown), parameters(good)], 1)
        weights = (_TEMPER * good.evidence).softmax(1)
        direct, gains, places = self.model.parts(theta)
        turn = phasor(-direct.angle()) * scale[:, None]
        gains = gains * self.waves.centring(places) * (turn * data.varies[:, None])[..., None]
        direct = direct.abs() * scale[:, None] + 0j
        gains = gains / self.dictionary.scale
        channels = self.waves.synthesise(places, gains)
        field = direct[:, :1] + channels[:, 0] @ known.W.conj()
        channels = known.physics.physical(channels)
        channel, mean_direct = consensus(channels, direct, weights)
        modes = channels[:, 1:], direct[:, 1:]
        reflection = known.goal.hedged((channel, mean_direct), modes, weights)
        order = data.pooled(power(gains[:, 0])).argsort(dim=1, descending=True)
        gains = gains[:, 0].gather(1, order)
        places = places[:, 0].take_along_dim(order[..., None], 1)
        explained = 1 - problem.unexplained(shown)[:, 0]
        return Fit(channel, mean_direct, places, gains, reflection, field, explained, log_nfa)

    def _blocks(self, y: Tensor) -> tuple[Tensor, ...]:
        widest = max(self.dictionary.grid.size, self._most * self.known.surface.elements // 2)
        rows = self.known.link.rows
        return y.split(rows * max(1, _BLOCK // (self._effort * widest * rows)))

    def candidates(self, y: Tensor) -> tuple[Candidates, Tensor]:
        """From readings (T, K); also, the log of the false alarms (T,) of the best."""
        parts, log_nfa, first = [], [], 0
        for block in self._blocks(y):
            _, pool, chance, scale = self._searched(block)
            is_good = (pool.evidence > pool.evidence[:, :1] - NEGLIGIBLE) | pool.leads
            owner, slot = is_good.nonzero().T
            direct, gains, places = self.model.parts(parameters(pool)[owner, slot])
            gains = gains * self.waves.centring(places) * scale[owner, None] / self.dictionary.scale
            parts.append(Candidates(first + owner, places, gains, direct * scale[owner], slot == 0))
            log_nfa.append(chance)
            first += len(block)
        return joined(parts), torch.cat(log_nfa)

    def __call__(self, y: Tensor) -> Fit:
        known, rows = self.known, self.known.link.rows
        fit = Fit.joined([self._block(part) for part in self._blocks(y.reshape(-1, y.shape[-1]))])
        if not known.link:
            return fit
        # Without phases, every shared axis counts as snapshots.
        fit = Fit(*(x.unflatten(0, (-1, rows)) for x in fit))
        reflection = known.goal.ideal(fit.channel, fit.direct)
        shared = {x: getattr(fit, x)[:, 0] for x in ("places", "explained", "log_false_alarms")}
        return fit._replace(reflection=reflection, **shared)


def consensus(channels: Tensor, directs: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of the fits (T, B, N) that resemble the most typical one, with phases aligned.

    The first fit is the one shown, and has no weight of its own; the mean takes on its phase.
    """
    rows = unit_rows(channels)
    alike = rows[:, 1:].conj() @ rows[:, 1:].mT
    typical = (weights[..., None] * power(alike)).sum(1).argmax(1)
    mix = weights * alike.take_along_dim(typical[:, None, None], 2)[..., 0]
    mix = mix / mix.abs().sum(1, keepdim=True).clamp(min=1e-300)
    mix = torch.where(mix.any(1, keepdim=True), mix, weights + 0j)
    channel = (mix[:, None] @ channels[:, 1:])[:, 0]
    direct = (mix * directs[:, 1:]).sum(1)
    turn = unit(torch.where(direct != 0, direct.conj(), (channel.conj() * rows[:, 0]).sum(-1)))
    return channel * turn[:, None], direct * turn
