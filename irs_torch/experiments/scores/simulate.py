"""A pattern's real error: simulate, estimate, compare with the truth (docs/reference/scores.md).

A trial's NMSE is |estimate - h|^2 / |h|^2. Its beamforming share is |d + r^T h|^2 for the setting r
from the estimate, over that for the setting from the true channel.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch import estimators
from irs_torch import scores as intervals
from irs_torch.channels.scenario import Cell, Scenario
from irs_torch.config.case import Case
from irs_torch.estimators.decisions import nearest_alike
from irs_torch.estimators.interface import Estimator, Fit, Problem, batch_size, reported_size
from irs_torch.estimators.own import Choice, Own
from irs_torch.experiments.scores.bounds import oracle_errors
from irs_torch.live.loop import Loop
from irs_torch.live.trackers.tracking import Tracking, most_tracked
from irs_torch.optim.beamforming.downlink import Downlink, Sets, draws_of, in_sets
from irs_torch.optim.beamforming.search import best_beams, rates_of
from irs_torch.optim.reflection import Gain, aligned
from irs_torch.pattern import Policy
from irs_torch.physics.hardware import Hardware
from irs_torch.physics.phases import random_phases
from irs_torch.physics.signal import Channels, noise_like
from irs_torch.physics.surface import wrap
from irs_torch.scores import KNOWN_RATES, Score
from irs_torch.utils.errors import InputWarning
from irs_torch.utils.tensors import linear_snr, per_block, phasor, positive, power, stream
from irs_torch.utils.terminal import Progress, silent

OUTAGE_NMSE = 0.1
MISS_DB = 3.0
_SET_ENTRIES = 2**17
_REFERENCE_ELEMENTS = 1024
# What the default number of trials may cost.
_FEWEST_TRIALS, _HOP_USERS, _MOST_SETS = 12, 100, 100
_SCATTER_WORK, _LINK_WORK, _CELL_WORK = 2**12, 2**17, 2**18
# The references beside an NMSE, and the squared errors that each one summarises.
_MEANS = {"mean_bound_db": "bound", "mean_oracle_db": "told", "mean_lmmse_db": "lmmse"}
_MEDIANS = {
    "channel_bound_db": "bound",
    "median_bound_db": "efficient",
    "median_oracle_db": "told",
    "median_lmmse_db": "lmmse",
}


def trials_of(case: Case) -> int:
    """With several users, a trial is one set of them."""
    if case.trials is not None:
        return case.trials
    world = case.world
    trials = world.prior.default_trials(case.pilots) // world.receiver.cost
    if world.has_scatter:
        # The posterior costs far more than a path fit, and its scores vary less.
        trials = min(trials, max(_FEWEST_TRIALS, _SCATTER_WORK // (case.pilots + 32)))
    if world.link:
        # A trial's work grows with its rows.
        affordable = _LINK_WORK // (world.link.rows * case.pilots * world.receiver.cost**3)
        trials = min(trials, max(_FEWEST_TRIALS, affordable))
    if world.has_hops or world.link.shares_hop:
        # A fit of both hops takes seconds, and a whole cell's error varies little.
        trials = max(_FEWEST_TRIALS, min(trials, _HOP_USERS) // world.link.users)
    if world.cell:
        affordable = min(trials, _CELL_WORK // (world.link.rows * world.surface.elements))
        trials = max(_FEWEST_TRIALS, min(_MOST_SETS, affordable // world.users))
    return trials


def default_estimator(world: Scenario) -> str:
    """The first of the prior's estimators that suits the receiver."""
    suiting = estimators.suiting(world.receiver)
    return next((x for x in world.prior.estimators if x in suiting), "posterior")


def estimator_of(case: Case) -> Choice:
    """The user's or the default; but for clean paths the default's path fit, which is far quicker.

    Where the pilots are too few for the paths, it is LMMSE.
    """
    world, name = case.world, default_estimator(case.world)
    if case.estimator or name != "posterior" or world.has_hops:
        return case.estimator or name
    paths = 1 if world.has_scatter else world.assumed.paths or 1
    if world.most_paths(case.pilots) < paths and "lmmse" in estimators.suiting(world.receiver):
        return "lmmse"
    return name if world.has_scatter else "ml"


def told(W: Tensor, case: Case) -> Problem:
    """What the case's estimator is told in a simulation. Most must be told a number of paths."""
    world, estimator, assumed = case.world, estimator_of(case), case.world.assumed
    is_short = not world.identifiable(case.pilots)
    if isinstance(estimator, Own):
        assumed = replace(assumed, paths=world.paths)
    elif world.has_hops:
        assumed = replace(assumed, paths=None, bs_paths=None)
    elif estimator == "posterior" and (world.has_scatter or is_short):
        assumed = replace(assumed, paths=None)
    elif is_short and "lmmse" not in estimators.suiting(world.receiver):
        # No linear estimator can stand in, so the fit finds as many paths as it can.
        assumed = replace(assumed, paths=None)
    return Problem.of(W, world, assumed, 1 / linear_snr(world.snr_db), case.effort)


def draws(world: Scenario, trials: int, size: int, seed: int) -> Iterator[Channels]:
    """Batches of channels; the same for every pattern, and unseen by any design."""
    link, total = world.link, trials * world.users
    if world.cell:
        # A batch holds whole sets of users, and is small enough for all their posteriors' draws.
        link = replace(link, users=world.users)
        size = link.users * per_block(link.users * link.rows * world.surface.elements, _SET_ENTRIES)
    size = link.whole_cells(size)
    counts = [min(size, total - first) for first in range(0, total, size)]
    generator = stream(seed, "scoring direct paths")
    for drawn in world.prior.draw_over(link, counts, stream(seed, "scoring channels")):
        yield world.placed(drawn, generator)


def trials_under(
    W: Tensor, case: Case, batch: int | None = None
) -> Iterator[tuple[Channels, Tensor, Tensor]]:
    """Each batch's channels, their noisy field under W, and that noise.

    The draws depend on the size of a ``batch``, so patterns of several sizes must share one.
    """
    world, generator = case.world, stream(case.seed, "scoring noise")
    for truth in draws(world, trials_of(case), batch or batch_size(W.shape, world.link), case.seed):
        field = world.physics.fields((truth.channel, truth.direct), W.mH)
        noise = noise_like(field, generator) / math.sqrt(linear_snr(world.snr_db))
        yield truth, field + noise, noise


def random_settings(world: Scenario, count: int, done: int) -> Tensor:
    """For the trials after ``done`` others. Each has its own, or a steady path would bias all."""
    turns = random_phases(count, world.surface.elements, stream(done, "random settings"))
    return aligned(phasor(turns).to(world.device), world.hardware)


def received(
    reflection: Tensor, truth: Channels, world: Scenario, done: int = 0
) -> dict[str, Tensor]:
    """The power that a setting gets in the data phase, and what the true channel would give."""
    physics, channels = world.physics, (truth.channel, truth.direct)
    settings = {"gain": reflection, "ideal": Gain(physics).ideal(*channels)}
    settings |= {"random": random_settings(world, len(reflection), done), "bare": 0 * reflection}
    # A combiner adds the antennas' powers.
    antennas = world.link.size("antennas")
    return {name: antennas * physics.received(channels, r) for name, r in settings.items()}


def true_sets(truth: Channels, world: Scenario) -> Sets:
    return in_sets(truth.channel[:, None], truth.direct[:, None], world.users)


def served(believed: Sets, truth: Sets, cell: Cell, hardware: Hardware) -> Tensor:
    """The true rates (sets, users) of the beams that are best for the ``believed`` channels."""
    weights = torch.ones_like(truth[1][:, 0, :, 0].real)
    link = Downlink(*believed, cell.goal, weights, weights[0] == 0)
    beams = best_beams(link, cell.power, hardware)
    return rates_of(*truth, beams.reflection, beams.precoder)


def _angle_error(truth: Tensor, found: Tensor) -> Tensor:
    """The wrapped RMS error (T,) under the best pairing of (T, L, dims) angles."""
    costs = wrap(truth[:, :, None] - found[:, None]).square().sum(-1)
    paths = truth.shape[1]
    # Trying every pairing of a few paths is quicker than importing SciPy.
    if paths == found.shape[1] <= 4:
        orders = torch.tensor(list(itertools.permutations(range(paths))))
        return costs[:, torch.arange(paths), orders].mean(-1).amin(-1).sqrt()
    from scipy.optimize import linear_sum_assignment

    least = (c[linear_sum_assignment(c)].mean() for c in costs.cpu().numpy())
    return truth.new_tensor([math.sqrt(x) for x in least])


def _sounded(W: Tensor, policy: Policy, case: Case, truth: Channels, noise: Tensor) -> Fit:
    """Play a policy on the channels, with the noise that a fixed pattern would meet."""
    known, estimator, fits = told(W, case), estimator_of(case), []
    tracked, generator = known.with_paths(case.world.paths), stream(0, "sounder")
    parts = (
        x.split(most_tracked(tracked, estimator)) for x in (truth.channel, truth.direct, noise)
    )
    for h, direct, errors in zip(*parts, strict=True):
        loop = Loop.tracking(Tracking(W, policy, tracked, estimator, len(h), generator))
        for turn, error in enumerate(errors.T):
            settings = loop.ask(W.shape[1] - turn)
            loop.tell(settings, known.receiver.read(direct + (settings * h).sum(-1) + error))
        fits.append(loop.summary(known.assumed.paths))
    return Fit.joined(fits)


def _fitted(y: Tensor, known: Problem, case: Case, done: int, progress: Progress) -> Fit:
    """A batch after ``done`` other channels, in parts that are small enough to show progress."""
    world, solve, fits = case.world, estimators.build(estimator_of(case), known), []
    with torch.inference_mode(), warnings.catch_warnings():
        # In a simulation, a poor fit of the hop or the SNR is no fault of the input.
        warnings.filterwarnings("ignore", r".*\bhop\b|snr_db=", InputWarning)
        size = len(y) if world.cell else reported_size(len(y), known)
        for part in world.receiver.read(y).split(size):
            fits.append(solve(part))
            progress(
                "trials", done + sum(len(x.direct) for x in fits), trials_of(case) * world.users
            )
        return Fit.joined(fits)


def _linear_reference(W: Tensor, case: Case) -> Estimator | None:
    """The LMMSE that is told the covariance, for channels whose bound is not known."""
    has_covariance = case.world.has_scatter or case.world.assumed.moment
    if not has_covariance or case.world.receiver.hidden_phases or len(W) > _REFERENCE_ELEMENTS:
        return None
    return estimators.afresh("lmmse", told(W, replace(case, estimator="lmmse")))


def simulate(
    W: Tensor,
    case: Case,
    progress: Progress = silent,
    policy: Policy | None = None,
    batch: int | None = None,
) -> dict[str, Tensor]:
    """One value a channel for each quantity that applies. A ``policy`` chooses the later pilots."""
    world, known = case.world, told(W, case)
    lmmse = None if policy else _linear_reference(W, case)
    has_bound = not policy and world.receiver.combines(world.link) and not world.has_scatter
    columns: dict[str, Tensor] = {}
    done, total = 0, trials_of(case) * world.users
    for truth, y, noise in trials_under(W, case, batch):
        if policy:
            fit = _sounded(W, policy, case, truth, noise)
        else:
            fit = _fitted(y, known, case, done, progress)
        # The truth settles any phase or sign that the readings leave open.
        channel, is_mirrored = nearest_alike(known, fit.channel, truth.channel)
        each = {"error": channel - truth.channel, "energy": truth.channel}
        if lmmse:
            each["lmmse"] = lmmse(y).channel - truth.channel
        each = {name: power(x.flatten(1)).sum(1) / world.link.rows for name, x in each.items()}
        each |= received(fit.reflection, truth, world, done)
        if world.cell:
            sets = draws_of(fit, world.users, "beamforming"), true_sets(truth, world)
            each["rate"] = served(*sets, world.cell, world.hardware).flatten()
        if truth.gains.shape[1] and has_bound:
            each |= oracle_errors(W, world, truth, noise)
        angles = fit.params[..., : world.surface.dims]
        if truth.gains.shape[1] and angles.shape[1] == known.assumed.paths and not world.has_hops:
            angles = torch.where(is_mirrored[:, None, None], -angles, angles)
            each["angle"] = _angle_error(world.surface.inner_angles(truth.angles), angles)
        for name, values in each.items():
            columns.setdefault(name, values.new_empty(total))[done : done + len(y)] = values
        done += len(y)
        progress("trials", done, total)
    return columns


def steering_scores(samples: dict[str, Tensor], world: Scenario, pilots: int) -> dict[str, Score]:
    """Summarise the output of ``received``."""
    units = world.prior.independent(len(samples["gain"]) // world.link.whole_cells(1))
    share = samples["gain"] / samples["ideal"]
    rate, *known = (
        (1 + linear_snr(world.snr_db) * samples[key]).log2()
        for key in ("gain", "ideal", "random", "bare")
    )
    each = {"beamforming_share": share, "rate_bits": rate}
    each |= {"net_rate": world.data_share(pilots) * rate} | dict(
        zip(KNOWN_RATES, known, strict=True)
    )
    scores = {name: intervals.mean(x, units) for name, x in each.items()}
    if world.report.metric == "loss_db":
        # With states the ideal setting is only a local optimum, so a share above 1 counts as 1.
        loss = -10 * share.clamp(1e-10, 1).log10()
        scores |= {
            "loss_db": intervals.mean(loss, units),
            "miss": intervals.share(loss > MISS_DB, units),
        }
    return scores


def error_scores(samples: dict[str, Tensor], world: Scenario, pilots: int) -> dict[str, Score]:
    """Summarise the output of ``simulate``."""
    steering, users = steering_scores(samples, world, pilots), world.link.whole_cells(1)
    # Users who share a hop share its error, so a cell counts as one trial.
    samples = {name: x.view(-1, users).sum(1) for name, x in samples.items()}
    units = world.prior.independent(len(samples["error"]))
    size = positive(samples["energy"])
    nmse = samples["error"] / size
    scores = {
        "median_nmse_db": intervals.median(nmse, units).in_db(),
        "mean_nmse_db": intervals.mean(samples["error"], units, size).in_db(),
        "outage": intervals.share(nmse > OUTAGE_NMSE, units),
    } | steering
    if "angle" in samples:
        scores["angle_error"] = intervals.median(samples["angle"], units)
    means = {
        name: intervals.mean(samples[key], units, size).in_db()
        for name, key in _MEANS.items()
        if key in samples
    }
    medians = {
        name: intervals.median(samples[key] / size, units).in_db()
        for name, key in _MEDIANS.items()
        if key in samples
    }
    return scores | means | medians
