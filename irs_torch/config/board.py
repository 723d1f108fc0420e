"""From settings to the surface and what it can be set to."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from torch import Tensor

from irs_torch.config.settings import (
    ELEMENTS,
    Characterized,
    Datasheet,
    Dimensions,
    PatternFile,
    Settings,
    SurfaceSettings,
)
from irs_torch.io.arrays import opened
from irs_torch.io.patterns import describes_itself, load
from irs_torch.io.response import Response, as_response, calibration_of, check_fits
from irs_torch.io.states import as_states
from irs_torch.io.values import as_groups
from irs_torch.pattern import Pattern
from irs_torch.physics.hardware import Groups, States
from irs_torch.physics.propagation.geometry import spacing_from_pitch
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError, InputWarning
from irs_torch.utils.names import PRESETS, parse_elements
from irs_torch.utils.tensors import COMPLEX, as_tensor, power

Board = TypeVar("Board", bound=Datasheet)


def with_preset(given: Board) -> Board:
    """A known board's values, where the settings give no others."""
    if not given.preset:
        return given
    preset = Datasheet(**PRESETS[given.preset]._asdict())
    if given.given().keys() & {"states", "response"}:
        preset = replace(preset, bits=None)
    if given.spacing:
        preset = replace(preset, pitch_mm=None, frequency_ghz=None)
    return replace(given, **preset.given() | given.given(Datasheet))


def surface_of(shape: Dimensions) -> Surface:
    across, up = shape.spacing or (0.5, 0.5)
    if shape.pitch_mm:
        if not shape.frequency_ghz:
            raise InputError("pitch_mm needs frequency_ghz; give both, or spacing instead")
        across, up = spacing_from_pitch(shape.pitch_mm, shape.frequency_ghz)
    return Surface(*parse_elements(shape.elements or ELEMENTS), (across, up))


def response_of(board: Characterized) -> Response | None:
    return None if board.response is None else as_response(board.response)


def states_of(board: SurfaceSettings) -> States | None:
    """A response's are measured, so they take the place of a data sheet's."""
    if board.states is not None:
        told: States | None = as_states(board.states, with_preset(board).frequency_ghz)
    else:
        told = States.uniform(board.bits, board.beta or 1.0) if board.bits else None
    if not (response := response_of(board)):
        return told
    if told and len(told.values) != len(response.states):
        raise InputError(
            f"the response has {len(response.states)} states, not {len(told.values)}; "
            "drop bits and states"
        )
    return States.of(response.states)


def groups_of(board: Datasheet, surface: Surface) -> Groups | None:
    shape = surface.rows, surface.columns
    return None if board.groups is None else as_groups(board.groups, shape)


def factors_of(board: Settings, surface: Surface) -> Tensor | None:
    """Each element's own factor (elements,): the calibration, or else the response's."""
    if response := response_of(board):
        check_fits(response, surface)
    if (value := board.calibration) is None:
        return calibration_of(response, not board.bs_distance) if response else None
    value = opened(value).complex(("calibration",)) if isinstance(value, str) else value
    factors = as_tensor("calibration", value, COMPLEX, "cpu").detach().squeeze()
    if factors.shape not in ((surface.elements,), (surface.rows, surface.columns)):
        raise InputError(
            f"calibration has shape {tuple(factors.shape)} but the surface has {surface} "
            "elements; give one complex factor an element"
        )
    if not 1e-30 < power(factors).mean() < 1e30:
        raise InputError("calibration is all zeros, or huge; its factors should be near 1 in size")
    return factors.flatten().clone()


def load_with(path: str, given: Settings) -> Pattern:
    """Read a pattern file, with the settings as hints where the file is silent."""
    full = with_preset(given)
    hints: dict[str, Any] = given.given(PatternFile) | {"elements": full.elements}
    # The flags apply to every file of a command, so a file that describes itself ignores them.
    # But a bare matrix of ours needs the surface's shape to have columns and blocks.
    if describes_itself(path):
        hints = {} if given.groups is None else {"elements": full.elements}
    read = partial(load, path, groups=given.groups, **hints)
    if given.response is not None:
        return read(response=given.response)
    try:
        with warnings.catch_warnings():
            # The caller decides what to do about a pattern that is not made of the states.
            warnings.filterwarnings("ignore", ".* is not made of the given states", InputWarning)
            return read(states=states_of(given))
    except InputError:
        # A preset's ideal states stand in only for a file that has none of its own.
        if full.bits == given.bits:
            raise
        return read(states=states_of(full))
