"""Losses: each maps a pattern W (elements, pilots) to a real scalar."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from irs_torch.errors import InputError
from irs_torch.model.scenario import Scenario
from irs_torch.objectives.channel import ChannelLoss
from irs_torch.objectives.hybrid import HybridLoss
from irs_torch.objectives.site import SiteLoss


@dataclass(frozen=True)
class Objective:
    """How to build a loss from (scenario, look-angles, seed), and how much work it is worth.

    ``evaluations`` is the discrete search's budget on a pattern of up to 256 entries.
    """

    build: Callable[[Scenario, int | None, int], Callable[[Tensor], Tensor]]
    max_steps: int
    evaluations: int


def _hybrid(world: Scenario, look_angles: int | None, seed: int) -> HybridLoss:
    if look_angles is None and world.states:
        # A discrete search finds the gaps between N look-angles and hides its errors there.
        look_angles = 2**world.surface.dims * world.surface.elements
    return HybridLoss(
        world.surface, angle_range=world.sector, look_angles=look_angles, device=world.device
    )


def _channel(world: Scenario, look_angles: int | None, seed: int) -> ChannelLoss:
    return ChannelLoss(
        world.surface,
        paths=world.paths,
        snr_db=world.snr_db,
        angle_range=world.sector,
        seed=seed,
        device=world.device,
    )


def _site(world: Scenario, look_angles: int | None, seed: int) -> SiteLoss:
    if world.site_model is None:
        raise InputError("the site objective needs a site; give one with --site")
    return SiteLoss(world.site_model, snr_db=world.snr_db, device=world.device)


OBJECTIVES = {
    "hybrid": Objective(_hybrid, max_steps=1000, evaluations=16_000),
    "channel": Objective(_channel, max_steps=200, evaluations=1_000),
    "site": Objective(_site, max_steps=200, evaluations=1_000),
}
