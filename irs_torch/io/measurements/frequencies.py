"""The subcarriers' frequencies, where a file of measurements holds them."""

import numpy as np

from irs_torch.core.errors import warn
from irs_torch.io.arrays import Block, Contents
from irs_torch.io.formats.text import column_name
from irs_torch.io.tables.titles import column_of

_GHZ = {"ghz": 1.0, "mhz": 1e-3, "khz": 1e-6, "hz": 1e-9}
# With no unit, numbers this large can only be in Hz.
_SURELY_HZ = 1e8


def frequencies_ghz(contents: Contents, block: Block, count: int) -> np.ndarray | None:
    """(count,), in the file's order: from a column of the table, or from a vector beside it."""
    found = dict([block.frequencies]) if block.frequencies else {}
    for name, x in contents.arrays.items():
        is_axis = name and column_of(name.rpartition(".")[2]).role == "frequency"
        if is_axis and x.data.size == count == max(x.data.shape) and x.data.dtype.kind != "c":
            found[name] = x.data.ravel().astype(float)
    if len(found) != 1 or count < 2:
        return None
    ((title, values),) = found.items()
    values = np.array(list(dict.fromkeys(values.tolist())))
    factor = next((x for unit, x in _GHZ.items() if unit in column_name(title)), None)
    factor = factor or (_GHZ["hz"] if values.min() > _SURELY_HZ else None)
    if len(values) != count or not np.isfinite(values).all():
        mend = "give one plain number a subcarrier"
    elif not factor:
        mend = "add its unit, as in freq_mhz"
    else:
        return values * factor
    warn(f"{contents.path}: {title} is not used as the subcarriers' frequencies; {mend}")
    return None
