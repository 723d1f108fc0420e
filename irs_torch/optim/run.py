"""One solver run, stepped from outside so that a plain loop and Lightning give the same W."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from irs_torch.optim.loss import PatternLoss
from irs_torch.physics.hardware import Groups
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import REAL, phasor
from irs_torch.utils.terminal import Progress, silent

CONVERGED, STEP_CAP, STATIONARY = "converged", "step cap", "did not move"


@dataclass(frozen=True)
class Options:
    """``step_size`` is PGM's and ``learning_rate`` Adam's; each solver ignores the other's."""

    beta: float = 1.0
    tolerance: float = 1e-10
    max_steps: int = 1000
    step_size: float = 1.0
    learning_rate: float = 0.5
    groups: Groups | None = None

    def reduced(self, W: Tensor) -> Tensor:
        """What a solver moves: W, or with groups the nearest pattern, as one row a group."""
        if not self.groups:
            return W
        return math.sqrt(self.beta) * phasor(self.groups.sums(W, -2).angle())

    def expanded(self, x: Tensor) -> Tensor:
        """W from what a solver moves."""
        return self.groups.spread(x, -2) if self.groups else x


@dataclass(frozen=True)
class Result:
    """A finished run. ``history`` holds the loss at the start and after each step.

    ``starts`` has, for every start, its history and its elapsed seconds: (2, steps + 1).
    """

    W: Tensor
    history: Tensor
    steps: int
    seconds: float
    stop: str
    starts: tuple[Tensor, ...] = ()


def best_of(results: Sequence[Result]) -> Result:
    best = min(results, key=lambda x: float(x.history[-1]))
    starts = tuple(start for x in results for start in x.starts)
    return replace(best, seconds=sum(x.seconds for x in results), starts=starts)


class Run(nn.Module, ABC):
    """The state of a solver, for one start or a batch. Call ``step`` until ``stop`` is set.

    Each start ends by its own rule, and then leaves the batch.
    """

    optimizer: torch.optim.Optimizer
    takes_batches = True

    def __init__(self, loss: PatternLoss, start: Tensor, options: Options) -> None:
        super().__init__()
        self.loss, self.options = loss, options
        # Of the starts that are still running.
        self.histories: list[list[float]] = [[] for _ in range(start[..., 0, 0].numel())]
        self._ended: list[tuple[Tensor, list[float], str]] = []
        self._stops: list[str | None] = [None]
        self.clock, self.steps, self.seconds = [0.0], 0, 0.0
        self.stop: str | None = None
        self._backward: Callable[[Tensor], object] = Tensor.backward

    @abstractmethod
    def forward(self) -> Tensor:
        """The current W; with groups, one row a group."""

    def _checked(self, value: Tensor) -> list[float]:
        numbers: list[float] = value.reshape(-1).tolist()
        if not math.isfinite(total := sum(numbers)):
            raise InputError(
                f"the loss is {total} after {self.steps} steps; try another start or seed"
            )
        return numbers

    def closure(self) -> Tensor:
        """Fill the gradients. Losses are scaled to start at 1: torch's thresholds are absolute."""
        self.optimizer.zero_grad()
        value = self.loss.at(self.options.expanded(self.forward()), self.steps)
        numbers = self._checked(value)
        if not value.requires_grad:
            raise InputError("the loss does not depend on W; build it from torch operations on W")
        if len(self.histories[0]) == self.steps:
            for history, number in zip(self.histories, numbers, strict=True):
                history.append(number)
        firsts = [abs(history[0]) or 1.0 for history in self.histories]
        scaled = (value / value.new_tensor(firsts)).sum() if value.ndim else value / firsts[0]
        self._backward(scaled)
        return scaled.detach()

    @abstractmethod
    def advance(self, optimizer: Any) -> list[float]:
        """Take one step, and return |W_new - W_old|^2 / |W_old|^2 of each start."""

    def _retire(self, kept: list[int]) -> None:
        """Go on with these starts alone."""
        for W, history, stop in zip(self.result_matrix(), self.histories, self._stops, strict=True):
            self._ended += [(W, history, stop)] if stop else []
        self.histories, self._stops = [self.histories[i] for i in kept], [None] * len(kept)

    def step(
        self, optimizer: Any = None, backward: Callable[[Tensor], object] = Tensor.backward
    ) -> None:
        """One step. Lightning passes its wrappers of the optimiser and of the backward pass."""
        self._backward, began = backward, time.perf_counter()
        changes = self.advance(optimizer or self.optimizer)
        self.steps += 1
        if math.isnan(sum(changes)):
            raise InputError(f"the gradient is NaN at step {self.steps}; check the loss")
        settled = STATIONARY if self.steps == 1 else CONVERGED
        capped = STEP_CAP if self.steps >= self.options.max_steps else None
        self._stops = [settled if x <= self.options.tolerance else capped for x in changes]
        if all(self._stops):
            self.stop = self._stops[0]
        elif any(self._stops):
            self._retire([i for i, stop in enumerate(self._stops) if not stop])
        self.seconds += (took := time.perf_counter() - began)
        self.clock.append(self.clock[-1] + took / len(changes))

    @torch.no_grad()
    def result_matrix(self) -> Tensor:
        """The W to hand over if the run ended now."""
        return self.options.expanded(self())

    @torch.no_grad()
    def result(self) -> Result:
        """From the start with the lowest loss; if it is noisy, on unseen draws."""
        W = self.result_matrix()
        stops = [x or self.stop or "interrupted" for x in self._stops]
        running = zip(W if W.ndim > 2 else W[None], self.histories, stops, strict=False)
        matrices, histories, stops = map(list, zip(*self._ended, *running, strict=True))
        finals = self._checked(self.loss.validation(torch.stack(matrices) if W.ndim > 2 else W))
        pairs = zip(histories, finals, strict=True)
        starts = [
            torch.tensor([[*x, last], self.clock[: len(x) + 1]], dtype=REAL) for x, last in pairs
        ]
        best = finals.index(min(finals))
        W, history = matrices[best].clone(memory_format=torch.contiguous_format), starts[best][0]
        return Result(
            W, history.clone(), len(history) - 1, self.seconds, stops[best], tuple(starts)
        )


Driver = Callable[[Run, Progress], Result]


def drive(run: Run, progress: Progress = silent) -> Result:
    progress("steps", run.steps, run.options.max_steps)
    with torch.enable_grad():
        while run.stop is None:
            run.step()
            progress("steps", run.steps, run.options.max_steps)
    return run.result()
