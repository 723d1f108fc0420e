"""The real error of a pattern: simulate, estimate, and compare with the truth."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from irs_torch.bounds.conditional import conditional_crb
from irs_torch.estimators import ESTIMATORS
from irs_torch.estimators.fitting import energy
from irs_torch.estimators.interface import Knowledge, batch_size, direct_gain
from irs_torch.evaluation import intervals
from irs_torch.evaluation.intervals import Score
from irs_torch.model.reflection import best_reflection
from irs_torch.model.scenario import Scenario
from irs_torch.model.signal import Channels, most_paths, observe, sample_channels, without_direct
from irs_torch.model.surface import wrap
from irs_torch.model.tensors import COMPLEX, linear_snr, power, stream
from irs_torch.progress import Progress, silent

OUTAGE_NMSE = 0.1
_SCREENING_TRIALS = 32


def default_trials(world: Scenario, pilots: int) -> int:
    """As many as a few seconds allow."""
    if world.site:
        return 500
    return max(48, min(500, 2**22 // (world.surface.elements * pilots)))


def _draws(world: Scenario, trials: int, size: int, seed: int) -> Iterator[Channels]:
    """Batches of channels; the same for every pattern, and unseen by any design."""
    generator = stream(seed, "scoring channels")
    users = world.held_out.channels(world.surface) if world.held_out else None
    order = None if users is None else torch.randperm(len(users), generator=generator)
    for first in range(0, trials, size):
        count = min(size, trials - first)
        if users is None or order is None:
            yield sample_channels(
                world.surface,
                count,
                paths=world.paths,
                angle_range=world.sector,
                generator=generator,
                device=world.device,
            )
        else:
            channel = users[order[(first + torch.arange(count)) % len(users)]].to(world.device)
            direct = 1 + torch.randn(count, dtype=COMPLEX, generator=generator).to(world.device)
            yield Channels(channel, direct, channel.real[:, :0], channel[:, :0])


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
    paths = None if world.site else world.paths
    known = Knowledge(W, surface, world.sector, paths, 1 / snr, effort, world.site_model)
    solve, noise = ESTIMATORS[estimator](known), stream(seed, "scoring noise")
    columns: dict[str, Tensor] = {}
    done = 0
    for truth in _draws(world, trials, batch_size(W), seed):
        y = observe(W, truth, snr_db=world.snr_db, generator=noise)
        fit = solve(without_direct(y))
        batch = {"error": energy(fit.channel - truth.channel), "energy": energy(truth.channel)}
        beliefs = {
            "gain": (fit.channel, direct_gain(y, W, fit.channel)),
            "ideal": (truth.channel, truth.direct),
        }
        for name, belief in beliefs.items():
            reflection = best_reflection(*belief, world.beta, world.states)
            batch[name] = power(truth.direct + (reflection * truth.channel).sum(-1))
        if not world.site:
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


def site_errors(W: Tensor, world: Scenario, seed: int, trials: int) -> dict[str, float]:
    """Each fitting estimator's total error on a site's held-out users."""
    names = ["mixture", "lmmse", "ml"][: 2 + (most_paths(world.surface, W.shape[1]) > 0)]
    return {name: float(simulate(W, world, name, trials, seed)["error"].sum()) for name in names}


def best_estimator(W: Tensor, world: Scenario, seed: int) -> str:
    """ML for a sector, or LMMSE where pilots are too few; at a site, the best of a short trial."""
    if not world.site:
        return "ml" if world.identifiable(W.shape[1]) else "lmmse"
    errors = site_errors(W, world, seed, _SCREENING_TRIALS)
    return min(errors, key=lambda name: errors[name])


def error_scores(samples: dict[str, Tensor], world: Scenario) -> dict[str, Score]:
    """Summarise the output of ``simulate``."""
    trials = len(samples["error"])
    units = min(trials, len(world.held_out.users)) if world.held_out else trials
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
