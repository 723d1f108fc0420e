"""Power readings of many rows: each row has a posterior of its own, around the same places.

The joint search of ``estimators.power`` finds the places. The three hypotheses (those paths, those
paths with scatter, and scatter alone) are then weighed by their evidence summed over the rows.
"""

import torch
from torch import Tensor

from irs_torch.estimators.interface import Fit, Summary
from irs_torch.estimators.posterior.phaseless import Phaseless
from irs_torch.estimators.posterior.readings import Readings
from irs_torch.estimators.posterior.starts import Starts
from irs_torch.scenario.physics import Draws
from irs_torch.scenario.posterior import SHARED_DRAWS


class SharedPower(Phaseless):
    """Takes amplitudes (T, rows, pilots)."""

    draws = SHARED_DRAWS

    def starts(self, readings: Readings) -> tuple[Starts, Starts, Tensor]:
        y, scale = readings.y, readings.scale
        every = torch.arange(len(y), device=y.device)
        _, best, log_nfa = self.proposer.searched(every, y, 0 * scale, scale)
        return best, self.proposer.without_paths(best, y), log_nfa

    def pooled(self, x: Tensor) -> Tensor:
        rows = self.known.link.rows
        return x.unflatten(0, (-1, rows)).sum(1).repeat_interleave(rows, 0)

    def _grouped(self, x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, self.known.link.rows))

    def _grouped_draws(self, draws: Draws) -> Draws:
        return self._grouped(draws[0]).transpose(1, 2), self._grouped(draws[1]).transpose(1, 2)

    def finished(self, found: Summary, draws: Draws) -> Summary:
        each, sample = Fit(*map(self._grouped, found.fit)), found.sample
        assert sample is not None
        is_read = each.channel.any(-1)
        fit = each._replace(
            places=each.places[:, 0],
            reflection=self.known.goal.ideal(each.channel, each.direct),
            explained=(each.explained * is_read).sum(1) / is_read.sum(1).clamp(min=1),
            log_false_alarms=each.log_false_alarms[:, 0],
        )
        grouped = Summary.of(
            fit,
            lambda count, generator: self._grouped_draws(sample(count, generator)),
            scatter=self._grouped(found.scatter)[:, 0],
            outliers=self._grouped(found.outliers),
            floor=self._grouped(found.floor),
            left_out=self._grouped(found.left_out),
        )
        return super().finished(grouped, self._grouped_draws(draws))
