"""A trainable pattern W = sqrt(beta) exp(j phases), and operations that keep its modulus.

Proposition 1 is that of Noh, Yu and Sung, arXiv:2012.14221.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from irs_torch.core import limits
from irs_torch.core.errors import InputError, real, whole
from irs_torch.model.tensors import REAL, as_pattern, phasor


class PhasePattern(nn.Module):
    """W = sqrt(beta) exp(j phases); calling the module returns W (elements, pilots).

    The parameter and the buffer are real, because ``Module.to(dtype)`` drops imaginary parts.
    """

    amplitude: Tensor

    def __init__(
        self,
        elements: int,
        pilots: int,
        *,
        beta: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        check_size(elements, pilots)
        self.phases = nn.Parameter(random_phases(elements, pilots, generator))
        amplitude = math.sqrt(real("beta", beta, 1e-12, 1))
        self.register_buffer("amplitude", torch.tensor(amplitude, dtype=REAL))

    @classmethod
    def from_matrix(cls, W: Any, *, beta: float = 1.0) -> "PhasePattern":
        """A module that starts from the phases of W, on its device."""
        W = as_pattern(W).detach()
        module = cls(W.shape[0], W.shape[1], beta=beta, generator=torch.Generator()).to(W.device)
        with torch.no_grad():
            module.phases.copy_(W.angle())
        return module

    def forward(self) -> Tensor:
        return self.amplitude * phasor(self.phases)


def check_size(elements: int, pilots: int) -> None:
    """Refuse a pattern past the size limits."""
    whole("elements", elements, 2, limits.ELEMENTS)
    whole("pilots", pilots, 1, limits.PILOTS)
    if elements * pilots > limits.PATTERN_ENTRIES:
        raise InputError(
            f"{elements} elements x {pilots} pilots is past the limit of "
            f"{limits.PATTERN_ENTRIES} entries; use fewer of either"
        )


def check_log_size(elements: int, rows: int) -> None:
    """Refuse a log past its limits, which are wider than a design's."""
    whole("elements", elements, 2, limits.ELEMENTS)
    if rows > (most := min(limits.LOG_ROWS, limits.LOG_ENTRIES // elements)):
        raise InputError(
            f"{rows} readings are past the limit of {most} for {elements} elements; keep fewer"
        )


def random_phases(elements: int, pilots: int, generator: torch.Generator | None) -> Tensor:
    """Uniform phases (elements, pilots)."""
    return 2 * math.pi * torch.rand(elements, pilots, dtype=REAL, generator=generator)


def balance_first_row(W: Any) -> Tensor:
    """Proposition 1: turn each column so that the first row of W sums to zero.

    W W^H, and so the Fisher density, does not change. The first row must have one modulus.
    """
    W = as_pattern(W, batched=True)
    pilots, first = W.shape[-1], W[..., :1, :]
    if pilots < 2:
        raise InputError("one pilot cannot sum to zero; use at least 2 pilots")
    size = first.abs()
    if (size.amax(-1) - size.amin(-1) > 1e-9).any():
        raise InputError("the first row of W varies in modulus; give a constant-modulus pattern")
    roots = 2 * math.pi * torch.arange(pilots, dtype=REAL, device=W.device) / pilots
    return W * phasor(roots - first.angle())
