"""Plain arrays of readings and of element factors."""

from dataclasses import dataclass

import numpy as np

from irs_torch.io.files import AnyPath
from irs_torch.io.matrices import finite_matrix, read_arrays
from irs_torch.io.measurements import load_measurements


@dataclass(frozen=True)
class Measurements:
    y: np.ndarray
    units: str | None = None


def read_complex(path: AnyPath, *, flag: str, preferred: tuple[str, ...]) -> np.ndarray:
    contents = read_arrays(path)
    return finite_matrix(contents, contents.pick(None, flag, preferred)) + 0j


def read_measurements(
    path: AnyPath, pilots: int, pilot_axis: str | None, variable: str | None, *, power: bool
) -> Measurements:
    if not power:
        return Measurements(load_measurements(path, pilots, pilot_axis, variable))
    contents = read_arrays(path)
    y = finite_matrix(contents, contents.pick(variable, "--measurement-variable", ("y",)))
    return Measurements(y.T if pilot_axis == "rows" or y.shape[1] != pilots else y)
