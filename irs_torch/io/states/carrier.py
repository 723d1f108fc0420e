"""A state's reflection at the carrier, from its values over frequency."""

import cmath
import re

import numpy as np

from irs_torch.core.errors import InputError, warn

_PER_GHZ = {"thz": 1e-3, "ghz": 1.0, "mhz": 1e3, "khz": 1e6, "hz": 1e9}
# Frequencies that differ by less than this share are the same, written with fewer digits.
_ROUNDING = 1e-6
# A cell's response hardly changes within this share of the carrier.
_NEAR = 0.005


def in_ghz(name: object, title: str, values: np.ndarray, carrier: float | None) -> np.ndarray:
    """A column of frequencies. Without a unit in its title, the one that spans the carrier."""
    if unit := re.search("[tgmk]?hz", title.lower()):
        return values / _PER_GHZ[unit[0]]
    if not np.ptp(values):
        # With a single frequency there is nothing to choose, so it is taken as the carrier.
        return np.full(len(values), carrier or 0.0)
    if carrier is None:
        # The unit does not matter: several frequencies without a carrier are refused later.
        return values
    low = values.min() * (1 - _ROUNDING)
    high = values.max() * (1 + _ROUNDING)
    scales = [x for x in _PER_GHZ.values() if low <= carrier * x <= high]
    if len(scales) != 1:
        raise InputError(
            f"{name}: {title} runs from {values.min():g} to {values.max():g} in no clear unit "
            f"for a carrier of {carrier:g} GHz; name it freq_ghz, freq_mhz or freq_hz"
        )
    return values / scales[0]


def at_carrier(name: object, ghz: np.ndarray, values: np.ndarray, carrier: float | None) -> complex:
    """Between two frequencies, amplitude and phase are each interpolated."""
    order = np.argsort(ghz)
    ghz, values = ghz[order], values[order]
    if not np.diff(ghz).all():
        raise InputError(f"{name} lists a state twice at one frequency; keep one row of each")
    if len(ghz) == 1:
        if carrier and abs(ghz[0] - carrier) > _NEAR * carrier:
            warn(f"{name} was measured at {ghz[0]:g} GHz, not at the carrier, {carrier:g} GHz")
        return complex(values[0])
    span = f"{name} covers {ghz[0]:g} to {ghz[-1]:g} GHz"
    if carrier is None:
        raise InputError(f"{span}; add --frequency-ghz to say which is the carrier")
    nearest = abs(ghz - carrier).argmin()
    if abs(ghz[nearest] - carrier) <= _ROUNDING * carrier:
        return complex(values[nearest])
    if not ghz[0] < carrier < ghz[-1]:
        raise InputError(f"{span}, not the carrier of {carrier:g} GHz; check --frequency-ghz")
    near = slice(above := int(np.searchsorted(ghz, carrier)) - 1, above + 2)
    phases = np.unwrap(np.angle(values[near]))
    if (turn := np.degrees(np.ptp(phases))) > 90:
        warn(f"{name} turns by {turn:.0f} degrees around the carrier; measure in finer steps")
    size, phase = (float(np.interp(carrier, ghz[near], x)) for x in (abs(values[near]), phases))
    return cmath.rect(size, phase)
