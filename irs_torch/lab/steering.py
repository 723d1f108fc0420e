"""Steer a real surface: send settings, read a meter, and leave the best one on the board."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from irs_torch.channels.scenario import Scenario
from irs_torch.config.board import states_of
from irs_torch.config.inherit import check_states
from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.scenario import scenario_of, with_implied
from irs_torch.config.settings import (
    FOR_BENCHES,
    GeometrySettings,
    Noise,
    Settings,
    Sharing,
    SurfaceSettings,
)
from irs_torch.estimators.board.search import BoardSearch
from irs_torch.estimators.interface import PER_ROW, Fit, Problem
from irs_torch.experiments.result import Estimate, Source, estimate_of
from irs_torch.experiments.setup import Setup, set_up
from irs_torch.lab.bench import Bench, Read, Send, state_indices
from irs_torch.lab.notes import board_search, note_board
from irs_torch.lab.opening import opening
from irs_torch.lab.request import Request
from irs_torch.lab.run import FINAL_READINGS, GREEDY_PASSES, BenchRun
from irs_torch.live.loop import NEW_SEARCH
from irs_torch.live.still import FIRST_FIT
from irs_torch.pattern import Pattern, to_pattern
from irs_torch.physics.forward import Draws
from irs_torch.physics.propagation.link import Link
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, choice, real, whole
from irs_torch.utils.tensors import REAL, linear_snr, phasor
from irs_torch.utils.threads import threads_for

LOSS_DB = 0.5
# The opening, the check's two readings, and the end.
FEWEST_READINGS = FIRST_FIT + 2 + FINAL_READINGS
# The width of the path search. Later readings mend a miss, so it is narrower than an estimate's.
_EFFORT = 12
# What the default budget allows for the opening, the check and the end.
_EXTRA = 64
# The readings by which the evidence tells one wiring from another.
_TELLING = 48


def steering_setup(pattern: Any, given: Settings) -> Setup:
    """The receiver reads power, unless the settings or a pattern's own say otherwise."""
    if "snapshots" in (axes := given.shared or []):
        raise InputError("steer shares users, antennas and subcarriers; average snapshots in read")
    given = replace(given, shared=None if given.shared is None else [])
    if pattern is None or given.units or not getattr(pattern, "settings", None):
        given = Settings(receiver="power") | given
    if pattern is not None:
        setup = set_up(to_pattern(pattern), given)
        check_states("the pattern", setup.pattern, setup.world.states)
    else:
        if not (given.elements or given.preset or given.response or given.channels is not None):
            raise InputError("the surface is not known; give a preset, elements or a pattern")
        world = scenario_of(settings := with_implied(given))
        W = torch.zeros(world.surface.elements, 0, dtype=torch.complex128)
        setup = Setup(Pattern(W=W, surface=world.surface), world, settings, given)
    if setup.world.link:
        raise InputError(
            "steer takes one reading a setting, unless shared names its axes; give that"
        )
    whole("elements, to steer,", setup.world.surface.elements, 1, limits.STEERED_ELEMENTS)
    return replace(setup, axes=axes)


def live_problem(setup: Setup) -> Problem:
    """What a run knows before its first reading. It assumes only a stated order or SNR."""
    world, given = setup.world, setup.given
    W = setup.pattern.W.to(world.device)[:, :0]
    noise = None if given.snr_db is None else 1 / linear_snr(given.snr_db)
    assumed = replace(world.assumed, paths=given.paths)
    known = Problem.of(W, world, assumed, noise, given.effort or _EFFORT)
    replace(known, W=W.new_zeros(len(W), FIRST_FIT)).orders("more elements")
    return known


def sending(send: Send, sends: str | None, setup: Setup) -> Send:
    """From a setting to what the user's ``send`` takes, in the order of the board's commands."""
    states, is_wired = setup.world.states, setup.world.wiring is not None
    default = "indices" if is_wired else "coefficients"
    if choice("sends", sends or default, ("coefficients", "indices")) == "indices":
        if not states:
            raise InputError("indices need a board with states; give bits or states")
        return lambda setting: send(state_indices(setting, setup))
    if not (is_wired and states):
        return send
    # The board's driver knows a state by the data sheet's coefficient, not by the measured one.
    told = states_of(replace(setup.settings, response=None))
    turns = 2 * math.pi / len(states.values) * torch.arange(len(states.values), dtype=REAL)
    nominal = told.coefficients() if told else phasor(turns)
    return lambda setting: send(nominal[state_indices(setting, setup)])


def _budget(world: Scenario, readings: int | None, follow: bool, is_greedy: bool) -> float:
    """By default, what three greedy passes over one-bit elements take. A log must hold it."""
    most = 2**62 if follow else min(limits.LOG_ROWS, limits.LOG_ENTRIES // world.surface.elements)
    if readings is not None:
        return whole("readings", readings, FEWEST_READINGS, most)
    changes = len(world.states.values) - 1 if is_greedy and world.states else 1
    passes = GREEDY_PASSES * changes * world.hardware.controls(world.surface.elements)
    return math.inf if follow else min(passes + _EXTRA, most)


def _linked(
    found: Fit, world: Scenario, axes: Sequence[str], shape: tuple[int, ...]
) -> tuple[Fit, Scenario]:
    """An array's values as the rows of a link, in which users stand for snapshots."""
    link = Link(tuple("snapshots" if x == "users" else x for x in axes), shape)
    order = link.to_rows(torch.arange(link.rows).view(1, *shape, 1)).flatten()
    rows = {k: x[:, order] for k, x in found.tensors.items() if k in PER_ROW}

    def sample(count: int, generator: torch.Generator | None) -> Draws:
        channel, direct = found.draw(count, generator)
        return channel[:, :, order], direct[:, :, order]

    return replace(found, **rows, sample=sample), replace(world, link=link)


class Steering(BenchRun):
    """A checked request. Call it to drive ``bench``."""

    def __init__(
        self,
        send: Send,
        read: Read,
        setup: Setup,
        readings: int | None,
        loss_db: float,
        request: Request,
        follow: bool,
        is_greedy: bool = False,
    ) -> None:
        world = setup.world
        self._setup, self._is_greedy = setup, is_greedy
        self._loss_db = real("loss_db", loss_db, 0, 100)
        bench = Bench(send, read, setup, _budget(world, readings, follow, is_greedy))
        W = setup.pattern.W.to(world.device)[:, : setup.pattern.opening]
        known = live_problem(setup)
        aim = request.goal(known, setup.axes, setup.settings.seed)
        settings = W.mH.resolve_conj()
        if len(settings) < FIRST_FIT:
            with threads_for(len(W)):
                settings = torch.cat([settings, opening(world, known)[len(settings) :]])
        super().__init__(bench, known, aim, settings, follow)

    def _read_opening(self) -> None:
        """The first reading tells how many users there are, which the goal must suit."""
        if self._setup.axes and not self.bench.rows:
            self._score(self.bench.take(self._opening[0], "opening"))
        super()._read_opening()

    def _board_search(self) -> BoardSearch | None:
        fit = self._user.fit.still()
        return board_search(fit) if fit and not self._is_greedy else None

    def _is_premature(self, loss_db: float) -> bool:
        """Also while too few readings of a one-bit board cast doubt on its wiring."""
        if super()._is_premature(loss_db):
            return True
        bench, states = self.bench, self._setup.world.states
        is_early = bench.taken < _TELLING and bench.left > NEW_SEARCH + bench.reserve
        if not (loss_db and is_early and states and len(states.values) == 2):
            return False
        return bool((search := self._board_search()) and search.suspects_wiring())

    def __call__(self) -> None:
        with threads_for(self._setup.world.surface.elements), torch.no_grad():
            self.drive(self._loss_db, self._is_greedy)
            if search := self._board_search():
                note_board(search)

    def estimate(self) -> Estimate:
        world = self._setup.world
        with threads_for(world.surface.elements), torch.no_grad():
            posterior = self.summary()
        if axes := self._setup.axes:
            posterior, world = _linked(posterior, world, axes, self.bench.shape)
        shown = world.receiver.display(0.0, self._setup.settings.units or "db")
        return estimate_of(Source(posterior, world, (), shown), None)


@takes(SurfaceSettings, GeometrySettings, Noise, Sharing, *FOR_BENCHES)
def steer(
    send: Send,
    read: Read,
    pattern: Any = None,
    *,
    readings: int | None = None,
    loss_db: float = LOSS_DB,
    goal: str = "gain",
    follow: bool = False,
    sends: str | None = None,
    weights: Any = None,
    avoid: Any = None,
    **settings: Any,
) -> Estimate:
    """Find the setting with the highest power, or with ``goal="null"`` the lowest, and leave it on.

    ``send`` gets physical coefficients (elements,), and returns once the board has them. ``read``
    returns one reading, or None if it was lost. ``pattern`` is the opening; by default one is
    designed. It stops once the expected loss is below ``loss_db``, or after ``readings``, checks
    included. With ``follow`` it tracks a moving channel until ``readings`` or Ctrl-C.
    ``sends`` is ``coefficients`` or ``indices`` of states, in the order of the board's commands;
    with a ``response`` the default is indices.

    ``read`` may return an array, whose axes ``shared`` names: ``users``, ``antennas`` or
    ``subcarriers``. The power is then summed over all, each user's times its ``weights``. With
    ``goal="min_rate"`` the weakest user counts. The signal is kept from the users in ``avoid``.

    >>> h, board = torch.exp(0.3j * torch.pi * torch.arange(32)), []
    >>> def dbm():
    ...     return 20 * (3 + (board[-1] * h).sum()).abs().log10() - 90
    >>> found = steer(board.append, dbm, elements=32, bits=2)
    >>> len(board) < 40, round(found.angles[0].item(), 2), round(dbm().item())
    (True, 0.3, -60)
    """
    setup = steering_setup(pattern, settings_from(settings))
    send = sending(send, sends, setup)
    run = Steering(
        send, read, setup, readings, loss_db, Request(goal, weights, avoid), bool(follow)
    )
    try:
        run()
    except KeyboardInterrupt:
        # That is how following ends.
        if not follow or run.final is None:
            raise
    return run.estimate()
