"""One user's fit, carried on to more readings: its likeliest hypotheses start the next fit.

Phases that expectation propagation has found are hard to find again from nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.posterior.model import SCATTER, Hypotheses, Model
from irs_torch.estimators.posterior.readings import Readings


class Earlier(NamedTuple):
    """Hypotheses (H,) of a fit to the first readings, and that fit's model and readings.

    ``fields`` (H, pilots) is what each one now expects of every pilot, in the units of y.
    """

    state: Hypotheses
    model: Model
    readings: Readings
    fields: Tensor

    def resumed(self, model: Model, readings: Readings) -> Hypotheses:
        """In the units of the new readings. Distinct settings keep their order as more come."""
        state, old = self.state, self.readings
        field = (self.fields[:, model.repeats.first] - readings.offset) / readings.scale
        ratio, kept = old.scale / readings.scale, old.y.shape[1]
        variances = state.variances * ratio**2
        variances[:, SCATTER] *= model.scatter.seen / self.model.scatter.seen
        means = (old.restored(state.mean) - readings.offset) / readings.scale

        def extended(x: Tensor) -> Tensor:
            x = x[:, :kept] * ratio**2
            new = x.mean(1, keepdim=True).expand(-1, field.shape[1] - kept)
            return model.law.rows(torch.cat([x, new], 1))

        return state._replace(
            gains=state.gains * ratio,
            direct=field.mean(1) * model.known.receiver.direct,
            variances=variances,
            noise=(state.noise * ratio**2).maximum(model.least_noise(readings.scale)),
            floor=state.floor * ratio**2,
            field=field,
            mean=torch.cat([means, field[:, kept:]], 1),
            along=extended(state.along),
            across=extended(state.across),
        )
