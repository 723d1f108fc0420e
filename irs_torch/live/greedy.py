"""The greedy rule: the next pilot maximises sum_g w_g log(v_g + |m_g - sum_i w_i m_i|^2).

Hypothesis g has the weight w_g, and predicts the reading m_g with the variance v_g. The search is
projected gradient ascent (docs/reference/live.md).
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.optim.reflection import Gain, aligned, nearest
from irs_torch.physics.posterior import Gaussians, Posterior
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils.tensors import SINGLE, phasor, positive, power

# Rounds of ascent, and the weight of the last setting in the next, which damps oscillation.
_ROUNDS, _INERTIA = 10, 0.6
_STARTS = 2


def _log_spread(modes: Gaussians, receiver: Receiver, settings: Tensor) -> tuple[Tensor, Tensor]:
    """The criterion above for settings (T, S, elements), and its gradient.

    The log favours a pilot that separates all hypotheses over one that singles out a few.
    """
    weights, means, rows, noise = modes.weights, modes.means, modes.rows, modes.noise
    extended = torch.nn.functional.pad(settings, (0, 1), value=1.0)
    field, weights = extended @ means.mT, weights[:, None]
    along = (extended @ rows.flatten(1, 2).mT).unflatten(2, rows.shape[1:3])
    readings = receiver.read(field)
    deviation = readings - (weights * readings).sum(-1, keepdim=True)
    level = noise[:, None] + power(along).sum(-1) + deviation.abs().square()
    share = weights / level
    weighted = share * deviation
    adjoint = receiver.adjoint(field, weighted - weights * weighted.sum(-1, keepdim=True))
    by_variance = (share[..., None] * along).conj().flatten(2) @ rows.flatten(1, 2)
    ascent = adjoint.conj() @ means + by_variance
    return (weights * level.log()).sum(-1), ascent[..., :-1]


def _centred(modes: Gaussians, receiver: Receiver) -> Gaussians:
    """In single precision, less a strong direct path, which would swamp the rest there."""
    means = modes.means.clone()
    means[..., -1] -= receiver.likelihood.origin(means[:, :1, -1]).clone()
    return replace(
        modes, weights=modes.weights.float(), means=means.to(SINGLE), noise=modes.noise.float()
    )


class Information(Gain):
    """The highest power in the end, by probes that tell most about the whole channel."""

    def probe(self, posterior: Posterior, played: Tensor) -> Tensor:
        """By the criterion above, it is no worse than the last of ``played``."""
        hardware, receiver = self.physics.hardware, self.physics.receiver
        modes = _centred(posterior.gaussians(), receiver)
        weights, means = modes.weights, modes.means
        mean = (weights[..., None] * means).sum(1)
        directions = torch.cat([means[:, :, None] - mean[:, None, None], modes.rows], 2)
        turns = torch.rand(len(means), _STARTS, *directions.shape[1:3], generator=self.generator)
        mix = phasor(2 * math.pi * turns.to(weights)) * weights.sqrt()[:, None, :, None]
        starts = aligned((mix.flatten(2) @ directions.flatten(1, 2))[..., :-1], hardware)
        best = settings = torch.cat([played[:, -1:].to(means), starts.to(means)], 1)
        value = torch.full_like(settings[..., 0].real, -math.inf)
        for _ in range(_ROUNDS):
            new, ascent = _log_spread(modes, receiver, settings)
            best = settings.where((new > value)[..., None], best)
            value = value.fmax(new)
            ascent = hardware.tied(ascent)
            ascent = ascent * positive(power(ascent).mean(-1, keepdim=True)).rsqrt()
            settings = aligned(ascent + _INERTIA * settings.conj(), hardware).to(means)
        return nearest(best.take_along_dim(value.argmax(1)[:, None, None], 1)[:, 0], hardware)
