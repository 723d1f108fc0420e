"""Drive a board and a meter, or a simulated pair, and leave the best setting on the board."""

import argparse
import math

import torch

from irs_torch.cli.devices import devices_of, recorded, setup_of
from irs_torch.experiments.beamforming import priorities
from irs_torch.lab.log.record import Record
from irs_torch.lab.request import Request
from irs_torch.lab.simulated import SimulatedBench
from irs_torch.lab.steering import LOSS_DB, SETTLED, Steering
from irs_torch.utils.errors import InputError, warn


def _print_level(run: Steering, record: Record) -> None:
    """That of the final setting, if it was the last one read."""
    row = run.recent[-1]
    if row.index < run.resumed:
        print("Nothing was read now, so the board's setting is the log's; raise --readings.")
    elif row.is_valid and run.final is not None and torch.equal(row.setting, run.final):
        if row.users > 1:
            levels = 10 * row.y.abs().square().nanmean(1).log10()
            level = ", ".join(f"{x:.1f} dB for user {user}" for user, x in enumerate(levels))
        else:
            gain_db = run.level_db(row) - record.opening_db()
            gain = "" if math.isnan(gain_db) else f", {gain_db:+.1f} dB from the opening's mean"
            level = f"{run.level_db(row):.1f} dB{gain}"
        print(f"The board's setting reads {level}.")


def _report(run: Steering, record: Record) -> None:
    found = None if run.is_greedy else run.estimate()
    is_met = found and run.stop == SETTLED and found.loss_db < run.loss_db
    reason = f"the expected loss fell below {run.loss_db:g} dB" if is_met else run.stop
    print(f"Stopped after {run.bench.taken} readings: {reason}.")
    _print_level(run, record)
    if found:
        print(
            f"Expected loss {found.loss_db:.2f} dB; {found.scatter:.0%} of the channel is scatter."
        )
        if not found.trusted:
            warn("the fit is no better than chance could do; allow more readings")


def _print_truth(bench: SimulatedBench) -> None:
    for index, user in enumerate(bench.users):
        now, most = user.truth_db()
        whose = f" for user {index}" if bench.users[1:] else ""
        print(
            f"Simulated truth{whose}: {now:.1f} dB, "
            f"{most - now:.2f} dB below the highest of any setting."
        )


def run(args: argparse.Namespace) -> None:
    is_greedy = args.steer_method == "greedy"
    if is_greedy and args.follow:
        raise InputError("greedy flips do not follow; drop --follow, or --method")
    setup, request = setup_of(args), Request(args.steer_goal, args.weights, args.avoid)
    devices = devices_of(args, setup, args.follow)
    loss_db = LOSS_DB if args.loss_db is None else args.loss_db
    steering = Steering(
        devices.send, devices.read, setup, args.readings, loss_db, request, args.follow, is_greedy
    )
    users = len(devices.users if isinstance(devices, SimulatedBench) else args.meter)
    if users > 1:
        priorities(request.weights, request.avoid, (users,), "cpu")
    about = {**request._asdict(), "method": args.steer_method}
    with recorded(args, steering, devices, about, f"Steering for {request.goal}") as record:
        if steering.final is not None:
            _report(steering, record)
    if isinstance(devices, SimulatedBench):
        _print_truth(devices)
