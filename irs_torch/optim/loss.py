"""The base class of losses: a module that takes one pattern or a batch."""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import REAL, Device

Loss = Callable[[Tensor], Tensor]


def _moved(x: Any, device: torch.device) -> Any:
    """A loss's tables, at any depth. Dataclasses describe the problem, and stay on the CPU."""
    if isinstance(x, list):
        return [_moved(item, device) for item in x]
    if (
        type(x).__module__.startswith("irs_torch.")
        and hasattr(x, "__dict__")
        and not is_dataclass(x)
    ):
        vars(x).update({name: _moved(item, device) for name, item in vars(x).items()})
    return x.to(device) if isinstance(x, Tensor) else x


class PatternLoss(nn.Module):
    """Maps W (..., elements, pilots) to one real value a pattern, and follows ``.to(...)``.

    A loss that ``is_noisy`` is a mean over random draws, and each call takes fresh ones.
    """

    # Whether ``at`` takes a whole batch in one operation.
    is_batched = is_noisy = False
    like: Tensor

    def __init__(self, device: Device = None) -> None:
        super().__init__()
        # The tables are not buffers, because ``Module.to(dtype)`` drops imaginary parts.
        self.register_buffer("like", torch.zeros((), dtype=REAL, device=device), persistent=False)
        self._calls = 0

    def _apply(self, *args: Any, **keywords: Any) -> Self:
        super()._apply(*args, **keywords)
        return _moved(self, self.like.device)

    def at(self, W: Tensor, step: int) -> Tensor:
        """On the draws of one step, so that a resumed run sees what an unbroken one would."""
        raise NotImplementedError

    def validation(self, W: Tensor) -> Tensor:
        """If it is noisy, on many draws that no step sees, the same ones every time."""
        return self.at(W, 0)

    def schedule(self, start: Tensor) -> tuple[int, float]:
        """For a noisy loss: the number of steps, and a factor on the learning rate."""
        raise NotImplementedError

    def forward(self, W: Tensor) -> Tensor:
        self._calls += self.is_noisy
        if W.ndim <= 2 or self.is_batched:
            return self.at(W, -self._calls).to(self.like.dtype)
        each = [self.at(x, -self._calls) for x in W.flatten(0, -3)]
        return torch.stack(each).view(W.shape[:-2]).to(self.like.dtype)


class Composed(PatternLoss):
    """A loss, or a user's function of one pattern, after a map of W."""

    def __init__(self, loss: Loss, first: Callable[[Tensor], Tensor] = Tensor.resolve_conj) -> None:
        super().__init__(loss.like.device if isinstance(loss, PatternLoss) else None)
        self.loss, self._first = loss, first
        self.is_batched = isinstance(loss, PatternLoss) and loss.is_batched

    def at(self, W: Tensor, step: int) -> Tensor:
        value = self.loss(self._first(W))
        if (
            not isinstance(value, Tensor)
            or value.numel() != W[..., 0, 0].numel()
            or value.is_complex()
        ):
            raise InputError("the loss must return one real number as a tensor")
        return value.view(W.shape[:-2])
