"""Steer a real surface: send settings, read a meter, and leave the best one on the board."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.settings import FOR_BENCHES, GeometrySettings, Noise, Sharing, SurfaceSettings
from irs_torch.estimators.interface import PER_ROW, Fit
from irs_torch.experiments.result import Estimate, Source, estimate_of
from irs_torch.experiments.setup import Setup
from irs_torch.lab.bench import Bench, Read, Send, Spent, key_of
from irs_torch.lab.frozen import REPLAYS
from irs_torch.lab.notes import board_search, note_board
from irs_torch.lab.opening import opening
from irs_torch.lab.request import Request
from irs_torch.lab.run import FINAL_READINGS, BenchRun
from irs_torch.lab.setup import live_problem, sending, steering_setup
from irs_torch.live.flips import greedy_flips
from irs_torch.live.loop import NEW_SEARCH
from irs_torch.live.still import FIRST_FIT
from irs_torch.physics.forward import Draws
from irs_torch.physics.propagation.link import Link
from irs_torch.utils import limits
from irs_torch.utils.errors import real, whole
from irs_torch.utils.threads import threads_for

LOSS_DB = 0.5
SETTLED = "the search had settled"
# The opening, the check's two readings, and the end.
FEWEST_READINGS = FIRST_FIT + 2 + FINAL_READINGS
GREEDY_PASSES = 3
# A run goes on if its last fit expects this many times the loss that it stopped at.
_RECONSIDER = 1.5
# What the default budget allows for the opening, the check and the end.
_EXTRA = 64
# The readings by which the evidence tells one wiring from another.
_TELLING = 48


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
    """Searches until a fit expects to lose less than ``loss_db``, or by greedy flips."""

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
        self.loss_db, self.is_greedy = real("loss_db", loss_db, 0, 100), is_greedy
        bench = Bench(send, read, setup, _budget(world, readings, follow, is_greedy))
        known = live_problem(setup)
        goal = request.goal_for(known, setup.axes, setup.settings.seed)
        settings = setup.pattern.W.to(world.device).mH.resolve_conj()[: setup.pattern.opening]
        if len(settings) < FIRST_FIT:
            settings = torch.cat([settings, opening(world, known)[len(settings) :]])
        super().__init__(bench, known, goal, settings, follow)

    def _read_opening(self) -> None:
        """The first reading tells how many users there are, which the goal must suit."""
        if self.bench.setup.axes and not self.bench.rows:
            self._score(self.bench.take(self._opening[0], "opening"))
        super()._read_opening()

    def _search(self) -> None:
        while self.bench.left > self.bench.reserve:
            # Do not stop on a fit of the opening alone: no reading has yet tested its beam.
            is_tested = self._user.fit.is_due and len(self._seen) > len(self._opening)
            may_stop = is_tested and self.loss_db > 0 and not self._user.is_in_doubt
            if may_stop and self._loop.loss_db(self._goal) < self.loss_db:
                self._test_meter(is_urgent=True)
                self.stop = SETTLED
                return
            if self.bench.left == self.bench.reserve + REPLAYS:
                self._test_meter(is_urgent=True)
            self._step()

    def _flip(self) -> None:
        """Greedy search from all zeros. A resumed run retraces its steps from the log."""
        hardware = self._goal.physics.hardware
        assert hardware.states
        known = {key: [x for x in rows if x.stage == "greedy"] for key, rows in self._seen.items()}

        def read(command: Tensor, _: int) -> Tensor:
            setting = hardware.setting(command[0])
            earlier = known.get(key_of(setting))
            row = earlier.pop(0) if earlier else self._take(setting, "greedy")
            return setting.real.new_tensor([self._score(row)])

        start = hardware.command(self._opening[:1]).zero_()
        greedy_flips(read, start, len(hardware.states.values), GREEDY_PASSES)
        self.stop = f"{GREEDY_PASSES} passes were done"

    def _is_premature(self) -> bool:
        """Whether the final readings, a fresh search for paths, or an early doubt of a one-bit
        board's wiring speak against having stopped.
        """
        bench, fit, states = self.bench, self._user.fit, self._goal.physics.hardware.states
        may_go_on = bench.left > NEW_SEARCH + bench.reserve and self.loss_db > 0
        if not may_go_on or self.is_greedy or self.follow or self.final is None:
            return False
        loss_db = self._goal.loss_db(fit.refitted(searches=True), self.final[None])
        if self._user.is_in_doubt or loss_db > _RECONSIDER * self.loss_db:
            return True
        is_early = bench.taken < _TELLING and states and len(states.values) == 2
        search = board_search(fit) if is_early else None
        return bool(search and search.suspects_wiring())

    def _drive(self) -> None:
        search = self._flip if self.is_greedy else self._search
        while not self.stop or self._is_premature():
            self.stop = "the budget was spent"
            with suppress(Spent):
                search()
            self._finish(uses_model=not self.is_greedy, takes_all=not self.loss_db)

    def _review(self) -> None:
        super()._review()
        if not self.is_greedy:
            note_board(self._user.fit)

    def estimate(self) -> Estimate:
        """The last fit, with the setting left on the board and its expected loss."""
        assert self.final is not None
        setup, world = self.bench.setup, self.bench.setup.world
        with threads_for(world.surface.elements), torch.no_grad():
            found, posterior = self._loop.summary(), self._user.fit.posterior()
            loss_db = self._goal.loss_db(posterior, self.final[None])
            if self._proposed is not None:
                # A setting that read better loses no more than the one that it beat.
                loss_db = loss_db.minimum(self._goal.loss_db(posterior, self._proposed[None]))
        found = replace(found, reflection=self.final[None], loss_db=loss_db)
        if setup.axes:
            found, world = _linked(found, world, setup.axes, self.bench.shape)
        shown = world.receiver.display(0.0, setup.settings.units or "db")
        return estimate_of(Source(found, world, (), shown), None)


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
    request = Request(goal, weights, avoid)
    run = Steering(
        sending(send, sends, setup), read, setup, readings, loss_db, request, bool(follow)
    )
    try:
        run()
    except KeyboardInterrupt:
        # That is how following ends.
        if not follow or run.final is None:
            raise
    return run.estimate()
