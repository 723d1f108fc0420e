"""What the commands that read a pattern and its measurements share."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irs_torch.cli import arguments
from irs_torch.config.hops import HOPS
from irs_torch.config.inherit import check_states
from irs_torch.config.places import with_preset
from irs_torch.config.resolve import load_with
from irs_torch.config.world import response_of, states_of
from irs_torch.experiments.setup import Setup, set_up
from irs_torch.io.logs import read_log
from irs_torch.io.readings import Measurements, read_measurements
from irs_torch.lab.log.file import own_title, spare_of, whole_rows, without_stale
from irs_torch.lab.log.head import axes_of, entries_of, settings_of, with_settings
from irs_torch.lab.wish import Wish
from irs_torch.physics.hardware import States
from irs_torch.utils.errors import InputError, report, warn
from irs_torch.utils.names import AXES


def source(args: argparse.Namespace) -> Path:
    """The file that holds the readings."""
    return Path(args.measurements or args.pattern)


def _logged(
    path: Path, given: dict[str, Any], columns: Any, variable: str | None
) -> tuple[Setup, Measurements]:
    """Of readings that are arrays, each user is a measurement, and the other axes are shared."""
    table = without_stale(whole_rows(path))
    own, axes = settings_of(table), axes_of(table, given.get("shared"))
    if own and spare_of(path).exists():
        warn(f"{spare_of(path)} has later rows than {path}; estimate from that, or resume the run")
    if "ceiling" in own and given.get("receiver", "power") == "power":
        given = {"ceiling": own["ceiling"]} | given
    full = own | with_preset(given)
    hints = {name: full.get(name) for name in ("elements", "groups", "values", "receiver", "units")}
    states = states_of(with_preset(given)) or states_of(own)
    if response := response_of(own | given):
        states, given = States.of(response.states), given | {"response": response}
        hints |= {"elements": hints["elements"] or response.elements, "wiring": response.wiring}
    hints["variable"] = variable or (None if columns else own_title(table))
    log = read_log(table, columns=columns, states=states, sizes=[*axes.values()], **hints)
    if np.isnan(log.y).all():
        raise InputError(f"{path} holds no reading; check --columns")
    pattern = with_settings(log.pattern, own) if own else log.pattern
    shared = {"shared": [x for x in axes if x != "users"]} if axes else {}
    setup = set_up(pattern, given | {"receiver": log.receiver} | shared)
    check_states(str(path), setup.pattern, setup.world.states)
    setup = setup.telling(wish=Wish.of(entries_of(table)), logged_axes=list(axes))
    return setup, Measurements(log.y if "users" in axes else log.y[None], log.units)


def _from_log(args: argparse.Namespace, given: dict[str, Any]) -> tuple[Setup, Measurements]:
    for name in ("axes", "pilots_in", "layout", "variable", *HOPS):
        if getattr(args, name, None):
            flag = name.replace("_", "-")
            raise InputError(f"a log has a setting and its reading on each row; drop --{flag}")
    return _logged(Path(args.pattern), given, args.columns, args.measurement_variable)


def _from_two(args: argparse.Namespace, given: dict[str, Any]) -> tuple[Setup, Measurements]:
    columns = getattr(args, "columns", None)
    kind: dict[str, Any]
    if args.axes:
        # Users are only measurements, unless --shared names them or they come in cells.
        axes = ["users"] * ("cells" in args.axes) + [x for x in args.axes if x in AXES]
        given.setdefault("shared", list(dict.fromkeys(axes)))
    pattern, path = load_with(args.pattern, given), args.measurements
    pilots, hints = pattern.W.shape[1], (args.pilots_in, args.measurement_variable)
    if columns and not ({"receiver", "shared"} & given.keys() or pattern.settings):
        # As in a log, the readings tell the receiver.
        kind = {"power": True, "units": given.get("units"), "columns": columns}
        is_real = np.isrealobj(read_measurements(path, pilots, *hints, **kind).y)
        given = given | {"receiver": "power" if is_real else "coherent"}
    world = (setup := set_up(pattern, given)).world
    check_states(args.pattern, setup.pattern, world.states)
    kind = {"power": bool(world.receiver.units), "units": setup.values.get("units")}
    kind |= {"shared": world.link.axes, "axes": args.axes}
    return setup, read_measurements(path, pilots, *hints, **kind, columns=columns)


def _frequencies(args: argparse.Namespace, setup: Setup, found: Measurements) -> Any:
    """Those of the flag, or else the file's own. Calibration takes each row alone."""
    if args.command != "estimate":
        return None
    if not (ends := args.frequencies_ghz):
        if found.frequencies_ghz is not None:
            first, last = found.frequencies_ghz[[0, -1]]
            report(
                source(args), f"subcarriers from {first:g} to {last:g} GHz, whatever the bandwidth"
            )
        return found.frequencies_ghz
    names = setup.world.link.axes
    count = found.y.shape[1 + names.index("subcarriers")] if "subcarriers" in names else 2
    return np.linspace(ends[0], ends[1], count) if len(ends) == 2 else ends


def read(args: argparse.Namespace) -> tuple[Setup, Tensor]:
    """The pattern in its world, and the measurements (count, ..., pilots) in their own units."""
    given = arguments.given(args)
    setup, found = (_from_two if args.measurements else _from_log)(args, given)
    setup = setup.telling(frequencies_ghz=_frequencies(args, setup, found))
    return _in_units(source(args), given, setup, found)


def read_logged(path: Path, given: dict[str, Any], columns: Any) -> tuple[Setup, Tensor]:
    """As ``read``, for a log alone."""
    return _in_units(path, given, *_logged(path, given, columns, None))


def _in_units(
    path: Path, given: dict[str, Any], setup: Setup, found: Measurements
) -> tuple[Setup, Tensor]:
    if found.units and given.get("units", found.units) != found.units:
        raise InputError(
            f"the header of {path} says {found.units}, not {given['units']}; "
            "drop --units, or mend the header"
        )
    return setup.telling(units=found.units), torch.from_numpy(found.y.copy()).to(setup.world.device)
