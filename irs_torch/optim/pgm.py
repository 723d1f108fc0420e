"""The projected gradient method (PGM): Algorithm 1 of Noh, Yu and Sung, arXiv:2012.14221.

    W <- sqrt(beta) sgn(W - delta sgn(grad f(W))),    sgn z = z / |z|, entry by entry

The inner sign gives every entry a step of length delta, and the outer one projects onto the
constant-modulus set. The run ends when |W_new - W|^2 / |W|^2 falls to the tolerance.
"""

import math
from collections.abc import Callable
from typing import Any

import torch

from irs_torch.physics.phases import PhasePattern
from irs_torch.utils.errors import InputError, real


class PGM(torch.optim.Optimizer):
    """Algorithm 1 as an optimiser of a ``PhasePattern``, for the usual loop or a Lightning Trainer.

    It normalises the whole complex gradient of W, of which the phases' gradient is only the
    tangential part. So it takes the module, and not its parameters.

    >>> from irs_torch import HybridLoss, PhasePattern
    >>> pattern, loss = PhasePattern(32, 8, generator=torch.Generator()), HybridLoss(32)
    >>> optimizer, start = PGM(pattern), loss(pattern())
    >>> for _ in range(20):
    ...     optimizer.zero_grad()
    ...     loss(pattern()).backward()
    ...     optimizer.step()
    >>> bool(loss(pattern()) < start)
    True
    """

    def __init__(self, pattern: PhasePattern, step_size: float = 1.0) -> None:
        if not isinstance(pattern, PhasePattern):
            raise InputError(
                "PGM needs the gradient of W; give the PhasePattern, not its parameters"
            )
        super().__init__(pattern.parameters(), {"lr": real("step_size", step_size, 0, math.inf)})
        self.pattern = pattern
        pattern.hold(pattern.W.detach(), pattern.phases.detach().clone())

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.pattern.gradient = self.pattern.phases.grad = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            value = closure() if closure else None
        pattern = self.pattern
        if (W := pattern.iterate) is not None and pattern.gradient is not None:
            signs, pattern.gradient = pattern.gradient.sgn(), None
            stepped = torch.sub(W, signs, alpha=self.param_groups[0]["lr"], out=signs)
            # Zero has no projection, so an entry that lands there stays put.
            stepped = stepped if stepped.all() else stepped.where(stepped != 0, W)
            pattern.hold(stepped.sgn_().mul_(pattern.amplitude))
        return value
