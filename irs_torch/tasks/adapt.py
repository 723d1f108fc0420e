"""Make a fixed design adaptive: try a few policies on fresh draws, and keep what clearly pays."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.adaptive.trained import affordable_steps, train_rule
from irs_torch.core.progress import Progress, labelled
from irs_torch.estimators.interface import Knowledge
from irs_torch.model.tensors import linear_snr, stream
from irs_torch.scenario.pattern import Pattern
from irs_torch.scenario.policy import Policy
from irs_torch.scores.simulate import scoring_estimator, simulate
from irs_torch.settings.resolve import Settings
from irs_torch.solvers.run import drive
from irs_torch.tasks.prepare import prepare

# The shares of the pilots that may open, and the draws that each is tried on.
_OPENINGS, _TRIALS = (0.0, 0.3, 0.6), 300
# A policy must beat the fixed design by this many standard errors, and by this share.
_CLEARLY, _WORTHWHILE = 2.0, 0.02
# Steps that mend the fixed pilots after a trained opening.
_FALLBACK_STEPS = 100


def _costs(
    W: Tensor, policy: Policy | None, pattern: Pattern, settings: Settings, progress: Progress
) -> Tensor:
    """What each of the same draws loses: in log, or else in energy. No score sees these draws."""
    world = settings.world
    trials = _TRIALS * (2 if settings.goal == "gain" else 1) // world.receiver.cost
    seed = int(torch.randint(2**62, (), generator=stream(settings.seed, "policies")))
    estimator = settings.estimator or scoring_estimator(world, W.shape[1])
    found = simulate(W, world, estimator, trials, seed, settings.effort, progress, policy)
    if world.report.metric == "loss_db":
        return (found["ideal"] / found["gain"].clamp(min=1e-300)).log()
    if world.report.metric == "mean_nmse_db":
        return found["ideal"] - found["gain"] if settings.goal == "gain" else found["error"]
    # The mean in dB follows the median, and feels every outage too.
    return (found["error"] / found["energy"]).clamp(1e-30, 1).log()


def _trained(
    pattern: Pattern, settings: Settings, progress: Progress
) -> tuple[Tensor, Policy] | None:
    world, fixed = settings.world, pattern.W
    learned = world.prior.learned() if pattern.estimator == "learned" else None
    if not learned or fixed.shape[1] <= 1 + world.receiver.direct:
        return None
    if not (steps := affordable_steps(*fixed.shape)):
        return None
    known = Knowledge.of(fixed, world, world.belief, 1 / linear_snr(world.snr_db), None)
    steps = min(steps, settings.max_steps or steps)
    goal = settings.goal or "error"
    first, policy = train_rule(fixed, known, learned, goal, steps, settings.seed, progress)
    return torch.cat([first, fixed[:, first.shape[1] :]], 1), policy


def _with_fallback(W: Tensor, opening: int, settings: Settings) -> Tensor:
    """Train the later pilots of W for the new opening, for a user who cannot adapt."""
    steps = min(_FALLBACK_STEPS, settings.max_steps or _FALLBACK_STEPS)
    task = prepare(replace(settings, objective="learned", init=W, max_steps=steps), "adam")
    states = settings.world.states
    run = task.annealing(states, settings.seed) if states else task.run("adam")
    is_free = torch.arange(W.shape[1], device=W.device) >= opening
    for parameter in run.parameters():
        parameter.register_hook(lambda grad: grad * is_free)
    return drive(run).W.where(is_free, W)


def adapted(pattern: Pattern, settings: Settings, progress: Progress) -> Pattern:
    """If no policy pays, all pilots are the opening, and the pattern plays as the fixed one."""
    pilots, least = pattern.W.shape[1], 1
    openings = sorted({max(least, round(x * pilots)) for x in _OPENINGS})
    candidates = [(pattern.W, Policy(n)) for n in openings if n < pilots]
    if trained := _trained(pattern, settings, progress):
        # The greedy rule is then only a check, and one opening will do.
        candidates = [trained, *candidates[1:2]]
    with torch.no_grad():
        fixed = _costs(pattern.W, None, pattern, settings, labelled(progress, "fixed"))
        is_log = settings.world.report.metric != "mean_nmse_db"
        best = (pattern.W, Policy(pilots))
        most = _WORTHWHILE * (1 if is_log else float(fixed.mean()))
        for W, policy in candidates:
            report = labelled(progress, f"opening of {policy.opening}")
            gain = fixed - _costs(W, policy, pattern, settings, report)
            if gain.mean() > max(most, _CLEARLY * float(gain.std()) / math.sqrt(len(gain))):
                best, most = (W, policy), float(gain.mean())
    W, policy = best
    W = W if policy.weights is None else _with_fallback(W, policy.opening, settings)
    return replace(pattern, W=W, policy=policy)
