"""The OpenSourceRIS board's commands: one line a pilot, the top left element in the top bit."""

import json
import re
from pathlib import Path

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.files import parsing
from irs_torch.io.formats.encoding import read_text
from irs_torch.model.hardware.presets import PRESETS, spacing_from_pitch
from irs_torch.model.surface import Surface

_PRESET = PRESETS["opensourceris"]
BOARD = Surface(16, 16, spacing_from_pitch(_PRESET["pitch_mm"], _PRESET["frequency_ghz"]))


def board_lines(bits: np.ndarray) -> str:
    """From bits (256, pilots)."""
    packed = np.packbits(bits.T.astype(np.uint8), axis=1)
    return "".join(f"!0x{row.tobytes().hex().upper()}\n" for row in packed)


def is_board_file(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096)
    binary = head.startswith((b"\x93NUMPY", b"PK", b"MATLAB", b"\x89HDF"))
    return not binary and bool(re.search(rb'!0x|"0x[0-9a-f]{64}', head.replace(b"\0", b"").lower()))


def _from_json(text: str) -> str:
    """The commands among a JSON file's strings, in the order of their ids if each has one."""
    commands = re.findall(r'"!?(0x[^"]*)"', text)
    ids = [int(x) for x in re.findall(r'"id"\s*:\s*"?(\d{1,9})', text)]
    if len(ids) == len(commands):
        commands = [commands[i] for i in np.argsort(ids, kind="stable")]
    return "\n".join(f"!{command}" for command in commands)


def read_board(path: Path) -> np.ndarray:
    """Bits (256, pilots). Comments, and title lines above the first command, are passed over."""
    rows: list[bytes] = []
    whole, place = read_text(path).lower(), "line"
    if re.match(r'\s*(\{|\[\s*["{])', whole):
        with parsing(path, "JSON file"):
            json.loads(whole)
        whole, place = _from_json(whole), "command"
    for line, raw in enumerate(whole.split("\n"), 1):
        text = raw.strip(" \t\"',;")
        if match := re.fullmatch(r"!0x([0-9a-f]{64})", text):
            rows.append(bytes.fromhex(match[1]))
        elif text and not text.startswith("#") and (rows or "0x" in text):
            raise InputError(f"{path}, {place} {line}: a command is !0x and 64 hex digits; mend it")
    if not rows:
        raise InputError(f"{path} holds no commands; each line is !0x and 64 hex digits")
    return np.unpackbits(np.frombuffer(b"".join(rows), np.uint8).reshape(-1, 32), axis=1).T
