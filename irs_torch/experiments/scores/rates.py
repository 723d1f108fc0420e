"""The rates that sets of users get, beside perfect CSI, random pilots and no surface."""

from collections.abc import Hashable
from functools import lru_cache

import torch
from torch import Tensor

from irs_torch import scores as intervals
from irs_torch.channels.scenario import Cell, Scenario
from irs_torch.estimators.own import Choice
from irs_torch.experiments.scores.simulate import (
    draws,
    error_scores,
    random_settings,
    served,
    simulate,
    true_sets,
)
from irs_torch.optim.beamforming.downlink import Sets, exact_fields
from irs_torch.physics.hardware import Hardware
from irs_torch.scores import NO_SURFACE, PERFECT, RANDOM_SETTING, Score
from irs_torch.utils.tensors import digest
from irs_torch.utils.terminal import Progress


def _under(settings: Tensor, truth: Sets, cell: Cell) -> Tensor:
    """With the surface held at these settings (sets, elements), and the rest perfectly known."""
    held = 0 * truth[0][..., :1], exact_fields(*truth, settings)
    return served(held, held, cell, Hardware())


def goal_of(rates: Tensor, cell: Cell) -> Tensor:
    return rates.sum(1) if cell.goal == "sum_rate" else rates.amin(1)


# Every row of a table needs the same ones.
@lru_cache(maxsize=8)
def known_rates(world: Scenario, sets: int, seed: int) -> dict[str, Tensor]:
    """The rates (sets, users) that need no pilots, on the channels that score every pattern."""
    cell, parts = world.cell, []
    assert cell
    for done, truth in enumerate(draws(world, sets * cell.users, cell.users, seed)):
        true = true_sets(truth, cell)
        random = random_settings(world, len(true[0]), done)
        held = (_under(settings, true, cell) for settings in (random, 0 * random))
        parts.append((served(true, true, cell, world.hardware), *held))
    names = PERFECT, RANDOM_SETTING, NO_SURFACE
    return dict(zip(names, map(torch.cat, zip(*parts, strict=True)), strict=True))


def scores_of(rates: Tensor, pilots: int, world: Scenario, seed: int) -> dict[str, Score]:
    """Of rates (sets, users) that cost so many pilots, beside those of perfect CSI."""
    cell = world.cell
    assert cell
    reached, perfect = goal_of(rates, cell), known_rates(world, len(rates), seed)[PERFECT]
    each = {
        "sum_rate": rates.sum(1),
        "min_rate": rates.amin(1),
        "net_rate": world.data_share(pilots) * reached,
        # Both are local optima, so the gap is negative where an estimate finds the better one.
        "rate_gap": (goal_of(perfect, cell) - reached).clamp(min=0),
    }
    return {name: intervals.mean(x, _independent(rates, world)) for name, x in each.items()}


@lru_cache(maxsize=8)
def _samples_of(world: Scenario) -> dict[Hashable, dict[str, Tensor]]:
    """What has been simulated in a world. Every row of a table needs the random pilots' run."""
    return {}


def cell_scores(
    W: Tensor,
    random: Tensor,
    world: Scenario,
    estimator: Choice,
    sets: int,
    seed: int,
    effort: int | None,
    progress: Progress,
) -> dict[str, Score]:
    """W's rates, then the goal's mean under each reference, then W's errors."""
    cell, done = world.cell, _samples_of(world)
    assert cell

    def samples(W: Tensor) -> dict[str, Tensor]:
        if (key := (digest(W), estimator, sets, seed, effort)) not in done:
            done[key] = simulate(W, world, estimator, sets * cell.users, seed, effort, progress)
        return done[key]

    rates, by_chance = (samples(x)["rate"].view(sets, -1) for x in (W, random))
    known, units = known_rates(world, sets, seed), _independent(rates, world)
    each = {"perfect": known[PERFECT], "random": by_chance, "no_surface": known[NO_SURFACE]}
    each["random_setting"] = known[RANDOM_SETTING]
    references = {f"{k}_rate": intervals.mean(goal_of(x, cell), units) for k, x in each.items()}
    scores = scores_of(rates, W.shape[1], world, seed) | references
    errors = error_scores(samples(W), world, W.shape[1])
    return scores | {name: x for name, x in errors.items() if name not in scores}


def _independent(rates: Tensor, world: Scenario) -> int:
    return max(1, world.prior.independent(rates.numel()) // rates.shape[1])
