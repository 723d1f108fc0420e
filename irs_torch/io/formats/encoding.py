"""Text as people save it: any usual encoding and line end."""

import re

from irs_torch.core.errors import InputError
from irs_torch.io.files import AnyPath, parsing, readable

LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""}
    | {"\x1a": "", "\u201c": '"', "\u201d": '"'}
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def codec_of(data: bytes) -> str | None:
    """One that keeps a byte order mark as a character; None for a legacy code page."""
    for codec in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith("\ufeff".encode(codec)):
            return codec
    if b"\0" in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def read_text(path: AnyPath) -> str:
    """The decoded file, with plain line ends."""
    path = readable(path)
    data = path.read_bytes()
    with parsing(path, "text file"):
        # Numbers and column names are the same in every legacy code page.
        codec = codec_of(data)
        text = data.decode(codec) if codec else data.decode("cp1252", errors="backslashreplace")
    if "\0" in text.rstrip("\0") or _CONTROL.search(text[:4096].rstrip("\0")):
        raise InputError(f"{path} is not text; save it as CSV")
    return re.sub(r"\r+\n|\r", "\n", text.rstrip("\0")).translate(LOOKALIKES)
