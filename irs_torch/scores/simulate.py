"""The real error of a pattern: simulate, estimate, and compare with the truth."""

import math

from torch import Tensor

from irs_torch.bounds.conditional import conditional_crb
from irs_torch.core.progress import Progress, silent
from irs_torch.estimators import ESTIMATORS
from irs_torch.estimators.fitting import energy
from irs_torch.estimators.interface import Knowledge, batch_size
from irs_torch.model.reflection import best_reflection
from irs_torch.model.signal import observe
from irs_torch.model.surface import wrap
from irs_torch.model.tensors import linear_snr, power, stream
from irs_torch.scenario.world import Scenario
from irs_torch.scores import intervals
from irs_torch.scores.intervals import Score

OUTAGE_NMSE = 0.1
_SCREENING_TRIALS = 32


def _angle_error(truth: Tensor, found: Tensor) -> Tensor:
    """The wrapped RMS error (T,) under the best pairing of (T, L, dims) angles."""
    from scipy.optimize import linear_sum_assignment

    costs = wrap(truth[:, :, None] - found[:, None]).square().sum(-1).cpu().numpy()
    return truth.new_tensor([math.sqrt(c[linear_sum_assignment(c)].mean()) for c in costs])


def simulate(
    W: Tensor,
    world: Scenario,
    estimator: str,
    trials: int,
    seed: int,
    effort: int | None = None,
    progress: Progress = silent,
) -> dict[str, Tensor]:
    """One value a trial for each quantity that applies."""
    surface, snr = world.surface, linear_snr(world.snr_db)
    known = Knowledge(W, surface, world.belief, world.receiver, 1 / snr, effort)
    solve, noise = ESTIMATORS[estimator](known), stream(seed, "scoring noise")
    columns: dict[str, Tensor] = {}
    size, done = batch_size(W), 0
    counts = [min(size, trials - first) for first in range(0, trials, size)]
    # These draws are the same for every pattern, and no design has seen them.
    for drawn in world.prior.draw(counts, stream(seed, "scoring channels")):
        truth = drawn.to(world.device)
        y = world.receiver.read(observe(W, truth, snr_db=world.snr_db, generator=noise))
        fit = solve(y)
        batch = {"error": energy(fit.channel - truth.channel), "energy": energy(truth.channel)}
        beliefs = {"gain": (fit.channel, fit.direct), "ideal": (truth.channel, truth.direct)}
        for name, belief in beliefs.items():
            reflection = best_reflection(*belief, world.beta, world.states)
            batch[name] = power(truth.direct + (reflection * truth.channel).sum(-1))
        if truth.gains.shape[1]:
            bound = conditional_crb(
                W, truth.angles, truth.gains, snr_db=world.snr_db, surface=surface
            )
            batch["bound"] = bound.channel
            if fit.angles.shape[1]:
                batch["angle"] = _angle_error(surface.inner_angles(truth.angles), fit.angles)
        for name, values in batch.items():
            columns.setdefault(name, values.new_empty(trials))[done : done + len(y)] = values
        done += len(y)
        progress("trials", done, trials)
    return columns


def usable_estimators(world: Scenario, pilots: int) -> list[str]:
    """The prior's estimators, less ML where the pilots are too few for it."""
    enough = world.most_paths(pilots) >= (world.belief.paths or 1)
    return [name for name in world.prior.estimators if enough or name != "ml"] or ["lmmse"]


def total_errors(W: Tensor, world: Scenario, seed: int, trials: int) -> dict[str, float]:
    """Each usable estimator's error, summed over a short trial."""
    names = usable_estimators(world, W.shape[1])
    return {name: float(simulate(W, world, name, trials, seed)["error"].sum()) for name in names}


def best_estimator(W: Tensor, world: Scenario, seed: int) -> str:
    if len(names := usable_estimators(world, W.shape[1])) == 1:
        return names[0]
    errors = total_errors(W, world, seed, _SCREENING_TRIALS)
    return min(errors, key=lambda name: errors[name])


def error_scores(samples: dict[str, Tensor], world: Scenario) -> dict[str, Score]:
    """Summarise the output of ``simulate``."""
    trials = len(samples["error"])
    units = world.prior.independent(trials)
    size = samples["energy"].clamp(min=1e-300)
    nmse = samples["error"] / size
    rate = (1 + linear_snr(world.snr_db) * samples["gain"]).log2()
    scores = {
        "median_nmse_db": intervals.median(nmse, units).in_db(),
        "mean_nmse_db": intervals.mean(samples["error"], units, size).in_db(),
        "outage": intervals.share(nmse > OUTAGE_NMSE, units),
        "beamforming_share": intervals.mean(samples["gain"] / samples["ideal"], units),
        "rate_bits": intervals.mean(rate, units),
    }
    if "bound" in samples:
        scores["channel_bound_db"] = intervals.median(samples["bound"] / size, units).in_db()
    if "angle" in samples:
        scores["angle_error"] = intervals.median(samples["angle"], units)
    return scores
