"""A receiver whose phase holds still across the pilots: y = alpha_0 + W^H h + n (docs/model.md)."""

import math
from typing import Any

import torch
from torch import Tensor

from irs_torch.core.errors import InputError, warn
from irs_torch.model.tensors import as_numbers
from irs_torch.receivers.interface import Receiver, is_scpi_marker


class Coherent(Receiver):
    name, domain = "coherent", "complex"

    def read(self, field: Tensor) -> Tensor:
        return field

    def accept(self, y: Any, units: str | None, floor: float | None, gaps: bool = False) -> Tensor:
        if units or floor is not None:
            raise InputError('units and floor describe power readings; add receiver="power"')
        field = as_numbers(y) + 0j
        is_lost = ~field.isfinite() | is_scpi_marker(field)
        if is_lost.numel() and is_lost.all():
            raise InputError("y holds only NaN and other marks of lost readings; give some numbers")
        field = field.masked_fill(is_lost, 0)
        if field.numel() and field.abs().max() > 1e100:
            raise InputError("y holds values above 1e100; scale it to unit pilot power")
        if field.real.any() and not field.imag.any():
            warn(
                "y is real, but the coherent estimator needs complex samples; "
                'for dB, power or amplitude readings give receiver="power" and units'
            )
        is_lost = is_lost | ~field.any(-1, keepdim=True) if gaps and field.ndim else is_lost
        return field.masked_fill(is_lost, complex(math.nan, math.nan))

    def numbers(self, pilots: int, elements: int) -> int:
        return 2 * min(self.free(pilots), elements)

    def residual(self, y: Tensor, field: Tensor) -> Tensor:
        return torch.view_as_real((y - field).masked_fill(y.isnan(), 0)).flatten(-2)

    def jacobian(self, y: Tensor, field: Tensor, rows: Tensor) -> Tensor:
        return torch.view_as_real(rows.masked_fill(y.isnan()[..., None, :], 0)).flatten(-2)


COHERENT = Coherent()
