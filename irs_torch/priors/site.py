"""The prior of a ray-traced site: its users' channels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError, whole
from irs_torch.model.propagation.link import Link
from irs_torch.model.signal import Channels
from irs_torch.model.surface import Surface
from irs_torch.model.tensors import power
from irs_torch.priors.examples import ExamplePrior
from irs_torch.priors.interface import Rays
from irs_torch.priors.library import Library, SiteLibrary
from irs_torch.priors.link_draws import site_rows
from irs_torch.priors.site_paths import BASE_STATION, Site


@dataclass(frozen=True, eq=False)
class SitePrior(ExamplePrior):
    """Learns from the users of ``known`` and draws those of ``drawn``."""

    known: Site
    drawn: Site

    objectives = ("learned", "site", "channel")

    @classmethod
    def of(cls, site: Site, surface: Surface, paths: int) -> "SitePrior":
        whole("elements, with a site,", surface.elements, 2, limits.COVARIANCE_ELEMENTS)
        if len(site.users) * surface.elements > limits.CHANNEL_ENTRIES:
            raise InputError("the site has too many users for this surface; keep fewer of them")
        return cls(surface, site.sector(surface), paths, site, site)

    def library(self) -> Library:
        return SiteLibrary(self.known, self.surface)

    def channels(self) -> Tensor:
        return self.drawn.channels(self.surface)

    def draw_over(
        self, link: Link, counts: list[int], generator: torch.Generator | None
    ) -> Iterator[Channels]:
        if not link:
            yield from self.draw(counts, generator)
            return
        order = torch.randperm(len(self.drawn.users), generator=generator)
        for turns in torch.arange(sum(counts)).split(counts):
            yield site_rows(self.drawn, self.surface, order[turns % len(order)], link, generator)

    @cached_property
    def _split(self) -> "SitePrior":
        known, drawn = self.known.split()
        return replace(self, known=known, drawn=drawn)

    def split(self) -> "SitePrior":
        return self._split

    def examples(self) -> int:
        return len(self.known.users)

    def drawn_count(self) -> int:
        return len(self.drawn.users)

    def rays(self) -> Rays:
        site, is_base = self.known, self.known.owner == BASE_STATION
        gains = site.amplitudes()
        angles = site.angles(self.surface)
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
