"""The greedy rule: the next pilot maximises sum_g w_g log(v_g + |m_g - sum_i w_i m_i|^2).

Hypothesis g has the weight w_g, and predicts the reading m_g with the variance v_g. The search is
projected gradient ascent (docs/adaptive.md, "How a pilot is chosen").
"""

import math

import torch
from torch import Tensor

from irs_torch.adaptive.interface import Hypotheses
from irs_torch.estimators.interface import Knowledge
from irs_torch.model.hardware.reflection import aligned
from irs_torch.model.tensors import phasor, power

# Rounds of ascent, and the weight of the last setting in the next, which damps oscillation.
_ROUNDS, _INERTIA = 10, 0.6
_STARTS = 2


def _log_spread(
    hypotheses: Hypotheses, known: Knowledge, settings: Tensor
) -> tuple[Tensor, Tensor]:
    """The criterion above for settings (T, S, elements), and its gradient.

    The log favours a pilot that separates all hypotheses over one that singles out a few.
    """
    (weights, means, rows, noise), receiver = hypotheses, known.receiver
    extended = torch.nn.functional.pad(settings, (0, 1), value=1.0)
    field, weights = extended @ means.mT, weights[:, None]
    along = (extended @ rows.flatten(1, 2).mT).unflatten(2, rows.shape[1:3])
    readings = receiver.read(field)
    deviation = readings - (weights * readings).sum(-1, keepdim=True)
    level = noise[:, None, None] + power(along).sum(-1) + deviation.abs().square()
    share = weights / level
    weighted = share * deviation
    adjoint = receiver.adjoint(field, weighted - weights * weighted.sum(-1, keepdim=True))
    by_variance = (share[..., None] * along).conj().flatten(2) @ rows.flatten(1, 2)
    ascent = adjoint.conj() @ means + by_variance
    return (weights * level.log()).sum(-1), ascent[..., :-1]


def greedy_pilot(
    hypotheses: Hypotheses, known: Knowledge, fallback: Tensor, generator: torch.Generator
) -> Tensor:
    """Physical coefficients (T, elements); no worse by this measure than ``fallback``."""
    weights, means, rows, _ = hypotheses
    mean = (weights[..., None] * means).sum(1)
    directions = torch.cat([means[:, :, None] - mean[:, None, None], rows], 2)
    turns = torch.rand(len(means), _STARTS, *directions.shape[1:3], generator=generator).to(weights)
    mix = (phasor(2 * math.pi * turns) * weights.sqrt()[:, None, :, None]).flatten(2)
    starts = aligned((mix @ directions.flatten(1, 2))[..., :-1], known.hardware)
    settings = torch.cat([fallback[:, None].to(means), starts.to(means)], 1)
    best = settings
    value = torch.full_like(settings[..., 0].real, -math.inf)
    for _ in range(_ROUNDS):
        new, ascent = _log_spread(hypotheses, known, settings)
        best = settings.where((new > value)[..., None], best)
        value = value.fmax(new)
        ascent = known.hardware.tied(ascent)
        ascent = ascent * power(ascent).mean(-1, keepdim=True).clamp(min=1e-35).rsqrt()
        settings = aligned(ascent + _INERTIA * settings.conj(), known.hardware).to(means)
    return best.take_along_dim(value.argmax(1)[:, None, None], 1)[:, 0]
