"""What one cell of a table holds."""

import math
import re
from enum import Enum

from irs_torch.io.formats.text import items, number

_LOST = re.compile(
    r"|-{1,2}|\u2014|\?|#?n/?a|lost|null|none|missing|timeout|\(?[-+]?nan([-+].*[ij])?\)?"
)
_INFINITE = re.compile(r"([-+]?)(inf|infinity|\u221e)")
_WITH_UNIT = re.compile(r"(.*[\d.]) ?(dbm|db|mw|w|deg|\u00b0|rad)")
_STAMP = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}\b.*|\d{4}-\d\d-\d\dt.*|\d+:\d\d.*")
# Digits and signs that make no number, and a spreadsheet's errors. A title such as e0 is neither.
_BROKEN = re.compile(r"(?![eij]\d+$)(?=.*\d)[-+()\d.,\s*%'/eij]+|#[#a-z/0]*[#!?]")


class Kind(Enum):
    NUMBER = "number"
    QUANTITY = "a number with its unit"
    BROKEN = "meant as a number"
    STAMP = "a date or a time"
    WORD = "word"
    # Empty, lost, infinite, or a lone i or j, which may be a title or a number.
    NEUTRAL = "neutral"


def is_lost(cell: str) -> bool:
    return bool(_LOST.fullmatch(cell.lower()))


def unit_of(cell: str) -> str:
    """``dbm`` from ``-61.5 dBm``; empty if the cell is not a number with a unit."""
    match = _WITH_UNIT.fullmatch(cell.lower())
    return match[2] if match and number(match[1]) is not None else ""


def kind_of(cell: str) -> Kind:
    text = cell.lower()
    if (inside := items(text)) and kind_of(inside[0].lstrip("[")) != Kind.WORD:
        return Kind.NUMBER
    if is_lost(text) or text in ("i", "j") or _INFINITE.fullmatch(text):
        return Kind.NEUTRAL
    if number(text) is not None:
        return Kind.NUMBER
    if unit_of(text):
        return Kind.QUANTITY
    if _STAMP.fullmatch(text):
        return Kind.STAMP
    return Kind.BROKEN if _BROKEN.fullmatch(text) else Kind.WORD


def reading(cell: str, lossy: bool = False) -> complex | None:
    """The cell's number, without its unit. If ``lossy``, also NaN for a lost one, and -inf."""
    value = number(cell)
    if value is None and (unit := unit_of(cell)):
        return number(cell[: -len(unit)])
    if value is None and lossy:
        infinite = _INFINITE.fullmatch(cell.lower())
        return math.nan if is_lost(cell) else -math.inf if infinite and infinite[1] == "-" else None
    return value


def is_imaginary(cell: str) -> bool:
    """Whether a number is written with an imaginary part."""
    return cell.rstrip(")] ").endswith(("i", "j", "I", "J"))


def whole_numbers(cells: list[str]) -> list[int] | None:
    """The numbers of ``3``, ``3.0`` or ``pilot 3``; None unless every cell has one, alike."""
    values = [number(cell) for cell in cells]
    if all(x is not None and x == round(x.real) and abs(x) < 1e15 for x in values):
        return [round(x.real) for x in values if x is not None]
    named = [re.fullmatch(r"([a-z_# ]+-?)(\d{1,9})", cell.lower()) for cell in cells]
    if all(named) and len({x[1] for x in named if x}) == 1:
        return [int(x[2]) for x in named if x]
    return None
