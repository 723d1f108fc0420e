"""The prior of Noh, Yu and Sung, arXiv:2012.14221: h = sum_l alpha_l u(psi_l) over a set number of
paths, with psi_l uniform over a sector, alpha_l ~ CN(0, 1) and a direct path CN(1, 1).
"""

from collections.abc import Iterator

import torch

from irs_torch.core import limits
from irs_torch.core.errors import InputError, whole
from irs_torch.model.propagation.spherical import SphericalWaves
from irs_torch.model.signal import Channels
from irs_torch.model.tensors import COMPLEX
from irs_torch.priors.interface import Prior, Report


class SectorPrior(Prior):
    report = Report(
        metric="median_nmse_db",
        columns=("objective", "median", "outage", "angle", "gain", "worst", "gap"),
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
            places = self.sector.sample(shape, generator)
            gains = torch.randn(shape, dtype=COMPLEX, generator=generator)
            direct = 1 + torch.randn(count, dtype=COMPLEX, generator=generator)
            if isinstance(waves, SphericalWaves):
                places, responses = waves.sample(shape, generator)
            else:
                responses = waves.response(places)
            channel = (gains[:, None] @ responses)[:, 0]
            angles = surface.outer_angles(places[..., : surface.dims])
            yield Channels(channel, direct, angles, gains, waves.distances(places))
