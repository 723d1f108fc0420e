"""Solvers on the phases of W = sqrt(beta) exp(j phases): Adam (Kingma and Ba, arXiv:1412.6980),
L-BFGS (Liu and Nocedal, Math. Program. 45, 1989), and Adam with a falling rate for noisy losses.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.optim import Adam

from irs_torch.optim.pgm import PgmRun
from irs_torch.optim.run import Loss, Options, PhaseRun, Run

# A short average of the squared gradient, since the loss falls tenfold during the run.
_BETAS = (0.9, 0.98)


class AdamRun(PhaseRun):
    def __init__(self, loss: Loss, start: Tensor, options: Options) -> None:
        super().__init__(loss, start, options)
        # Each phase's gradient shrinks with the size of W, so epsilon must too.
        eps = 1e-3 / self.pattern.phases.numel()
        self.optimizer = Adam(self.pattern.parameters(), lr=options.learning_rate, eps=eps)


class LbfgsRun(PhaseRun):
    def __init__(self, loss: Loss, start: Tensor, options: Options) -> None:
        super().__init__(loss, start, options)
        self.optimizer = torch.optim.LBFGS(
            self.pattern.parameters(),
            max_iter=1,
            max_eval=25,
            history_size=10,
            tolerance_grad=1e-12,
            tolerance_change=1e-14,
            line_search_fn="strong_wolfe",
        )
        self._last: tuple[Tensor, Tensor, float] | None = None

    def closure(self) -> Tensor:
        phases = self.pattern.phases
        # Torch opens each step by evaluating the point at which the last line search ended.
        if self._last and torch.equal(self._last[0], phases) and phases.grad is not None:
            if len(self.history) == self.steps:
                self.history.append(self._last[2])
            return self._last[1]
        value = super().closure()
        assert phases.grad is not None
        raw = value.item() * (abs(self.history[0]) or 1.0)
        # Torch ignores curvature below a fixed threshold: make the gradients of order one.
        phases.grad.mul_(phases.numel())
        self._last = phases.detach().clone(), value * phases.numel(), raw
        return self._last[1]


class TrainingRun(PhaseRun):
    def __init__(self, loss: Loss, start: Tensor, options: Options) -> None:
        super().__init__(loss, start, replace(options, tolerance=-1))
        eps = 1e-4 / self.pattern.phases.numel()
        self.optimizer = Adam(self.pattern.parameters(), options.learning_rate, _BETAS, eps=eps)

    def advance(self, optimizer: Any) -> float:
        remaining = 1 - self.steps / self.options.max_steps
        self.optimizer.param_groups[0]["lr"] = self.options.learning_rate * min(1, 1.5 * remaining)
        return super().advance(optimizer)


SOLVERS: dict[str, Callable[[Loss, Tensor, Options], Run]] = {
    "pgm": PgmRun,
    "adam": AdamRun,
    "lbfgs": LbfgsRun,
}
