"""Losses: each maps a pattern W (elements, pilots) to a real scalar."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from irs_torch.model.scenario import Scenario
from irs_torch.objectives.channel import ChannelLoss
from irs_torch.objectives.hybrid import HybridLoss
from irs_torch.objectives.site import SiteLoss


@dataclass(frozen=True)
class Tuning:
    """The settings that belong to an objective; each takes its own."""

    look_angles: int | None
    zone_weight: float
    seed: int


@dataclass(frozen=True)
class Objective:
    """How to build a loss, and how much work it is worth.

    ``evaluations`` is the discrete search's budget on a pattern of up to 256 entries.
    """

    build: Callable[[Scenario, Tuning], Callable[[Tensor], Tensor]]
    max_steps: int
    evaluations: int


def _hybrid(world: Scenario, tuning: Tuning) -> HybridLoss:
    look_angles = tuning.look_angles
    # Solvers hide nulls between N look-angles where these are under two to a beamwidth, unless
    # they cover the whole period, which fixes the mean density. A discrete search does even then.
    sparse = any(1 + 1e-9 < width < 2 - 1e-9 for width in world.sector.widths)
    if look_angles is None and (sparse or world.states):
        look_angles = 2**world.surface.dims * world.surface.elements
    return HybridLoss(
        world.surface, angle_range=world.sector, look_angles=look_angles, device=world.device
    )


def _channel(world: Scenario, tuning: Tuning) -> ChannelLoss:
    def density(angles: Tensor) -> Tensor:
        assert world.site_model is not None
        # A weak path costs as much error as a strong one, so follow amplitude, not power.
        return world.site_model.spectrum(world.surface, angles.view(len(angles), -1)).sqrt()

    return ChannelLoss(
        world.surface,
        paths=world.paths,
        snr_db=world.snr_db,
        angle_range=world.sector,
        density=density if world.site else None,
        seed=tuning.seed,
        device=world.device,
    )


def _site(world: Scenario, tuning: Tuning) -> SiteLoss:
    assert world.site_model is not None
    return SiteLoss(world.site_model, world.snr_db, tuning.zone_weight, world.device)


OBJECTIVES = {
    "hybrid": Objective(_hybrid, max_steps=1000, evaluations=16_000),
    "channel": Objective(_channel, max_steps=200, evaluations=1_000),
    "site": Objective(_site, max_steps=200, evaluations=1_000),
}
