"""The OpenSourceRIS board's commands: one line a pilot, the top left element in the top bit.

Boards that tile a surface have one command each on that line, row by row from the top left.
"""

import re
from pathlib import Path

import numpy as np

from irs_torch.io.binary import reader_of
from irs_torch.io.tables import is_json, is_workbook, parse_json
from irs_torch.io.text import read_text
from irs_torch.physics.hardware import States, tiles_of
from irs_torch.physics.propagation.geometry import spacing_from_pitch
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import PRESETS

_PRESET = PRESETS["opensourceris"]
BOARD = Surface(16, 16, spacing_from_pitch(_PRESET.pitch_mm, _PRESET.frequency_ghz))
_CODES = re.compile(r"(?:['\"]?(?:[!#]?0x)?[0-9a-f]{64}(?:[\s,;|'\"]+|$))+", re.IGNORECASE)


def is_tiled(surface: Surface) -> bool:
    return not (surface.rows % BOARD.rows or surface.columns % BOARD.columns)


def is_board(surface: Surface, states: States | None) -> bool:
    """Whether such boards can play a setting."""
    return is_tiled(surface) and states is not None and len(states.values) == 2


def board_lines(bits: np.ndarray, surface: Surface = BOARD) -> str:
    """The commands for bits (elements, pilots), a line a pilot."""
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
    if not (shape and shape[0] > 1 and counts[0] > 1):
        shape = BOARD.rows, counts[0] * BOARD.columns
    surface = Surface(*shape, BOARD.spacing)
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
        # Without its zero bytes, UTF-16 is searched as ASCII.
        head = file.read(4096).replace(b"\0", b"").lower()
    is_text = not (reader_of(path) or is_workbook(path))
    return is_text and bool(re.search(rb'!0x|["#]0x[0-9a-f]{64}', head))


def read_board(path: Path, shape: tuple[int, int] | None = None) -> tuple[np.ndarray, Surface]:
    """Bits (elements, pilots) and their surface, from commands, JSON or a serial transcript.

    Of a transcript, the commands are read; if it has none, the answers to ?Pattern. If it logs
    the board's #OK, then a command without one failed, and must be followed by its retry.
    """
    if is_json(path, text := read_text(path).lower()):
        parse_json(path, text)
        found = re.findall(r'"!?(0x[^"]*)"', text)
        ids = re.findall(r'"id"\s*:\s*"?(\d{1,9})', text)
        if len(ids) == len(found):
            found = [found[i] for i in np.array(ids, int).argsort(kind="stable")]
        text = "\n".join(f"!{x}" for x in found)
    # After a reset, the board prints a banner that ends with #READY!.
    text = re.sub(r"(?m)(^(?![\"' ]*[!#]).*\n)*#ready!", lambda x: "\n" * x[0].count("\n"), text)
    mark = "!" if "!0x" in text else "#"
    awaits_ok = mark == "!" and "#ok" in text
    rows, pending = list[list[str]](), None
    for line, raw in enumerate(text.split("\n"), 1):
        word = raw.strip(" \t\"',;")
        own, where = codes(word), f"{path}, line {line}"
        if own and word.startswith(f"{mark}0x"):
            if pending not in (None, own):
                raise InputError(
                    f"{where}: the command before it has no #OK; delete it, or add the #OK"
                )
            if pending is None:
                rows.append(own)
            pending = own if awaits_ok else None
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
