"""A guess at a board, and what the default estimator makes of the readings under it.

That estimator gives each element an error of its own. So even under a wrong wiring it fits the
readings, and finds their phases; only its evidence is lower.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators import inferred
from irs_torch.estimators.board.layouts import Arrangement
from irs_torch.estimators.interface import Inferred, Knowledge
from irs_torch.physics.hardware import places_of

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
        known = self.known.playing(settings)
        fitted = inferred(known, self.y, earlier.fitted if earlier else None, searches)
        return Trial(guess, indices[fitted.pilots], known, self.y, fitted)


@dataclass(frozen=True, eq=False)
class Trial:
    """``indices`` (K, elements) is each element's state under the fit's pilots."""

    guess: Guess
    indices: Tensor
    known: Knowledge
    y: Tensor
    fitted: Inferred

    @property
    def evidence(self) -> float:
        return self.fitted.evidence

    @property
    def merit(self) -> float:
        return self.evidence - self.guess.arrangement.cost

    def by_place(self) -> Tensor:
        """The channel of each place in a command, by ridge regression, which favours no wiring."""
        V, direction, value, variance = self.fitted.linearised()
        rows = V * direction.conj()[:, None]
        direct = direction.conj()[:, None] * self.known.receiver.direct * len(self.indices) ** 0.5
        # The mean power of the readings' variation is 1.
        both = torch.cat([rows / rows.norm() * len(rows) ** 0.5, direct], 1)
        covariance = (both @ both.mH).real / 2 + torch.diag(variance + _RIDGE)
        channel = (torch.linalg.solve(covariance, value) + 0j) @ rows.conj()
        return channel[self.guess.arrangement.wiring()]
