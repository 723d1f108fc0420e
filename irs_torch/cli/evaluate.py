"""Score your own patterns beside the baselines, on the same channels and noise."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from irs_torch.channels.scenario import RATES, Scenario
from irs_torch.cli import arguments, console
from irs_torch.config.board import load_with
from irs_torch.config.case import Case, resolve
from irs_torch.config.inherit import for_scores
from irs_torch.experiments.evaluation import Entry
from irs_torch.experiments.table import (
    for_scoring,
    given_entry,
    model_free_rows,
    reference,
    reference_names,
    scored_cases,
    scored_rows,
)
from irs_torch.io.files import OutputFolder, csv_bytes
from irs_torch.pattern import Pattern
from irs_torch.scores import ScoreRow
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import digest
from irs_torch.utils.terminal import Progress, ProgressLine, labelled

_STEERING = ("readings", "loss", "miss")
_ERRORS = ("median", "mean", "outage", "angle_error", "share", "rate", "net_rate")
_BOUNDS = ("channel_bound", "angle", "gain_interval", "worst", "gap")
_SNR_OFFSETS = (-15, -7.5, 7.5, 15)
_CURVE_TRIALS = 200


def _entries(patterns: dict[str, Pattern], case: Case) -> Iterator[Entry]:
    """The patterns, the fixed form of each one that adapts, and the baselines."""
    for name, pattern in patterns.items():
        entry = given_entry(name, pattern, case)
        if pattern.W.shape[1] != case.pilots:
            raise InputError(
                f"{name} has {pattern.W.shape[1]} pilots, not {case.pilots}; "
                "evaluate one size at a time"
            )
        yield entry
        if policy := pattern.policy:
            fixed = pattern.W if policy.fixed is None else policy.fixed
            yield Entry(f"{name} fixed", fixed, entry.world)
    for name in reference_names(case, with_paper=not case.world.prior.report.bounds):
        yield Entry(name, reference(name, case), case.world)


def _other_snrs(
    entries: list[Entry], rows: list[ScoreRow], case: Case, progress: Progress
) -> Iterator[tuple[float, ScoreRow]]:
    """Each row again, on fewer trials, under the estimator that it has in the table."""
    short = replace(case, trials=min(rows[0].trials, _CURVE_TRIALS))
    for offset in _SNR_OFFSETS:
        snr = min(limits.SNR_DB[1], max(limits.SNR_DB[0], case.world.snr_db + offset))
        # A scenario caches the model fitted to its site, so make one copy for all its patterns.
        shifted = {x.world: replace(x.world or case.world, snr_db=snr) for x in entries}
        cases = [
            (x._replace(world=shifted[x.world]), replace(short, estimator=row.estimator))
            for x, row in zip(entries, rows, strict=True)
        ]
        snr -= case.world.gain_db
        yield from ((snr, row) for row in scored_cases(cases, labelled(progress, f"{snr:g} dB")))


def _report(rows: list[ScoreRow], references: list[ScoreRow], world: Scenario) -> None:
    """The ``references`` steer or serve without pilots, and so have no error of the channel."""
    has_bounds = world.prior.report.bounds
    if world.cell or "loss_db" in rows[0].scores:
        console.print_scores(rows + references, RATES if world.cell else _STEERING)
    errors = [name for name in _ERRORS if not (world.cell and name in RATES)]
    console.print_scores(rows, errors if has_bounds else ["estimator", *errors])
    if has_bounds:
        console.print_scores(
            rows, _BOUNDS[:1] if world.report.model_free and references else _BOUNDS
        )
    console.print_footnote(rows, world)
    console.note_world(world, rows[0].W)


def run(args: argparse.Namespace) -> None:
    from irs_torch.plots.scores import rates_figure, snr_figure
    from irs_torch.plots.style import render

    given = arguments.given(args)
    paths = list(dict.fromkeys(args.files))
    unique = len({Path(path).name for path in paths}) == len(paths)
    patterns = {Path(path).name if unique else path: load_with(path, given) for path in paths}
    case = resolve(for_scores(next(iter(patterns.values())), given))
    if case.trials == 0:
        raise InputError("evaluate measures the real error; give at least 1 trial")
    record = case.record | {"patterns": {name: digest(p.W) for name, p in patterns.items()}}
    out = args.out or Path("checkpoints", "evaluate_" + console.folder_name(case, record))
    folder = OutputFolder(out, record, ("results.csv", "snr.csv", "snr.png"), args.force)

    scored = for_scoring(case)
    entries, world = list(_entries(patterns, scored)), scored.world
    with ProgressLine() as progress:
        rows = scored_rows(entries, scored, progress)
        curve = [(world.snr_db - world.gain_db, row) for row in rows]
        curve += _other_snrs(entries, rows, scored, progress)
        references = model_free_rows(scored, progress)
    curve.sort(key=lambda point: point[0])

    print(console.heading(case.world, case.pilots), end="\n\n")
    _report(rows, references, world)
    cell = world.cell
    figure = rates_figure(curve, cell.goal, "snr_db") if cell else snr_figure(curve, patterns)
    files = {
        "results.csv": csv_bytes([row.flat() for row in rows + references]),
        "snr.csv": csv_bytes([{"snr_db": snr} | row.flat() for snr, row in curve]),
        "snr.png": render(figure),
    }
    console.save(folder, files)
