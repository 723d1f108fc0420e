"""What the commands that read a pattern and its measurements share."""

import argparse
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.cli import arguments
from irs_torch.core.errors import InputError
from irs_torch.core.names import AXES
from irs_torch.io.measurements.readings import read_measurements
from irs_torch.io.measurements.shared_axes import read_shared
from irs_torch.settings.inherit import check_states
from irs_torch.settings.resolve import load_with
from irs_torch.tasks.setup import Setup, set_up


def read(args: argparse.Namespace) -> tuple[Setup, Tensor]:
    """The pattern in its world, and the measurements (count, ..., pilots) in their own units."""
    given = arguments.given(args)
    if args.axes:
        given.setdefault("shared", list(dict.fromkeys(x for x in args.axes if x in AXES)))
    setup = set_up(load_with(args.pattern, given), given)
    world, pilots = setup.world, setup.pattern.W.shape[1]
    check_states(args.pattern, setup.pattern, world.states)
    source, power = args.measurements, world.receiver.blind_to_phase()
    hints = (args.pilots_in, args.measurement_variable)
    if world.link or args.axes:
        found = read_shared(source, pilots, world.link.names, args.axes, *hints, power=power)
    else:
        found = read_measurements(source, pilots, *hints, power=power)
    if found.units:
        if given.get("units", found.units) != found.units:
            raise InputError(
                f"the header of {args.measurements} says {found.units}, not {given['units']}; "
                "drop --units, or mend the header"
            )
        setup = replace(setup, values=setup.values | {"units": found.units})
    return setup, torch.from_numpy(found.y.copy()).to(world.device)
