"""Optimisers that do not import torch's compiler, which takes longer than most designs."""

import inspect
from collections.abc import Callable
from typing import Any

import torch


class Eager(torch.optim.Optimizer):
    """Torch wraps these methods only to hide them from its compiler, and imports it to do so."""

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        inspect.unwrap(torch.optim.Optimizer.zero_grad)(self, set_to_none)


class Lbfgs(Eager, torch.optim.LBFGS):
    pass


class Adam(Eager, torch.optim.Adam):
    """The same steps and the same saved state as torch's own, for real parameters."""

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            value = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for x in group["params"]:
                    if x.grad is not None:
                        self._move(x, x.grad, group)
        return value

    def _move(self, x: torch.Tensor, grad: torch.Tensor, group: dict[str, Any]) -> None:
        state, (first, second) = self.state[x], group["betas"]
        if not state:
            state.update(step=torch.tensor(0.0), exp_avg=0 * x, exp_avg_sq=0 * x)
        step = state["step"].add_(1).item()
        mean = state["exp_avg"].lerp_(grad, 1 - first)
        square = state["exp_avg_sq"].mul_(second).addcmul_(grad, grad, value=1 - second)
        size = (square.sqrt() / (1 - second**step) ** 0.5).add_(group["eps"])
        x.addcdiv_(mean, size, value=-group["lr"] / (1 - first**step))
