"""Write a pattern for MATLAB, NumPy, a spreadsheet or a board."""

import argparse
from dataclasses import replace
from pathlib import Path

from irs_torch.cli import flags
from irs_torch.core.errors import InputError
from irs_torch.io.board import BOARD
from irs_torch.io.exports import FORMATS, export
from irs_torch.model.surface import as_surface
from irs_torch.settings.inherit import check_states, check_surface
from irs_torch.settings.resolve import load_with
from irs_torch.settings.world import states_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="a pattern in any format")
    parser.add_argument("target", metavar="OUT", type=Path)
    parser.add_argument("--format", choices=list(FORMATS), help="(default: by the ending of OUT)")
    flags.add_force(parser)
    wanted = ("elements", "frequency_ghz", "bits", "states", "pattern files")
    flags.add_options(parser, wanted, inherits=True)
    parser.epilog = (
        "--elements, --bits and --states describe an input that does not say them itself. "
        "--frequency-ghz picks among states that were measured over frequency."
    )


def run(args: argparse.Namespace) -> int:
    given, for_board = flags.given(args), args.format == "opensourceris"
    if "frequency_ghz" in given and "states" not in given:
        raise InputError("here --frequency-ghz only picks among --states; drop it, or give them")
    pattern = load_with(args.source, {"elements": str(BOARD)} | given if for_board else given)
    check_states(args.source, pattern, states_of(given))
    if "elements" in given:
        check_surface(args.source, pattern, as_surface(given["elements"]))
        if pattern.surface.rows == 1:
            pattern = replace(
                pattern,
                surface=replace(as_surface(given["elements"]), spacing=pattern.surface.spacing),
            )
    export(pattern, args.target, format=args.format, overwrite=args.force)
    print(f"Saved {args.target}: {pattern.surface} elements, {pattern.W.shape[1]} pilots")
    if for_board and pattern.settings and pattern.surface.spacing == (0.5, 0.5):
        print("Note: designed for half-wave spacing; --preset opensourceris gives the board's.")
    return 0
