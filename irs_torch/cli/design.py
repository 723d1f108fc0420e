"""Design pilot patterns, compare them with the baselines, and save them."""

import argparse
import math
from collections.abc import Iterator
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
from irs_torch.io.checkpoint import check_replaceable, save
from irs_torch.io.files import OutputFolder, csv_bytes
from irs_torch.optim.run import STATIONARY, STEP_CAP, drive
from irs_torch.scores import ScoreRow
from irs_torch.utils.names import BASELINES, SOLVERS
from irs_torch.utils.terminal import ProgressLine

_FILES = ("results.csv", "comparison.png", "pilots.csv", "pilots.png", "coverage.png")
_CONVERGENCE = ("convergence.csv", "convergence.png", "convergence.pdf")


def _notes(rows: list[ScoreRow], case: Case) -> Iterator[str]:
    world = case.world
    if not world.identifiable(case.pilots):
        yield (
            f"{case.pilots} pilot(s) on {world.surface.elements} elements cannot identify "
            f"{world.paths} path(s), whatever the hybrid bound says"
        )
    yield from console.world_notes(world, rows[0].W)
    for row in rows:
        if not (pattern := row.pattern):
            continue
        if pattern.policy:
            later = case.pilots - pattern.opening
            yield (
                f"{row.name} chooses its last {later} pilots from the readings; "
                "play it with irs_torch.Sounder"
                if later
                else f"adapting does not pay here, so {row.name} plays as the fixed design"
            )
        if pattern.stop == STATIONARY:
            yield f"{row.name} did not move: its start is a stationary point; try another --init"
        late = pattern.history[pattern.steps * 3 // 4 :]
        if (
            pattern.stop == STEP_CAP
            and pattern.objective != "learned"
            and late[-1] < 0.99 * late[0]
        ):
            yield f"{row.name} was still improving at the step cap; raise --max-steps"
        if (
            pattern.objective != "hybrid"
            or "floor_gap_db" not in row.scores
            or world.states
            or world.groups
        ):
            continue
        seen = 10 * math.log10(pattern.history[-1]) - world.snr_db
        if (excess := row.scores["angle_bound_db"].value - seen) > 0.3:
            yield f"{row.name} is {excess:.1f} dB worse off its look-angles; raise --look-angles"
        elif pattern.stop != STATIONARY and row.scores["floor_gap_db"].value > 0.4:
            yield f"{row.name} may be in a local minimum; try --restarts 4"


def _contest(rows: list[ScoreRow], case: Case) -> tuple[ScoreRow | None, ScoreRow | None]:
    """The design made for real error, and any row that beats it beyond the 95% intervals."""
    world, metric = case.world, case.world.report.metric
    made = [r for r in rows if r.pattern and r.name == "lbfgs" and r.pattern.objective != "hybrid"]
    if not made or not (world.identifiable(case.pilots) or world.report.model_free):
        return None, None
    rivals = [r for r in rows if r.estimator and "continuous" not in r.name]
    if not rivals:
        return made[0], None
    best = min(rivals, key=lambda r: r.scores[metric].high)
    low = made[0].scores[metric].low
    if low == -math.inf:
        return None, None
    return made[0], best if best.scores[metric].high < low else None


def _recommended(rows: list[ScoreRow], case: Case) -> str:
    made, winner = _contest(rows, case)
    return made.name if made and not winner else ""


def _beaten(rows: list[ScoreRow], case: Case) -> Iterator[str]:
    made, winner = _contest(rows, case)
    if made and winner:
        is_method = winner.name in (*SOLVERS, *BASELINES)
        yield (
            f"{winner.name} scores better than {made.name} here, so no row is recommended; "
            "try a higher --max-steps or --restarts 4" + f", or --method {winner.name}" * is_method
        )


def _figures(rows: list[ScoreRow], curve: list[ScoreRow], case: Case) -> dict[str, bytes]:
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
    points = [(row.W.shape[1], row) for row in curve]
    if points and world.cell:
        figures["pilots.png"] = rates_figure(points, world.cell.goal, "pilots")
    elif points:
        figures["pilots.png"] = pilots_figure(points)
    files = {name: render(figure) for name, figure in figures.items()}
    if case.restarts > 1 and (losses := convergence_rows(rows)):
        figure = convergence_figure(losses)
        data = csv_bytes(losses), render(figure, dpi=200), render(figure, "pdf")
        files |= zip(_CONVERGENCE, data, strict=True)
    return files


def run(args: argparse.Namespace) -> int:
    case = resolve(arguments.given(args))
    world = case.world
    scored = for_scoring(case)
    report = world.report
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
        patterns = [to_save(row, case, progress=progress) for row in rows if row.pattern]
        rivals = model_free_rows(scored, progress)
        curve = against_pilots(rows, scored, progress) if report.curve and rows[0].trials else []
    rows += rivals
    files = {"results.csv": csv_bytes([row.flat() for row in rows])}
    files |= _figures(rows, curve, case)
    if curve:
        files["pilots.csv"] = csv_bytes([{"pilots": row.W.shape[1]} | row.flat() for row in curve])

    print(console.heading(world, case.pilots), end="\n\n")
    columns = (*report.columns, "steps", "time")
    print(console.score_table(rows, columns, _recommended(rows, scored)), end="\n\n")
    print(console.footnote(rows, scored.world))
    if scored.world.held_out and (examples := world.prior.examples()):
        print(f"The saved pattern and estimator are fitted to all {examples} {world.prior.noun}.")
    for note in (*_notes(rows, scored), *_beaten(rows, scored)):
        print(f"Note: {note}.")

    if not args.force:
        for name, pattern in zip(names, patterns, strict=True):
            check_replaceable(pattern, folder.path / name)
    folder.claim()
    for name, pattern in zip(names, patterns, strict=True):
        save(pattern, folder.path / name, overwrite=True)
    for name, data in files.items():
        folder.write(name, data)
    print(f"Saved in {folder.path}: {', '.join([*names, *files])}")
    return 0
