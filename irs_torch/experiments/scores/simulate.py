"""A pattern's real error: simulate, estimate, compare with the truth (docs/reference/scores.md).

A trial's NMSE is |estimate - h|^2 / |h|^2. Its beamforming share is |d + r^T h|^2 for the setting r
from the estimate, over that for the setting from the true channel.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch import estimators
from irs_torch import scores as intervals
from irs_torch.channels.prior import Assumptions
from irs_torch.channels.scenario import Cell, Scenario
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
from irs_torch.scores import Score
from irs_torch.utils.errors import InputWarning
from irs_torch.utils.tensors import linear_snr, phasor, positive, power, stream
from irs_torch.utils.terminal import Progress, silent

OUTAGE_NMSE = 0.1
MISS_DB = 3.0
_SET_ENTRIES = 2**17
_REFERENCE_ELEMENTS = 1024


def draws(world: Scenario, trials: int, size: int, seed: int) -> Iterator[Channels]:
    """Batches of channels; the same for every pattern, and unseen by any design."""
    link = world.link
    if cell := world.cell:
        # A batch holds whole sets of users, and is small enough for all their posteriors' draws.
        size = cell.users * max(
            1, _SET_ENTRIES // (cell.users * link.rows * world.surface.elements)
        )
        link = replace(link, users=cell.users)
    size = link.whole_cells(size)
    counts = [min(size, trials - first) for first in range(0, trials, size)]
    generator = stream(seed, "scoring direct paths")
    for drawn in world.prior.draw_over(link, counts, stream(seed, "scoring channels")):
        yield world.placed(drawn, generator)


def trials_under(
    W: Tensor, world: Scenario, trials: int, seed: int, batch: int | None = None
) -> Iterator[tuple[Channels, Tensor, Tensor]]:
    """Each batch's channels, their field under W, and its noise.

    The draws depend on the size of a ``batch``, so patterns of several sizes must share one.
    """
    generator, amplitude = stream(seed, "scoring noise"), math.sqrt(linear_snr(world.snr_db))
    for truth in draws(world, trials, batch or batch_size(W.shape, world.link), seed):
        field = world.physics.fields((truth.channel, truth.direct), W.mH)
        yield truth, field, noise_like(field, generator) / amplitude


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


def true_sets(truth: Channels, cell: Cell) -> Sets:
    return in_sets(truth.channel[:, None], truth.direct[:, None], cell.users)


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


def _seen(fit: Fit, truth: Channels, known: Problem) -> tuple[Tensor, Tensor]:
    """The channel and the angles, with any phase or sign ambiguity resolved by the truth."""
    channel, is_mirrored = nearest_alike(known, fit.channel, truth.channel)
    angles = fit.params[..., : known.surface.dims]
    return channel, torch.where(is_mirrored[:, None, None], -angles, angles)


def _sounded(
    W: Tensor,
    policy: Policy,
    known: Problem,
    estimator: Choice,
    truth: Channels,
    noise: Tensor,
    paths: int | None,
) -> Fit:
    """Play a policy on the channels, with the noise that a fixed pattern would meet."""
    fits, generator = [], stream(0, "sounder")
    size = most_tracked(known, estimator)
    parts = (x.split(size) for x in (truth.channel, truth.direct, noise))
    for h, direct, errors in zip(*parts, strict=True):
        loop = Loop.tracking(Tracking(W, policy, known, estimator, len(h), generator))
        for turn, error in enumerate(errors.T):
            settings = loop.ask(W.shape[1] - turn)
            loop.tell(settings, known.receiver.read(direct + (settings * h).sum(-1) + error))
        fits.append(loop.summary(paths))
    return Fit.joined(fits)


def told(world: Scenario, estimator: Choice, pilots: int) -> Assumptions:
    """What an estimator is told in a simulation. Most must be told a number of paths."""
    if isinstance(estimator, Own):
        return replace(world.assumed, paths=world.paths)
    if world.has_hops:
        return replace(world.assumed, paths=None, bs_paths=None)
    is_short = not world.identifiable(pilots)
    if estimator == "posterior":
        is_open = world.has_scatter or is_short
    else:
        is_open = is_short and "lmmse" not in estimators.suiting(world.receiver)
    return replace(world.assumed, paths=None) if is_open else world.assumed


@contextmanager
def _fitting() -> Iterator[None]:
    """Silence warnings of the hop and the SNR: in a simulation, a poor fit is no input error."""
    with torch.inference_mode(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r".*\bhop\b|snr_db=", InputWarning)
        yield


def _linear_reference(known: Problem, world: Scenario) -> Estimator | None:
    """The LMMSE that is told the covariance, for channels whose bound is not known."""
    has_covariance = world.has_scatter or world.assumed.moment
    if not has_covariance or world.receiver.hidden_phases or len(known.W) > _REFERENCE_ELEMENTS:
        return None
    return estimators.afresh("lmmse", replace(known, assumed=told(world, "lmmse", len(known.W.T))))


def simulate(
    W: Tensor,
    world: Scenario,
    estimator: Choice,
    trials: int,
    seed: int,
    effort: int | None = None,
    progress: Progress = silent,
    policy: Policy | None = None,
    batch: int | None = None,
) -> dict[str, Tensor]:
    """One value a trial for each quantity that applies."""
    assumed = told(world, estimator, W.shape[1])
    known = Problem.of(W, world, assumed, 1 / linear_snr(world.snr_db), effort)
    adapts = policy and policy.opening < W.shape[1]
    told_covariance = None if adapts else _linear_reference(known, world)
    columns: dict[str, Tensor] = {}
    done = 0
    for truth, field, noise in trials_under(W, world, trials, seed, batch):
        y = field + noise
        if policy and adapts:
            tracked = known.with_paths(world.paths)
            fit = _sounded(W, policy, tracked, estimator, truth, noise, assumed.paths)
        else:
            solve, fits = estimators.build(estimator, known), []
            with _fitting():
                for part in world.receiver.read(y).split(
                    len(y) if world.cell else reported_size(len(y), known)
                ):
                    fits.append(solve(part))
                    progress("trials", done + sum(len(x.direct) for x in fits), trials)
                fit = Fit.joined(fits)
        channel, found = _seen(fit, truth, known)
        each = {"error": channel - truth.channel, "energy": truth.channel}
        each = {name: power(x.flatten(1)).sum(1) / world.link.rows for name, x in each.items()}
        each |= received(fit.reflection, truth, world, done)
        if cell := world.cell:
            believed = draws_of(fit, cell.users, "beamforming")
            each["rate"] = served(believed, true_sets(truth, cell), cell, world.hardware).flatten()
        has_bound = not adapts and world.receiver.combines(world.link)
        if truth.gains.shape[1] and has_bound and not world.has_scatter:
            each |= oracle_errors(W, world, truth, noise)
        if told_covariance:
            error = told_covariance(y).channel - truth.channel
            each["lmmse"] = power(error.flatten(1)).sum(1) / world.link.rows
        if truth.gains.shape[1] and found.shape[1] == assumed.paths and not world.has_hops:
            each["angle"] = _angle_error(world.surface.inner_angles(truth.angles), found)
        for name, values in each.items():
            columns.setdefault(name, values.new_empty(trials))[done : done + len(y)] = values
        done += len(y)
        progress("trials", done, trials)
    return columns


def default_estimator(world: Scenario) -> str:
    """The first of the prior's estimators that suits the receiver."""
    return next(
        (x for x in world.prior.estimators if x in estimators.suiting(world.receiver)), "posterior"
    )


def scoring_estimator(world: Scenario, pilots: int) -> str:
    """The default; but where no scatter is simulated, its path fit ``ml``, which is far quicker.

    Where the pilots are too few for the paths, it is LMMSE.
    """
    name = default_estimator(world)
    if name != "posterior" or world.has_hops:
        return name
    paths = 1 if world.has_scatter else world.assumed.paths or 1
    if world.most_paths(pilots) < paths and "lmmse" in estimators.suiting(world.receiver):
        return "lmmse"
    return name if world.has_scatter else "ml"


def steering_scores(samples: dict[str, Tensor], world: Scenario, pilots: int) -> dict[str, Score]:
    """Summarise the output of ``received``."""
    units = world.prior.independent(len(samples["gain"]) // world.link.whole_cells(1))
    share = samples["gain"] / samples["ideal"]
    rate = (1 + linear_snr(world.snr_db) * samples["gain"]).log2()
    scores = {
        "beamforming_share": intervals.mean(share, units),
        "rate_bits": intervals.mean(rate, units),
        "net_rate": intervals.mean(world.data_share(pilots) * rate, units),
    }
    for name, key in (("perfect", "ideal"), ("random_setting", "random"), ("no_surface", "bare")):
        reference = (1 + linear_snr(world.snr_db) * samples[key]).log2()
        scores[f"{name}_rate"] = intervals.mean(reference, units)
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
    if "bound" in samples:
        scores["channel_bound_db"] = intervals.median(samples["bound"] / size, units).in_db()
    if "angle" in samples:
        scores["angle_error"] = intervals.median(samples["angle"], units)
    for name, key in (
        ("mean_bound_db", "bound"),
        ("mean_oracle_db", "told"),
        ("mean_lmmse_db", "lmmse"),
    ):
        if key in samples:
            scores[name] = intervals.mean(samples[key], units, size).in_db()
    for name, key in (
        ("median_bound_db", "efficient"),
        ("median_oracle_db", "told"),
        ("median_lmmse_db", "lmmse"),
    ):
        if key in samples:
            scores[name] = intervals.median(samples[key] / size, units).in_db()
    return scores
