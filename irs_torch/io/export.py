"""Write patterns and estimates for MATLAB, NumPy, a spreadsheet or a board.

A pattern is written as physical reflection coefficients, which are the conjugate of W.
"""

import io
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.io.binary import ABOUT, MARKED_HEADER, TAG, fingerprint
from irs_torch.io.files import AnyPath, check_target, csv_bytes, write
from irs_torch.io.opensourceris import BOARD, board_lines, is_tiled
from irs_torch.io.response import Response, as_response, played_on
from irs_torch.io.values import COMMANDS
from irs_torch.pattern import Pattern, with_groups
from irs_torch.physics.hardware import States
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError, choice
from irs_torch.utils.names import LAYOUTS
from irs_torch.utils.tensors import COMPLEX, as_pattern, as_tensor


def _about(pattern: Pattern, values: str) -> str:
    """One line from which ``load`` knows what the numbers mean."""
    entries: dict[str, Any] = {
        "values": [values],
        "layout": [LAYOUTS[0]],
        "elements": [pattern.surface],
        "pilots": [pattern.W.shape[1]],
        "spacing": pattern.surface.spacing,
        "beta": [pattern.beta],
        "range": pattern.sector and [end for ends in pattern.sector.ranges for end in ends],
        "states": pattern.states and [str(z).strip("()") for z in pattern.states.values],
        "groups": pattern.groups and pattern.groups.numbers,
        "wiring": None if pattern.wiring is None else pattern.wiring.tolist(),
    }
    return " ".join([TAG, *(f"{k}={'/'.join(map(str, x))}" for k, x in entries.items() if x)])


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


def _npy_bytes(data: np.ndarray, size: int = 118) -> bytes:
    """A standard .npy file of complex numbers, whose header is padded to ``size``."""
    header = repr({"descr": "<c16", "fortran_order": False, "shape": data.shape})[:-1] + ", }"
    opening = b"\x93NUMPY\x01\x00" + size.to_bytes(2, "little")
    return opening + header.ljust(size - 1).encode() + b"\n" + data.astype("<c16").tobytes()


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
    # Adding 0.0 turns -0.0 into 0.0.
    return _table(pattern, "degrees", np.angle(reflection, deg=True) * (reflection != 0) + 0.0)


def _states(pattern: Pattern) -> bytes:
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
    "npy": lambda pattern: _npy_bytes(_reflection(pattern), MARKED_HEADER - 10),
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
        about = {ABOUT: _about(pattern, "reflection"), "sha256": fingerprint(_reflection(pattern))}
        # A sidecar left over from a deleted .npy may be replaced without --force.
        text, replaces = f"{json.dumps(about, indent=1)}\n", overwrite or not path.exists()
        write(path.with_name(f"{path.name}.json"), text.encode(), overwrite=replaces)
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


def _csv(arrays: dict[str, Any]) -> bytes:
    count = len(next(iter(arrays.values())))
    rows: list[dict[str, Any]] = [{"measurement": i} for i in range(count)]
    for name, array in arrays.items():
        for (row, *index), value in np.ndenumerate(array):
            title = "_".join([name, *map(str, index)])
            if np.iscomplexobj(value):
                rows[row] |= {f"{title}_re": value.real.item(), f"{title}_im": value.imag.item()}
            else:
                rows[row][title] = value.item()
    return csv_bytes(rows)


def writer_for(path: Path, is_calibration: bool = False) -> Callable[[dict[str, Any]], bytes]:
    """The function that turns named arrays into the bytes of this kind of file."""
    writers: dict[str, Callable[[Any], bytes]] = {
        ".npz": npz_bytes,
        ".mat": mat_bytes,
        ".csv": _csv,
    }
    if is_calibration:
        writers[".npy"] = lambda x: _npy_bytes(x["calibration"])
        writers[".csv"] = lambda x: csv_bytes(
            [{"re": z.real, "im": z.imag} for z in x["calibration"].tolist()]
        )
    if path.suffix.lower() not in writers:
        raise InputError(f"{path} must end in {', '.join(writers)}")
    return writers[path.suffix.lower()]


def hop_beside(path: Path) -> Path:
    """The file that holds the shared hop of an estimate saved as CSV."""
    return path.with_name(f"{path.stem}_hop.npz")
