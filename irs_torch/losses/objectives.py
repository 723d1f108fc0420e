"""The objectives by name, and how each one's loss is built for a scenario."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from irs_torch.channels.examples import drawn_from
from irs_torch.channels.scenario import Scenario
from irs_torch.estimators import suiting
from irs_torch.losses.channel import CoherentLoss, PathLoss
from irs_torch.losses.examples import LearnedLoss, SiteLoss
from irs_torch.losses.hybrid import HybridLoss
from irs_torch.losses.power import PowerLoss
from irs_torch.optim.loss import Composed, PatternLoss
from irs_torch.physics.propagation.hop import SharedHop
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, whole
from irs_torch.utils.tensors import power

# A known hop's weaker beams are dropped past so many readings.
_READINGS = 256
# By the receiver's domain.
_PATH_LOSSES: dict[str, type[PathLoss]] = {"complex": CoherentLoss, "amplitude": PowerLoss}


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
    """How to build a loss, the estimator whose error it models, and the solvers' budgets.

    ``evaluations`` is the discrete search's budget on a pattern of up to 256 entries.
    """

    build: Callable[[Scenario, Tuning], PatternLoss]
    estimator: str
    max_steps: int
    evaluations: int

    def suits(self, receiver: Receiver) -> bool:
        return self.estimator in suiting(receiver)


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


def _through_hop(hop: SharedHop, world: Scenario, tuning: Tuning, snr_db: float) -> PatternLoss:
    """The channel objective on the user's hop, as the beams of a known hop read it."""
    beams = hop.beams_used(tuning.pilots, _READINGS)
    # The beams that are left out would add their power.
    gain = math.sqrt(power(hop.hop).sum() / power(hop.by_beam[:beams]).sum())
    # Each beam has a direct path of its own, which is projected out before they are joined.
    given = replace(world.receiver, direct=False), world.paths, snr_db, None
    loss = CoherentLoss(world.prior.waves, *given, tuning.seed, world.device)
    loss.check_size(beams * tuning.pilots)

    def joined(W: Tensor) -> Tensor:
        V = gain * world.receiver.project(world.physics.calibrated(W).conj())
        return hop.through(V.expand(beams, -1, -1)).conj()

    return Composed(loss, joined)


def _channel(world: Scenario, tuning: Tuning) -> PatternLoss:
    kind, paths = _PATH_LOSSES[world.receiver.domain], world.paths
    if kind.is_sparing or tuning.sparing:
        # A search is reliable from about twice as many real readings as unknowns.
        paths = max(1, min(paths, world.most_paths(tuning.pilots) // 2))
    # A product's paths have a power of 1 between them.
    shared_db = 10 * math.log10(paths) if world.has_hops else 0
    snr_db = max(world.snr_db - shared_db, limits.SNR_DB[0])
    if hop := world.assumed.hop:
        return _through_hop(hop.only(), world, tuning, snr_db)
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


OBJECTIVES = {
    "hybrid": Objective(_hybrid, "ml", max_steps=1000, evaluations=16_000),
    "channel": Objective(_channel, "ml", max_steps=200, evaluations=1_000),
    "site": Objective(_site, "lmmse", max_steps=200, evaluations=1_000),
    "learned": Objective(_learned, "learned", max_steps=250, evaluations=0),
}
