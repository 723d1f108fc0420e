"""Multi-start search for a reflection and a precoder: ascend, prune, then quantise."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from irs_torch.optim.beamforming.ascent import (
    Points,
    Stage,
    ascend,
    highest,
    on_states,
    settings_tried,
)
from irs_torch.optim.beamforming.downlink import Downlink, exact_fields, gains, rates
from irs_torch.optim.reflection import best_setting
from irs_torch.physics.hardware import Hardware
from irs_torch.utils.tensors import per_block, phasor, stream, unit
from irs_torch.utils.threads import threads_for

# Each stage, and how many starts go on from it. The soft minimum gets sharper at each.
_STAGES = ((Stage(6, 0.5, 4), 4), (Stage(16, 0.15, 8), 1))
# The starts that are rounded onto states.
_ROUNDED = 3
# A set is done once one of these stages gains less than this share.
_FINALS = (Stage(10, 0.03, 16), Stage(20, 0.03, 32), Stage(40, 0.02, 64))
_SETTLED = 2e-4
# The most users whose own best setting is a start, and the draws behind it.
_OWN_STARTS, _START_DRAWS = 8, 4
_LOG_POWER_SPREAD = 2.0
_BALANCING_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class Beams:
    """One setting and one precoder for all users, over the leading axes of the channels.

    ``reflection`` (..., elements) holds physical coefficients. ``precoder`` (..., antennas, users)
    has the total power of ``power_db``, and user k gets (direct_k + channel_k @ reflection) @
    precoder beside noise of power 1. ``rates`` (..., users) are in bit/s/Hz; for an ``Estimate``
    they are means over draws that the search has not seen.
    """

    reflection: Tensor
    precoder: Tensor
    rates: Tensor


def _rows(link: Downlink) -> tuple[Tensor, Tensor]:
    """Each served user's channels (T, users, rows, elements): its antennas in a few draws."""
    h, d = (x[:, :_START_DRAWS].transpose(1, 2).flatten(2, 3) for x in (link.channel, link.direct))
    scale = (link.weights.sqrt() if link.goal == "sum_rate" else link.weights.sign())[..., None]
    return h * scale[..., None], d * scale


def _for_all(link: Downlink, hardware: Hardware) -> Tensor:
    """The setting (T, 1, elements) with the most power for all users together."""
    h, d = _rows(link)
    return best_setting(h.flatten(1, 2), d.flatten(1, 2), hardware)[:, None]


def _starts(link: Downlink) -> Points:
    """The best phases for each of the strongest users, those for all together, and random ones."""
    h, d = _rows(link)
    strongest = h.flatten(2).norm(dim=2).topk(min(_OWN_STARTS, h.shape[1])).indices[..., None]
    h, d = h.take_along_dim(strongest[..., None], 1), d.take_along_dim(strongest, 1)
    each = best_setting(h.flatten(0, 1), d.flatten(0, 1), Hardware()).unflatten(0, h.shape[:2])
    turns = torch.rand(h.shape[-1], generator=stream(0, "beamforming")).to(link.weights)
    random = phasor(2 * math.pi * turns).expand(len(h), 1, -1)
    r = torch.cat([each, _for_all(link, Hardware()), random], 1)
    # Equal powers are stationary for users with one channel, so the last start is unequal.
    shares = link.weights.new_zeros(*r.shape[:2], link.weights.shape[1])
    shares[:, -1] = torch.linspace(0, _LOG_POWER_SPREAD, shares.shape[2])
    return Points.at(link, r.angle(), r, shares)


def _balanced(link: Downlink, fields: Tensor, precoder: Tensor) -> Tensor:
    """The powers that equalise the weighted rates, where that raises their minimum."""
    levelled, served = precoder, link.weights[:, None] > 0
    for _ in range(_BALANCING_ROUNDS):
        reached = rates(gains(fields, levelled)).mean(2)
        level = (reached.sum(-1) / link.weights.sum(-1)[:, None])[..., None]
        wanted, got = ((x * math.log(2)).expm1() for x in (level * link.weights[:, None], reached))
        levelled = levelled * ((wanted / got).nan_to_num(1, 1) * served)[..., None, :] ** 0.4
        levelled = levelled / levelled.flatten(2).norm(dim=2)[..., None, None]
    is_better = link.value(fields, levelled) > link.value(fields, precoder)
    return levelled.where(is_better[..., None, None], precoder)


def _settled(link: Downlink, points: Points, fixed: Tensor | None) -> Points:
    """Go on with one point a set, for as long as its stages still gain."""
    live, part = torch.arange(len(link.weights), device=link.weights.device), link
    for stage in _FINALS:
        own, held = Points(*(x[live] for x in points)), None if fixed is None else fixed[live]
        before = own.value(part, phasor(own.phases) if held is None else held, stage.sharpness)
        own, reached = ascend(part, own, held, stage)
        for x, new in zip(points, own, strict=True):
            x[live] = new
        if not len(live := live[reached[:, 0] > (1 + _SETTLED) * before[:, 0]]):
            break
        part = link[live]
    return points


def _search(link: Downlink, hardware: Hardware) -> tuple[Tensor, Tensor]:
    """For ungrouped hardware; the precoder has the power 1."""
    size = math.sqrt(hardware.beta)
    free = replace(link, channel=size * link.channel)
    points = _starts(free)
    for stage, kept in _STAGES:
        points, reached = ascend(free, points, None, stage)
        points = points.pick(highest(reached, max(kept, _ROUNDED) if hardware.states else kept))
    if hardware.states:
        points, r = on_states(link, points, _for_all(link, hardware), hardware)
        points = _settled(link, points, r)
    else:
        points = _settled(free, points, None)
        r = size * phasor(points.phases)
    fields = exact_fields(link.channel, link.direct, r[:, 0])[:, None]
    precoder = points.precoder(link, fields)
    if link.goal == "min_rate":
        precoder = _balanced(link, fields, precoder)
    # A stream's phase is free; choose it so that its user's effective channel is real and positive.
    turn = unit((fields.mean(2) * precoder.mT).sum(-1)).conj()
    return r[:, 0], (precoder * turn[..., None, :])[:, 0]


def rates_of(channel: Tensor, direct: Tensor, reflection: Tensor, precoder: Tensor) -> Tensor:
    """The mean rates (T, users) over channels (T, draws, users, antennas, elements)."""
    return rates(gains(exact_fields(channel, direct, reflection), precoder)).mean(1)


def best_beams(link: Downlink, power: float, hardware: Hardware) -> Beams:
    """For channels in units of the noise, and this total power."""
    sets, draws, users, antennas, elements = link.channel.shape
    found = []
    width = settings_tried(draws, hardware, elements) + users + antennas
    size = per_block(draws * users * antennas * max(elements, width))
    # Autograd works on copies, so a caller's inference mode does not stop it.
    with torch.inference_mode(False), torch.no_grad(), threads_for(users * antennas * elements):
        for first in range(0, sets, size):
            part = link[first : first + size]
            h = hardware.summed(part.channel)
            scaled = math.sqrt(power) * h, math.sqrt(power) * part.direct
            rest = part.weights.clone(), part.avoided.clone()
            r, F = _search(Downlink(*scaled, link.goal, *rest), hardware.ungrouped)
            r, F = hardware.spread(r), math.sqrt(power) * F
            found.append((r, F, rates_of(part.channel, part.direct, r, F)))
    return Beams(*map(torch.cat, zip(*found, strict=True)))
