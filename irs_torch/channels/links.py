"""Extend a prior's paths over snapshots, antennas and subcarriers."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.channels.site import BASE_STATION, Site
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.propagation.wideband import Wideband
from irs_torch.physics.signal import Channels
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import COMPLEX, REAL, phasor


def directs(count: int, link: Link, generator: torch.Generator | None) -> Tensor:
    return 1 + torch.randn(count, link.rows, dtype=COMPLEX, generator=generator)


def spread_paths(
    drawn: Channels, waves: Waves, link: Link, is_steady: bool, generator: torch.Generator | None
) -> Channels:
    """Give each path its link angles, and a fresh gain in each further snapshot.

    The channel is then (count, rows, elements), and the gains (count, paths, snapshots).
    """
    count, paths = drawn.gains.shape
    shape = count, max(1, paths), link.size("snapshots") - 1
    fresh = torch.randn(shape, dtype=COMPLEX, generator=generator)
    fresh = fresh.sgn() if is_steady else fresh
    if not paths:
        if link.angle_axes:
            raise InputError(
                f"these channels have no paths to give {link.angle_axes[0]}; share snapshots only"
            )
        fading = torch.cat([torch.ones_like(drawn.direct)[:, None], fresh[:, 0]], 1)
        channel = fading[..., None] * drawn.channel[:, None]
        return replace(drawn, channel=channel, direct=directs(count, link, generator))
    link_angles = link.sample_angles((count, paths), generator)
    first, at_array = torch.arange(count) // link.users * link.users, sum(n > 1 for n in link.array)
    link_angles[..., :at_array] = link_angles[first, :, :at_array]
    gains = torch.cat([drawn.gains[..., None], fresh], -1)
    params = waves.params(waves.surface.inner_angles(drawn.angles), drawn.distances)
    theta = torch.cat([params, link_angles], -1)
    channel = Wideband(waves, link, None, gains.device).synthesise(theta, gains)
    bs_angles, delays = link.split_angles(link_angles)
    direct = directs(count, link, generator)
    return replace(
        drawn, channel=channel, direct=direct, gains=gains, bs_angles=bs_angles, delays=delays
    )


def site_rows(
    site: Site, surface: Surface, users: Tensor, link: Link, generator: torch.Generator | None
) -> Channels:
    """These users' channels. Each further snapshot has new phases on the users' paths.

    A site holds no angles at the base station, so each of its paths gets a random one.
    """
    snapshots = link.size("snapshots")
    delays = torch.zeros_like(site.azimuth_deg)
    if link.size("subcarriers") > 1:
        if site.delay_s is None or not link.symbol_s:
            need = "a site with delays; add a column delay_ns" if link.symbol_s else "bandwidth_mhz"
            raise InputError(f"subcarriers at a site need {need}")
        delays = site.delay_s / link.symbol_s
    ratios = link.ratios()
    along = link.offsets("subcarriers")
    across = link.antenna_places()[:, : 1 + (link.array_rows > 1)]
    gains = site.amplitudes()
    angles = site.angles(surface)
    waves = Waves(surface, site.sector(surface))

    def hop(owner: int) -> Tensor:
        """(subcarriers, paths, elements). A receiver's timing follows the first path."""
        own = site.owner == owner
        scaled = angles[own] * ratios[:, None, None]
        turn = phasor(-2 * math.pi * along[:, None] * (delays[own] - delays[own].min()))
        turn = turn * waves.centring(scaled) / waves.centring(angles[own])
        return (gains[own] * turn)[..., None] * surface.response(scaled)

    base, channels = hop(BASE_STATION), []
    for turn, user in enumerate(users.tolist()):
        paths = hop(user)
        if not turn % link.users:
            psi = (
                2 * torch.rand(across.shape[1], base.shape[1], dtype=REAL, generator=generator) - 1
            )
        array = phasor(math.pi * ratios[:, None, None] * (across @ psi))
        turns = torch.rand(snapshots, paths.shape[1], dtype=REAL, generator=generator)
        turns[0] = 0
        both = (phasor(2 * math.pi * turns) @ paths)[:, :, None] * (array @ base)[:, None]
        channels.append(both.permute(1, 2, 0, 3).flatten(0, 2))
    channel = torch.stack(channels)
    direct = directs(len(users), link, generator)
    return Channels(channel, direct, channel.real[:, 0, :0], channel[:, 0, :0])
