"""One reading from several samples of it."""

from pathlib import Path

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.core.names import UNITS
from irs_torch.io.arrays import Request


def units_of(y: np.ndarray, unit: str) -> str | None:
    """The units of real readings, if their title's ``unit`` can be believed."""
    if np.iscomplexobj(y) or unit not in UNITS:
        return None
    # Analysers head their dBm "Amplitude" too.
    return None if unit == "amplitude" and (y < 0).any() else unit


def _mean(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.nansum(x, 1) / (~np.isnan(x)).sum(1))


def _check_alike(path: Path, samples: np.ndarray) -> None:
    """Samples of the same readings cover the same range; labels and split decimals do not."""
    whole = samples[np.isfinite(samples).all(1)]
    if len(whole) < 4:
        return
    low, high = whole.min(0), whole.max(0)
    if low.max() - high.min() > (high - low).min() and np.ptp(whole, axis=0).any():
        raise InputError(
            f"{path}: {whole[0, high.argmin()]:g} and {whole[0, low.argmax()]:g} are no samples of "
            "one reading; use decimal points, and give each column a title"
        )


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def averaged(path: Path, samples: np.ndarray, unit: str, request: Request) -> np.ndarray:
    """(rows,) from (rows, samples): the mean power for a power receiver, else the mean field.

    The result is in the samples' own units. Lost samples are left out.
    """
    if samples.shape[1] == 1:
        return samples[:, 0]
    if np.iscomplexobj(samples):
        field = _mean(samples)
        if request.receiver != "power":
            return field
        return np.asarray(np.sqrt(_mean(abs(samples) ** 2)) * np.exp(1j * np.angle(field)))
    _check_alike(path, samples)
    units = units_of(samples, unit) or request.unit
    if not units:
        raise InputError(
            f"{path} has several samples a reading, which are averaged in power; "
            f"add --units {', '.join(UNITS)}, or a title such as power_dbm"
        )
    if units == "db":
        return np.asarray(10 * np.log10(_mean(10 ** (samples / 10))))
    if (samples < 0).any():
        raise InputError(f"{path} has negative samples, which {units} cannot be; use --units db")
    return np.sqrt(_mean(samples**2)) if units == "amplitude" else _mean(samples)
