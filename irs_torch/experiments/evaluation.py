"""Score one pattern, as a row of a table."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irs_torch import estimators
from irs_torch.channels.scenario import Scenario
from irs_torch.config.case import Case, resolve
from irs_torch.config.inherit import for_scores
from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.settings import FOR_SCORES
from irs_torch.estimators.direct_path import check_direct_path
from irs_torch.estimators.interface import Problem
from irs_torch.estimators.own import Choice
from irs_torch.experiments.prepare import fixed_pattern
from irs_torch.experiments.scores.bounds import bound_scores
from irs_torch.experiments.scores.rates import cell_scores
from irs_torch.experiments.scores.simulate import error_scores, scoring_estimator, simulate, told
from irs_torch.live.trackers.tracking import most_tracked
from irs_torch.pattern import Pattern, Policy, to_pattern, with_groups
from irs_torch.physics.phases import check_modulus
from irs_torch.physics.surface import surface_for
from irs_torch.scores import Score, ScoreRow
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import linear_snr
from irs_torch.utils.terminal import Progress, labelled, silent
from irs_torch.utils.threads import threads_for

_LINK_WORK, _FEWEST_TRIALS = 2**17, 12
_SCATTER_WORK = 2**12
_HOP_USERS = 100
_CELL_WORK, _MOST_SETS = 2**18, 100


def trials_of(case: Case, world: Scenario) -> int:
    if case.trials is not None:
        return case.trials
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
    if cell := world.cell:
        # A trial is then a set of users.
        affordable = min(trials, _CELL_WORK // (world.link.rows * world.surface.elements))
        trials = max(_FEWEST_TRIALS, min(_MOST_SETS, affordable // cell.users))
    return trials


@torch.no_grad()
def score(
    name: str,
    W: Tensor,
    case: Case,
    world: Scenario | None = None,
    progress: Progress = silent,
    pattern: Pattern | None = None,
    policy: Policy | None = None,
    batch: int | None = None,
) -> ScoreRow:
    """Bounds and real error in ``world``, which defaults to the settings' own.

    Patterns of different sizes meet the same channels if they are given the same ``batch``.
    """
    world = (world or case.world).for_scoring()
    with threads_for(W.numel() * world.link.rows):
        surface_for(W, world.surface)
        W = W.detach().to(world.device)
        scores = bound_scores(W, world, case.seed) if world.prior.report.bounds else {}
        if policy and policy.opening < W.shape[1]:
            # Those bounds are the fallback's, and say nothing of the policy.
            scores = {}
        if policy and not pattern:
            policy = policy.for_another_mixture()
        trials = trials_of(case, world)
        if not trials:
            return ScoreRow(name, W, scores, pattern=pattern)
        estimator = case.estimator or scoring_estimator(world, W.shape[1])
        report = labelled(progress, name)
        count = trials if world.cell else trials * world.users
        given = (world, estimator, count, case.seed, case.effort, report)
        if world.cell:
            random = world.hardware.rounded(fixed_pattern("random", replace(case, world=world)))
            scores = cell_scores(W, random, *given) | scores
        else:
            scores = error_scores(simulate(W, *given, policy, batch), world, W.shape[1]) | scores
        return ScoreRow(name, W, scores, estimator, trials, pattern)


def world_of(pattern: Pattern, world: Scenario) -> Scenario:
    """``world`` with the pattern's own hardware, if the pattern does not fit the world's."""
    if world.groups != pattern.groups and not (world.groups and world.groups.holds(pattern.W)):
        world = replace(world, groups=pattern.groups)
    W = world.groups.firsts(pattern.W, 0) if world.groups else pattern.W
    fits = world.states.holds(W) if world.states else pattern.beta <= world.beta + 1e-6
    return world if fits else replace(world, states=pattern.states, beta=pattern.beta)


def check_patterns(
    patterns: Mapping[str, Tensor], world: Scenario, estimators: Iterable[Choice | None]
) -> None:
    """Warn of what would make these patterns' scores in this world misleading."""
    for name, W in patterns.items():
        check_modulus(name, W, world.beta)
    check_direct_path(patterns, world.physics, filter(None, estimators))


def check_scoring(case: Case) -> None:
    """Raise any error of playing or scoring a pattern of this size, before it is designed."""
    world = case.world
    if not (case.adaptive or trials_of(case, world)):
        return
    W, noise = fixed_pattern("random", case), 1 / linear_snr(world.snr_db)
    estimator = case.estimator or scoring_estimator(world, case.pilots)
    known = Problem.of(W, world, told(world, estimator, case.pilots), noise, case.effort)
    if case.adaptive:
        most_tracked(known, estimator)
    estimators.build(estimator, known)


@takes(*FOR_SCORES)
def evaluate(W: Any, **settings: Any) -> dict[str, Score]:
    """Score a matrix or a ``Pattern``. The keywords are the evaluate command's flags.

    A ``Pattern`` is scored under its own prior unless the keywords give another. The same seed
    gives every pattern the same channels and noise.

    >>> from irs_torch import baseline
    >>> evaluate(baseline("random"), paths=1, snr_db=30, trials=20)["outage"].value
    0.0
    """
    pattern = to_pattern(W)
    if not pattern.W.any():
        raise InputError("W is all zeros and measures nothing; give a pattern")
    case = resolve(for_scores(pattern, settings_from(settings)))
    pattern = with_groups("the pattern", pattern, case.world.groups)
    check_patterns({"W": pattern.W}, case.world, [case.estimator])
    world = world_of(pattern, case.world)
    return score("W", pattern.W, case, world, policy=pattern.policy).scores
