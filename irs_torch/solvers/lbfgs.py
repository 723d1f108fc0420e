"""L-BFGS (Liu and Nocedal, Math. Program. 45, 1989) on W = sqrt(beta) exp(j phases)."""

import torch
from torch import Tensor

from irs_torch.solvers.run import Loss, Options, PhaseRun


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
