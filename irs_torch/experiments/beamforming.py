"""One setting and one precoder for several users, from known channels or from an estimate."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.config.board import groups_of, states_of, with_preset
from irs_torch.config.checks import as_list, size_of
from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.link import check_precodable
from irs_torch.config.settings import Characterized, Datasheet, SurfaceSettings
from irs_torch.experiments.result import Estimate, Source, source_of
from irs_torch.optim.beamforming.downlink import Downlink, check_downlink, draws_of
from irs_torch.optim.beamforming.search import Beams, best_beams, rates_of
from irs_torch.physics.hardware import Hardware, States
from irs_torch.physics.signal import Channels
from irs_torch.physics.surface import as_surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, at_most, choice, real, warn, whole
from irs_torch.utils.names import RATE_GOALS
from irs_torch.utils.tensors import COMPLEX, REAL, Device, as_tensor

# The most that a channel's entry times the root of the power may be, so that squares fit float64.
_LARGEST = 1e60


def _hardware(given: SurfaceSettings, elements: int, shape: Any, own: Hardware) -> Hardware:
    """``own``, on a surface of that ``shape``, but for what the settings say."""
    surface = as_surface(given.elements or shape)
    if surface.elements != elements:
        raise InputError(f"the channels have {elements} elements, not {surface}; put those last")
    states, beta = states_of(given), given.beta or own.beta
    if not states and own.states:
        size = math.sqrt(given.beta / own.states.beta) if given.beta else 1
        states = States(tuple(size * x for x in own.states.values))
    return Hardware(
        states.beta if states else beta, states, groups_of(given, surface) or own.groups
    )


def _known(channel: Any, direct: Any) -> tuple[Tensor, Tensor]:
    """(..., users, antennas, elements), and the direct paths in its shape."""
    if channel is None or isinstance(channel, Channels):
        raise InputError("channel must be an array or an Estimate; of Channels, pass both arrays")
    at_most(
        size_of(channel), limits.BATCH_ENTRIES, "values in the channels", "pass fewer sets of users"
    )
    h = as_tensor("channel", channel, COMPLEX).detach()
    if h.ndim < 3 or not h.shape[-1]:
        raise InputError(
            f"channel must be (..., users, antennas, elements), not of shape {tuple(h.shape)}; "
            "for one antenna, pass channel[..., None, :]"
        )
    check_downlink(*h.shape[-3:])
    d = as_tensor("direct", 0 if direct is None else direct, COMPLEX, h.device).detach()
    if d.ndim and d.shape not in (h.shape[:-1], h.shape[-3:-1]):
        raise InputError(
            f"direct has shape {tuple(d.shape)} but the channels need {tuple(h.shape[:-1])}; "
            "give one for each user and antenna"
        )
    return h, d.expand(h.shape[:-1])


def _estimated(found: Estimate, direct: Any, source: Source) -> tuple[Tensor, Tensor]:
    """As ``_known``. It gives the shapes; the beams come from the posterior's draws."""
    if direct is not None:
        raise InputError("an estimate holds its own direct paths; drop direct")
    world, users = source.world, source.users or (1,)
    check_precodable(world.link, world.receiver)
    if len(users) > 1 and not world.link:
        warn(
            f"the estimate is taken as sets of {users[-1]} users on one antenna; "
            'if that axis is the antennas, estimate with shared="antennas"'
        )
    return _known(found.channel.reshape(*users, world.link.rows, world.surface.elements), None)


def priorities(
    weights: Any, avoid: Any, shape: Sequence[int], device: Device
) -> tuple[Tensor, Tensor]:
    """Weights (sets, users) whose largest is 1, and which users (users,) are avoided."""
    users = shape[-1]
    given = as_tensor("weights", [1] * users if weights is None else weights, REAL, device).detach()
    if given.shape not in ((users,), tuple(shape)) or (given < 0).any():
        raise InputError(f"weights must be {users} numbers of at least 0, one for each user")
    avoided = torch.zeros(users, dtype=torch.bool, device=device)
    for user in () if avoid is None else as_list(avoid):
        if avoided[whole("a user to avoid, counted from 0,", user, 0, users - 1)]:
            raise InputError(f"avoid names user {user} twice; give users' numbers, not a mask")
        avoided[user] = True
    given = (given * ~avoided).expand(*shape).reshape(-1, users)
    if not given.any(1).all():
        raise InputError("no user is left to serve; avoid fewer, or give one a weight above 0")
    return given / given.amax(1, keepdim=True), avoided


def _reachable(weights: Tensor, channel: Tensor, direct: Tensor) -> Tensor:
    """Without the users who have no channel, since they hold any minimum at zero."""
    is_dead = (weights > 0) & ~(channel.any(-1) | direct.bool()).any(-1).any(1)
    if not is_dead.any():
        return weights
    users = ", ".join(map(str, is_dead.any(0).nonzero()[:, 0].tolist()))
    warn(
        f"user(s) {users}, counted from 0, have a channel of zero, so the lowest rate is 0 "
        "whatever is sent; the others get all the power"
    )
    served = weights * ~is_dead
    return (served / served.amax(1, keepdim=True)).where(served.any(1, keepdim=True), weights)


@takes(Datasheet, Characterized)
@torch.no_grad()
def beamform(
    channel: Any,
    direct: Any = None,
    *,
    power_db: float,
    goal: str = "sum_rate",
    weights: Any = None,
    avoid: Any = None,
    **settings: Any,
) -> Beams:
    """The reflection and the precoder that serve several users best; see ``Beams``.

    ``channel`` is (..., users, antennas, elements), with the direct paths ``direct`` (..., users,
    antennas). Or it is an ``Estimate`` whose last leading axis is the users: the goal is then a
    mean over its posterior, on its hardware. ``power_db`` is the total power over the noise, in
    the channel's units. ``goal`` is ``sum_rate``, the sum of ``weights`` x rates, or ``min_rate``,
    the lowest rate over its weight. The signal is kept from the users in ``avoid``, counted from 0.

    >>> h = torch.tensor([[[1, 1j], [0, 0]], [[0, 0], [1, 1j]]])
    >>> beamform(h, power_db=10 * math.log10(1.5)).rates.round(decimals=3)
    tensor([2., 2.], dtype=torch.float64)
    """
    power = 10 ** (real("power_db", power_db, *limits.POWER_DB) / 10)
    goal = choice("goal", goal, RATE_GOALS)
    source = source_of(channel) if isinstance(channel, Estimate) else None
    h, d = _estimated(channel, direct, source) if source else _known(channel, direct)
    shape, (users, antennas, elements) = h.shape[:-2], h.shape[-3:]
    own = (source.world.surface, source.world.hardware) if source else (elements, Hardware())
    hardware = _hardware(with_preset(settings_from(settings)), elements, *own)
    wanted, avoided = priorities(weights, avoid, shape, h.device)
    if not h.numel():
        return Beams(h[..., 0, 0, :], d.mT, d[..., 0].real)
    if math.sqrt(power) * max(h.abs().max(), d.abs().max()) > _LARGEST:
        raise InputError("the channels are huge for this power; scale them down")
    sets = h.reshape(-1, 1, users, antennas, elements), d.reshape(-1, 1, users, antennas)
    sets = draws_of(source.posterior, users, "beamforming") if source else sets
    wanted = _reachable(wanted, *sets) if goal == "min_rate" else wanted
    beams = best_beams(Downlink(*sets, goal, wanted, avoided), power, hardware)
    if source:
        del sets
        unseen = draws_of(source.posterior, users, "expected rates")
        beams = replace(beams, rates=rates_of(*unseen, beams.reflection, beams.precoder))
    return Beams(*(x.reshape(*shape[:-1], *x.shape[1:]) for x in vars(beams).values()))
