"""A trainable pattern W = sqrt(beta) exp(j phases), and operations that keep its modulus.

Proposition 1 is that of Noh, Yu and Sung, arXiv:2012.14221.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from irs_torch.physics.surface import Surface, as_surface, surface_for
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, real, warn, whole
from irs_torch.utils.names import synonyms
from irs_torch.utils.tensors import COMPLEX, REAL, SINGLE, as_pattern, phasor, power, values_of

# The rounding error of |W|^2 in a file with three decimals.
_ROUNDING = 2e-3


class _Iterate(torch.autograd.Function):
    """W as PGM left it. The backward pass keeps the whole complex gradient for the next step."""

    @staticmethod
    def forward(ctx: Any, phases: Tensor, pattern: "PhasePattern") -> Tensor:
        ctx.pattern, ctx.W = pattern, pattern.iterate
        return ctx.W.detach()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        before = ctx.pattern.gradient
        ctx.pattern.gradient = grad if before is None else before + grad
        return (grad.imag * ctx.W.real).addcmul_(grad.real, ctx.W.imag, value=-1), None


class PhasePattern(nn.Module):
    """W = sqrt(beta) exp(j phases); calling the module returns W (elements, pilots).

    ``elements`` is a count, ROWSxCOLUMNS or a ``Surface``. With ``count``, it holds that many
    patterns, and W is (count, elements, pilots). With ``dtype`` float32 or complex64, W is
    complex64. The parameter and the buffer are real, because ``Module.to(dtype)`` drops imaginary
    parts.
    """

    amplitude: Tensor
    # Once PGM drives the module: the W of the last call or step, and its gradient.
    iterate: Tensor | None = None
    gradient: Tensor | None = None

    @synonyms
    def __init__(
        self,
        elements: int | str | Surface,
        pilots: int,
        *,
        beta: float = 1.0,
        generator: torch.Generator | None = None,
        dtype: torch.dtype = REAL,
        count: int | None = None,
    ) -> None:
        super().__init__()
        if dtype not in (REAL, COMPLEX, torch.float32, SINGLE):
            raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}")
        self.surface, dtype = as_surface(elements), dtype.to_real()
        check_size(self.surface.elements, pilots)
        most = limits.CHANNEL_ENTRIES // (self.surface.elements * pilots)
        batch = () if count is None else (whole("count", count, 1, most),)
        phases = random_phases(self.surface.elements, pilots, generator, batch)
        self.phases = nn.Parameter(phases.to(dtype))
        amplitude = math.sqrt(real("beta", beta, 1e-12, 1))
        self.register_buffer("amplitude", torch.tensor(amplitude, dtype=dtype))

    @classmethod
    def from_matrix(cls, W: Any, *, beta: float = 1.0, dtype: torch.dtype = REAL) -> "PhasePattern":
        """A module that starts from the phases of W, or of a batch, on its device."""
        own, W = getattr(W, "surface", None), as_pattern(W, batched=True).detach()
        module = cls(
            surface_for(W, own), W.shape[-1], beta=beta, generator=torch.Generator(), dtype=dtype
        )
        module.phases.data = W.angle().to(module.phases.dtype)
        return module.to(W.device)

    def forward(self) -> Tensor:
        if self.iterate is None:
            return self.amplitude * phasor(self.phases)
        # Reuse PGM's W, which saves the sines, unless a caller has since changed it or the phases.
        (held, version), phases = self._held, self.phases.detach()
        is_alike = (held.dtype, held.device, version) == (
            phases.dtype,
            phases.device,
            self.iterate._version,
        )
        if not (is_alike and torch.equal(held, phases)):
            self.hold(self.amplitude * phasor(phases), phases.clone())
        W: Tensor = _Iterate.apply(self.phases, self)
        return W

    def hold(self, W: Tensor, phases: Tensor | None = None) -> None:
        """Keep W, which has the module's modulus, and take its phases."""
        if phases is None:
            # This is several times as fast as atan2.
            phases = (W.imag / W.real).atan_().add_(W.real.signbit(), alpha=math.pi)
            self.phases.detach().copy_(phases)
        self.iterate, self._held = W, (phases, W._version)

    @property
    def W(self) -> Tensor:
        """So that the module can stand wherever a pattern does."""
        return self.forward()


def check_modulus(name: str, W: Tensor, beta: float) -> None:
    """Warn of a pattern that reflects more than its surface can, and so gains SNR for nothing."""
    if power(values_of(W)).max() > beta * (1 + _ROUNDING):
        warn(
            f"{name} has entries of |W|^2 above beta = {beta:g}, the most that an element "
            "reflects, and is used as it is; for a fair comparison scale it down"
        )


def check_size(elements: int, pilots: int) -> None:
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


def random_phases(
    elements: int, pilots: int, generator: torch.Generator | None, batch: tuple[int, ...] = ()
) -> Tensor:
    """Uniform phases (*batch, elements, pilots)."""
    return 2 * math.pi * torch.rand(*batch, elements, pilots, dtype=REAL, generator=generator)


def balance_first_row(W: Any) -> Tensor:
    """Proposition 1: rotate each column's phase so that the first row of W sums to zero.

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
