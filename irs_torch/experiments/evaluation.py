"""Score one pattern, as a row of a table."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from irs_torch import estimators
from irs_torch.channels.scenario import Scenario
from irs_torch.config.case import Case, resolve
from irs_torch.config.inherit import for_scores
from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.settings import FOR_SCORES
from irs_torch.estimators.direct_path import check_direct_path
from irs_torch.experiments.prepare import fixed_pattern
from irs_torch.experiments.scores.bounds import bound_scores
from irs_torch.experiments.scores.rates import cell_scores
from irs_torch.experiments.scores.simulate import (
    error_scores,
    estimator_of,
    simulate,
    told,
    trials_of,
)
from irs_torch.live.trackers.tracking import most_tracked
from irs_torch.pattern import Pattern, Policy, to_pattern, with_groups
from irs_torch.physics.phases import check_modulus
from irs_torch.scores import Score, ScoreRow
from irs_torch.utils.errors import InputError
from irs_torch.utils.terminal import Progress, labelled, silent
from irs_torch.utils.threads import threads_for


class Entry(NamedTuple):
    """A row of a table, before it is scored. ``world`` defaults to the case's own.

    ``pattern`` is set where W was designed in this run, and ``policy`` where it adapts.
    """

    name: str
    W: Tensor
    world: Scenario | None = None
    pattern: Pattern | None = None
    policy: Policy | None = None


def designed_entry(name: str, pattern: Pattern) -> Entry:
    adapts = pattern.opening < pattern.W.shape[1]
    return Entry(name, pattern.W, None, pattern, pattern.policy if adapts else None)


def saved_entry(name: str, pattern: Pattern, world: Scenario) -> Entry:
    """On the pattern's own hardware, if it does not fit the world's."""
    if not pattern.W.any():
        raise InputError(f"{name} is all zeros and measures nothing; give a pattern")
    if world.groups != pattern.groups and not (world.groups and world.groups.holds(pattern.W)):
        world = replace(world, groups=pattern.groups)
    W = world.hardware.firsts(pattern.W, 0)
    if not (world.states.holds(W) if world.states else pattern.beta <= world.beta + 1e-6):
        world = replace(world, states=pattern.states, beta=pattern.beta)
    policy = designed_entry(name, pattern).policy
    return Entry(name, pattern.W, world, None, policy and policy.for_another_mixture())


@torch.no_grad()
def score(
    entry: Entry, case: Case, progress: Progress = silent, batch: int | None = None
) -> ScoreRow:
    """Patterns of different sizes meet the same channels if they are given the same ``batch``."""
    world, progress = (entry.world or case.world).for_scoring(), labelled(progress, entry.name)
    case, W = replace(case, world=world), entry.W.detach().to(world.device)
    trials, scores = trials_of(case), {}
    with threads_for(W.numel() * world.link.rows):
        if trials and world.cell:
            random = world.hardware.rounded(fixed_pattern("random", case))
            scores = cell_scores(W, random, case, progress)
        elif trials:
            samples = simulate(W, case, progress, entry.policy, batch)
            scores = error_scores(samples, world, case.pilots)
        # An adaptive pattern's bounds would be its fallback's, and say nothing of the policy.
        if world.prior.report.bounds and not entry.policy:
            scores |= bound_scores(W, world, case.seed)
    return ScoreRow(
        entry.name, W, scores, estimator_of(case) if trials else "", trials, entry.pattern
    )


def check_patterns(entries: Iterable[Entry], case: Case) -> None:
    """Warn of what would make these patterns' scores misleading."""
    patterns = {entry.name: entry.W for entry in entries}
    for name, W in patterns.items():
        check_modulus(name, W, case.world.beta)
    check_direct_path(patterns, case.world.physics, filter(None, [case.estimator]))


def check_scoring(case: Case) -> None:
    """Raise any error of playing or scoring a pattern of this size, before it is designed."""
    if case.adaptive or trials_of(case):
        known = told(fixed_pattern("random", case), case)
        if case.adaptive:
            most_tracked(known, estimator_of(case))
        estimators.build(estimator_of(case), known)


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
    case = resolve(for_scores(pattern, settings_from(settings)))
    entry = saved_entry("W", with_groups("the pattern", pattern, case.world.groups), case.world)
    check_patterns([entry], case)
    return score(entry, case).scores
