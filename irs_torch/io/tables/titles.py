"""What a column's title, or a variable's name, says that it holds."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.formats.text import column_name


def _by_word(**groups: str) -> dict[str, str]:
    return {word: name for name, words in groups.items() for word in words.split()}


# Columns that number the rows.
KEYS = _by_word(
    pilot="pilot pilots pattern config configuration beam codeword slot mask k",
    element="element elem antenna ant cell",
    row="row",
    col="col column",
    measurement="measurement meas trial capture run repeat repetition rep snapshot sweep shot "
    "frame user ue position pos",
    index="id idx index no nr num number n unnamed sample point label name",
)
_ASIDES = _by_word(
    frequency="freq frequency hz khz mhz ghz freqhz freqmhz freqghz",
    place="azimuth az elevation distance dist",
    aside="time timestamp date datetime utc elapsed clock epoch seconds step iter iteration "
    "remark remarks note notes comment comments desc description status flag tag temp temperature "
    "snr sinr noise tx std err error voltage bias",
)
_SHORT_ASIDES = {"f": "frequency", "t": "aside", "el": "place"}
_PARTS = _by_word(
    re="re real",
    im="im imag imaginary",
    i="i inphase",
    q="q quadrature",
    phase="phase phases ph pha arg",
    angle="angle ang cang theta phi",
    magnitude="mag magnitude amp ampl amplitude abs modulus logmag linmag",
    level="power pwr rssi rss rsrp level gain",
)
UNITS = _by_word(
    db="db dbm dbw dbfs dbv logmag",
    degrees="deg degree degrees \u00b0",
    radians="rad radian radians",
    power="w mw uw nw watt watts",
    amplitude="v mv uv volt volts",
)
_PLAIN = {"lin", "linear", "log", "part", "in"}
LABELS = {*KEYS.values(), *_ASIDES.values()}


@dataclass(frozen=True)
class Column:
    """``role`` is a label's, a part's or "value". ``stem`` is what is left of the title."""

    title: str
    role: str = "value"
    unit: str = ""
    stem: str = ""
    number: tuple[int, ...] = ()


def _unit(words: list[str], part: str) -> str:
    # A w or v that opens a longer title is a variable's name.
    units = {UNITS[w] for i, w in enumerate(words) if w in UNITS and (i or len(w) > 1)}
    unit = next((x for x in dict.fromkeys(UNITS.values()) if x in units), "")
    if not unit and part == "level" and {"lin", "linear"} & set(words):
        return "power"
    return unit or ("amplitude" if part == "magnitude" else "")


def column_of(title: str, s_parameters: bool = True) -> Column:
    text = re.sub(r"(?<=[a-z])(?=(Re|Im|Real|Imag|I|Q)$)", "_", title)
    text = re.sub(r"(?i)(?<![a-z])d[ _]b", "db", text)
    text = re.sub(r"(?<=[a-z])(?=dB)", "_", text).replace("dBm", "dbm")
    name = column_name(re.sub(r"^\|(.+)\|", r"\1 mag ", text))
    tokens = re.findall(r"s[1-4][1-4](?!\d)|" * s_parameters + r"[a-z]+|\d{1,18}", name)
    words = [x for x in tokens if not x.isdigit()]
    number = () if "unnamed" in words else tuple(int(x) for x in tokens if x.isdigit())
    parts = {_PARTS[w] for w in words if w in _PARTS}
    part = next((x for x in dict.fromkeys(_PARTS.values()) if x in parts), "")
    if not number and (words or not title.strip("#%. ")):
        keys = {KEYS.get(w, "") for w in words} - {"index"}
        if len(keys) < 2 and "" not in keys:
            return Column(title, keys.pop() if keys else "index")
        asides = [_ASIDES[w] for w in words if w in _ASIDES] or [_SHORT_ASIDES.get(words[0], "")]
        if asides[0] and part not in ("re", "im", "i", "q"):
            return Column(title, asides[0])
    unit = "power" if name == "w" else _unit(words, part)
    if not part and unit:
        part = "phase" if unit in ("degrees", "radians") else "magnitude"
    stem = [w for w in words if w not in _PARTS and w not in _PLAIN]
    stem = [w for w in stem if w not in UNITS or (len(w) == 1 and w == words[0])]
    return Column(title, part or "value", unit, "_".join(stem), number)


def column_words(names: Sequence[str]) -> list[str]:
    """The checked words of ``--columns``."""
    words = [x.lower() for name in names for x in name.split(",") if x]
    for word in words:
        if word not in ("setting", "reading", "skip") and column_of(word).role == "value":
            raise InputError(
                f"--columns takes setting, reading, skip and titles such as time, not {word!r}"
            )
    return words


def word_for_each(words: list[str], width: int, path: object) -> list[str]:
    """One for each of a table's columns. A single reading stands for all that are left."""
    samples = [i for i, x in enumerate(words) if x == "reading" or column_of(x).unit]
    if len(samples) == 1:
        (at,) = samples
        words = words[:at] + [words[at]] * (width - len(words)) + words[at:]
    if len(words) != width:
        raise InputError(
            f"{path} has {width} columns, but --columns stands for {len(words)}; "
            "name each one, and check --elements"
        )
    return words


def named_columns(words: Sequence[str], own: Sequence[Column]) -> list[Column]:
    """As a word each names them. The header still gives the units and the elements' order."""

    def named(word: str, x: Column) -> Column:
        roles = {"setting": x, "skip": Column(x.title, "aside")}
        return (roles | {"reading": Column(word, "level", x.unit)}).get(word) or column_of(word)

    return list(map(named, words, own))


def columns_of(titles: Sequence[str]) -> list[Column]:
    if len(titles) > 3 and "".join(titles).lower() in "abcdefghijklmnopqrstuvwxyz":
        return [Column(title) for title in titles]
    # Beside s1 or s10, s11 is the eleventh of a series.
    series = any(re.search(r"(?<![a-z])s\d0?(?!\d)", title.lower()) for title in titles)
    return [column_of(title, not series) for title in titles]


def pairs_of(columns: Sequence[Column]) -> list[tuple[int, int]]:
    """The columns that make complex numbers: real and imaginary, or magnitude and phase."""
    kinds = ("re", "im"), ("i", "q"), ("magnitude level", "phase"), ("magnitude", "angle")
    for first, second in kinds:
        for by_stem in (True, False):
            sides: dict[object, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
            for index, x in enumerate(columns):
                # "turntable (deg)" is the phase only of a magnitude with the same stem.
                loose = x.role == "angle" or (x.role == "phase" and "ph" not in x.title.lower())
                if x.role in (*first.split(), second) and (by_stem or not (loose and x.stem)):
                    sides[x.stem * by_stem, x.number][x.role == second].append(index)
            found = [
                pair
                for left, right in sides.values()
                if by_stem or len(left) == len(right)
                for pair in zip(left[::-1], right[::-1], strict=False)
            ]
            if found:
                return sorted(found)
    return []


def is_polar(second: Column) -> bool:
    return second.role in ("phase", "angle")


def joined(
    first: Column, second: Column, a: np.ndarray, b: np.ndarray, angle_unit: str = ""
) -> np.ndarray:
    """The complex numbers of a pair. ``angle_unit`` stands in where the title gives none."""
    if not is_polar(second):
        return np.asarray(a + 1j * b)
    unit = second.unit if second.unit in ("degrees", "radians") else angle_unit
    # A bare "phase" is in degrees if radians cannot explain it.
    if not unit and not (abs(b) > 2 * math.pi + 0.01).any():
        raise InputError(f"the unit of {second.title} is unclear; name it phase_deg or phase_rad")
    if not first.unit:
        raise InputError(f"the unit of {first.title} is unclear; add _db or _mw to its name")
    if first.unit != "db" and (a < 0).any():
        raise InputError(f"{first.title} is negative; if it is in dB, name it amplitude_db")
    # Cap the dB so that a huge value does not overflow, and later checks can report its size.
    size = 10 ** (np.minimum(a, 3000) / 20) if first.unit == "db" else a
    size = np.sqrt(size) if first.unit == "power" else size
    return np.asarray(size * np.exp(1j * (b if unit == "radians" else np.radians(b))))


def series_of(columns: Sequence[Column]) -> list[int] | None:
    """Each column's number, if the titles are one name with one whole number that varies."""
    if len({(x.stem, len(x.number)) for x in columns}) != 1:
        return None
    varying = [n for n in zip(*(x.number for x in columns), strict=True) if len(set(n)) > 1]
    # Signs and decimals mark a quantity, such as a beam's angle.
    signed = any(re.search(r"(?<![A-Za-z\d])-\d", x.title) for x in columns)
    if len(varying) != 1 or signed or len(set(varying[0])) < len(columns):
        return None
    return list(varying[0])
