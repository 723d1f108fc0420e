"""Read a pattern from any supported file, and ask where its meaning is in doubt."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from irs_torch.io.arrays import Contents, by_labels, is_matrix, read_arrays, sides
from irs_torch.io.binary import TENSOR_ENDINGS
from irs_torch.io.checkpoint import read_checkpoint
from irs_torch.io.columns import DIGITS, Block, Request
from irs_torch.io.files import AnyPath, existing, parsing
from irs_torch.io.opensourceris import BOARD, is_board_file, read_board
from irs_torch.io.response import Response, as_response, check_fits, played_on
from irs_torch.io.states import as_states
from irs_torch.io.titles import ANGLES
from irs_torch.io.values import COMMANDS, Shape, as_groups, by_element, to_W
from irs_torch.pattern import Pattern, with_groups
from irs_torch.physics.hardware import States, as_wiring, places_of
from irs_torch.physics.phases import check_size
from irs_torch.physics.sector import sector_for
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError, choice, listed, located, warn
from irs_torch.utils.names import LAYOUTS, VALUES, parse_elements, synonyms

_NAMED = {"W": "W", "reflection": "reflection", "state_indices": "states"}
TALL, WIDE = LAYOUTS


def _from_stack(
    data: np.ndarray, shape: Shape | None, layout: str | None, own: str | None
) -> np.ndarray:
    """(rows, columns, pilots). ``own`` is the layout that the file suggests."""
    stacks = {
        k: x for k, x in ((TALL, data), (WIDE, np.moveaxis(data, 0, -1))) if layout in (None, k)
    }
    fitting = {k: x for k, x in stacks.items() if shape in (None, x.shape[:2], (1, x[..., 0].size))}
    if not (
        fitting := fitting
        or {k: x.swapaxes(0, 1) for k, x in stacks.items() if x.shape[1::-1] == shape}
    ):
        raise InputError(
            f"it is {sides(data)}, which is no stack of the surface; check --elements and --layout"
        )
    if len(fitting) > 1 and own is None:
        raise InputError(
            f"it is {sides(data)}, so its pilots may come first or last; add "
            + "--elements ROWSxCOLUMNS, or " * (shape is None)
            + f"--layout {WIDE} (first) or {TALL} (last)"
        )
    return fitting[own if own in fitting else next(iter(fitting))]


def _shaped(block: Block, shape: Shape | None, layout: str | None) -> tuple[np.ndarray, Shape, str]:
    """(elements, pilots), the surface's rows and columns, and how they were found."""
    data, roles = by_labels(block)
    is_wide = "pilot" in roles or block.down == "cell" or block.across == "element"
    own = (
        WIDE
        if is_wide
        else TALL
        if "element" in roles or roles[1:] or block.across == "pilot"
        else None
    )
    data = (
        data[..., None]
        if roles == ["row", "col"] and data.ndim == 2
        else data.squeeze()
        if data.ndim > 2
        else data
    )
    data = data.reshape(-1, 1) if data.ndim < 2 else data
    if data.ndim > 3:
        raise InputError(f"it holds an array of {sides(data)}; save a matrix or a stack")
    # A table may draw the surface once for each pilot, with empty lines between.
    if (
        shape
        and block.table
        and 1 not in shape
        and data.shape[1:] == shape[1:]
        and not len(data) % shape[0]
    ):
        is_drawn = {*block.table.blanks} - {0, len(data)} == {*range(shape[0], len(data), shape[0])}
        data, layout = (
            (data.reshape(-1, *shape), WIDE) if is_drawn and not layout else (data, layout)
        )
    if data.ndim == 3:
        data = _from_stack(data, shape, layout, own)
        return data.reshape(-1, data.shape[2]), (data.shape[0], data.shape[1]), "a stack"
    (rows, columns), size = data.shape, shape and math.prod(shape)
    own = own if own and size in (None, data.shape[own == WIDE]) else None
    if layout and own and layout != own:
        warn(f"the pattern is labelled as {own}, but is read as {layout}, as asked")
    if block.is_untitled and not (layout or size) and min(rows - 1, columns) > 3:
        # Even steps suggest angles or times, unless the next row is a ramp of phases too.
        first, second = np.diff(data[:2].real)
        if (
            first[0]
            and np.allclose(first, first[0])
            and not np.allclose(np.cos(np.radians(np.diff(second))), 1)
            and not np.allclose(np.cos(np.diff(second)), 1)
        ):
            raise InputError(
                f"its first row ({listed(data[0].real)}) may be titles; "
                "delete it, or add --elements"
            )
    if not (layout := layout or own):
        if size and size not in data.shape:
            raise InputError(
                f"it is {rows} x {columns} but the surface has {size} elements; "
                "check the file, or set --elements"
            )
        if rows == columns or (not size and rows < columns):
            raise InputError(
                f"it is {rows} x {columns}, which reads either way; add --layout {TALL} or {WIDE}"
            )
        layout = WIDE if size and rows != size else TALL
    if len(data := data.T if layout == WIDE else data) != (size or len(data)):
        raise InputError(f"it has {len(data)} elements in this layout, not {size}; check --layout")
    return (
        data,
        shape or (1, len(data)),
        layout + ", numbered row by row" * (1 not in (shape or [1])),
    )


def _contents(path: Path, request: Request, shape: Shape | None = None) -> Contents | Pattern:
    if path.suffix.lower() in TENSOR_ENDINGS:
        saved = read_checkpoint(path)
        return (
            saved if isinstance(saved, Pattern) else Contents(path, request, {"": Block(saved)}, {})
        )
    if not is_board_file(path):
        return read_arrays(path, request)
    bits, surface = read_board(path, shape)
    about = {"values": "states", "elements": str(surface), "states": "1/-1", "layout": TALL}
    about["spacing"] = "/".join(map(repr, BOARD.spacing))
    return Contents(path, request, {"": Block(bits, said=("board commands",))}, about)


def describes_itself(path: AnyPath) -> bool:
    """Whether a file is one of ours, and so needs no ``layout``, ``values`` or ``variable``."""
    try:
        found = _contents(path := existing(path), Request(pattern=True))
    except InputError:
        return False
    # Several boards' commands do not say how the boards stand.
    return isinstance(found, Pattern) or bool(
        found.about and (not is_board_file(path) or found.about["elements"] == str(BOARD))
    )


def _agree(path: Path, flag: str, given: str | None, own: str | None) -> None:
    if given and own and given != own:
        raise InputError(f"{path} says that it holds {own}, not {given}; drop --{flag}")


def _shape(path: Path, own: Shape, elements: Any, is_bare: bool) -> Shape:
    """A count fits any shape of its size, and a bare matrix takes any shape of its size."""
    asked = own if elements is None else parse_elements(elements)
    is_count = str(elements).strip().isdigit()
    if math.prod(asked) == math.prod(own) and (asked == own or is_count or is_bare):
        return own if is_count else asked
    wanted = elements if is_count else "x".join(map(str, asked))
    raise InputError(f"{path} has {Surface(*own)} elements, not {wanted}; use one size and shape")


def _states_of(path: Path, W: torch.Tensor, given: States | None, *own: Any) -> States | None:
    if given and not given.holds(W):
        warn(f"{path} is not made of the given states, and is read as it is")
    return next((x for x in (given, *own) if x and x.holds(W)), None)


def _values(contents: Contents, name: str, given: str | None) -> tuple[Any, bool]:
    """What the numbers are, and whether the file itself says so."""
    path, unit, about = contents.path, contents.arrays[name].unit, contents.about
    has_both = contents.request.variable is None and {"W", "reflection"} <= contents.arrays.keys()
    if has_both and not np.array_equal(
        contents.arrays["W"].data.conj(), contents.arrays["reflection"].data
    ):
        raise InputError(
            f"{path}: W is not the conjugate of reflection; choose one with --variable"
        )
    # Other tools call either convention W, so that name alone settles nothing.
    named = _NAMED.get(name) if name != "W" or about or has_both else None
    own = (
        named
        or about.get("values", "").replace(COMMANDS, "states")
        or (unit if unit in ANGLES else None)
    )
    if (about and name in ("", *_NAMED)) or (unit in ANGLES and not about):
        _agree(path, "values", given, own)
    if unit == "polar" and given in (None, *ANGLES):
        return "reflection", True
    return given or own, bool(own) and (bool(about) or unit in ANGLES)


def _imported(
    contents: Contents,
    elements: Any,
    layout: Any,
    values: Any,
    states: Any,
    groups: Any,
    board: Response | None,
) -> Pattern:
    path, about, size = contents.path, contents.about, contents.request.size

    def fits(block: Block) -> bool:
        shape = block.data.squeeze().shape
        return size in (*shape, math.prod(shape[:2]), math.prod(shape[1:]))

    name = contents.pick(tuple(_NAMED), is_matrix, fits)
    values, is_sure = _values(contents, name, values)
    # Real numbers that are neither phases, states nor signs are the parts of complex ones.
    raw = contents.arrays[name].data
    block = contents.numbers(
        name, values in (None, "W", "reflection") and raw.ndim > 2 and bool((raw.real % 1).any())
    )
    with parsing(path, "pattern export"):
        lists = ("spacing", "states", "range", "beta", "groups", "wiring")
        numbers = {k: np.array(about[k].split("/"), complex) for k in lists if k in about}
        own_states = States(tuple(numbers["states"].tolist())) if "states" in numbers else None
        across, down = numbers.get("spacing", np.full(2, 0.5)).real.tolist()
        ends = numbers.get("range", np.zeros(0)).real.reshape(-1, 2)
    shape = None if elements is None else parse_elements(elements)
    if "elements" in about:
        own = parse_elements(about["elements"])
        shape = _shape(path, own, elements, own[0] == 1 and "range" not in about)
    if about and len(block.data) == math.prod(shape or block.data.shape[:1]):
        _agree(path, "layout", layout, about.get("layout") if name in ("", *_NAMED) else None)
        layout = layout or about.get("layout")
    layout = layout or (
        TALL if name == "W" and len({*block.data.shape}) == block.data.ndim - 1 == 1 else None
    )
    given = as_groups(groups, shape) if shape and groups is not None else None
    # On a known surface, a file may hold one value a group.
    is_grouped = (
        given
        and size not in block.data.shape
        and given.count in block.data.shape
        and block.data.ndim < 3
    )
    with located(path):
        data, found, how = _shaped(
            block, (1, given.count) if given and is_grouped else shape, layout
        )
    surface = Surface(*(shape if shape and is_grouped else found), (across, down))
    shape, pilots = (surface.rows, surface.columns), data.shape[1]
    given = given or (None if groups is None else as_groups(groups, shape))
    own_groups = as_groups(numbers["groups"].real, shape) if "groups" in numbers else None
    if name in ("", *_NAMED) and about.get("pilots", str(pilots)) != str(pilots):
        raise InputError(
            f"{path} has {pilots} pilots but was exported with {about['pilots']}; "
            "export it again, or drop its irs_torch description"
        )
    check_size(surface.elements, pilots)

    values = values or ("states" if (states or board) and DIGITS in block.said else None)
    wiring = as_wiring(numbers["wiring"].real, surface.elements) if "wiring" in numbers else None
    if board and values == "states":
        # Indices are what a board is sent, so the response says what they do.
        check_fits(board, surface)
        states, wiring = States.of(board.states), board.wiring
    if wiring is not None and values == "states" and len(data) == surface.elements:
        data = data[places_of(wiring).numpy()]
    values = values and choice("values", values, VALUES)
    W, meaning = to_W(
        path, by_element(data, own_groups or given), values, states or own_states, is_sure
    )
    W = W * math.sqrt(abs(numbers["beta"][0])) if values in ANGLES and "beta" in numbers else W
    states = _states_of(path, W, states, own_states, States.uniform(1))
    contents.report(
        name,
        how + ", a value a group" * bool(is_grouped),
        meaning,
        f"{surface} elements, {pilots} pilots",
    )
    W = (states.entries()[states.nearest(W)] if states else W).contiguous()
    sector = sector_for(surface, ends) if len(ends) else None
    pattern = Pattern(W=W, surface=surface, sector=sector, states=states, wiring=wiring)
    return with_groups(path, with_groups(path, pattern, own_groups), given)


@synonyms
def load(
    path: AnyPath,
    *,
    elements: int | str | None = None,
    layout: str | None = None,
    values: str | None = None,
    variable: str | None = None,
    states: Any = None,
    groups: Any = None,
    response: Response | AnyPath | None = None,
) -> Pattern:
    """Read a .pt, .npy, .npz, .mat, .xlsx, JSON or CSV file, or a board's command lines.

    Our own files describe themselves, and a hint that contradicts one is refused. For others,
    ``elements`` gives the surface, ``layout`` the orientation, ``values`` what the numbers are,
    ``variable`` which matrix, and ``states`` the coefficients that indices stand for, or their
    files. A complex matrix counts as W unless told otherwise. What was taken is logged at INFO.
    With ``groups`` and ``elements``, the file may hold one value a group.

    With a ``response``, state indices count as the commands that its board was sent, and any other
    pattern as what the elements should reflect.
    """
    board = None if response is None else as_response(response)
    path, states = existing(path), None if states is None else as_states(states)
    layout = layout and choice("layout", layout, LAYOUTS)
    values = values and choice("values", values, VALUES)
    shape = None if elements is None else parse_elements(elements)
    request = Request(
        variable,
        size=shape and math.prod(shape),
        pattern=True,
        unit=values if values in ANGLES else "",
    )
    if isinstance(found := _contents(path, request, shape), Contents):
        found = _imported(found, elements, layout, values, states, groups, board)
    else:
        if {layout, values, variable} - {None, TALL, "W"}:
            warn(f"{path} is a saved pattern, so layout, values and variable do not apply to it")
        own = found.surface
        is_bare = own.rows == 1 and not (found.settings or found.sector or found.mixture)
        shape = _shape(path, (own.rows, own.columns), elements, is_bare)
        found = found if groups is None else with_groups(path, found, as_groups(groups, shape))
        states = _states_of(path, found.by_group, states, found.states)
        found = replace(found, surface=Surface(*shape, own.spacing), states=states)
    return played_on(found, board) if board else found
