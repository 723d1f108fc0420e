"""Small tensor helpers: checked conversions, powers and phasors, and seeded random streams."""

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, real

REAL = torch.float64
COMPLEX, SINGLE = torch.complex128, torch.complex64
Device = torch.device | str | None
# The least power that is divided by, in double precision and in single.
TINY, _TINY_SINGLE = 1e-200, 1e-30
# The entries of a temporary array: what fits the CPU's cache, and the most allowed.
CACHED, BLOCK = 2**19, 2**21


class _Values(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.view_as(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """Nothing is differentiated."""

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], x: Tensor) -> tuple[Tensor, None]:
        return values_of(x.movedim(in_dims[0], 0)), None


def values_of(x: Tensor) -> Tensor:
    """x for a check to branch on: detached, and under ``vmap`` with the whole batch in front."""
    values: Tensor = _Values.apply(x.detach())
    return values


def as_tensor(name: str, value: Any, dtype: torch.dtype, device: Device = None) -> Tensor:
    """A finite tensor from a tensor, array or nested list. Keeps the autograd graph."""
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value, complex if dtype.is_complex else float))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an array of numbers") from None
    tensor: Tensor = value.to(device=device, dtype=dtype).resolve_conj()
    if not values_of(tensor).isfinite().all():
        raise InputError(f"{name} holds NaN or infinite values; remove or replace them")
    return tensor


def in_precision(x: Tensor, dtype: torch.dtype) -> Tensor:
    """x, real or complex as it is: in double precision if ``dtype`` is, and else in single."""
    is_double = dtype in (REAL, COMPLEX)
    if x.is_complex():
        return x.to(COMPLEX if is_double else SINGLE)
    return x.to(REAL if is_double else torch.float32)


def as_pattern(W: Any, *, batched: bool = False) -> Tensor:
    """W as a complex128 tensor (elements, pilots), with leading axes if ``batched``."""
    tensor = as_tensor("W", getattr(W, "W", W), COMPLEX)
    if tensor.ndim < 2 or (tensor.ndim > 2 and not batched) or tensor.numel() == 0:
        raise InputError(f"W must be elements x pilots, not of shape {tuple(tensor.shape)}")
    return tensor


def linear_snr(snr_db: float) -> float:
    return float(10 ** (real("snr_db", snr_db, *limits.SNR_DB) / 10))


def power(x: Tensor) -> Tensor:
    """|x|^2, without the square root that ``abs`` takes."""
    return x.real.square() + x.imag.square()


def positive(x: Tensor) -> Tensor:
    """x >= 0, made safe to divide by and to take the log of."""
    return x.clamp(min=TINY if x.dtype == REAL else _TINY_SINGLE)


def decibels(x: Tensor) -> Tensor:
    return 10 * positive(x).log10()


def per_block(entries: int, budget: int = BLOCK) -> int:
    """How many items of this size to work on at once."""
    return max(1, budget // max(1, entries))


def energy(x: Tensor) -> Tensor:
    """|x|^2, summed over the last axis."""
    return torch.view_as_real(x).flatten(-2).square().sum(-1)


def real_gram(rows: Tensor) -> Tensor:
    """Re(conj(rows) rows^T), as one real product."""
    flat = torch.view_as_real(rows).flatten(-2)
    return flat @ flat.mT


def squared(x: Tensor) -> Tensor:
    """``power``, of real numbers too."""
    return power(x) if x.is_complex() else x.square()


def median(x: Tensor) -> Tensor:
    """Along the last axis, which is kept, without NaNs."""
    return x.nanmedian(-1, keepdim=True).values


def nanmean(x: Tensor) -> Tensor:
    """Along the last axis, which is kept; 0 if all are NaN. torch's own refuses complex numbers."""
    is_lost = x.isnan()
    return x.masked_fill(is_lost, 0).sum(-1, keepdim=True) / (~is_lost).sum(-1, keepdim=True).clamp(
        min=1
    )


def filled(x: Tensor) -> Tensor:
    """With ``nanmean`` in place of each NaN."""
    return nanmean(x).where(x.isnan(), x)


def unit(x: Tensor) -> Tensor:
    """x / |x|, and 1 where x is zero."""
    return x.sgn().where(x != 0, 1)


def unit_rows(x: Tensor) -> Tensor:
    """x at a norm of 1 along its last axis; a row of zeros stays so."""
    return x * positive(power(x).sum(-1, keepdim=True)).rsqrt()


def phasor(phase: Tensor) -> Tensor:
    """exp(j phase); several times faster than the complex exponential."""
    return torch.complex(phase.cos(), phase.sin())


def stream(seed: int, purpose: str) -> torch.Generator:
    """A CPU generator of its own for each purpose, so training never sees scoring's draws."""
    digest = hashlib.sha256(f"{purpose}:{seed}".encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7], "big"))


def digest(*parts: Any) -> str:
    """A short fingerprint of tensors and primitives."""
    sha = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            sha.update(part.detach().cpu().resolve_conj().numpy().tobytes())
        else:
            sha.update(json.dumps(part, sort_keys=True).encode())
    return sha.hexdigest()[:16]


def as_numbers(y: Any) -> Tensor:
    """Readings in double precision, real or complex as they are; masked ones become NaN."""
    if isinstance(y, Tensor):
        return y.resolve_conj().to(torch.complex128 if y.is_complex() else REAL)
    try:
        array: Any = np.ma.array(y, complex if np.iscomplexobj(y) else float)
    except (TypeError, ValueError):
        raise InputError("y must be an array of numbers") from None
    return torch.from_numpy(np.array(array.filled(np.nan)))


def unravelled(index: Tensor, sizes: Sequence[int]) -> Tensor:
    """Flat indices as coordinates (..., axes). ``torch.unravel_index`` would import SymPy."""
    strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
    return index[..., None] // index.new_tensor(strides) % index.new_tensor(sizes)
