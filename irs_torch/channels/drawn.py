"""A user's own channel model: a function that draws channels, and perhaps their direct paths."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.channels.examples import ArrayPrior, VectorPrior
from irs_torch.channels.prior import Assumptions, Prior
from irs_torch.physics.forward import Draws
from irs_torch.physics.signal import Channels
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, whole
from irs_torch.utils.tensors import COMPLEX, as_tensor, stream

# From (count, surface, generator) to channels (count, [users, [antennas,]] elements).
Draw = Callable[[int, Surface, torch.Generator], Any]
# The users that are drawn to learn from: at most, at least, and their entries in all.
_MOST, _FEWEST, _ENTRIES = 8192, 512, 2**22


def _called(draw: Draw, count: int, surface: Surface, generator: torch.Generator | None) -> Draws:
    """(count, users, antennas, elements), and direct paths (count, users, antennas) or none."""
    try:
        answer = draw(count, surface, generator or torch.default_generator)
    except Exception as error:
        raise InputError(f"your channels' function raised {error!r:.200}; mend it") from error
    parts = answer if isinstance(answer, tuple) else (answer,)
    h, *direct = (as_tensor("what channels returns", x, COMPLEX, "cpu").detach() for x in parts)
    if not 2 <= h.ndim <= 4 or (len(h), h.shape[-1]) != (count, surface.elements):
        raise InputError(
            f"channels returned the shape {tuple(h.shape)}; it must be "
            f"({count}, [users, [antennas,]] {surface.elements})"
        )
    if [x.shape for x in direct] not in ([], [h.shape[:-1]]):
        raise InputError(f"channels must return direct paths of the shape {tuple(h.shape[:-1])}")
    h = h.view(*h.shape[:-1], *[1] * (4 - h.ndim), -1)
    return h, direct[0].reshape(h.shape[:-1]) if direct else torch.zeros_like(h[..., 0])


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawnPrior(ArrayPrior):
    """It learns from some draws, and is scored on fresh ones. ``together`` users are one draw."""

    function: Draw
    together: int

    @classmethod
    def drawing(cls, draw: Draw, surface: Surface, paths: int) -> "DrawnPrior":
        whole("elements, with channels,", surface.elements, 2, limits.COVARIANCE_ELEMENTS)
        _, users, antennas, elements = _called(draw, 2, surface, stream(0, "shape"))[0].shape
        whole("antennas, in channels,", antennas, 1, limits.SERVING_ANTENNAS)
        count = max(_FEWEST, min(_MOST, _ENTRIES // (antennas * elements)))
        h, direct = _called(draw, math.ceil(count / users), surface, stream(0, "examples"))
        h, direct = h.flatten(0, 1).squeeze(1), direct.flatten(0, 1).squeeze(1)
        return cls(**vars(VectorPrior.of(h, surface, paths, direct)), function=draw, together=users)

    def users(self) -> int:
        return self.together

    def moment(self) -> Tensor:
        """E h h^H, as a mean over the users and the antennas."""
        h = self.known.flatten(0, -2).to(COMPLEX)
        return h.T @ h.conj() / len(h)

    def assumed(self) -> Assumptions:
        return replace(super().assumed(), moment=self.moment, unit=self.unit)

    def draw(self, counts: list[int], generator: torch.Generator | None) -> Iterator[Channels]:
        for count in counts:
            drawn = _called(
                self.function, math.ceil(count / self.together), self.surface, generator
            )
            h, direct = (x.flatten(0, 1)[:count].squeeze(1) / self.unit for x in drawn)
            no_paths = h.flatten(1)[:, :0]
            yield Channels(h, direct, no_paths.real, no_paths)

    def independent(self, trials: int) -> int:
        return trials

    def footnote(self, trials: int, estimator: str) -> str:
        return Prior.footnote(self, trials, estimator)

    def heading(self) -> str:
        return (
            f"\nPrior: drawn channels, of mean gain {20 * math.log10(self.unit):.1f} dB an element."
        )
