"""From checked settings to the surface, the places of both ends, and the range of angles."""

from collections.abc import Mapping
from typing import Any

import torch

from irs_torch.config.presets import PRESETS, spacing_from_pitch
from irs_torch.physics.propagation.geometry import LIGHT_M_GHZ, Geometry, Hop
from irs_torch.physics.sector import Sector, physical_sector, sector_for, visible_range
from irs_torch.physics.surface import VERTICAL, Surface, check_degrees
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import parse_elements
from irs_torch.utils.tensors import REAL

NORMALISED = ("angles", "vertical_angles")
USERS, BASE = ("user_azimuth", "user_elevation"), ("bs_azimuth", "bs_elevation")
PHYSICAL = USERS + BASE
DISTANCES = ("bs_distance", "user_distance")
SPACING = ("spacing", "pitch_mm", "frequency_ghz", "preset")
# With any of these, a carrier means something even without a pitch.
USES_CARRIER = ("states", "bandwidth_mhz", *DISTANCES)


def exclusive(given: Mapping[str, Any], first: tuple[str, ...], second: tuple[str, ...]) -> None:
    for a in given.keys() & first:
        for b in (given.keys() & second) - {a}:
            raise InputError(f"{a} and {b} set the same thing; give only one of them")


def with_preset(given: Mapping[str, Any]) -> dict[str, Any]:
    preset = dict(PRESETS.get(given.get("preset", ""), {}))
    if given.keys() & {"states", "response"}:
        preset.pop("bits", None)
    if "spacing" in given:
        preset = {k: x for k, x in preset.items() if k not in SPACING}
    return {**preset, **given}


def surface_of(given: Mapping[str, Any]) -> Surface:
    exclusive(given, ("spacing",), ("pitch_mm",))
    if "pitch_mm" in given:
        if "frequency_ghz" not in given:
            raise InputError("pitch_mm needs frequency_ghz; give both, or spacing instead")
        spacing = spacing_from_pitch(given["pitch_mm"], given["frequency_ghz"])
    elif "frequency_ghz" in given and not given.keys() & {"spacing", *USES_CARRIER}:
        raise InputError("frequency_ghz alone changes nothing; add pitch_mm, or spacing")
    else:
        spacing = tuple(given.get("spacing", (0.5, 0.5)))
    return Surface(*parse_elements(given["elements"]), spacing)


def _ranges(given: Mapping[str, Any], **defaults: Any) -> Any:
    return tuple(tuple(given[name]) if name in given else x for name, x in defaults.items())


def geometry_of(given: Mapping[str, Any], surface: Surface) -> Geometry:
    base = users = None
    if given.keys() & PHYSICAL:
        # Only the users' angles are tested for radians: a base station's can truly be that small.
        azimuths, elevations = (torch.tensor(given.get(k, []), dtype=REAL) for k in USERS)
        check_degrees(azimuths, elevations, whose="the users'", widest_deg=90)
        base = _ranges(given, bs_azimuth=(0, 0), bs_elevation=(0, 0))
    if base and not given.keys() & NORMALISED:
        # A horizontal line cannot see elevation, so its users lie in the horizontal plane.
        elevation = (-90, 90) if VERTICAL in surface.axes else (0, 0)
        users = _ranges(given, user_azimuth=(-90, 90), user_elevation=elevation)
    wavelength = LIGHT_M_GHZ / given["frequency_ghz"] if "frequency_ghz" in given else None
    bs_distance, user_distance = _ranges(given, bs_distance=None, user_distance=None)
    geometry = Geometry(Hop(base, bs_distance), Hop(users, user_distance), wavelength)
    for name in given.keys() & DISTANCES:
        if not wavelength:
            raise InputError(f"{name} needs the carrier; add frequency_ghz")
        if given[name][0] < (least := geometry.diagonal(surface) / 2):
            raise InputError(
                f"{name} must be at least {least:.3g} m, half the surface's diagonal; "
                "give it in metres"
            )
    return geometry


def sector_of(given: Mapping[str, Any], surface: Surface, geometry: Geometry) -> Sector:
    if geometry.base.directions and geometry.users.directions:
        return physical_sector(surface, geometry.base.directions, geometry.users.directions)
    if surface.dims == 1:
        exclusive(given, NORMALISED[:1], NORMALISED[1:])
        if "vertical_angles" in given and VERTICAL not in surface.axes:
            raise InputError("a single row has no vertical angle; give elements as ROWSxCOLUMNS")
        ranges = [given.get("angles") or given.get("vertical_angles")]
    else:
        ranges = [given.get(name) for name in NORMALISED]
    pairs = zip(ranges, surface.axes, strict=True)
    return sector_for(surface, [r or visible_range(surface, axis) for r, axis in pairs])
