"""Drive a board and a meter, or a simulated pair, and leave the best setting on the board."""

import argparse
import math
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from torch import Tensor

from irs_torch.adaptive.follow import WINDOW
from irs_torch.cli import arguments
from irs_torch.core import limits
from irs_torch.core.errors import InputError, real
from irs_torch.core.parsing import parse_elements
from irs_torch.core.signals import Signalled, Signals
from irs_torch.lab import simulated
from irs_torch.lab.bench import NoReading
from irs_torch.lab.boards import BOARDS, Tiles
from irs_torch.lab.log import LogFile, state_indices
from irs_torch.lab.log.journal import claimed
from irs_torch.lab.log.record import Record
from irs_torch.lab.meters import METERS
from irs_torch.lab.replies import Replies
from irs_torch.lab.steer import LOSS_DB, Steering, steering_setup
from irs_torch.model.hardware.presets import PRESETS
from irs_torch.settings.places import DISTANCES, NORMALISED, PHYSICAL
from irs_torch.settings.resolve import load_with
from irs_torch.tasks.setup import Setup

Kind = TypeVar("Kind")
_SETTLE_MS = 50.0


def _device(flag: str, text: str, kinds: Mapping[str, Kind]) -> tuple[Kind, str]:
    kind, _, address = text.partition(":")
    if kind.lower() not in kinds or not address:
        forms = " or ".join(f"{name}:ADDRESS" for name in kinds)
        raise InputError(f"--{flag} must be {forms}, not {text!r}")
    return kinds[kind.lower()], address


def _setup(args: argparse.Namespace) -> Setup:
    """A board of a known kind, and the simulated bench, bring settings of their own."""
    given = arguments.given(args)
    pattern = load_with(args.pattern, given) if args.pattern else None
    has_surface = pattern or given.keys() & {"elements", "preset"}
    if args.simulate:
        if args.board or args.meter or args.query or args.reply:
            raise InputError("--simulate uses no devices; drop it, or the flags of the devices")
        if not has_surface:
            has_places = given.keys() & {*PHYSICAL, *DISTANCES, *NORMALISED}
            given = {"preset": "opensourceris"} | ({} if has_places else simulated.PLACES) | given
    elif not args.board or not args.meter:
        raise InputError("give --board and --meter, or try it with --simulate office")
    elif preset := _device("board", args.board[0], BOARDS)[0].preset:
        rows, columns = parse_elements(PRESETS[preset]["elements"])
        if not (pattern and pattern.settings):
            given = {"preset": preset} | given
        if not has_surface:
            given["elements"] = f"{rows}x{columns * len(args.board)}"
    setup = steering_setup(pattern, given)
    if not setup.world.states:
        raise InputError("a board takes states, not any phase; give --bits or --states")
    if units := setup.world.receiver.units:
        setup.values.setdefault("units", units[0])
        if args.simulate and setup.values["units"] != "db":
            raise InputError("the simulated meter reads dBm; drop --units")
    return setup


def _tile(args: argparse.Namespace, setup: Setup) -> tuple[int, int]:
    """The shape of one board. Boards of no known shape stand side by side."""
    surface, count, states = setup.world.surface, len(args.board), setup.world.states
    presets = {_device("board", x, BOARDS)[0].preset for x in args.board} - {None}
    rows, columns = surface.rows, max(1, surface.columns // count)
    for preset in (PRESETS[x] for x in presets if x):
        rows, columns = parse_elements(preset["elements"])
        if states and len(states.values) != 2 ** preset["bits"]:
            raise InputError(
                f"this board has {2 ** preset['bits']} states; drop --bits, or mend --states"
            )
    if (
        surface.rows % rows
        or surface.columns % columns
        or surface.elements != count * rows * columns
    ):
        raise InputError(
            f"{count} board(s) of {rows}x{columns} do not tile {surface} elements; "
            "give --board once for each, and --elements for all together"
        )
    return rows, columns


class _Devices:
    """They are opened last, once all else is known to be sound."""

    def __init__(self, args: argparse.Namespace, setup: Setup) -> None:
        self._args, self._setup, self._shape = args, setup, _tile(args, setup)
        self._timeout_s = real("timeout_s", args.timeout_s, 0.01, 3600)
        self._meter = _device("meter", args.meter, METERS)
        is_guessed = args.units is None and not args.pattern
        self.replies = Replies(setup.values.get("units"), args.reply or (), is_guessed)

    def open(self, stack: ExitStack) -> None:
        kind, address = self._meter
        self.meter = kind(address, self._timeout_s, self._args.query)
        self.meter.replies = self.replies
        stack.callback(self.meter.close)
        boards = []
        for board, address in (_device("board", x, BOARDS) for x in self._args.board):
            boards.append(board(address, self._timeout_s))
            stack.callback(boards[-1].close)
        self._tiles = Tiles(boards, self._shape)

    def send(self, setting: Tensor) -> None:
        states = state_indices(setting, self._setup).numpy()
        self._tiles.set(states.reshape(self._setup.world.surface.rows, -1))

    def read(self) -> complex | None:
        value = self.meter.read(self._setup.world.receiver.likelihood.parts)
        if value is None or self._tiles.holds():
            return value
        self.meter.failure = "was read while the board reset; check the board's power"
        return None


def _report(run: Steering, record: Record, is_greedy: bool, loss_db: float) -> None:
    found = None if is_greedy else run.estimate()
    reason = run.reason(float(found.loss_db), loss_db) if found else run.stop
    print(f"Stopped after {run.bench.taken} readings: {reason}.")
    level, opening = run.level_db, record.mean_db("opening")
    if run.bench.taken == run.resumed:
        print("Nothing was read now, so the board's setting is the log's; raise --readings.")
    elif not math.isnan(gain := level - opening):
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


def _drive(
    args: argparse.Namespace, setup: Setup, steering: Steering, log: LogFile, devices: Any
) -> Record:
    """Whatever ends it, what there is gets saved."""
    bench = steering.bench
    bench.watcher = record = Record(log, 1 if args.steer_goal == "gain" else -1)
    log.resume(bench, WINDOW if args.follow else limits.LOG_ROWS)
    for row in bench.rows:
        record.keep(row)
    with ExitStack() as stack:
        if not args.simulate:
            devices.open(stack)
            devices.replies.checks_pairs = not any(row.is_valid for row in bench.rows)
        if bench.taken:
            print(
                f"Resuming after the {bench.taken} readings in {log.path}; --force starts afresh."
            )
        signals = stack.enter_context(Signals())
        try:
            with record.line:
                steering()
        except NoReading:
            raise InputError(f"the meter {devices.meter.failure}") from None
        except KeyboardInterrupt as error:
            if steering.final is not None:
                print("The best setting so far is on the board.")
            if not args.follow:
                raise
            steering.stop = error.name if isinstance(error, Signalled) else "Ctrl-C"
        finally:
            signals.is_held = True
            if any(not math.isnan(x) for x in record.levels.values()):
                saved = record.save(steering, setup, f"Steering for {args.steer_goal}")
                print(f"Saved in {log.path.parent}: {', '.join(saved)}")
    return record


def run(args: argparse.Namespace) -> int:
    is_greedy = args.steer_method == "greedy"
    if is_greedy and args.follow:
        raise InputError("greedy flips do not follow; drop --follow, or --method")
    setup = _setup(args)
    settle_ms = _SETTLE_MS * (not args.simulate) if args.settle_ms is None else args.settle_ms
    settle_s = real("settle_ms", settle_ms, 0, 6e4) / 1000
    folder = args.out or Path("checkpoints", time.strftime("steer_%Y%m%d_%H%M%S"))
    about = {"goal": args.steer_goal, "method": args.steer_method}
    about["bench"] = f"{args.simulate}_{setup.values['seed']}" if args.simulate else "real"
    devices: Any
    if args.simulate:
        devices = simulated.SimulatedBench(args.simulate, setup, args.follow)
    else:
        devices = _Devices(args, setup)
    loss_db = LOSS_DB if args.loss_db is None else args.loss_db
    steering = Steering(
        devices.send,
        devices.read,
        setup,
        args.readings,
        loss_db,
        args.steer_goal,
        args.follow,
        is_greedy,
    )
    steering.bench.settle_s = settle_s
    with claimed(folder):
        log = LogFile(folder / "log.csv", setup, about, args.force)
        record = _drive(args, setup, steering, log, devices)
    if steering.final is not None:
        _report(steering, record, is_greedy, loss_db)
    if args.simulate:
        now, most = devices.truth_db()
        print(
            f"Simulated truth: {now:.1f} dB, {most - now:.2f} dB below the highest of any setting."
        )
    return 0
