"""Draw channels from the prior that a user's settings describe, and bound their errors."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.settings import FOR_CHANNELS, Simulated
from irs_torch.experiments.setup import set_up
from irs_torch.losses.bounds.conditional import ConditionalBound, conditional_bound, path_link
from irs_torch.losses.bounds.joint import joint_bound
from irs_torch.pattern import Pattern
from irs_torch.physics.phases import check_modulus
from irs_torch.physics.signal import Channels
from irs_torch.physics.surface import Surface, as_surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, at_most, whole
from irs_torch.utils.names import AXES, synonyms
from irs_torch.utils.tensors import COMPLEX, REAL, Device, as_pattern, as_tensor, values_of


@takes(*FOR_CHANNELS, Simulated)
@synonyms
def sample_channels(
    surface: Surface | Pattern,
    count: int,
    *,
    paths: int = 3,
    generator: torch.Generator | None = None,
    device: Device = None,
    **settings: Any,
) -> Channels:
    """Draw from the paper's prior: uniform angles, gains CN(0, 1), a direct path CN(1, 1).

    Given a ``Pattern``, it draws over that pattern's angles and distances, with its calibration
    and direct path. Draws are made on the CPU, so a seed gives the same channels on every device.

    With ``bs_paths``, ``hop`` or shared ``users``, a channel is the product of two hops, and has a
    mean power of 1. ``count`` is then that of the cells.

    >>> sample_channels(Surface(4, 8), 10, paths=2).angles.shape
    torch.Size([10, 2, 2])
    """
    given = settings_from({"paths": paths, **settings})
    if not isinstance(surface, Pattern):
        shape = as_surface(surface)
        surface = Pattern(W=torch.ones(shape.elements, 1, dtype=COMPLEX), surface=shape)
    world = set_up(surface, given).world
    count, world = whole("count", count, 1, limits.TRIALS), replace(world, cell=None)
    link, together = world.link, world.prior.users() or 1
    users = count * max(link.users, together)
    entries = users * link.rows * world.surface.elements
    at_most(entries, limits.BATCH_ENTRIES, "values in the channels", "draw fewer at once")
    (drawn,) = world.prior.draw_over(link, [users], generator)
    drawn = world.in_own_axes(world.placed(drawn, generator).to(device))
    return drawn.mapped(lambda x: x.unflatten(0, (count, -1))) if together > link.users else drawn


def _joint(
    W: Tensor, world: Scenario, params: Tensor, gains: Tensor, *link_angles: Any
) -> ConditionalBound:
    """``joint_bound`` over any leading axes. ``link_angles`` are bs_angles and delays."""
    link, paths, snapshots = path_link(world), params.shape[-2], world.link.size("snapshots")
    gains = gains[..., None] if gains.ndim < params.ndim and snapshots == 1 else gains
    if gains.shape[-2:] != (paths, snapshots):
        raise InputError(f"gains must be (..., {paths} paths, {snapshots} snapshots)")
    if not world.receiver.combines(world.link) or W.ndim > 2:
        raise InputError("the joint bound is for one pattern and a coherent receiver; drop shared")
    given = []
    for name, axis, value in zip(("bs_angles", "delays"), AXES[1:], link_angles, strict=True):
        if value is None and axis in link.angle_axes:
            raise InputError(f"with shared {axis}, the bound needs each path's {name}; give them")
        given.append(None if value is None else as_tensor(name, value, REAL, W.device))
    theta = torch.cat([params, link.join_angles(params[..., 0], *given)], -1)
    batch = torch.broadcast_shapes(theta.shape[:-2], gains.shape[:-2])
    if paths % (world.assumed.bs_paths or 1) or (world.link.shares_hop and not batch):
        raise InputError(
            "give the cascaded paths as Channels holds them: bs_paths x paths for each user, "
            "and shared users on the axis before"
        )
    if world.link.shares_hop:
        world = replace(world, link=replace(world.link, users=batch[-1]))
    theta, gains = (x.expand(*batch, -1, -1).reshape(-1, *x.shape[-2:]) for x in (theta, gains))
    found = joint_bound(W, world, theta, gains)
    fields = {k: x.view((*batch, *x.shape[1:])) for k, x in vars(found).items() if x is not None}
    return replace(found, **fields)


@takes(*FOR_CHANNELS, Simulated)
def conditional_crb(
    W: Any,
    angles: Any,
    gains: Any,
    *,
    snr_db: float = 5.0,
    surface: Surface | None = None,
    direct_gain: Any = None,
    distances: Any = None,
    bs_angles: Any = None,
    delays: Any = None,
    **settings: Any,
) -> ConditionalBound:
    """The CRB with the angles, the gains and the direct path all fixed and unknown.

    W is (..., elements, pilots), ``gains`` (..., paths) and ``angles`` (..., paths), or planar
    (..., paths, 2). A ``Pattern`` brings its receiver, distances and calibration. For a power
    receiver the bound depends on the direct path, ``direct_gain`` (...). Where ``user_distance``
    is a range, ``distances`` (..., paths) are the true ones in metres.

    With shared axes, W is one matrix. ``gains`` is (..., paths, snapshots) if those are shared,
    and antennas and subcarriers need ``bs_angles`` and ``delays``, as ``Channels`` holds them.
    With ``bs_paths`` the paths are a product's, and with ``hop`` those of the user's own hop.

    >>> from irs_torch import baseline
    >>> bound = conditional_crb(baseline("random"), [0.1, 0.5], [1, 1j], snr_db=10)
    >>> bound.angles.shape, bound.identifiable.item()
    (torch.Size([2]), True)
    """
    matrix = as_pattern(W, batched=True)
    one = W if isinstance(W, Pattern) else values_of(matrix).reshape(-1, *matrix.shape[-2:])[0]
    given, device = settings_from(settings), matrix.device
    world = replace(set_up(one, given, surface).world, snr_db=snr_db)
    matrix, waves = world.hardware.masked(matrix, -2), world.prior.waves
    check_modulus("W", matrix, given.beta or 1.0)
    if distances is not None:
        distances = as_tensor("distances", distances, REAL, device)
        if waves.is_plane or (values_of(distances) <= 0).any():
            raise InputError("distances must be positive, and need user_distance with the carrier")
    params = waves.params(world.surface.inner_angles(angles, device), distances)
    gains = torch.atleast_1d(as_tensor("gains", gains, COMPLEX, device))
    if world.link:
        return _joint(matrix, world, params, gains, bs_angles, delays)
    if gains.shape[-1] != params.shape[-2]:
        raise InputError(
            f"there are {params.shape[-2]} angles but {gains.shape[-1]} gains per channel"
        )
    direct = as_tensor("direct_gain", world.receiver.direct_for_bound(direct_gain), COMPLEX, device)
    return conditional_bound(matrix, world, params, gains, direct)
