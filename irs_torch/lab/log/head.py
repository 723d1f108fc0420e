"""The head of a run's log: its settings, as comments (docs/reference/formats.md).

It names no device and no file, so opening a log never runs or reads anything else.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from irs_torch.config.keywords import settings_from
from irs_torch.config.settings import (
    OPTIONS,
    Angles,
    Dimensions,
    Ends,
    InDegrees,
    Levels,
    Reception,
    Settings,
    SurfaceSettings,
    Switching,
    options,
)
from irs_torch.experiments.setup import Setup, set_up
from irs_torch.io.response import Response
from irs_torch.io.tables import Table
from irs_torch.io.text import number
from irs_torch.lab.request import Request
from irs_torch.pattern import Pattern
from irs_torch.utils.errors import InputError, located

FORMAT = 4
_TITLE = "irs-torch steer"
_PLAIN = tuple(x for x in options(Dimensions, Switching, Ends, Reception, Levels) if x != "states")
_LISTS = ("states", "groups", "calibration", "wiring")
ABOUT = ("goal", "weights", "avoid", "method", "bench")
# The axes of a reading, and the sizes of all but the last.
_ARRAYS = ("shared", "sizes")
_ENTRY = re.compile(r"#\W*(\w+)\s*=(.*)")


def as_words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " ".join(map(as_words, value))
    if isinstance(value, complex):
        return f"{value.real!r}{value.imag:+}j"
    return str(getattr(value, "name", value))


def defaults_of(setup: Setup) -> dict[str, Any]:
    """What the fit assumes where nothing was said."""
    world, said = setup.world, setup.settings
    found: dict[str, Any] = {}
    if not said.direct:
        found["direct"] = "unknown" if world.receiver.direct else "none"
    if not (said.spacing or said.pitch_mm):
        found["spacing"] = world.surface.spacing
    if not said.given(InDegrees, Angles):
        found |= zip(options(Angles), world.sector.ranges, strict=False)
    return found


def head_of(setup: Setup, about: Mapping[str, Any]) -> list[str]:
    """Its lines."""
    world, said = setup.world, setup.settings
    said = said if world.wiring is None else replace(said, bits=None, beta=None)
    found = {name: x for name, x in said.given().items() if name in _PLAIN}
    lists: dict[str, Any] = {
        "states": world.states.values if world.states and not said.bits else None,
        "groups": world.groups.numbers if world.groups else None,
        "calibration": None if world.calibration is None else world.calibration.tolist(),
        "wiring": None if world.wiring is None else world.wiring.tolist(),
        "shared": setup.axes,
        **about,
    }
    entries = {"format": FORMAT, **found, **{k: x for k, x in lists.items() if x}}
    return [f"# {_TITLE}", *(f"# {name} = {as_words(x)}" for name, x in entries.items())]


def entries_of(table: Table) -> dict[str, list[str]]:
    """Those of a log that ``steer`` wrote. A spreadsheet may have padded or split them."""
    matches = (_ENTRY.match(text.lower()) for text in table.head)
    pairs = [(x[1], re.findall(r'[^\s,;|"]+(?:,\d[^\s,;|"]*)*', x[2])) for x in matches if x]
    names = (*_PLAIN, *_LISTS, *ABOUT, *_ARRAYS, "format")
    found = {name: words for name, words in pairs if name in names}
    # Either mark is enough, since a person may have edited the other.
    is_titled = any(_TITLE in text.lower() for text in table.head)
    if not (is_titled or ({"elements", "receiver"} <= found.keys() and found.keys() & ABOUT)):
        return {}
    for name in (name for name, words in pairs if found.get(name, words) != words):
        raise InputError(f"{table.path} gives {name} twice in its head; delete or reword one")
    if (version := " ".join(found.get("format", ["1"]))).isdigit() and int(version) > FORMAT:
        raise InputError(
            f"{table.path} has format version {version} and this release reads up to {FORMAT}; "
            "upgrade irs-torch"
        )
    return found


def axes_of(table: Table, given: Sequence[str] | None) -> dict[str, int]:
    """The axes of a log's readings with their sizes. The last is -1, as the rows show it."""
    entries = entries_of(table)
    own, sizes = entries.get("shared", []), entries.get("sizes", [])
    with located(f"{table.path}, in its head"):
        axes = settings_from({"shared": own}).shared or [] if given is None else given
    if entries and len(axes) != len(own):
        raise InputError(f"{table.path} has {len(own)} axis(es) a reading; drop --shared")
    leading = [int(x) for x in sizes[: len(axes) - 1] if re.fullmatch(r"[1-9]\d{0,7}", x)]
    if len(leading) < len(axes) - 1:
        raise InputError(
            f"{table.path} lacks its axes' sizes; head it with a line '# sizes = 2 64'"
        )
    return dict(zip(axes, [*leading, -1], strict=False))


def _numbers(table: Table, name: str, words: list[str]) -> list[Any]:
    """Whole ones are ints, unless they are coefficients."""
    numbers = [x for x in map(number, words) if x is not None]
    if not numbers or len(numbers) < len(words):
        raise InputError(f"{table.path}: {name} in its head is not made of numbers; mend it")
    if name in ("states", "calibration"):
        return numbers
    return [int(x.real) if x.real.is_integer() else x.real for x in numbers]


def request_of(table: Table) -> Request:
    entries = entries_of(table)
    lists = {k: _numbers(table, k, x) for k, x in entries.items() if k in ("weights", "avoid")}
    return Request("".join(entries.get("goal", ["gain"])), **lists)


def settings_of(table: Table) -> Settings:
    """The checked settings in a log's head; none, unless ``steer`` wrote it."""
    found: dict[str, Any] = {}
    for name, words in entries_of(table).items():
        if name in _PLAIN and OPTIONS[name].parse is str:
            found[name] = " ".join(words)
        elif name in _PLAIN + _LISTS:
            numbers = _numbers(table, name, words)
            found[name] = numbers if name in _LISTS or OPTIONS[name].words else numbers[0]
    with located(f"{table.path}, in its head"):
        if "wiring" in found:
            parts = (found.pop(name, None) for name in ("states", "wiring", "calibration"))
            found["response"] = Response(*parts, elements=found.get("elements"))
        return settings_from(found)


def with_settings(pattern: Pattern, own: Settings) -> Pattern:
    """A log's settings count as a saved pattern's do, so that flags override them alike."""
    own = replace(own, response=None)
    run = set_up(pattern, replace(own, bits=None, states=None))
    world = run.world
    # A run repeats readings, so a repeated minimum must not be detected as the meter's floor.
    own = Settings(floor=-1e100) | own if world.receiver.units else own
    pattern = replace(run.pattern, surface=world.surface, sector=world.sector)
    saved = own.given(SurfaceSettings, Ends, Reception, Levels)
    return replace(pattern, calibration=world.calibration, settings=saved)
