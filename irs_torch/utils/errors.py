"""The error and the warning that bad input raises, and the checks that several modules share."""

import difflib
import importlib
import logging
import math
import numbers
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_OWN_FRAMES = ("irs_torch.", "torch.")


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""

    def __init__(self, message: str) -> None:
        # A bad value may be an array, whose text runs over many lines.
        super().__init__(re.sub(r"\n.*\n\s*|\n\s*", " ... ", message, flags=re.DOTALL))


class InputWarning(UserWarning):
    """Input that is used, but may not mean what its author thought."""


def warn(message: str) -> None:
    """Warn at the caller's own line. The commands print it as a note."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OWN_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def report(path: object, *words: str) -> None:
    """Say how a file was read. The commands print it."""
    logging.getLogger("irs_torch.io").info("Read %s: %s", path, "; ".join(filter(None, words)))


def listed(names: Iterable[object], most: int = 6) -> str:
    words = [str(name)[:60] for name in names]
    return ", ".join(words if len(words) <= most else [*words[: most - 2], "...", words[-1]])


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put ``where``, such as a file's name, before the message of any ``InputError``."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from error.__cause__


def whole(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if not low <= int(value) <= high:
        raise InputError(f"{name} must be from {low} to {high}, not {value}")
    return int(value)


def real(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    if not (low <= float(value) <= high and math.isfinite(value)):
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value}")
    return float(value)


def at_most(count: int, most: int, noun: str, mend: str) -> None:
    if count > most:
        raise InputError(f"{count} {noun} are past the limit of {most}; {mend}")


def choice(name: str, value: object, options: Iterable[str]) -> str:
    names = list(options)
    if not isinstance(value, str) or value not in names:
        raise InputError(f"{name} must be one of {', '.join(names)}, not {value!r}")
    return value


def optional(module: str, extra: str, purpose: str) -> Any:
    """Import a library that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs the extra irs-torch[{extra}], for {module.partition('.')[0]}; "
            f'in the clone, run pip install ".[{extra}]"'
        ) from None


def nearest(word: str, options: Iterable[str]) -> str:
    return difflib.get_close_matches(word, list(options), n=1, cutoff=0)[0]
