"""Sparse multipath priors: the paper's, and its product with a base station's hop.

In Noh, Yu and Sung, arXiv:2012.14221, h = sum_l alpha_l u(psi_l) over a set number of paths, with
psi_l uniform over a sector, alpha_l ~ CN(0, 1) and a direct path CN(1, 1). The product is

    H = G diag(h)        G = sum_p g_p a(phi_p) u(delta_p)^T

at a mean power of 1 (docs/reference/hops.md). h includes the base station's line of sight, so
delta_1 is 0; the other offsets, and every phi_p, are uniform over their period.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from irs_torch.channels.links import directs
from irs_torch.channels.prior import Assumptions, Prior, Report
from irs_torch.physics.propagation.hop import SharedHop, at_unit_power, cascaded
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.propagation.spherical import SphericalWaves
from irs_torch.physics.propagation.wideband import Wideband
from irs_torch.physics.sector import sector_for
from irs_torch.physics.signal import Channels
from irs_torch.physics.surface import wrap
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, whole
from irs_torch.utils.tensors import COMPLEX


class SectorPrior(Prior):
    report = Report(
        metric="median_nmse_db",
        columns=("objective", "median", "mean", "outage", "angle", "gain", "worst", "gap"),
        baselines=(*Report.baselines, "dft-shifted", "dft-first", "on-off"),
        bounds=True,
    )

    def draw(self, counts: list[int], generator: torch.Generator | None) -> Iterator[Channels]:
        surface, waves = self.surface, self.waves
        for count in counts:
            shape = count, whole("paths", self.paths, 1, limits.PATHS)
            if count * self.paths * surface.elements > 8 * limits.FILE_ENTRIES:
                raise InputError(
                    f"{count} channels of this size do not fit one batch; draw fewer at once"
                )
            params = self.sector.sample(shape, generator)
            gains = torch.randn(shape, dtype=COMPLEX, generator=generator)
            gains = gains.sgn() if self.is_steady else gains
            direct = 1 + torch.randn(count, dtype=COMPLEX, generator=generator)
            if isinstance(waves, SphericalWaves):
                params, responses = waves.sample(shape, generator)
            else:
                responses = waves.response(params)
            channel = (gains[:, None] @ responses)[:, 0]
            angles = surface.outer_angles(params[..., : surface.dims])
            yield Channels(channel, direct, angles, gains, waves.distances(params))


@dataclass(frozen=True, eq=False)
class ProductPrior(SectorPrior):
    """Each run of a link's ``users`` gets a hop of ``bs_paths`` paths; or all get this ``hop``."""

    bs_paths: int = 1
    hop: SharedHop | None = None

    report = Report("median_nmse_db", ("objective", "median", "mean", "share"), ("random", "sweep"))

    def _plane(self) -> Waves:
        return Waves(self.surface, sector_for(self.surface))

    def _hops(
        self, link: Link, count: int, generator: torch.Generator | None
    ) -> tuple[Tensor, ...]:
        """For so many users: their hop, and its paths' parameters and gains."""
        waves, shape = self._plane(), (math.ceil(count / link.users), self.bs_paths)
        offsets = waves.sector.sample(shape, generator)
        offsets[:, 0] = 0
        theta = torch.cat([offsets, link.sample_angles(shape, generator)], -1)
        gains = torch.randn(*shape, 1, dtype=COMPLEX, generator=generator)
        gains = gains.sgn() if self.is_steady else gains
        hop, size = at_unit_power(
            Wideband(waves, link, None, gains.device).synthesise(theta, gains)
        )
        cell = torch.arange(count) // link.users
        return hop[cell], theta[cell], (gains[..., 0] / size[:, None])[cell]

    def _product(self, own: Channels, link: Link, generator: torch.Generator | None) -> Channels:
        """Its paths are the cascaded ones; under a given hop, those of the own hop."""
        waves, count, unit = self._plane(), len(own), self.paths**-0.5
        angles = self.surface.inner_angles(own.angles)
        gains = unit * own.gains / waves.centring(angles)
        drawn = replace(own, direct=directs(count, link, generator))
        if self.hop:
            hop = self.hop.only().hop.expand(count, -1, -1)
        else:
            hop, *paths = self._hops(link, count, generator)
            theta, gains = cascaded(paths[0], paths[1], angles, gains)
            angles = wrap(theta[..., : waves.dims])
            gains = gains * waves.centring(theta) / waves.centring(angles)
            drawn.angles = self.surface.outer_angles(angles)
            drawn.bs_angles = link.split_angles(theta[..., waves.dims :])[0]
            if own.distances is not None:
                drawn.distances = own.distances.repeat(1, self.bs_paths)
        channel = hop * (unit * own.channel[:, None])
        return replace(drawn, channel=channel, gains=gains[..., None], hop=hop)

    def draw_over(
        self, link: Link, counts: list[int], generator: torch.Generator | None
    ) -> Iterator[Channels]:
        return (self._product(own, link, generator) for own in self.draw(counts, generator))

    def assumed(self) -> Assumptions:
        bs_paths = None if self.hop else self.bs_paths
        return Assumptions(self.waves, self.paths, bs_paths=bs_paths, hop=self.hop)

    def antennas(self) -> int | None:
        return self.hop.hop.shape[-2] if self.hop else None

    def label(self) -> str:
        return f"hop_l{self.paths}" if self.hop else f"l{self.bs_paths}x{self.paths}"

    def heading(self) -> str:
        base = "a known hop" if self.hop else f"a hop of {self.bs_paths} path(s)"
        return f"{Prior.heading(self)}, after {base}"
