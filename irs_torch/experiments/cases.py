"""What a comparison runs over: its axis, and its patterns and estimators under their labels."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import count
from os import PathLike, fsencode, fspath
from pathlib import Path
from typing import Any

from irs_torch.config import checks
from irs_torch.config.board import load_with
from irs_torch.config.keywords import settings_from
from irs_torch.config.settings import OPTIONS, Settings
from irs_torch.estimators.own import Choice, Own
from irs_torch.experiments.table import PAPER_PGM
from irs_torch.pattern import Pattern, to_pattern
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, located
from irs_torch.utils.names import BASELINES, SOLVERS

# One value of these may itself be a list of numbers.
_ARRAYS = ("states", "groups", "calibration", "channels", "direct_gains", "init", "hop")
NAMES = (*SOLVERS, PAPER_PGM, *BASELINES)


@dataclass(frozen=True)
class Axis:
    """``points`` are the checked settings of each point. With no axis, ``name`` is empty."""

    name: str
    points: list[Settings]

    @property
    def values(self) -> list[Any]:
        return [getattr(point, self.name, None) for point in self.points]

    def label(self, index: int) -> str:
        value = self.values[index]
        return f"{self.name}={value:g}" if isinstance(value, float) else f"{self.name}={value}"


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _is_axis(name: str, value: Any) -> bool:
    """Whether this is a list of the setting's values, and not one value that is a list."""
    if name not in OPTIONS or name == "angle_range" or not _is_list(value):
        return False
    if name in _ARRAYS:
        return isinstance(value, list) and all(isinstance(x, str | PathLike | None) for x in value)
    if name == "elements":
        return not (isinstance(value, tuple) and len(value) == 2)
    if (option := OPTIONS[name]).words is None:
        return True
    is_nested = any(x is None or _is_list(x) for x in value[:2])
    return is_nested or (option.parse is float and option.words == "+" and len(value) > 2)


def axis_of(settings: Mapping[str, Any]) -> Axis:
    """A list of one value is the axis only if there is no longer one."""
    lists = {}
    for name, value in settings.items():
        if _is_axis(name, value):
            if not 0 < len(value) <= limits.AXIS_POINTS:
                raise InputError(f"{name} has {len(value)} values; give 1 to {limits.AXIS_POINTS}")
            lists[name] = checks.as_list(value)
    longer = [name for name, values in lists.items() if len(values) > 1]
    if len(longer) > 1:
        raise InputError(
            f"{' and '.join(longer)} are each a list, but there is one axis; "
            "call compare once for each value of the others, or use a sweep"
        )
    name = next(iter(longer or lists), "")
    others = {k: lists[k][0] if k in lists else x for k, x in settings.items() if k != name}
    if not name:
        return Axis("", [settings_from(others)])
    points = [settings_from(others | {name: x}) for x in lists[name]]
    if not all(isinstance(getattr(x, name), str | int | float | list | None) for x in points):
        raise InputError(f"an axis takes numbers, words or files; give one {name} at a time")
    distinct = {repr(getattr(x, name)): x for x in points}
    return Axis(name, list(distinct.values()))


def _labelled(noun: str, given: Any, label: Callable[[Any], str]) -> dict[str, Any]:
    """From a dict, a list or one item. Labels that would repeat are numbered."""
    if isinstance(given, Mapping):
        pairs = [(str(key), x) for key, x in given.items()]
    else:
        pairs = [(label(x), x) for x in (given if isinstance(given, list | tuple) else [given])]
    if not pairs:
        raise InputError(f"there are no {noun}; give at least one")
    counts, found = Counter(name for name, _ in pairs), dict[str, Any]()
    for name, item in pairs:
        numbered = (f"{name} {n}" for n in count(1))
        free = (x for x in numbered if x not in found and x not in counts)
        found[next(free) if counts[name] > 1 else name] = item
    return found


def _pattern(item: Any, given: Settings) -> str | Pattern:
    if isinstance(item, str) and item in NAMES:
        return item
    if not isinstance(item, str | PathLike):
        return to_pattern(item)
    if not Path(item).exists():
        raise InputError(f"this is no file, nor one of {', '.join(NAMES)}")
    return load_with(fspath(item), given)


def patterns_of(patterns: Any, given: Settings) -> dict[str, str | Pattern]:
    """A name stays one, to be designed at each point. ``given`` helps to read files."""
    listed = patterns if isinstance(patterns, list | tuple) else []
    files = Counter(Path(x).name for x in listed if isinstance(x, str | PathLike))

    def label(item: Any) -> str:
        if isinstance(item, str | PathLike):
            name = item if files[Path(item).name] > 1 else Path(item).name
            # A name that is no UTF-8 could be neither drawn nor saved.
            return fsencode(name).decode(errors="replace")
        return item.method if isinstance(item, Pattern) else "W"

    found = _labelled("patterns", patterns, label)
    for name, item in found.items():
        with located(f"pattern {name}"):
            found[name] = _pattern(item, given)
    return found


def named_pairs(patterns: Any) -> dict[str, tuple[Any, Any]]:
    """The (pattern, estimator) pairs by label, if that is what was given."""
    items = patterns.items() if isinstance(patterns, Mapping) else ()
    pairs = {str(k): x for k, x in items if isinstance(x, tuple) and len(x) == 2}
    pairs = {k: x for k, x in pairs.items() if isinstance(x[1], str) or callable(x[1])}
    if pairs and len(pairs) < len(patterns):
        raise InputError("some patterns have an estimator and some have none; pair each with one")
    return pairs


def estimators_of(estimators: Any, is_paired: bool) -> dict[str, Choice]:
    found = _labelled("estimators", estimators, lambda x: str(Own(x) if callable(x) else x))
    for label, item in found.items():
        if callable(checks.estimator("estimator", item)):
            # A pair's label names its curve, and not its estimator.
            found[label] = Own(item, "" if is_paired else label)
    return found
