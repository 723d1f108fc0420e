"""Learn a board's response over the air, or from a log, and save it with its figure."""

import argparse
import math
from pathlib import Path

from torch import Tensor

from irs_torch.cli import arguments, captures
from irs_torch.cli.devices import devices_of, quirks, recorded, setup_of
from irs_torch.experiments.estimation import readings_of
from irs_torch.experiments.setup import Setup
from irs_torch.io.files import check_folder, unused, write
from irs_torch.lab.characterization import check_survey, learned
from irs_torch.lab.survey import READINGS, Survey
from irs_torch.utils import terminal
from irs_torch.utils.errors import InputError
from irs_torch.utils.terminal import ProgressLine

# The most states that are printed.
_SHOWN = 16


def _table(states: Tensor, deviations: Tensor) -> str:
    rows = [["state", "amplitude", "phase deg", "error"]]
    for i in range(0, len(states), math.ceil(len(states) / _SHOWN)):
        size, degrees = states[i].abs(), states[i].angle().rad2deg()
        rows.append([str(i), f"{size:.2f}", f"{degrees:z.0f}", f"{deviations[i]:.2f}"])
    return terminal.table(rows)


def _learn(setup: Setup, settings: Tensor, y: Tensor, folder: Path, replaces: bool) -> None:
    """If the response ``replaces`` an earlier one, that is kept beside it."""
    from irs_torch.plots.bench import response_figure
    from irs_torch.plots.style import render

    with ProgressLine() as progress:
        response, deviations = learned(setup, settings, y, progress)
    path = folder / "response.json"
    if replaces and path.is_file() and path.read_bytes() != bytes(response):
        kept = path.rename(unused(path, "earlier"))
        print(f"The earlier response is now {kept}.")
    response.save(path)
    maps = (
        x.view(setup.world.surface.rows, -1).numpy() for x in (response.wiring, response.factors)
    )
    figure = response_figure(response.states.numpy(), deviations.numpy(force=True), *maps)
    write(folder / "response.png", render(figure), overwrite=True)
    if len(response.states) > 2:
        print(_table(response.states, deviations))
    print("\n".join(f"{note}." for note in response.notes if not note.startswith("In doubt")))
    print(f"Saved in {folder}: response.json, response.png; give the first as --response.")


def _from_log(args: argparse.Namespace) -> None:
    if args.simulate or args.board or args.meter or args.query or args.readings or quirks(args):
        raise InputError(
            "a log needs no bench; drop it, or the flags of the devices and --readings"
        )
    check_folder(folder := args.out or args.log.parent)
    setup, y = captures.read_log(args.log, arguments.given(args), args.columns)[:2]
    check_survey(setup)
    settings = setup.pattern.reflection.T.to(y.device)
    _learn(setup, settings, readings_of(y, setup)[0], folder, args.force)


def run(args: argparse.Namespace) -> None:
    if args.log:
        return _from_log(args)
    check_survey(setup := setup_of(args))
    devices, readings = (
        devices_of(args, setup),
        READINGS if args.readings is None else args.readings,
    )
    survey = Survey(devices.send, devices.read, setup, readings)
    about = {"method": "characterize"}
    with recorded(args, survey, devices, about, "Characterizing the board") as record:
        _learn(setup, *survey.sounded(), record.folder, replaces=True)
