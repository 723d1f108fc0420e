"""What the commands that read a pattern and its measurements share."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from irs_torch.cli import arguments
from irs_torch.config.board import load_with, response_of, states_of, with_preset
from irs_torch.config.inherit import check_states
from irs_torch.config.settings import Hops, Settings, options
from irs_torch.experiments.setup import Setup, set_up
from irs_torch.io import logs
from irs_torch.io.readings import read_measurements
from irs_torch.lab.log.file import own_title, spare_of, whole_rows, without_stale
from irs_torch.lab.log.head import axes_of, entries_of, request_of, settings_of, with_settings
from irs_torch.lab.request import Request
from irs_torch.physics.hardware import States
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.names import AXES


class Capture(NamedTuple):
    """``y`` (count, ..., pilots) is in the file's units. ``request`` is a log's steering goal."""

    setup: Setup
    y: Tensor
    frequencies_ghz: Any = None
    request: Request = Request()


def _in_units(path: Path, setup: Setup, y: np.ndarray, units: str | None) -> tuple[Setup, Tensor]:
    """``units`` are those that the file states, if any."""
    if units and setup.given.units not in (None, units):
        raise InputError(
            f"the header of {path} says {units}, not {setup.given.units}; "
            "drop --units, or mend the header"
        )
    return setup.telling(units=units), torch.from_numpy(y.copy()).to(setup.world.device)


def read_log(path: Path, given: Settings, columns: Any, variable: str | None = None) -> Capture:
    """Of readings that are arrays, each user is a measurement, and the other axes are shared."""
    table = without_stale(whole_rows(path))
    own, axes, head = settings_of(table), axes_of(table, given.shared), entries_of(table)
    if head and spare_of(path).exists():
        warn(f"{spare_of(path)} has later rows than {path}; estimate from that, or resume the run")
    if given.receiver in (None, "power"):
        given = Settings(ceiling=own.ceiling) | given
    full, states = own | with_preset(given), states_of(with_preset(given)) or states_of(own)
    if response := response_of(full):
        states, given = States.of(response.states), replace(given, response=response)
    log = logs.read_log(
        table,
        elements=full.elements or (response.elements if response else None),
        groups=full.groups,
        states=states,
        wiring=response.wiring if response else None,
        values=full.values,
        receiver=full.receiver,
        units=full.units,
        columns=columns,
        variable=variable or (None if columns else own_title(table)),
        sizes=[*axes.values()],
    )
    if np.isnan(log.y).all():
        raise InputError(f"{path} holds no reading; check --columns")
    shared = [x for x in axes if x != "users"] if axes else given.shared
    pattern = with_settings(log.pattern, own) if head else log.pattern
    setup = set_up(pattern, replace(given, receiver=log.receiver, shared=shared))
    check_states(str(path), setup.pattern, setup.world.states)
    y = log.y if "users" in axes else log.y[None]
    setup = replace(setup, axes=list(axes))
    return Capture(*_in_units(path, setup, y, log.units), request=request_of(table))


def read_pair(args: argparse.Namespace) -> Capture:
    """A pattern and its measurements, in two files."""
    given = arguments.given(args)
    if args.axes and given.shared is None:
        # Users are only measurements, unless --shared names them or they come in cells.
        axes = ["users"] * ("cells" in args.axes) + [x for x in args.axes if x in AXES]
        given = replace(given, shared=list(dict.fromkeys(axes)))
    pattern, columns = load_with(args.pattern, given), getattr(args, "columns", None)
    hints = pattern.W.shape[1], args.pilots_in, args.measurement_variable
    read = partial(read_measurements, args.measurements, *hints, columns=columns)
    if columns and not (given.receiver or given.shared is not None or pattern.settings):
        # As in a log, the readings tell the receiver.
        is_real = np.isrealobj(read(power=True, units=given.units).y)
        given = replace(given, receiver="power" if is_real else "coherent")
    setup = set_up(pattern, given)
    check_states(args.pattern, setup.pattern, setup.world.states)
    is_power, units = bool(setup.world.receiver.units), setup.settings.units
    found = read(power=is_power, units=units, shared=setup.world.link.axes, axes=args.axes)
    return Capture(
        *_in_units(args.measurements, setup, found.y, found.units), found.frequencies_ghz
    )


def read(args: argparse.Namespace) -> Capture:
    """Either form, as ``estimate`` takes them."""
    if args.measurements:
        if args.log_goal:
            raise InputError("--log-goal is for a log; drop it, or give that one file")
        return read_pair(args)
    for name in ("axes", "pilots_in", "layout", "variable", *options(Hops)):
        if getattr(args, name):
            flag = name.replace("_", "-")
            raise InputError(f"a log has a setting and its reading on each row; drop --{flag}")
    given = arguments.given(args)
    return read_log(Path(args.pattern), given, args.columns, args.measurement_variable)
