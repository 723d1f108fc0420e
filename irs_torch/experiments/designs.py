"""Design one pattern: build the loss, run the solver, and move onto the surface's states."""

import math
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.config.case import Case, resolve
from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.settings import FOR_DESIGNS, FOR_ESTIMATES, Aim, Rates, Seed, Simulated
from irs_torch.experiments.adapt import adapted
from irs_torch.experiments.evaluation import check_scoring
from irs_torch.experiments.prepare import Task, budgets, fixed_pattern, loss_of, prepare
from irs_torch.experiments.scores.simulate import default_estimator
from irs_torch.optim.discrete import AnnealRun, DiscreteSearch
from irs_torch.optim.loss import Composed, PatternLoss
from irs_torch.optim.run import Driver, Result, best_of, drive
from irs_torch.optim.solvers import SOLVERS
from irs_torch.pattern import Pattern
from irs_torch.physics.baselines import BASELINES
from irs_torch.physics.hardware import States
from irs_torch.physics.phases import random_phases
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import REAL, per_block, phasor, stream
from irs_torch.utils.terminal import Progress, silent
from irs_torch.utils.threads import threads_for

# The most entries of W, over a batch of starts.
_BATCH = 2**16


def _best_run(task: Task, method: str, case: Case, driver: Driver, progress: Progress) -> Result:
    """Starts run as one batch where the solver and the loss gain by that, and else in turn."""
    generator, (elements, pilots) = stream(case.seed, "restarts"), task.start.shape
    is_batched = task.loss.is_batched and SOLVERS[method].takes_batches
    size, results = per_block(elements * pilots, _BATCH) if is_batched else 1, []
    for first in range(0, case.restarts, size):
        given = [] if first else [task.start[None]]
        count = min(size, case.restarts - first) - len(given)
        random = phasor(random_phases(elements, pilots, generator, (count,))).to(task.start)
        starts = torch.cat([*given, math.sqrt(task.options.beta) * random])
        results.append(driver(task.run(starts.squeeze(0)), progress))
    return best_of(results)


def _discretise(
    task: Task, states: States, continuous: Pattern, seed: int, driver: Driver, progress: Progress
) -> Pattern:
    """Search briefly from the rounded pattern and from annealed ones, then long from the best."""
    began, generator = time.perf_counter(), stream(seed, "states")
    options = replace(task.options, max_steps=min(400, 2 * task.options.max_steps))
    starts = [states.nearest(states.rounded(options.reduced(continuous.W)))]
    evaluations = int(budgets(task.name).evaluations * min(1, 16 / starts[0].numel() ** 0.5))
    for _ in range(max(1, evaluations // 4000)):
        run = AnnealRun(task.loss, continuous.W, options, states, generator)
        driver(run, progress)
        starts.append(run.indices())
    loss, brief = Composed(task.loss, options.expanded), evaluations // (2 * len(starts))
    searches = [DiscreteSearch(loss, states, start, brief) for start in starts]
    for done, search in enumerate(searches):
        progress("discrete search", done, len(searches) + 1)
        search.run(generator)
    best = min(searches, key=lambda search: search.best_value)
    best.budget = evaluations // 2
    W = options.expanded(states.entries(task.start.device)[best.run(generator)])
    if math.isinf(best.best_value):
        raise InputError("no pattern of these states has a finite loss; use more pilots")
    found = torch.tensor([x for x in best.history if math.isfinite(x)], dtype=REAL)
    history = torch.cat([continuous.history, found])
    return replace(
        continuous,
        W=W,
        continuous=continuous.W,
        history=history,
        steps=len(history) - 1,
        seconds=continuous.seconds + time.perf_counter() - began,
        stop="search budget",
    )


def describe(case: Case, method: str, task: Task | None = None) -> dict[str, Any]:
    """A ``Pattern``'s fields, but for the solver's result."""
    world, record = case.world, case.record | {"method": method}
    if task:
        record |= {"objective": task.name, "max_steps": task.options.max_steps}
    # A saved pattern never names code, so a user's own estimator leaves it the default.
    named = case.estimator if isinstance(case.estimator, str) else None
    estimator = named or default_estimator(world)
    is_learned = estimator == "learned" or "site" in world.prior.objectives
    return {
        "surface": world.surface,
        "sector": world.sector,
        "states": world.states,
        "groups": world.groups,
        "mixture": world.prior.saved_mixture() if is_learned else None,
        "calibration": world.calibration,
        "wiring": world.wiring,
        "hop": world.assumed.hop and world.assumed.hop.only(),
        "estimator": estimator,
        "method": method,
        "objective": task.name if task else "",
        "settings": record,
    }


def design_one(
    case: Case, method: str, driver: Driver = drive, progress: Progress = silent
) -> Pattern:
    """A fixed design, and if asked for, its policy."""
    with threads_for(case.world.surface.elements * case.pilots):
        if not case.adaptive:
            return _fixed(case, method, driver, progress)
        check_scoring(case)
        return adapted(_fixed(case, method, driver, progress), case, progress)


def _fixed(case: Case, method: str, driver: Driver, progress: Progress) -> Pattern:
    """Run one solver, or build one baseline under the surface's states."""
    states = case.world.states
    if method in BASELINES:
        if states and method == "on-off":
            raise InputError("on-off needs elements that can be off; drop bits and states")
        W = case.world.hardware.rounded(fixed_pattern(method, case))
        return Pattern(W=W, **describe(case, method))
    task = prepare(case, method, progress)
    result = _best_run(task, method, case, driver, progress)
    found = Pattern(**vars(result), **describe(case, method, task))
    if task.loss.is_noisy:
        return replace(found, scores={"unseen_loss": float(found.history[-1])})
    return _discretise(task, states, found, case.seed, driver, progress) if states else found


@takes(*FOR_DESIGNS)
def design(
    elements: Any = None, pilots: int = 8, *, method: str = "lbfgs", **settings: Any
) -> Pattern:
    """Design a pattern. The keywords are the design command's flags, with underscores.

    The default is the recommended design: L-BFGS on the channel objective, for 32 elements.
    ``objective`` may also be your own function from W to a real scalar, ``init`` a matrix or a
    ``Pattern``, ``states`` a list of complex coefficients, and ``site`` a ``Site``.

    >>> design(16, 6, paths=1, angles=(0, 0.5), max_steps=5).W.shape
    torch.Size([16, 6])
    """
    case = resolve(
        settings_from({"elements": elements, "pilots": pilots, "method": method, **settings})
    )
    if len(case.method) > 1:
        raise InputError("design returns one pattern; call it once for each method")
    return design_one(case, case.method[0])


@takes(*FOR_ESTIMATES, Simulated, Rates, Aim, Seed)
def design_loss(elements: Any = None, pilots: int = 8, **settings: Any) -> PatternLoss:
    """The function of W that ``design`` would minimise under these settings, for your own loop.

    With ``groups``, W has one row a group, or one an element, of which each group's mean counts.

    >>> from irs_torch import baseline
    >>> loss = design_loss(16, 8, receiver="power", paths=1)
    >>> bool(loss(baseline("random", 16, 8)) < loss(baseline("dft-first", 16, 8)))
    True
    """
    case = resolve(settings_from({"elements": elements, "pilots": pilots, **settings}))
    loss = loss_of(case, "lbfgs")[1]
    if not (groups := case.world.groups):
        return loss

    def spread(W: Tensor) -> Tensor:
        if (rows := W.shape[-2]) not in (len(groups.numbers), groups.count):
            raise InputError(f"W has {rows} rows; give one an element, or one a group")
        return groups.spread(groups.means(W, -2) if rows == len(groups.numbers) else W, -2)

    return Composed(loss, spread)
