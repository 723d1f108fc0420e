"""A pattern, with the world that a user's keywords and its own settings describe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from irs_torch.channels.scenario import Scenario
from irs_torch.config.board import response_of, with_preset
from irs_torch.config.inherit import inherit
from irs_torch.config.keywords import settings_from
from irs_torch.config.link import link_of
from irs_torch.config.scenario import scenario_of, with_implied
from irs_torch.config.settings import Angles, Settings
from irs_torch.io.response import played_on
from irs_torch.pattern import Pattern, to_pattern, with_groups
from irs_torch.physics.phases import check_log_size
from irs_torch.physics.sector import sector_for
from irs_torch.physics.surface import Surface, surface_for
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import SHARED_AXES
from irs_torch.utils.tensors import REAL, as_tensor


@dataclass(frozen=True)
class Setup:
    """``given`` are the user's own settings, and ``settings`` have the pattern's too.

    ``axes`` are those of one reading of a bench, which the world's link leaves out.
    """

    pattern: Pattern
    world: Scenario
    settings: Settings
    given: Settings
    axes: Sequence[str] = ()

    def telling(self, **settings: Any) -> "Setup":
        """With what the readings bring along, such as their units; empty values are skipped."""
        return replace(
            self, settings=replace(self.settings, **{k: x for k, x in settings.items() if x})
        )

    def sized(self, sizes: Mapping[str, int], frequencies_ghz: Any = None) -> "Setup":
        """With these as the shared axes and their sizes."""
        own, link, count = settings_from(sizes), self.world.link, sizes.get("antennas")
        if count and (link.array_rows > 1 or self.world.assumed.hop):
            if count != link.size("antennas"):
                what = "the hop has" if self.world.assumed.hop else "antennas names"
                raise InputError(
                    f"y has {count} antennas but {what} {link.size('antennas')}; "
                    "check the order of its axes"
                )
            own = replace(own, antennas="{}x{}".format(*link.array))
        axes: dict[str, Any] = {name: getattr(own, name) for name in SHARED_AXES}
        settings = replace(self.settings, shared=list(sizes), **axes)
        link = link_of(settings, self.world.surface)
        if frequencies_ghz is not None:
            hertz = 1e9 * as_tensor("frequencies_ghz", frequencies_ghz, REAL, "cpu").flatten()
            link = link.at_frequencies(
                hertz, settings.frequency_ghz and 1e9 * settings.frequency_ghz
            )
        return replace(self, world=replace(self.world, link=link), settings=settings)


def _reshaped(pattern: Pattern, surface: Surface, given: Angles) -> Pattern:
    own = pattern.surface
    if (surface.rows, surface.columns) == (own.rows, own.columns):
        return pattern
    is_narrow = pattern.sector not in (None, sector_for(own)) and not given.given(Angles)
    if pattern.mixture or (is_narrow and surface.dims != own.dims):
        raise InputError(
            f"the pattern's prior is for {own} elements, not {surface}; "
            "drop surface, or pass pattern.W with an angle_range"
        )
    sector = pattern.sector if surface.dims == own.dims else None
    return replace(pattern, surface=replace(surface, spacing=own.spacing), sector=sector)


def set_up(W: Any, given: Settings, surface: Any = None) -> Setup:
    """With a ``surface``, the pattern's elements may be arranged otherwise than it says."""
    sides: Sequence[int] = getattr(getattr(W, "W", W), "shape", ())
    if len(sides) == 2 and sides[1] > limits.PILOTS:
        check_log_size(*sides)
    pattern = to_pattern(W)
    if response := response_of(given):
        pattern, given = played_on(pattern, response), replace(given, response=response)
    if surface is not None:
        surface = surface_for(pattern.W, surface)
        pattern = _reshaped(pattern, surface, given)
        if not (given.spacing or with_preset(given).pitch_mm):
            given = replace(given, spacing=list(surface.spacing))
    settings = with_implied(inherit(pattern, given))
    world = scenario_of(settings)
    return Setup(with_groups("the pattern", pattern, world.groups), world, settings, given)
