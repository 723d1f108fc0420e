"""Draw patterns times estimators along one setting, on the same channels and noise."""

import argparse
import json
import shutil
from functools import partial
from pathlib import Path

from irs_torch.cli import arguments, console
from irs_torch.cli.imports import imported, is_reference
from irs_torch.experiments.comparison import Comparison
from irs_torch.experiments.curves import FILES
from irs_torch.experiments.jobs import run_jobs, share
from irs_torch.io.files import OutputFolder, write
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import digest
from irs_torch.utils.terminal import ProgressLine


def _keep_point(comparison: Comparison, index: int, path: Path) -> None:
    with ProgressLine() as progress:
        write(path, json.dumps(comparison.rows_at(index, progress)).encode())


def run(args: argparse.Namespace) -> None:
    names = args.estimators and [imported(x) if is_reference(x) else x for x in args.estimators]
    comparison = Comparison(list(dict.fromkeys(args.patterns)), names, arguments.keywords(args))
    if args.score:
        comparison.check_score(args.score)
    axis, first = comparison.axis, comparison.points[0]
    record = comparison.record | {"score": args.score}
    out = args.out or Path("checkpoints", "compare_" + console.folder_name(first, record))
    OutputFolder(out, record, FILES, args.force).claim()
    paths = [out / "points" / f"{digest(record)}_{i}.json" for i in range(len(comparison.points))]
    jobs = {path: partial(_keep_point, comparison, i, path) for i, path in enumerate(paths)}
    errors = run_jobs(jobs, args.devices, args.slurm, out, args.force)
    if errors is None:
        return
    for message in errors.values():
        raise InputError(message)
    curves = comparison.curves(json.loads(x.read_bytes()) for x in paths)

    start = f"At {axis.label(0)}: " if axis.name else ""
    print(start + console.heading(first.world, first.pilots), end="\n\n")
    print(curves.table(args.score), end="\n\n")
    counts = " or ".join(map(str, sorted({row["trials"] for row in curves.rows})))
    print(f"At each point, all meet the same {counts} trials, which no design has seen.")
    curves.save(out, args.score, overwrite=args.force)
    # Your own estimator may change between runs. Other tasks may still be reading these.
    if share()[1] == 1:
        shutil.rmtree(out / "points")
    print(f"Saved in {out}: {', '.join(FILES)}")
