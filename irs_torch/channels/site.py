"""A site: the ray-traced paths from the base station, and to each user (docs/priors/sites.md).

A user's channel is the product of both hops, h_m = (sum_i b_i u_m(psi_i)) (sum_l g_l u_m(psi_l)).
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from irs_torch.physics.sector import Sector, enclosing
from irs_torch.physics.surface import Surface, check_degrees
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import COMPLEX, positive, power

BASE_STATION = -1


@dataclass(frozen=True, eq=False)
class Site:
    """One entry per path, with angles in the surface's frame.

    ``owner`` is the index of the path's user in ``users``, or -1 for the base station's link.
    ``gain`` is the complex amplitude. ``delay_s`` is in seconds, where the source has delays.
    Build one with ``Site.from_paths``.
    """

    users: tuple[str, ...]
    owner: Tensor
    gain: Tensor
    azimuth_deg: Tensor
    elevation_deg: Tensor
    dropped_paths: int = 0
    dropped_users: int = 0
    delay_s: Tensor | None = None

    @classmethod
    def from_paths(
        cls,
        users: tuple[str, ...],
        owner: Tensor,
        gain: Tensor,
        azimuth_deg: Tensor,
        elevation_deg: Tensor,
        delay_s: Tensor | None = None,
    ) -> "Site":
        """Drop the paths from behind the surface, and the users that are left with none."""
        given = (gain, azimuth_deg, elevation_deg, gain if delay_s is None else delay_s)
        if not all(torch.isfinite(x).all() for x in given):
            raise InputError("the site holds NaN or infinite values; remove those paths")
        # Tracers pad their arrays with paths of no gain, whose angles mean nothing.
        live = (gain != 0).nonzero()[:, 0]
        check_degrees(azimuth_deg[live], elevation_deg[live], lambda i: f"path {int(live[i])}")
        ahead = azimuth_deg.deg2rad().cos() * elevation_deg.deg2rad().cos() > 1e-12
        keep = ahead & (gain != 0)
        served = owner[keep & (owner != BASE_STATION)].unique()
        for link, present in (("base station", (owner[keep] < 0).any()), ("user", len(served))):
            if not present:
                raise InputError(
                    f"no {link} path arrives from in front of the surface; check which way it faces"
                )
        site = cls(users, owner[keep], gain[keep], azimuth_deg[keep], elevation_deg[keep])
        site = site if delay_s is None else replace(site, delay_s=delay_s[keep])
        dropped = int((~ahead & (gain != 0)).sum())
        return replace(
            site.subset(served), dropped_paths=dropped, dropped_users=len(users) - len(served)
        )

    def subset(self, users: Tensor) -> "Site":
        """The same site with only these users, given by index."""
        renumber = torch.full((len(self.users) + 1,), -2)
        renumber[users], renumber[BASE_STATION] = torch.arange(len(users)), BASE_STATION
        owner = renumber[self.owner]
        keep = owner >= BASE_STATION
        names = tuple(self.users[i] for i in users.tolist())
        angles = self.azimuth_deg[keep], self.elevation_deg[keep]
        delays = None if self.delay_s is None else self.delay_s[keep]
        return Site(names, owner[keep], self.gain[keep], *angles, delay_s=delays)

    def split(self) -> tuple["Site", "Site"]:
        """The users at even and at odd positions, counted from 0."""
        if len(self.users) < 2:
            raise InputError("a site needs at least 2 users, so that one can be held out")
        index = torch.arange(len(self.users))
        return self.subset(index[::2]), self.subset(index[1::2])

    def amplitudes(self) -> Tensor:
        """The gains, scaled so that the mean cascaded power per element is 1."""
        is_base = self.owner == BASE_STATION
        powers = power(self.gain)
        base = powers[is_base].sum()
        users = powers[~is_base].sum() / len(self.users)
        return self.gain * torch.where(is_base, base, users).rsqrt()

    def angles(self, surface: Surface) -> Tensor:
        """Each path's normalised angles (paths, dims) on its own hop."""
        return surface.direction(self.azimuth_deg, self.elevation_deg)

    def sector(self, surface: Surface) -> Sector:
        """The cascaded angles of all but the outer 1% of the power on each side of each hop."""
        angles = self.angles(surface)
        powers = power(self.amplitudes())
        ends = angles.new_zeros(surface.dims, 2)
        for hop in (self.owner == BASE_STATION, self.owner != BASE_STATION):
            for axis in range(surface.dims):
                values, order = angles[hop, axis].sort()
                mass = powers[hop][order].cumsum(0)
                tails = mass[-1] * mass.new_tensor([0.01, 0.99])
                ends[axis] += values[torch.searchsorted(mass, tails)]
        # Half a beam of margin keeps a site with one path from having no width.
        margin = 1 / ends.new_tensor(surface.sizes)[:, None]
        return enclosing((ends + margin * ends.new_tensor([-1, 1])).tolist())

    def channels(self, surface: Surface) -> Tensor:
        """The users' cascaded channels (users, elements), at a mean power of 1 per element."""
        hops = torch.zeros(len(self.users) + 1, surface.elements, dtype=COMPLEX)
        rows = self.owner.remainder(len(hops))
        size = 2**20 // surface.elements
        parts = (x.split(size) for x in (rows, self.amplitudes(), self.angles(surface)))
        for row, gain, angles in zip(*parts, strict=True):
            hops.index_add_(0, row, gain[:, None] * surface.response(angles))
        channels = hops[:-1].mul_(hops[-1])
        return channels.div_(positive(power(channels).mean().sqrt()))
