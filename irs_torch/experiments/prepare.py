"""What a solver needs for one design: the objective, its loss, and a start."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from irs_torch.config.case import Case
from irs_torch.config.settings import Aim
from irs_torch.experiments.scores.rates import goal_of
from irs_torch.experiments.scores.simulate import simulate
from irs_torch.losses.objectives import OBJECTIVES, Objective, Tuning
from irs_torch.optim.discrete import AnnealRun
from irs_torch.optim.loss import Composed, PatternLoss
from irs_torch.optim.reflection import aligned
from irs_torch.optim.run import Options, Run, drive
from irs_torch.optim.solvers import SOLVERS, TrainingRun
from irs_torch.physics.baselines import baseline
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.names import RATE_GOALS
from irs_torch.utils.tensors import phasor, stream
from irs_torch.utils.terminal import Progress, labelled, silent

# The steps and the draws of a trial between two objectives.
_TRIAL_STEPS, _TRIAL_DRAWS = 60, 64
# L-BFGS steps before training.
_OPENING_STEPS = 60
# Adam's rate for a noisy loss, before that loss's own factor.
_NOISY_RATE = 0.1
# Past this size, learning a prior's own draws takes longer than it is worth.
_TRAINED_ELEMENTS = 1024


@dataclass(frozen=True)
class Task:
    name: str
    loss: PatternLoss
    start: Tensor
    options: Options
    solver: Callable[[PatternLoss, Tensor, Options], Run]

    def run(self, start: Tensor | None = None) -> Run:
        return self.solver(self.loss, self.start if start is None else start, self.options)


def budgets(name: str) -> Objective:
    """A user's loss may be costly, so it gets the channel objective's."""
    return OBJECTIVES.get(name, OBJECTIVES["channel"])


def fixed_pattern(name: str, case: Case) -> Tensor:
    world, groups = case.world, case.world.groups
    build = partial(baseline, name, pilots=case.pilots, beta=world.beta, seed=case.seed)
    if groups and name != "sweep":
        return groups.spread(build(groups.layout(world.surface)), 0).to(world.device)
    W = build(world.surface, angle_range=world.steerable).to(world.device)
    # A beam should be aimed as well as the surface allows.
    W = world.lens[:, None] * W if name == "sweep" and world.lens is not None else W
    return aligned(W.mH, replace(world.hardware, states=None)).T.contiguous() if groups else W


def _best_served(case: Case) -> str:
    """Without examples, training for the rate wins with the fewest pilots, and else may lose.

    So both objectives are tried briefly, and judged by their rates on separate draws.
    """
    steps, reached = min(_TRIAL_STEPS, case.max_steps or _TRIAL_STEPS), {}
    brief = replace(case, world=replace(case.world, states=None), max_steps=steps, init="random")
    # A user's seed is never negative, so these draws are independent of the scoring's.
    judged = replace(brief, estimator=None, effort=None, trials=_TRIAL_DRAWS, seed=-1 - case.seed)
    for name in ("channel", "learned"):
        W = drive(prepare(replace(brief, objective=name), "lbfgs").run()).W
        reached[name] = float(goal_of(simulate(W, judged)["rate"], case.world).mean())
    return max(reached, key=lambda name: reached[name])


def is_hybrid(case: Case, method: str) -> bool:
    """Whether this method minimises the paper's objective."""
    is_default = case.world.prior.report.bounds and method != "lbfgs"
    return is_default if case.objective is None else case.objective == "hybrid"


def _default_objective(case: Case, method: str) -> str:
    world = case.world
    if is_hybrid(case, method):
        return "hybrid"
    names = [x for x in world.prior.objectives if OBJECTIVES[x].suits(world.receiver)]
    # Training suits only the learned estimator, needs Adam, and ignores ``zone_weight``.
    trains = case.estimator in (None, "learned") and method != "pgm"
    is_small = world.surface.elements <= _TRAINED_ELEMENTS
    may_train = trains and is_small and OBJECTIVES["learned"].suits(world.receiver)
    if may_train and world.cell and not (world.prior.examples() or world.has_hops):
        return _best_served(case)
    if trains and case.zone_weight == Aim.zone_weight:
        return names[0]
    return "channel" if case.estimator == "ml" else next(x for x in names if x != "learned")


def _tuning(case: Case, method: str) -> Tuning:
    given = (case.look_angles, case.zone_weight, case.seed, case.goal)
    # PGM's W must stay the same between releases, so its loss is never approximated.
    return Tuning(case.pilots, *given, approximate=method != "pgm")


def loss_of(case: Case, method: str) -> tuple[str, PatternLoss]:
    """The objective's name, and its loss."""
    objective = _default_objective(case, method) if case.objective is None else case.objective
    if isinstance(objective, str):
        name, loss = objective, OBJECTIVES[objective].build(case.world, _tuning(case, method))
    elif isinstance(objective, PatternLoss):
        # A copy, so that the seed of this design stays out of the user's own module.
        name, loss = "custom", copy.copy(objective)
        vars(loss)["seed"] = case.seed
    else:
        name, loss = "custom", Composed(objective)
    if loss.is_noisy and method == "pgm":
        raise InputError("PGM cannot follow a loss of random draws; use method lbfgs or adam")
    return name, loss


def prepare(case: Case, method: str, progress: Progress = silent) -> Task:
    world, init = case.world, case.init
    name, loss = loss_of(case, method)
    start = fixed_pattern(init, case) if isinstance(init, str) else init.to(world.device)
    if (start.abs() - math.sqrt(world.beta)).abs().max() > 1e-15:
        start = math.sqrt(world.beta) * phasor(start.angle())
    steps = case.max_steps or budgets(name).max_steps
    options = Options(
        world.beta,
        case.tolerance,
        steps,
        case.step_size,
        case.learning_rate or (_NOISY_RATE if loss.is_noisy else Options.learning_rate),
        world.groups,
    )
    start = options.expanded(options.reduced(start))
    if name == "learned" and method == "lbfgs" and isinstance(init, str):
        # L-BFGS cannot follow a noisy loss, so it warm-starts training on the channel objective.
        tuning = replace(_tuning(case, method), sparing=True)
        smooth = OBJECTIVES["channel"].build(world, tuning)
        brief = replace(options, max_steps=min(steps, _OPENING_STEPS))
        start = drive(SOLVERS[method](smooth, start, brief), labelled(progress, "warm start")).W
    if not loss.is_noisy:
        # For a rate, the channel objective is one of two that are tried.
        if case.goal == "gain" or (case.goal in RATE_GOALS and name == "hybrid"):
            warn(f"goal steers only the learned objective; the {name} objective is used as it is")
        return Task(name, loss, start, options, SOLVERS[method])
    with torch.no_grad():
        steps, factor = loss.schedule(start)
    rate = factor * options.learning_rate
    options = replace(options, max_steps=case.max_steps or steps, learning_rate=rate)
    if not world.states:
        return Task(name, loss, start, options, TrainingRun)
    # One change of state moves the loss by less than its sampling noise, so annealing is all.
    annealing = partial(AnnealRun, states=world.states, generator=stream(case.seed, "states"))
    return Task(name, loss, start, options, annealing)
