"""The OpenSourceRIS board's commands: one line a pilot, the top left element in the top bit.

Boards that tile a surface have one command each on that line, row by row from the top left.
"""

import json
import re
from pathlib import Path

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.files import parsing
from irs_torch.io.formats.encoding import read_text
from irs_torch.model.hardware.presets import PRESETS, spacing_from_pitch
from irs_torch.model.hardware.wiring import tiles_of
from irs_torch.model.surface import Surface

_PRESET = PRESETS["opensourceris"]
BOARD = Surface(16, 16, spacing_from_pitch(_PRESET["pitch_mm"], _PRESET["frequency_ghz"]))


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


def _from_json(text: str) -> str:
    """The commands among a JSON file's strings, in the order of their ids if each has one."""
    commands = re.findall(r'"!?(0x[^"]*)"', text)
    ids = [int(x) for x in re.findall(r'"id"\s*:\s*"?(\d{1,9})', text)]
    if len(ids) == len(commands):
        commands = [commands[i] for i in np.argsort(ids, kind="stable")]
    return "\n".join(f"!{command}" for command in commands)


def _played(path: Path, place: str, lines: list[tuple[int, str]]) -> list[str]:
    """The settings in a dialogue with the board: its commands, or else its answers to ?Pattern.

    Where the board's #OK is logged, a command without one failed and changed nothing.
    """
    texts = [text for _, text in lines]
    marker = "!" if any(x.startswith("!0x") for x in texts) else "#"
    is_answered, found, pending = "#ok" in texts, [], None
    for line, text in lines:
        if text.startswith(f"{marker}0x"):
            if pending not in (None, text):
                raise InputError(
                    f"{path}, {place} {line}: the command before it has no #OK, so it may have "
                    "failed; delete it, or add the #OK"
                )
            found += [text[3:]] * (pending is None)
            pending = text if is_answered and marker == "!" else None
        elif text == "#ok":
            pending = None
        elif text.startswith("#0x") and found and text[3:] != found[-1]:
            raise InputError(
                f"{path}, {place} {line}: the board holds another setting than it was sent; "
                "delete the command that failed"
            )
    return found


def read_board(path: Path, shape: tuple[int, int] | None = None) -> tuple[np.ndarray, Surface]:
    """As ``from_codes``. Comments, banners, and titles above the first command are passed over."""
    whole, place = read_text(path).lower(), "line"
    if re.match(r'\s*(\{|\[\s*["{])', whole):
        with parsing(path, "JSON file"):
            json.loads(whole)
        whole, place = _from_json(whole), "command"
    lines: list[tuple[int, str]] = []
    stray, has_begun = 0, False
    for line, raw in enumerate([*whole.split("\n"), "#ok"], 1):
        text = raw.strip(" \t\"',;")
        is_setting = text.startswith(("!0x", "#0x")) and bool(codes(text))
        if is_setting or text == "#ok":
            if stray:
                raise InputError(
                    f"{path}, {place} {stray}: a command is !0x and 64 hex digits; mend it"
                )
            lines.append((line, text))
            has_begun |= is_setting
        elif text.endswith("#ready!") and not (stray and "0x" in whole.split("\n")[stray - 1]):
            stray = 0
        elif text and not text.startswith(("#", "?")) and (has_begun or "0x" in text):
            stray = stray or line
    if not (rows := _played(path, place, lines[:-1])):
        raise InputError(f"{path} holds no commands; each line is !0x and 64 hex digits")
    return from_codes(path, list(map(codes, rows)), shape)
