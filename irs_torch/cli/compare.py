"""Draw patterns times estimators along one setting, on the same channels and noise."""

import argparse
from pathlib import Path

from irs_torch.cli import arguments, console
from irs_torch.comparison.run import Comparison
from irs_torch.core.errors import choice
from irs_torch.core.imports import imported, is_reference
from irs_torch.core.status import ProgressLine
from irs_torch.io.files import OutputFolder
from irs_torch.plots.curves import FILES
from irs_torch.plots.style import SCORES


def run(args: argparse.Namespace) -> int:
    if args.score:
        choice("--score", args.score, SCORES)
    names = args.estimators and [imported(x) if is_reference(x) else x for x in args.estimators]
    comparison = Comparison(list(dict.fromkeys(args.patterns)), names, arguments.given(args))
    axis, first = comparison.axis, comparison.points[0]
    record = comparison.record | {"score": args.score}
    out = args.out or Path("checkpoints", "compare_" + console.folder_name(first, record))
    folder = OutputFolder(out, record, FILES, args.force)
    with ProgressLine() as progress:
        curves = comparison.run(progress)

    start = f"At {axis.label(0)}: " * bool(axis.name)
    print(start + console.heading(first.world, first.pilots), end="\n\n")
    print(curves.table(args.score), end="\n\n")
    counts = " or ".join(map(str, sorted({row["trials"] for row in curves.rows})))
    print(f"At each point, all meet the same {counts} trials, which no design has seen.")
    curves.save(out, args.score, overwrite=args.force)
    folder.claim()
    print(f"Saved in {folder.path}: {', '.join(FILES)}")
    return 0
