"""The rates that sets of users get, beside perfect CSI, random pilots and no surface."""

from collections.abc import Hashable, Mapping
from functools import lru_cache

import torch
from torch import Tensor

from irs_torch import scores as intervals
from irs_torch.channels.scenario import Scenario
from irs_torch.config.case import Case
from irs_torch.experiments.scores.simulate import (
    draws,
    error_scores,
    estimator_of,
    random_settings,
    served,
    simulate,
    trials_of,
    true_sets,
)
from irs_torch.optim.beamforming.downlink import exact_fields
from irs_torch.physics.hardware import Hardware
from irs_torch.scores import KNOWN_RATES, Score
from irs_torch.utils.tensors import digest
from irs_torch.utils.terminal import Progress


def goal_of(rates: Tensor, world: Scenario) -> Tensor:
    """Each set's goal, from its users' rates in a row."""
    assert world.cell
    rates = rates.view(-1, world.users)
    return rates.sum(1) if world.cell.goal == "sum_rate" else rates.amin(1)


# Every row of a table needs the same ones.
@lru_cache(maxsize=8)
def known_rates(world: Scenario, sets: int, seed: int) -> dict[str, Tensor]:
    """The ``KNOWN_RATES`` (sets, users), on the channels that score every pattern."""
    assert world.cell
    parts = []
    for done, truth in enumerate(draws(world, sets, world.users, seed)):
        true = true_sets(truth, world)
        random = random_settings(world, len(true[0]), done)
        # A surface that is held at one setting is part of the direct paths.
        held = [(0 * true[0][..., :1], exact_fields(*true, x)) for x in (random, 0 * random)]
        perfect = served(true, true, world.cell, world.hardware)
        parts.append((perfect, *(served(x, x, world.cell, Hardware()) for x in held)))
    return dict(zip(KNOWN_RATES, map(torch.cat, zip(*parts, strict=True)), strict=True))


def rate_scores(
    rates: Tensor, pilots: int, case: Case, beside: Mapping[str, Tensor]
) -> dict[str, Score]:
    """Of rates (sets, users) that cost so many pilots, and the goal's mean of those ``beside``."""
    world, reached = case.world, goal_of(rates, case.world)
    perfect = known_rates(world, len(rates), case.seed)["perfect_rate"]
    each = {
        "sum_rate": rates.sum(1),
        "min_rate": rates.amin(1),
        "net_rate": world.data_share(pilots) * reached,
        # Both are local optima, so the gap is negative where an estimate finds the better one.
        "rate_gap": (goal_of(perfect, world) - reached).clamp(min=0),
    } | {name: goal_of(x, world) for name, x in beside.items()}
    units = max(1, world.prior.independent(rates.numel()) // world.users)
    return {name: intervals.mean(x, units) for name, x in each.items()}


@lru_cache(maxsize=8)
def _samples_of(world: Scenario) -> dict[Hashable, dict[str, Tensor]]:
    """What has been simulated in a world. Every row of a table needs the random pilots' run."""
    return {}


def cell_scores(W: Tensor, random: Tensor, case: Case, progress: Progress) -> dict[str, Score]:
    """W's rates, then the goal's mean under each reference, then W's errors."""
    world, sets, done = case.world, trials_of(case), _samples_of(case.world)

    def samples(W: Tensor) -> dict[str, Tensor]:
        if (key := (digest(W), estimator_of(case), sets, case.seed, case.effort)) not in done:
            done[key] = simulate(W, case, progress)
        return done[key]

    beside = known_rates(world, sets, case.seed) | {"random_rate": samples(random)["rate"]}
    scores = rate_scores(samples(W)["rate"].view(sets, -1), case.pilots, case, beside)
    errors = error_scores(samples(W), world, case.pilots)
    return scores | {name: x for name, x in errors.items() if name not in scores}
