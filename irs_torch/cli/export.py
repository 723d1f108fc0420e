"""Write a pattern for MATLAB, NumPy, a spreadsheet or a board."""

import argparse
from dataclasses import replace

from irs_torch.cli import arguments
from irs_torch.config.board import load_with, states_of
from irs_torch.config.inherit import check_states, check_surface
from irs_torch.config.settings import Settings
from irs_torch.io.export import export
from irs_torch.io.files import existing
from irs_torch.io.opensourceris import BOARD, is_board_file
from irs_torch.physics.surface import as_surface
from irs_torch.utils.errors import InputError


def run(args: argparse.Namespace) -> None:
    given = arguments.given(args)
    for_board = args.format == "opensourceris"
    if given.frequency_ghz and not given.states:
        raise InputError("here --frequency-ghz only picks among --states; drop it, or give them")
    is_one = for_board and not is_board_file(existing(args.source))
    pattern = load_with(args.source, Settings(elements=str(BOARD)) | given if is_one else given)
    check_states(args.source, pattern, states_of(given))
    if given.elements:
        surface = as_surface(given.elements)
        check_surface(args.source, pattern, surface)
        if pattern.surface.rows == 1:
            pattern = replace(pattern, surface=replace(surface, spacing=pattern.surface.spacing))
    export(pattern, args.target, format=args.format, overwrite=args.force)
    print(f"Saved {args.target}: {pattern.surface} elements, {pattern.W.shape[1]} pilots")
    if for_board and pattern.settings and pattern.surface.spacing == (0.5, 0.5):
        print("Note: designed for half-wave spacing; --preset opensourceris gives the board's.")
