"""Design pilot patterns, compare them with the baselines, and save them."""

import argparse
import math
from pathlib import Path

from irs_torch.cli import arguments, console
from irs_torch.config.case import Case, resolve
from irs_torch.experiments.evaluation import check_scoring
from irs_torch.experiments.prepare import loss_of
from irs_torch.experiments.table import (
    against_pilots,
    design_entries,
    for_scoring,
    model_free_rows,
    reference_entries,
    reference_names,
    scored_rows,
    to_save,
)
from irs_torch.io.checkpoint import check_replaceable
from irs_torch.io.files import OutputFolder, csv_bytes
from irs_torch.optim.run import STATIONARY, STEP_CAP, drive
from irs_torch.pattern import Pattern
from irs_torch.scores import ScoreRow
from irs_torch.utils.errors import warn
from irs_torch.utils.names import BASELINES, SOLVERS
from irs_torch.utils.terminal import ProgressLine

_FILES = ("results.csv", "comparison.png", "pilots.csv", "pilots.png", "coverage.png")
_CONVERGENCE = ("convergence.csv", "convergence.png", "convergence.pdf")
# The method whose design is made for real error.
_MADE = "lbfgs"


def _note_run(row: ScoreRow, pattern: Pattern, case: Case) -> None:
    world = case.world
    if pattern.policy and pattern.opening < case.pilots:
        warn(
            f"{row.name} chooses its last {case.pilots - pattern.opening} pilots from the "
            "readings; play it with irs_torch.Sounder"
        )
    elif pattern.policy:
        warn(f"adapting does not pay here, so {row.name} plays as the fixed design")
    late = pattern.history[pattern.steps * 3 // 4 :]
    if pattern.stop == STEP_CAP and pattern.objective != "learned" and late[-1] < 0.99 * late[0]:
        warn(f"{row.name} was still improving at the step cap; raise --max-steps")
    is_free = pattern.objective == "hybrid" and not world.states and not world.groups
    if pattern.stop == STATIONARY:
        warn(f"{row.name} did not move: its start is a stationary point; try another --init")
    elif is_free and "floor_gap_db" in row.scores:
        on_grid_db = 10 * math.log10(pattern.history[-1]) - world.snr_db
        excess_db = row.scores["angle_bound_db"].value - on_grid_db
        if excess_db > 0.3:
            warn(f"{row.name} is {excess_db:.1f} dB worse off its look-angles; raise --look-angles")
        elif row.scores["floor_gap_db"].value > 0.4:
            warn(f"{row.name} may be in a local minimum; try --restarts 4")


def _winner(rows: list[ScoreRow], case: Case) -> str:
    """The design made for real error, or the row that beats it beyond the 95% intervals.

    Empty if there is no such design, or if the scores cannot tell.
    """
    world, metric = case.world, case.world.report.metric
    made = [x for x in rows if x.name == _MADE and x.pattern and x.pattern.objective != "hybrid"]
    if not made or not (world.identifiable(case.pilots) or world.report.model_free):
        return ""
    scores = {x.name: x.scores[metric] for x in rows if x.estimator and "continuous" not in x.name}
    if not scores:
        return _MADE
    if scores[_MADE].low == -math.inf:
        return ""
    best = min(scores, key=lambda name: scores[name].high)
    return best if scores[best].high < scores[_MADE].low else _MADE


def _beaten_by(winner: str) -> str:
    method = f", or --method {winner}" if winner in (*SOLVERS, *BASELINES) else ""
    return (
        f"{winner} scores better than {_MADE} here, so no row is recommended; "
        f"try a higher --max-steps or --restarts 4{method}"
    )


def _report(rows: list[ScoreRow], case: Case) -> None:
    world, winner = case.world, _winner(rows, case)
    columns = (*world.report.columns, "steps", "time")
    console.print_scores(rows, columns, recommended=_MADE if winner == _MADE else "")
    console.print_footnote(rows, world)
    if not world.identifiable(case.pilots):
        warn(
            f"{case.pilots} pilot(s) on {world.surface.elements} elements cannot identify "
            f"{world.paths} path(s), whatever the hybrid bound says"
        )
    console.note_world(world, rows[0].W)
    for row in rows:
        if row.pattern:
            _note_run(row, row.pattern, case)
    if winner not in ("", _MADE):
        warn(_beaten_by(winner))


def _files(rows: list[ScoreRow], curve: list[ScoreRow], case: Case) -> dict[str, bytes]:
    from irs_torch.plots.design import (
        comparison_figure,
        convergence_figure,
        convergence_rows,
        coverage_figure,
    )
    from irs_torch.plots.scores import pilots_figure, rates_figure
    from irs_torch.plots.style import render

    world = case.world
    figures = {"comparison.png": comparison_figure(rows, world)}
    if rays := world.prior.rays():
        shown = [row for row in rows if " " not in row.name]
        figures["coverage.png"] = coverage_figure(shown, world, rays)
    files = {"results.csv": csv_bytes([row.flat() for row in rows])}
    if points := [(row.W.shape[1], row) for row in curve]:
        figures["pilots.png"] = (
            rates_figure(points, world.cell.goal, "pilots") if world.cell else pilots_figure(points)
        )
        files["pilots.csv"] = csv_bytes([{"pilots": k} | row.flat() for k, row in points])
    files |= {name: render(figure) for name, figure in figures.items()}
    if case.restarts > 1 and (losses := convergence_rows(rows)):
        figure = convergence_figure(losses)
        data = csv_bytes(losses), render(figure, dpi=200), render(figure, "pdf")
        files |= zip(_CONVERGENCE, data, strict=True)
    return files


def run(args: argparse.Namespace) -> None:
    case = resolve(arguments.given(args))
    world, scored = case.world, for_scoring(case)
    names = [f"{method}.pt" for method in case.method]
    out = args.out or Path("checkpoints", console.folder_name(case, case.record))
    folder = OutputFolder(out, case.record, [*names, *_FILES, *_CONVERGENCE], args.force)

    with ProgressLine() as progress:
        check_scoring(scored)
        # Later methods would meet their objectives' limits only after the first design.
        for method in set(SOLVERS) & set(case.method[1:]):
            loss_of(scored, method)
        entries = [x for m in case.method for x in design_entries(scored, m, drive, progress)]
        with_paper = all(x.pattern.objective != "hybrid" for x in entries if x.pattern)
        others = [n for n in reference_names(scored, with_paper) if n not in case.method]
        rows = scored_rows(entries + reference_entries(scored, others), scored, progress)
        patterns = {f"{x.name}.pt": to_save(x, case, progress=progress) for x in rows if x.pattern}
        has_curve = world.report.curve and rows[0].trials
        curve = against_pilots(rows, scored, progress) if has_curve else []
        rows += model_free_rows(scored, progress)
    files = _files(rows, curve, case)

    print(console.heading(world, case.pilots), end="\n\n")
    _report(rows, scored)
    if scored.world.held_out and (examples := world.prior.examples()):
        print(f"The saved pattern and estimator are fitted to all {examples} {world.prior.noun}.")
    if not args.force:
        for name, pattern in patterns.items():
            check_replaceable(pattern, out / name)
    console.save(folder, {**patterns, **files})
