"""Local ascent on the reflection and the precoder together, from several starts at once.

Phases and precoder move by Rprop (Riedmiller and Braun, 1993), which uses only the gradient's sign,
so each start runs as it would alone and the goal's scale does not matter. With discrete states, the
gradient ranks each element's best other state; the best changes are then evaluated singly and in
runs of 2, 4, 8 and so on, in turn with ascent on the precoder.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.optim import Rprop

from irs_torch.optim.beamforming.downlink import Downlink, precoder_of
from irs_torch.optim.reflection import aligned
from irs_torch.physics.hardware import Hardware
from irs_torch.utils.tensors import TINY, phasor

# Bounds the log of ``care``, a user's weight in ``precoder_of``, so its solve stays regular.
_CARE = 12.0
# A relative rise below this may be single-precision rounding, and does not count.
_ROUNDING = 3e-7
# Up to this many settings times draws, the search is exhaustive.
_EVERY = 2**12
# The common phases at which a continuous setting is rounded, and the changes tried singly.
_TURNS, _SINGLES = 8, 12
_MOVES = 8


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


# The steps on the precoder before each search, and how many settings go on to it.
_ROUNDS = ((Stage(10, 0.5, 16), 6), (Stage(10, 0.2, 32), 3), (Stage(15, 0.1, 32), 1))
_KEPT_OF_EVERY = 48


def settings_tried(draws: int, hardware: Hardware, elements: int) -> int:
    """The most that are tried at once for one set of users."""
    if not hardware.states:
        return 0
    every = len(hardware.states.values) ** min(hardware.controls(elements), _EVERY.bit_length())
    return every if draws * every <= _EVERY else _ROUNDS[0][1] * 2 * _SINGLES


def _repeated(points: Points, count: int) -> Points:
    return Points(*(x.repeat_interleave(count, 1) for x in points))


def _moved(link: Downlink, points: Points, r: Tensor, values: Tensor, sharpness: float) -> Tensor:
    """The best of the settings r (T, B, elements) and their changes."""
    with torch.enable_grad():
        free = r.clone().requires_grad_()
        (slope,) = torch.autograd.grad(points.value(link, free, sharpness).sum(), free)
    promise = (slope.conj()[..., None] * (values - r[..., None])).real
    promise, state = promise.masked_fill(values == r[..., None], -math.inf).max(-1)
    rank = promise.argsort(dim=-1, descending=True, stable=True).argsort(-1)[:, :, None]
    elements = r.shape[-1]
    singles = torch.arange(min(_SINGLES, elements), device=r.device)[:, None]
    runs = torch.tensor([0, *(2**n for n in range(1, elements.bit_length()))], device=r.device)
    changes = torch.cat([rank < runs[:, None], rank == singles], 2)
    trials = values[state][:, :, None].where(changes, r[:, :, None])
    reached = _repeated(points, trials.shape[2]).value(link, trials.flatten(1, 2), sharpness)
    best = reached.view(trials.shape[:3]).argmax(2)
    return trials.take_along_dim(best[..., None, None], 2)[:, :, 0]


def _every(link: Downlink, values: Tensor) -> tuple[Points, Tensor]:
    """The best of all settings, under equal powers and with each user favoured."""
    sets, _, users, _, elements = link.channel.shape
    index = torch.tensor([*itertools.product(range(len(values)), repeat=elements)])
    r = values[index].expand(sets, -1, -1)
    found = []
    for favoured in 4 * torch.eye(users + 1, users).to(link.weights):
        points = Points.at(link, r.real[..., :0], r, favoured.expand(*r.shape[:2], -1))
        top = highest(points.value(link, r, 4), _KEPT_OF_EVERY)
        found.append((*points.pick(top), r.take_along_dim(top[..., None], 1)))
    *parameters, settings = (torch.cat(x, 1) for x in zip(*found, strict=True))
    return Points(*parameters), settings


def on_states(
    link: Downlink, continuous: Points, own: Tensor, hardware: Hardware
) -> tuple[Points, Tensor]:
    """The best setting (T, 1, elements), from the continuous ones and one more, ``own``."""
    assert hardware.states
    values = hardware.states.coefficients(own.device)
    draws, elements = link.channel.shape[1], own.shape[-1]
    if draws * len(values) ** elements <= _EVERY:
        points, r = _every(link, values)
    else:
        turns = 2 * math.pi / _TURNS * torch.arange(_TURNS).to(link.weights)[:, None]
        rounded = aligned(phasor(turns - continuous.phases[:, :, None]), hardware).flatten(1, 2)
        r = torch.cat([own, rounded], 1)
        shares = _repeated(continuous, _TURNS).shares.log_softmax(-1).clamp(min=-3)
        shares = torch.cat([shares.new_zeros(*own.shape[:2], shares.shape[-1]), shares], 1)
        points = Points.at(link, r.real[..., :0], r, shares)
    for stage, kept in _ROUNDS:
        points, reached = ascend(link, points, r, stage)
        top = highest(reached, kept)
        points, r = points.pick(top), r.take_along_dim(top[..., None], 1)
        for _ in range(_MOVES):
            before, r = r, _moved(link, points, r, values, stage.sharpness)
            if torch.equal(before, r):
                break
    return points, r
