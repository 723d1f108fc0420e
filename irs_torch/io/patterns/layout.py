"""Turn a file's array into elements x pilots: from a matrix, a stack or a long table."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from irs_torch.core.errors import InputError, warn
from irs_torch.core.names import LAYOUTS
from irs_torch.io.arrays import Block, in_order, pivoted, sides

Shape = tuple[int, int]


@dataclass(frozen=True)
class Shaped:
    """The matrix, the surface's rows and columns, and how they were found."""

    data: np.ndarray
    shape: Shape
    how: str


def ordered(path: Path, block: Block) -> tuple[np.ndarray, str | None]:
    """The array in the order of its row labels, and the layout that the file itself names."""
    keys = block.keys
    places: list[str] = [k for k in ("row", "col") if k in keys]
    places = places if len(places) == 2 or "element" not in keys else ["element"]
    if len(roles := ["pilot"] * ("pilot" in keys) + places) > 1:
        return pivoted(path, block, roles), LAYOUTS["pilot" in roles]
    role = next((k for k in (*roles, "index") if k in keys), "")
    data = block.data[in_order(path, keys[role], "rows")] if role else block.data
    if role == "element" and np.ptp(keys[role]) + 1 != len(data):
        warn(f"{path} skips or repeats element numbers; its rows are taken as neighbours")
    if role == "pilot" or block.down == "cell" or block.across == "element":
        return data, LAYOUTS[1]
    return data, LAYOUTS[0] if role == "element" or block.across == "pilot" else None


def _from_stack(
    path: Path, data: np.ndarray, shape: Shape | None, layout: str | None, own: str | None
) -> Shaped:
    """``own`` is the layout that the file suggests."""
    faces = {LAYOUTS[0]: data.shape[:2], LAYOUTS[1]: data.shape[1:]}
    faces = {k: x for k, x in faces.items() if layout in (None, k)}
    fitting = [k for k, x in faces.items() if shape in (None, x, (1, math.prod(x)))]
    is_turned = not fitting
    fitting = fitting or [k for k, x in faces.items() if x[::-1] == shape]
    if not fitting:
        raise InputError(
            f"{path} is {sides(data)}, which is no stack of {'x'.join(map(str, shape or ()))} "
            "elements; check --elements and --layout"
        )
    if len(fitting) > 1 and own is None:
        raise InputError(
            f"{path} is {sides(data)}, so its pilots may come first or last; add "
            + "--elements ROWSxCOLUMNS, or " * (shape is None)
            + f"--layout {LAYOUTS[1]} (first) or {LAYOUTS[0]} (last)"
        )
    is_first = (own if len(fitting) > 1 else fitting[0]) == LAYOUTS[1]
    data = np.moveaxis(data, 0, -1) if is_first else data
    data = data.swapaxes(0, 1) if is_turned else data
    face = "columns x rows" if is_turned else "rows x columns"
    how = f"pilots x {face}" if is_first else f"{face} x pilots"
    return Shaped(data.reshape(-1, data.shape[2]), (data.shape[0], data.shape[1]), how)


def _pictures(path: Path, block: Block, data: np.ndarray, shape: Shape | None) -> np.ndarray | None:
    """A stack, if the table draws the surface once for each pilot with empty lines between."""
    if shape is None or 1 in shape or data.shape[1] != shape[1] or len(data) % shape[0]:
        return None
    if set(block.blanks) - {0, len(data)} != set(range(shape[0], len(data), shape[0])):
        return None
    if len(data) == math.prod(shape):
        warn(f"{path} is read as one picture of the surface a pilot; remove its empty lines if not")
    return data.reshape(-1, *shape)


def shaped(path: Path, block: Block, shape: Shape | None, layout: str | None) -> Shaped:
    data, own = ordered(path, block)
    data = data.squeeze() if data.ndim > 2 else data
    data = data.reshape(-1, 1) if data.ndim < 2 else data
    if data.ndim > 3:
        raise InputError(f"{path} holds an array of {sides(data)}; save a matrix or a stack")
    if data.ndim == 3:
        return _from_stack(path, data, shape, layout, own)
    if (pictures := _pictures(path, block, data, shape)) is not None:
        return _from_stack(path, pictures, shape, LAYOUTS[1], None)
    (rows, columns), size = data.shape, shape and math.prod(shape)
    if own and size not in (None, data.shape[LAYOUTS.index(own)]):
        own = None
    if layout and own and layout != own:
        warn(f"{path} is labelled as {own}, but is read as {layout}, as asked")
    if (layout := layout or own) is None:
        if size is not None and size not in data.shape:
            raise InputError(
                f"{path} is {rows} x {columns} but the surface has {size} elements; "
                "check the file, or set --elements"
            )
        if rows == columns or (size is None and rows < columns):
            raise InputError(
                f"{path} is {rows} x {columns}, which reads either way; "
                f"add --layout {' or '.join(LAYOUTS)}"
            )
        layout = LAYOUTS[size is not None and rows != size]
    data = data.T if layout == LAYOUTS[1] else data
    if len(data) != (size or len(data)):
        raise InputError(
            f"{path} has {len(data)} elements in this layout, not {size}; check --layout"
        )
    shape = shape or (1, len(data))
    return Shaped(data, shape, layout + ", numbered row by row" * (1 not in shape))
