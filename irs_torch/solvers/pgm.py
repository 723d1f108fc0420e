"""The paper's Algorithm 1: a projected gradient method with entrywise normalised steps."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from irs_torch.model.tensors import REAL
from irs_torch.solvers.eager import Eager
from irs_torch.solvers.run import Loss, Options, Run

_TINY, _CACHED = 1e-300, 2**13


class ProjectedGradient(Eager):
    """W <- sqrt(beta) sgn(W - step_size sgn(gradient)).

    Parameters are real, with the real and imaginary parts along a last axis of length 2. An entry
    stays in place where its gradient is zero, or where the step lands on zero. ``change`` is the
    square of the last step's length.
    """

    def __init__(self, params: Iterable[Tensor], step_size: float = 1.0, beta: float = 1.0) -> None:
        super().__init__(params, {"lr": step_size, "beta": beta})
        self.change = 0.0
        self.update = _update

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            value = closure() if closure else None
        self.move()
        return value

    def move(self) -> None:
        """The step itself, without the hooks that torch wraps around ``step``."""
        self.change = 0.0
        for group in self.param_groups:
            for W in group["params"]:
                if W.grad is not None:
                    self.change += self.update(
                        W.detach(), W.grad, group["lr"], math.sqrt(group["beta"])
                    )


def _on_cpu(W: np.ndarray, grad: np.ndarray, step_size: float, amplitude: float) -> float:
    new = grad * (-step_size / np.sqrt(np.maximum(grad.real**2 + grad.imag**2, _TINY)))
    new += W
    size = new.real**2 + new.imag**2
    if size.min() < _TINY:
        new = np.where(size < _TINY, W, new)
        size = new.real**2 + new.imag**2
    new *= amplitude / np.sqrt(size)
    W -= new
    change = np.vdot(W, W).real
    W[:] = new
    return float(change)


def _quick_update(W: Tensor, grad: Tensor, step_size: float, amplitude: float) -> float:
    """``_update`` by NumPy, whose operations are quicker, in pieces that fit the cache."""
    if not (W.is_cpu and W.dtype == REAL and W.is_contiguous() and grad.is_contiguous()):
        return _update(W, grad, step_size, amplitude)
    flat, slope = (x.numpy().reshape(-1).view(complex) for x in (W, grad))
    parts = (slice(first, first + _CACHED) for first in range(0, len(flat), _CACHED))
    return sum(_on_cpu(flat[i], slope[i], step_size, amplitude) for i in parts)


def _squared_size(real: Tensor, imaginary: Tensor) -> Tensor:
    return (real * real).addcmul_(imaginary, imaginary)


def _update(W: Tensor, grad: Tensor, step_size: float, amplitude: float) -> float:
    """Move W in place, and return the square of how far."""
    before, (x, y), (dx, dy) = W.clone(), W.unbind(-1), grad.unbind(-1)
    inverse = _squared_size(dx, dy).clamp_(min=_TINY).rsqrt_()
    new_x = torch.addcmul(x, dx, inverse, value=-step_size)
    new_y = torch.addcmul(y, dy, inverse, value=-step_size)
    size = _squared_size(new_x, new_y)
    if size.min() < _TINY:
        lost = size < _TINY
        new_x, new_y = torch.where(lost, x, new_x), torch.where(lost, y, new_y)
        size = _squared_size(new_x, new_y)
    size.rsqrt_().mul_(amplitude)
    torch.mul(new_x, size, out=x)
    torch.mul(new_y, size, out=y)
    return float(before.sub_(W).square_().sum())


class PgmRun(Run):
    optimizer: ProjectedGradient

    def __init__(self, loss: Loss, start: Tensor, options: Options) -> None:
        super().__init__(loss, options)
        # Stored pilot by pilot, the order in which the FFTs read and write it.
        self.parts = nn.Parameter(torch.view_as_real(start.T.contiguous()).clone())
        self.optimizer = ProjectedGradient([self.parts], options.step_size, options.beta)
        if not options.exact:
            # Its steps have a set length, so the size of the loss matters only to rounding.
            self.optimizer.update, self.is_scaled = _quick_update, False

    def forward(self) -> Tensor:
        return torch.view_as_complex(self.parts).T

    def advance(self, optimizer: Any) -> float:
        if optimizer is self.optimizer:
            self.closure()
            self.optimizer.move()
        else:
            optimizer.step(closure=self.closure)
        return self.optimizer.change / (self.options.beta * self.parts.numel() / 2)
