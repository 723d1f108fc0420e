"""Reconcile a saved pattern with the settings that a user gives beside it."""

from dataclasses import replace

from irs_torch.config.board import surface_of, with_preset
from irs_torch.config.link import shared_axes
from irs_torch.config.scenario import uses_carrier
from irs_torch.config.settings import (
    OPTIONS,
    Angles,
    Dimensions,
    Distances,
    Ends,
    Hops,
    InDegrees,
    LinkSettings,
    PriorSource,
    Reception,
    Settings,
    Sizes,
    SurfaceSettings,
    Switching,
    UsersInDegrees,
)
from irs_torch.io.response import Response
from irs_torch.pattern import Pattern
from irs_torch.physics.hardware import States
from irs_torch.physics.sector import enclosing, sector_for
from irs_torch.physics.surface import Surface, as_surface
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import AXES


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


def _spacing(pattern: Pattern, own: Dimensions, given: Settings) -> Dimensions:
    """The elements stay where they are on the board when the carrier changes."""
    carrier, spacing = own.frequency_ghz, list(pattern.surface.spacing)
    if given.preset or given.spacing or given.pitch_mm:
        return Dimensions(frequency_ghz=None if given.preset else carrier)
    if given.frequency_ghz and carrier:
        return Dimensions(spacing=[given.frequency_ghz / carrier * x for x in spacing])
    if given.frequency_ghz and not uses_carrier(given):
        raise InputError(
            "the pattern holds no pitch, so a carrier cannot change its spacing; add pitch_mm"
        )
    return Dimensions(frequency_ghz=carrier, spacing=spacing)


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


def _link(pattern: Pattern, own: LinkSettings, given: Settings) -> LinkSettings:
    """``shared`` replaces the pattern's axes. Without it, giving an axis's size adds that axis.

    Either of bs_paths and hop replaces both; so do another prior and other axes.
    """
    axes = given.shared
    if axes is None and (shared_axes(own) or not given.given(Hops)):
        axes = list(dict.fromkeys([*shared_axes(own), *given.given(Sizes)])) or None
    sizes = {name: size for name, size in own.given(Sizes).items() if name in (axes or ())}
    known = LinkSettings(shared=axes, bandwidth_mhz=own.bandwidth_mhz, **sizes)
    if given.given(Hops, PriorSource) or "antennas" not in (
        AXES if given.shared is None else given.shared
    ):
        return known
    return replace(known, hop=pattern.hop, bs_paths=None if pattern.hop else own.bs_paths)


def _board(pattern: Pattern, given: SurfaceSettings) -> SurfaceSettings:
    """Giving any of bits, states and beta replaces the pattern's states and beta together."""
    known = SurfaceSettings(groups=pattern.groups)
    if given.response is not None:
        return known
    if pattern.wiring is not None and pattern.states:
        parts = pattern.states, pattern.wiring, pattern.calibration
        return replace(known, response=Response(*parts, elements=pattern.surface))
    known = replace(known, calibration=pattern.calibration)
    if given.given(Switching) or (given.preset and not pattern.states):
        return known
    return replace(
        known, states=pattern.states, beta=None if pattern.states else max(pattern.beta, 1e-12)
    )


def _simulation(own: Settings, given: Settings) -> Settings:
    # Without a power, the number of users was only the size of an axis.
    has_users = own.power_db is not None or given.shared is None or "users" in given.shared
    users = own.users if has_users else None
    return Settings(
        paths=own.paths,
        snr_db=own.snr_db,
        gain_db=own.gain_db,
        scatter=own.scatter if given.rician_db is None else None,
        rician_db=own.rician_db if given.scatter is None else None,
        bs_scatter=own.bs_scatter,
        delay_spread=own.delay_spread,
        users=users,
        goal=own.goal if users else None,
        power_db=own.power_db,
        block_length=own.block_length,
    )


def saved_settings(pattern: Pattern) -> Settings:
    return Settings(**{k: x for k, x in pattern.settings.items() if k in OPTIONS})


def inherit(pattern: Pattern, given: Settings) -> Settings:
    """The given settings, with the pattern's own for those that they leave out."""
    own = saved_settings(pattern)
    if asked := with_preset(given).elements:
        check_surface("the pattern", pattern, as_surface(asked))
    known = _simulation(own, given) | _spacing(pattern, own, given) | _board(pattern, given)
    known |= _link(pattern, own, given)
    known = replace(known, elements=asked or str(pattern.surface), **own.given(Reception))
    # The saved units and floor describe the saved receiver, and do not pass to another.
    if given.receiver in (None, own.receiver):
        known = replace(known, units=own.units, floor=own.floor)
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
