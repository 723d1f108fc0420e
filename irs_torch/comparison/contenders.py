"""The patterns and the estimators of a comparison, each under a label of its own."""

from collections import Counter
from collections.abc import Callable, Mapping
from os import PathLike, fsencode, fspath
from pathlib import Path
from typing import Any

from irs_torch.core.errors import InputError, located
from irs_torch.core.names import BASELINES, SOLVERS
from irs_torch.estimators.own import Choice, Own
from irs_torch.scenario.pattern import Pattern, to_pattern
from irs_torch.settings.options import check_options
from irs_torch.settings.resolve import load_with
from irs_torch.tasks.table import PAPER_PGM

NAMES = (*SOLVERS, PAPER_PGM, *BASELINES)


def _labelled(noun: str, given: Any, label: Callable[[Any], str]) -> dict[str, Any]:
    """From a dict, a list or one item. Labels that would repeat are numbered."""
    if isinstance(given, Mapping):
        labels, items = [str(key) for key in given], list(given.values())
    else:
        items = list(given) if isinstance(given, list | tuple) else [given]
        labels = [label(x) for x in items]
    if not items:
        raise InputError(f"there are no {noun}; give at least one")
    counts, found = Counter(labels), dict[str, Any]()
    for name, item in zip(labels, items, strict=True):
        numbered = (f"{name} {n}" for n in range(1, 2 * len(items) + 1))
        free = (x for x in numbered if x not in found and x not in counts)
        found[next(free) if counts[name] > 1 else name] = item
    return found


def _pattern(item: Any, given: Mapping[str, Any]) -> str | Pattern:
    if isinstance(item, str) and item in NAMES:
        return item
    if not isinstance(item, str | PathLike):
        pattern = to_pattern(item)
    elif Path(item).exists():
        pattern = load_with(fspath(item), given)
    else:
        raise InputError(f"this is no file, nor one of {', '.join(NAMES)}")
    if not pattern.W.any():
        raise InputError("W is all zeros and measures nothing; give a pattern")
    return pattern


def patterns_of(patterns: Any, given: Mapping[str, Any]) -> dict[str, str | Pattern]:
    """A name stays one, to be designed at each point. ``given`` helps to read files."""
    listed = patterns if isinstance(patterns, list | tuple) else []
    files = Counter(Path(x).name for x in listed if isinstance(x, str | PathLike))

    def label(item: Any) -> str:
        if isinstance(item, str | PathLike):
            name = item if files[Path(item).name] > 1 else Path(item).name
            # A name that is no UTF-8 could be neither drawn nor saved.
            return fsencode(name).decode(errors="replace")
        return item.method if isinstance(item, Pattern) else "W"

    found = {}
    for name, item in _labelled("patterns", patterns, label).items():
        with located(f"pattern {name}"):
            found[name] = _pattern(item, given)
    return found


def estimators_of(estimators: Any) -> dict[str, Choice]:
    found: dict[str, Choice] = {}
    named = _labelled("estimators", estimators, lambda x: str(Own(x) if callable(x) else x))
    for label, item in named.items():
        if not check_options({"estimator": item}):
            raise InputError("an estimator is None; give a name, such as posterior, or a function")
        found[label] = Own(item, label) if callable(item) else item
    return found
