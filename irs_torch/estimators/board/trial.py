"""A guess at a board, and what the default estimator makes of the readings under it.

That estimator gives each element an error of its own. So even under a wrong wiring it fits the
readings, and finds their phases; only its evidence is lower.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from irs_torch.estimators import kind_of
from irs_torch.estimators.batches import taken
from irs_torch.estimators.board.layouts import Arrangement
from irs_torch.estimators.interface import Knowledge
from irs_torch.estimators.posterior.estimator import Fitted, PathsAndScatter
from irs_torch.estimators.posterior.hypotheses import Linearisation
from irs_torch.estimators.posterior.resumed import Earlier
from irs_torch.model.hardware.wiring import places_of

# The hypotheses of a fit that start the next one.
_CARRIED = 3
# The least noise that a ridge regression assumes, as a share of the readings' variation.
_RIDGE = 0.02


class Guess(NamedTuple):
    """``states`` (states,) have any scale and offset. ``alive`` is (elements,)."""

    states: Tensor
    arrangement: Arrangement
    alive: Tensor


@dataclass(frozen=True, eq=False)
class Sounding:
    """Commands (K, places), and their readings y (K,) as ``accept`` marks them."""

    known: Knowledge
    commands: Tensor
    y: Tensor

    def tried(self, guess: Guess, earlier: "Trial | None" = None, searches: bool = True) -> "Trial":
        """The hypotheses of an ``earlier`` trial of the same wiring may stand in for a search."""
        indices = self.commands[:, places_of(guess.arrangement.wiring())]
        settings = guess.states[indices] * guess.alive
        kind = cast(type[PathsAndScatter], kind_of("posterior", self.known.receiver))
        estimator = kind(self.known.playing(settings))
        # Settings that differ only in dead elements become repeats.
        if earlier and not earlier.estimator.model.repeats.first.equal(
            estimator.model.repeats.first
        ):
            earlier = None
        fitted = estimator.fitted(
            self.y[None], earlier.carried() if earlier else None, searches or not earlier
        )
        return Trial(guess, indices, estimator, fitted)


@dataclass(frozen=True, eq=False)
class Trial:
    """Its tensors have a row for each distinct setting, in the units of ``fitted.readings``."""

    guess: Guess
    _indices: Tensor
    estimator: PathsAndScatter
    fitted: Fitted

    @property
    def evidence(self) -> float:
        """The log density of the readings, in their own units."""
        readings, parts = self.fitted.readings, self.estimator.model.law.parts
        units = parts * (~readings.y.isnan()).sum() * readings.scale.log()
        return float(self.fitted.evidence.max() - units)

    @property
    def merit(self) -> float:
        return self.evidence - self.guess.arrangement.cost

    @property
    def indices(self) -> Tensor:
        """Each element's state (K, elements)."""
        return self._indices[self.estimator.model.repeats.first]

    @cached_property
    def linear(self) -> Linearisation:
        """The likeliest hypothesis."""
        best = taken(self.fitted.state, self.fitted.evidence.argmax()[None])
        return Linearisation(self.estimator.model, best, self.fitted.readings)

    def regression(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and the information of real weights on more fields (P, K)."""
        gradient, information = self.linear.regression(fields[None])
        return gradient[0], information[0]

    def carried(self) -> Earlier:
        fitted, model = self.fitted, self.estimator.model
        state = taken(fitted.state, fitted.evidence.argsort(descending=True)[:_CARRIED])
        fields = fitted.readings.restored(state.field)[:, model.repeats.index]
        return Earlier(state, model, fitted.readings, fields)

    def by_place(self) -> Tensor:
        """The channel of each place in a command, by ridge regression, which favours no wiring."""
        model, (direction, value, variance) = self.estimator.model, self.linear.rows()
        rows = model.law.rows(model.V.T).T * direction.conj()[:, None]
        direct = direction.conj()[:, None] * model.known.receiver.direct * len(model.V) ** 0.5
        # The mean power of the readings' variation is 1.
        both = torch.cat([rows / rows.norm() * len(rows) ** 0.5, direct], 1)
        covariance = (both @ both.mH).real / 2 + torch.diag(variance + _RIDGE)
        channel = (torch.linalg.solve(covariance, value) + 0j) @ rows.conj()
        return channel[self.guess.arrangement.wiring()]
