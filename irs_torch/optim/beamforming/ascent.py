"""Gradient ascent on the phases and the precoder together, from several starts at once.

Rprop (Riedmiller and Braun, 1993) gives each parameter its own step and uses only the gradient's
sign. So every start of every set runs as it would alone, and the goal's scale does not matter.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.optim import Rprop

from irs_torch.optim.beamforming.downlink import Downlink, precoder_of
from irs_torch.utils.tensors import TINY, phasor

# Bounds the log of ``care``, a user's weight in ``precoder_of``, so its solve stays regular.
_CARE = 12.0
# A relative rise below this may be single-precision rounding, and does not count.
_ROUNDING = 3e-7


class Points(NamedTuple):
    """B candidates for each of T sets: ``phases`` (T, B, elements), and the precoder's parameters.

    ``aims`` is (T, B, users, antennas, 2). ``care`` and ``shares`` (T, B, users) are logs.
    """

    phases: Tensor
    aims: Tensor
    care: Tensor
    shares: Tensor

    @classmethod
    def at(cls, link: Downlink, phases: Tensor, reflections: Tensor, shares: Tensor) -> "Points":
        """With regularised zero-forcing as the precoder."""
        served = (link.weights > 0)[:, None]
        shares = shares.where(served, -math.inf).log_softmax(-1).clamp(min=-_CARE)
        aims = normalize(link.fields(reflections)[:, :, 0].conj(), dim=-1, eps=TINY)
        care = shares.where(~link.avoided, _CARE / 3)
        return cls(phases, torch.view_as_real(aims.resolve_conj()), care, shares)

    def pick(self, index: Tensor) -> "Points":
        sets = torch.arange(len(index), device=index.device)[:, None]
        return Points(*(x[sets, index] for x in self))

    def precoder(self, link: Downlink, fields: Tensor) -> Tensor:
        shares = self.shares.where((link.weights > 0)[:, None], -math.inf).softmax(-1)
        care = self.care.clamp(-_CARE, _CARE).exp()
        return precoder_of(fields, torch.complex(*self.aims.unbind(-1)), care, shares)

    def value(self, link: Downlink, reflections: Tensor, sharpness: float = math.inf) -> Tensor:
        fields = link.fields(reflections)
        return link.value(fields, self.precoder(link, fields), sharpness).nan_to_num(0)


def highest(values: Tensor, count: int) -> Tensor:
    """The indices (T, count) of the best values (T, B); among equals, the first."""
    return values.argsort(dim=1, descending=True, stable=True)[:, :count]


class Stage(NamedTuple):
    """``sharpness`` is that of ``Downlink.value``."""

    steps: int
    first_step: float
    sharpness: float


def ascend(
    link: Downlink, start: Points, fixed: Tensor | None, stage: Stage
) -> tuple[Points, Tensor]:
    """The best point that each start meets, and its value. ``fixed`` settings replace phases."""
    sizes = [x[0, 0].numel() for x in start]

    def points(flat: Tensor) -> Points:
        parts = zip(flat.split(sizes, 2), start, strict=True)
        return Points(*(x.reshape(like.shape) for x, like in parts))

    best = torch.cat([x.flatten(2) for x in start], 2)
    moving, reached = best.clone().requires_grad_(), torch.full_like(best[..., 0], -1)
    optimizer = Rprop([moving], stage.first_step, step_sizes=(1e-9, 1.0), maximize=True)
    held = None if fixed is None else link.fields(fixed)
    for _ in range(stage.steps):
        with torch.enable_grad():
            now = points(moving)
            fields = link.fields(phasor(now.phases.float())) if held is None else held
            value = link.value(fields, now.precoder(link, fields), stage.sharpness)
            (moving.grad,) = torch.autograd.grad(value.sum(), moving)
        is_better = value > reached * (1 + _ROUNDING)
        best, reached = moving.where(is_better[..., None], best), value.where(is_better, reached)
        optimizer.step()
    return points(best), reached
