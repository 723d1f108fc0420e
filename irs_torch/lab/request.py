"""What to steer for, as a user or a log states it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from irs_torch.estimators.interface import Problem
from irs_torch.experiments.beamforming import priorities
from irs_torch.io.text import number
from irs_torch.live.loop import GOALS
from irs_torch.live.served import Served
from irs_torch.optim.reflection import Goal
from irs_torch.utils.errors import InputError, choice
from irs_torch.utils.names import STEERING_GOALS
from irs_torch.utils.tensors import stream


class Request(NamedTuple):
    kind: str = "gain"
    weights: Any = None
    avoid: Any = None

    @classmethod
    def of(cls, entries: Mapping[str, list[str]]) -> "Request":
        """From the head of a log."""

        def numbers(name: str) -> list[Any] | None:
            found = [(word, number(word)) for word in entries.get(name, [])]
            return [
                w if x is None else int(x.real) if w.isdigit() else x.real for w, x in found
            ] or None

        return cls("".join(entries.get("goal", ["gain"])), numbers("weights"), numbers("avoid"))

    def words(self) -> dict[str, str]:
        """For the head of a log."""
        lists = {"weights": self.weights, "avoid": self.avoid}
        return {"goal": self.kind} | {k: " ".join(map(str, x)) for k, x in lists.items() if x}

    def goal(self, known: Problem, axes: Sequence[str], seed: int) -> Goal:
        """``axes`` are those of a reading."""
        kind, generator = choice("goal", self.kind, [*GOALS, "min_rate"]), stream(seed, "steer")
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
