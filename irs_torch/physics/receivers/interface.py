"""The interface of a receiver, and the coherent one: y = alpha_0 + W^H h + n."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.receivers.likelihood import Likelihood
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.tensors import as_numbers, nanmean

# SCPI marks a reading out of range as +-9.9E37, and one that is no number as 9.91E37.
OUT_OF_RANGE = (9.89e37, 9.92e37)


def is_scpi_marker(y: Tensor) -> Tensor:
    parts = torch.view_as_real(y + 0j).abs()
    return ((parts > OUT_OF_RANGE[0]) & (parts < OUT_OF_RANGE[1])).any(-1)


@dataclass(frozen=True)
class Receiver(ABC):
    """Turns the field alpha_0 + W^H h + n into readings. Pilots are on the last axis.

    ``direct`` is whether there is a direct path, alpha_0, to be found along with h. ``ceiling`` is
    the highest value that a power meter reports, in its own units.
    """

    direct: bool = True
    ceiling: float | None = field(default=None, kw_only=True)

    name: ClassVar[str]
    # The key of its estimators in ``ESTIMATORS``.
    domain: ClassVar[str]
    likelihood: ClassVar[Likelihood] = Likelihood()
    # The units that its readings may come in, the usual one first.
    units: ClassVar[tuple[str, ...]] = ()
    # The number of unobservable common phases: 1 for a power meter.
    hidden_phases: ClassVar[int] = 0
    # The score that should rank patterns, if not the prior's own; and a sounder's goal.
    metric: ClassVar[str | None] = None
    goal: ClassVar[str] = "error"
    # Its estimator is slower, so by default it is scored on this many times fewer trials.
    cost: ClassVar[int] = 1

    @abstractmethod
    def read(self, field: Tensor) -> Tensor:
        """The readings of a field that already holds its noise."""

    @abstractmethod
    def accept(self, y: Any, units: str | None, floor: float | None, gaps: bool = False) -> Tensor:
        """A user's readings, checked and in the form that ``read`` gives.

        A lost one becomes NaN; with ``gaps``, so does a whole row of zeros.
        """

    @abstractmethod
    def numbers(self, pilots: int, elements: int) -> int:
        """How many real numbers about the channel so many readings can give."""

    @abstractmethod
    def residual(self, y: Tensor, field: Tensor) -> Tensor:
        """The readings less those of a noise-free field (..., pilots), as real numbers."""

    @abstractmethod
    def jacobian(self, y: Tensor, field: Tensor, rows: Tensor) -> Tensor:
        """Minus the derivative of ``residual`` along each of ``rows`` (..., count, pilots)."""

    def information(self, field: Tensor, rows: Tensor, snr: float) -> Tensor:
        """The Fisher information (..., count, count) on the weights of ``rows`` in the field."""
        real = self.jacobian(self.read(field), field, rows)
        return 2 * snr * real @ real.mT

    def accept_lossy(self, y: Tensor, units: str | None, floor: float | None) -> Tensor:
        """As ``accept``, with NaN for each reading that was lost."""
        lost = ~y.isfinite() | is_scpi_marker(y)
        return self.accept(y.masked_fill(lost, 0), units, floor).masked_fill(lost, math.nan)

    def accept_live(self, y: Tensor, units: str | None, floor: float | None) -> Tensor:
        """One reading (..., 1) of a meter, whose units may not have been given."""
        return self.accept_lossy(y, units, floor)

    def saturated(self, y: Tensor, W: Tensor) -> Tensor:
        """Accepted readings through W, with those marked that show the meter to clip."""
        return y

    def assumed_paths(self, paths: int) -> int | None:
        """The order to fit, where a pattern was only designed for so many paths."""
        return paths

    def expected(self, mean: Tensor, fields: Iterable[Tensor], floor: Tensor) -> Tensor:
        """The field that stands for the mean reading, given its mean and, if needed, its draws."""
        return mean

    def adjoint(self, field: Tensor, delta: Tensor) -> Tensor:
        """The adjoint of the derivative of ``read`` at ``field``, applied to ``delta``."""
        return delta

    def display(self, y: Any, units: str | None) -> Callable[[Tensor], Tensor]:
        """The function from a noise-free field to readings in the form of the user's own y."""
        return self.read

    def turn(self, overlap: Tensor) -> Tensor:
        """The phase factor nearest to that of ``overlap`` that changes no reading."""
        return torch.ones_like(overlap)

    def combines(self, link: Link) -> bool:
        """Whether the readings keep the phases between the rows of this link."""
        return True

    def direct_for_bound(self, given: Any) -> Any:
        """The direct path at which to take a bound; ``given`` may be None."""
        return 0 if given is None else given

    def mirrors(self, W: Tensor) -> bool:
        """Whether a channel and its conjugate give the same readings through W."""
        return False

    def drawn_direct(
        self, direct: Tensor, elements: int, generator: torch.Generator | None
    ) -> Tensor:
        """The direct paths to simulate, given the prior's."""
        return direct * self.direct

    def project(self, x: Tensor) -> Tensor:
        """x with the direct path projected out, which removes its mean over the pilots."""
        return x - x.mean(-1, keepdim=True) if self.direct else x.resolve_conj()

    def direct_gain(self, rest: Tensor) -> Tensor:
        """The direct path, from the field less its reflected part."""
        return rest.mean(-1) * self.direct

    def direct_beside(self, y: Tensor, reflected: Tensor) -> Tensor:
        """The direct path that best explains the readings, given the field's reflected part."""
        return nanmean(y - reflected)[..., 0] * self.direct

    def free(self, pilots: int) -> int:
        """The dimensions that ``project`` leaves."""
        return pilots - self.direct

    def most_paths(self, pilots: int, elements: int, dims: int, link: Link = NO_LINK) -> int:
        """The most paths, of ``dims`` angles and a gain each, that the readings can identify."""
        numbers = max(0, self.numbers(pilots, elements))
        extra = len(link.angle_axes)
        if not (extra and self.combines(link)):
            # Every row is then a snapshot, with gains of its own.
            return link.rows * numbers // (2 * link.rows + dims)
        # Link angles separate the paths, but each one's angles must still show in the pilots.
        most = link.rows * numbers // (2 * link.size("snapshots") + dims + extra)
        return min(most, limits.PATHS) * (numbers >= 2 + dims)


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
