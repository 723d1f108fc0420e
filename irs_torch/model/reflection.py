"""The surface's setting for the data phase."""

import math

import torch
from torch import Tensor

from irs_torch.model.states import States
from irs_torch.model.tensors import phasor, power

_TARGETS = 8


def best_reflection(
    channel: Tensor, direct: Tensor, beta: float = 1.0, states: States | None = None
) -> Tensor:
    """Physical coefficients r (..., elements) that make |direct + sum r h| large."""
    if states is None:
        return math.sqrt(beta) * phasor(direct.angle()[..., None] - channel.angle())
    values = states.entries(channel.device).conj().resolve_conj()
    best, gain = torch.zeros_like(channel), torch.full_like(direct.real, -1)
    away = 1e4 * channel.sgn()
    # The optimum aligns every element with one common phase; try a few.
    for turn in range(_TARGETS):
        target = direct.angle()[..., None] + 2 * math.pi * turn / _TARGETS
        # Seen from far enough, the nearest state is the one that reaches farthest that way.
        chosen = values[states.nearest(away * phasor(-target))]
        reached = power(direct + (chosen * channel).sum(-1))
        best, gain = torch.where((reached > gain)[..., None], chosen, best), gain.maximum(reached)
    return best
