"""From the flags of a bench to its devices, real or simulated, and a logged run on them."""

import argparse
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from copy import copy
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from irs_torch.cli import arguments
from irs_torch.config.board import load_with, response_of
from irs_torch.config.keywords import settings_from
from irs_torch.config.settings import Dimensions, Ends, Settings
from irs_torch.experiments.setup import Setup
from irs_torch.lab import simulated
from irs_torch.lab.bench import NoReading, state_indices
from irs_torch.lab.boards import BOARDS, Board
from irs_torch.lab.log.file import LogFile, claimed
from irs_torch.lab.log.record import Record
from irs_torch.lab.meters import METERS, Meter
from irs_torch.lab.replies import Replies, Traces
from irs_torch.lab.run import BenchRun
from irs_torch.lab.setup import steering_setup
from irs_torch.lab.simulated import SimulatedBench
from irs_torch.live.follow import WINDOW
from irs_torch.pattern import Pattern
from irs_torch.physics.hardware import tiles_of
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, real
from irs_torch.utils.names import PRESETS, parse_elements
from irs_torch.utils.signals import Signalled, Signals

Kind = TypeVar("Kind")
_SETTLE_MS = 50.0


def _device(flag: str, text: str, kinds: Mapping[str, Kind]) -> tuple[Kind, str]:
    kind, _, address = text.partition(":")
    if kind.lower() not in kinds or not address:
        forms = " or ".join(f"{name}:ADDRESS" for name in kinds)
        raise InputError(f"--{flag} must be {forms}, not {text!r}")
    return kinds[kind.lower()], address


def quirks(args: argparse.Namespace) -> list[str]:
    return sorted({*(args.simulate_board or ()), *(args.simulate_meter or ())})


def _asks_for_fields(args: argparse.Namespace) -> bool:
    """An analyser's SDATA is a trace of real and imaginary parts."""
    return any("SDAT" in query.upper() for query in args.query or ())


def _simulated(args: argparse.Namespace, given: Settings, pattern: Pattern | None) -> Settings:
    """What the simulated bench implies."""
    if args.board or args.meter or args.query or args.reply:
        raise InputError("--simulate uses no devices; drop it, or the flags of the devices")
    implied = simulated.implied(quirks(args))
    if given.shared not in (None, implied.shared):
        raise InputError("the simulated meter has its own axes; drop --shared for --simulate-meter")
    if given.states or given.response:
        implied = replace(implied, bits=None)
    if pattern or given.elements or given.preset:
        return implied
    if not given.given(Ends) and args.simulate != "horn":
        implied |= settings_from(simulated.GEOMETRY)
    response = response_of(given)
    elements = response.elements if response else None
    return implied | Dimensions(preset="opensourceris", elements=elements)


def _real(args: argparse.Namespace, given: Settings, pattern: Pattern | None) -> Settings:
    """What several meters, an analyser's trace and a board of a known kind imply."""
    if quirks(args):
        raise InputError("--simulate-board and --simulate-meter need a room; add --simulate clear")
    if not args.board or not args.meter:
        raise InputError("give --board and --meter, or try it with --simulate office")
    implied = Settings(shared=["users"] if args.meter[1:] else None)
    if _asks_for_fields(args):
        axes = [*(implied.shared or ()), "subcarriers"]
        implied = Settings(shared=axes, receiver=None if given.units else "coherent")
    if preset := _device("board", args.board[0], BOARDS)[0].preset:
        (rows, columns), response = parse_elements(PRESETS[preset].elements), response_of(given)
        elements = response.elements if response else f"{rows}x{columns * len(args.board)}"
        implied |= Dimensions(
            preset=None if pattern and pattern.settings else preset,
            elements=None if pattern or given.preset else elements,
        )
    return implied


def setup_of(args: argparse.Namespace) -> Setup:
    given, path = arguments.given(args), getattr(args, "pattern", None)
    pattern = load_with(path, given) if path else None
    implied = _simulated if args.simulate else _real
    setup = steering_setup(pattern, implied(args, given, pattern) | given)
    if not setup.world.states:
        raise InputError("a board takes states, not any phase; give --bits or --states")
    if units := setup.world.receiver.units:
        setup = setup.telling(units=setup.settings.units or units[0])
        if args.simulate and setup.settings.units != "db":
            raise InputError("the simulated meter reads dBm; drop --units")
    return setup


def _tile(args: argparse.Namespace, setup: Setup) -> tuple[int, int]:
    """The shape of one board. Boards of no known shape stand side by side."""
    surface, count, states = setup.world.surface, len(args.board), setup.world.states
    rows, columns = surface.rows, max(1, surface.columns // count)
    for name in filter(None, [_device("board", x, BOARDS)[0].preset for x in args.board]):
        rows, columns = parse_elements(PRESETS[name].elements)
        own = 2 ** PRESETS[name].bits
        if states and len(states.values) != own:
            raise InputError(f"this board has {own} states; drop --bits, or mend --states")
    is_ragged = surface.rows % rows or surface.columns % columns
    if is_ragged or surface.elements != count * rows * columns:
        raise InputError(
            f"{count} board(s) of {rows}x{columns} do not tile {surface} elements; "
            "give --board once for each, and --elements for all together"
        )
    return rows, columns


def _meters(args: argparse.Namespace) -> list[tuple[type[Meter], str, str | None]]:
    """Each meter's kind, address and query."""
    meters, queries = [_device("meter", x, METERS) for x in args.meter], args.query or []
    asked = sum(kind.takes_query for kind, _ in meters)
    if len(set(meters)) < len(meters) and len(set(queries)) < 2:
        raise InputError("--meter names one meter twice; name each once, or give each a --query")
    if queries and not asked:
        raise InputError("--query is for a visa meter; drop it, or add it to the command")
    if asked > 1 and len(queries) not in (0, 1, asked):
        raise InputError("give --query once for all visa meters, or once for each in turn")
    # For one meter the last one holds, as with any other flag.
    turns = cycle(queries[-asked:])
    return [(kind, x, next(turns, None) if kind.takes_query else None) for kind, x in meters]


def _replies(args: argparse.Namespace, setup: Setup) -> Replies:
    """Several meters are the first of the shared axes, and the points of a reply are the next."""
    axes = setup.axes[1:] if args.meter[1:] else setup.axes
    if len(axes) > 1 or (args.meter[1:] and not setup.axes):
        raise InputError(
            "--shared must name an axis for several meters, and one for a reply's points; "
            "give those, or steer from Python"
        )
    words = args.reply or (["re", "im"] if _asks_for_fields(args) else [])
    is_guessed = args.units is None and not getattr(args, "pattern", None)
    return (Traces if axes else Replies)(setup.settings.units, words, is_guessed, args.datatype)


class Devices:
    """Real boards and meters. ``failure`` says why the last reading was lost."""

    def __init__(self, args: argparse.Namespace, setup: Setup) -> None:
        self._args, self._setup, self._tile = args, setup, _tile(args, setup)
        self._timeout_s = real("timeout_s", args.timeout_s, 0.01, 3600)
        self._named, self._replies = _meters(args), _replies(args, setup)
        self._meters: list[Meter] = []
        self._boards: list[Board] = []
        self.failure = ""

    def open(self, stack: ExitStack) -> None:
        for kind, address, query in self._named:
            meter = stack.enter_context(closing(kind(address, self._timeout_s, query)))
            meter.replies = copy(self._replies)
            self._meters.append(meter)
        for board, address in (_device("board", x, BOARDS) for x in self._args.board):
            self._boards.append(stack.enter_context(closing(board(address, self._timeout_s))))

    def send(self, setting: Tensor) -> None:
        states = state_indices(setting, self._setup).view(self._setup.world.surface.rows, -1)
        for board, tile in zip(self._boards, tiles_of(states.numpy(), self._tile), strict=True):
            board.set(tile)

    def read(self) -> Any:
        values = [meter.read() for meter in self._meters]
        if lost := [i for i, x in enumerate(values) if x is None]:
            self.failure = f"the meter {self._args.meter[lost[0]]} {self._meters[lost[0]].failure}"
        elif len(set(map(np.shape, values))) > 1:
            self.failure = "the meters give different numbers of points; set them alike"
        elif not all(board.holds() for board in self._boards):
            self.failure = "the meter was read while the board reset; check the board's power"
        else:
            self.failure = "the meter's replies are out of its range, or differ in length; check it"
            return np.array(values) if values[1:] else values[0]
        return None


def devices_of(
    args: argparse.Namespace, setup: Setup, walks: bool = False
) -> Devices | SimulatedBench:
    """Both kinds have ``send`` and ``read``. Real ones are opened last, by ``recorded``."""
    real("settle_ms", args.settle_ms or 0, 0, 6e4)
    if args.simulate:
        return SimulatedBench(args.simulate, setup, walks, quirks(args))
    return Devices(args, setup)


def _drive(run: BenchRun, devices: Any, record: Record, title: str) -> None:
    """The readings so far are saved, however the run ends."""
    with Signals() as signals:
        try:
            with record.line:
                run()
        except NoReading:
            raise InputError(devices.failure) from None
        except KeyboardInterrupt as error:
            if run.final is not None:
                print("The best setting so far is on the board.")
            if not run.follow:
                raise
            run.stop = error.name if isinstance(error, Signalled) else "Ctrl-C"
        finally:
            signals.is_held = True
            record.save(title)


@contextmanager
def recorded(
    args: argparse.Namespace, run: BenchRun, devices: Any, about: Mapping[str, Any], title: str
) -> Iterator[Record]:
    """Drive the run with a log. Its folder stays locked until the block ends."""
    bench, seed = run.bench, run.bench.setup.settings.seed
    folder = args.out or Path("checkpoints", time.strftime(f"{args.command}_%Y%m%d_%H%M%S"))
    name = "_".join([args.simulate, str(seed), *quirks(args)]) if args.simulate else "real"
    usual_ms = 0 if args.simulate else _SETTLE_MS
    bench.settle_s = (usual_ms if args.settle_ms is None else args.settle_ms) / 1000
    with claimed(folder):
        log = LogFile(folder / "log.csv", bench, {**about, "bench": name}, args.force)
        log.resume(WINDOW if run.follow else limits.LOG_ROWS)
        bench.watcher = record = Record(log, run)
        with ExitStack() as stack:
            if not args.simulate:
                devices.open(stack)
            if bench.taken:
                print(
                    f"Resuming after the {bench.taken} readings in {log.path}; "
                    "--force starts afresh."
                )
            _drive(run, devices, record, title)
        yield record
