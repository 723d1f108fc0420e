"""Reconcile a saved pattern with the settings that a user gives beside it."""

from collections.abc import Mapping
from typing import Any

from irs_torch.config.cell import CELL
from irs_torch.config.hops import HOPS
from irs_torch.config.places import (
    BASE,
    DISTANCES,
    NORMALISED,
    PHYSICAL,
    USERS,
    USES_CARRIER,
    surface_of,
    with_preset,
)
from irs_torch.config.world import SOURCES
from irs_torch.io.response import Response
from irs_torch.pattern import Pattern
from irs_torch.physics.hardware import States
from irs_torch.physics.sector import enclosing, sector_for
from irs_torch.physics.surface import Surface, as_surface
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import AXES, SCATTER

_HARDWARE = ("bits", "states", "beta")


def check_surface(name: str, pattern: Pattern, surface: Surface) -> None:
    """Refuse a pattern that was made for another surface. A bare matrix fits any of its size."""
    own = pattern.surface
    is_bare = own.rows == 1 and not pattern.settings and not pattern.sector
    if own.elements != surface.elements or not (is_bare or own.rows == surface.rows):
        raise InputError(f"{name} has {own} elements, not {surface}; use one size and shape")


def check_states(name: str, pattern: Pattern, states: States | None) -> None:
    """Refuse states that the pattern is not made of."""
    if states and not states.holds(pattern.by_group):
        raise InputError(
            f"{name} is not made of these states, and is never rounded; "
            "drop --bits and --states, or design with them"
        )


def _saved(pattern: Pattern, *names: str) -> dict[str, Any]:
    return {k: x for k in names if (x := pattern.settings.get(k)) is not None}


def _spacing(pattern: Pattern, given: Mapping[str, Any]) -> dict[str, Any]:
    """The elements stay where they are on the board when the carrier changes."""
    carrier = _saved(pattern, "frequency_ghz")
    spacing = pattern.surface.spacing
    if "preset" in given:
        return {}
    if given.keys() & {"spacing", "pitch_mm"}:
        return carrier
    if "frequency_ghz" in given and carrier:
        ratio = given["frequency_ghz"] / carrier["frequency_ghz"]
        return {"spacing": [ratio * x for x in spacing]}
    if "frequency_ghz" in given and not given.keys() & USES_CARRIER:
        raise InputError(
            "the pattern holds no pitch, so a carrier cannot change its spacing; add pitch_mm"
        )
    return carrier | {"spacing": spacing}


def _ranges(pattern: Pattern, given: Mapping[str, Any], surface: Surface) -> dict[str, Any]:
    """The same directions in space, which at another spacing are other normalised angles."""
    own = pattern.surface
    physical = _saved(pattern, *PHYSICAL)
    in_degrees = given.keys() & PHYSICAL or (physical and not _saved(pattern, *NORMALISED))
    if given.keys() & USERS or (in_degrees and not given.keys() & NORMALISED):
        return physical
    known = ({"bs_azimuth": 0} if physical else {}) | _saved(pattern, *BASE)
    if not pattern.sector:
        return known
    ranges = pattern.sector.ranges
    if pattern.sector == sector_for(own):
        ranges = sector_for(surface).ranges
    elif own.spacing != surface.spacing:
        ratios = (surface.spacing[axis] / own.spacing[axis] for axis in own.axes)
        triples = zip(ranges, ratios, pattern.sector.periodic, strict=True)
        ranges = enclosing([[x * (1 if whole else k) for x in r] for r, k, whole in triples]).ranges
    names = NORMALISED[1:] if "vertical_angles" in given and own.dims == 1 else NORMALISED
    return known | dict(zip(names, ranges, strict=False))


def _receiver(pattern: Pattern, given: Mapping[str, Any]) -> dict[str, Any]:
    """The saved units and floor describe the saved receiver, and do not pass to another."""
    if "receiver" in given and given["receiver"] != pattern.settings.get("receiver"):
        return _saved(pattern, "direct")
    return _saved(pattern, "receiver", "direct", "units", "floor")


def _shared_axes(pattern: Pattern, given: Mapping[str, Any]) -> dict[str, Any]:
    """The axes that are shared, and the saved sizes of those.

    ``shared`` replaces the pattern's axes. Without it, giving an axis's size adds that axis.
    """
    if "shared" in given:
        return _saved(pattern, *given["shared"])
    own = pattern.settings.get("shared")
    if own is None:
        own = list(_saved(pattern, *AXES))
    axes = [*own, *(axis for axis in AXES if axis in given and axis not in own)]
    if not own and given.keys() & HOPS:
        # The hop has its own say in the axes.
        return {}
    return {"shared": axes, **_saved(pattern, *axes)} if axes else {}


def _hops(pattern: Pattern, given: Mapping[str, Any]) -> dict[str, Any]:
    """Giving either of bs_paths and hop replaces both; so do another prior and other axes."""
    if given.keys() & {*HOPS, *SOURCES} or "antennas" not in given.get("shared", AXES):
        return {}
    return {"hop": pattern.hop} if pattern.hop else _saved(pattern, "bs_paths")


def _hardware(pattern: Pattern, given: Mapping[str, Any]) -> dict[str, Any]:
    """Giving any of bits, states and beta replaces the pattern's states and beta together."""
    known: dict[str, Any] = {"groups": pattern.groups, "calibration": pattern.calibration}
    if "response" in given:
        del known["calibration"]
    elif pattern.wiring is not None and pattern.states:
        parts = pattern.states, pattern.wiring, known.pop("calibration")
        known["response"] = Response(*parts, elements=pattern.surface)
    elif not given.keys() & _HARDWARE:
        if pattern.states:
            known["states"] = pattern.states
        elif "preset" not in given:
            known["beta"] = max(pattern.beta, 1e-12)
    return {name: x for name, x in known.items() if x is not None}


def _prior(pattern: Pattern, given: Mapping[str, Any], surface: Surface) -> dict[str, Any]:
    """The angles and distances of both ends, on ``surface``, which may have another spacing."""
    if pattern.mixture and surface.spacing != pattern.surface.spacing:
        raise InputError(
            "the pattern's prior was learned at another spacing; give its examples again"
        )
    return _ranges(pattern, given, surface) | _saved(pattern, *DISTANCES)


def inherit(pattern: Pattern, given: Mapping[str, Any]) -> dict[str, Any]:
    """The checked settings in ``given``, with the pattern's own for those that it leaves out."""
    if asked := with_preset(given).get("elements"):
        check_surface("the pattern", pattern, as_surface(asked))
    known = _saved(pattern, "paths", "snr_db", "bandwidth_mhz", "delay_spread", *SCATTER)
    known |= _saved(pattern, "block_length", *CELL)
    if "rician_db" in given:
        known.pop("scatter", None)
    if "power_db" not in known and "users" not in given.get("shared", ["users"]):
        # Their number was only the size of an axis.
        known.pop("users", None)
    if "users" in known:
        known |= _saved(pattern, "goal")
    known |= {"elements": asked or str(pattern.surface), "pilots": pattern.W.shape[1]}
    for part in (_spacing, _receiver, _shared_axes, _hops, _hardware):
        known |= part(pattern, given)
    # A site, example channels or a Prior replaces the pattern's prior as a whole.
    if not given.keys() & SOURCES:
        surface = surface_of(with_preset(known | dict(given)))
        known |= _prior(pattern, given, surface)
    return known | dict(given)


def for_scores(pattern: Pattern, given: Mapping[str, Any]) -> dict[str, Any]:
    """As ``inherit``, where channels will be simulated."""
    has_units = len(_saved(pattern, "channels", "users")) == 2
    if has_units and not given.keys() & {"channels", "power_db"}:
        raise InputError(
            "the pattern's power is in its examples' units; give channels, or power_db"
        )
    return inherit(pattern, given)
