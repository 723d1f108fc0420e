"""From amplitudes to their hypotheses, fitted afresh or resumed from an earlier fit.

With rows, each has a posterior of its own around the path parameters that the search finds for all.
Three hypotheses are then weighed by their evidence summed over the rows: those paths, those paths
with scatter, and scatter alone.
"""

import torch
from torch import Tensor

from irs_torch.estimators.amplitudes.fitted import AmplitudePosterior
from irs_torch.estimators.amplitudes.inference import Inference
from irs_torch.estimators.amplitudes.model import LEAST_NOISE, SCATTER, Hypotheses, Model
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.estimators.batches import joined, taken
from irs_torch.estimators.interface import Fit, Inferred, Problem
from irs_torch.estimators.trust import warn_of_no_scatter

# The measurements of one batch, times their pilots and elements together.
_BLOCK = 2**15
# The hypotheses of a fit that start the next one, unless a live filter has followed some.
_CARRIED = 3


def _resumed(
    earlier: AmplitudePosterior, model: Model, readings: Readings, fields: Tensor | None
) -> Hypotheses:
    """Earlier hypotheses in the units of the new readings, which extend the earlier ones."""
    ratio, state = earlier.readings.scale / readings.scale, earlier.followed
    if fields is None or state is None:
        state = taken(earlier.state, earlier.evidences.argsort(descending=True)[:_CARRIED])
        field = state.field * ratio
    else:
        field = fields[:, model.repeats.first] / readings.scale
    variances, kept = state.variances * ratio**2, state.field.shape[1]
    variances[:, SCATTER] *= model.scatter.seen / earlier.model.scatter.seen

    def extended(x: Tensor) -> Tensor:
        new = x.mean(1, keepdim=True).expand(-1, field.shape[1] - kept)
        return torch.cat([x, new], 1) * ratio**2

    return state._replace(
        gains=state.gains * ratio,
        direct=field.mean(1) * model.known.receiver.direct,
        variances=variances,
        noise=(state.noise * ratio**2).clamp(min=LEAST_NOISE),
        floor=state.floor * ratio**2,
        field=field,
        mean=torch.cat([state.mean * ratio, field[:, kept:]], 1),
        along=extended(state.along),
        across=extended(state.across),
    )


class Phaseless:
    """Takes amplitudes (T, pilots), or (T, rows, pilots)."""

    def __init__(self, known: Problem) -> None:
        self.known, self.model = known, Model(known)

    def fitted(
        self,
        y: Tensor,
        earlier: Inferred | None = None,
        searches: bool = True,
        fields: Tensor | None = None,
    ) -> AmplitudePosterior:
        """For readings (T, pilots); the other arguments are as in ``estimators.inferred``."""
        model, parts = self.model, []
        readings, outliers = model.repeats.merged(y, self.known.receiver)
        inference = Inference(model, readings)
        # Settings that differ only in elements that are now taken as dead become repeats.
        if isinstance(earlier, AmplitudePosterior) and (
            fields is not None or earlier.pilots.equal(model.repeats.first)
        ):
            parts = inference.continued(_resumed(earlier, model, readings, fields))
        if searches or not parts:
            parts = inference.fitted() + parts
        state, outcome = map(joined, zip(*parts, strict=True))
        return AmplitudePosterior(model, y, readings, outliers, inference.log_nfa, state, outcome)

    def __call__(self, y: Tensor) -> Fit:
        if not self.model.fits_scatter:
            warn_of_no_scatter()
        rows = self.known.link.rows
        size = rows * max(1, _BLOCK // (rows * sum(self.known.W.shape)))
        return Fit.joined([self.fitted(x).summary() for x in y.flatten(0, -2).split(size)])
