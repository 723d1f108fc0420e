"""Estimate channels from a file of readings, and find the setting that steers the surface."""

import argparse
import math
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from irs_torch.cli import beams, captures, console, diagnose
from irs_torch.cli.diagnose import LISTED, SHOWN
from irs_torch.experiments.beamforming import beamform
from irs_torch.experiments.estimation import estimate_in, readings_of
from irs_torch.experiments.result import FIGURES, PER_CELL, Estimate, source_of, user_by_user
from irs_torch.experiments.setup import Setup
from irs_torch.io.export import export, hop_beside, writer_for
from irs_torch.io.files import check_writable, write
from irs_torch.io.opensourceris import board_lines, is_board
from irs_torch.lab.log.replay import replayed
from irs_torch.optim.beamforming.search import Beams
from irs_torch.pattern import Pattern, playing
from irs_torch.utils import terminal
from irs_torch.utils.tensors import power
from irs_torch.utils.terminal import ProgressLine

_DRAWN = 3
_UNITS = {"db": "dB", "power": "power"}


def _listed(values: Tensor, decimals: int) -> str:
    return ", ".join(f"{x:.{decimals}f}" for x in values.reshape(-1))


def _polar(gain: Tensor) -> list[str]:
    """Over shared axes, a gain is shown by its RMS."""
    if gain.ndim:
        return [f"{power(gain).mean().sqrt():.4g}", "-"]
    return [f"{gain.abs():.4g}", f"{gain.angle().rad2deg():z.1f}" if gain.is_complex() else "-"]


def _paths_table(found: Estimate) -> str:
    # What else may be known of a path, with its decimals.
    more = [
        ("azimuth deg", found.azimuth_deg, 1),
        ("elevation deg", found.elevation_deg, 1),
        ("distance m", found.distance_m, 2),
        ("bs angle", found.bs_angles, 4),
        ("delay ns", 1e9 * found.delays_s, 1)
        if found.delays_s.numel()
        else ("delay", found.delays, 4),
    ]
    known = {title: (x, decimals) for title, x, decimals in more if x.numel()}
    rows = [
        ["measurement", "path", "angle psi", "gain", "phase deg", *known, "explained", "trusted"]
    ]
    for i, direct in enumerate(found.direct[:SHOWN]):
        verdict = f"{found.explained[i]:.3f}", "yes" if found.trusted[i] else "NO"
        rows.append([str(i), "direct", "-", *_polar(direct), *["-"] * len(known), *verdict])
        for path in range(min(LISTED, int(found.paths[i]))):
            cells = [_listed(found.angles[i, path], 4), *_polar(found.gains[i, ..., path])]
            cells += [_listed(x[i, path], decimals) for x, decimals in known.values()]
            rows.append([str(i), str(path + 1), *cells, "", ""])
    return terminal.table(rows)


def _setting_table(found: Estimate, readings: Tensor, is_null: bool) -> str:
    """The gain is the setting's expected power over the readings' mean in watts, outliers aside."""
    read = readings.abs().square().masked_fill(found.outliers, math.nan).flatten(1).nanmean(1)
    gains = (source_of(found).posterior.power_db - 10 * read.log10()).nan_to_num(0, 0, 0)
    columns = {
        "measurement": map(str, range(len(readings))),
        "expected gain dB": (f"{x:z.1f}" for x in gains),
        "expected loss dB": (f"{x:.2f}" for x in found.loss_db),
        "scatter %": (f"{100 * x:.0f}" for x in found.scatter),
        "outliers": (f"{x.sum()}" for x in found.outliers),
        "expected error dB": (f"{x:z.1f}" for x in found.error_db),
    }
    rows = [list(columns), *islice(zip(*columns.values(), strict=True), SHOWN)]
    loss = "above the meter's noise" if is_null else "below the best that there is"
    about = f"Gain: the best setting over the mean reading. Loss: {loss}."
    return f"{terminal.table(rows)}\n{about} Error: the channel's NMSE."


def _report(setup: Setup, readings: Tensor, found: Estimate, is_null: bool) -> None:
    print(_paths_table(found))
    if is_null:
        print(
            "The goal is a null, so the setting is the lowest; --log-goal gain gives the highest."
        )
    if "users" in setup.axes:
        print(
            "Each user is a measurement. One setting serves them all, and the loss is its goal's."
        )
    if found.loss_db.numel():
        print(_setting_table(found, readings, is_null))
    diagnose.note_readings(setup, readings, found)
    console.note_world(setup.world, setup.pattern.W)
    diagnose.note_unseen(setup, found)
    diagnose.note_trust(setup, found)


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


def _frequencies(given: list[float], setup: Setup, y: Tensor) -> Any:
    """Those of --frequencies-ghz. Two stand for the first and the last."""
    axes = setup.world.link.axes
    if len(given) == 2 and "subcarriers" in axes:
        return np.linspace(given[0], given[1], y.shape[1 + axes.index("subcarriers")])
    return given


def run(args: argparse.Namespace) -> None:
    source = Path(args.measurements or args.pattern)
    out = args.out or source.parent / f"{source.stem}_estimate.npz"
    is_table = out.suffix.lower() == ".csv"
    # Refuse a name or a place before the work.
    writer_for(out)
    for path in filter(None, (out, args.setting)):
        check_writable(path)
    setup, y, frequencies_ghz, request = captures.read(args)
    if args.frequencies_ghz:
        frequencies_ghz = _frequencies(args.frequencies_ghz, setup, y)
    world, request = setup.world, request._replace(goal=args.log_goal or request.goal)
    asked = beams.request(args, setup, tuple(y.shape))
    with ProgressLine() as progress, torch.no_grad():
        cells, name = estimate_in(setup, y, frequencies_ghz, progress=progress)
        readings = readings_of(y, setup)
        if setup.axes or request.goal != "gain":
            cells = replayed(setup, readings, cells, request)
        shared = beamform(cells, **asked) if asked else None
    found, counted = user_by_user(cells), f"{len(y)} measurement(s)"
    if world.link.shares_hop:
        counted = f"{y.shape[1]} user(s) in each of {len(y)} cell(s)"
        y, readings = y.flatten(0, 1), readings.flatten(0, 1)
        shared = shared and Beams(*(x[0] for x in vars(shared).values()))

    best = playing(world, found.reflection)
    files = {out: _arrays(cells, best, is_table)}
    has_hop = bool(cells.hop.numel() and (world.link.shares_hop or args.bs_paths))
    if has_hop and is_table:
        files[hop_beside(out)] = {k: getattr(cells, k) for k in PER_CELL}
    if shared:
        best = playing(world, shared.reflection[None])
        files[out.with_stem(f"{out.stem}_beams")] = beams.arrays(shared, best, is_table)
    elif "users" in setup.axes:
        best = playing(world, found.reflection[:1])
    for path, arrays in files.items():
        data = writer_for(path)({k: x.cpu().numpy() for k, x in arrays.items()})
        write(path, data, overwrite=args.force)
    figure = out.with_name(f"{out.name}.png")
    write(figure, _figure(y, found, setup.settings.units), overwrite=True)
    if args.setting:
        by_ending = "opensourceris" if args.setting.suffix.lower() == ".txt" else None
        export(best, args.setting, format=args.format or by_ending, overwrite=args.force)

    print(f"{world.surface} elements, angles in {world.sector}")
    print(f"{counted}, {name} estimator" + (f"; the first {SHOWN}:" if len(y) > SHOWN else ""))
    _report(setup, readings, found, request.goal == "null")
    if shared:
        beams.print_table(shared, asked)
    if best.state_indices is not None and is_board(world.surface, world.states):
        print(f"The board's command for {'all' if shared else 'measurement 0'}:")
        print(board_lines(best.state_indices[:, :1].numpy(), world.surface), end="")
    for path, arrays in files.items():
        print(f"Saved in {path}: {', '.join(arrays)}")
    if has_hop:
        errors, path = _listed(cells.hop_error_db[:SHOWN], 1), hop_beside(out) if is_table else out
        print(f"The hop, with an expected error of {errors} dB, is for --hop {path}")
    setting = f"; best setting: {args.setting}" if args.setting else ""
    print(f"Readings, predictions and a map: {figure}{setting}")
