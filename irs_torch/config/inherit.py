"""Reconcile a saved pattern with the settings that a user gives beside it."""

from dataclasses import replace
from typing import Any

from irs_torch.config.board import surface_of, with_preset
from irs_torch.config.link import shared_axes
from irs_torch.config.scenario import uses_carrier
from irs_torch.config.settings import (
    OPTIONS,
    Angles,
    Characterized,
    Distances,
    Ends,
    Hops,
    InDegrees,
    PriorSource,
    Settings,
    Sizes,
    Switching,
    UsersInDegrees,
)
from irs_torch.io.response import Response
from irs_torch.pattern import Pattern
from irs_torch.physics.hardware import States
from irs_torch.physics.sector import enclosing, sector_for
from irs_torch.physics.surface import Surface, as_surface
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import AXES, SHARED_AXES

# What a pattern passes on as it was saved, unless ``_replaced`` says otherwise.
_PASSED_ON = (
    *("frequency_ghz", "bandwidth_mhz", "delay_spread", "paths", "bs_paths", "snr_db", "gain_db"),
    *("scatter", "rician_db", "bs_scatter", "users", "goal", "power_db", "block_length"),
    *("receiver", "direct", "units", "floor", "hop", *AXES),
)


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


def saved_settings(pattern: Pattern) -> Settings:
    return Settings(**{k: x for k, x in pattern.settings.items() if k in OPTIONS})


def _board(pattern: Pattern) -> dict[str, Any]:
    if pattern.wiring is not None and pattern.states:
        parts = pattern.states, pattern.wiring, pattern.calibration
        return {"response": Response(*parts, elements=pattern.surface)}
    beta = None if pattern.states else max(pattern.beta, 1e-12)
    return {"calibration": pattern.calibration, "states": pattern.states, "beta": beta}


def _axes(own: Settings, given: Settings) -> list[str] | None:
    """``shared`` replaces the pattern's axes. Without it, giving an axis's size adds that axis."""
    if given.shared is None and (shared_axes(own) or not given.given(Hops)):
        return list(dict.fromkeys([*shared_axes(own), *given.given(Sizes)])) or None
    return given.shared


def _replaced(own: Settings, given: Settings) -> dict[str, Any]:
    """For each of a pattern's settings, whether the given ones leave no room for it."""
    switching = given.given(Switching, Characterized)
    axes = SHARED_AXES if given.shared is None else given.shared
    other_hop = given.given(Hops, PriorSource) or "antennas" not in axes
    other_receiver = given.receiver not in (None, own.receiver)
    # Without a power, the number of users was only the size of an axis.
    no_users = not own.users or (own.power_db is None and "users" not in axes)
    return {
        "spacing": given.preset or given.pitch_mm or given.spacing,
        "frequency_ghz": given.preset,
        "calibration": given.response is not None,
        "states": switching,
        "beta": switching or given.preset,
        "hop": other_hop,
        "bs_paths": other_hop or own.hop,
        "scatter": given.rician_db is not None,
        "rician_db": given.scatter is not None,
        "users": no_users,
        "goal": no_users,
        "units": other_receiver,
        "floor": other_receiver,
    } | {name: name not in (_axes(own, given) or ()) for name in AXES}


def _ends(pattern: Pattern, own: Ends, given: Ends, surface: Surface) -> Ends:
    """The same directions in space, which at another spacing are other normalised angles."""
    first, known = pattern.surface, Ends(bs_taper=own.bs_taper, **own.given(Distances, InDegrees))
    if pattern.mixture and surface.spacing != first.spacing:
        raise InputError(
            "the pattern's prior was learned at another spacing; give its examples again"
        )
    in_degrees = given.given(InDegrees) or (own.given(InDegrees) and not own.given(Angles))
    if given.given(UsersInDegrees) or (in_degrees and not given.given(Angles)):
        return known
    base = own.bs_azimuth or ([0.0, 0.0] if own.given(InDegrees) else None)
    known = replace(known, user_azimuth=None, user_elevation=None, bs_azimuth=base)
    if not pattern.sector or (surface.dims == 1 and given.given(Angles)):
        return known
    ranges = pattern.sector.ranges
    if pattern.sector == sector_for(first):
        ranges = sector_for(surface).ranges
    elif first.spacing != surface.spacing:
        ratios = (surface.spacing[axis] / first.spacing[axis] for axis in first.axes)
        triples = zip(ranges, ratios, pattern.sector.periodic, strict=True)
        ranges = enclosing([[x * (1 if whole else k) for x in r] for r, k, whole in triples]).ranges
    return replace(
        known, angles=list(ranges[0]), vertical_angles=list(ranges[1]) if ranges[1:] else None
    )


def inherit(pattern: Pattern, given: Settings) -> Settings:
    """The given settings, with the pattern's own for those that they leave out."""
    own = replace(saved_settings(pattern), hop=pattern.hop)
    if asked := with_preset(given).elements:
        check_surface("the pattern", pattern, as_surface(asked))
    values = {name: getattr(own, name) for name in _PASSED_ON} | _board(pattern)
    values |= {
        "elements": asked or str(pattern.surface),
        "spacing": list(pattern.surface.spacing),
        "groups": pattern.groups,
        "shared": _axes(own, given),
    }
    replaced = _replaced(own, given)
    known = Settings(**{name: x for name, x in values.items() if not replaced.get(name)})
    if known.spacing and given.frequency_ghz:
        # The elements stay where they are on the board when the carrier changes.
        if own.frequency_ghz:
            ratio = given.frequency_ghz / own.frequency_ghz
            known = replace(known, spacing=[ratio * x for x in known.spacing])
        elif not uses_carrier(given):
            raise InputError(
                "the pattern holds no pitch, so a carrier cannot change its spacing; add pitch_mm"
            )
    # A site, example channels or a Prior replaces the pattern's prior as a whole.
    if not given.given(PriorSource):
        known |= _ends(pattern, own, given, surface_of(with_preset(known | given)))
    return known | given


def for_scores(pattern: Pattern, given: Settings) -> Settings:
    """As ``inherit``, where channels will be simulated under the pattern."""
    own = saved_settings(pattern)
    if own.channels and own.users and given.channels is None and given.power_db is None:
        raise InputError(
            "the pattern's power is in its examples' units; give channels, or power_db"
        )
    return replace(inherit(pattern, given), pilots=given.pilots or pattern.W.shape[1])
