"""The prior of a ray-traced site: its users' channels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch

from irs_torch.core import limits
from irs_torch.core.errors import InputError, whole
from irs_torch.model.signal import Channels
from irs_torch.model.surface import Surface
from irs_torch.model.tensors import COMPLEX, power
from irs_torch.priors.interface import Belief, Prior, Rays, Report
from irs_torch.priors.site_fit import fit_site
from irs_torch.priors.site_paths import BASE_STATION, Site


@dataclass(frozen=True, eq=False)
class SitePrior(Prior):
    """Learns from the users of ``known`` and draws those of ``drawn``."""

    known: Site
    drawn: Site

    report = Report(curve=True)
    # Rich scattering favours the covariance; a few clear paths favour finding their angles.
    objectives = ("site", "channel")
    estimators = ("mixture", "lmmse", "ml")

    @classmethod
    def of(cls, site: Site, surface: Surface, paths: int) -> "SitePrior":
        whole("elements, with a site,", surface.elements, 2, limits.COVARIANCE_ELEMENTS)
        if len(site.users) * surface.elements > 4 * limits.FILE_ENTRIES:
            raise InputError("the site has too many users for this surface; keep fewer of them")
        return cls(surface, site.sector(surface), paths, site, site)

    def draw(self, counts: list[int], generator: torch.Generator | None) -> Iterator[Channels]:
        users = self.drawn.channels(self.surface)
        order = torch.randperm(len(users), generator=generator)
        for turns in torch.arange(sum(counts)).split(counts):
            channel = users[order[turns % len(users)]]
            direct = 1 + torch.randn(len(turns), dtype=COMPLEX, generator=generator)
            yield Channels(channel, direct, channel.real[:, :0], channel[:, :0])

    def belief(self, snr_db: float) -> Belief:
        return Belief(self.waves, None, fit_site(self.known, self.surface, snr_db))

    def split(self) -> "SitePrior":
        known, drawn = self.known.split()
        return replace(self, known=known, drawn=drawn)

    def examples(self) -> int:
        return len(self.known.users)

    def independent(self, trials: int) -> int:
        return min(trials, len(self.drawn.users))

    def default_trials(self, pilots: int) -> int:
        return 500

    def rays(self) -> Rays:
        site, is_base = self.known, self.known.owner == BASE_STATION
        gains, angles = site.amplitudes(), site.angles(self.surface)
        incident = gains[is_base] @ self.surface.response(angles[is_base])
        return Rays(incident, site.azimuth_deg, site.elevation_deg, power(gains) * ~is_base)

    def label(self) -> str:
        return "site"

    def heading(self) -> str:
        site = self.known
        return (
            f"\nSite: {len(site.users)} users; dropped {site.dropped_paths} "
            f"paths from behind the surface and {site.dropped_users} users with no path."
        )

    def footnote(self, trials: int, estimator: str) -> str:
        return (
            f"Learned from {len(self.known.users)} users; scored in {trials} trials on the "
            f"{len(self.drawn.users)} others. +- is a 95% interval."
        )
