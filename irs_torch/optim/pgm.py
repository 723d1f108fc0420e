"""The projected gradient method (PGM): Algorithm 1 of Noh, Yu and Sung, arXiv:2012.14221.

    W <- sqrt(beta) sgn(W - delta sgn(grad f(W))),    sgn z = z / |z|, entry by entry

The inner sign gives every entry a step of length delta, and the outer one projects onto the
constant-modulus set. The run ends when |W_new - W|^2 / |W|^2 falls to the tolerance.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from irs_torch.optim.run import Loss, Options, Run

# Entries of W that stay in a CPU's cache through one update.
_CACHED = 2**16


def projected_step(W: Tensor, gradient: Tensor, step_size: float, beta: float) -> Tensor:
    """Line 5 of Algorithm 1. Zero has no projection, so an entry that lands there stays put."""
    stepped = W.sub(gradient.sgn(), alpha=step_size)
    stepped = stepped if stepped.all() else stepped.where(stepped != 0, W)
    return stepped.sgn_().mul_(math.sqrt(beta))


class ProjectedGradient(torch.optim.Optimizer):
    """Parameters are real, with the real and imaginary parts along a last axis of length 2.

    ``change`` is |W_new - W|^2 for the last step.
    """

    def __init__(self, params: Iterable[Tensor], step_size: float = 1.0, beta: float = 1.0) -> None:
        super().__init__(params, {"lr": step_size, "beta": beta})
        self.change = 0.0

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            value = closure() if closure else None
        self.change = 0.0
        for group in self.param_groups:
            for parts in group["params"]:
                flat = (torch.view_as_complex(x.detach()).view(-1) for x in (parts, parts.grad))
                for W, gradient in zip(*(x.split(_CACHED) for x in flat), strict=True):
                    new = projected_step(W, gradient, group["lr"], group["beta"])
                    self.change += float(torch.view_as_real(new).dist(torch.view_as_real(W))) ** 2
                    W.copy_(new)
        return value


class PgmRun(Run):
    optimizer: ProjectedGradient

    def __init__(self, loss: Loss, start: Tensor, options: Options) -> None:
        super().__init__(loss, options)
        start = options.reduced(start)
        # Stored pilot by pilot, the order in which the FFTs read and write it.
        self.parts = nn.Parameter(torch.view_as_real(start.T.contiguous()).clone())
        self.optimizer = ProjectedGradient([self.parts], options.step_size, options.beta)

    def forward(self) -> Tensor:
        return torch.view_as_complex(self.parts).T

    def advance(self, optimizer: Any) -> float:
        optimizer.step(closure=self.closure)
        return self.optimizer.change / (self.options.beta * self.parts.numel() / 2)
