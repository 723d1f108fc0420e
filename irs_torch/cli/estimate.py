"""Estimate channels from a file of received pilots."""

import argparse
from dataclasses import replace
from pathlib import Path

from irs_torch.cli import console, flags
from irs_torch.io.estimates import estimate_writer
from irs_torch.io.files import write
from irs_torch.io.measurements import PILOT_AXES, load_measurements
from irs_torch.model.tensors import COMPLEX, as_tensor
from irs_torch.scores.simulate import best_estimator
from irs_torch.settings.inherit import check_states, inherit
from irs_torch.settings.resolve import load_with, resolve
from irs_torch.tasks.estimate import Estimate, estimate

_SHOWN = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pattern", help="the pattern that the surface played, in any format")
    parser.add_argument("measurements", type=Path, help=".npy, .npz, .mat or CSV")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help=".npz, .mat or .csv (default: MEASUREMENTS_estimate.npz)",
    )
    parser.add_argument(
        "--pilots-in", choices=PILOT_AXES, help="for a square table of measurements"
    )
    parser.add_argument("--measurement-variable", metavar="NAME", help="which array holds them")
    flags.add_force(parser)
    flags.add_options(parser, ("surface", "prior", "estimator", "pattern files"), inherits=True)
    parser.epilog = (
        "The surface and the angle range default to those saved with the pattern. "
        "Without --paths and --snr-db, neither is assumed; a site's estimator uses its design SNR."
    )


def _paths_table(found: Estimate) -> str:
    rows = [["measurement", "path", "angle", "gain", "phase deg"]]
    for row in range(min(_SHOWN, len(found.direct))):
        entries = [("direct", "-", found.direct[row])]
        for path in range(int(found.paths[row])):
            angle = ", ".join(f"{x:.4f}" for x in found.angles[row, path].reshape(-1))
            entries.append((str(path + 1), angle, found.gains[row, path]))
        for name, angle, gain in entries:
            rows.append(
                [str(row), name, angle, f"{gain.abs():.4g}", f"{gain.angle().rad2deg():.1f}"]
            )
    return console.table(rows)


def run(args: argparse.Namespace) -> int:
    given, source = flags.given(args), args.measurements
    out = args.out or source.parent / f"{source.stem}_estimate.npz"
    to_bytes = estimate_writer(out)
    pattern = load_with(args.pattern, given)
    world = resolve(inherit(pattern, given)).world
    check_states(args.pattern, pattern, world.states)
    pattern = replace(pattern, surface=world.surface, sector=world.sector, states=world.states)
    if world.prior.examples():
        best = given.get("estimator") or best_estimator(
            pattern.W.to(world.device), world.for_scoring(), 0
        )
        assumed = pattern.settings | {"snr_db": world.snr_db}
        pattern = replace(
            pattern, site_model=world.belief.site_model, estimator=best, settings=assumed
        )
    y = load_measurements(source, pattern.W.shape[1], args.pilots_in, args.measurement_variable)
    found = estimate(
        as_tensor("y", y, COMPLEX, world.device),
        pattern,
        given.get("paths"),
        given.get("snr_db"),
        estimator=given.get("estimator"),
        effort=given.get("effort"),
    )
    write(out, to_bytes({k: x.cpu().numpy() for k, x in vars(found).items()}), overwrite=args.force)
    name = given.get("estimator", pattern.estimator)
    print(f"{world.surface} elements, angles in {world.sector}")
    print(
        f"{len(y)} measurement(s), {name} estimator" + f"; the first {_SHOWN}:" * (len(y) > _SHOWN)
    )
    print(_paths_table(found))
    print(f"Saved in {out}: {', '.join(vars(found))}")
    return 0
