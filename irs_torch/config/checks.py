"""Checks of one setting's value. Each takes its name too, and returns the value in one form."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from os import PathLike, fspath
from typing import Any

from irs_torch.utils import names
from irs_torch.utils.errors import InputError, choice, real, whole
from irs_torch.utils.names import SHARED_AXES, UNITS, check_range, parse_antennas, parse_elements

Check = Callable[[str, Any], Any]


def refuse_any(names: Iterable[str], reason: str) -> None:
    """For settings that must not be given. The error names the first."""
    if found := sorted(names):
        raise InputError(f"{found[0]} {reason}")


def count(low: int, high: int) -> Check:
    return partial(whole, low=low, high=high)


def number(low: float, high: float) -> Check:
    return partial(real, low=low, high=high)


def one_of(options: Iterable[str]) -> Check:
    return partial(choice, options=options)


def lattice(name: str, value: Any) -> int | str:
    """Of elements or of antennas."""
    rows, columns = (parse_antennas if name == "antennas" else parse_elements)(value)
    return columns if rows == 1 else f"{rows}x{columns}"


def as_list(value: Any) -> list[Any]:
    """From a sequence, an array or one value."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, tuple | list | range | set) else [value]


def size_of(value: Any) -> int:
    """An array's number of values, before it is copied; 1 for anything else."""
    return math.prod(getattr(value, "shape", ()))


def pair(name: str, value: Any, low: float, high: float, rising: bool = False) -> list[float]:
    """One number, which stands for both, or two."""
    if len(values := as_list(value)) not in (1, 2):
        raise InputError(f"{name} takes one or two numbers, not {len(values)}")
    first, last = (real(name, x, low, high) for x in (values[0], values[-1]))
    if rising and first > last:
        raise InputError(f"{name} must run from low to high, not from {first:g} to {last:g}")
    return [first, last]


def triple(name: str, value: Any) -> list[float]:
    if len(values := as_list(value)) != 3:
        raise InputError(f"{name} takes three numbers, not {len(values)}")
    return [real(name, x, -1e9, 1e9) for x in values]


def degrees(name: str, value: Any) -> list[float]:
    ends = pair(name, value, -360, 360, rising=True)
    if abs(widest := max(ends, key=abs)) > 90:
        hint = "for zenith angles give 90 minus each" if "elevation" in name else "0 is the normal"
        raise InputError(f"{name} must be from -90 to 90 degrees, not {widest:g}; {hint}")
    return ends


def angles(name: str, value: Any) -> list[float]:
    return list(check_range(name, value))


def text(name: str, value: Any) -> str:
    if not isinstance(value, str | PathLike) or not fspath(value):
        raise InputError(f"{name} must be text, not {value!r}")
    return str(fspath(value))


def source(name: str, value: Any) -> Any:
    """A name or a file; from Python, also the thing itself."""
    return text(name, value) if isinstance(value, str | PathLike | int | float) else value


def is_a(kind: str, value: Any) -> bool:
    """By the name of a class of ours, since importing it would import torch."""
    bases = type(value).__mro__
    return any(x.__name__ == kind and x.__module__.startswith("irs_torch.") for x in bases)


def prior(name: str, value: Any) -> Any:
    if not is_a("Prior", value):
        raise InputError(f"{name} must be a Prior, not {value!r}")
    return value


def receiver(name: str, value: Any) -> Any:
    return value if is_a("Receiver", value) else choice(name, value, names.RECEIVERS)


def units(name: str, value: Any) -> str:
    word = value.lower() if isinstance(value, str) else value
    return choice(name, "db" if word == "dbm" else word, UNITS)


def axes(name: str, value: Any) -> list[str]:
    words = [x for y in as_list(value) for x in (y.split(",") if isinstance(y, str) else [y])]
    found = [choice(name, word, SHARED_AXES) for word in words if word != "none"]
    if len(set(found)) < len(found):
        raise InputError(f"{name} names an axis twice; name each once")
    if "users" in found[1:]:
        raise InputError(f"in {name}, users must come first; order y as users x antennas x pilots")
    return found


def switch(name: str, value: Any) -> bool:
    if (word := str(value).lower()) not in ("true", "yes", "false", "no"):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return word in ("true", "yes")


def methods(name: str, value: Any) -> list[str]:
    known = names.SOLVERS + names.BASELINES
    return list(dict.fromkeys(choice(name, x, known) for x in as_list(value) or [value]))


def objective(name: str, value: Any) -> Any:
    return value if callable(value) else choice(name, value, names.OBJECTIVES)


def estimator(name: str, value: Any) -> Any:
    if isinstance(value, type):
        raise InputError(f"{name} is the class {value.__name__}; give an instance of it")
    if isinstance(value, str) and ":" in value:
        raise InputError(
            f"{name} {value!r} names code, which only a flag may do; in Python pass the function "
            f"itself, and in a file give one of {', '.join(names.ESTIMATORS)}"
        )
    return value if callable(value) else choice(name, value, names.ESTIMATORS)
