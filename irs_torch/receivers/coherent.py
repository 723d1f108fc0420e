"""A receiver whose phase holds still across the pilots: y = alpha_0 + W^H h + n (docs/model.md)."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from irs_torch.core.errors import InputError, warn
from irs_torch.model.tensors import COMPLEX, as_numbers, as_tensor
from irs_torch.receivers.interface import Receiver, is_scpi_marker
from irs_torch.receivers.power import Power


class Coherent(Receiver):
    name, domain = "coherent", "complex"

    def read(self, field: Tensor) -> Tensor:
        return field

    def accept(self, y: Any, units: str | None, floor: float | None, gaps: bool = False) -> Tensor:
        if units or floor is not None:
            raise InputError('units and floor describe power readings; add receiver="power"')
        if gaps and (y := as_numbers(y)).ndim:
            y = y.where(~y.isnan().all(-1, keepdim=True), 0)
        field = as_tensor("y", y, COMPLEX)
        if field.numel() and field.abs().max() > 1e100:
            raise InputError("y holds values above 1e100; scale it to unit pilot power")
        if is_scpi_marker(field).any():
            raise InputError("y holds SCPI's 9.9E37, which marks a lost reading; drop that pilot")
        if field.real.any() and not field.imag.any():
            warn(
                "y is real, but the coherent estimator needs complex samples; "
                'for dB, power or amplitude readings give receiver="power" and units'
            )
        return field

    def numbers(self, pilots: int, elements: int) -> int:
        return 2 * min(self.free(pilots), elements)

    def residual(self, y: Tensor, field: Tensor) -> Tensor:
        return torch.view_as_real(y - field).flatten(-2)

    def jacobian(self, y: Tensor, field: Tensor, rows: Tensor) -> Tensor:
        return torch.view_as_real(rows).flatten(-2)

    def mistakes(self, y: Tensor) -> Iterator[tuple[str, Tensor, Receiver]]:
        swapped = y.conj().resolve_conj()
        yield "wrong conjugation: the readings fit if I and Q are swapped", swapped, self
        blind = Power(self.direct)
        yield "drifting phase: their magnitudes fit; use --receiver power", y.abs(), blind


COHERENT = Coherent()
