"""Design one pattern: build the loss, run the solver, and move onto the surface's states."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import torch
from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.core.progress import Progress, silent
from irs_torch.estimators import ESTIMATORS
from irs_torch.model.baselines import BASELINES, baseline
from irs_torch.model.phases import random_phases
from irs_torch.model.states import States
from irs_torch.model.tensors import REAL, phasor, stream
from irs_torch.objectives import OBJECTIVES, Tuning
from irs_torch.scenario.pattern import Pattern
from irs_torch.scores.simulate import total_errors
from irs_torch.settings.keywords import DesignKeywords, Elements, lists_settings
from irs_torch.settings.resolve import Settings, resolve
from irs_torch.solvers import SOLVERS
from irs_torch.solvers.anneal import AnnealRun
from irs_torch.solvers.discrete import DiscreteSearch
from irs_torch.solvers.run import Driver, Loss, Options, Result, drive

_TRIAL_STEPS, _TRIAL_DRAWS = 30, 64


@dataclass(frozen=True)
class Design:
    """The pattern and, on a surface with states, the continuous design that it grew from."""

    pattern: Pattern
    continuous: Tensor | None = None


@dataclass(frozen=True)
class Task:
    """What a solver needs."""

    name: str
    loss: Loss
    start: Tensor
    options: Options
    evaluations: int


def _baseline(name: str, settings: Settings) -> Tensor:
    world = settings.world
    W = baseline(
        name,
        world.surface,
        settings.pilots,
        angle_range=world.sector,
        beta=world.beta,
        seed=settings.seed,
    )
    W = W.to(world.device)
    # A beam should be aimed as well as the surface allows.
    return world.lens[:, None] * W if name == "sweep" and world.lens is not None else W


def _validated(settings: Settings, names: Sequence[str]) -> str:
    """Try each objective briefly on half of the known examples, and score it on the others."""
    world, errors = replace(settings.world, states=None, held_out=False).for_scoring(), {}
    for name in names:
        trial = replace(
            settings, world=world, objective=name, max_steps=_TRIAL_STEPS, restarts=1, init="random"
        )
        W = design_one(trial, "lbfgs").pattern.W
        errors[name] = min(total_errors(W, world, settings.seed, _TRIAL_DRAWS).values())
    return min(errors, key=lambda name: errors[name])


def _objective(settings: Settings, method: str) -> str | Loss:
    prior = settings.world.prior
    if settings.objective is not None:
        return settings.objective
    if prior.report.bounds and method != "lbfgs":
        return "hybrid"
    names = [x for x in prior.objectives if settings.world.receiver.domain in OBJECTIVES[x].builds]
    is_settled = settings.estimator in OBJECTIVES[names[0]].estimators or prior.examples() == 1
    return names[0] if is_settled or len(names) == 1 else _validated(settings, names)


def prepare(settings: Settings, method: str) -> Task:
    world, objective, init = settings.world, _objective(settings, method), settings.init
    name = objective if isinstance(objective, str) else "custom"
    # A user's loss may be costly, so it gets the channel objective's budgets.
    entry = OBJECTIVES.get(name, OBJECTIVES["channel"])
    tuning = Tuning(settings.pilots, settings.look_angles, settings.zone_weight, settings.seed)
    loss = objective if callable(objective) else entry.builds[world.receiver.domain](world, tuning)
    start = _baseline(init, settings) if isinstance(init, str) else init.to(world.device)
    if (start.abs() - math.sqrt(world.beta)).abs().max() > 1e-15:
        start = math.sqrt(world.beta) * phasor(start.angle())
    options = Options(
        world.beta,
        settings.tolerance,
        settings.max_steps or entry.max_steps,
        settings.step_size,
        settings.learning_rate,
    )
    return Task(
        name, loss, start, options, int(entry.evaluations * min(1, 16 / start.numel() ** 0.5))
    )


def _best_run(
    task: Task, method: str, settings: Settings, driver: Driver, progress: Progress
) -> Result:
    generator, start = stream(settings.seed, "restarts"), task.start
    best, seconds = None, 0.0
    for _ in range(settings.restarts):
        result = driver(SOLVERS[method](task.loss, start, task.options), progress)
        seconds += result.seconds
        if best is None or result.history[-1] < best.history[-1]:
            best = result
        phases = random_phases(start.shape[0], start.shape[1], generator).to(start.device)
        start = math.sqrt(task.options.beta) * phasor(phases)
    assert best is not None
    return replace(best, seconds=seconds)


def _discretise(
    task: Task, states: States, continuous: Result, seed: int, driver: Driver, progress: Progress
) -> Result:
    """Search briefly from the rounded pattern and from annealed ones, then long from the best."""
    began, generator = time.perf_counter(), stream(seed, "states")
    options = replace(task.options, max_steps=min(400, 2 * task.options.max_steps))
    starts = [states.nearest(states.rounded(continuous.W))]
    for _ in range(max(1, task.evaluations // 4000)):
        run = AnnealRun(task.loss, continuous.W, options, states, generator)
        driver(run, progress)
        starts.append(run.indices())
    brief = task.evaluations // (2 * len(starts))
    searches = [DiscreteSearch(task.loss, states, start, brief) for start in starts]
    for done, search in enumerate(searches):
        progress("discrete search", done, len(searches) + 1)
        search.run(generator)
    best = min(searches, key=lambda search: search.best_value)
    best.budget = task.evaluations // 2
    W = states.entries(task.start.device)[best.run(generator)]
    if math.isinf(best.best_value):
        raise InputError("no pattern of these states has a finite loss; use more pilots")
    found = torch.tensor([x for x in best.history if math.isfinite(x)], dtype=REAL)
    history = torch.cat([continuous.history, found])
    seconds = continuous.seconds + time.perf_counter() - began
    return Result(W, history, len(history) - 1, seconds, "search budget")


def describe(settings: Settings, method: str, task: Task | None = None) -> dict[str, Any]:
    """A ``Pattern``'s fields, but for the solver's result."""
    world, record = settings.world, settings.record | {"method": method}
    if task:
        record |= {"objective": task.name, "max_steps": task.options.max_steps}
    modelled = OBJECTIVES[task.name].estimators if task and task.name in OBJECTIVES else ()
    preferred, usable = (*modelled, *world.prior.estimators), ESTIMATORS[world.receiver.domain]
    return {
        "surface": world.surface,
        "sector": world.sector,
        "states": world.states,
        "site_model": world.belief.site_model,
        "calibration": world.calibration,
        "estimator": settings.estimator or next(x for x in preferred if x in usable),
        "method": method,
        "objective": task.name if task else "",
        "settings": record,
    }


def design_one(
    settings: Settings, method: str, driver: Driver = drive, progress: Progress = silent
) -> Design:
    """Run one solver, or build one baseline under the surface's states."""
    states = settings.world.states
    if method in BASELINES:
        if states and method == "on-off":
            raise InputError("on-off needs elements that can be off; drop bits and states")
        W = _baseline(method, settings)
        return Design(Pattern(W=states.rounded(W) if states else W, **describe(settings, method)))
    task = prepare(settings, method)
    result = continuous = _best_run(task, method, settings, driver, progress)
    if states:
        result = _discretise(task, states, continuous, settings.seed, driver, progress)
    pattern = Pattern(**vars(result), **describe(settings, method, task))
    return Design(pattern, continuous.W if states else None)


@lists_settings()
def design(
    elements: Elements | None = None,
    pilots: int = 8,
    *,
    method: str = "lbfgs",
    **settings: Unpack[DesignKeywords],
) -> Pattern:
    """Design a pattern. The keywords are the design command's flags, with underscores.

    The default is the recommended design: L-BFGS on the channel objective, for 32 elements.
    ``objective`` may also be your own function from W to a real scalar, ``init`` a matrix or a
    ``Pattern``, ``states`` a list of complex coefficients, and ``site`` a ``Site``.

    >>> design(16, 6, paths=1, angles=(0, 0.5), max_steps=5).W.shape
    torch.Size([16, 6])
    """
    resolved = resolve({"elements": elements, "pilots": pilots, "method": method, **settings})
    if len(resolved.methods) > 1:
        raise InputError("design returns one pattern; call it once for each method")
    return design_one(resolved, resolved.methods[0]).pattern


def design_loss(
    elements: Elements | None = None, pilots: int = 8, **settings: Unpack[DesignKeywords]
) -> Loss:
    """The function of W that ``design`` would minimise under these settings, for your own loop.

    >>> from irs_torch import baseline
    >>> loss = design_loss(16, 8, receiver="power", paths=1)
    >>> bool(loss(baseline("random", 16, 8)) < loss(baseline("dft-first", 16, 8)))
    True
    """
    return prepare(resolve({"elements": elements, "pilots": pilots, **settings}), "lbfgs").loss
