"""What to steer for, as a user or a log states it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from irs_torch.estimators.interface import Problem
from irs_torch.experiments.beamforming import priorities
from irs_torch.live.loop import GOALS
from irs_torch.live.served import Served
from irs_torch.optim.reflection import Goal
from irs_torch.utils.errors import InputError, choice
from irs_torch.utils.names import STEERING_GOALS
from irs_torch.utils.tensors import stream


class Request(NamedTuple):
    goal: str = "gain"
    weights: Any = None
    avoid: Any = None

    def goal_for(self, known: Problem, axes: Sequence[str], seed: int) -> Goal:
        """``axes`` are those of a reading."""
        kind, generator = choice("goal", self.goal, [*GOALS, "min_rate"]), stream(seed, "steer")
        has_priorities = self.weights is not None or self.avoid is not None
        if (has_priorities or kind == "min_rate") and "users" not in axes:
            raise InputError(
                "the goal min_rate, weights and avoid are for several users; "
                "repeat --meter, or share users"
            )
        if kind == "null" and self.avoid is not None:
            raise InputError("a null is for all users; drop avoid, or give the others weights of 0")
        if not axes:
            return GOALS[kind](known, generator)
        choice("for arrays, goal", kind, STEERING_GOALS)

        def of_users(count: int) -> tuple[Tensor, Tensor]:
            weights, avoided = priorities(self.weights, self.avoid, (count,), "cpu")
            return weights[0], avoided

        return Served(known.physics, generator, kind, of_users)
