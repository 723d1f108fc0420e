"""What a column's title, or a variable's name, says that it holds."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from irs_torch.utils.errors import InputError, listed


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
# Columns that describe a reading, and hold none.
_ASIDES = _by_word(
    frequency="freq frequency hz khz mhz ghz freqhz freqmhz freqghz",
    place="azimuth az elevation el distance dist",
    aside="time timestamp date datetime utc elapsed clock epoch seconds step iter iteration "
    "remark remarks note notes comment comments desc description status flag tag temp temperature "
    "snr sinr noise tx std err error voltage bias",
)
_PARTS = _by_word(
    re="re real i inphase",
    im="im imag imaginary q quadrature",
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
ANGLES = ("degrees", "radians")
LABELS = {*KEYS.values(), *_ASIDES.values()}
_PER_GHZ = {"thz": 1e-3, "ghz": 1.0, "mhz": 1e3, "khz": 1e6, "hz": 1e9}


@dataclass(frozen=True)
class Column:
    """A parsed title: ``h3_re`` has the role "re", the stem "h" and the number (3,).

    ``role`` is one of ``LABELS``, a part of a complex number, or "value". In a table, ``at`` is
    the column's position.
    """

    title: str
    role: str = "value"
    unit: str = ""
    stem: str = ""
    number: tuple[float, ...] = ()
    cells: Sequence[str] = ()
    at: int = 0

    @property
    def name(self) -> str:
        return plain_name(self.title)


def plain_name(title: str) -> str:
    """``Power (dB)`` and ``powerDb`` as ``power_db``."""
    title = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=[a-z])(?=dB|(Re|Im|I|Q)$)", "_", title)
    return re.sub(r"[^a-z0-9]+", "_", title.lower().replace("\u00b0", " deg")).strip("_")


def _first(meanings: dict[str, str], words: Sequence[str]) -> str:
    return next((x for word, x in meanings.items() if word in words), "")


def column_of(title: str, s_parameters: bool = True) -> Column:
    """With ``s_parameters``, S21 is one word, and not an S with the number 21."""
    # In "beam 30 deg" the unit is that of the 30, not of the cells.
    text = re.sub(r"(?i)(?<![a-z\d])(\d+) ?(deg\w*|\u00b0|rad|dbm?)(?![a-z])", r"\1", title)
    name = plain_name(re.sub(r"^\|(.+)\|", r"\1 mag ", text))
    port = r"s[1-4][1-4](?!\d)|" if s_parameters else ""
    words = re.findall(port + "[a-z]+", name)
    numbers = re.findall(port + r"((?:(?<![a-z\d])-)?\d{1,18}(?:\.\d+)?)", text.lower())
    number = () if "unnamed" in words else tuple(map(float, filter(None, numbers)))
    part = _first(_PARTS, words)
    keys = {KEYS.get(word, "") for word in words} - {"index"}
    if not number and len(keys) < 2 and "" not in keys:
        return Column(title, keys.pop() if keys else "index")
    aside = _first(_ASIDES, words) or {"f": "frequency", "t": "aside"}.get("".join(words[:1]))
    if aside and not number and part not in ("re", "im"):
        return Column(title, aside)
    # A single letter that opens a title is a symbol: w_1 is not in watts.
    is_symbol = name != "w" and len(name.partition("_")[0].strip("0123456789")) < 2
    unit = _first(UNITS, words[1:] if is_symbol else words)
    if not unit and part == "magnitude":
        unit = "amplitude"
    if not unit and part == "level" and {"lin", "linear"} & {*words}:
        unit = "power"
    if unit and not part:
        part = "phase" if unit in ANGLES else "magnitude"
    parsed = {*_PARTS, *(UNITS if unit else ()), "lin", "linear", "log", "part", "in"}
    stem = "_".join(x for x in words if x not in parsed)
    return Column(title, part or "value", unit, stem, number)


def columns_of(titles: Sequence[str]) -> list[Column]:
    # In a spreadsheet's A, B, C, ..., the I and the Q are only letters.
    if len(titles) > 3 and "".join(titles).lower() in "abcdefghijklmnopqrstuvwxyz":
        return [Column(title) for title in titles]
    # Beside s1 or s10, s11 is the eleventh of a series.
    is_series = any(re.search(r"(?<![a-z])s\d0?(?!\d)", title.lower()) for title in titles)
    return [column_of(title, not is_series) for title in titles]


def named(columns: list[Column], names: Sequence[str], settings: int = 1) -> list[Column]:
    """Apply ``--columns``. The header still gives the units and the elements' order.

    A single "setting" covers ``settings`` columns, and a single reading covers all that are left.
    """
    words = [x.lower() for name in names for x in name.split(",") if x]
    roles = {"setting": "setting", "reading": "level", "skip": "aside"}
    if unknown := [x for x in words if x not in roles and column_of(x).role == "value"]:
        raise InputError(
            f"--columns takes {', '.join(roles)} and titles such as time, not {unknown[0]!r}"
        )
    counts = [settings if x == "setting" and words.count(x) == 1 else 1 for x in words]
    samples = [i for i, x in enumerate(words) if x == "reading" or column_of(x).unit]
    if len(samples) == 1:
        counts[samples[0]] += max(0, len(columns) - sum(counts))
    if sum(counts) != len(columns):
        raise InputError(
            f"it has {len(columns)} columns, but --columns stands for {sum(counts)}; "
            "name each one, and check --elements"
        )

    def renamed(word: str, x: Column) -> Column:
        if word not in roles:
            return replace(column_of(word), cells=x.cells, at=x.at)
        x = replace(x, role=roles[word])
        return x if word == "setting" else replace(x, title=x.title or word, stem="", number=())

    return list(map(renamed, np.repeat(words, counts).tolist(), columns))


def pairs_of(columns: Sequence[Column]) -> list[tuple[int, int]]:
    """Index pairs that make complex numbers: real and imaginary, or magnitude and phase.

    Partners have the same number. They have the same stem too, unless no two columns do.
    """
    for first, second in ("re", "im"), ("magnitude level", "phase"), ("magnitude", "angle"):
        for by_stem in (True, False):
            sides: dict[object, tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
            for index, x in enumerate(columns):
                # "turntable (deg)" is the phase only of a magnitude with the same stem.
                loose = x.role == "angle" or (x.role == "phase" and "ph" not in x.name)
                if x.role in (*first.split(), second) and (by_stem or not (loose and x.stem)):
                    firsts, seconds = sides[x.stem if by_stem else "", x.number]
                    (seconds if x.role == second else firsts).append(index)
            pairs = [(a, b) for a, b in sides.values() if by_stem or len(a) == len(b)]
            if found := [x for a, b in pairs for x in zip(a[::-1], b[::-1], strict=False)]:
                return sorted(found)
    return []


def joined(
    first: Column, second: Column, a: np.ndarray, b: np.ndarray, angle_unit: str = ""
) -> np.ndarray:
    """The complex numbers of a pair. ``angle_unit`` applies where the title gives none."""
    if np.iscomplexobj(a) or np.iscomplexobj(b) or a.shape != b.shape:
        raise InputError(f"{first.title} and {second.title} must hold real numbers, in pairs")
    if second.role == "im":
        return np.asarray(a + 1j * b)
    unit = second.unit if second.unit in ANGLES else angle_unit
    # A phase with no unit is in degrees if it exceeds 2 pi.
    if not unit and not (abs(b) > 2 * math.pi + 0.01).any():
        raise InputError(f"the unit of {second.title} is unclear; name it phase_deg or phase_rad")
    if first.unit != "db" and (not first.unit or (a < 0).any()):
        raise InputError(f"the unit of {first.title} is unclear; name it amplitude_db or power_mw")
    # Cap the dB so that a huge value does not overflow, and later checks can report its size.
    size = 10 ** (np.minimum(a, 3000) / 20) if first.unit == "db" else a
    size = np.sqrt(size) if first.unit == "power" else size
    return np.asarray(size * np.exp(1j * (b if unit == "radians" else np.radians(b))))


def in_order(numbers: Sequence[Sequence[float]] | np.ndarray, what: str) -> np.ndarray:
    """The order that sorts labels which are indices: distinct, and filling half of their range.

    Other labels, such as angles, do not give the order of play, so they must already be monotonic.
    """
    values = np.asarray(numbers).reshape(len(numbers), -1)
    varying = values[:, np.ptp(values, axis=0) > 0]
    order = np.lexsort(values.T[::-1])
    if varying.shape[1] == 1 and len(np.unique(varying)) == len(values) > np.ptp(varying) / 2:
        return order
    if not ((np.diff(order) == 1).all() or (np.diff(values[:, 0]) < 0).all()):
        labels = listed(f"{x:g}" for x in varying[:, -1])
        raise InputError(
            f"the {what} are labelled {labels}, in no clear order; "
            "sort them as they were played, or number them 1, 2, ..."
        )
    return np.arange(len(values))


def in_ghz(title: str, values: np.ndarray, carrier: float | None = None) -> np.ndarray:
    """If the title has no unit, take that in which the values span the carrier, or else Hz."""
    if unit := re.search("[tgmk]?hz", title.lower()):
        return values / _PER_GHZ[unit[0]]
    for scale in _PER_GHZ.values():
        if carrier and 0.9 * values.min() <= carrier * scale <= 1.1 * values.max():
            return values / scale
    if values.min() < 1e8:
        raise InputError(f"{title} has no unit; title it freq_ghz, freq_mhz or freq_hz")
    return values / 1e9
