"""Adam on a noisy loss: a set number of steps, with a rate that falls to zero."""

from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.optim import Adam

from irs_torch.solvers.run import Loss, Options, PhaseRun

# A short average of the squared gradient, since the loss falls tenfold during the run.
_BETAS = (0.9, 0.98)


class TrainingRun(PhaseRun):
    def __init__(self, loss: Loss, start: Tensor, options: Options) -> None:
        super().__init__(loss, start, replace(options, tolerance=-1))
        eps = 1e-4 / self.pattern.phases.numel()
        self.optimizer = Adam(self.pattern.parameters(), options.learning_rate, _BETAS, eps=eps)

    def advance(self, optimizer: Any) -> float:
        remaining = 1 - self.steps / self.options.max_steps
        self.optimizer.param_groups[0]["lr"] = self.options.learning_rate * min(1, 1.5 * remaining)
        return super().advance(optimizer)
