"""Received pilots in, estimates out."""

from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.exports import mat_bytes, npz_bytes
from irs_torch.io.files import AnyPath, csv_bytes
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


def _csv(arrays: dict[str, Any]) -> bytes:
    rows = []
    for row in range(len(arrays["direct"])):
        cells: dict[str, Any] = {"measurement": row}
        for name, array in arrays.items():
            for index, value in np.ndenumerate(array[row]):
                label = "_".join([name, *map(str, index)])
                if np.iscomplexobj(value):
                    cells |= {f"{label}_re": float(value.real), f"{label}_im": float(value.imag)}
                else:
                    cells[label] = value.item()
        rows.append(cells)
    return csv_bytes(rows)


def estimate_writer(path: Path) -> Any:
    """The function that turns named arrays into the bytes of this kind of file."""
    writers = {".npz": npz_bytes, ".mat": mat_bytes, ".csv": _csv}
    if path.suffix.lower() not in writers:
        raise InputError(f"{path} must end in {', '.join(writers)}")
    return writers[path.suffix.lower()]
