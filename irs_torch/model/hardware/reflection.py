"""The setting r for the data phase: it maximises |d + sum_m r_m h_m|^2 for the direct path d.

With free phases, r_m = sqrt(beta) exp(j (arg d - arg h_m)) (Wu and Zhang, IEEE Trans. Wireless
Commun. 18, 2019). Few states, several hypotheses and many rows each need a short search.
Elements that switch together act as one, whose channel is the sum of theirs.
"""

import itertools
import math

import torch
from torch import Tensor

from irs_torch.model.hardware.interface import Hardware
from irs_torch.model.tensors import REAL, phasor, power, unit

# Common phases to try, times the number of states: with few states the choice matters most.
_TARGETS, _FEWEST_TARGETS, _BLOCK = 64, 8, 2**18
# Rounds of hedging between hypotheses.
_HEDGES = 4
# Rows whose best settings are tried as starts for a link, and the rounds that follow.
_STARTS, _SHARED_ROUNDS = 5, 12
# Keeps the gradient finite at an element where the hypotheses cancel.
_SOFT = 1e-3
# A change of less than this share of one control's power is rounding.
_NEGLIGIBLE = 1e-5


def best_reflection(
    channel: Tensor, direct: Tensor, hardware: Hardware, targets: int = 0
) -> Tensor:
    """Physical coefficients r (..., elements) that make |direct + sum r h| large.

    With ``targets``, only so many common phases are tried, and the best is then refined once.
    """
    if hardware.groups:
        each = best_reflection(hardware.summed(channel), direct, hardware.ungrouped, targets)
        return hardware.spread(each)
    if (states := hardware.states) is None:
        return math.sqrt(hardware.beta) * phasor(direct.angle()[..., None] - channel.angle())
    best = torch.zeros_like(channel)
    gain = torch.full_like(direct.real, -1)
    count = targets or max(_FEWEST_TARGETS, _TARGETS // len(states.values))
    turns = 2 * math.pi / count * torch.arange(count, device=channel.device, dtype=REAL)
    # The optimum aligns every element with one common phase; try some.
    for part in turns.split(max(1, _BLOCK // max(1, channel.numel()))):
        target = direct.angle()[..., None] + part
        chosen = aligned(channel[..., None, :] * phasor(-target)[..., None], hardware)
        reached, index = power(direct[..., None] + (chosen @ channel[..., None])[..., 0]).max(-1)
        chosen = chosen.take_along_dim(index[..., None, None], -2)[..., 0, :]
        best = torch.where((reached > gain)[..., None], chosen, best)
        gain = gain.maximum(reached)
    if not targets:
        return best
    field = direct + (best * channel).sum(-1)
    return aligned(channel * field.conj()[..., None], hardware)


def aligned(channel: Tensor, hardware: Hardware) -> Tensor:
    """The coefficients r that make Re sum r h largest."""
    if hardware.groups:
        return hardware.spread(aligned(hardware.summed(channel), hardware.ungrouped))
    if (states := hardware.states) is None:
        return math.sqrt(hardware.beta) * unit(channel.conj())
    values = states.coefficients(channel.device)
    # The state nearest to a far point is the one with the largest projection on its direction.
    return values[states.nearest(1e4 * channel.sgn())]


def hedged_reflection(
    channel: Tensor,
    direct: Tensor,
    channels: Tensor,
    directs: Tensor,
    weights: Tensor,
    hardware: Hardware,
) -> Tensor:
    """Raise the mean received power in dB over weighted hypotheses (T, B, elements).

    It starts from the best setting for one ``channel``. In dB a miss costs much, so where the
    hypotheses disagree the setting serves several of them.
    """
    # No hypothesis is exact, so even in a null each is credited with a random setting's power.
    blur = hardware.beta * power(hardware.summed(channels)).sum(-1)

    def reached(reflection: Tensor) -> tuple[Tensor, Tensor]:
        field = directs + (channels @ reflection[..., None])[..., 0]
        level = power(field) + blur + 1e-300
        return field.conj() / level, (weights * level.log()).sum(-1)

    best = best_reflection(channel, direct, hardware)
    gradient, gain = reached(best)
    for _ in range(_HEDGES):
        trial = aligned(((weights * gradient)[:, None] @ channels)[:, 0], hardware)
        gradient, new = reached(trial)
        best = torch.where((new > gain)[:, None], trial, best)
        gain = gain.maximum(new)
    return best


def likeliest_beam(channels: Tensor, weights: Tensor) -> Tensor:
    """Unit coefficients (T, elements) that raise the mean power over hypotheses (T, B, elements).

    Each round turns every hypothesis into phase with the last beam, and aims at their mean. It
    starts from the mean channel, and is differentiable.
    """

    def towards(mix: Tensor) -> Tensor:
        aim = (mix[:, None] @ channels)[:, 0].conj()
        size = power(aim)
        return aim * (size + _SOFT * size.mean(-1, keepdim=True) + 1e-30).rsqrt()

    beam = towards(weights + 0j)
    for _ in range(_HEDGES):
        reached = (channels @ beam[..., None])[..., 0]
        beam = towards(weights * reached.conj() / channels.shape[-1])
    return beam


def best_changes(
    settings: Tensor, channel: Tensor, direct: Tensor, values: Tensor, sign: int, most: int
) -> Tensor:
    """Settings (T, starts, controls), after up to ``most`` single changes among these values.

    Each is the one that most raises ``sign`` times the power summed over rows (T, rows, controls).
    """
    own = power(channel).sum(1)[:, None, :, None]
    for _ in range(most):
        slope = (direct[:, None] + settings @ channel.mT).conj() @ channel
        step = values - settings[..., None]
        gain = sign * (2 * (slope[..., None] * step).real + power(step) * own)
        gain, move = gain.flatten(2).max(2, keepdim=True)
        if (gain <= _NEGLIGIBLE * own.mean(2)).all():
            break
        settings = settings.scatter(2, move // len(values), values[move % len(values)])
    return settings


def shared_reflection(channel: Tensor, direct: Tensor, hardware: Hardware) -> Tensor:
    """One setting (T, elements) that raises the power summed over rows (T, rows, elements).

    It starts from a few rows' own best settings. Each round then turns every row into
    phase with the last setting and aims at their sum, which can only raise the power.
    """
    channel, ungrouped = hardware.summed(channel), hardware.ungrouped
    stride = math.ceil(channel.shape[1] * channel.shape[2] / _BLOCK)
    # Many rows are thinned, by a stride that shares no factor with any of the link's axes.
    stride = next(n for n in itertools.count(stride) if math.gcd(n, channel.shape[1]) == 1)
    channel, direct = channel[:, ::stride], direct[:, ::stride]
    picks = torch.linspace(0, channel.shape[1] - 1, min(_STARTS, channel.shape[1])).long()
    strongest = power(channel).sum(-1).argmax(1)[:, None]
    picks = torch.cat([strongest, picks.to(strongest).expand(len(channel), -1)], 1)
    starts = channel.take_along_dim(picks[..., None], 1), direct.gather(1, picks)
    settings = best_reflection(*starts, ungrouped)
    against_direct = (direct.conj()[:, None] @ channel).mT
    for _ in range(_SHARED_ROUNDS):
        field = direct[:, None] + settings @ channel.mT
        settings = aligned(field.conj() @ channel, ungrouped)
        if not hardware.states:
            # Those rounds are slow to find the common phase where the direct paths are weak.
            settings = settings * unit(settings @ against_direct).conj()
    if hardware.groups and hardware.states:
        # Those rounds linearise the power, and drop the quadratic term, which is large for a group.
        values = hardware.states.coefficients(channel.device)
        settings = best_changes(settings, channel, direct, values, 1, _SHARED_ROUNDS)
    best = power(direct[:, None] + settings @ channel.mT).sum(-1).argmax(1)
    return hardware.spread(settings.take_along_dim(best[:, None, None], 1)[:, 0])
