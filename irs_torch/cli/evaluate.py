"""Score your own patterns beside the baselines, on the same channels and noise."""

import argparse
from dataclasses import replace
from pathlib import Path

from irs_torch.cli import arguments, console
from irs_torch.cli.progress import ProgressLine
from irs_torch.core import limits
from irs_torch.core.errors import InputError
from irs_torch.core.progress import labelled
from irs_torch.io.files import OutputFolder, csv_bytes
from irs_torch.model.tensors import digest
from irs_torch.scenario.cell import RATES
from irs_torch.scenario.pattern import Pattern
from irs_torch.settings.inherit import check_surface, for_scores
from irs_torch.settings.resolve import Settings, load_with, resolve
from irs_torch.settings.world import EXAMPLES
from irs_torch.tasks.compare import for_scoring, reference, reference_names, rival_rows
from irs_torch.tasks.evaluate import score, world_of

_STEERING = ("readings", "loss", "miss")
_ERRORS = ("median", "mean", "outage", "angle_error", "share", "rate")
_BOUNDS = ("channel_bound", "angle", "gain_interval", "worst", "gap")
_SNR_OFFSETS = (-15, -7.5, 7.5, 15)
_CURVE_TRIALS = 200


def _check_alike(patterns: dict[str, Pattern], settings: Settings) -> None:
    for name, pattern in patterns.items():
        check_surface(name, pattern, settings.world.surface)
        if pattern.W.shape[1] != settings.pilots:
            raise InputError(
                f"{name} has {pattern.W.shape[1]} pilots, not {settings.pilots}; "
                "evaluate one size at a time"
            )


def _learned_from(pattern: Pattern, settings: Settings) -> str:
    """Whether the pattern's examples make this score unfair, either way."""
    for name, examples in EXAMPLES.items():
        if own := pattern.settings.get(name):
            if not settings.record.get(name):
                return f"was designed for {examples}; add --{name} to score it there"
            if own == settings.record[name]:
                return f"was fitted to all of {examples}, so its score is optimistic"
    return ""


def run(args: argparse.Namespace) -> int:
    given = arguments.given(args)
    paths = list(dict.fromkeys(args.files))
    unique = len({Path(path).name for path in paths}) == len(paths)
    patterns = {Path(path).name if unique else path: load_with(path, given) for path in paths}
    settings = resolve(for_scores(next(iter(patterns.values())), given))
    _check_alike(patterns, settings)
    if settings.trials == 0:
        raise InputError("evaluate measures the real error; give at least 1 trial")
    record = settings.record | {"patterns": {name: digest(p.W) for name, p in patterns.items()}}
    out = args.out or Path("checkpoints", "evaluate_" + console.folder_name(settings, record))
    folder = OutputFolder(out, record, ("results.csv", "snr.csv", "snr.png"), args.force)

    scored = for_scoring(settings)
    bounds = scored.world.prior.report.bounds
    entries = []
    for name, pattern in patterns.items():
        world = world_of(pattern, scored.world)
        policy = pattern.policy
        entries.append((name, pattern.W, world, policy))
        if policy:
            entries.append(
                (f"{name} fixed", pattern.W if policy.fixed is None else policy.fixed, world, None)
            )
    for name in reference_names(scored, with_paper=not bounds):
        entries.append((name, reference(name, scored), scored.world, None))
    with ProgressLine() as progress:
        rows = [
            score(name, W, scored, world, progress, None, policy)
            for name, W, world, policy in entries
        ]
        curve = [(scored.world.snr_db, row) for row in rows]
        for offset in _SNR_OFFSETS:
            snr = min(limits.SNR_DB[1], max(limits.SNR_DB[0], scored.world.snr_db + offset))
            # A scenario caches the model fitted to its site, so make one copy for all its patterns.
            shifted = {world: replace(world, snr_db=snr) for _, _, world, _ in entries}
            step = labelled(progress, f"{snr:g} dB")
            for row, (_, W, world, policy) in zip(rows, entries, strict=True):
                short = replace(
                    scored, trials=min(row.trials, _CURVE_TRIALS), estimator=row.estimator
                )
                curve.append((snr, score(row.name, W, short, shifted[world], step, None, policy)))
        rivals = rival_rows(scored, progress)
    curve.sort(key=lambda point: point[0])

    print(console.heading(settings.world, settings.pilots), end="\n\n")
    if scored.world.cell:
        print(console.score_table(rows + rivals, RATES), end="\n\n")
    elif "loss_db" in rows[0].scores:
        print(console.score_table(rows + rivals, _STEERING), end="\n\n")
    print(console.score_table(rows, ("estimator",) * (not bounds) + _ERRORS), end="\n\n")
    if bounds:
        shown = _BOUNDS[:1] if scored.world.report.rivals and rivals else _BOUNDS
        print(console.score_table(rows, shown), end="\n\n")
    print(console.footnote(rows, scored.world))
    for note in console.world_notes(scored.world, rows[0].W):
        print(f"Note: {note}.")
    for name, pattern in patterns.items():
        if world_of(pattern, scored.world) is not scored.world:
            print(f"Note: {name} does not fit that hardware, and is scored on its own.")
        if note := _learned_from(pattern, settings):
            print(f"Note: {name} {note}.")

    from irs_torch.plots.curves import rates_figure, snr_figure
    from irs_torch.plots.style import render

    folder.claim()
    folder.write("results.csv", csv_bytes([row.flat() for row in rows + rivals]))
    folder.write("snr.csv", csv_bytes([{"snr_db": snr} | row.flat() for snr, row in curve]))
    cell = scored.world.cell
    figure = rates_figure(curve, cell.goal, "pilot SNR (dB)") if cell else snr_figure(curve)
    folder.write("snr.png", render(figure))
    print(f"Saved in {folder.path}: results.csv, snr.csv, snr.png")
    return 0
