"""The paper's Algorithm 1: a projected gradient method with entrywise normalised steps."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from irs_torch.solvers.run import Loss, Options, Run


class ProjectedGradient(torch.optim.Optimizer):
    """W <- sqrt(beta) sgn(W - step_size sgn(gradient)).

    Parameters are real, with the real and imaginary parts along a last axis of length 2. An entry
    stays in place where its gradient is zero, or where the step lands on zero.
    """

    def __init__(self, params: Iterable[Tensor], step_size: float = 1.0, beta: float = 1.0) -> None:
        super().__init__(params, {"lr": step_size, "beta": beta})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            value = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for W in group["params"]:
                    if W.grad is not None:
                        _update(W, W.grad, group["lr"], math.sqrt(group["beta"]))
        return value


def _squared_size(real: Tensor, imaginary: Tensor) -> Tensor:
    return (real * real).addcmul_(imaginary, imaginary)


def _update(W: Tensor, grad: Tensor, step_size: float, amplitude: float) -> None:
    (x, y), (dx, dy) = W.unbind(-1), grad.unbind(-1)
    inverse = _squared_size(dx, dy).clamp_(min=1e-300).rsqrt_()
    new_x = torch.addcmul(x, dx, inverse, value=-step_size)
    new_y = torch.addcmul(y, dy, inverse, value=-step_size)
    size = _squared_size(new_x, new_y)
    if size.min() < 1e-300:
        lost = size < 1e-300
        new_x, new_y = torch.where(lost, x, new_x), torch.where(lost, y, new_y)
        size = _squared_size(new_x, new_y)
    size.rsqrt_().mul_(amplitude)
    torch.mul(new_x, size, out=x)
    torch.mul(new_y, size, out=y)


class PgmRun(Run):
    def __init__(self, loss: Loss, start: Tensor, options: Options) -> None:
        super().__init__(loss, options)
        # Stored pilot by pilot, the order in which the FFTs read and write it.
        self.parts = nn.Parameter(torch.view_as_real(start.T.contiguous()).clone())
        self.optimizer = ProjectedGradient([self.parts], options.step_size, options.beta)

    def forward(self) -> Tensor:
        return torch.view_as_complex(self.parts).T

    def advance(self, optimizer: Any) -> float:
        before = self.parts.detach().clone()
        optimizer.step(closure=self.closure)
        change = before.sub_(self.parts.detach()).flatten()
        return float(change @ change) / (self.options.beta * len(change) / 2)
