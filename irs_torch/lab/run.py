"""A run on a bench: the check, the live loop, and the final setting (docs/lab/steering.md)."""

import math
from abc import ABC, abstractmethod
from collections import deque
from contextlib import suppress
from itertools import chain
from statistics import median_low

import torch
from torch import Tensor

from irs_torch.estimators.interface import Problem
from irs_torch.lab.bench import Bench, Row, Spent, key_of
from irs_torch.lab.check import check
from irs_torch.lab.frozen import FreezeTest
from irs_torch.lab.notes import note_clipping, note_fall
from irs_torch.live.loop import Loop
from irs_torch.live.served import Served
from irs_torch.live.still import FIRST_FIT
from irs_torch.optim.reflection import Goal
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.tensors import TINY
from irs_torch.utils.threads import threads_for

# The readings kept for the end: the proposed setting, the best one seen, and the better of them.
FINAL_READINGS = 3
# To count as better, a reading must lead by this many times the median gap between repeats.
_MARGIN = 2.0
# The latest readings, in which a frozen meter is looked for.
_RECENT = 512


class BenchRun(ABC):
    """Call it to drive the ``bench``. A subclass says how to search.

    ``stop`` says why the search ended, ``final`` is the setting left on the board, and ``resumed``
    counts the readings that an earlier run took. ``_seen`` holds each setting's readings; while
    following it stays empty, as they go out of date.
    """

    def __init__(
        self, bench: Bench, known: Problem, goal: Goal, opening: Tensor, follow: bool = False
    ) -> None:
        self.bench, self.follow = bench, follow
        self._begin(known, goal, opening)
        self._seen: dict[bytes, list[Row]] = {}
        self.recent: deque[Row] = deque(maxlen=_RECENT)
        self._freeze_test = FreezeTest(bench)
        self.stop, self.resumed = "", 0
        self.final: Tensor | None = None
        # The fit's own setting. Another one becomes the final one if it reads better.
        self._proposed: Tensor | None = None

    def _begin(self, known: Problem, goal: Goal, opening: Tensor) -> None:
        self._goal, self._opening = goal, opening
        self._loop = Loop(known, goal, opening, self.follow)
        self._user = self._loop.live[0]

    def _tell(self, row: Row) -> None:
        self._loop.tell(row.setting[None], row.y[None])

    def _absorb(self) -> None:
        """Move the bench's new rows to the loop."""
        while self.bench.rows:
            row = self.bench.rows.pop(0)
            self._tell(row)
            if row.is_valid:
                self.recent.append(row)
                if not self.follow:
                    self._seen.setdefault(row.key, []).append(row)

    def _take(self, setting: Tensor, stage: str) -> Row:
        row = self.bench.take(setting, stage)
        self._absorb()
        if stage != "final":
            self._test_meter()
        return row

    def _test_meter(self, is_urgent: bool = False) -> None:
        self._freeze_test(self.recent, is_urgent)
        self._absorb()

    def _step(self) -> None:
        if self._user.fit.is_lost:
            self._test_meter(is_urgent=True)
        searches = self._user.searches
        setting = self._loop.ask(self.bench.left - self.bench.reserve)[0]
        if self._user.searches > searches and not self.follow:
            warn("the channel changed, so the search began again; follow if the user moves")
            self.bench.mark_stale(self.rows)
            self._seen.clear()
        self._take(setting, self._user.stage)

    def _score(self, row: Row) -> float:
        return self._goal.score(row.y) if row.is_valid else -math.inf

    def level_db(self, row: Row) -> float:
        """The reading's score in dB. An array's values are combined as the goal weighs them."""
        return 20 * math.log10(max(abs(self._score(row)), TINY)) if row.is_valid else math.nan

    @property
    def rows(self) -> list[Row]:
        """The readings since the channel last changed, in their order."""
        return sorted(chain.from_iterable(self._seen.values()), key=lambda row: row.index)

    def _best_seen(self) -> Row | None:
        """Each setting is judged by its median reading, or by the worse of two."""
        valid = ([x for x in rows if x.is_valid] for rows in self._seen.values())
        medians = (sorted(rows, key=self._score)[(len(rows) - 1) // 2] for rows in valid if rows)
        return max(medians, key=self._score, default=None)

    def _read_opening(self) -> None:
        """The loop is told of these only once the check has marked any that are stale."""
        read = {x.key for x in self.bench.valid_rows}
        missing = [x for x in self._opening if key_of(x) not in read]
        for setting in missing[: max(0, FIRST_FIT - len(read))]:
            self.bench.take(setting, "opening")

    def _open(self) -> None:
        """The bench may already hold the rows of an earlier run."""
        bench = self.bench
        self.resumed, is_resumed = bench.taken, bool(bench.valid_rows)
        bench.reserve = FINAL_READINGS
        with suppress(Spent):
            self._read_opening()
            FreezeTest(bench)(bench.valid_rows[-_RECENT:])
            check(bench, self._opening, self._user.fit.known, is_resumed)
            bench.reserve *= 1 + bench.discard
            self._absorb()
            while self._user.queue:
                self._step()
        self._absorb()
        if len(self._user.recent) < FIRST_FIT * 2 // 3:
            raise InputError("the check left too few sound readings to steer by; allow more")

    def _margin(self) -> float:
        repeated = [rows for rows in self._seen.values() if len(rows) > 1]
        gaps = [abs(self._score(rows[0]) - self._score(rows[-1])) for rows in repeated]
        return _MARGIN * median_low(gaps or [0.0])

    def _finish(self, uses_model: bool, takes_all: bool) -> None:
        """Read the proposed setting, and keep it unless the best one seen reads clearly better.

        That one is read afresh, since the maximum of many noisy readings is biased upwards.
        With ``takes_all``, the rest of the reserve is spent on the final setting.
        """
        self._absorb()
        bench, seen = self.bench, self._best_seen()
        spare, bench.reserve, self._proposed = bench.reserve, 0, None
        if isinstance(self._goal, Served):
            self._user.fit.refitted(searches=False)
        final = self._user.best(self._goal)[0] if uses_model or not seen else seen.setting
        # What stays on the board if the budget ends before the comparison does.
        kept = seen.setting if seen and self._goal.sign > 0 else final
        if bench.taken == self.resumed and self.recent[-1].stage == "final":
            kept = self.recent[-1].setting
        try:
            last = first = self._take(final, "final")
            if seen and self._score(seen) > self._score(first):
                last = self._take(seen.setting, "final")
                if self._score(last) > self._score(first) + self._margin():
                    final, self._proposed = seen.setting, final
            kept = final
            while last.key != key_of(final) or (takes_all and 0 < bench.left < spare):
                last = self._take(final, "final")
        except Spent:
            self._absorb()
            bench.set(kept)
        self.final, bench.reserve = kept, spare

    def _rescue(self) -> None:
        """After an interruption: put the best setting so far on the board, with no reading."""
        self._absorb()
        seen = self.recent[-1] if self.follow and self.recent else self._best_seen()
        if not seen:
            return
        best = seen.setting
        if (self.follow or self._goal.sign < 0) and len(self._user.recent) >= FIRST_FIT:
            # A null's lowest reading is mostly noise. The interruption may have broken the fit.
            with suppress(Exception):
                best = self._user.best(self._goal)[0]
        self.bench.set(best)
        self.final = best

    @abstractmethod
    def _drive(self) -> None:
        """Search, and ``_finish``."""

    def _review(self) -> None:
        """Warn of what may have spoilt the result."""
        if self._goal.sign > 0 and self.bench.taken > self.resumed:
            note_fall([self._score(x) for x in self.rows], FINAL_READINGS)
            note_clipping({x: self.level_db(x) for x in self.rows}, self._user.ceiling.level)

    def __call__(self) -> None:
        """Whatever ends it, the best setting so far is left on the board."""
        with threads_for(self.bench.setup.world.surface.elements), torch.no_grad():
            try:
                self._open()
                self._drive()
            except BaseException:
                # The board may be what failed.
                with suppress(Exception):
                    self._rescue()
                raise
            self._review()
