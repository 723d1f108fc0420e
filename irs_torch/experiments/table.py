"""The table of ``design`` and ``evaluate``: patterns and baselines, on the same draws."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from irs_torch.channels.sparse import SectorPrior
from irs_torch.config.case import Case
from irs_torch.config.inherit import check_surface
from irs_torch.estimators.interface import batch_size
from irs_torch.estimators.own import Own
from irs_torch.experiments.designs import design_one
from irs_torch.experiments.evaluation import (
    Entry,
    check_patterns,
    check_scoring,
    designed_entry,
    saved_entry,
    score,
)
from irs_torch.experiments.scores.model_free import meter, steered
from irs_torch.experiments.scores.rates import known_rates, rate_scores
from irs_torch.experiments.scores.simulate import draws, received, steering_scores, trials_of
from irs_torch.optim.run import Driver, drive
from irs_torch.pattern import Pattern
from irs_torch.physics.baselines import BASELINES
from irs_torch.physics.grid import Grid
from irs_torch.scores import KNOWN_RATES, ScoreRow
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, located, warn
from irs_torch.utils.tensors import linear_snr, stream
from irs_torch.utils.terminal import Progress, labelled, silent
from irs_torch.utils.threads import side_by_side

PAPER_PGM = "paper-pgm"
# The share of its steps that training repeats on all examples.
_REFIT_SHARE = 0.5
_CURVE_STEPS, _CURVE_TRIALS = 40, 150


def for_scoring(case: Case) -> Case:
    """The same settings, with some of the prior's examples held out."""
    return replace(case, world=case.world.for_scoring())


def design_entries(
    case: Case, method: str, driver: Driver = drive, progress: Progress = silent
) -> Iterator[Entry]:
    """The design; then its fixed form if it adapts, and with states, its rounded and continuous."""
    made = design_one(case, method, driver, labelled(progress, method))
    yield designed_entry(method, made)
    if made.policy:
        yield Entry(f"{method} fixed", made.W if made.policy.fixed is None else made.policy.fixed)
    if made.continuous is not None:
        yield Entry(f"{method} rounded", case.world.hardware.rounded(made.continuous))
        yield Entry(f"{method} continuous", made.continuous, replace(case.world, states=None))


def given_entry(name: str, pattern: Pattern, case: Case) -> Entry:
    """A user's own pattern, with a warning where its score would not be fair."""
    check_surface(name, pattern, case.world.surface)
    entry = saved_entry(name, pattern, case.world)
    if entry.world is not case.world:
        warn(f"{name} does not fit that hardware, and is scored on its own")
    for key, examples in (("site", "a site's users"), ("channels", "a set of example channels")):
        if (own := pattern.settings.get(key)) and not case.record.get(key):
            warn(f"{name} was designed for {examples}; add --{key} to score it there")
        elif own and own == case.record[key] and case.world.held_out:
            warn(f"{name} was fitted to all of {examples}, so its score is optimistic")
    return entry


def scored_cases(
    cases: Sequence[tuple[Entry, Case]],
    progress: Progress = silent,
    batch: int | None = None,
    where: str = "",
) -> list[ScoreRow]:
    """In an error, ``where`` follows the pattern's name."""

    def row(entry: Entry, case: Case, progress: Progress) -> ScoreRow:
        with located(f"pattern {entry.name}{where}"):
            return score(entry, case, progress, batch)

    # Some rows share a learned model or reference rates, cached on first use; and a user's own
    # estimator need not be thread-safe.
    in_turn = any(
        x.world.prior.examples() or x.world.cell or isinstance(x.estimator, Own) for _, x in cases
    )
    entries = max((entry.W.numel() * x.world.link.rows for entry, x in cases), default=0)
    return side_by_side([partial(row, *x) for x in cases], entries, "scoring", progress, in_turn)


def scored_rows(entries: list[Entry], case: Case, progress: Progress = silent) -> list[ScoreRow]:
    check_patterns(entries, case)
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
        pattern = design_one(case, row.name, driver, labelled(progress, "all examples"))
        pattern = replace(
            pattern, settings=pattern.settings | {"max_steps": row.pattern.settings["max_steps"]}
        )
    return replace(pattern, scores={k: x for k, x in row.flat().items() if k != "pattern"})


def reference(name: str, case: Case) -> Tensor:
    """A baseline, or the paper's design at its own defaults, under the surface's states."""
    case = replace(case, adaptive=False, goal=None)
    if name != PAPER_PGM:
        return design_one(case, name).W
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
    return world.hardware.rounded(design_one(paper, "pgm").W)


def reference_names(case: Case, with_paper: bool) -> list[str]:
    world = case.world
    # Hadamard's +-1 entries suit a surface with states; on-off needs a 0, which states lack.
    unfit = "on-off" if world.states else "hadamard"
    names = [x for x in world.report.baselines if x != unfit]
    if case.pilots > world.hardware.controls(world.surface.elements):
        names.append("dft")
    return [PAPER_PGM, *names] if with_paper else names


def reference_entries(case: Case, names: list[str]) -> list[Entry]:
    return [Entry(name, reference(name, case)) for name in names]


@torch.no_grad()
def model_free_rows(case: Case, progress: Progress = silent) -> list[ScoreRow]:
    """The rows that use no estimator: for several users, the rates that need no pilots; for power
    readings, the methods that need no model. ``case`` is ``for_scoring``.
    """
    world, trials = case.world, trials_of(case)
    if world.cell and trials:
        return [
            ScoreRow(KNOWN_RATES[name], torch.empty(0, 0), rate_scores(x, 0, case, {}), "", trials)
            for name, x in known_rates(world, trials, case.seed).items()
        ]
    if not world.report.model_free or world.link or not trials:
        return []
    # Two beams to a beamwidth along each axis.
    count = Grid.resolving(world.surface, world.steerable, 2, 1).size
    count = min(count, limits.PILOTS, limits.PATTERN_ENTRIES // world.surface.elements)
    beams, generator = reference("sweep", replace(case, pilots=count)), stream(case.seed, "rivals")
    given = meter(linear_snr(world.snr_db), generator), world.hardware, beams, generator
    size, batches = batch_size((world.surface.elements, case.pilots)), defaultdict(list)
    for done, truth in enumerate(draws(world, trials, size, case.seed)):
        for name, setting, readings in steered(truth.channel, truth.direct, *given):
            batches[name, readings].append(received(setting, truth, world, done * size))
            progress(name, (done + 1) * size, trials)
    rows = []
    for (name, readings), parts in batches.items():
        samples = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
        reached = steering_scores(samples, world, readings)
        rows.append(ScoreRow(name, torch.empty(0, readings), reached, "", trials))
    return rows


def against_pilots(rows: list[ScoreRow], case: Case, progress: Progress = silent) -> list[ScoreRow]:
    """The table's designs and references again at a quarter, half and twice the pilots.

    The curve is a guide and must not cost more than the design: its runs are short, its patterns
    are rounded to the states, and each keeps the estimator that it has in the table.
    """
    # Rates are slow to score.
    references = ("random",) if case.world.cell else (*BASELINES, PAPER_PGM)
    rows = [x for x in rows if (x.pattern and not x.pattern.policy) or x.name in references]
    steps, curve = min(_CURVE_STEPS, case.max_steps or _CURVE_STEPS), list(rows)
    brief = replace(case, init="random", restarts=1, max_steps=steps, adaptive=False)
    counts = {max(3, case.pilots // 4), max(3, case.pilots // 2), 2 * case.pilots}
    for pilots in sorted(counts - {case.pilots}):
        step = labelled(progress, f"curve, K={pilots}")
        try:
            curve += [_again(row, replace(brief, pilots=pilots), step) for row in rows]
        except InputError as error:
            warn(f"the curve has no point at {pilots} pilots: {error}")
    return sorted(curve, key=lambda row: row.W.shape[1])


def _again(row: ScoreRow, case: Case, progress: Progress) -> ScoreRow:
    scored = replace(case, estimator=row.estimator, trials=min(row.trials, _CURVE_TRIALS))
    check_scoring(scored)
    if not (row.pattern and row.pattern.objective):
        return score(Entry(row.name, reference(row.name, case)), scored, progress)
    # Only fewer pilots are likely to change which objective fits.
    objective = case.objective or (row.pattern.objective if case.pilots > row.W.shape[1] else None)
    continuous = replace(case.world, states=None) if case.world.states else case.world
    made = design_one(
        replace(case, world=continuous, objective=objective), row.name, progress=progress
    )
    return score(Entry(row.name, case.world.hardware.rounded(made.W)), scored, progress)
