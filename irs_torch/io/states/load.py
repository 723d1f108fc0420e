"""A surface's measured states: from a table, an array, or a Touchstone file for each."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from irs_torch.core import limits
from irs_torch.core.errors import InputError, located
from irs_torch.io.arrays import listed, report, sides
from irs_torch.io.files import AnyPath
from irs_torch.io.formats.any_file import read_any_table, read_complex
from irs_torch.io.formats.text import number
from irs_torch.io.formats.touchstone import is_touchstone, read_touchstone
from irs_torch.io.states.carrier import at_carrier
from irs_torch.io.states.folder import controls_of, files_of
from irs_torch.io.states.table import Curves, from_table
from irs_torch.model.hardware.states import States

_ARRAYS = (".npy", ".npz", ".mat", ".h5", ".pt")


def load_states(path: AnyPath | Sequence[AnyPath], frequency_ghz: float | None = None) -> States:
    """States count from 0: down a table's rows or by its ``state`` column, or file by file.

    ``path`` is a table or an array of coefficients; or Touchstone files, as a folder, a glob, a
    list or names with commas between. Values over frequency are taken at ``frequency_ghz``.
    """
    files = files_of(path)
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else listed(files)
    curves: Curves
    controls: tuple[float, ...] = ()
    if len(files) == 1 and files[0].suffix.lower() in _ARRAYS:
        data = read_complex(files[0], flag="the name states", preferred=("states",))
        if data.size != max(data.shape, default=1):
            raise InputError(f"{name} is {sides(data)}; save one coefficient for each state")
        curves = [(str(i), None, x) for i, x in enumerate(data.reshape(-1, 1))]
        said = ""
    elif len(files) == 1 and not is_touchstone(files[0]):
        curves, said, controls = from_table(read_any_table(files[0]), frequency_ghz)
    elif not 2 <= len(files) <= limits.STATES or not all(map(is_touchstone, files)):
        raise InputError(
            f"{name} is not 2 to {limits.STATES} Touchstone files, and each holds one state; "
            "give a folder, a glob in quotes, or names with commas, as in off.s1p,on.s1p"
        )
    else:
        curves = [(x.name, *read_touchstone(x)) for x in files]
        said, controls = "S11", controls_of(files)
    values = [
        complex(x[0]) if ghz is None else at_carrier(name, ghz, x, frequency_ghz)
        for _, ghz, x in curves
    ]
    if frequency_ghz is None and len({ghz[0] for _, ghz, _ in curves if ghz is not None}) > 1:
        raise InputError(f"{name} has its states at different frequencies; measure all at one")
    with located(name):
        states = States(tuple(values), controls)
    is_swept = frequency_ghz and curves[0][1] is not None
    each = (
        f"{label} = {abs(z):.3g} at {np.angle(z, deg=True):.1f} deg"
        for (label, _, _), z in zip(curves, values, strict=True)
    )
    report(
        name,
        said,
        f"at {frequency_ghz:g} GHz" if is_swept else "",
        f"{len(values)} states",
        listed(each),
    )
    return states


def as_states(states: Any, frequency_ghz: float | None = None) -> States:
    """From coefficients, or from anything that ``load_states`` reads."""
    items = states if isinstance(states, list | tuple) and states else [states]
    if all(isinstance(x, os.PathLike) or (isinstance(x, str) and number(x) is None) for x in items):
        return load_states(states, frequency_ghz)
    return States.of(states)
