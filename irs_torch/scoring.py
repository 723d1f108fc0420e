"""Score one pattern, as a row of a table."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.errors import InputError
from irs_torch.evaluation.bounds import bound_scores
from irs_torch.evaluation.errors import best_estimator, default_trials, error_scores, simulate
from irs_torch.evaluation.intervals import Score
from irs_torch.inheriting import inherit
from irs_torch.model.scenario import Scenario
from irs_torch.model.surface import surface_for
from irs_torch.options import check_options
from irs_torch.pattern import Pattern, to_pattern
from irs_torch.progress import Progress, labelled, silent
from irs_torch.settings import Settings, resolve


@dataclass(frozen=True, eq=False)
class Row:
    """``pattern`` is set where W was designed in this run."""

    name: str
    W: Tensor
    scores: dict[str, Score] = field(default_factory=dict)
    estimator: str = ""
    trials: int = 0
    pattern: Pattern | None = None

    def flat(self) -> dict[str, Any]:
        """One CSV row."""
        cells: dict[str, Any] = {"pattern": self.name}
        if self.pattern and self.pattern.objective:
            cells |= {
                k: getattr(self.pattern, k) for k in ("objective", "steps", "seconds", "stop")
            }
        cells |= {"estimator": self.estimator, "trials": self.trials}
        for name, score in self.scores.items():
            cells[name] = score.value
            if name not in ("angle_bound_db", "worst_angle_db", "floor_gap_db"):
                cells |= {f"{name}_low": score.low, f"{name}_high": score.high}
        return cells


@torch.no_grad()
def score(
    name: str,
    W: Tensor,
    settings: Settings,
    world: Scenario | None = None,
    progress: Progress = silent,
    pattern: Pattern | None = None,
) -> Row:
    """Bounds and real error in ``world``, which defaults to the settings' own."""
    world = (world or settings.world).for_scoring()
    surface_for(W, world.surface)
    W = W.detach().to(world.device)
    scores = {} if world.site else bound_scores(W, world, settings.seed)
    trials = default_trials(world, settings.pilots) if settings.trials is None else settings.trials
    if not trials:
        return Row(name, W, scores, pattern=pattern)
    estimator = settings.estimator or best_estimator(W, world, settings.seed)
    samples = simulate(
        W, world, estimator, trials, settings.seed, settings.effort, labelled(progress, name)
    )
    return Row(name, W, error_scores(samples, world) | scores, estimator, trials, pattern)


def world_of(pattern: Pattern, world: Scenario) -> Scenario:
    """``world`` with the pattern's own hardware, if the pattern does not fit the world's."""
    fits = world.states.holds(pattern.W) if world.states else pattern.beta <= world.beta + 1e-6
    return world if fits else replace(world, states=pattern.states, beta=pattern.beta)


def evaluate(W: Any, **settings: Any) -> dict[str, Score]:
    """Score a matrix or a ``Pattern``. The keywords are the evaluate command's flags.

    A ``Pattern`` is scored under its own prior unless the keywords give another. The same seed
    gives every pattern the same channels and noise.
    """
    pattern = to_pattern(W)
    if not pattern.W.any():
        raise InputError("W is all zeros and measures nothing; give a pattern")
    resolved = resolve(inherit(pattern, check_options(settings)))
    return score("W", pattern.W, resolved, world_of(pattern, resolved.world)).scores
