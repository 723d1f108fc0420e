"""Losses: each maps a pattern W (elements, pilots) to a real scalar."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from irs_torch.objectives.channel import ChannelLoss
from irs_torch.objectives.hybrid import HybridLoss
from irs_torch.objectives.site import SiteLoss
from irs_torch.scenario.world import Scenario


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
    ``estimators`` are those that the loss models, best first.
    """

    build: Callable[[Scenario, Tuning], Callable[[Tensor], Tensor]]
    max_steps: int
    evaluations: int
    estimators: tuple[str, ...] = ()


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
    return ChannelLoss(
        world.surface,
        paths=world.paths,
        snr_db=world.snr_db,
        angle_range=world.sector,
        density=world.belief.density(world.surface),
        seed=tuning.seed,
        device=world.device,
        receiver=world.receiver,
    )


def _site(world: Scenario, tuning: Tuning) -> SiteLoss:
    model = world.belief.site_model
    assert model is not None
    return SiteLoss(model, world.snr_db, tuning.zone_weight, world.device, world.receiver)


OBJECTIVES = {
    "hybrid": Objective(_hybrid, max_steps=1000, evaluations=16_000),
    "channel": Objective(_channel, max_steps=200, evaluations=1_000, estimators=("ml",)),
    "site": Objective(_site, max_steps=200, evaluations=1_000, estimators=("mixture", "lmmse")),
}
