"""Reconcile a saved pattern with the settings that a user gives beside it."""

from collections.abc import Mapping
from typing import Any

from irs_torch.core.errors import InputError
from irs_torch.model.states import States
from irs_torch.model.surface import Surface, as_surface
from irs_torch.scenario.pattern import Pattern
from irs_torch.settings.resolve import NORMALISED, PHYSICAL, SPACING, with_preset

_HARDWARE = ("bits", "states", "beta")


def check_surface(name: str, pattern: Pattern, surface: Surface) -> None:
    """Refuse a pattern that was made for another surface. A bare matrix fits any of its size."""
    own = pattern.surface
    is_bare = own.rows == 1 and not pattern.settings and not pattern.sector
    if own.elements != surface.elements or not (is_bare or own.rows == surface.rows):
        raise InputError(f"{name} has {own} elements, not {surface}; use one size and shape")


def check_states(name: str, pattern: Pattern, states: States | None) -> None:
    """Refuse states that the pattern is not made of."""
    if states and not states.holds(pattern.W):
        raise InputError(
            f"{name} is not made of these states, and is never rounded; "
            "drop --bits and --states, or design with them"
        )


def inherit(pattern: Pattern, given: Mapping[str, Any]) -> dict[str, Any]:
    """Checked settings, completed by what the pattern knows wherever they are silent."""
    surface = pattern.surface
    if asked := with_preset(given).get("elements"):
        check_surface("the pattern", pattern, as_surface(asked))
    known: dict[str, Any] = {k: pattern.settings.get(k) for k in ("paths", "snr_db")}
    known |= {"elements": str(surface), "pilots": pattern.W.shape[1]}
    if not given.keys() & SPACING:
        known["spacing"] = surface.spacing
    if given.keys() & PHYSICAL:
        known |= {name: pattern.settings.get(name) for name in PHYSICAL}
    elif pattern.sector and not given.keys() & {"site", "prior"}:
        names = NORMALISED[1:] if "vertical_angles" in given and surface.dims == 1 else NORMALISED
        known |= dict(zip(names, pattern.sector.ranges, strict=False))
    if not given.keys() & _HARDWARE:
        known |= {"states": pattern.states} if pattern.states else {"beta": pattern.beta}
    if "preset" in given:
        del known["elements"]
        known.pop("beta", None)
    return known | dict(given)
