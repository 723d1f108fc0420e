"""Read a pattern from any supported file, and ask where its meaning is in doubt."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch

from irs_torch.core.errors import InputError, choice
from irs_torch.io.board import BOARD, is_board_file, read_board
from irs_torch.io.checkpoint import read_checkpoint
from irs_torch.io.files import AnyPath, parsing, readable
from irs_torch.io.matrices import Contents, finite_matrix, read_arrays
from irs_torch.model.phases import check_size
from irs_torch.model.sector import sector_for
from irs_torch.model.states import PASSIVE, States
from irs_torch.model.surface import Surface, parse_elements
from irs_torch.scenario.pattern import Pattern

LAYOUTS = ("elements-by-pilots", "pilots-by-elements")
VALUES = ("W", "reflection", "degrees", "radians", "states")
_NAMED = {"W": "W", "reflection": "reflection", "state_indices": "states"}
_log = logging.getLogger(__name__)


def _oriented(path: Path, data: np.ndarray, layout: str | None, elements: int | None) -> np.ndarray:
    rows, columns = data.shape
    if layout is None:
        if elements is not None and elements not in data.shape:
            raise InputError(
                f"{path} is {rows} x {columns} but the surface has {elements} elements; "
                "check the file, or set --elements"
            )
        if rows == columns or (elements is None and rows < columns):
            raise InputError(
                f"{path} is {rows} x {columns}, which reads either way; "
                f"add --layout {' or '.join(LAYOUTS)}"
            )
        layout = LAYOUTS[elements is not None and rows != elements]
    return data.T if layout == LAYOUTS[1] else data


def _to_W(path: Path, data: np.ndarray, values: str | None, states: States | None) -> np.ndarray:
    is_real = not np.iscomplexobj(data)
    if values is None:
        if is_real and not np.isin(data, (-1, 1)).all():
            raise InputError(
                f"{path} holds real numbers of unknown meaning; add --values "
                "degrees, radians, states (indices from 0) or reflection (amplitudes)"
            )
        if data.imag.any():
            _log.warning(
                "%s is read as W; add --values reflection if it holds physical coefficients", path
            )
        if data.imag.any() or not (
            states and len(states.values) == 2 and np.isin(data, (-1, 1)).all()
        ):
            return data
        # Signs stand for the two states: +1 for the first, -1 for the second.
        data, values = (1 - data.real) / 2, "states"
    if values in ("W", "reflection"):
        return data.conj() if values == "reflection" else data
    if data.imag.any():
        raise InputError(
            f"{path} holds complex numbers, not {values}; use --values W or reflection"
        )
    if values != "states":
        return np.asarray(
            np.exp(-1j * (np.radians(data.real) if values == "degrees" else data.real))
        )
    if states is None:
        raise InputError(f"{path} holds state indices; add --bits or --states to say what they are")
    if not np.isin(data, range(len(states.values))).all():
        raise InputError(
            f"{path}: state indices must be whole numbers from 0 to {len(states.values) - 1}"
        )
    return np.asarray(states.entries().numpy()[data.real.astype(int)])


def _contents(path: Path) -> Contents | Pattern:
    if path.suffix.lower() in (".pt", ".pth"):
        saved = read_checkpoint(path)
        return saved if isinstance(saved, Pattern) else Contents(path, {"": saved.numpy()}, {})
    if is_board_file(path):
        spacing = "/".join(map(repr, BOARD.spacing))
        about = {"values": "states", "elements": str(BOARD), "spacing": spacing, "states": "1/-1"}
        return Contents(path, {"": read_board(path)}, about | {"layout": LAYOUTS[0]})
    return read_arrays(path)


def load(
    path: AnyPath,
    *,
    elements: int | str | None = None,
    layout: str | None = None,
    values: str | None = None,
    variable: str | None = None,
    states: Any = None,
) -> Pattern:
    """Read a .pt, .npy, .npz, .mat or CSV file, or a board's command lines.

    Our own files describe themselves. For others, ``elements`` gives the surface, ``layout`` the
    orientation, ``values`` what the numbers are, ``variable`` which matrix, and ``states`` the
    coefficients that indices stand for. A complex matrix counts as W unless told otherwise.
    """
    path, states = readable(path), None if states is None else States.of(states)
    contents = _contents(path)
    if isinstance(contents, Pattern):
        return contents
    name, about = contents.pick(variable, "--variable", tuple(_NAMED)), contents.about
    data = finite_matrix(contents, name)
    both = variable is None and {"W", "reflection"} <= contents.arrays.keys()
    if both and not np.array_equal(data.conj(), finite_matrix(contents, "reflection")):
        raise InputError(
            f"{path}: W is not the conjugate of reflection; choose one with --variable"
        )

    with parsing(path, "pattern export"):
        numbers = {
            key: [complex(x) for x in about[key].split("/")]
            for key in ("spacing", "states", "range", "beta")
            if key in about
        }
        if states is None and "states" in numbers:
            states = States(tuple(numbers["states"]))
    shape = about.get("elements", elements)
    size = None if shape is None else math.prod(parse_elements(shape))
    if layout is None and name == "W" and data.shape[0] == data.shape[1]:
        layout = LAYOUTS[0]
    if layout is None and len(data) == size:
        layout = about.get("layout")
    data = _oriented(path, data, layout and choice("layout", layout, LAYOUTS), size)
    if len(data) != (size or len(data)):
        raise InputError(
            f"{path} has {len(data)} elements in this layout, not {size}; check --layout"
        )
    if name in ("", *_NAMED) and about.get("pilots", str(data.shape[1])) != str(data.shape[1]):
        raise InputError(
            f"{path} has {data.shape[1]} pilots but was exported with {about['pilots']}; "
            "export it again, or drop its irs_torch description"
        )
    check_size(*data.shape)

    # Other tools call either convention W, so that name alone settles nothing.
    if name != "W" or about or both:
        values = values or _NAMED.get(name) or about.get("values")
    W = torch.tensor(_to_W(path, data, values and choice("values", values, VALUES), states) + 0j)
    if values in ("degrees", "radians") and "beta" in numbers:
        W = W * math.sqrt(abs(numbers["beta"][0]))
    if not 1e-6 <= W.abs().max() <= PASSIVE:
        raise InputError(
            f"{path} has entries of size up to {W.abs().max():.3g}; scale a passive surface's to "
            "at most 1, or add --values if they are phases"
        )
    states = next((s for s in (states, States.uniform(1)) if s and s.holds(W)), None)
    with parsing(path, "pattern export"):
        across, down = (x.real for x in numbers.get("spacing", (0.5, 0.5)))
        surface = Surface(*parse_elements(shape or len(data)), (across, down))
        ends = np.real(numbers.get("range", [])).reshape(-1, 2)
    return Pattern(
        W=(states.entries()[states.nearest(W)] if states else W).contiguous(),
        surface=surface,
        sector=sector_for(surface, ends) if len(ends) else None,
        states=states,
    )
