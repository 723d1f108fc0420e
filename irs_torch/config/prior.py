"""From settings to a prior, with the geometry of the base station and the users."""

from typing import Any

import torch

from irs_torch.channels.drawn import Draw, DrawnPrior
from irs_torch.channels.examples import SitePrior
from irs_torch.channels.prior import Prior
from irs_torch.channels.rician import Rician
from irs_torch.channels.site import Site
from irs_torch.channels.sparse import ProductPrior, SectorPrior
from irs_torch.config.board import surface_of
from irs_torch.config.checks import refuse_any
from irs_torch.config.examples import examples_of
from irs_torch.config.link import hop_of
from irs_torch.config.settings import (
    PATHS,
    Angles,
    Distances,
    Ends,
    GeometrySettings,
    InDegrees,
    Positions,
    Settings,
    SiteFolder,
)
from irs_torch.io.sites import load_site
from irs_torch.physics.propagation.geometry import LIGHT_M_GHZ, Geometry, Hop
from irs_torch.physics.sector import Sector, physical_sector, sector_for
from irs_torch.physics.surface import VERTICAL, Surface, check_degrees
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import ByAxis
from irs_torch.utils.tensors import REAL


def _directions(ends: Ends, surface: Surface) -> tuple[Any, Any]:
    """The base station's and the users' ranges in degrees; None where they are not known so."""
    if not ends.given(InDegrees):
        return None, None
    # Only the users' angles are tested for radians: a base station's can truly be that small.
    stated = [torch.tensor(x or [], dtype=REAL) for x in (ends.user_azimuth, ends.user_elevation)]
    check_degrees(stated[0], stated[1], whose="the users'", widest_deg=90)
    base = tuple(ends.bs_azimuth or (0, 0)), tuple(ends.bs_elevation or (0, 0))
    # A horizontal line cannot see elevation, so its users lie in the horizontal plane.
    elevation = (-90, 90) if VERTICAL in surface.axes else (0, 0)
    users = tuple(ends.user_azimuth or (-90, 90)), tuple(ends.user_elevation or elevation)
    return base, None if ends.given(Angles) else users


def geometry_of(ends: Ends, surface: Surface, frequency_ghz: float | None) -> Geometry:
    distances = ((x[0], x[1]) if x else None for x in (ends.bs_distance, ends.user_distance))
    base, users = map(Hop, _directions(ends, surface), distances)
    wavelength = frequency_ghz and LIGHT_M_GHZ / frequency_ghz
    if ends.bs_taper and not ends.bs_distance:
        raise InputError("bs_taper shows only on a feed that is near; add bs_distance")
    for name, (nearest, _) in ends.given(Distances).items():
        if not wavelength:
            raise InputError(f"{name} needs the carrier; add frequency_ghz")
        if nearest < wavelength:
            raise InputError(
                f"{name} must be at least a wavelength, {wavelength:.3g} m; give it in metres"
            )
    return Geometry(base, users, wavelength, ends.bs_taper)


def sector_of(given: Angles, surface: Surface, geometry: Geometry) -> Sector:
    if geometry.base.directions and geometry.users.directions:
        return physical_sector(surface, geometry.base.directions, geometry.users.directions)
    by_axis = ByAxis(given.angles, given.vertical_angles)
    return sector_for(surface, by_axis if given.angle_range is None else given.angle_range)


def _site(given: GeometrySettings) -> Site | None:
    if isinstance(given.site, str):
        return load_site(given.site, **given.given(SiteFolder))
    refuse_any(
        given.given(SiteFolder), "applies only to a site folder; drop it, or give one as site"
    )
    if not isinstance(given.site, Site | None):
        raise InputError("site must be a file, a folder or a Site")
    return given.site


def _model(given: Settings) -> Draw | None:
    """The function that draws the channels, if one is given or named."""
    if isinstance(given.channels, str) and given.channels == "rician":
        return Rician(
            users=given.users or 1, antennas=given.antennas or 1, **given.given(Positions)
        )
    refuse_any(given.given(Positions), "describes Rician links; add channels rician, or drop it")
    return given.channels if callable(given.channels) else None


def prior_of(given: Settings) -> Prior:
    site, paths = _site(given), given.paths or PATHS
    if (draw := _model(given)) is not None:
        return DrawnPrior.drawing(draw, surface_of(given), paths)
    if given.channels is not None:
        return examples_of(given)
    if given.direct_gains is not None:
        raise InputError("direct_gains are those of example channels; give channels too")
    surface = surface_of(given)
    if isinstance(own := given.prior, Prior):
        if own.surface != surface:
            raise InputError("the prior is for another surface; give elements=prior.surface")
        return own
    if site:
        return SitePrior.of(site, surface, paths)
    geometry = geometry_of(given, surface, given.frequency_ghz)
    sector, hop = sector_of(given, surface, geometry), hop_of(given.hop, surface)
    more: dict[str, Any] = {"geometry": geometry, "is_steady": given.rician_db is not None}
    if not (hop or given.bs_paths or "users" in (given.shared or ())):
        return SectorPrior(surface, sector, paths, **more)
    return ProductPrior(surface, sector, paths, given.bs_paths or 1, hop, **more)
