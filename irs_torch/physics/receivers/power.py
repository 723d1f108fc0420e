"""A receiver that reads only the magnitude of the field: y = |f + n| for f = alpha_0 + W^H h.

y is Rice distributed. Its Fisher information is 2 SNR eta J^T J, for the Jacobian J of |f| and an
efficiency eta that rises to 1 with SNR |f|^2. A reading at the meter's floor or ceiling is only a
bound (docs/reference/estimators.md).
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irs_torch.physics.propagation.link import Link
from irs_torch.physics.receivers.amplitude import AmplitudeLikelihood
from irs_torch.physics.receivers.interface import Receiver, is_scpi_marker
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.names import UNITS
from irs_torch.utils.tensors import (
    REAL,
    TINY,
    as_numbers,
    decibels,
    positive,
    power,
    unit,
    unit_rows,
)

# The clipping test's false-alarm rate, and the fewest and most top settings that it counts.
_FALSE_ALARMS, _FEWEST_TIES, _MOST_TIES = 0.01, 3, 1024
# Settings that correlate by this much may well read the same, and count as one.
_ALIKE = 0.9
# Readings that span fewer steps than this pile up anyway.
_FEWEST_STEPS = 5
# A search's readings crowd within about this of the best level, so a wider top bin weighs more.
_FINE_DB = 0.25
# The most meter steps in the least gap between readings, and how near to whole steps all gaps lie.
_DIVISORS, _TOLERANCE = 32, 0.05
# A floored reading this many deviations below the others cannot be a null, so it was lost.
_LOST_BELOW = 3.5
# Instruments mark a floor with a round number of dB, such as -100.
_ROUND_DB = 10
# Programs write -999 dBm, or the log of zero, for no reading.
NO_READING, _NO_READING_DB = -999, -900
# A meter that gives more is garbled, and single precision could not hold it beside the others.
_MOST_DB = 300
# The Rice integral's nodes, its reach in noise amplitudes, and the SNR past which its limit holds.
_NODES, _REACH, _HIGH_SNR = 48, 6.0, 1e4


def _steps(levels: np.ndarray) -> np.ndarray:
    """How many steps each of some falling levels lies below the first, on the coarsest lattice."""
    gaps = -np.diff(levels)
    counts = np.arange(1, _DIVISORS + 1)[:, None] * gaps / gaps.min()
    fits = (abs(counts - counts.round()) < _TOLERANCE).all(1)
    return np.asarray(counts[fits.argmax() if fits.any() else -1].round().cumsum())


def _piles_up(amplitudes: np.ndarray, ties: int) -> bool:
    """The test for clipping: whether improbably many settings, n, read the highest value.

    Let m readings lie within g of the meter's steps below it. Without clipping, the density hardly
    changes over those g + 1 bins, so n - 1 is binomial, of n - 1 + m draws at w / (g + w), for the
    top bin's weight w. The meter clips if n is improbable under every such window.
    """
    from scipy.special import bdtrc

    levels, counts = (x[::-1] for x in np.unique(amplitudes, return_counts=True))
    if len(levels) < 3:
        return False
    # A meter's steps are even in dB, in amplitude or in power.
    g = min(map(_steps, (np.log(levels), levels, levels**2)), key=lambda x: x[-1])
    m = counts[1:].cumsum()
    w = max(1, 20 * np.log10(levels[0] / levels[1]) / g[0] / _FINE_DB)
    p = bdtrc(ties - 2, ties - 1 + m, w / (g + w))
    return bool(g[-1] >= _FEWEST_STEPS and p[m > 1].max() < _FALSE_ALARMS)


def with_ceilings(y: Tensor, W: Tensor) -> Tensor:
    """Marked amplitudes (..., pilots), with each measurement's highest marked too if it clips."""
    flat = y.reshape(-1, y.shape[-1])
    is_top = (flat == flat.nan_to_num(0).amax(1, keepdim=True)) & (flat > 0)
    is_clipped = torch.zeros_like(is_top)
    for row in (is_top.sum(1) >= _FEWEST_TIES).nonzero()[:, 0].tolist():
        tied = unit_rows(W.detach().T[is_top[row].to(W.device)][:_MOST_TIES])
        ties = int((~((tied @ tied.mH).real > _ALIKE).tril(-1).any(1)).sum())
        if ties >= _FEWEST_TIES and _piles_up(flat[row, flat[row] > 0].numpy(force=True), ties):
            is_clipped[row] = is_top[row]
    return y.where(~is_clipped.view(y.shape), -y)


class Power(Receiver):
    """``accept`` makes readings amplitudes. A lost one is NaN, and -x is a bound of x."""

    name, domain, metric, cost = "power", "amplitude", "loss_db", 3
    likelihood, units, hidden_phases, goal = AmplitudeLikelihood(), UNITS, 1, "gain"

    def read(self, field: Tensor) -> Tensor:
        return field.abs()

    def accept(self, y: Any, units: str | None, floor: float | None, gaps: bool = False) -> Tensor:
        """From dB, power or amplitude, as ``units`` must say, to amplitudes.

        ``floor`` is the lowest value that the meter reports; by default it is guessed from y.
        """
        values = as_numbers(y)
        if values.is_complex() and not values.imag.nan_to_num().any():
            values = values.real
        if values.is_complex():
            values, units = values.abs(), "amplitude"
        if units is None:
            raise InputError(f"real readings need their units; give units: {', '.join(UNITS)}")
        is_marker = is_scpi_marker(values) | (
            values < _NO_READING_DB if units == "db" else values == NO_READING
        )
        values = values.masked_fill(is_marker, math.nan)
        if units != "db" and (values < 0).any():
            raise InputError(f"y is negative, which {units} cannot be; for dB or dBm use units db")
        size = _amplitudes(values, units)
        if (size > 1e100).any():
            raise InputError("y holds infinite or huge values; check its units, or mark them NaN")
        if not values.numel() or not values.ndim:
            return size
        seen = values[values.isfinite()]
        if units == "db" and len(seen) > 2 and seen.min() >= 0 and 0 < seen.max() < 0.1:
            warn("y lies between 0 and 0.1 dB, which looks like linear values; check its units")
        marked = _marked(size, _floored(values, units) if floor is None else values <= floor)
        if floor is not None:
            # What a meter shows below its floor is noise, and says only that the floor bounds it.
            bounds = _amplitudes(values.clamp(min=floor), units)
            marked = bounds.copysign(marked).where(~marked.isnan(), math.nan)
        if self.ceiling is None:
            return marked
        bounds = _amplitudes(values.clamp(max=self.ceiling), units)
        return marked.where(~(values >= self.ceiling), -bounds)

    def saturated(self, y: Tensor, W: Tensor) -> Tensor:
        return with_ceilings(y, W) if self.ceiling is None else y

    def numbers(self, pilots: int, elements: int) -> int:
        # The direct path takes two real unknowns, and the unobservable common phase gives one back.
        return min(pilots + 1 - 2 * self.direct, 2 * elements)

    def residual(self, y: Tensor, field: Tensor) -> Tensor:
        residual = (y.abs() - power(field).sqrt()).nan_to_num(0)
        return residual.masked_fill(self._is_met(y, field), 0)

    def _is_met(self, y: Tensor, field: Tensor) -> Tensor:
        """Which readings are bounds that the field obeys."""
        if not (is_bound := y < 0).any():
            return is_bound
        return is_bound & ((power(field) > y.square()) == self.likelihood.is_clipped(y))

    def jacobian(self, y: Tensor, field: Tensor, rows: Tensor) -> Tensor:
        counts = ~y.isnan() & ~self._is_met(y, field)
        return _along(field.sgn() * counts, rows)

    def information(self, field: Tensor, rows: Tensor, snr: float) -> Tensor:
        real = _along(field.sgn(), rows)
        return 2 * snr * (real * _efficiency(snr * power(field))[..., None, :]) @ real.mT

    def display(self, y: Any, units: str | None) -> Callable[[Tensor], Tensor]:
        values = as_numbers(y)
        if units == "amplitude" or (values.is_complex() and values.imag.nan_to_num().any()):
            return self.read
        return power if units == "power" else lambda z: decibels(power(z))

    def accept_lossy(self, y: Tensor, units: str | None, floor: float | None) -> Tensor:
        return self.accept(y.masked_fill(y.isinf(), math.nan), units, floor)

    def accept_live(self, y: Tensor, units: str | None, floor: float | None) -> Tensor:
        if y.is_complex():
            warn("the phases of the readings are not used; to use them, give receiver coherent")
        elif not units and ((y >= 0) & (y < 1e30)).any():
            raise InputError("readings that are not negative need units: db, power or amplitude")
        elif units in (None, "db"):
            y = y.masked_fill(y > _MOST_DB, math.nan)
        return self.accept_lossy(y, units or "db", floor)

    def assumed_paths(self, paths: int) -> None:
        """Without phases, real channels are fitted better if the data choose the order."""

    def expected(self, mean: Tensor, fields: Iterable[Tensor], floor: Tensor) -> Tensor:
        for count, field in enumerate(fields, 1):
            mean = mean + ((power(field) + floor[..., None]).sqrt() - mean) / count
        return mean

    def adjoint(self, field: Tensor, delta: Tensor) -> Tensor:
        return delta * field.sgn()

    def turn(self, overlap: Tensor) -> Tensor:
        return unit(overlap)

    def combines(self, link: Link) -> bool:
        return not link

    def direct_beside(self, y: Tensor, reflected: Tensor) -> Tensor:
        # The powers, less |r|^2, are |d|^2 + 2 Re(conj(d) r): a regression on Re r and Im r.
        is_read = ~y.isnan()

        def centred(x: Tensor) -> Tensor:
            x = x.where(is_read, 0)
            return (x - x.sum(-1, keepdim=True) / is_read.sum(-1, True).clamp(min=1)) * is_read

        excess = centred(y.square() - power(reflected))
        parts = torch.linalg.pinv(2 * torch.view_as_real(centred(reflected))) @ excess[..., None]
        return torch.complex(*parts[..., 0].unbind(-1)) * self.direct

    def direct_for_bound(self, given: Any) -> Any:
        if given is None and self.direct:
            raise InputError(
                'this bound depends on the direct path; give direct_gain, or direct="none"'
            )
        return super().direct_for_bound(given)

    def mirrors(self, W: Tensor) -> bool:
        V = self.project(W)
        # Only if every entry lies on one line through zero do their squares add up in phase.
        return bool(V.square().sum().abs() > (1 - 1e-9) * power(V).sum())

    def drawn_direct(
        self, direct: Tensor, elements: int, generator: torch.Generator | None
    ) -> Tensor:
        # Its strength matters here, so it is log-uniform from one element's to half the surface's.
        share = torch.rand(direct.shape, dtype=REAL, generator=generator).to(direct.device)
        return direct.sgn() * (elements / 2) ** share * self.direct


def _along(phases: Tensor, rows: Tensor) -> Tensor:
    return rows.real * phases.real[..., None, :] + rows.imag * phases.imag[..., None, :]


def _amplitudes(values: Tensor, units: str) -> Tensor:
    return 10 ** (values / 20) if units == "db" else values.sqrt() if units == "power" else values


def _floored(values: Tensor, units: str) -> Tensor:
    """Each measurement's lowest readings, where they repeat or are a marker such as -100 dB."""
    lowest = values.nan_to_num(math.inf).amin(-1, keepdim=True)
    at_lowest = values == lowest
    marker = lowest.remainder(_ROUND_DB) == 0 if units == "db" else lowest == 0
    repeats = at_lowest.sum(-1, keepdim=True) > 1
    others = (values > lowest).sum(-1, keepdim=True) > 1
    # No instrument spans 100 dB, so a reading that far below the median counts as floored.
    absurd = values < values.nanmedian(-1, keepdim=True).values - 100 if units == "db" else False
    return (at_lowest & (marker | repeats) & others) | absurd


def _marked(size: Tensor, floored: Tensor) -> Tensor:
    others = size.masked_fill(floored, math.nan)
    mean = others.nanmean(-1, keepdim=True)
    spread = (others - mean).square().nanmean(-1, keepdim=True).sqrt()
    lost = floored & (size < mean - _LOST_BELOW * spread)
    return torch.where(floored, -positive(size), size).masked_fill(lost, math.nan)


def _efficiency(snr: Tensor) -> Tensor:
    """The information in a Rice amplitude, over that in the field's in-phase part."""
    A = snr.clamp(TINY, _HIGH_SNR).sqrt()[..., None]
    low = (A - _REACH).clamp(min=0)
    nodes, weights = (A.new_tensor(x) for x in np.polynomial.legendre.leggauss(_NODES))
    z = low + (A + _REACH - low) * (nodes + 1) / 2
    i0 = torch.special.i0e(2 * z * A)
    i1 = torch.special.i1e(2 * z * A)
    density = weights * z * i0 * (-((z - A) ** 2)).exp()
    exact = 2 * (density * (z * i1 / i0 - A) ** 2).sum(-1) / density.sum(-1)
    return torch.where(snr < _HIGH_SNR, exact, 2 * snr / (1 + 2 * snr))
