"""The words and sizes that settings may take. They stand here so that --help needs no torch."""

import inspect
import re
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, real, whole

Function = TypeVar("Function", bound=Callable[..., Any])

SOLVERS = ("pgm", "adam", "lbfgs")
BASELINES = (
    *("on-off", "dft-first", "dft-spaced", "dft-shifted"),
    *("random", "sweep", "hadamard", "dft"),
)
OBJECTIVES = ("hybrid", "channel", "site", "learned")
ESTIMATORS = ("posterior", "ml", "nomp", "omp", "sbl", "anm", "ls", "lmmse", "mixture", "learned")
RECEIVERS = ("coherent", "power")
FORMATS = ("mat", "npz", "npy", "csv", "phases", "states", "opensourceris")

DIRECT = ("unknown", "none")
UNITS = ("db", "power", "amplitude")
RATE_GOALS = ("sum_rate", "min_rate")
GOALS = ("error", "gain", *RATE_GOALS)
STEERING_GOALS = ("gain", "null", "min_rate")
# The share of scatter in the base station's hop, and in the user's.
ROOMS = {"clear": (0.0, 0.0), "office": (0.0, 0.5), "blocked": (0.0, 1.0), "cavity": (1.0, 1.0)}
ROOMS["horn"] = ROOMS["clear"]
# How a simulated board and meter may differ from the plain ones.
BOARD_QUIRKS = (
    *("uneven", "reordered", "varactor", "dead", "weak"),
    *("serpentine", "columns", "mirrored", "tiles", "turned"),
)
METER_QUIRKS = ("coarse", "trace", "csi", "users")
# Inside the package, shared axes are always in this order, and flattened into one axis of rows.
AXES = ("snapshots", "antennas", "subcarriers")
SHARED_AXES = ("users", *AXES)
FILE_AXES = ("cells", *SHARED_AXES, "pilots")
PILOT_AXES = ("columns", "rows")
LAYOUTS = ("elements-by-pilots", "pilots-by-elements")
VALUES = ("W", "reflection", "degrees", "radians", "states")


class Preset(NamedTuple):
    """A known board. Its pitch is (horizontal, vertical), and the carrier in its band's middle."""

    elements: str
    pitch_mm: list[float]
    frequency_ghz: float
    bits: int


PRESETS = {"opensourceris": Preset("16x16", [20.0, 13.0], 5.5, 1)}


class ByAxis(NamedTuple):
    """An ``angle_range``, as the settings ``angles`` and ``vertical_angles`` give it."""

    horizontal: Any
    vertical: Any


def synonyms(function: Function) -> Function:
    """Let a function of a surface and a range of angles take their other names too."""
    own = inspect.signature(function).parameters
    name, other = ("surface", "elements") if "surface" in own else ("elements", "surface")

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        is_placed = list(own).index(name) < len(args)
        renamed = {} if is_placed else {name: keywords.pop(other, None)}
        if "angle_range" in own:
            ranges = ByAxis(keywords.pop("angles", None), keywords.pop("vertical_angles", None))
            renamed["angle_range"] = ranges if any(x is not None for x in ranges) else None
        for key in (key for key, value in renamed.items() if value is not None):
            if keywords.setdefault(key, renamed[key]) is not renamed[key]:
                raise InputError(f"{key} is given under two names; give only one of them")
        return function(*args, **keywords)

    return cast(Function, call)


def parse_elements(
    elements: object, name: str = "elements", low: int = 2, high: int = limits.ELEMENTS
) -> tuple[int, int]:
    """(rows, columns) from ``32``, ``"16x16"`` or a pair."""
    if isinstance(elements, str):
        match = re.fullmatch(r"\s*(?:(\d{1,12})\s*[xX\u00d7]\s*)?(\d{1,12})\s*", elements)
        if not match:
            raise InputError(f"{name} must be a count or ROWSxCOLUMNS, not {elements!r}")
        elements = (int(match[1] or 1), int(match[2]))
    if not isinstance(elements, tuple | list) or len(elements) != 2:
        return 1, whole(name, elements, low, high)
    rows, columns = (whole(f"{name} per axis", n, 0, 10**12) for n in elements)
    whole(name, rows * columns, low, high)
    return rows, columns


def parse_antennas(antennas: object) -> tuple[int, int]:
    """(rows, columns); one column is a line, like one row."""
    rows, columns = parse_elements(antennas, "antennas", 1, limits.ROWS)
    return (1, rows) if columns == 1 else (rows, columns)


def check_range(name: str, value: Any) -> tuple[float, float]:
    """(low, high) in normalised angle, at most one period wide."""
    if not hasattr(value, "__len__") or isinstance(value, str) or len(value) != 2:
        raise InputError(f"{name} must be two numbers, low and high, not {value!r}")
    low, high = (real(name, end, -400, 400) for end in value)
    if high - low < 1e-9:
        raise InputError(f"{name} must run from low to high, not from {low:g} to {high:g}")
    if high - low > 2 + 1e-12:
        raise InputError(
            f"{name} spans {high - low:g}, more than the period 2; use -1 1 for all, "
            "or user_azimuth if these are degrees or radians"
        )
    return low, high
