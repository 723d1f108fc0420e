"""The hybrid bounds of a pattern (Theorem 2 of Noh, Yu and Sung, arXiv:2012.14221), taken off the
design grid: the mean and the worst of 1 / (SNR density), and the gap to the floor of docs/model.md.
"""

import math

from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.experiments.scores import intervals
from irs_torch.experiments.scores.intervals import Score
from irs_torch.losses.bounds.density import GridDensity, inverse_diagonal
from irs_torch.losses.bounds.paper import hybrid_crb
from irs_torch.losses.floor import hybrid_floor, scoring_grid
from irs_torch.utils.tensors import linear_snr, stream


def angle_bounds(W: Tensor, world: Scenario) -> Tensor:
    """One path's hybrid angle bound at 0 dB, at each point of the scoring grid."""
    density = GridDensity(world.surface, scoring_grid(world.surface, world.sector), W.device)
    return inverse_diagonal(density(world.flattened(W))).sum(-1)


def bound_scores(W: Tensor, world: Scenario, seed: int) -> dict[str, Score]:
    """Hybrid bounds per path, in dB."""
    surface = world.surface
    snr = linear_snr(world.snr_db)
    bounds = angle_bounds(W, world)
    floor = hybrid_floor(surface, world.sector) / (W.shape[1] * world.beta)
    draws = max(16, min(2000, 2**20 // (max(W.shape) * world.paths)))
    angles = world.sector.sample((draws, world.paths), stream(seed, "gain bound")).to(W.device)
    gains = hybrid_crb(
        world.flattened(W),
        surface.outer_angles(angles),
        snr_db=world.snr_db,
        surface=surface,
        direct="unknown" if world.receiver.direct else "none",
    ).gains
    gap = float(bounds.mean()) / floor
    return {
        "angle_bound_db": Score.exact(float(bounds.mean()) / snr).in_db(),
        "worst_angle_db": Score.exact(float(bounds.max()) / snr).in_db(),
        "floor_gap_db": Score.exact(1.0 if math.isclose(gap, 1) else gap).in_db(),
        "gain_bound_db": intervals.mean(gains.mean(1), draws).in_db(),
    }
