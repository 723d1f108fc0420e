"""From a function's keywords, or a command's flags, to checked ``Settings``."""

import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from itertools import product
from typing import Any, cast

from irs_torch.config.checks import is_a
from irs_torch.config.settings import (
    OPTIONS,
    Angles,
    Ends,
    Hops,
    Option,
    PriorSource,
    Settings,
    Switching,
    UsersInDegrees,
    options,
)
from irs_torch.utils.errors import InputError, nearest
from irs_torch.utils.names import Function

# A setting on the left and another one on the right say the same thing in two ways.
_CLASHES: list[tuple[Iterable[str], Iterable[str]]] = [
    (["surface"], ["elements"]),
    (["spacing"], ["pitch_mm"]),
    (["states"], options(Switching)),
    (["rician_db"], ["scatter"]),
    (["snr_db"], ["pilot_dbm", "noise_dbm"]),
    (["angle_range"], options(Angles)),
    (options(Angles), options(UsersInDegrees)),
    (options(PriorSource), options(PriorSource, Ends, Hops)),
]


def settings_from(keywords: Mapping[str, Any]) -> Settings:
    """Each value is checked on its own. ``surface`` is another name for ``elements``."""
    given = {name: x for name, x in keywords.items() if x is not None}
    for first, second in _CLASHES:
        for a, b in product(first, second):
            if a != b and a in given and b in given:
                raise InputError(f"{a} and {b} set the same thing; give only one of them")
    for name in keywords.keys() - {*OPTIONS, "surface"}:
        raise InputError(f"unknown setting {name!r}; the nearest is {nearest(name, OPTIONS)!r}")
    if (surface := given.pop("surface", given.get("elements"))) is not None:
        is_object = is_a("Surface", surface)
        given["elements"] = str(surface) if is_object else surface
        if is_object and "pitch_mm" not in given:
            given.setdefault("spacing", surface.spacing)
    found = Settings(**{name: OPTIONS[name].check(name, x) for name, x in given.items()})
    if found.pilot_dbm is None or found.noise_dbm is None:
        return found
    return replace(found, snr_db=found.pilot_dbm - found.noise_dbm)


def settings_help(wanted: Mapping[str, Option]) -> str:
    """The list of settings that ends a function's docstring."""
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    lines = (textwrap.fill(f"{name}: {x.help}", 92, **indents) for name, x in wanted.items())
    return "\n".join(["", "", "Settings:", *lines])


def takes(*groups: type) -> Callable[[Function], Function]:
    """For a function of ``**settings``: it refuses those of other groups, and ``help`` and its
    signature list its own.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        more = {k: x for k, x in options(*groups).items() if k not in signature.parameters}
        accepted = {*signature.parameters, *more, "surface"}

        @wraps(function)
        def call(*args: Any, **keywords: Any) -> Any:
            for name in keywords.keys() & OPTIONS.keys() - accepted:
                if keywords[name] is not None:
                    raise InputError(
                        f"{function.__qualname__.partition('.')[0]} has no use for {name}; drop it"
                    )
            return function(*args, **keywords)

        own += [inspect.Parameter(x, inspect.Parameter.KEYWORD_ONLY, default=None) for x in more]
        vars(call)["__signature__"] = signature.replace(parameters=[*own, rest])
        call.__doc__ = inspect.cleandoc(function.__doc__ or "") + settings_help(more)
        return cast(Function, call)

    return decorate
