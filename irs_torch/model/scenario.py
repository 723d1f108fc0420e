"""Everything about the world that a pattern is designed for, or scored in."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch

from irs_torch.model.sector import Sector
from irs_torch.model.signal import most_paths
from irs_torch.model.site import Site, SiteModel
from irs_torch.model.site_fit import fit_site
from irs_torch.model.states import States
from irs_torch.model.surface import Surface


@dataclass(frozen=True)
class Scenario:
    """With a site, designs and estimators learn from ``site`` and are scored on ``held_out``."""

    surface: Surface
    sector: Sector
    paths: int
    snr_db: float
    beta: float
    device: torch.device
    states: States | None = None
    site: Site | None = None
    held_out: Site | None = None

    @cached_property
    def site_model(self) -> SiteModel | None:
        return fit_site(self.site, self.surface, self.snr_db) if self.site else None

    def identifiable(self, pilots: int) -> bool:
        """Whether the pilots can identify the prior's paths. A site has no set number of them."""
        return self.site is not None or most_paths(self.surface, pilots) >= self.paths

    def for_scoring(self) -> "Scenario":
        """Hold out every second user of the site, if there is one."""
        if self.site is None or self.held_out is not None:
            return self
        known, held_out = self.site.split()
        return replace(self, site=known, held_out=held_out)
