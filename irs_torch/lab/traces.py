"""A meter's reply that holds many points: as text, or as an IEEE 488.2 block of floats."""

import re
from collections.abc import Sequence

import numpy as np

from irs_torch.core import limits
from irs_torch.lab.replies import Replies, Unreadable, answers, level_in

# A definite-length block: #, the number of digits of its length, and that length.
_BLOCK = re.compile(r"\s*(?:\+?1\s*[;\n]\s*)?#([1-9])(\d+)")
_FLOATS = (">f4", "<f4", ">f8", "<f8")
_MOST_BYTES = 3 * 8 * limits.READING_VALUES
# The most standard deviation of a trace's numbers, in decades; misread bytes are far past it.
_SPREAD = 4.0


def block_span(text: str) -> tuple[int, int] | None:
    """Where the data of a block begin and end, in a reply that was decoded as Latin-1."""
    if not (match := _BLOCK.match(text)) or len(match[2]) < (digits := int(match[1])):
        return None
    start = match.start(2) + digits
    return start, start + min(int(match[2][:digits]), _MOST_BYTES + 1)


def _spread(x: np.ndarray) -> float:
    """Bytes read in the wrong order or width have exponents all over their range."""
    sizes = abs(x[(x != 0) & np.isfinite(x)])
    if 2 * np.isfinite(x).sum() <= len(x):
        return np.inf
    logs = np.log10(sizes)
    return float(logs.std() + abs(logs.mean()) / 100) if len(logs) else 0.0


class Traces(Replies):
    """``words`` say what the numbers of each point are: by default re and im, or one level."""

    def __init__(self, units: str | None, words: Sequence[str] = (), is_guessed: bool = False):
        super().__init__(units, words, is_guessed)
        self._float: str | None = None

    def _block(self, text: str, start: int, end: int) -> np.ndarray:
        data = text[start:end].encode("latin-1", errors="replace")
        if end - start > _MOST_BYTES or len(data) < end - start or text[end:].strip(" \r\n;+1"):
            raise Unreadable("a block that is not as long as its header says, or past the limit")
        kinds = [x for x in _FLOATS if self._float in (None, x) and not len(data) % int(x[-1])]
        with np.errstate(invalid="ignore"):
            found = {x: np.frombuffer(data, x).astype(float) for x in kinds}
        kind = min(found, key=lambda x: _spread(found[x]), default=None)
        if kind is None or _spread(found[kind]) > _SPREAD:
            raise Unreadable("a block that holds no floats of 32 or 64 bits; check FORM:DATA")
        self._float = kind if self._count else None
        return found[kind]

    def _text(self, text: str) -> np.ndarray:
        line = ",".join(answers(text.strip().rpartition("\n")[2])).strip("[] \r")
        try:
            return np.array(re.split(r"\s*,\s*|\s+", line), float)
        except ValueError:
            raise Unreadable(f"{line[:40]!r}, which is no list of numbers") from None

    def _points(self, x: np.ndarray) -> np.ndarray:
        # In a format of one part, a network analyser gives 0 as the second.
        is_padded = len(x) > 2 and not len(x) % 2 and not x[1::2].any()
        if is_padded and not (self._words or self._units):
            raise Unreadable("levels with no phase; drop --receiver coherent, or query SDATA")
        own = [self._units, *["skip"] * is_padded] if self._units else ["re", "im"]
        words = self._words or own
        if len(x) % len(words):
            raise Unreadable(f"{len(x)} numbers, which are no whole points of {len(words)}")
        named = dict(zip(words, x.reshape(-1, len(words)).T, strict=True))
        if "im" in named:
            return np.asarray(self._field(named["re"] + 1j * named["im"]))
        kind = next(word for word in words if word in ("db", "power", "amplitude"))
        levels = named[kind]
        if kind != "db" and (levels < 0).any():
            raise Unreadable(f"negative numbers, which {kind} cannot be; mend --units or --reply")
        if self._is_guessed and not self._words and (abs(levels) < 1).all():
            raise Unreadable(
                "numbers that do not look like dB; give --units, or --receiver coherent"
            )
        sizes = np.array([level_in(kind, level, self._units or "amplitude") for level in levels])
        if self._units:
            return sizes
        return np.asarray(
            sizes * np.exp(1j * (np.radians(named["deg"]) if "deg" in named else named["rad"]))
        )

    def read(self, text: str) -> np.ndarray:
        try:
            span = block_span(text)
            points = self._points(self._block(text, *span) if span else self._text(text))
        except (Unreadable, OverflowError) as error:
            raise Unreadable(f"replied {error}") from None
        self._count += 1
        return points
