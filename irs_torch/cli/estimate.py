"""Estimate channels from a file of readings, and find the setting that steers the surface."""

import argparse
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.cli import captures, console
from irs_torch.io.files import write
from irs_torch.io.patterns.export import export
from irs_torch.io.patterns.opensourceris import BOARD, board_lines
from irs_torch.io.results import estimate_writer
from irs_torch.model.tensors import power
from irs_torch.scenario.pattern import Pattern
from irs_torch.scenario.world import Scenario
from irs_torch.tasks.diagnose import likely_cause
from irs_torch.tasks.estimate import Estimate, estimate_in
from irs_torch.tasks.setup import Setup

_DECIMALS = {"distance m": 2, "bs angle": 4, "delay": 4}
_SHOWN, _DRAWN = 5, 3
_UNITS = {"db": "dB", "power": "power"}


def _paths_table(found: Estimate) -> str:
    places = {"azimuth deg": found.azimuth_deg, "elevation deg": found.elevation_deg}
    places |= {"distance m": found.distance_m, "bs angle": found.bs_angles}
    places |= (
        {"delay ns": 1e9 * found.delays_s} if found.delays_s.numel() else {"delay": found.delays}
    )
    places = {k: x for k, x in places.items() if x.numel()}
    direct, gains = found.direct, found.gains
    if direct.ndim > 1:
        # Over shared axes, a gain is shown by its RMS.
        direct = power(direct).flatten(1).mean(1).sqrt()
        gains = power(gains).flatten(1, -2).mean(1).sqrt()
    rows = [
        ["measurement", "path", "angle psi", "gain", "phase deg", *places, "explained", "trusted"]
    ]
    for row in range(min(_SHOWN, len(found.direct))):
        verdict = [f"{found.explained[row]:.3f}", "yes" if found.trusted[row] else "NO"]
        entries = [("direct", "-", direct[row], ["-"] * len(places) + verdict)]
        for path in range(int(found.paths[row])):
            angle = ", ".join(f"{x:.4f}" for x in found.angles[row, path].reshape(-1))
            place = [f"{x[row, path]:.{_DECIMALS.get(k, 1)}f}" for k, x in places.items()]
            entries.append((str(path + 1), angle, gains[row, path], [*place, "", ""]))
        for name, angle, gain, rest in entries:
            size = f"{gain.abs():.4g}"
            phase = f"{gain.angle().rad2deg():z.1f}" if gain.is_complex() else "-"
            rows.append([str(row), name, angle, size, phase, *rest])
    return console.table(rows)


def _notes(setup: Setup, y: Tensor, found: Estimate, paths: int | None) -> Iterator[str]:
    world = setup.world
    readings = world.receiver.accept(y, setup.values.get("units"), setup.values.get("floor"), True)
    if not readings.is_complex() and not (readings >= 0).all():
        lost, floored = int(readings.isnan().sum()), int((readings < 0).sum())
        yield f"{lost} reading(s) count as lost, and {floored} as at or below a floor"
    yield from console.world_notes(world, setup.pattern.W)
    if untrusted := int((~found.trusted).sum()):
        yield f"{untrusted} of {len(found.trusted)} fit(s) are no better than chance could do"
    if cause := likely_cause(setup, y, found, paths):
        yield f"the likely cause of the poor fit is {cause}"


def _figure(y: Tensor, found: Estimate, units: str | None) -> bytes:
    """The first measurements, and the worst one."""
    from irs_torch.plots.readings import readings_figure
    from irs_torch.plots.style import render

    rows = sorted({*range(min(_DRAWN - 1, len(y))), int(found.explained.argmin())})
    titles = [
        f"Measurement {row}: explained {found.explained[row]:.3f}, "
        + ("trusted" if found.trusted[row] else "not trusted")
        for row in rows
    ]
    unit = "amplitude" if y.is_complex() else _UNITS.get(units or "", "amplitude")
    fitted = found.fitted
    if y.ndim > 2:
        # Of shared axes, the row that the fit says most about.
        y = y.flatten(1, -2)
        fitted = fitted.flatten(1, -2)
        pick = (fitted.abs().std(-1) * y.isfinite().any(-1)).argmax(1)[:, None, None]
        y, fitted = (x.take_along_dim(pick, 1)[:, 0] for x in (y, fitted))
    y = y.abs() if y.is_complex() and not found.fitted.is_complex() else y
    return render(readings_figure(y[rows].cpu().numpy(), fitted[rows].cpu().numpy(), titles, unit))


def _is_board(world: Scenario) -> bool:
    shape = replace(world.surface, spacing=BOARD.spacing)
    return shape == BOARD and world.states is not None and len(world.states.values) == 2


def run(args: argparse.Namespace) -> int:
    source = captures.source(args)
    out = args.out or source.parent / f"{source.stem}_estimate.npz"
    to_bytes = estimate_writer(out)
    setup, y = captures.read(args)
    world = setup.world
    with torch.no_grad():
        found, name = estimate_in(setup, y, args.paths, args.snr_db)
    best = Pattern(
        W=found.reflection.mH.resolve_conj().cpu(),
        surface=world.surface,
        states=world.states,
        groups=world.groups,
    )
    arrays = dict(vars(found))
    if (indices := best.state_indices) is not None:
        arrays["state_indices"] = indices.T
    # The angles and the gains were always written, even when there are none.
    arrays = {k: x for k, x in arrays.items() if x.numel() or k in ("angles", "gains")}
    write(out, to_bytes({k: x.cpu().numpy() for k, x in arrays.items()}), overwrite=args.force)
    figure = out.with_name(f"{out.name}.png")
    write(figure, _figure(y, found, setup.values.get("units")), overwrite=True)
    if args.setting:
        by_ending = "opensourceris" if args.setting.suffix.lower() == ".txt" else None
        export(best, args.setting, format=args.format or by_ending, overwrite=args.force)

    print(f"{world.surface} elements, angles in {world.sector}")
    print(
        f"{len(y)} measurement(s), {name} estimator" + f"; the first {_SHOWN}:" * (len(y) > _SHOWN)
    )
    print(_paths_table(found))
    for note in _notes(setup, y, found, args.paths):
        print(f"Note: {note}.")
    if indices is not None and _is_board(world):
        print("The board's command for measurement 0:")
        print(board_lines(indices[:, :1].numpy()), end="")
    print(f"Saved in {out}: {', '.join(arrays)}")
    print(
        f"Readings against the fit: {figure}"
        + f"; best setting: {args.setting}" * bool(args.setting)
    )
    return 0
