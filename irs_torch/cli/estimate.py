"""Estimate channels from a file of readings, and find the setting that steers the surface."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from irs_torch.cli import beams, captures, console
from irs_torch.cli.diagnose import blind_spots
from irs_torch.estimators.trust import POOR_DB
from irs_torch.experiments.beamforming import beamform
from irs_torch.experiments.estimation import estimate_in, readings_of
from irs_torch.experiments.result import FIGURES, PER_CELL, Estimate, source_of, user_by_user
from irs_torch.experiments.setup import Setup
from irs_torch.io.export import export, hop_beside, npz_bytes, writer_for
from irs_torch.io.files import check_writable, write
from irs_torch.io.opensourceris import board_lines, is_board
from irs_torch.lab.log.replay import replayed
from irs_torch.optim.beamforming.search import Beams
from irs_torch.pattern import Pattern, playing
from irs_torch.utils import limits, terminal
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import power
from irs_torch.utils.terminal import ProgressLine

_DECIMALS = {"distance m": 2, "bs angle": 4, "delay": 4}
_SHOWN, _DRAWN, _LISTED = 5, 3, 12
_UNITS = {"db": "dB", "power": "power"}


def _listed(values: Tensor, decimals: int) -> str:
    return ", ".join(f"{x:.{decimals}f}" for x in values.reshape(-1))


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
        for path in range(min(_LISTED, int(found.paths[row]))):
            angle = _listed(found.angles[row, path], 4)
            place = [_listed(x[row, path], _DECIMALS.get(k, 1)) for k, x in places.items()]
            entries.append((str(path + 1), angle, gains[row, path], [*place, "", ""]))
        for name, angle, gain, rest in entries:
            size = f"{gain.abs():.4g}"
            phase = f"{gain.angle().rad2deg():z.1f}" if gain.is_complex() else "-"
            rows.append([str(row), name, angle, size, phase, *rest])
    return terminal.table(rows)


def _setting_table(found: Estimate, readings: Tensor, is_null: bool) -> str:
    """The gain is the setting's expected power over the readings' mean in watts, outliers aside."""
    read = readings.abs().square().masked_fill(found.outliers, math.nan).flatten(1).nanmean(1)
    gains = (source_of(found).posterior.power_db - 10 * read.log10()).nan_to_num(0, 0, 0)
    expected = [f"expected {x} dB" for x in ("gain", "loss", "error")]
    rows = [["measurement", *expected[:2], "scatter %", "outliers", expected[2]]]
    for row in range(min(_SHOWN, len(readings))):
        cells = f"{gains[row]:z.1f}", f"{found.loss_db[row]:.2f}", f"{100 * found.scatter[row]:.0f}"
        outliers, error = int(found.outliers[row].sum()), found.error_db[row]
        rows.append([str(row), *cells, str(outliers), f"{error:z.1f}"])
    loss = "above the meter's noise" if is_null else "below the best that there is"
    about = f"Gain: the best setting over the mean reading. Loss: {loss}."
    return f"{terminal.table(rows)}\n{about} Error: the channel's NMSE."


def _set_aside(found: Estimate) -> Iterator[str]:
    for row, outliers in enumerate(found.outliers[:_SHOWN]):
        if pilots := outliers.nonzero()[:, -1].unique().tolist():
            listed = ", ".join(map(str, pilots[:_LISTED])) + ", ..." * (len(pilots) > _LISTED)
            yield f"measurement {row} has outliers, set aside, at pilot(s) {listed}, counted from 0"


def _notes(setup: Setup, readings: Tensor, found: Estimate) -> Iterator[str]:
    world = setup.world
    lost = int(readings.isnan().sum())
    floored = int(world.receiver.likelihood.is_floored(readings).sum())
    if lost or floored:
        yield f"{lost} reading(s) count as lost, and {floored} as at or below a floor"
    if clipped := int(world.receiver.likelihood.is_clipped(readings).sum()):
        yield (
            f"{clipped} reading(s) lie at the meter's ceiling, and count as lower bounds; "
            "if it does not clip, give a --ceiling above them all"
        )
    yield from _set_aside(found)
    yield from console.world_notes(world, setup.pattern.W)
    yield from blind_spots(setup, found)
    if callable(setup.settings.estimator):
        yield "your estimator's unknowns cannot be counted, so go by explained, not by trusted"
        return
    is_poor = ~found.trusted & (found.error_db > POOR_DB if found.error_db.numel() else False)
    if chance := int((~found.trusted & ~is_poor).sum()):
        yield f"{chance} of {len(found.trusted)} fit(s) are no better than chance could do"
    if missed := int(is_poor.sum()):
        yield (
            f"{missed} of {len(found.trusted)} fit(s) may have missed most of the channel, by "
            "their own expected error, and are not trusted; more pilots would show more of it"
        )


def _figure(y: Tensor, found: Estimate, units: str | None) -> bytes:
    """The first measurements, and the worst one."""
    from irs_torch.plots.readings import Shown, readings_figure
    from irs_torch.plots.style import render

    source, shown = source_of(found), []
    left_out = source.posterior.tensors.get("left_out", source.posterior.field[..., :0])
    left_out = source.shown(source.outer(left_out))
    y = y.abs() if y.is_complex() and not found.fitted.is_complex() else y
    for index in sorted({*range(min(_DRAWN - 1, len(y))), int(found.explained.argmin())}):
        arrays = (y, found.fitted, left_out, found.outliers, found.channel)
        rows = [x[index][None].flatten(0, -2) for x in arrays]
        # With shared axes, draw the row whose fitted amplitude varies most over the pilots.
        pick = (
            rows[1].abs().std(-1, correction=0).nan_to_num(0) * rows[0].isfinite().any(-1)
        ).argmax()
        read, fitted, predicted, aside, channel = (x[pick].cpu().numpy() for x in rows)
        verdict = "trusted" if found.trusted[index] else "not trusted"
        title = f"Measurement {index}: explained {found.explained[index]:.3f}, {verdict}"
        channel = channel.reshape(source.world.surface.rows, -1)
        shown.append(Shown(title, read, fitted, predicted, aside, channel))
    return render(readings_figure(shown, _UNITS.get(units or "", "amplitude")))


def _arrays(found: Estimate, best: Pattern, is_table: bool) -> dict[str, Tensor]:
    """What is saved. A table has a row for each user, and no room for a hop."""
    found = user_by_user(found) if is_table else found
    arrays = {k: x for k, x in vars(found).items() if k not in FIGURES}
    if (indices := best.state_indices) is not None:
        arrays["state_indices"] = indices.T.reshape(found.reflection.shape)
    arrays |= {k: getattr(found, k) for k in FIGURES if not (is_table and k in PER_CELL)}
    # Scripts that read the file expect the angles and the gains, even when there are none.
    return {k: x for k, x in arrays.items() if x.numel() or k in ("angles", "gains")}


def _hop_line(found: Estimate, path: Path) -> str:
    errors = _listed(found.hop_error_db[:_SHOWN], 1)
    return f"The hop, with an expected error of {errors} dB, is for --hop {path}"


def run(args: argparse.Namespace) -> int:
    source = captures.source(args)
    out = args.out or source.parent / f"{source.stem}_estimate.npz"
    to_bytes = writer_for(out)
    for path in filter(None, (out, args.setting)):
        check_writable(path)
    setup, y, frequencies_ghz, request = captures.read(args)
    world = setup.world
    asked = beams.request(args, setup, tuple(y.shape))
    if args.log_goal and args.measurements:
        raise InputError("--log-goal is for a log; drop it, or give that one file")
    with ProgressLine() as progress, torch.no_grad():
        found, name = estimate_in(setup, y, frequencies_ghz, progress=progress)
        readings = readings_of(y, setup)
        request = request._replace(goal=args.log_goal or request.goal)
        is_null, is_joint = request.goal == "null", "users" in setup.axes
        if setup.axes or request.goal != "gain":
            found = replayed(setup, readings, found, request)
        shared = beamform(found, **asked) if asked else None
    cells, found = found, user_by_user(found)
    if world.link.shares_hop:
        y, readings = y.flatten(0, 1), readings.flatten(0, 1)
    best, is_table = playing(world, found.reflection), out.suffix.lower() == ".csv"
    arrays = _arrays(cells, best, is_table)
    write(out, to_bytes({k: x.cpu().numpy() for k, x in arrays.items()}), overwrite=args.force)
    hop_path = hop_beside(out) if is_table else out
    has_hop = bool(cells.hop.numel() and (world.link.shares_hop or args.bs_paths))
    if has_hop and is_table:
        hop = {k: getattr(cells, k).cpu().numpy() for k in PER_CELL}
        write(hop_path, npz_bytes(hop), overwrite=args.force)
    if shared:
        if world.link.shares_hop:
            shared = Beams(*(x[0] for x in vars(shared).values()))
        best, path = playing(world, shared.reflection[None]), beams.path_beside(out)
        write(path, beams.file_bytes(path, shared, best), overwrite=args.force)
    elif is_joint:
        best = playing(world, found.reflection[:1])
    figure = out.with_name(f"{out.name}.png")
    write(figure, _figure(y, found, setup.settings.units), overwrite=True)
    if args.setting:
        by_ending = "opensourceris" if args.setting.suffix.lower() == ".txt" else None
        export(best, args.setting, format=args.format or by_ending, overwrite=args.force)

    print(f"{world.surface} elements, angles in {world.sector}")
    counted = f"{len(y)} measurement(s)"
    if world.link.shares_hop:
        counted += ", {1} user(s) in each of {0} cell(s)".format(*cells.paths.shape)
    print(f"{counted}, {name} estimator" + f"; the first {_SHOWN}:" * (len(y) > _SHOWN))
    print(_paths_table(found))
    if is_null:
        print(
            "The goal is a null, so the setting is the lowest; --log-goal gain gives the highest."
        )
    if is_joint:
        print(
            "Each user is a measurement. One setting serves them all, and the loss is its goal's."
        )
    if found.loss_db.numel():
        print(_setting_table(found, readings, is_null))
    for note in _notes(setup, readings, found):
        print(f"Note: {note}.")
    if shared:
        print(beams.table(shared, asked))
    elif (
        1 < len(y) == cells.paths.shape[-1] <= limits.USERS
        and world.link.names == ("antennas",)
        and world.receiver.combines(world.link)
    ):
        print(f"To serve all {len(y)} as users, with one setting and a precoder, add --power-db.")
    if (indices := best.state_indices) is not None and is_board(world.surface, world.states):
        print(f"The board's command for {'all' if shared else 'measurement 0'}:")
        print(board_lines(indices[:, :1].numpy(), world.surface), end="")
    print(f"Saved in {out}: {', '.join(arrays)}")
    if has_hop:
        print(_hop_line(cells, hop_path))
    if shared:
        print(f"Saved in {path}: {', '.join(vars(shared))}")
    print(
        f"Readings, predictions and a map: {figure}"
        + f"; best setting: {args.setting}" * bool(args.setting)
    )
    return 0
