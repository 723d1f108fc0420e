"""Beams in given directions, and the power that a setting sends each way."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.config.case import resolve
from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.scenario import scenario_of
from irs_torch.config.settings import FeedSettings, Settings, SurfaceSettings
from irs_torch.experiments.designs import describe
from irs_torch.experiments.setup import set_up
from irs_torch.optim.reflection import best_setting
from irs_torch.pattern import Pattern, to_pattern
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, whole
from irs_torch.utils.tensors import COMPLEX, REAL, as_tensor, per_block, power

# The common phases that a beam of few states is tried at.
_PHASES = 128


def _located(given: Settings) -> Settings:
    """The feed stands at one point, by default on the normal."""
    for name in ("bs_azimuth", "bs_elevation", "bs_distance"):
        if len(set(getattr(given, name) or ())) > 1:
            raise InputError(f"a beam needs the feed at one point; give {name} one value")
    return replace(given, bs_azimuth=given.bs_azimuth or [0.0, 0.0])


def _directions(azimuth_deg: Any, elevation_deg: Any) -> list[Tensor]:
    both = (
        as_tensor("azimuth_deg", azimuth_deg, REAL),
        as_tensor("elevation_deg", elevation_deg, REAL),
    )
    if any((x.abs() > 90).any() for x in both):
        raise InputError("directions must be from -90 to 90 degrees; 0 is the normal")
    try:
        return list(torch.broadcast_tensors(*both))
    except RuntimeError:
        raise InputError(
            "azimuth_deg and elevation_deg differ in shape; give one, or one each"
        ) from None


def _channels(world: Scenario, azimuth: Tensor, elevation: Tensor) -> Iterator[Tensor]:
    """From the feed to each direction, in blocks (count, elements)."""
    waves, surface = world.prior.waves, world.surface
    feed = world.prior.geometry.ends(surface, world.sector)[0, 0]
    angles = feed + surface.direction(azimuth.flatten(), elevation.flatten())
    for part in angles.split(per_block(surface.elements)):
        yield world.physics.physical(waves.response(waves.params(part)))


@takes(SurfaceSettings, FeedSettings)
def codebook(azimuth_deg: Any, elevation_deg: Any = 0, **settings: Any) -> Pattern:
    """A ``Pattern`` with one beam a column: the strongest setting towards each direction.

    The settings give the board and its feed. Beams focus at ``user_distance``, or else far away.

    >>> codebook([-30, 0, 30], elements="8x8", bits=2, bs_azimuth=20).state_indices.shape
    torch.Size([64, 3])
    """
    azimuth, elevation = _directions(azimuth_deg, elevation_deg)
    count = whole("the number of beams", azimuth.numel(), 1, limits.PILOTS)
    case = resolve(replace(_located(settings_from(settings)), pilots=count))
    h = torch.cat(list(_channels(case.world, azimuth, elevation)))[:, None]
    beams = best_setting(h, 0 * h[..., 0], case.world.hardware, targets=_PHASES)
    return Pattern(W=beams.mH.resolve_conj().contiguous(), **describe(case, "codebook"))


@takes(SurfaceSettings, FeedSettings)
def radiation(reflection: Any, azimuth_deg: Any, elevation_deg: Any = 0, **settings: Any) -> Tensor:
    """The power that physical coefficients (elements,) send each way, in the angles' shape.

    One element at the centre sends 1. A matrix (elements, count), or a ``Pattern`` with its own
    board and feed, adds an axis of count.

    >>> radiation(torch.ones(8), [0, 90]).round().tolist()
    [64.0, 0.0]
    """
    azimuth, elevation = _directions(azimuth_deg, elevation_deg)
    given, pattern = settings_from(settings), reflection
    if not isinstance(reflection, Pattern):
        reflection = as_tensor("reflection", reflection, COMPLEX, "cpu")
        if reflection.ndim not in (1, 2):
            raise InputError("reflection must be elements, or elements x count; flatten the board")
        pattern = to_pattern(reflection.reshape(len(reflection), -1).conj())
    setup = set_up(pattern, given)
    world = scenario_of(_located(replace(setup.settings, angles=None, vertical_angles=None)))
    is_matrix = isinstance(reflection, Tensor)
    r = world.hardware.masked(reflection if is_matrix else setup.pattern.reflection, 0)
    found = torch.cat([power(h @ r) for h in _channels(world, azimuth, elevation)])
    return found.view((*azimuth.shape, *r.shape[1:]))
