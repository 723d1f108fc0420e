"""The references that a pattern's error is set beside: its CRBs, and two oracle fits.

The hybrid bound (Theorem 2 of Noh, Yu and Sung, arXiv:2012.14221) is taken off the design grid, as
the mean and the worst of 1 / (SNR density), with the gap to the floor of docs/model.md. The oracles
meet the same noise n as the estimators. With the atoms A at the true params:

    told         least squares on the gains alone, whose error is pinv(A) n
    efficient    the same on the gains and the derivatives, whose covariance is the conditional CRB

The CRB bounds a mean. The median error of an estimator that attains it lies up to 1 dB below the
median of the bound, so a median is drawn beside that of the efficient fit instead.
"""

import math

import torch
from torch import Tensor

from irs_torch import estimators
from irs_torch import scores as intervals
from irs_torch.channels.scenario import Scenario
from irs_torch.losses.bounds.conditional import conditional_bound, path_link
from irs_torch.losses.bounds.joint import atoms_of, is_regular, joint_bound, typical
from irs_torch.losses.bounds.paper import hybrid_crb
from irs_torch.losses.floor import angle_bounds, hybrid_floor
from irs_torch.physics.propagation.wideband import Factors, Wideband, eliminated, weighted
from irs_torch.physics.signal import Channels
from irs_torch.scores import Score
from irs_torch.utils.tensors import linear_snr, stream


def bound_scores(W: Tensor, world: Scenario, seed: int) -> dict[str, Score]:
    """Hybrid bounds per path, in dB."""
    snr, bounds = linear_snr(world.snr_db), angle_bounds(W, world)
    floor = hybrid_floor(world.surface, world.sector) / (W.shape[1] * world.beta)
    draws = max(16, min(2000, 2**20 // (max(W.shape) * world.paths)))
    angles = world.sector.sample((draws, world.paths), stream(seed, "gain bound")).to(W.device)
    gains = hybrid_crb(
        world.flattened(W),
        world.surface.outer_angles(angles),
        snr_db=world.snr_db,
        surface=world.surface,
        direct="unknown" if world.receiver.direct else "none",
    ).gains
    gap = float(bounds.mean()) / floor
    return {
        "angle_bound_db": Score.exact(float(bounds.mean()) / snr).in_db(),
        "worst_angle_db": Score.exact(float(bounds.max()) / snr).in_db(),
        "floor_gap_db": Score.exact(1.0 if math.isclose(gap, 1) else gap).in_db(),
        "gain_bound_db": intervals.mean(gains.mean(1), draws).in_db(),
    }


def _fit_errors(
    W: Tensor, world: Scenario, theta: Tensor, gains: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Both fits' squared errors (T,) in one row, for gains (T, L, snapshots) at the centre."""
    waves, link, (count, paths, _) = world.prior.waves, world.link, gains.shape
    h, received = atoms_of(W, world, theta)
    seen, whole = Factors(h.outer, world.receiver.project(received)), h.gram()
    gram, rows = seen.gram(), 1 + theta.shape[-1]
    inverse, mix, slopes = eliminated(gram, paths, 0.0)
    along = seen.against(Wideband(waves, link, None, W.device).arranged(noise))
    along = along.unflatten(1, (paths, rows))
    by_gains, by_slopes = along[:, :, 0], along[:, :, 1:].flatten(1, 2)
    each = gains.repeat_interleave(rows - 1, 1)
    gradient = (each.conj() * (by_slopes - mix.mH @ by_gains)).sum(-1).real
    moves = each * torch.linalg.solve_ex(weighted(slopes, gains), gradient)[0][..., None]

    def error(moves: Tensor) -> Tensor:
        changes = (inverse @ by_gains - mix @ moves)[:, :, None]
        weights = torch.cat([changes, moves.view(count, paths, rows - 1, -1)], 2).flatten(1, 2)
        found = (weights.conj() * (whole @ weights)).sum((1, 2)).real / link.rows
        return found.nan_to_num(math.inf, math.inf).clamp(min=0)

    has_gains = is_regular(gram[:, ::rows, ::rows], typical(W, whole)[:, ::rows])
    return error(torch.zeros_like(moves)).where(has_gains, math.inf), error(moves)


def oracle_errors(W: Tensor, world: Scenario, truth: Channels, noise: Tensor) -> dict[str, Tensor]:
    """The squared errors (T,) of one row: ``bound``, and where they apply the two fits'."""
    waves, gains = world.prior.waves, truth.gains
    params = waves.params(world.surface.inner_angles(truth.angles), truth.distances)
    link_angles = path_link(world).join_angles(params[..., 0], truth.bs_angles, truth.delays)
    theta = torch.cat([params, link_angles], -1)
    if world.link:
        bound = joint_bound(W, world, theta, gains).channel
    else:
        bound = conditional_bound(W, world, params, gains, truth.direct).channel
        gains, noise = (gains / waves.centring(params))[..., None], noise[:, None]
    found = {"bound": bound}
    if "ls" in estimators.suiting(world.receiver) and not world.assumed.hop:
        found["told"], efficient = _fit_errors(W, world, theta, gains, noise)
        found["efficient"] = efficient.where(bound.isfinite(), math.inf)
    # With the many unknowns of two hops, the efficient fit's error hardly varies about the bound.
    return found | {"efficient": bound} if world.has_hops else found
