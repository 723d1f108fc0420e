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


def _oriented(
    data: np.ndarray, shape: Shape | None, layout: str | None, own: str | None
) -> tuple[np.ndarray, str]:
    """A matrix or a stack with its pilots last, and its layout. ``own`` is that of its labels."""
    ways = {TALL: data, WIDE: np.moveaxis(data, 0, -1)}
    ways = {k: x for k, x in ways.items() if layout in (None, k)}
    if shape:
        ways = {k: x for k, x in ways.items() if x[..., 0].size == math.prod(shape)}
        if data.ndim == 3 and shape[0] > 1:
            # Pictures of columns x rows are turned, if none fit as they are.
            turned = {k: x.swapaxes(0, 1) for k, x in ways.items() if len(x) == shape[1]}
            ways = {k: x for k, x in ways.items() if len(x) == shape[0]} or turned
        if not ways:
            raise InputError(
                f"it is {sides(data)} but the surface has {Surface(*shape)} elements; "
                "check the file, --elements and --layout"
            )
    is_tall = data.ndim == 2 and len(data) > data.shape[1]
    if len(ways) > 1 and not (own or is_tall):
        raise InputError(
            f"it is {sides(data)}, so its pilots may come first or last; add "
            f"--layout {WIDE} (first) or {TALL} (last){'' if shape else ', or --elements'}"
        )
    if layout and own not in (None, layout):
        warn(f"the pattern is labelled as {own}, but is read as {layout}, as asked")
    chosen = own if own in ways else next(iter(ways))
    return ways[chosen], chosen


def _labelled_layout(block: Block, roles: list[str]) -> str | None:
    if "pilot" in roles or block.down == "cell" or block.across == "element":
        return WIDE
    return TALL if "element" in roles or len(roles) > 1 or block.across == "pilot" else None


def _is_drawn(data: np.ndarray, blanks: tuple[int, ...], shape: Shape) -> bool:
    """Whether a table draws the surface once for each pilot, with empty lines between."""
    if 1 in shape or data.shape[1:] != shape[1:] or len(data) % shape[0]:
        return False
    return {*blanks} - {0, len(data)} == {*range(shape[0], len(data), shape[0])}


def _starts_with_titles(data: np.ndarray) -> bool:
    """Even steps in the first row suggest angles or times, unless the next is a phase ramp too."""
    if data.ndim > 2 or len(data) < 5 or data.shape[1] < 4:
        return False
    steps, next_steps = np.diff(data[:2].real)
    bends = np.diff(next_steps)
    is_ramp = any(np.allclose(np.cos(x), 1) for x in (bends, np.radians(bends)))
    return bool(steps[0]) and np.allclose(steps, steps[0]) and not is_ramp


def _shaped(block: Block, shape: Shape | None, layout: str | None) -> tuple[np.ndarray, Shape, str]:
    """(elements, pilots), the surface's rows and columns, and how they were found."""
    data, roles = by_labels(block)
    if data.ndim > 2:
        data = data.squeeze()
    elif data.ndim == 2 and roles == ["row", "col"]:
        data = data[..., None]
    data = data.reshape(-1, 1) if data.ndim < 2 else data
    if data.ndim > 3:
        raise InputError(f"it holds an array of {sides(data)}; save a matrix or a stack")
    if block.is_untitled and not (layout or shape) and _starts_with_titles(data):
        raise InputError(
            f"its first row ({listed(data[0].real)}) may be titles; delete it, or add --elements"
        )
    own = _labelled_layout(block, roles)
    if shape and block.table and not layout and _is_drawn(data, block.table.blanks, shape):
        data, own = data.reshape(-1, *shape), WIDE
    data, layout = _oriented(data, shape, layout, own)
    if data.ndim == 3:
        return data.reshape(-1, data.shape[2]), (len(data), data.shape[1]), "a stack"
    shape = shape or (1, len(data))
    return data, shape, layout if 1 in shape else f"{layout}, numbered row by row"


def _contents(path: Path, request: Request, shape: Shape | None = None) -> Contents | Pattern:
    if path.suffix.lower() in TENSOR_ENDINGS and (saved := read_checkpoint(path)):
        return saved
    if not is_board_file(path):
        return read_arrays(path, request)
    bits, surface = read_board(path, shape)
    about = {
        "values": "states",
        "layout": TALL,
        "elements": str(surface),
        "spacing": "/".join(map(repr, BOARD.spacing)),
        "states": "1/-1",
    }
    return Contents(path, request, {"": Block(bits, said=("board commands",))}, about)


def describes_itself(path: AnyPath) -> bool:
    """Whether a file is one of ours, and so needs no ``layout``, ``values`` or ``variable``."""
    try:
        found = _contents(path := existing(path), Request(pattern=True))
    except InputError:
        return False
    if isinstance(found, Pattern):
        return True
    # Commands for several boards do not say how those are arranged.
    return found.about["elements"] == str(BOARD) if is_board_file(path) else bool(found.about)


def _agree(path: Path, flag: str, given: str | None, own: str | None) -> None:
    if given and own and given != own:
        raise InputError(f"{path} says that it holds {own}, not {given}; drop --{flag}")


def _shape(path: Path, own: Shape, elements: Any, is_bare: bool) -> Shape:
    """Reconcile a file's shape with ``elements``. A count or a bare matrix need only match size."""
    asked = own if elements is None else parse_elements(elements)
    is_count = str(elements).strip().isdigit()
    if math.prod(asked) == math.prod(own) and (asked == own or is_count or is_bare):
        return own if is_count else asked
    wanted = elements if is_count else "x".join(map(str, asked))
    raise InputError(f"{path} has {Surface(*own)} elements, not {wanted}; use one size and shape")


def _states_of(path: Path, W: torch.Tensor, given: States | None, *own: Any) -> States | None:
    """The first of the given and the file's own states that W is made of."""
    if given and not given.holds(W):
        warn(f"{path} is not made of the given states, and is read as it is")
    return next((x for x in (given, *own) if x and x.holds(W)), None)


def _values(contents: Contents, name: str, given: str | None) -> tuple[Any, bool]:
    """What the numbers are, and whether the file itself says so."""
    path, arrays, about = contents.path, contents.arrays, contents.about
    unit = arrays[name].unit
    has_both = contents.request.variable is None and {"W", "reflection"} <= arrays.keys()
    if has_both and not np.array_equal(arrays["W"].data.conj(), arrays["reflection"].data):
        raise InputError(
            f"{path}: W is not the conjugate of reflection; choose one with --variable"
        )
    # Other tools call either convention W, so that name alone settles nothing.
    named = _NAMED.get(name) if name != "W" or about or has_both else None
    described = about.get("values", "").replace(COMMANDS, "states")
    own = named or described or (unit if unit in ANGLES else None)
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
    # A stack of fractions that are not said to be phases or states may have an axis of re and im.
    raw = contents.arrays[name].data
    has_parts = values in (None, "W", "reflection") and raw.ndim > 2 and (raw.real % 1).any()
    block = contents.numbers(name, needs_complex=bool(has_parts))

    # An export's description gives the surface and the layout, and the flags must agree with it.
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
    if name == "W" and block.data.ndim == 2 and len(block.data) == block.data.shape[1]:
        layout = layout or TALL

    # On a known surface, a file may hold one value a group.
    given = as_groups(groups, shape) if shape and groups is not None else None
    lengths = block.data.shape
    is_grouped = given and len(lengths) < 3 and size not in lengths and given.count in lengths
    stored = (1, given.count) if given and is_grouped else shape
    with located(path):
        data, found, how = _shaped(block, stored, layout)
    shape = shape if shape and is_grouped else found
    surface, pilots = Surface(*shape, (across, down)), data.shape[1]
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
        # Indices are the board's commands, so its measured states and wiring apply.
        check_fits(board, surface)
        states, wiring = States.of(board.states), board.wiring
    if wiring is not None and values == "states" and len(data) == surface.elements:
        data = data[places_of(wiring).numpy()]
    values = values and choice("values", values, VALUES)
    data = by_element(data, own_groups or given)
    W, meaning = to_W(path, data, values, states or own_states, is_sure)
    W = W * math.sqrt(abs(numbers["beta"][0])) if values in ANGLES and "beta" in numbers else W
    states = _states_of(path, W, states, own_states, States.uniform(1))
    how += ", a value a group" if is_grouped else ""
    contents.report(name, how, meaning, f"{surface} elements, {pilots} pilots")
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
    path = existing(path)
    states = None if states is None else as_states(states)
    layout = layout and choice("layout", layout, LAYOUTS)
    values = values and choice("values", values, VALUES)
    shape = None if elements is None else parse_elements(elements)
    unit = values if values in ANGLES else ""
    request = Request(variable, size=shape and math.prod(shape), pattern=True, unit=unit)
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
