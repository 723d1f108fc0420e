"""Write the paper's Table I and every numerical figure, and test its claims."""

import argparse
from pathlib import Path

from irs_torch import __version__
from irs_torch.io.files import OutputFolder, csv_bytes
from irs_torch.utils import terminal
from irs_torch.utils.terminal import ProgressLine


def run(args: argparse.Namespace) -> None:
    from irs_torch.experiments.paper import FIGURES, claims, table_one
    from irs_torch.plots.panels import panel_figure
    from irs_torch.plots.style import render

    names = [f"{name}.{kind}" for name in FIGURES for kind in ("csv", "png", "pdf")]
    out = args.out or Path("checkpoints", "reproduction")
    folder = OutputFolder(
        out, {"reproduce": __version__}, [*names, "table1.csv", "claims.csv"], args.force
    )
    folder.claim()
    with ProgressLine() as progress:
        for done, name in enumerate(FIGURES):
            progress("figures", done, len(FIGURES))
            panels = FIGURES[name]()
            points = [
                {"panel": panel.title, "curve": curve, "x": x, "y": y}
                for panel in panels
                for curve, values in panel.curves.items()
                for x, y in zip(*values, strict=True)
            ]
            folder.write(f"{name}.csv", csv_bytes(points))
            for kind in ("png", "pdf"):
                folder.write(f"{name}.{kind}", render(panel_figure(panels), kind, dpi=170))
    for name, rows in (("table1", table_one()), ("claims", claims())):
        folder.write(f"{name}.csv", csv_bytes(rows))
        cells = [[f"{x:.2f}" if isinstance(x, float) else str(x) for x in r.values()] for r in rows]
        print(terminal.table([list(rows[0]), *cells]), end="\n\n")
    print(f"Saved in {folder.path}: table1.csv, claims.csv, and each figure as CSV, PNG and PDF")
