"""The paper's prior: a set number of paths, uniform over a sector."""

from collections.abc import Iterator

import torch

from irs_torch.model.signal import Channels, sample_channels
from irs_torch.priors.interface import Prior, Report


class SectorPrior(Prior):
    report = Report(
        metric="median_nmse_db",
        columns=("objective", "median", "outage", "angle", "gain", "worst", "gap"),
        baselines=(*Report.baselines, "dft-shifted", "dft-first", "on-off"),
        bounds=True,
    )

    def draw(self, counts: list[int], generator: torch.Generator) -> Iterator[Channels]:
        for count in counts:
            yield sample_channels(
                self.surface, count, paths=self.paths, angle_range=self.sector, generator=generator
            )
