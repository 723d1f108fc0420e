"""Warn of angles that look like another kind: degrees, radians, zenith or normalised."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from irs_torch.core.errors import InputError, warn
from irs_torch.model.tensors import values_of

# Room for angles that were rounded, or converted in single precision.
_SLACK_DEG = 0.01
# Paths mostly run near the horizon, which is 0 as an elevation and 90 as a zenith angle.
_STEEP_DEG = 60
# Radians are given away by being multiples of 15 degrees, to three decimals.
_ROUND_RADIANS, _DECIMALS = math.pi / 12, 6e-4


def check_degrees(
    azimuth_deg: Tensor,
    elevation_deg: Tensor,
    where: Callable[[int], str] = "path {}".format,
    whose: str = "the site's",
    widest_deg: float = 360,
) -> None:
    """Refuse or warn of zenith angles and radians.

    ``where`` names an elevation by its index, and ``widest_deg`` is the largest azimuth allowed.
    """
    if (beyond := elevation_deg.abs() > 90 + _SLACK_DEG).any():
        index = int(beyond.nonzero()[0])
        raise InputError(
            f"{where(index)}: elevation_deg is {float(elevation_deg[index]):g}, outside +-90; "
            "if these are zenith angles, give 90 minus each"
        )
    if len(elevation_deg) > 1 and elevation_deg.min() > _STEEP_DEG:
        warn(
            f"{whose} elevations are all above {_STEEP_DEG} degrees, as zenith angles would "
            "be; if they are, give 90 minus each"
        )
    shares = torch.cat([azimuth_deg / widest_deg, elevation_deg / min(180, widest_deg)]).abs()
    if shares.any() and shares.max() <= 1.01 * math.radians(1):
        warn(
            f"{whose} angles are all so small that they look like radians, but are read as "
            "degrees; if they are radians, convert them"
        )


def check_normalised(name: str, angles: Tensor, spacing: float, *, is_range: bool = False) -> None:
    """Warn of normalised angles that two hops cannot add up to, or ranges of round radians."""
    values = values_of(angles).flatten()
    values = values[values != 0]
    if not len(values):
        return
    # A period and a half leaves room for ranges that cross the wrap.
    if (largest := float(values.abs().max())) > max(3, 4 * spacing + 1):
        kind = "degrees" if largest > 2 * math.pi + _DECIMALS else "radians or degrees"
    elif is_range and _are_round_radians(values):
        kind = "radians"
    else:
        return
    warn(
        f"{name} look like {kind}, but are read as normalised angles of period 2; give "
        "2 x spacing x sin(angle) summed over both hops, or user_azimuth in degrees"
    )


def _are_round_radians(values: Tensor) -> bool:
    turns = values / _ROUND_RADIANS
    error = (turns - turns.round()).abs() * _ROUND_RADIANS
    return bool((error < _DECIMALS).all() and turns.round().all())
