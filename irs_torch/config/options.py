"""Every setting, once: its type, default and help. Flags, sweep keys and keywords all read this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from os import PathLike, fspath
from typing import Any

from irs_torch.config.presets import PRESETS
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, choice, nearest, real, whole
from irs_torch.utils.names import (
    AXES,
    BASELINES,
    DIRECT,
    ESTIMATORS,
    GOALS,
    LAYOUTS,
    OBJECTIVES,
    RECEIVERS,
    SHARED_AXES,
    SOLVERS,
    UNITS,
    VALUES,
    check_range,
    parse_antennas,
    parse_elements,
)

Check = Callable[[str, Any], Any]
LINK_SIZES = {"snapshots": 16, "antennas": 16, "subcarriers": 64}
CELL_USERS = 8


@dataclass(frozen=True)
class Option:
    """``parse`` reads one word of text; ``count`` is how many words, as in argparse's nargs.

    A setting with no ``parse`` is an object, which only Python can give.
    """

    group: str
    parse: type | None
    check: Check
    help: str
    default: Any = None
    count: int | str | None = None
    metavar: str | tuple[str, ...] | None = None


def _whole(low: int, high: int) -> Check:
    return partial(whole, low=low, high=high)


def _real(low: float, high: float) -> Check:
    return partial(real, low=low, high=high)


def _one_of(options: Any) -> Check:
    return partial(choice, options=options)


def _elements(name: str, value: Any) -> int | str:
    rows, columns = parse_elements(value)
    return columns if rows == 1 else f"{rows}x{columns}"


def _antennas(name: str, value: Any) -> int | str:
    rows, columns = parse_antennas(value)
    return columns if rows == 1 else f"{rows}x{columns}"


def _pair(low: float, high: float, *, rising: bool = False) -> Check:
    """One number, which stands for both, or two."""

    def check(name: str, value: Any) -> list[float]:
        value = value.tolist() if hasattr(value, "tolist") else value
        values = list(value) if isinstance(value, tuple | list) else [value]
        if len(values) not in (1, 2):
            raise InputError(f"{name} takes one or two numbers, not {len(values)}")
        first, last = (real(name, x, low, high) for x in (values[0], values[-1]))
        if rising and first > last:
            raise InputError(f"{name} must run from low to high, not from {first:g} to {last:g}")
        return [first, last]

    return check


def _degrees(name: str, value: Any) -> list[float]:
    low, high = ends = _pair(-360, 360, rising=True)(name, value)
    if max(-low, high) > 90:
        hint = "for zenith angles give 90 minus each" if "elevation" in name else "0 is the normal"
        raise InputError(
            f"{name} must be from -90 to 90 degrees, not {max(ends, key=abs):g}; {hint}"
        )
    return list(ends)


def _range(name: str, value: Any) -> list[float]:
    return list(check_range(name, value))


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str | PathLike) or not fspath(value):
        raise InputError(f"{name} must be text, not {value!r}")
    return str(fspath(value))


def _text_or_object(name: str, value: Any) -> Any:
    """A name or a file; from Python, also the thing itself."""
    return _text(name, value) if isinstance(value, str | PathLike | int | float) else value


def _is_a(kind: str, value: Any) -> bool:
    """By the name of a class of ours, since importing it would import torch."""
    return any(
        x.__name__ == kind and x.__module__.startswith("irs_torch.") for x in type(value).__mro__
    )


def _prior(name: str, value: Any) -> Any:
    if not _is_a("Prior", value):
        raise InputError(f"{name} must be a Prior, not {value!r}")
    return value


def _receiver(name: str, value: Any) -> Any:
    return value if _is_a("Receiver", value) else choice(name, value, RECEIVERS)


def _units(name: str, value: Any) -> str:
    word = value.lower() if isinstance(value, str) else value
    return choice(name, "db" if word == "dbm" else word, UNITS)


def _shared(name: str, value: Any) -> list[str]:
    words = value if isinstance(value, tuple | list) else [value]
    words = [x for word in words for x in (word.split(",") if isinstance(word, str) else [word])]
    names = [choice(name, word, SHARED_AXES) for word in words if word != "none"]
    if len(set(names)) < len(names):
        raise InputError(f"{name} names an axis twice; name each once")
    if "users" in names[1:]:
        raise InputError(f"in {name}, users must come first; order y as users x antennas x pilots")
    return names


def _switch(name: str, value: Any) -> bool:
    words = {"true": True, "yes": True, "false": False, "no": False}
    if isinstance(found := words.get(str(value).lower()), bool):
        return found
    raise InputError(f"{name} must be true or false, not {value!r}")


def _methods(name: str, value: Any) -> list[str]:
    values = value if isinstance(value, tuple | list) and value else [value]
    return list(dict.fromkeys(choice(name, x, [*SOLVERS, *BASELINES]) for x in values))


def _objective(name: str, value: Any) -> Any:
    return value if callable(value) else choice(name, value, OBJECTIVES)


def _estimator(name: str, value: Any) -> Any:
    if isinstance(value, type):
        raise InputError(f"{name} is the class {value.__name__}; give an instance of it")
    if isinstance(value, str) and ":" in value:
        raise InputError(
            f"{name} {value!r} names code, which only a flag may do; in Python pass the function "
            f"itself, and in a file give one of {', '.join(ESTIMATORS)}"
        )
    return value if callable(value) else choice(name, value, ESTIMATORS)


_LO_HI = ("LO", "HI")
_metres = _pair(1e-3, 1e9, rising=True)

# fmt: off
OPTIONS = {
    "elements": Option("surface", str, _elements, "a count, or ROWSxCOLUMNS", 32, metavar="N"),
    "spacing": Option("surface", float, _pair(1e-3, 100),
        "in wavelengths: one value, or horizontal and vertical (default: 0.5)", count="+"),
    "pitch_mm": Option("surface", float, _pair(1e-3, 1e4),
        "the spacing in mm instead, with --frequency-ghz", count="+", metavar="MM"),
    "frequency_ghz": Option("surface", float, _real(1e-3, 1e4), "the carrier, in GHz",
        metavar="GHZ"),
    "preset": Option("surface", str, _one_of(PRESETS), f"a board: {', '.join(PRESETS)}"),
    "beta": Option("surface", float, _real(1e-12, 1), "the power an element reflects (default: 1)"),
    "bits": Option("surface", int, _whole(1, 8), "use 2^BITS evenly spaced phases"),
    "states": Option("surface", str, _text_or_object,
        "measured states: a table of amplitude,phase_deg, perhaps over frequency; or Touchstone "
        "files, as a folder or a,b", metavar="FILE"),
    "groups": Option("surface", str, _text_or_object,
        "elements that switch together: columns, rows, a block such as 2x2, or a file of one "
        "integer an element, with -1 for an absent one"),
    "calibration": Option("surface", str, _text_or_object,
        "one complex factor an element, as calibrate writes it", metavar="FILE"),
    "response": Option("surface", str, _text_or_object,
        "the board's states, wiring and factors together, as characterize writes them",
        metavar="FILE"),

    "paths": Option("prior", int, _whole(1, limits.PATHS), "cascaded paths", 3, metavar="L"),
    "snr_db": Option("prior", float, _real(*limits.SNR_DB), "pilot power over noise, in dB", 5.0,
        metavar="DB"),
    "angles": Option("prior", float, _range,
        "range of the normalised (horizontal) angle (default: -1 1)", count=2, metavar=_LO_HI),
    "vertical_angles": Option("prior", float, _range,
        "range of the normalised vertical angle (default: -1 1)", count=2, metavar=_LO_HI),
    "user_azimuth": Option("prior", float, _degrees,
        "the users' range in degrees, instead of --angles", count=2, metavar=_LO_HI),
    "user_elevation": Option("prior", float, _degrees,
        "the users' range of elevation, in degrees", count=2, metavar=_LO_HI),
    "bs_azimuth": Option("prior", float, _degrees,
        "the base station in degrees: a value or a range (default: 0)", count="+", metavar="DEG"),
    "bs_elevation": Option("prior", float, _degrees,
        "its elevation, likewise", count="+", metavar="DEG"),
    "bs_distance": Option("prior", float, _metres,
        "the base station's distance in metres: a value or a range; needs the carrier "
        "(default: the far field)", count="+", metavar="M"),
    "user_distance": Option("prior", float, _metres,
        "the users' distance, likewise", count="+", metavar="M"),
    "site": Option("prior", str, _text_or_object,
        "ray-traced paths: a CSV, a DeepMIMO or factory folder, or the example, street",
        metavar="FILE"),
    "transmitter": Option("prior", int, _whole(0, 10**6),
        "for a DeepMIMO folder: which transmitter is the surface, from 0", metavar="I"),
    "base_station": Option("prior", int, _whole(0, 10**9),
        "for a DeepMIMO folder: which receiver is the base station, from 0", metavar="I"),
    "channels": Option("prior", str, _text_or_object,
        "example channels to learn from: complex, count x elements or count x antennas x elements",
        metavar="FILE"),
    "direct_gains": Option("prior", str, _text_or_object,
        "their direct paths, in the same units: count, or count x antennas", metavar="FILE"),
    "facing": Option("prior", float, _real(-360, 360),
        "for a site folder: the azimuth of its normal, in degrees", metavar="DEG"),
    "prior": Option("prior", None, _prior, "a Prior of your own, in place of these"),

    "receiver": Option("receiver", str, _receiver,
        "coherent (the default) if the phase of y can be trusted, else power"),
    "units": Option("receiver", str, _units,
        "what real readings are: db (dBm too), power or amplitude"),
    "floor": Option("receiver", float, _real(-1e100, 1e100),
        "readings at or below this, in their own units, are only upper bounds "
        "(default: a lowest reading that repeats, or is a round number of dB)"),
    "ceiling": Option("receiver", float, _real(-1e100, 1e100),
        "readings at or above this, in their own units, are only lower bounds "
        "(default: a highest reading at which different settings pile up)"),
    "direct": Option("receiver", str, _one_of(DIRECT),
        "unknown (the default), or none if the direct path is blocked"),

    "shared": Option("link", str, _shared,
        f"the axes of y just before the pilots that see the same paths, in order: "
        f"{', '.join(AXES)}; or users antennas, for users who share the base station's hop",
        count="+", metavar="AXIS"),
    **{
        name: Option("link size", int, _whole(1, limits.ROWS),
            f"how many {name} to design and score for (default: {count}, if they are shared)",
            metavar="COUNT")
        for name, count in LINK_SIZES.items() if name != "antennas"
    },
    "antennas": Option("link size", str, _antennas,
        "the base station's: a count, or ROWSxCOLUMNS, numbered row by row "
        f"(default: {LINK_SIZES['antennas']}, if they are shared)", metavar="M"),
    "bs_paths": Option("link", int, _whole(1, limits.PATHS),
        "the paths of the base station's hop; paths then counts those of each user's own",
        metavar="COUNT"),
    "hop": Option("link", str, _text_or_object,
        "the base station's hop, if known: an earlier estimate, or antennas x elements; none "
        "drops a pattern's", metavar="FILE"),
    "bandwidth_mhz": Option("link", float, _real(1e-6, 1e6),
        "of all subcarriers together, in MHz; with the carrier, squint is accounted for",
        metavar="MHZ"),
    "delay_spread": Option("link size", float, _real(0, 1),
        "the longest delay to simulate, as a share of the symbol (default: 0.25)", metavar="SHARE"),

    "users": Option("several users", int, _whole(1, limits.CELL_USERS),
        "how many are served at once, by one setting and one precoder; if they are shared, how "
        f"many share a hop (default: {CELL_USERS})", metavar="COUNT"),
    "power_db": Option("several users", float, _real(*limits.POWER_DB),
        "the data's total power over the noise, in the channel's units (default: the pilots')",
        metavar="DB"),

    "pilots": Option("design", int, _whole(1, limits.PILOTS), "columns of W", 8, metavar="K"),
    "method": Option("design", str, _methods,
        f"one or more of {', '.join(SOLVERS)}, or a baseline's name to save it "
        "(default: all three; lbfgs alone for any objective but hybrid)", count="+"),
    "objective": Option("design", str, _objective,
        f"{', '.join(OBJECTIVES)} (default: hybrid for pgm and adam, channel for lbfgs, "
        "learned with a site or channels)"),
    "goal": Option("design", str, _one_of(GOALS),
        "what the learned objective trains for: error (of the channel, the default) or gain (in "
        "received power); with users, sum_rate (their default) or min_rate"),
    "adaptive": Option("design", bool, _switch,
        "choose each pilot from the readings so far, where that pays; play it with Sounder"),
    "look_angles": Option("design", int, _whole(1, limits.LOOK_ANGLES),
        "for the hybrid objective (default: N; twice as many per axis with states or in a "
        "sector wider than 1)",
        metavar="COUNT"),
    "zone_weight": Option("design", float, _real(0, 1),
        "for the site objective: 0 suits a plain LMMSE receiver, 1 a known component", 0.2),
    "init": Option("design", str, _text_or_object,
        f"the start: a pattern file, or one of {', '.join(BASELINES)}", "random",
        metavar="NAME_OR_FILE"),
    "restarts": Option("design", int, _whole(1, 1000),
        "runs to keep the best of; all but the first start at random", 1),
    "step_size": Option("design", float, _real(1e-9, 1e3), "PGM's delta", 1.0),
    "learning_rate": Option("design", float, _real(1e-9, 1e3), "Adam's, in radians", 0.1),
    "tolerance": Option("design", float, _real(0, 1),
        "stop when |change of W|^2 / |W|^2 falls to this", 1e-10),
    "max_steps": Option("design", int, _whole(1, 10**7),
        "the step cap (default: 1000 for the hybrid objective, 250 or 600 for learned, else 200)"),

    "trials": Option("scoring", int, _whole(0, limits.TRIALS),
        "simulated channels behind the real error; 0 skips it (default: by size)"),
    "scatter": Option("scoring", float, _real(0, 1),
        "the share of the user's hop that is diffuse in the simulation: 0.5 in an office, 1 if "
        "blocked (default: 0)", metavar="SHARE"),
    "rician_db": Option("scoring", float, _real(-100, 100),
        "the paths' power over the scatter's, in dB: another way to give scatter", metavar="DB"),
    "bs_scatter": Option("scoring", float, _real(0, 1),
        "the diffuse share of the base station's hop; both are 1 in a cavity", metavar="SHARE"),
    "block_length": Option("scoring", int, _whole(1, 10**12),
        "the symbols for which the channels hold, for the net rate (default: 1000)",
        metavar="SYMBOLS"),
    "estimator": Option("estimator", str, _estimator,
        f"{', '.join(ESTIMATORS)}, or your own function, as a flag MODULE:FUNCTION (default: "
        "posterior, or learned with a site or channels; design and evaluate score clean paths "
        "with ml)"),
    "effort": Option("estimator", int, _whole(1, limits.EFFORT),
        "the path search's beam; ten times that for a fit that stays above the noise "
        "(default: 400, less on large problems, 2 at a site)"),
    "seed": Option("scoring", int, _whole(0, 2**63 - 1), "fixes every random draw", 0),
    "device": Option("estimator", str, lambda name, value: str(value), "a torch device", "cpu"),

    "layout": Option("pattern files", str, _one_of(LAYOUTS), " or ".join(LAYOUTS)),
    "values": Option("pattern files", str, _one_of(VALUES), f"one of {', '.join(VALUES)}"),
    "variable": Option("pattern files", str, _text, "which array, sheet or column of a file"),
}
# fmt: on
# Those that a flag or a sweep's key can give.
WORDS = {name: option for name, option in OPTIONS.items() if option.parse}


def check_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that are given and not None, each checked on its own."""
    for name in given:
        if name not in OPTIONS:
            meant = {"surface": "elements", "angle_range": "angles"}.get(name)
            raise InputError(
                f"unknown setting {name!r}; the nearest is {meant or nearest(name, OPTIONS)!r}"
            )
    if _is_a("Surface", surface := given.get("elements", "")):
        given = {"spacing": surface.spacing, **given, "elements": str(surface)}
    return {k: OPTIONS[k].check(k, value) for k, value in given.items() if value is not None}
