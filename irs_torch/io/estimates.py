"""Write what ``estimate`` found."""

from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.exports import mat_bytes, npz_bytes
from irs_torch.io.files import csv_bytes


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
