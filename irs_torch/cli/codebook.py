"""Write a board's commands for beams in given directions, and draw the beams."""

import argparse
import math
from itertools import product
from pathlib import Path

import torch

from irs_torch.cli import arguments, console
from irs_torch.experiments.beams import codebook, radiation
from irs_torch.io.export import FORMATS
from irs_torch.io.files import OutputFolder, csv_bytes
from irs_torch.io.opensourceris import is_board
from irs_torch.pattern import Pattern
from irs_torch.plots.bench import beams_figure
from irs_torch.plots.style import render
from irs_torch.utils.tensors import REAL, decibels, digest

_CUT = torch.linspace(-90, 90, 721, dtype=REAL)
# The most beams that are drawn.
_DRAWN = 9


def run(args: argparse.Namespace) -> None:
    directions = list(product(args.azimuths, args.elevations))
    pattern = codebook(*zip(*directions, strict=True), **arguments.keywords(args))
    files: dict[str, bytes | Pattern] = {
        "codebook.pt": pattern,
        "commands.csv": FORMATS["csv"](pattern),
    }
    if is_board(pattern.surface, pattern.states):
        files["lines.txt"] = FORMATS["opensourceris"](pattern)
    record = pattern.settings | {"directions": [list(x) for x in directions]}
    out = args.out or Path("checkpoints", f"codebook_{digest(record)[:6]}")
    folder = OutputFolder(out, record, [*files, "beams.csv", "beams.png"], args.force)
    cuts = {x: decibels(radiation(pattern, _CUT, x)) for x in args.elevations}
    beams = [(a, e, cuts[e][:, index]) for index, (a, e) in enumerate(directions)]
    rows = [
        {
            "beam": i,
            "azimuth_deg": a,
            "elevation_deg": e,
            "peak_deg": float(_CUT[x.argmax()]),
            "peak_db": float(x.max()),
        }
        for i, (a, e, x) in enumerate(beams)
    ]
    shown = {f"{a:g}, {e:g} deg": x.numpy() for a, e, x in beams[:: math.ceil(len(beams) / _DRAWN)]}
    files |= {"beams.csv": csv_bytes(rows), "beams.png": render(beams_figure(_CUT.numpy(), shown))}
    console.save(folder, files)
