"""Read a pattern from any supported file, and ask where its meaning is in doubt."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from irs_torch.core.errors import InputError, choice, warn
from irs_torch.core.names import LAYOUTS, VALUES
from irs_torch.core.parsing import parse_elements
from irs_torch.io.arrays import Block, Contents, Request, is_matrix
from irs_torch.io.files import AnyPath, existing, parsing
from irs_torch.io.formats.any_file import TENSOR_ENDINGS, read_arrays
from irs_torch.io.patterns.checkpoint import read_checkpoint
from irs_torch.io.patterns.groups import as_groups, by_element
from irs_torch.io.patterns.layout import Shape, Shaped, shaped
from irs_torch.io.patterns.opensourceris import BOARD, is_board_file, read_board
from irs_torch.io.patterns.values import ANGLES, COMMANDS, check_passive, to_W
from irs_torch.io.states.load import as_states
from irs_torch.io.states.response import Response, as_response, check_fits, played_on
from irs_torch.io.tables.values import DIGITS
from irs_torch.model.hardware.groups import Groups
from irs_torch.model.hardware.states import States
from irs_torch.model.hardware.wiring import as_wiring, places_of
from irs_torch.model.patterns.phases import check_size
from irs_torch.model.sector import sector_for
from irs_torch.model.surface import Surface
from irs_torch.scenario.pattern import Pattern, with_groups

_NAMED = {"W": "W", "reflection": "reflection", "state_indices": "states"}


def _contents(path: Path, request: Request, shape: Shape | None = None) -> Contents | Pattern:
    if path.suffix.lower() in TENSOR_ENDINGS:
        saved = read_checkpoint(path)
        if isinstance(saved, Pattern):
            return saved
        wide = torch.complex128 if saved.is_complex() else torch.float64
        return Contents(path, request, {"": Block(saved.to(wide).numpy())}, {})
    if is_board_file(path):
        bits, surface = read_board(path, shape)
        spacing = "/".join(map(repr, BOARD.spacing))
        about = {"values": "states", "elements": str(surface), "spacing": spacing, "states": "1/-1"}
        boards = surface.elements // BOARD.elements
        block = Block(bits, said=("board commands", *[f"{boards} boards"] * (boards > 1)))
        return Contents(path, request, {"": block}, about | {"layout": LAYOUTS[0]})
    return read_arrays(path, request)


def describes_itself(path: AnyPath) -> bool:
    """Whether a file is one of ours, and so needs no ``layout``, ``values`` or ``variable``."""
    try:
        contents = _contents(existing(path), Request(pattern=True))
    except InputError:
        return False
    if isinstance(contents, Pattern):
        return True
    # Several boards' commands do not say how the boards stand.
    is_tiled = is_board_file(contents.path) and contents.about["elements"] != str(BOARD)
    return bool(contents.about) and not is_tiled


def _agree(path: Path, flag: str, given: str | None, own: str | None) -> None:
    if given and own and given != own:
        raise InputError(f"{path} says that it holds {own}, not {given}; drop --{flag}")


def _shape(path: Path, own: Shape, elements: Any, is_bare: bool) -> Shape:
    """A count fits any shape of its size, and a bare matrix takes any shape of its size."""
    asked = own if elements is None else parse_elements(elements)
    is_count = asked[0] == 1 and not isinstance(elements, tuple | list)
    is_count = is_count and str(elements).strip().isdigit()
    if math.prod(asked) == math.prod(own) and (asked == own or is_count or is_bare):
        return own if is_count else asked
    wanted = elements if is_count else "x".join(map(str, asked))
    raise InputError(f"{path} has {Surface(*own)} elements, not {wanted}; use one size and shape")


def _states_of(path: Path, W: torch.Tensor, given: States | None, *own: Any) -> States | None:
    if given and not given.holds(W):
        warn(f"{path} is not made of the given states, and is read as it is")
    return next((x for x in (given, *own) if x and x.holds(W)), None)


def _values(contents: Contents, name: str, given: str | None, has_both: bool) -> tuple[Any, bool]:
    """What the numbers are, and whether the file itself says so."""
    unit, about = contents.arrays[name].unit, contents.about
    # Other tools call either convention W, so that name alone settles nothing.
    named = _NAMED.get(name) if name != "W" or about or has_both else None
    own = named or about.get("values") or (unit if unit in ANGLES else None)
    own = "states" if own == COMMANDS else own
    if (about and name in ("", *_NAMED)) or (unit in ANGLES and not about):
        _agree(contents.path, "values", given, own)
    if unit == "polar" and given in (None, *ANGLES):
        return "reflection", True
    return given or own, bool(own) and (bool(about) or unit in ANGLES)


def _shaped(
    path: Path, block: Block, shape: Shape | None, layout: Any, groups: Groups | None
) -> Shaped:
    """A row an element; or else, on a known surface, a row a group."""
    try:
        return shaped(path, block, shape, layout)
    except InputError:
        if not (shape and groups and groups.count in block.data.shape):
            raise
    found = shaped(path, block, (1, groups.count), layout)
    return Shaped(found.data, shape, f"{found.how}, a value a group")


def _imported(
    contents: Contents,
    elements: Any,
    layout: Any,
    values: Any,
    states: Any,
    groups: Any,
    board: Response | None,
) -> Pattern:
    path, about, request = contents.path, contents.about, contents.request

    def fits(name: str, block: Block) -> bool:
        shape = block.data.squeeze().shape
        return request.size in (*shape, math.prod(shape[:2]), math.prod(shape[1:]))

    name = contents.pick(tuple(_NAMED), is_matrix, fits)
    block = contents.numbers(name)
    has_both = request.variable is None and {"W", "reflection"} <= contents.arrays.keys()
    if has_both and not np.array_equal(block.data.conj(), contents.numbers("reflection").data):
        raise InputError(
            f"{path}: W is not the conjugate of reflection; choose one with --variable"
        )
    with parsing(path, "pattern export"):
        numbers = {
            key: [complex(x) for x in about[key].split("/")]
            for key in ("spacing", "states", "range", "beta", "groups", "wiring")
            if key in about
        }
        own_states = States(tuple(numbers["states"])) if "states" in numbers else None
    shape = None if elements is None else parse_elements(elements)
    if "elements" in about:
        own = parse_elements(about["elements"])
        shape = _shape(path, own, elements, own[0] == 1 and "range" not in about)
    is_square = block.data.ndim == 2 and len(block.data) == block.data.shape[1]
    if about and block.data.shape[:1] == (math.prod(shape or block.data.shape[:1]),):
        if name in ("", *_NAMED):
            _agree(path, "layout", layout, about.get("layout"))
        layout = layout or about.get("layout")
    layout = layout or (LAYOUTS[0] if name == "W" and is_square else None)
    given = as_groups(groups, shape) if shape and groups is not None else None
    found = _shaped(path, block, shape, layout, given)
    given = given or (None if groups is None else as_groups(groups, found.shape))
    own_groups = as_groups(np.real(numbers["groups"]), found.shape) if "groups" in numbers else None
    pilots = found.data.shape[1]
    if name in ("", *_NAMED) and about.get("pilots", str(pilots)) != str(pilots):
        raise InputError(
            f"{path} has {pilots} pilots but was exported with {about['pilots']}; "
            "export it again, or drop its irs_torch description"
        )
    check_size(math.prod(found.shape), pilots)

    values, is_sure = _values(contents, name, values, has_both)
    values = values or ("states" if (states or board) and DIGITS in block.said else None)
    values = values and choice("values", values, VALUES)
    data, size = found.data, math.prod(found.shape)
    wiring = as_wiring(np.real(numbers["wiring"]), size) if "wiring" in numbers else None
    if board and values == "states":
        # Indices are what a board is sent, so the response says what they do.
        check_fits(board, Surface(*found.shape))
        states, wiring = States.of(board.states), board.wiring
    if wiring is not None and values == "states" and len(data) == size:
        data = data[places_of(wiring).numpy()]
    matrix, meaning = to_W(
        path, by_element(data, own_groups or given), values, states or own_states, is_sure
    )
    W = torch.tensor(matrix + 0j)
    if values in ANGLES and "beta" in numbers:
        W = W * math.sqrt(abs(numbers["beta"][0]))
    check_passive(path, W)
    states = _states_of(path, W, states, own_states, States.uniform(1))
    with parsing(path, "pattern export"):
        across, down = (x.real for x in numbers.get("spacing", (0.5, 0.5)))
        surface = Surface(*found.shape, (across, down))
        ends = np.real(numbers.get("range", [])).reshape(-1, 2)
    contents.report(name, found.how, meaning, f"{surface} elements, {pilots} pilots")
    pattern = Pattern(
        W=(states.entries()[states.nearest(W)] if states else W).contiguous(),
        surface=surface,
        sector=sector_for(surface, ends) if len(ends) else None,
        states=states,
        wiring=wiring,
    )
    return with_groups(path, with_groups(path, pattern, own_groups), given)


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
    size = math.prod(shape) if shape else None
    request = Request(
        variable, size=size, pattern=True, angle_unit=values if values in ANGLES else ""
    )
    saved = _contents(path, request, shape)
    if isinstance(saved, Contents):
        found = _imported(saved, elements, layout, values, states, groups, board)
        return played_on(found, board) if board else found
    if {layout, values, variable} - {None, LAYOUTS[0], "W"}:
        warn(f"{path} is a saved pattern, so layout, values and variable do not apply to it")
    own = saved.surface
    is_bare = own.rows == 1 and not (saved.settings or saved.sector or saved.mixture)
    surface = Surface(*_shape(path, (own.rows, own.columns), elements, is_bare), own.spacing)
    if groups is not None:
        saved = with_groups(path, saved, as_groups(groups, (surface.rows, surface.columns)))
    states = _states_of(path, saved.by_group, states, saved.states)
    saved = replace(saved, surface=surface, states=states)
    return played_on(saved, board) if board else saved
