"""Learn a board's response over the air, or from a log, and save it with its figure."""

import argparse
from pathlib import Path

from torch import Tensor

from irs_torch.cli import arguments, captures
from irs_torch.cli.devices import Session, quirks, setup_of
from irs_torch.experiments.estimation import readings_of
from irs_torch.io.files import check_folder, unused, write
from irs_torch.io.response import Response
from irs_torch.lab.characterization import READINGS, check_survey, learned, of_survey, surveying
from irs_torch.physics.surface import as_surface
from irs_torch.utils import terminal
from irs_torch.utils.errors import InputError
from irs_torch.utils.terminal import ProgressLine

# The most states that are printed.
_SHOWN = 16


def _table(response: Response, deviations: Tensor) -> str:
    count = len(response.states)
    rows = [["state", "amplitude", "phase deg", "error"]]
    for i in range(0, count, -(-count // _SHOWN)):
        z = response.states[i]
        rows.append(
            [str(i), f"{z.abs():.2f}", f"{z.angle().rad2deg():z.0f}", f"{deviations[i]:.2f}"]
        )
    return terminal.table(rows)


def _save(folder: Path, response: Response, deviations: Tensor, replaces: bool) -> None:
    """A run that was resumed has more readings, and its earlier response is kept beside it."""
    from irs_torch.plots.bench import response_figure
    from irs_torch.plots.style import render

    path = folder / "response.json"
    if replaces and path.is_file() and path.read_bytes() != bytes(response):
        path.rename(kept := unused(path, "earlier"))
        print(f"The earlier response is now {kept}.")
    response.save(path)
    shape = as_surface(response.elements).rows, -1
    maps = (x.view(shape).numpy() for x in (response.wiring, response.factors))
    figure = response_figure(response.states.numpy(), deviations.numpy(force=True), *maps)
    write(folder / "response.png", render(figure), overwrite=True)
    if len(response.states) > 2:
        print(_table(response, deviations))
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
    with ProgressLine() as progress:
        found = learned(
            setup, setup.pattern.reflection.T.to(y.device), readings_of(y, setup)[0], progress
        )
    _save(folder, *found, args.force)


def run(args: argparse.Namespace) -> int:
    if args.log:
        _from_log(args)
        return 0
    check_survey(setup := setup_of(args))
    session, readings = Session(args, setup), READINGS if args.readings is None else args.readings
    survey = surveying(session.devices.send, session.devices.read, setup, readings)
    with session.driven(survey, {"method": "characterize"}, "Characterizing the board"):
        with ProgressLine() as progress:
            found = of_survey(survey, setup, progress)
        _save(session.folder, *found, True)
    return 0
