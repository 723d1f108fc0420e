"""The table of ``design`` and ``evaluate``: patterns and baselines, on the same draws."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.channels.sparse import SectorPrior
from irs_torch.config.case import Case
from irs_torch.config.inherit import check_surface
from irs_torch.estimators import suiting
from irs_torch.estimators.interface import batch_size
from irs_torch.estimators.own import Own
from irs_torch.experiments.designs import design_one
from irs_torch.experiments.evaluation import check_patterns, score, trials_of, world_of
from irs_torch.experiments.scores.rates import known_rates, scores_of
from irs_torch.experiments.scores.rivals import meter, rivals
from irs_torch.experiments.scores.simulate import draws, received, steering_scores
from irs_torch.optim.run import Driver, drive
from irs_torch.pattern import Pattern, Policy
from irs_torch.physics.baselines import BASELINES
from irs_torch.physics.grid import Grid
from irs_torch.physics.hardware import States
from irs_torch.scores import ScoreRow
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, located, warn
from irs_torch.utils.tensors import linear_snr, stream
from irs_torch.utils.terminal import Progress, labelled, silent
from irs_torch.utils.threads import side_by_side

PAPER_PGM = "paper-pgm"
# The phase resolution of the model-free baselines, on a surface with continuous phases.
_MODEL_FREE_BITS = 2
# The share of its steps that training repeats on all examples.
_REFIT_SHARE = 0.5
_CURVE_STEPS = 40


def for_scoring(case: Case) -> Case:
    """The same settings, with some of the prior's examples held out."""
    return replace(case, world=case.world.for_scoring())


class Entry(NamedTuple):
    """A row of the table, before it is scored."""

    name: str
    W: Tensor
    world: Scenario | None = None
    pattern: Pattern | None = None
    policy: Policy | None = None


def design_entries(
    case: Case, method: str, driver: Driver = drive, progress: Progress = silent
) -> Iterator[Entry]:
    """The design; then its fixed form if it adapts, and with states, its rounded and continuous."""
    world = case.world
    made = design_one(case, method, driver, labelled(progress, method))
    yield Entry(method, made.pattern.W, None, made.pattern, made.pattern.policy)
    if policy := made.pattern.policy:
        yield Entry(f"{method} fixed", made.pattern.W if policy.fixed is None else policy.fixed)
    if world.states and made.continuous is not None:
        yield Entry(f"{method} rounded", world.hardware.rounded(made.continuous))
        yield Entry(f"{method} continuous", made.continuous, replace(world, states=None))


def given_entry(name: str, pattern: Pattern, case: Case) -> Entry:
    """A user's own pattern, with a warning where its score would not be fair."""
    check_surface(name, pattern, case.world.surface)
    world = world_of(pattern, case.world)
    if world is not case.world:
        warn(f"{name} does not fit that hardware, and is scored on its own")
    for key, examples in (("site", "a site's users"), ("channels", "a set of example channels")):
        if (own := pattern.settings.get(key)) and not case.record.get(key):
            warn(f"{name} was designed for {examples}; add --{key} to score it there")
        elif own and own == case.record[key] and case.world.held_out:
            warn(f"{name} was fitted to all of {examples}, so its score is optimistic")
    return Entry(name, pattern.W, world, None, pattern.policy)


def scored_cases(
    cases: Sequence[tuple[Entry, Case]],
    progress: Progress = silent,
    batch: int | None = None,
    where: Sequence[str] = (),
) -> list[ScoreRow]:
    """``where`` names each case in an error."""

    def row(index: int, progress: Progress) -> ScoreRow:
        (name, W, world, pattern, policy), case = cases[index]
        with located(where[index]) if where else nullcontext():
            return score(name, W, case, world, progress, pattern, policy, batch)

    # Some rows share a learned model or reference rates, cached on first use; and a user's own
    # estimator need not be thread-safe.
    in_turn = any(
        x.world.prior.examples() or x.world.cell or isinstance(x.estimator, Own) for _, x in cases
    )
    entries = max((entry.W.numel() * x.world.link.rows for entry, x in cases), default=0)
    jobs = [partial(row, index) for index in range(len(cases))]
    return side_by_side(jobs, entries, "scoring", progress, in_turn)


def scored_rows(entries: list[Entry], case: Case, progress: Progress = silent) -> list[ScoreRow]:
    check_patterns({x.name: x.W for x in entries}, case.world, [case.estimator])
    return scored_cases([(entry, case) for entry in entries], progress)


def to_save(
    row: ScoreRow, case: Case, driver: Driver = drive, progress: Progress = silent
) -> Pattern:
    """A design with its scores. Where examples were held out, it is fitted again to them all."""
    assert row.pattern is not None
    pattern = row.pattern
    if case.world.for_scoring().held_out:
        objective = case.objective or pattern.objective or None
        case = replace(case, objective=objective, estimator=row.estimator or case.estimator)
        if objective == "learned":
            # Warm start from the scored pattern; it need only adapt to the held-out examples.
            steps = math.ceil(pattern.steps * _REFIT_SHARE)
            case = replace(case, init=pattern.W, max_steps=steps, restarts=1)
        pattern = design_one(case, row.name, driver, labelled(progress, "all examples")).pattern
        pattern = replace(
            pattern, settings=pattern.settings | {"max_steps": row.pattern.settings["max_steps"]}
        )
    return replace(pattern, scores={k: x for k, x in row.flat().items() if k != "pattern"})


def reference(name: str, case: Case) -> Tensor:
    """A baseline, or the paper's design at its own defaults, under the surface's states."""
    case = replace(case, adaptive=False, goal=None)
    if name != PAPER_PGM:
        return design_one(case, name).pattern.W
    world = case.world
    prior = SectorPrior(world.surface, world.sector, world.paths, geometry=world.prior.geometry)
    paper = replace(
        case,
        world=replace(world, states=None, prior=prior),
        objective="hybrid",
        look_angles=None,
        init="random",
        restarts=1,
        step_size=1.0,
        tolerance=1e-10,
        # In a sector PGM never meets its tolerance, and later steps hardly lower the loss.
        max_steps=150,
    )
    return world.hardware.rounded(design_one(paper, "pgm").pattern.W)


def reference_names(case: Case, with_paper: bool) -> list[str]:
    world = case.world
    # Hadamard's +-1 entries suit a surface with states; on-off needs a 0, which states lack.
    unfit = "on-off" if world.states else "hadamard"
    has_dft = case.pilots > world.hardware.controls(world.surface.elements)
    names = [x for x in world.report.baselines if x != unfit]
    return [PAPER_PGM] * with_paper + names + ["dft"] * has_dft


def reference_entries(case: Case, names: list[str]) -> list[Entry]:
    return [Entry(name, reference(name, case)) for name in names]


@torch.no_grad()
def rival_rows(case: Case, progress: Progress = silent) -> list[ScoreRow]:
    """On the same channels: the rates that need no pilots, or the methods that need no model."""
    world = case.world.for_scoring()
    trials = trials_of(case, world)
    if world.cell and trials:
        known = known_rates(world, trials, case.seed).items()
        scores = {name: scores_of(x, 0, world, case.seed) for name, x in known}
        return [ScoreRow(name, torch.empty(0, 0), x, "", trials) for name, x in scores.items()]
    if not world.report.rivals or world.link or not trials:
        return []
    surface = world.surface
    generator = stream(case.seed, "rivals")
    # Two beams to a beamwidth along each axis.
    count = Grid.resolving(surface, world.steerable, 2, 1).size
    count = min(count, limits.PILOTS, limits.PATTERN_ENTRIES // surface.elements)
    beams = reference("sweep", replace(case, pilots=count))
    states = world.states or States.uniform(_MODEL_FREE_BITS, world.beta)
    rows = []
    read = meter(linear_snr(world.snr_db), generator)
    size = batch_size((surface.elements, case.pilots))
    for name, steer in rivals(states, beams, generator, world.groups).items():
        parts = []
        for truth in draws(world, trials, size, case.seed):
            reflection, readings = steer(truth.channel, truth.direct, read)
            parts.append(received(reflection, truth, world))
            progress(name, len(parts) * size, trials)
        samples = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
        reached = steering_scores(samples, world, readings)
        rows.append(ScoreRow(name, torch.empty(0, readings), reached, "", trials))
    return rows


def against_pilots(rows: list[ScoreRow], case: Case, progress: Progress = silent) -> list[ScoreRow]:
    """The table's designs and references again at a quarter, half and twice the pilots.

    The curve is a guide and must not cost more than the design: its runs are short, its patterns
    are rounded to the states, and each keeps the estimator that it has in the table.
    """
    world = case.world
    most = min(limits.PILOTS, limits.PATTERN_ENTRIES // world.surface.elements)
    least = 1 if "lmmse" in suiting(world.receiver) else 3 + world.prior.waves.dims
    counts = {max(3, case.pilots // 4), max(3, case.pilots // 2), 2 * case.pilots}
    rows = [
        row
        for row in rows
        if (row.pattern and not row.pattern.policy) or row.name in (*BASELINES, PAPER_PGM)
    ]
    if world.cell:
        # Rates are slow to score.
        rows = [row for row in rows if row.pattern or row.name == "random"]
    steps = min(_CURVE_STEPS, case.max_steps or _CURVE_STEPS)
    curve = list(rows)
    for pilots in sorted(k for k in counts - {case.pilots} if least <= k <= most):
        step = labelled(progress, f"curve, K={pilots}")
        short = replace(
            case, pilots=pilots, init="random", restarts=1, max_steps=steps, adaptive=False
        )
        try:
            curve += [_again(row, short, step) for row in rows]
        except InputError as error:
            if isinstance(case.estimator, Own):
                # It may be built for one size.
                warn(f"the curve has no point at {pilots} pilots: {error}")
            # More pilots may pass a limit that the design itself is within.
            elif pilots < case.pilots:
                raise
    return sorted(curve, key=lambda row: row.W.shape[1])


def _again(row: ScoreRow, case: Case, progress: Progress) -> ScoreRow:
    world = case.world
    if row.pattern and row.pattern.objective:
        # Only fewer pilots are likely to change which objective fits.
        is_more = case.pilots > row.W.shape[1]
        objective = case.objective or (row.pattern.objective if is_more else None)
        continuous = replace(world, states=None) if world.states else world
        free = replace(case, world=continuous, objective=objective)
        W = world.hardware.rounded(design_one(free, row.name, progress=progress).pattern.W)
    else:
        W = reference(row.name, case)
    scored = replace(case, estimator=row.estimator, trials=min(row.trials, 150))
    return score(row.name, W, scored, None, progress)
