"""Write a pattern for MATLAB, NumPy, a spreadsheet or a board. Exports are physical."""

import io
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.core.errors import InputError, choice
from irs_torch.core.names import LAYOUTS
from irs_torch.io.arrays import ABOUT, TAG
from irs_torch.io.files import AnyPath, check_target, write
from irs_torch.io.formats.npy import marked_bytes, sidecar
from irs_torch.io.patterns.opensourceris import BOARD, board_lines, is_tiled
from irs_torch.io.patterns.values import COMMANDS
from irs_torch.io.states.response import Response, as_response, played_on
from irs_torch.model.hardware.states import States
from irs_torch.model.surface import Surface
from irs_torch.model.tensors import COMPLEX, as_pattern, as_tensor
from irs_torch.scenario.pattern import Pattern, with_groups


def _joined(values: Iterable[complex]) -> str:
    return "/".join(repr(x).strip("()") for x in values)


def _about(pattern: Pattern, values: str) -> str:
    """One line from which ``load`` knows what the numbers mean."""
    surface = pattern.surface
    words = [TAG, f"values={values}", f"layout={LAYOUTS[0]}", f"elements={surface}"]
    words += [
        f"pilots={pattern.W.shape[1]}",
        f"spacing={_joined(surface.spacing)}",
        f"beta={pattern.beta!r}",
    ]
    if pattern.sector:
        words.append(f"range={_joined(end for r in pattern.sector.ranges for end in r)}")
    if pattern.states:
        words.append(f"states={_joined(pattern.states.values)}")
    if pattern.groups:
        words.append(f"groups={_joined(pattern.groups.numbers)}")
    if pattern.wiring is not None:
        words.append(f"wiring={_joined(pattern.wiring.tolist())}")
    return " ".join(words)


def _reflection(pattern: Pattern) -> np.ndarray:
    return as_pattern(pattern.reflection).detach().cpu().numpy()


def _indices(pattern: Pattern) -> np.ndarray:
    if (indices := pattern.state_indices) is None:
        raise InputError(
            "this pattern is not made of discrete states, and an export never rounds; "
            "design it with --bits or --states"
        )
    return indices.cpu().numpy()


def _variables(pattern: Pattern) -> dict[str, Any]:
    reflection = _reflection(pattern)
    found = {"reflection": reflection, "W": reflection.conj(), ABOUT: _about(pattern, "reflection")}
    if pattern.states:
        found |= {"state_indices": _indices(pattern), "states": np.array(pattern.states.values)}
    return found


def mat_bytes(variables: dict[str, Any]) -> bytes:
    """A v5 .mat file, without the date that would make equal results differ."""
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, variables, oned_as="column")
    return b"MATLAB 5.0 MAT-file, written by irs_torch".ljust(116) + buffer.getvalue()[116:]


def npz_bytes(variables: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **variables)
    return buffer.getvalue()


def _table(pattern: Pattern, values: str, data: np.ndarray) -> bytes:
    rows = [",".join(map(repr, row)) for row in data.tolist()]
    return "\n".join([f"# {_about(pattern, values)}", *rows, ""]).encode()


def _phases(pattern: Pattern) -> bytes:
    reflection = _reflection(pattern)
    if np.ptp(pattern.by_group.abs().numpy(force=True)) > 1e-9:
        raise InputError(
            "this pattern varies in amplitude, which phases cannot hold; "
            "use --format states, mat, npz or npy"
        )
    return _table(pattern, "degrees", np.angle(reflection, deg=True) * (reflection != 0) + 0.0)


def _states(pattern: Pattern) -> bytes:
    # An older release refuses this word, where it would take the places for the elements.
    return _table(pattern, "states" if pattern.wiring is None else COMMANDS, _indices(pattern))


def _board(pattern: Pattern) -> bytes:
    if not is_tiled(pattern.surface):
        raise InputError(
            f"the board has {BOARD} elements, not {pattern.surface}, and several tile no such one; "
            "design with --preset opensourceris"
        )
    if pattern.states and len(pattern.states.values) != 2:
        raise InputError(
            f"the board has 2 states, not {len(pattern.states.values)}; design with --bits 1"
        )
    return board_lines(_indices(pattern), pattern.surface).encode()


FORMATS: dict[str, Callable[[Pattern], bytes]] = {
    "mat": lambda pattern: mat_bytes(_variables(pattern)),
    "npz": lambda pattern: npz_bytes(_variables(pattern)),
    "npy": lambda pattern: marked_bytes(_reflection(pattern)),
    "csv": lambda pattern: _states(pattern) if pattern.states else _phases(pattern),
    "phases": _phases,
    "states": _states,
    "opensourceris": _board,
}


def export(
    pattern: Any,
    path: AnyPath,
    *,
    format: str | None = None,
    overwrite: bool = False,
    response: Response | AnyPath | None = None,
) -> None:
    """Write a ``Pattern`` or a matrix W. The format follows the file's ending unless given.

    ``csv`` is ``states`` for a pattern that has them, and otherwise ``phases`` in degrees. A
    pattern that the format cannot hold is refused. A .npy gets its description beside it, in
    ``NAME.npy.json``. With a ``response``, the pattern's own or this one, state indices are those
    of that board, in the order of its commands.
    """
    ending = Path(path).suffix.lower().lstrip(".")
    if format is None and ending not in FORMATS:
        raise InputError(f"{path} does not name a format; add --format {', '.join(FORMATS)}")
    format = choice("format", format or ending, FORMATS)
    if ending in ("mat", "npy", "npz", "pt") and ending != format:
        raise InputError(f"{path} is the wrong name for the format {format}; change its ending")
    if not isinstance(pattern, Pattern):
        W, binary = as_pattern(pattern), States.uniform(1)
        for_board = format == "opensourceris" and len(W) == BOARD.elements
        surface = BOARD if for_board else Surface(1, len(W))
        pattern = Pattern(W=W, surface=surface, states=binary if binary.holds(W) else None)
    if response is not None:
        pattern = played_on(pattern, as_response(response))
    path, data = Path(path), FORMATS[format](pattern)
    if format == "npy":
        check_target(path, data, overwrite)
        beside = sidecar(path, _reflection(pattern), _about(pattern, "reflection"))
        # A sidecar left over from a deleted .npy may be replaced without --force.
        write(*beside, overwrite=overwrite or not path.exists())
    write(path, data, overwrite=overwrite)


def board_command(reflection: Any, pattern: Pattern | None = None) -> str:
    """The OpenSourceRIS line, with its newline, that sets one user's physical coefficients (256,).

    ``pattern`` gives the board's groups, wiring and states; without it they are +1 and -1.

    >>> board_command([-1] + [1] * 255)[:8]
    '!0x80000'
    """
    W = as_tensor("reflection", reflection, COMPLEX).reshape(-1, 1).conj().resolve_conj()
    states = (pattern and pattern.states) or States.uniform(1)
    setting = Pattern(W=W, surface=BOARD, states=states)
    if pattern and len(W) == len(pattern.W):
        setting = with_groups("reflection", replace(setting, wiring=pattern.wiring), pattern.groups)
    if len(W) != BOARD.elements or not states.holds(setting.by_group):
        raise InputError("the board takes 256 of its two states; give one user's, with the pattern")
    return _board(setting).decode()
