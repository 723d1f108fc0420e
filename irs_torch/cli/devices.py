"""From the flags of a bench to its settings and its devices, real or simulated."""

import argparse
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from irs_torch.cli import arguments
from irs_torch.config.places import DISTANCES, NORMALISED, PHYSICAL
from irs_torch.config.presets import PRESETS
from irs_torch.config.resolve import load_with
from irs_torch.config.world import response_of
from irs_torch.experiments.setup import Setup
from irs_torch.lab import simulated
from irs_torch.lab.bench import state_indices
from irs_torch.lab.boards import BOARDS, Tiles
from irs_torch.lab.meters import METERS, Meter
from irs_torch.lab.replies import Replies
from irs_torch.lab.steer import steering_setup
from irs_torch.lab.traces import Traces
from irs_torch.utils.errors import InputError, real
from irs_torch.utils.names import parse_elements

Kind = TypeVar("Kind")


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


def _simulated(
    args: argparse.Namespace, given: dict[str, Any], has_surface: bool
) -> dict[str, Any]:
    if args.board or args.meter or args.query or args.reply:
        raise InputError("--simulate uses no devices; drop it, or the flags of the devices")
    implied = simulated.implied(quirks(args))
    if given.get("shared", implied.get("shared")) != implied.get("shared"):
        raise InputError("the simulated meter has its own axes; drop --shared for --simulate-meter")
    if given.keys() & {"states", "response"}:
        implied.pop("bits", None)
    if not has_surface:
        has_places = given.keys() & {*PHYSICAL, *DISTANCES, *NORMALISED}
        implied = {"preset": "opensourceris"} | ({} if has_places else simulated.PLACES) | implied
        if response := response_of(given):
            implied["elements"] = response.elements
    return implied | given


def _real(args: argparse.Namespace, given: dict[str, Any]) -> dict[str, Any]:
    if quirks(args):
        raise InputError("--simulate-board and --simulate-meter need a room; add --simulate clear")
    if not args.board or not args.meter:
        raise InputError("give --board and --meter, or try it with --simulate office")
    axes = ["users"] * (len(args.meter) > 1) + ["subcarriers"] * _asks_for_fields(args)
    implied: dict[str, Any] = {"shared": axes} if axes else {}
    if _asks_for_fields(args) and "units" not in given:
        implied["receiver"] = "coherent"
    return implied | given


def setup_of(args: argparse.Namespace) -> Setup:
    """A board of a known kind, an analyser's trace and the simulated bench bring settings."""
    given, path = arguments.given(args), getattr(args, "pattern", None)
    pattern = load_with(path, given) if path else None
    has_surface = bool(pattern or given.keys() & {"elements", "preset"})
    given = _simulated(args, given, has_surface) if args.simulate else _real(args, given)
    if not args.simulate and (preset := _device("board", args.board[0], BOARDS)[0].preset):
        rows, columns = parse_elements(PRESETS[preset]["elements"])
        if not (pattern and pattern.settings):
            given = {"preset": preset} | given
        if not has_surface:
            response = response_of(given)
            shape = f"{rows}x{columns * len(args.board)}"
            given["elements"] = response.elements if response else shape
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


class Devices:
    """They are opened last, once all else is known to be sound.

    Several meters are the first of the shared axes, and the points of a reply are the next.
    """

    def __init__(self, args: argparse.Namespace, setup: Setup) -> None:
        self._args, self._setup, self._shape = args, setup, _tile(args, setup)
        self._timeout_s = real("timeout_s", args.timeout_s, 0.01, 3600)
        self._kinds = [_device("meter", x, METERS) for x in args.meter]
        if len(set(self._kinds)) < len(self._kinds) and len(set(args.query or ())) < 2:
            raise InputError(
                "--meter names one meter twice; name each once, or give each a --query"
            )
        self._queries = self._each_query(args.query or [])
        points = len(setup.values["shared"]) - (len(args.meter) > 1)
        if points not in (0, 1):
            raise InputError(
                "--shared must name an axis for several meters, and one for a reply's points; "
                "give those, or steer from Python"
            )
        is_guessed = args.units is None and not getattr(args, "pattern", None)
        words = args.reply or ["re", "im"] * _asks_for_fields(args)
        told = setup.values.get("units"), words, is_guessed
        self._replies = [
            Traces(*told, args.datatype) if points else Replies(*told) for _ in args.meter
        ]
        self._meters: list[Meter] = []
        self.failure = ""

    def _each_query(self, queries: list[str]) -> list[str | None]:
        asked = [kind.takes_query for kind, _ in self._kinds]
        if queries and not any(asked):
            raise InputError("--query is for a visa meter; drop it, or add it to the command")
        # For one meter the last one holds, as with any other flag.
        queries = queries[-1:] if sum(asked) == 1 else queries
        if len(queries) not in (0, 1, sum(asked)):
            raise InputError("give --query once for all visa meters, or once for each in turn")
        turns = iter(queries * len(asked))
        return [next(turns, None) if is_asked else None for is_asked in asked]

    def open(self, stack: ExitStack) -> None:
        each = zip(self._kinds, self._queries, self._replies, strict=True)
        for (kind, address), query, replies in each:
            self._meters.append(meter := kind(address, self._timeout_s, query))
            meter.replies = replies
            stack.callback(meter.close)
        boards = []
        for board, address in (_device("board", x, BOARDS) for x in self._args.board):
            boards.append(board(address, self._timeout_s))
            stack.callback(boards[-1].close)
        self._tiles = Tiles(boards, self._shape)

    def send(self, setting: Tensor) -> None:
        states = state_indices(setting, self._setup).numpy()
        self._tiles.set(states.reshape(self._setup.world.surface.rows, -1))

    def read(self) -> Any:
        parts, is_one = self._setup.world.receiver.likelihood.parts, len(self._meters) == 1
        values = [meter.read(parts) for meter in self._meters]
        if lost := [i for i, x in enumerate(values) if x is None]:
            name = "" if is_one else f"{self._args.meter[lost[0]]} "
            self.failure = f"the meter {name}{self._meters[lost[0]].failure}"
        elif len(set(map(np.shape, values))) > 1:
            self.failure = "the meters give different numbers of points; set them alike"
        elif not self._tiles.holds():
            self.failure = "the meter was read while the board reset; check the board's power"
        else:
            self.failure = "the meter's replies are out of its range, or differ in length; check it"
            return values[0] if is_one else np.array(values)
        return None
