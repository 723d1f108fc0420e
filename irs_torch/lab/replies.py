"""What a meter's reply means: one reading, or a trace as text or as an IEEE 488.2 block."""

import cmath
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from irs_torch.io.text import number
from irs_torch.physics.receivers.interface import OUT_OF_RANGE
from irs_torch.physics.receivers.power import NO_READING
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, optional, warn

_PREFIXES = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3}
# One volt RMS across 50 ohms.
_VOLT_DBM = 10 * math.log10(1000 / 50)
# Each unit's kind of number; and the dB that it adds, or its factor to watts, volts or radians.
_UNITS = {f"{x}w": ("power", 10.0**n) for x, n in _PREFIXES.items()}
_UNITS |= {f"{x}v": ("amplitude", 10.0**n) for x, n in _PREFIXES.items()}
_UNITS |= dict.fromkeys(("db", "dbfs", "dbc"), ("db", 0.0))
_UNITS |= {"dbm": ("dbm", 0.0), "dbmw": ("dbm", 0.0), "dbw": ("dbm", 30.0)}
_UNITS |= {f"db{x}v": ("dbm", _VOLT_DBM + 20 * _PREFIXES[x]) for x in ("", "m", "u")}
_UNITS |= dict.fromkeys(("deg", "degree", "degrees", "\u00b0"), ("phase", math.pi / 180))
_UNITS |= {"rad": ("phase", 1.0)}
# A block's header, perhaps after the 1 that answers *OPC?.
_BLOCK = re.compile(r"\s*(?:\+?1\s*[;\n]\s*)?(?=#\d)")
_NUMBERS = re.compile(r"(?:[-+\d.e,;\s\[\]]|nan)+", re.IGNORECASE)
# The longest reply: three numbers a point, of 32 characters each.
MOST_BYTES = 3 * 32 * limits.READING_VALUES
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) *([^\d\s.+-].*)?")
# Below this, a bare positive number is far likelier watts or volts than dB.
_LINEAR = 0.1
_SAY = "say what each is, as in --reply re im, --reply db deg or --reply skip db"
_TRACE = "; for a trace, add --shared subcarriers"


class Unreadable(Exception):
    """This reply holds no reading. The message follows "the meter"."""


def answers(line: str) -> list[str]:
    """The answers to a compound query, without the 1 that answers *OPC?."""
    parts = [x.strip() for x in line.split(";") if x.strip()]
    return [x for x in parts if x not in ("1", "+1")] or parts[1:2]


def level_in(kind: str, x: float, units: str) -> float:
    """Convert ``x`` to ``units``, from its ``kind``: dB, dBm, watts, or volts across 50 ohms."""
    if kind == units:
        return x
    if kind in ("power", "amplitude"):
        watts = x if kind == "power" else x * x / 50
        x = 10 * math.log10(max(watts, 1e-30)) + 30
    if units == "db":
        return x
    # Plain dB are a ratio, and stay one.
    zero, scale = (30, 10) if units == "power" else (_VOLT_DBM, 20)
    return float(10 ** ((x - zero * (kind != "db")) / scale))


class Replies:
    """Parses one run's replies into levels in ``units``; without units, into complex fields.

    ``words`` are those of ``--reply``, and say what each number is. ``is_guessed`` says that the
    user did not state the units.
    """

    def __init__(self, units: str | None, words: Sequence[str] = (), is_guessed: bool = False):
        self._units, self._words, self._is_guessed = units, list(words), is_guessed
        kinds = sorted(re.sub("deg|rad", "phase", x) for x in words if x != "skip")
        sizes = [x for x in kinds if x in ("db", "power", "amplitude")]
        is_polar = len(sizes) == 1 and kinds in (sizes, sorted([*sizes, "phase"]))
        if words and not (is_polar or kinds == ["im", "re"]):
            raise InputError("--reply must name re and im, or one level with at most one phase")
        if words and not units and len(kinds) == 1:
            raise InputError("a coherent receiver needs a phase too; drop it, or mend --reply")
        self._count = 0

    def _numbers(self, line: str) -> list[tuple[float, str]]:
        """Each number with its unit, which may be empty."""
        # Where two numbers are expected, a 1 beside a semicolon is one of them.
        expects_two = len(self._words) == 2
        is_pair = expects_two and line.count(";") == 1 and "," not in line
        text = ",".join(line.split(";") if is_pair else answers(line)).lower()
        # The micro and degree signs may be UTF-8 that was read as Latin-1.
        text = re.sub("[\u00b5\u03bc]|\u00ee\u00bc", "u", text.replace("\u00e2", ""))
        found = [_QUANTITY.fullmatch(x) for x in re.split(r"\s*,\s*|\s+(?=[-+.\d])", text.strip())]
        if not all(found):
            raise Unreadable
        return [(float(x[1]), x[2] or "") for x in found if x]

    def _named(self, numbers: list[tuple[float, str]]) -> dict[str, float]:
        """By kind, in dB, dBm, watts, volts or radians."""
        words = self._words
        has_bare = not all(unit for _, unit in numbers)
        if words and len(words) != len(numbers):
            raise Unreadable(f"but --reply names {len(words)} number(s); mend that")
        if not words:
            # In a format of one part, a network analyser gives 0 as the second.
            numbers = numbers[:1] if numbers[1:] == [(0.0, "")] else numbers
            if len(numbers) > 1 and has_bare:
                raise Unreadable(
                    f"but must give one number; or {_SAY}{_TRACE * (len(numbers) > 3)}"
                )
            words = [self._units or "re"] * len(numbers)
        named: dict[str, float] = {}
        for (x, unit), word in zip(numbers, words, strict=True):
            if word == "skip":
                continue
            if unit and unit not in _UNITS:
                raise Unreadable(f"whose unit {unit!r} is not known; have it give dBm, W or V")
            kind, factor = _UNITS.get(unit or word, (word, 1.0))
            if word in ("re", "im") and self._words:
                if kind not in (word, "amplitude"):
                    raise Unreadable(f"but {unit} is no unit of {word}; mend --reply")
                kind = word
            if kind in named:
                raise Unreadable(f"but must give one number; or {_SAY}")
            named[kind] = x + factor if kind in ("db", "dbm") else x * factor
        return named

    def _field(self, z: Any) -> Any:
        if not self._units:
            return z
        warn("the phases of the readings are not used; to use them, give --receiver coherent")
        size = abs(z)
        level = 20 * np.log10(np.maximum(size, 1e-15))
        return {"db": level, "power": size**2}.get(self._units, size)

    def _value(self, line: str) -> Any:
        # Letters alone, such as a lone j, are no number here.
        ends_in_j = re.search(r"\d.*[ij]\)?$", line, re.IGNORECASE)
        z = number(",".join(answers(line))) if ends_in_j else None
        numbers = self._numbers(line) if z is None else [(z.real, ""), (z.imag, "")]
        if any(x == NO_READING or OUT_OF_RANGE[0] < abs(x) for x, _ in numbers):
            raise Unreadable
        if z is not None:
            return self._field(z)
        named = self._named(numbers)
        if "im" in named:
            return self._field(complex(named["re"], named["im"]))
        phase = named.pop("phase", None)
        if len(named) != 1:
            raise Unreadable(f"but must give one level; or {_SAY}")
        ((kind, x),) = named.items()
        if not self._units and (phase is None or kind == "re"):
            raise Unreadable(
                "a level with no phase; drop --receiver coherent, or set a polar format and "
                "name its two numbers with --reply"
            )
        if x < 0 and kind in ("power", "amplitude"):
            raise Unreadable(f"but {kind} cannot be negative; for dB or dBm give --units db")
        is_bare = not (self._words or numbers[0][1])
        if is_bare and self._is_guessed and not self._count and 0 < x < _LINEAR:
            raise Unreadable("which looks like watts or volts; give --units power, amplitude or db")
        if not self._units:
            return cmath.rect(level_in(kind, x, "amplitude"), phase or 0)
        return level_in(kind, x, self._units)

    def read(self, text: str) -> Any:
        """From the last line that is not blank."""
        line = text.strip().rpartition("\n")[2].strip()
        try:
            value = self._value(line)
        except (Unreadable, OverflowError) as error:
            cause = str(error) if isinstance(error, Unreadable) else ""
            cause = f", {cause}" if cause else "; it must give one number, within its range"
            raise Unreadable(f"replied {line[:60]!r}{cause}") from None
        self._count += 1
        return value


def block_span(text: str) -> tuple[int, int] | None:
    """The start and length of a block's data, if the reply is one. A #0 block's length is -1."""
    if not (match := _BLOCK.match(text)):
        return None
    util, head = optional("pyvisa.util", "lab", "a block"), text[match.end() :][:11]
    try:
        start, size = util.parse_ieee_block_header(head.encode("latin-1", "replace"))
    except ValueError:
        return None
    return match.end() + start, min(size, MOST_BYTES + 1)


class Traces(Replies):
    """Parses traces. ``words`` name each point's numbers, and ``datatype`` a binary block's."""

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
        if size < 0:
            data, rest = text[start:].removesuffix("\n"), ""
        else:
            data, rest = text[start : start + size], text[start + size :]
        if size > MOST_BYTES or len(data) < size or rest.strip(" \r\n;+1"):
            raise Unreadable("a block that is not as long as its header says, or past the limit")
        if not self._datatype and _NUMBERS.fullmatch(data):
            return self._text(data)
        if not self._datatype:
            raise Unreadable("a binary block; state its format, as in --datatype float32-big")
        code = "f" if "32" in self._datatype else "d"
        extra = len(data) % np.dtype(code).itemsize
        # A #0 block may end in CR LF.
        if extra and not (extra == 1 and size < 0 and data.endswith("\r")):
            raise Unreadable(
                f"a block of {len(data)} bytes, which are no whole numbers; check --datatype"
            )
        util = optional("pyvisa.util", "lab", "a block")
        is_big = self._datatype.endswith("big")
        values = util.from_binary_block(data.encode("latin-1"), 0, len(data), code, is_big)
        return np.array(values, float)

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
        width = x.shape[1:]
        # SCPI marks a point that was not measured with 9.91E37.
        x = np.where(abs(x) < OUT_OF_RANGE[0], x, np.nan).ravel()
        # In a format of one part, a network analyser gives 0 as the second.
        is_padded = len(x) > 2 and not len(x) % 2 and not np.nan_to_num(x[1::2]).any()
        if is_padded and not (self._words or self._units):
            raise Unreadable("levels with no phase; drop --receiver coherent, or query SDATA")
        if width == (3,) and self._words in ([], ["re", "im"]):
            # Of three numbers a point, the first is its frequency.
            words = ["skip", "re", "im"]
        elif self._units and not self._words:
            words = [self._units, "skip"] if is_padded else [self._units]
        else:
            words = self._words or ["re", "im"]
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
        sizes = np.array([level_in(kind, y, self._units or "amplitude") for y in named[kind]])
        if self._units:
            return sizes
        phases = np.radians(named["deg"]) if "deg" in named else named["rad"]
        return np.asarray(sizes * np.exp(1j * phases))

    def read(self, text: str) -> np.ndarray:
        try:
            span = block_span(text)
            return self._points(self._block(text, *span) if span else self._text(text))
        except (Unreadable, OverflowError) as error:
            raise Unreadable(f"replied {error}") from None
