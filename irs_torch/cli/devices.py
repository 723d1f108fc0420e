"""From the flags of a bench to its devices, real or simulated, and a logged run on them."""

import argparse
import math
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
from irs_torch.lab.simulated import SimulatedBench
from irs_torch.lab.steering import steering_setup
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


def _simulated(args: argparse.Namespace, given: Settings, has_surface: bool) -> Settings:
    if args.board or args.meter or args.query or args.reply:
        raise InputError("--simulate uses no devices; drop it, or the flags of the devices")
    implied = simulated.implied(quirks(args))
    if given.shared not in (None, implied.shared):
        raise InputError("the simulated meter has its own axes; drop --shared for --simulate-meter")
    if given.states or given.response:
        implied = replace(implied, bits=None)
    if not has_surface:
        response = response_of(given)
        implied |= settings_from(
            {} if given.given(Ends) or args.simulate == "horn" else simulated.PLACES
        )
        implied |= Dimensions(
            preset="opensourceris", elements=response.elements if response else None
        )
    return implied | given


def _real(args: argparse.Namespace, given: Settings, pattern: Pattern | None) -> Settings:
    if quirks(args):
        raise InputError("--simulate-board and --simulate-meter need a room; add --simulate clear")
    if not args.board or not args.meter:
        raise InputError("give --board and --meter, or try it with --simulate office")
    axes = ["users"] * (len(args.meter) > 1) + ["subcarriers"] * _asks_for_fields(args)
    is_coherent = _asks_for_fields(args) and not given.units
    implied = Settings(shared=axes or None, receiver="coherent" if is_coherent else None)
    if preset := _device("board", args.board[0], BOARDS)[0].preset:
        (rows, columns), response = parse_elements(PRESETS[preset].elements), response_of(given)
        elements = response.elements if response else f"{rows}x{columns * len(args.board)}"
        implied |= Dimensions(
            preset=None if pattern and pattern.settings else preset,
            elements=None if pattern or given.preset else elements,
        )
    return implied | given


def setup_of(args: argparse.Namespace) -> Setup:
    """A board of a known kind, an analyser's trace and the simulated bench bring settings."""
    given, path = arguments.given(args), getattr(args, "pattern", None)
    pattern = load_with(path, given) if path else None
    has_surface = bool(pattern or given.elements or given.preset)
    given = _simulated(args, given, has_surface) if args.simulate else _real(args, given, pattern)
    setup = steering_setup(pattern, given)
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


class Session:
    """``devices`` have ``send`` and ``read``."""

    def __init__(self, args: argparse.Namespace, setup: Setup, follow: bool = False) -> None:
        self._args, self._setup, self._follow = args, setup, follow
        settle_ms = _SETTLE_MS * (not args.simulate) if args.settle_ms is None else args.settle_ms
        self._settle_s = real("settle_ms", settle_ms, 0, 6e4) / 1000
        self.folder = args.out or Path(
            "checkpoints", time.strftime(f"{args.command}_%Y%m%d_%H%M%S")
        )
        self.devices: Any
        if args.simulate:
            self.devices = SimulatedBench(args.simulate, setup, follow, quirks(args))
        else:
            self.devices = Devices(args, setup)

    def _drive(self, run: BenchRun, log: LogFile, title: str) -> Record:
        """The readings so far are saved, however the run ends."""
        bench = run.bench
        bench.settle_s, bench.watcher = self._settle_s, (record := Record(log, run))
        log.resume(bench, WINDOW if self._follow else limits.LOG_ROWS)
        for row in bench.rows:
            record.keep(row)
        with ExitStack() as stack:
            if not self._args.simulate:
                self.devices.open(stack)
            if bench.taken:
                earlier = f"the {bench.taken} readings in {log.path}"
                print(f"Resuming after {earlier}; --force starts afresh.")
            signals = stack.enter_context(Signals())
            try:
                with record.line:
                    run()
            except NoReading:
                raise InputError(self.devices.failure) from None
            except KeyboardInterrupt as error:
                if run.final is not None:
                    print("The best setting so far is on the board.")
                if not self._follow:
                    raise
                run.stop = error.name if isinstance(error, Signalled) else "Ctrl-C"
            finally:
                signals.is_held = True
                if any(not math.isnan(x) for x in record.levels.values()):
                    saved = record.save(self._setup, title)
                    print(f"Saved in {log.path.parent}: {', '.join(saved)}")
        return record

    @contextmanager
    def driven(self, run: BenchRun, about: Mapping[str, str], title: str) -> Iterator[Record]:
        """The folder stays this run's own until the block ends."""
        args, seed = self._args, self._setup.settings.seed
        name = "_".join([args.simulate, str(seed), *quirks(args)]) if args.simulate else "real"
        with claimed(self.folder):
            log = LogFile(
                self.folder / "log.csv", self._setup, {**about, "bench": name}, args.force
            )
            yield self._drive(run, log, title)
