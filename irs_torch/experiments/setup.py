"""A pattern, with the world that a user's keywords and its own settings describe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from irs_torch.channels.scenario import Scenario
from irs_torch.config.inherit import inherit
from irs_torch.config.options import check_options
from irs_torch.config.places import NORMALISED, with_preset
from irs_torch.config.resolve import with_defaults
from irs_torch.config.world import link_of, response_of, scenario
from irs_torch.io.response import played_on
from irs_torch.pattern import Pattern, to_pattern, with_groups
from irs_torch.physics.phases import check_log_size
from irs_torch.physics.sector import sector_for
from irs_torch.physics.surface import surface_for
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import AXES
from irs_torch.utils.tensors import REAL, as_tensor


@dataclass(frozen=True)
class Setup:
    """``values`` are all settings, inherited ones and defaults too."""

    pattern: Pattern
    world: Scenario
    values: dict[str, Any]

    def telling(self, **values: Any) -> "Setup":
        """With what the readings bring along, where it is not None."""
        return replace(
            self, values=self.values | {k: x for k, x in values.items() if x is not None}
        )

    def sized(self, sizes: Mapping[str, int]) -> "Setup":
        """With these as the shared axes and their sizes."""
        values = {k: x for k, x in self.values.items() if k not in AXES} | check_options(sizes)
        values["shared"], link, count = list(sizes), self.world.link, sizes.get("antennas")
        if count and (link.array_rows > 1 or self.world.belief.hop):
            if count != link.size("antennas"):
                what = "the hop has" if self.world.belief.hop else "antennas names"
                raise InputError(
                    f"y has {count} antennas but {what} {link.size('antennas')}; "
                    "check the order of its axes"
                )
            values["antennas"] = link.array
        link = link_of(values, self.world.surface)
        if (given := values.get("frequencies_ghz")) is not None:
            hertz = 1e9 * as_tensor("frequencies_ghz", given, REAL, "cpu").flatten()
            link = link.at_frequencies(hertz, 1e9 * values.get("frequency_ghz", 0) or None)
        return replace(self, world=replace(self.world, link=link), values=values)


def set_up(
    W: Any, settings: Mapping[str, Any], surface: Any = None, angle_range: Any = None
) -> Setup:
    """``surface`` and ``angle_range`` are the functions' own way to give elements and angles."""
    sides: Sequence[int] = getattr(getattr(W, "W", W), "shape", ())
    if len(sides) == 2 and sides[1] > limits.PILOTS:
        check_log_size(*sides)
    pattern = to_pattern(W)
    given = check_options(settings)
    if response := response_of(given):
        pattern, given["response"] = played_on(pattern, response), response
    if surface is not None:
        surface = surface_for(pattern.W, surface)
        own = pattern.surface
        if (surface.rows, surface.columns) != (own.rows, own.columns):
            is_narrow = pattern.sector not in (None, sector_for(own)) and angle_range is None
            if pattern.mixture or (is_narrow and surface.dims != own.dims):
                raise InputError(
                    f"the pattern's prior is for {own} elements, not {surface}; "
                    "drop surface, or pass pattern.W with an angle_range"
                )
            sector = pattern.sector if surface.dims == own.dims else None
            pattern = replace(pattern, surface=replace(surface, spacing=own.spacing), sector=sector)
        if "pitch_mm" not in with_preset(given):
            given = {"spacing": list(surface.spacing)} | given
    if angle_range is not None:
        shape = surface_for(pattern.W, with_preset(given).get("elements") or pattern.surface)
        given |= zip(NORMALISED, map(list, sector_for(shape, angle_range).ranges), strict=False)
    # What has been played is not held to the limit on a design's pilots.
    values = with_defaults(inherit(pattern, given) | {"pilots": None})
    values["pilots"] = given.get("pilots", pattern.W.shape[1])
    # A search does not assume a pattern's number of paths.
    values["told_bs_paths"] = given.get("bs_paths")
    world = scenario(values)[0]
    return Setup(with_groups("the pattern", pattern, world.groups), world, values)
