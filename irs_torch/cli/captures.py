"""What the commands that read a pattern and its measurements share."""

import argparse
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from irs_torch.cli import flags
from irs_torch.core.errors import InputError
from irs_torch.io.measurements import PILOT_AXES, read_measurements
from irs_torch.settings.inherit import check_states
from irs_torch.settings.resolve import load_with
from irs_torch.tasks.setup import Setup, set_up


def add_arguments(parser: argparse.ArgumentParser, out: str) -> None:
    parser.add_argument("pattern", help="the pattern that the surface played, in any format")
    parser.add_argument("measurements", type=Path, help="one reading a pilot, in any format")
    parser.add_argument("--out", type=Path, metavar="FILE", help=out)
    parser.add_argument(
        "--pilots-in",
        choices=PILOT_AXES,
        help="for a square table, or a recording of several measurements",
    )
    parser.add_argument("--measurement-variable", metavar="NAME", help="which array holds them")
    flags.add_force(parser)


def read(args: argparse.Namespace) -> tuple[Setup, Tensor]:
    """The pattern in its world, and the measurements (count, pilots) in their own units."""
    given = flags.given(args)
    setup = set_up(load_with(args.pattern, given), given)
    world, pilots = setup.world, setup.pattern.W.shape[1]
    check_states(args.pattern, setup.pattern, world.states)
    found = read_measurements(
        args.measurements,
        pilots,
        args.pilots_in,
        args.measurement_variable,
        power=world.receiver.blind_to_phase(),
    )
    if found.units:
        if given.get("units", found.units) != found.units:
            raise InputError(
                f"the header of {args.measurements} says {found.units}, not {given['units']}; "
                "drop --units, or mend the header"
            )
        setup = replace(setup, values=setup.values | {"units": found.units})
    return setup, torch.from_numpy(found.y.copy()).to(world.device)
