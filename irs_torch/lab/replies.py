"""What a meter's reply means: one reading, or a trace as text or as an IEEE 488.2 block."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from irs_torch.io.text import number
from irs_torch.physics.receivers.interface import OUT_OF_RANGE
from irs_torch.physics.receivers.power import NO_READING
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, warn

# A number, or that number of each point of a trace; and its unit, which may be empty.
Quantity = tuple[Any, str]

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3}
# One volt RMS across 50 ohms.
_VOLT_DBM = 10 * math.log10(1000 / 50)
# Each unit's kind of number; and the dB that it adds, or its factor to watts, volts or radians.
_UNITS = {
    **{f"{x}w": ("power", 10.0**n) for x, n in _PREFIXES.items()},
    **{f"{x}v": ("amplitude", 10.0**n) for x, n in _PREFIXES.items()},
    **{f"db{x}v": ("dbm", _VOLT_DBM + 20 * _PREFIXES[x]) for x in ("", "m", "u")},
    **dict.fromkeys(("db", "dbfs", "dbc"), ("db", 0.0)),
    **dict.fromkeys(("dbm", "dbmw"), ("dbm", 0.0)),
    "dbw": ("dbm", 30.0),
    **dict.fromkeys(("deg", "degree", "degrees", "\u00b0"), ("phase", math.pi / 180)),
    "rad": ("phase", 1.0),
}
# A block's header, perhaps after the 1 that answers *OPC?: how many digits state its length.
_BLOCK = re.compile(r"\s*(?:\+?1\s*[;\n]\s*)?#(\d)(\d{0,9})")
_NUMBERS = re.compile(r"(?:[-+\d.e,;\s\[\]]|nan)+", re.IGNORECASE)
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) *([^\d\s.+-].*)?")
# The longest reply: three numbers a point, of 32 characters each.
MOST_BYTES = 3 * 32 * limits.READING_VALUES
# Below this, a bare positive number is far likelier watts or volts than dB.
_LINEAR = 0.1


class Unreadable(Exception):
    """This reply holds no reading. The message follows "the meter"."""


def answers(line: str) -> list[str]:
    """The answers to a compound query, without the 1 that answers *OPC?."""
    parts = [x.strip() for x in line.split(";") if x.strip()]
    return [x for x in parts if x not in ("1", "+1")] or parts[1:2]


def block_span(text: str) -> tuple[int, int] | None:
    """The start and length of a block's data, if the reply is one. A #0 block's length is -1."""
    match = _BLOCK.match(text)
    if not match or len(match[2]) < int(match[1]):
        return None
    length = match[2][: int(match[1])]
    return match.end(1) + len(length), min(int(length or -1), MOST_BYTES + 1)


def _last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2].strip()


def _converted(x: Any, unit: str, word: str) -> tuple[str, Any]:
    """Its kind, by its unit or else by its word; and its value in dB, dBm, W, V or radians."""
    if unit and unit not in _UNITS:
        raise Unreadable(f"whose unit {unit!r} is not known; have it give dBm, W or V")
    kind, factor = _UNITS.get(unit or word, (word, 1.0))
    if word in ("re", "im"):
        if kind not in (word, "amplitude"):
            raise Unreadable(f"but {unit} is no unit of {word}; mend --reply")
        kind = word
    return kind, np.add(x, factor) if kind in ("db", "dbm") else np.multiply(x, factor)


def _make_a_reading(kinds: list[str]) -> bool:
    """Whether they are re and im, or one level with at most one phase."""
    levels = [x for x in kinds if x in ("db", "dbm", "power", "amplitude")]
    others = sorted(x for x in kinds if x not in levels)
    return (len(levels), others) in ((0, ["im", "re"]), (1, []), (1, ["phase"]))


def _level_in(kind: str, x: Any, units: str) -> Any:
    """Convert ``x`` to ``units``, from its ``kind``: dB, dBm, watts, or volts across 50 ohms."""
    if kind in ("power", "amplitude") and np.any(x < 0):
        raise Unreadable(f"but {kind} cannot be negative; for dB give --units db, or mend --reply")
    if kind == units:
        return x
    if kind in ("power", "amplitude"):
        watts = x if kind == "power" else x * x / 50
        x = 10 * np.log10(np.maximum(watts, 1e-30)) + 30
    if units == "db":
        return x
    zero_dbm, scale = (30, 10) if units == "power" else (_VOLT_DBM, 20)
    # Plain dB are a ratio, and stay one.
    return 10 ** ((x if kind == "db" else x - zero_dbm) / scale)


class Replies:
    """Parses one meter's replies into levels in ``units``; without units, into complex fields.

    ``words`` are those of ``--reply``, and say what each number is. ``is_guessed`` says that the
    user did not state the units, so the first reply must look like dB. ``datatype`` is that of a
    trace's binary block.
    """

    def __init__(
        self,
        units: str | None,
        words: Sequence[str] = (),
        is_guessed: bool = False,
        datatype: str | None = None,
    ) -> None:
        self._units, self._words, self._datatype = units, list(words), datatype
        self._is_guessed = bool(is_guessed and units and not words)
        kinds = [re.sub("deg|rad", "phase", x) for x in words if x != "skip"]
        if words and not _make_a_reading(kinds):
            raise InputError("--reply must name re and im, or one level with at most one phase")
        if not units and len(kinds) == 1:
            raise InputError("a coherent receiver needs a phase too; drop it, or mend --reply")

    def _quantities(self, line: str) -> list[Quantity]:
        """None at all, unless the whole line is made of them."""
        # Where two numbers are expected, a 1 beside a semicolon is one of them.
        is_pair = len(self._words) == 2 and line.count(";") == 1 and "," not in line
        text = ",".join(line.split(";") if is_pair else answers(line)).lower()
        # The micro and degree signs may be UTF-8 that was read as Latin-1.
        text = re.sub("[\u00b5\u03bc]|\u00ee\u00bc", "u", text.replace("\u00e2", ""))
        found = [_QUANTITY.fullmatch(x) for x in re.split(r"\s*,\s*|\s+(?=[-+.\d])", text.strip())]
        return [(float(x[1]), x[2] or "") for x in found if x] if all(found) else []

    def _parsed(self, text: str) -> tuple[list[Quantity], list[str]]:
        """The numbers on the last line, and a word for each."""
        found, words = self._quantities(_last_line(text)), self._words
        z = number(",".join(answers(_last_line(text))))
        if isinstance(z, complex):
            found, words = [(z.real, ""), (z.imag, "")], ["re", "im"]
        if not found or any(x == NO_READING or abs(x) > OUT_OF_RANGE[0] for x, _ in found):
            raise Unreadable("but must give one number, within its range")
        if words:
            if len(words) != len(found):
                raise Unreadable(f"but --reply names {len(words)} number(s); mend that")
            return found, words
        # In a format of one part, a network analyser gives 0 as the second.
        if found[1:] not in ([], [(0.0, "")]):
            return found, [""] * len(found)
        x, unit = found[0]
        if self._is_guessed and not unit and 0 < x < _LINEAR:
            raise Unreadable("which looks like watts or volts; give --units power, amplitude or db")
        return found[:1], [self._units or "db"]

    # A level that overflows counts as lost.
    @np.errstate(over="ignore", invalid="ignore")
    def _reading(self, found: list[Quantity], words: list[str]) -> Any:
        pairs = [
            _converted(*x, word) for x, word in zip(found, words, strict=True) if word != "skip"
        ]
        if not _make_a_reading([kind for kind, _ in pairs]):
            raise Unreadable(
                "but must give one number, or one level and its phase; say what each is, as in "
                "--reply re im, --reply db deg or --reply skip db; for a trace, add --shared "
                "subcarriers"
            )
        parts = dict(pairs)
        if "im" in parts:
            field = parts["re"] + 1j * parts["im"]
            if not self._units:
                return field
            warn("the phases of the readings are not used; to use them, give --receiver coherent")
            parts = {"db": 20 * np.log10(np.maximum(abs(field), 1e-15))}
        phase = parts.pop("phase", None)
        if self._units:
            return _level_in(*parts.popitem(), self._units)
        if phase is None:
            raise Unreadable(
                "a level with no phase; drop --receiver coherent, or query SDATA, or set a polar "
                "format and name its two numbers with --reply"
            )
        return _level_in(*parts.popitem(), "amplitude") * np.exp(1j * phase)

    def read(self, text: str) -> Any:
        try:
            value = self._reading(*self._parsed(text))
        except Unreadable as error:
            raise Unreadable(f"replied {_last_line(text)[:40]!r}, {error}") from None
        self._is_guessed = False
        return value


def _listed(text: str) -> np.ndarray:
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
        raise Unreadable("which is no list of numbers") from None


class Traces(Replies):
    """Parses traces, in which ``words`` name each point's numbers."""

    def _block(self, text: str, start: int, size: int) -> np.ndarray:
        end = len(text.removesuffix("\n")) if size < 0 else start + size
        data = text[start:end]
        if size > MOST_BYTES or len(data) < size or text[end:].strip(" \r\n;+1"):
            raise Unreadable("a block that is not as long as its header says, or past the limit")
        if not self._datatype and _NUMBERS.fullmatch(data):
            return _listed(data)
        if not self._datatype:
            raise Unreadable("a binary block; state its format, as in --datatype float32-big")
        name, order = self._datatype.split("-")
        dtype = np.dtype(name).newbyteorder(">" if order == "big" else "<")
        count, extra = divmod(len(data), dtype.itemsize)
        # A #0 block may end in CR LF.
        if extra and not (extra == 1 and size < 0 and data.endswith("\r")):
            raise Unreadable(f"whose {len(data)} bytes are no whole numbers; check --datatype")
        return np.frombuffer(data.encode("latin-1", "replace"), dtype, count).astype(float)

    def _words_of(self, x: np.ndarray) -> list[str]:
        if x.shape[1:] == (3,) and self._words in ([], ["re", "im"]):
            # Of three numbers a point, the first is its frequency.
            return ["skip", "re", "im"]
        if self._words:
            return self._words
        # In a format of one part, a network analyser gives 0 as the second.
        if x.size > 2 and x.size % 2 == 0 and not np.nan_to_num(x.flat[1::2]).any():
            return [self._units or "db", "skip"]
        return [self._units] if self._units else ["re", "im"]

    def _parsed(self, text: str) -> tuple[list[Quantity], list[str]]:
        span = block_span(text)
        x = self._block(text, *span) if span else _listed(text)
        # SCPI marks a point that was not measured with 9.91E37.
        x = np.where(abs(x) < OUT_OF_RANGE[0], x, np.nan)
        words = self._words_of(x)
        if x.size % len(words) or x.shape[1:] not in ((), (1,), (len(words),)):
            raise Unreadable(
                f"whose {x.size} numbers are no whole points of {len(words)}; check --reply"
            )
        if self._is_guessed and "im" not in words and not (abs(x) >= 1).any():
            raise Unreadable("which does not look like dB; give --units, or --receiver coherent")
        return [(column, "") for column in x.reshape(-1, len(words)).T], words
