"""The objectives by name, and how each one's loss is built for a scenario."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from irs_torch.channels.examples import drawn_from
from irs_torch.channels.scenario import Scenario
from irs_torch.estimators import suiting
from irs_torch.estimators.coherent.linear import Lmmse
from irs_torch.estimators.coherent.paths import MaximumLikelihood
from irs_torch.estimators.learned import LearnedMixture
from irs_torch.estimators.power.paths import PowerLikelihood
from irs_torch.estimators.rows import Kind
from irs_torch.losses.channel import CoherentLoss
from irs_torch.losses.examples import LearnedLoss, SiteLoss
from irs_torch.losses.hybrid import HybridLoss
from irs_torch.losses.power import PowerLoss
from irs_torch.optim.loss import Composed, PatternLoss
from irs_torch.physics.propagation.hop import SharedHop
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, whole
from irs_torch.utils.tensors import power

# The weaker beams are dropped past so many readings.
_READINGS = 256


class KnownHopLoss(PatternLoss):
    """The channel objective on the user's hop, through a known G. ``snr_db`` is per path."""

    def __init__(
        self, hop: SharedHop, world: Scenario, pilots: int, snr_db: float, seed: int
    ) -> None:
        super().__init__(world.device)
        self._hop, self._world, self._beams = hop, world, hop.beams_used(pilots, _READINGS)
        # The beams that are left out would add their power.
        self._gain = math.sqrt(power(hop.hop).sum() / power(hop.by_beam[: self._beams]).sum())
        # Each beam has a direct path of its own, which is projected out before they are joined.
        receiver = replace(world.receiver, direct=False)
        given = world.paths, snr_db, None, seed, world.device
        self._loss = CoherentLoss(world.prior.waves, receiver, *given)
        self._loss.check_size(self._beams * pilots)

    def at(self, W: Tensor, step: int) -> Tensor:
        V = self._gain * self._world.receiver.project(self._world.physics.calibrated(W).conj())
        return self._loss(self._hop.through(V.expand(self._beams, -1, -1)).conj())


@dataclass(frozen=True)
class Tuning:
    """The settings that belong to an objective; each takes its own."""

    pilots: int
    look_angles: int | None
    zone_weight: float
    seed: int
    goal: str | None = None
    # Whether to assume at most half as many paths as the pilots can identify.
    sparing: bool = False
    # Whether the paths of a large pattern may be taken one by one.
    approximate: bool = True


@dataclass(frozen=True)
class Objective:
    """How to build the loss for each estimator whose error it models, and the solvers' budgets.

    ``evaluations`` is the discrete search's budget on a pattern of up to 256 entries.
    ``estimators`` names those that suit its designs, best first.
    """

    builds: Mapping[Kind, Callable[[Scenario, Tuning], PatternLoss]]
    max_steps: int
    evaluations: int
    estimators: tuple[str, ...] = ()

    def suits(self, receiver: Receiver) -> bool:
        return not self.builds.keys().isdisjoint(suiting(receiver).values())

    def build(self, world: Scenario, tuning: Tuning) -> PatternLoss:
        kind = next(x for x in suiting(world.receiver).values() if x in self.builds)
        return self.builds[kind](world, tuning)


def _hybrid(world: Scenario, tuning: Tuning) -> PatternLoss:
    look_angles = tuning.look_angles
    # Solvers hide nulls between N look-angles where these are under two to a beamwidth, unless
    # they cover the whole period, which fixes the mean density. A discrete search does even then.
    sparse = any(1 + 1e-9 < width < 2 - 1e-9 for width in world.sector.widths)
    if look_angles is None and (sparse or world.states):
        look_angles = 2**world.surface.dims * world.surface.elements
    loss = HybridLoss(
        world.surface, angle_range=world.sector, look_angles=look_angles, device=world.device
    )
    return loss if world.lens is None else Composed(loss, world.flattened)


def _paths(kind: type[CoherentLoss | PowerLoss], world: Scenario, tuning: Tuning) -> PatternLoss:
    paths = world.paths
    if kind.is_sparing or tuning.sparing:
        # A search is reliable from about twice as many real readings as unknowns.
        paths = max(1, min(paths, world.most_paths(tuning.pilots) // 2))
    # A product's paths have a power of 1 between them.
    snr_db = max(world.snr_db - 10 * math.log10(paths) * world.has_hops, limits.SNR_DB[0])
    if hop := world.assumed.hop:
        return KnownHopLoss(hop.only(), world, tuning.pilots, snr_db, tuning.seed)
    given = (paths, snr_db, world.assumed.density(), tuning.seed, world.device)
    loss = kind(world.prior.waves, world.receiver, *given, world.link)
    loss.check_size(tuning.pilots)
    loss.approximate = tuning.approximate
    return Composed(loss, world.physics.calibrated)


def _site(world: Scenario, tuning: Tuning) -> PatternLoss:
    learned = world.prior.learned()
    assert learned
    loss = SiteLoss(learned, world.snr_db, tuning.zone_weight, world.device, world.receiver)
    return Composed(loss, world.physics.calibrated)


def _learned(world: Scenario, tuning: Tuning) -> PatternLoss:
    prior, snr_db, data_snr = world.prior, world.snr_db, 1.0
    if cell := world.cell:
        antennas = world.link.size("antennas")
        data_snr = cell.power / cell.users * world.beta * world.surface.elements * antennas
        if not prior.examples():
            whole("elements, to train,", world.surface.elements, 2, limits.COVARIANCE_ELEMENTS)
            prior = drawn_from(prior)
            snr_db = snr_db + 20 * math.log10(prior.scale())
            data_snr = data_snr * prior.scale() ** 2
    if (learned := prior.learned()) is None:
        raise InputError("the learned objective needs examples; give a site or channels")
    if cell and not learned.model.array:
        # The loss reads one row, and the estimator combines them all.
        snr_db += 10 * math.log10(antennas)
    given = (min(snr_db, limits.SNR_DB[1]), tuning.goal or "error", tuning.seed, world.device)
    return LearnedLoss(learned, world.receiver, world.physics.calibrated, *given, data_snr)


_CHANNEL: dict[Kind, Callable[[Scenario, Tuning], PatternLoss]] = {
    MaximumLikelihood: partial(_paths, CoherentLoss),
    PowerLikelihood: partial(_paths, PowerLoss),
}
OBJECTIVES = {
    "hybrid": Objective(dict.fromkeys(_CHANNEL, _hybrid), 1000, 16_000),
    "channel": Objective(_CHANNEL, 200, 1_000, estimators=("ml",)),
    "site": Objective({Lmmse: _site}, 200, 1_000, estimators=("mixture", "lmmse")),
    "learned": Objective({LearnedMixture: _learned}, 250, 0, estimators=("learned",)),
}
