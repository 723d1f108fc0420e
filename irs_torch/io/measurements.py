"""Read received pilots."""

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.files import AnyPath
from irs_torch.io.matrices import finite_matrix, read_arrays

PILOT_AXES = ("columns", "rows")


def load_measurements(
    path: AnyPath, pilots: int, pilot_axis: str | None = None, variable: str | None = None
) -> np.ndarray:
    """(measurements, pilots). ``pilot_axis`` says whether the pilots are the columns or rows."""
    contents = read_arrays(path)
    y = finite_matrix(contents, contents.pick(variable, "--measurement-variable", ("y",)))
    if not np.iscomplexobj(y):
        raise InputError(
            f"{path} holds only real numbers, but received pilots are complex; "
            "write them as 1+2i, or head the columns re and im"
        )
    if pilot_axis is None and y.shape == (pilots, pilots):
        raise InputError(
            f"{path} is square, which reads either way; add --pilots-in columns or rows"
        )
    shape = y.shape
    if pilot_axis == "rows" or (pilot_axis is None and y.shape[1] != pilots):
        y = y.T
    if y.shape[1] != pilots:
        raise InputError(
            f"{path} is {shape[0]} x {shape[1]} but the pattern has {pilots} pilots; "
            "give one value a pilot for each measurement"
        )
    return y
