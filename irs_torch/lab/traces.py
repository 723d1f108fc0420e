"""A meter's reply that holds many points: as text, or as an IEEE 488.2 block."""

import re
from collections.abc import Sequence

import numpy as np

from irs_torch.lab.replies import Replies, Unreadable, answers, level_in
from irs_torch.physics.receivers.interface import OUT_OF_RANGE
from irs_torch.utils import limits
from irs_torch.utils.errors import optional

_BLOCK = re.compile(r"\s*(?:\+?1\s*[;\n]\s*)?(?=#\d)")
_NUMBERS = re.compile(r"(?:[-+\d.e,;\s\[\]]|nan)+", re.IGNORECASE)
# Three numbers a point, as text.
MOST_BYTES = 3 * 32 * limits.READING_VALUES


def block_span(text: str) -> tuple[int, int] | None:
    """Where a block's data begin in a reply, and how many bytes they are; -1 if that is unsaid."""
    if not (match := _BLOCK.match(text)):
        return None
    util, head = optional("pyvisa.util", "lab", "a block"), text[match.end() :][:11]
    try:
        start, size = util.parse_ieee_block_header(head.encode("latin-1", "replace"))
    except ValueError:
        return None
    return match.end() + start, min(size, MOST_BYTES + 1)


class Traces(Replies):
    """``words`` say what the numbers of each point are, and ``datatype`` how a block holds them."""

    def __init__(
        self,
        units: str | None,
        words: Sequence[str] = (),
        is_guessed: bool = False,
        datatype: str | None = None,
    ) -> None:
        super().__init__(units, words, is_guessed)
        self._datatype = datatype

    def _block(self, text: str, start: int, size: int) -> np.ndarray:
        data, rest = (
            (text[start : start + size], text[start + size :])
            if size >= 0
            else (text[start:].removesuffix("\n"), "")
        )
        if size > MOST_BYTES or len(data) < size or rest.strip(" \r\n;+1"):
            raise Unreadable("a block that is not as long as its header says, or past the limit")
        if not self._datatype and _NUMBERS.fullmatch(data):
            return self._text(data)
        if not self._datatype:
            raise Unreadable("a binary block; state its format, as in --datatype float32-big")
        code = "f" if "32" in self._datatype else "d"
        if (
            len(data.removesuffix("\r" * (size < 0))) % np.dtype(code).itemsize
            and len(data) % np.dtype(code).itemsize
        ):
            raise Unreadable(
                f"a block of {len(data)} bytes, which are no whole numbers; check --datatype"
            )
        util, is_big = optional("pyvisa.util", "lab", "a block"), self._datatype.endswith("big")
        return np.array(
            util.from_binary_block(data.encode("latin-1"), 0, len(data), code, is_big), float
        )

    def _text(self, text: str) -> np.ndarray:
        """A list; or (points, numbers), where each point has its own brackets or line."""
        lines = re.split(r"\n|\]\s*,?\s*\[", re.sub(r"^\s*\+?1\s*[;\n]", "", text).strip())
        words = [
            re.split(r"\s*,\s*|\s+", ",".join(answers(x) or [x]).strip("[] \r"))
            for x in lines
            if _NUMBERS.fullmatch(x)
        ]
        try:
            are_points = len(words) > 1 and len(words[-1]) <= 3
            return np.array(words if are_points else words[-1], float)
        except (ValueError, IndexError):
            raise Unreadable(f"{text.strip()[:40]!r}, which is no list of numbers") from None

    def _points(self, x: np.ndarray) -> np.ndarray:
        # SCPI marks a point that was not measured with 9.91E37.
        width, x = x.shape[1:], np.where(abs(x) < OUT_OF_RANGE[0], x, np.nan).ravel()
        # In a format of one part, a network analyser gives 0 as the second.
        is_padded = len(x) > 2 and not len(x) % 2 and not np.nan_to_num(x[1::2]).any()
        if is_padded and not (self._words or self._units):
            raise Unreadable("levels with no phase; drop --receiver coherent, or query SDATA")
        words = self._words or (
            [self._units, *["skip"] * is_padded] if self._units else ["re", "im"]
        )
        # Three numbers a point open with its frequency.
        words = (
            ["skip", "re", "im"] if width == (3,) and self._words in ([], ["re", "im"]) else words
        )
        if len(x) % len(words) or width not in ((), (1,), (len(words),)):
            raise Unreadable(
                f"{len(x)} numbers, which are no whole points of {len(words)}; check --reply"
            )
        named = dict(zip(words, x.reshape(-1, len(words)).T, strict=True))
        if "im" in named:
            return np.asarray(self._field(named["re"] + 1j * named["im"]))
        kind = next(word for word in words if word in ("db", "power", "amplitude"))
        if kind != "db" and (named[kind] < 0).any():
            raise Unreadable(f"negative numbers, which {kind} cannot be; mend --units or --reply")
        if self._is_guessed and not self._words and not (abs(named[kind]) >= 1).any():
            raise Unreadable(
                "numbers that do not look like dB; give --units, or --receiver coherent"
            )
        sizes = np.array(
            [level_in(kind, level, self._units or "amplitude") for level in named[kind]]
        )
        return (
            sizes
            if self._units
            else sizes * np.exp(1j * (np.radians(named["deg"]) if "deg" in named else named["rad"]))
        )

    def read(self, text: str) -> np.ndarray:
        try:
            return self._points(
                self._block(text, *span) if (span := block_span(text)) else self._text(text)
            )
        except (Unreadable, OverflowError) as error:
            raise Unreadable(f"replied {error}") from None
