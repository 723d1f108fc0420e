"""Make a fixed design adaptive: try a few policies on fresh draws, and keep what clearly pays."""

import math
import time
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.config.case import Case
from irs_torch.estimators.interface import Problem
from irs_torch.experiments.prepare import prepare
from irs_torch.experiments.scores.simulate import simulate
from irs_torch.live.trackers.trained import affordable_steps, train_rule
from irs_torch.optim.run import drive
from irs_torch.pattern import Pattern, Policy
from irs_torch.utils.tensors import linear_snr, positive, stream
from irs_torch.utils.terminal import Progress, labelled

# The shares of the pilots tried as the fixed opening, and the draws in one round.
_OPENINGS, _TRIALS = (0.0, 0.3, 0.6), 300
# The most rounds; more with a trained rule, whose draws are quick.
_TURNS, _TRAINED_TURNS = 4, 18
# A policy must beat the fixed design by this many standard errors, and by this share.
_CLEARLY, _WORTHWHILE = 2.0, 0.02
# Steps that retrain the later, fixed pilots to suit a trained opening.
_FALLBACK_STEPS = 100


def _costs(W: Tensor, policy: Policy, turn: int, case: Case, progress: Progress) -> Tensor:
    """Each draw's loss, as a log or an energy. Policies share the draws; no score sees them."""
    world = case.world
    trials = _TRIALS * (2 if case.goal == "gain" else 1) // world.receiver.cost
    seed = int(torch.randint(2**62, (), generator=stream(case.seed, "policies" + "+" * turn)))
    judged = replace(case, trials=trials, seed=seed)
    found = simulate(W, judged, progress, policy if policy.opening < case.pilots else None)
    if world.report.metric == "loss_db":
        return (found["ideal"] / positive(found["gain"])).log()
    if world.report.metric == "mean_nmse_db":
        return found["ideal"] - found["gain"] if case.goal == "gain" else found["error"]
    # The mean log NMSE tracks the median NMSE, but unlike it also penalises outages.
    return (found["error"] / found["energy"]).clamp(1e-30, 1).log()


def _trained(pattern: Pattern, case: Case, progress: Progress) -> tuple[Tensor, Policy] | None:
    world, fixed = case.world, pattern.W
    learned = world.prior.learned() if pattern.estimator == "learned" else None
    steps = affordable_steps(*fixed.shape)
    if not (learned and steps and case.pilots > 1 + world.receiver.direct):
        return None
    known = Problem.of(fixed, world, world.assumed, 1 / linear_snr(world.snr_db), None)
    goal, steps = case.goal or "error", min(steps, case.max_steps or steps)
    first, policy = train_rule(fixed, known, learned, goal, steps, case.seed, progress)
    return torch.cat([first, fixed[:, first.shape[1] :]], 1), policy


def _with_fallback(W: Tensor, opening: int, case: Case) -> Tensor:
    """Train the later pilots of W for the new opening, for a user who cannot adapt."""
    steps = min(_FALLBACK_STEPS, case.max_steps or _FALLBACK_STEPS)
    run = prepare(replace(case, objective="learned", init=W, max_steps=steps), "adam").run()
    is_free = torch.arange(W.shape[1], device=W.device) >= opening
    for parameter in run.parameters():
        parameter.register_hook(lambda grad: grad * is_free)
    return drive(run).W.where(is_free, W)


def _is_clear(gain: Tensor) -> bool:
    return float(gain.mean()) > _CLEARLY * float(gain.std()) / math.sqrt(len(gain))


def _best(candidates: list[tuple[Tensor, Policy]], case: Case, progress: Progress) -> int:
    """The first candidate is the fixed design. Draws are added while the choice is in doubt.

    Which of two greedy rules leads matters little, but a trained one is judged with care.
    """
    world, costs = case.world, [torch.zeros(0)] * len(candidates)
    has_trained = any(policy.weights is not None for _, policy in candidates)
    running = list(range(len(candidates)))
    for turn in range((_TRAINED_TURNS if has_trained else _TURNS) // world.receiver.cost):
        for i in running:
            W, policy = candidates[i]
            report = labelled(progress, f"opening of {policy.opening}" if i else "fixed")
            costs[i] = torch.cat([costs[i], _costs(W, policy, turn, case, report).cpu()])
        least = _WORTHWHILE * (costs[0].mean() if world.report.metric == "mean_nmse_db" else 1)
        gains = {i: costs[0] - costs[i] for i in running[1:]}
        hopeful = [i for i in gains if not _is_clear(least - gains[i])]
        sure = [i for i in hopeful if _is_clear(gains[i]) and gains[i].mean() > least]
        best = max(sure, key=lambda i: float(gains[i].mean()), default=0)
        if best:
            hopeful = [i for i in hopeful if i != best and not _is_clear(costs[i] - costs[best])]
        if not hopeful or (best and not has_trained):
            break
        running = sorted({0, best, *hopeful})
    return best


def adapted(pattern: Pattern, case: Case, progress: Progress) -> Pattern:
    """If no policy pays, all pilots are the opening, and the pattern plays as the fixed one."""
    began, pilots = time.perf_counter(), case.pilots
    openings = sorted({max(1, round(x * pilots)) for x in _OPENINGS})
    candidates = [(pattern.W, Policy(n)) for n in openings if n < pilots]
    if trained := _trained(pattern, case, progress):
        # The greedy rule is then only a check, and one opening will do.
        candidates = [trained, *candidates[1:2]]
    candidates = [(pattern.W, Policy(pilots)), *candidates]
    with torch.no_grad():
        W, policy = candidates[_best(candidates, case, progress)]
    W = W if policy.weights is None else _with_fallback(W, policy.opening, case)
    seconds = pattern.seconds + time.perf_counter() - began
    return replace(pattern, W=W, policy=policy, seconds=seconds, continuous=None)
