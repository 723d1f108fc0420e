"""One solver run, stepped from outside so that a plain loop and Lightning give the same W."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from irs_torch.physics.hardware import Groups
from irs_torch.physics.phases import PhasePattern
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import REAL, phasor
from irs_torch.utils.terminal import Progress, silent

Loss = Callable[[Tensor], Tensor]

CONVERGED, STEP_CAP, STATIONARY = "converged", "step cap", "did not move"


class NoisyLoss(ABC):
    """A loss that is a mean over random draws. Each call takes fresh ones."""

    _calls = 0

    @abstractmethod
    def at(self, W: Tensor, step: int) -> Tensor:
        """On the draws of one step, so that a resumed run sees what an unbroken one would."""

    @abstractmethod
    def steps(self, pilots: int) -> int:
        """How many steps it is worth."""

    @abstractmethod
    def validation(self, W: Tensor) -> Tensor:
        """On many draws that no step sees, the same ones every time."""

    def __call__(self, W: Tensor) -> Tensor:
        self._calls += 1
        return self.at(W, -self._calls)


@dataclass(frozen=True)
class Options:
    """What a solver may be told. A solver ignores the rates of the others."""

    beta: float = 1.0
    tolerance: float = 1e-10
    max_steps: int = 1000
    step_size: float = 1.0
    learning_rate: float = 0.1
    groups: Groups | None = None

    def reduced(self, W: Tensor) -> Tensor:
        """What a solver moves: W, or with groups the nearest pattern, as one row a group."""
        if not self.groups:
            return W
        return math.sqrt(self.beta) * phasor(self.groups.sums(W, 0).angle())

    def expanded(self, x: Tensor) -> Tensor:
        """W from what a solver moves."""
        return self.groups.spread(x, 0) if self.groups else x


@dataclass(frozen=True)
class Result:
    """A finished run. ``history`` holds the loss at the start and after each step."""

    W: Tensor
    history: Tensor
    steps: int
    seconds: float
    stop: str


class Run(nn.Module, ABC):
    """The state of a solver. Call ``step`` until ``stop`` is set, then take ``result``."""

    optimizer: torch.optim.Optimizer

    def __init__(self, loss: Loss, options: Options) -> None:
        super().__init__()
        self.loss, self.options = loss, options
        self.history: list[float] = []
        self.steps, self.seconds = 0, 0.0
        self.stop: str | None = None
        self._backward: Callable[[Tensor], object] = Tensor.backward

    @abstractmethod
    def forward(self) -> Tensor:
        """The current W; with groups, one row a group."""

    def evaluate(self) -> tuple[Tensor, float]:
        """The checked loss of the current W, also as a number."""
        loss, W = self.loss, self.options.expanded(self.forward())
        value = loss.at(W, self.steps) if isinstance(loss, NoisyLoss) else loss(W)
        if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
            raise InputError("the loss must return one real number as a tensor")
        if not math.isfinite(number := value.item()):
            raise InputError(
                f"the loss is {number} after {self.steps} steps; try another start or seed"
            )
        return value.squeeze() if value.ndim else value, number

    def judged(self, W: Tensor) -> float:
        """The loss at the end of a run; if it is noisy, on draws that no step has seen."""
        loss = self.loss
        return loss.validation(W).item() if isinstance(loss, NoisyLoss) else self.evaluate()[1]

    def closure(self) -> Tensor:
        """Fill the gradients. The loss is scaled to start at 1: torch's thresholds are absolute."""
        self.optimizer.zero_grad()
        value, number = self.evaluate()
        if not value.requires_grad:
            raise InputError("the loss does not depend on W; build it from torch operations on W")
        if len(self.history) == self.steps:
            self.history.append(number)
        scaled = value / (abs(self.history[0]) or 1.0)
        self._backward(scaled)
        return scaled.detach()

    @abstractmethod
    def advance(self, optimizer: Any) -> float:
        """Take one step and return |W_new - W_old|^2 / |W_old|^2."""

    def step(
        self, optimizer: Any = None, backward: Callable[[Tensor], object] = Tensor.backward
    ) -> None:
        """One step. Lightning passes its wrappers of the optimiser and of the backward pass."""
        self._backward = backward
        began = time.perf_counter()
        change = self.advance(optimizer or self.optimizer)
        self.steps += 1
        if math.isnan(change):
            raise InputError(f"the gradient is NaN at step {self.steps}; check the loss")
        if change <= self.options.tolerance:
            self.stop = STATIONARY if self.steps == 1 else CONVERGED
        elif self.steps >= self.options.max_steps:
            self.stop = STEP_CAP
        self.seconds += time.perf_counter() - began

    def result_matrix(self) -> Tensor:
        """The W to hand over if the run ended now."""
        return self.options.expanded(self())

    def result(self) -> Result:
        with torch.no_grad():
            W = self.result_matrix()
            history = torch.tensor([*self.history, self.judged(W)], dtype=REAL)
            W = W.detach().clone(memory_format=torch.contiguous_format)
        return Result(W, history, self.steps, self.seconds, self.stop or "interrupted")


class PhaseRun(Run):
    """A run whose optimiser moves the phases of W."""

    def __init__(self, loss: Loss, start: Tensor, options: Options) -> None:
        super().__init__(loss, options)
        self.pattern = PhasePattern.from_matrix(options.reduced(start), beta=options.beta)

    def forward(self) -> Tensor:
        W: Tensor = self.pattern()
        return W

    def advance(self, optimizer: Any) -> float:
        phases = self.pattern.phases
        before = phases.detach().clone()
        optimizer.step(closure=self.closure)
        return float((phases.detach() - before).div_(2).sin_().square_().mean()) * 4


Driver = Callable[[Run, Progress], Result]


def drive(run: Run, progress: Progress = silent) -> Result:
    """Step a run to its end."""
    progress("steps", run.steps, run.options.max_steps)
    with torch.enable_grad():
        while run.stop is None:
            run.step()
            progress("steps", run.steps, run.options.max_steps)
    return run.result()
