"""The paper's prior: a set number of paths, uniform over a sector."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from irs_torch.model.propagation.spherical import SphericalWaves
from irs_torch.model.signal import Channels, sample_channels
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
            drawn = sample_channels(
                surface, count, paths=self.paths, angle_range=self.sector, generator=generator
            )
            if isinstance(waves, SphericalWaves):
                places, responses = waves.sample((count, self.paths), generator)
                drawn = replace(
                    drawn,
                    channel=(drawn.gains[:, None] @ responses)[:, 0],
                    angles=surface.outer_angles(places[..., : surface.dims]),
                    distances=waves.distances(places),
                )
            yield drawn
