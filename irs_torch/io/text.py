"""Decode a text file, and parse the numbers in its cells."""

import cmath
import math
import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from charset_normalizer import from_bytes

from irs_torch.io.files import AnyPath, readable
from irs_torch.utils.errors import InputError

# Digits and ASCII titles are the same in every legacy code page, so cp1252 serves for all.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_LOOKALIKES = str.maketrans("\u2212\u2013\u00a0\u201c\u201d", '-- ""', "\ufeff\u200b\x1a")
_REAL = r"(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_REAL}(?:[ij]|[+-](?:{_REAL})?[ij])?")
_SPACED_COMPLEX = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_REAL}[ij])", re.IGNORECASE)
_LOST = re.compile(r"|--?|\u2014|\?|#?n/?a|lost|null|none|missing|timeout|\(?[-+]?nan([-+].*j)?\)?")
_WITH_UNIT = re.compile(r"(.*[\d.]) ?(dbm|db|mw|w|v|deg|\u00b0|rad|[kmg]?hz)")
# A whole setting as hex or digits. A title such as e100 is valid hex, and must not match.
_CODE = r"'?(?:[!#]?0x|(?![a-f]\d+$)(?=\w{4}))[0-9a-f]+"
CODE = re.compile(_CODE, re.IGNORECASE)
# Several values in one cell: such codes, or a list with or without brackets.
PACKED = re.compile(
    rf"{_CODE}(?:[ ,;]+{_CODE})*|\[[-+\d\s.(\[ntf].*\]|\(?([-+\d.]+[ ,;]+){{3,}}[-+\d.]+\)?",
    re.IGNORECASE | re.DOTALL,
)
_WORDS = {
    **dict.fromkeys(("-inf", "-infinity", "-\u221e"), -math.inf),
    **dict.fromkeys(("true", "np.true_", "wahr", "vrai"), 1.0),
    **dict.fromkeys(("false", "np.false_", "falsch", "faux"), 0.0),
}


def decoded(data: bytes) -> str:
    """The text, with Unix line ends and with ASCII minus signs, spaces and quotes."""
    # The library scores a table of numbers as noise, so accept any score and prefer valid UTF-8.
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=100)
    text = str(max(matches, key=lambda x: x.encoding == "utf_8" and b"\0" not in data))
    return re.sub(r"\r+\n?", "\n", text.rstrip("\0")).translate(_LOOKALIKES)


def read_text(path: AnyPath) -> str:
    if re.search(r"[\x00-\x08\x0e-\x19]", text := decoded(readable(path).read_bytes())):
        raise InputError(
            f"{path} is not text, and its name gives no other format; save it as CSV or .xlsx, "
            "or end the name of raw I and Q in .cf32, .cf64 or .cs16"
        )
    return text


def closed_up(text: str) -> str:
    """Rewrite ``1 + 2i`` as ``1+2i``, since spaces may separate cells."""
    return _SPACED_COMPLEX.sub(r"\1", text) if " + " in text or " - " in text else text


def number(cell: str) -> complex | None:
    """A float from ``1.5`` or ``1,5``; a complex from ``1+2i`` or ``(1+2j)``; or else None."""
    text = unicodedata.normalize("NFKC", cell).lower().lstrip("' ").replace("*", "")
    # Python brackets complex numbers. Around a real one, a spreadsheet means a minus sign.
    text = re.sub(r"^\((.*[ij])\)$", r"\1", re.sub(r" *\+? *([+-]) *", r"\1", text))
    if not _NUMBER.fullmatch(text):
        return None
    value = complex(text.replace(",", ".").replace("i", "j"))
    return (value if text[-1] in "ij" else value.real) if cmath.isfinite(value) else None


@lru_cache(2**12)
def reading(cell: str) -> tuple[complex | None, str]:
    """A number, NaN for a lost one, or None for anything else; and the unit after it."""
    if _LOST.fullmatch(text := cell.lower()):
        return math.nan, ""
    match = _WITH_UNIT.fullmatch(text)
    return (number(match[1]), match[2]) if match else (_WORDS.get(text, number(text)), "")


@lru_cache(2**12)
def kind(cell: str) -> str:
    """Either "number", "lost" or "word". A whole setting or a list counts as a number."""
    if (value := reading(cell)[0]) is None:
        return "number" if PACKED.fullmatch(cell) else "word"
    return "lost" if cmath.isnan(value) else "number"


def counts(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    first = reading(cells[0])[0] if len(cells) > 2 else None
    return first in (0, 1) and all(reading(x)[0] == first + i for i, x in enumerate(cells))


def items(cell: str) -> list[str] | None:
    """The items of a list such as ``[1.5, 2]`` or ``[1,5; 2]``; None for any other cell."""
    if not (cell.startswith("[") and cell.endswith("]")):
        return None
    # NumPy prints a list of its scalars with their type.
    text = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", cell[1:-1]).replace("'", "").strip()
    # Where anything else separates the items, a comma between digits is a decimal mark.
    return re.split(r"\s*(?:;|,\s)\s*|\s+" if re.search(r"[;\s]", text) else ",", text)
