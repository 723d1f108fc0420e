"""Drive a board and a meter, or a simulated pair, and leave the best setting on the board."""

import argparse
import math

from irs_torch.cli.devices import Session, setup_of
from irs_torch.experiments.beamforming import priorities
from irs_torch.lab.log.record import Record
from irs_torch.lab.request import Request
from irs_torch.lab.simulated import SimulatedBench
from irs_torch.lab.steering import LOSS_DB, Steering
from irs_torch.utils.errors import InputError


def _report(run: Steering, record: Record, is_greedy: bool, loss_db: float) -> None:
    found = None if is_greedy else run.estimate()
    reason = run.reason(float(found.loss_db), loss_db) if found else run.stop
    print(f"Stopped after {run.bench.taken} readings: {reason}.")
    if run.bench.taken == run.resumed:
        print("Nothing was read now, so the board's setting is the log's; raise --readings.")
    elif (row := run.final_row) and row.is_valid and row.users > 1:
        levels = (10 * row.y.abs().square().nanmean(1).log10()).tolist()
        each = ", ".join(f"{x:.1f} dB for user {user}" for user, x in enumerate(levels))
        print(f"The board's setting reads {each}.")
    elif row and not math.isnan(gain := (level := row.level_db) - record.mean_db("opening")):
        least = "at least " * (level >= run.ceiling_db - 1e-9)
        print(
            f"The board's setting reads {least}{level:.1f} dB, "
            f"{gain:+.1f} dB from the opening's mean."
        )
    if found:
        scatter = f"{100 * found.scatter:.0f}% of the channel is scatter"
        print(f"Expected loss {found.loss_db:.2f} dB; {scatter}.")
        if not found.trusted:
            print("Note: the fit is no better than chance could do; allow more readings.")


def _truth(bench: SimulatedBench) -> None:
    for index, user in enumerate(bench.users):
        now, most = user.truth_db()
        whose = f" for user {index}" * (len(bench.users) > 1)
        print(
            f"Simulated truth{whose}: {now:.1f} dB, "
            f"{most - now:.2f} dB below the highest of any setting."
        )


def run(args: argparse.Namespace) -> int:
    is_greedy = args.steer_method == "greedy"
    if is_greedy and args.follow:
        raise InputError("greedy flips do not follow; drop --follow, or --method")
    setup, request = setup_of(args), Request(args.steer_goal, args.weights, args.avoid)
    session = Session(args, setup, args.follow)
    devices, loss_db = session.devices, LOSS_DB if args.loss_db is None else args.loss_db
    steering = Steering(
        devices.send, devices.read, setup, args.readings, loss_db, request, args.follow, is_greedy
    )
    if (users := len(devices.users if args.simulate else args.meter)) > 1:
        priorities(request.weights, request.avoid, (users,), "cpu")
    about = {**request.words(), "method": args.steer_method}
    with session.driven(steering, about, f"Steering for {request.kind}") as record:
        if steering.final is not None:
            _report(steering, record, is_greedy, loss_db)
    if args.simulate:
        _truth(devices)
    return 0
