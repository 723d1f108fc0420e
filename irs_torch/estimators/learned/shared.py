"""A learned prior over a link: all rows belong to one component c, as snapshots do.

With v_i the right singular vectors of y, and s_i the share of each that is signal,
log p(c | y) = log w_c + sum_i s_i log p(v_i | c) + constant, by ``priors.posterior``.
"""

import math

import torch
from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.estimators.interface import Fit, Knowledge
from irs_torch.estimators.shared.rows import completed, valid_rows
from irs_torch.model.tensors import power
from irs_torch.priors.posterior import MixturePosterior

# The components behind each estimate.
_KEPT = 8


class LearnedRows:
    """Rows that differ only by their paths' phases span few directions, and only those are kept.

    They then count as snapshots, each with a scale of its own and less noise than one row has.
    """

    def __init__(self, known: Knowledge) -> None:
        model = known.belief.mixture
        if model is None or known.noise is None:
            raise InputError("the learned estimator needs a site or example channels, and snr_db")
        self.known, self._noise = known, known.noise
        V = known.receiver.project(known.W.conj())
        self._free = known.receiver.free(V.shape[1])
        # The power in a typical kept direction, over that in one row.
        rows = known.link.rows
        combining_gain = math.sqrt(rows / min(rows, max(1, self._free))) * math.sqrt(rows)
        noise = known.noise / combining_gain
        self._posterior = MixturePosterior(model.components.to(V), model, V, self._free, noise)

    def __call__(self, y: Tensor) -> Fit:
        known, posterior = self.known, self._posterior
        y, is_valid = valid_rows(y)
        mix, sizes, directions = torch.linalg.svd(known.receiver.project(y), full_matrices=False)
        rank = max(1, min(self._free, sizes.shape[1]))
        mix = mix[..., :rank]
        energy = sizes[:, :rank].square()
        directions = directions[:, :rank]
        # The stated SNR gives the noise variance, and so the Marchenko-Pastur edge of its spectrum.
        rows = is_valid.sum(1, keepdim=True)
        signal = posterior.mean_power()
        total = energy.sum(1, keepdim=True)
        noise = total * self._noise / (signal + self._free * self._noise) / rows.clamp(min=1)
        edge = noise * (rows.sqrt() + math.sqrt(self._free)) ** 2
        # The share of each direction that is signal, as for a low-rank matrix in white noise.
        signal_share = (1 - edge / energy.clamp(min=1e-300)).clamp(min=0).sqrt()
        signal_share[:, 0] = signal_share[:, 0].clamp(min=0.5) if known.link.rows > 1 else 1
        prior = posterior.parts.log_weights
        density = posterior.density(directions.flatten(0, 1), scale_free=True)
        density = density.unflatten(0, signal_share.shape)
        density = (signal_share[..., None] * (density - prior)).sum(1) + prior
        top, index = density.topk(min(_KEPT, density.shape[1]))
        kept = (sizes[:, :rank] * signal_share.where(signal_share == 0, 1))[..., None] * directions
        channels = posterior.mean_of_rows(index, top.softmax(1), kept)
        places = y.real.new_zeros(len(y), 0, known.belief.waves.dims + len(known.link.angle_axes))
        fit = completed(known, y, is_valid, mix @ channels, places, y[..., :0])
        log_nfa = torch.where(power(y).sum((1, 2)) > 0, -density.logsumexp(1), 0)
        return fit._replace(log_false_alarms=log_nfa)
