"""The estimator ``ml`` for amplitudes y = |d + W^H h + n| (docs/reference/estimators.md).

Fit i of ``search`` gets a weight p_i proportional to a power of its evidence. The channel is a
weighted mean of the fits, with phases aligned, and the setting r raises the mean received power in
dB, sum_i p_i log |d_i + r^T h_i|^2. The default estimator starts from the same fits.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.batches import joined, ranks, taken
from irs_torch.estimators.decisions import completed
from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.estimators.power.fit import Amplitudes, PowerModel
from irs_torch.estimators.power.search import PowerProblem, Scan, find_paths, parameters
from irs_torch.estimators.search import NEGLIGIBLE
from irs_torch.physics.forward import Draws
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import CACHED, per_block, power, unit, unit_rows

# The default number of fits started at each order, and the most that are averaged.
_EFFORT = 24
# Past so many shared rows the paths are easy to find, and the effort falls towards this.
_MANY_ROWS, _LEAST_EFFORT = 1024, 6
# The most paths tried when their number is not given.
_MOST_OPEN_PATHS = 4
# They may use up at most this share of the readings, or they would fit anything.
_USABLE = 0.8
# The exponent on the evidence in the weights, since an approximate model is overconfident.
TEMPER = 0.6


class Paths(NamedTuple):
    """Fits of all measurements along one axis B; ``owner`` (B,) is each one's measurement.

    Slots of ``gains`` (B, L) that hold no path are zero.
    """

    owner: Tensor
    params: Tensor
    gains: Tensor
    direct: Tensor
    evidence: Tensor


def likeliest(owner: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    """The indices (T, H) of each measurement's fits of most weight, and those weights."""
    rank = ranks(owner, logs)
    kept = (rank < _EFFORT).nonzero()[:, 0]
    slots, shape = (owner[kept], rank[kept]), (int(owner.max()) + 1, int(rank[kept].max()) + 1)
    index, table = kept.new_zeros(shape).index_put(slots, kept), logs.new_full(shape, -math.inf)
    is_kept = table.index_put_(slots, logs[kept]) > table[:, :1] - NEGLIGIBLE
    is_kept[:, 0] = True
    return index.where(is_kept, index[:, :1]), table.where(is_kept, -math.inf).softmax(1)


def consensus(channels: Tensor, directs: Tensor, weights: Tensor) -> Draws:
    """The mean of the fits (T, H, N) that resemble the most typical one, with phases aligned.

    The hidden common phase is that which makes the direct path real.
    """
    alike = (rows := unit_rows(channels)).conj() @ rows.mT
    typical = (weights[..., None] * power(alike)).sum(1).argmax(1)
    mix = weights * alike.take_along_dim(typical[:, None, None], 2)[..., 0]
    mix = (mix / mix.abs().sum(1, keepdim=True)).where(mix.any(1, keepdim=True), weights + 0j)
    direct = (mix * directs).sum(1)
    return (mix[:, None] @ channels)[:, 0] * unit(direct.conj())[:, None], direct.abs() + 0j


def reported(
    known: Problem,
    y: Tensor,
    mean: Draws,
    fits: Paths,
    modes: tuple[Tensor, Tensor, Tensor],
    **given: Any,
) -> Fit:
    """``completed``, with the paths of the best of the ``fits`` that has the stated number, or any.

    Without phases every row has been fitted as a measurement, so all tensors are (T x rows, ...).
    """
    waves, count, rows = known.assumed.waves, (fits.gains != 0).sum(1), known.link.rows
    is_eligible = count == known.assumed.paths if known.assumed.paths else count > 0
    evidence = fits.evidence.clamp(min=-1e30).where(is_eligible, -math.inf)
    best = (ranks(fits.owner, evidence) == 0).nonzero()[:, 0]
    _, params, gains, *_ = taken(fits, best[fits.owner[best].argsort()])
    gains = gains * unit((waves.synthesise(params, gains).conj() * mean[0]).sum(1, True))
    y, channel, direct, gains = (x.unflatten(0, (-1, rows)) for x in (y, *mean, gains))
    order = power(gains).sum(1, True).argsort(dim=2, descending=True, stable=True)
    params = params[::rows, :, : waves.dims].take_along_dim(order.mT, 1)
    gains = gains.take_along_dim(order, 2)
    return completed(known, y, channel, direct, modes, params=params, gains=gains, **given)


class PowerLikelihood:
    """The noise and the scale are always found from the readings themselves."""

    def __init__(self, known: Problem) -> None:
        self.known, self.waves = known, known.assumed.waves
        if (rows := known.link.rows) * known.surface.elements > limits.POWER_LINK_ENTRIES:
            raise InputError(
                f"shared power readings are past the limit of {limits.POWER_LINK_ENTRIES} "
                "rows x elements; keep fewer rows"
            )
        self._most = known.orders("a coherent receiver")[-1]
        if not known.assumed.paths:
            usable = known.most_paths(int(_USABLE * known.W.shape[1]))
            self._most = max(1, min(usable, _MOST_OPEN_PATHS))
        self.dictionary = Dictionary(self.waves, known.W.mH.resolve_conj())
        self._model, self._scan = PowerModel(self.dictionary, known.receiver), Scan(self.dictionary)
        self._effort = known.effort or max(
            _LEAST_EFFORT, _EFFORT * _MANY_ROWS // max(rows, _MANY_ROWS)
        )
        widest = max(self.dictionary.grid.size, self._most * known.surface.elements // 2)
        self._size = rows * per_block(self._effort * widest * rows, CACHED)

    def searched(self, y: Tensor) -> tuple[Paths, Tensor]:
        """The good fits of readings (T, K), of every order; and the log NFA (T,) of the best."""
        parts, log_nfa = [], []
        for rows in torch.arange(len(y), device=y.device).split(self._size):
            data, scale = Amplitudes.of(y[rows], self.known.link.rows)
            problem = PowerProblem(self._model, self._scan, data)
            pool = find_paths(problem, self._effort, self._most, not self.known.assumed.paths)
            is_good = (pool.evidence > pool.evidence[:, :1] - NEGLIGIBLE) | pool.leads
            owner, slot = is_good.nonzero().T
            direct, gains, params = self._model.parts(parameters(pool)[owner, slot])
            gains = gains * self.waves.centring(params) * scale[owner, None] / self.dictionary.scale
            parts.append(
                Paths(rows[owner], params, gains, direct * scale[owner], pool.evidence[is_good])
            )
            log_nfa.append(problem.log_false_alarms(pool) + math.log(self._most))
        return joined(parts), torch.cat(log_nfa)

    def __call__(self, y: Tensor) -> Fit:
        y = y.flatten(0, -2)
        (fits, log_nfa), varies = self.searched(y), Amplitudes.of(y, 1)[0].varies
        fits = fits._replace(gains=fits.gains * varies[fits.owner, None])
        index, weights = likeliest(fits.owner, TEMPER * fits.evidence)
        modes = self.waves.synthesise(fits.params, fits.gains)[index], fits.direct[index], weights
        log_nfa = log_nfa[:: self.known.link.rows]
        return reported(self.known, y, consensus(*modes), fits, modes, log_false_alarms=log_nfa)
