"""The solvers on a ``PhasePattern``: PGM, Adam (Kingma and Ba, arXiv:1412.6980), L-BFGS (Liu and
Nocedal, Math. Program. 45, 1989), and Adam with a falling rate for noisy losses.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Adam

from irs_torch.optim.loss import PatternLoss
from irs_torch.optim.pgm import PGM
from irs_torch.optim.run import Options, Run
from irs_torch.physics.phases import PhasePattern

# A short average of the squared gradient, since a noisy loss falls tenfold during its run.
_TRAINING_BETAS = (0.9, 0.98)


class PhaseRun(Run):
    """``start`` is (elements, pilots), or a batch of those."""

    def __init__(self, loss: PatternLoss, start: Tensor, options: Options) -> None:
        super().__init__(loss, start, options)
        self.pattern = PhasePattern.from_matrix(options.reduced(start), beta=options.beta)
        self.entries = self.pattern.phases.shape[-2:].numel()

    def forward(self) -> Tensor:
        return self.pattern.forward()

    def advance(self, optimizer: Any) -> list[float]:
        phases = self.pattern.phases.detach()
        before = phases.clone()
        optimizer.step(closure=self.closure)
        halves = before.sub_(phases).div_(2).sin_().square_().mean((-2, -1))
        return [4 * x for x in halves.reshape(-1).tolist()]

    def _retire(self, kept: list[int]) -> None:
        super()._retire(kept)
        state, index = self.optimizer.state.pop(self.pattern.phases, {}), torch.tensor(kept)
        self.pattern.phases = phases = nn.Parameter(self.pattern.phases.detach()[index])
        self.optimizer.param_groups[0]["params"] = [phases]
        self.optimizer.state[phases] = {k: x[index] if x.ndim else x for k, x in state.items()}


class PgmRun(PhaseRun):
    def __init__(self, loss: PatternLoss, start: Tensor, options: Options) -> None:
        # Stored pilot by pilot, the order in which the FFTs read and write it.
        super().__init__(loss, start := start.mT.contiguous().mT, options)
        self.pattern.hold(options.reduced(start))
        self.optimizer = PGM(self.pattern, options.step_size)

    def forward(self) -> Tensor:
        W = self.pattern.forward()
        self._before: Any = self.pattern.iterate
        return W

    def advance(self, optimizer: Any) -> list[float]:
        optimizer.step(closure=self.closure)
        moved = (
            torch.view_as_real((self.pattern.iterate - self._before).mT).flatten(-3).norm(dim=-1)
        )
        return [x**2 / (self.options.beta * self.entries) for x in moved.reshape(-1).tolist()]

    def _retire(self, kept: list[int]) -> None:
        W = self.pattern.W.detach()
        super()._retire(kept)
        self.pattern.hold(W[kept])


class AdamRun(PhaseRun):
    def __init__(self, loss: PatternLoss, start: Tensor, options: Options) -> None:
        super().__init__(loss, start, options)
        # Each phase's gradient shrinks with the size of W, so epsilon must too.
        eps = 1e-3 / self.entries
        self.optimizer = Adam(self.pattern.parameters(), lr=options.learning_rate, eps=eps)


class LbfgsRun(PhaseRun):
    # Its line search would couple the starts.
    takes_batches = False

    def __init__(self, loss: PatternLoss, start: Tensor, options: Options) -> None:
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
            if len(self.histories[0]) == self.steps:
                self.histories[0].append(self._last[2])
            return self._last[1]
        value = super().closure()
        assert phases.grad is not None
        raw = value.item() * (abs(self.histories[0][0]) or 1.0)
        # Torch ignores curvature below a fixed threshold: make the gradients of order one.
        phases.grad.mul_(phases.numel())
        self._last = phases.detach().clone(), value * phases.numel(), raw
        return self._last[1]


class TrainingRun(PhaseRun):
    def __init__(self, loss: PatternLoss, start: Tensor, options: Options) -> None:
        super().__init__(loss, start, replace(options, tolerance=-1))
        eps = 1e-4 / self.entries
        self.optimizer = Adam(
            self.pattern.parameters(), options.learning_rate, _TRAINING_BETAS, eps=eps
        )

    def advance(self, optimizer: Any) -> list[float]:
        remaining = 1 - self.steps / self.options.max_steps
        self.optimizer.param_groups[0]["lr"] = self.options.learning_rate * min(1, 1.5 * remaining)
        return super().advance(optimizer)


SOLVERS: dict[str, type[Run]] = {
    "pgm": PgmRun,
    "adam": AdamRun,
    "lbfgs": LbfgsRun,
}
