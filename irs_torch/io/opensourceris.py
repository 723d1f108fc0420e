"""The OpenSourceRIS board's commands: one line a pilot, the top left element in the top bit.

Boards that tile a surface have one command each on that line, row by row from the top left.
"""

import re
from pathlib import Path

import numpy as np

from irs_torch.io.tables import is_json, parse_json
from irs_torch.io.text import read_text
from irs_torch.physics.hardware import tiles_of
from irs_torch.physics.propagation.geometry import spacing_from_pitch
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import PRESETS

_PRESET = PRESETS["opensourceris"]
BOARD = Surface(16, 16, spacing_from_pitch(_PRESET.pitch_mm, _PRESET.frequency_ghz))


_CODES = re.compile(r"(?:['\"]?(?:[!#]?0x)?[0-9a-f]{64}(?:[\s,;|'\"]+|$))+", re.IGNORECASE)


def is_tiled(surface: Surface) -> bool:
    return not (surface.rows % BOARD.rows or surface.columns % BOARD.columns)


def board_lines(bits: np.ndarray, surface: Surface = BOARD) -> str:
    """From bits (elements, pilots)."""
    tiles = tiles_of(bits.T.reshape(-1, surface.rows, surface.columns), (BOARD.rows, BOARD.columns))
    packed = np.packbits(tiles.reshape(len(tiles), -1, BOARD.elements).astype(np.uint8), axis=2)
    return "".join(
        " ".join(f"!0x{x.tobytes().hex().upper()}" for x in row) + "\n" for row in packed
    )


def codes(text: str) -> list[str]:
    """The hex digits of each board, if the text is nothing but boards' settings."""
    return re.findall(r"[0-9a-f]{64}", text.lower()) if _CODES.fullmatch(text) else []


def from_codes(
    path: Path, rows: list[list[str]], shape: tuple[int, int] | None
) -> tuple[np.ndarray, Surface]:
    """Bits (elements, pilots) and their surface. Without a ``shape``, boards stand side by side."""
    if len(counts := sorted(set(map(len, rows)))) > 1:
        raise InputError(
            f"{path} has settings of {counts[0]} and of {counts[-1]} boards; "
            "give each board's command in every setting"
        )
    beside = BOARD.rows, counts[0] * BOARD.columns
    is_told = shape and shape[0] > 1 and counts[0] > 1
    surface = Surface(*(shape if shape and is_told else beside), BOARD.spacing)
    if surface.elements != counts[0] * BOARD.elements or not is_tiled(surface):
        raise InputError(
            f"{path} has commands for {counts[0]} boards of {BOARD}, which do not tile {surface} "
            "elements; give --elements for all together"
        )
    places = np.arange(surface.elements).reshape(surface.rows, -1)
    data = np.frombuffer(bytes.fromhex("".join(map("".join, rows))), np.uint8)
    bits = np.unpackbits(data.reshape(len(rows), -1), axis=1).T
    return bits[tiles_of(places, (BOARD.rows, BOARD.columns)).argsort(None)], surface


def is_board_file(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096)
    binary = head.startswith((b"\x93NUMPY", b"PK", b"MATLAB", b"\x89HDF"))
    return not binary and bool(
        re.search(rb'!0x|["#]0x[0-9a-f]{64}', head.replace(b"\0", b"").lower())
    )


def read_board(path: Path, shape: tuple[int, int] | None = None) -> tuple[np.ndarray, Surface]:
    """As ``from_codes``; from commands, from JSON, or from a dialogue with the board.

    A dialogue counts its commands, or else its answers to ?Pattern. Where the board's #OK is
    logged, a command without one failed, and changed nothing.
    """
    if is_json(path, text := read_text(path).lower()):
        parse_json(path, text)
        found, ids = re.findall(r'"!?(0x[^"]*)"', text), re.findall(r'"id"\s*:\s*"?(\d{1,9})', text)
        order = (
            np.array(ids, int).argsort(kind="stable")
            if len(ids) == len(found)
            else range(len(found))
        )
        text = "\n".join(f"!{found[i]}" for i in order)
    # After a reset, the board prints a banner that ends with #READY!.
    text = re.sub(r"(?m)(^(?![\"' ]*[!#]).*\n)*#ready!", lambda x: "\n" * x[0].count("\n"), text)
    mark, is_answered = "!" if "!0x" in text else "#", "#ok" in text
    rows, pending = list[list[str]](), None
    for line, raw in enumerate(text.split("\n"), 1):
        own, where = codes(word := raw.strip(" \t\"',;")), f"{path}, line {line}"
        if own and word.startswith(f"{mark}0x"):
            if pending not in (None, own):
                raise InputError(
                    f"{where}: the command before it has no #OK; delete it, or add the #OK"
                )
            rows = rows + [own] * (pending is None)
            pending = own if is_answered and mark == "!" else None
        elif own and rows and word.startswith("#") and own != rows[-1]:
            raise InputError(
                f"{where}: the board holds another setting than it was sent; delete that command"
            )
        elif word and not word.startswith(("#", "?")) and (rows or "0x" in word):
            raise InputError(f"{where}: a command is !0x and 64 hex digits; mend it")
        pending = None if word == "#ok" else pending
    if not rows:
        raise InputError(f"{path} holds no commands; each line is !0x and 64 hex digits")
    return from_codes(path, rows, shape)
