"""A run on a bench: the check, the live loop, and the final setting (docs/lab/steering.md)."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from itertools import chain

from torch import Tensor

from irs_torch.estimators.interface import Fit, Problem
from irs_torch.lab.bench import Bench, Row, Spent, key_of
from irs_torch.lab.check import REPLAYS, Repetition, check
from irs_torch.lab.notes import note_clipping, note_fall
from irs_torch.lab.opening import beams
from irs_torch.live.flips import greedy_flips
from irs_torch.live.loop import NEW_SEARCH, Loop
from irs_torch.live.served import Served
from irs_torch.live.still import FIRST_FIT
from irs_torch.optim.reflection import Goal
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.tensors import TINY

# The readings kept for the end: the proposed setting, the best one seen, and the better of them.
FINAL_READINGS = 3
# To count as better, a reading must lead by this many times the median gap between repeats.
_MARGIN = 2.0
# A run goes on if its last fit expects this many times the loss that it stopped at.
_RECONSIDER = 1.5
GREEDY_PASSES = 3


class BenchRun(ABC):
    """``stop`` says why the search ended. ``final`` is the setting left on the board, and
    ``resumed`` counts the readings that an earlier run took.

    ``_seen`` holds each setting's readings. While following it stays empty, as they go out of date.
    """

    def __init__(
        self, bench: Bench, known: Problem, goal: Goal, opening: Tensor, follow: bool
    ) -> None:
        self.bench, self._follow = bench, follow
        self._begin(known, goal, opening)
        self._seen: dict[bytes, list[Row]] = {}
        self._latest: Row | None = None
        self._meters: dict[int, Repetition] = {}
        self.stop, self.resumed = "", 0
        self.final: Tensor | None = None
        # The fit's own setting, if another one read better and became the final one.
        self._proposed: Tensor | None = None
        self._has_settled = False

    def _begin(self, known: Problem, goal: Goal, opening: Tensor) -> None:
        self._goal, self._opening = goal, opening
        self._loop = Loop(known, goal, opening, self._follow)
        self._user = self._loop.live[0]

    def _tell(self, row: Row) -> None:
        self._loop.tell(row.setting[None], row.y[None])

    def _absorb(self) -> None:
        """Move the bench's new rows to the loop."""
        while self.bench.rows:
            self._tell(row := self.bench.rows.pop(0))
            if row.is_valid:
                self._latest = row
                for user in range(row.users):
                    self._meters.setdefault(user, Repetition(self.bench, user=user)).add(row)
                if not self._follow:
                    self._seen.setdefault(row.key, []).append(row)

    def _take(self, setting: Tensor, stage: str) -> Row:
        row = self.bench.take(setting, stage)
        self._absorb()
        if stage != "final":
            self._test_meter()
        return row

    def _test_meter(self, is_urgent: bool = False) -> None:
        for meter in self._meters.values():
            meter.test(is_urgent)
        self._absorb()

    def _step(self) -> None:
        if self._user.fit.is_lost:
            self._test_meter(is_urgent=True)
        searches = self._user.searches
        setting = self._loop.ask(self.bench.left - self.bench.reserve)[0]
        if self._user.searches > searches and not self._follow:
            warn("the channel changed, so the search began again; follow if the user moves")
            self.bench.condemn(list(chain.from_iterable(self._seen.values())))
            self._seen.clear()
        self._take(setting, self._user.stage)

    def _score(self, row: Row) -> float:
        return self._goal.score(row.y) if row.is_valid else -math.inf

    def _typical(self, rows: list[Row]) -> Row:
        """Of a setting's readings, the median; the worse of two."""
        return sorted(rows, key=self._score)[(len(rows) - 1) // 2]

    def _best_seen(self) -> Row | None:
        sound = filter(None, ([x for x in rows if x.is_valid] for rows in self._seen.values()))
        return max(map(self._typical, sound), key=self._score, default=None)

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
            sound = bench.valid_rows
            for user in range(sound[-1].users if sound else 0):
                Repetition(bench, sound, user).test()
            check(bench, self._opening, lambda: beams(self._user.fit.known), is_resumed)
            bench.reserve *= 1 + bench.discard
            self._absorb()
            while self._user.queue:
                self._step()
        self._absorb()
        if len(self._user.recent) < FIRST_FIT * 2 // 3:
            raise InputError("the check left too few sound readings to steer by; allow more")

    def _search(self, loss_db: float) -> None:
        """Until the budget is spent, or a fit expects to lose less than ``loss_db``."""
        while self.bench.left > self.bench.reserve:
            # Do not stop on a fit of the opening alone: no reading has yet tested its beam.
            is_judged = self._user.fit.is_due and len(self._seen) > len(self._opening)
            is_judged = is_judged and loss_db > 0 and not self._user.is_in_doubt
            if is_judged and self._loop.loss_db(self._goal) < loss_db:
                self._test_meter(is_urgent=True)
                self._has_settled = True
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
            earlier = known.get(key_of(setting := hardware.setting(command[0])))
            row = earlier.pop(0) if earlier else self._take(setting, "greedy")
            return setting.real.new_tensor([self._score(row)])

        start = hardware.command(self._opening[:1]).zero_()
        greedy_flips(read, start, len(hardware.states.values), GREEDY_PASSES)
        self.stop = f"{GREEDY_PASSES} passes were done"

    def _margin(self) -> float:
        repeated = [rows for rows in self._seen.values() if len(rows) > 1]
        gaps = sorted(abs(self._score(rows[0]) - self._score(rows[-1])) for rows in repeated)
        return _MARGIN * gaps[(len(gaps) - 1) // 2] if gaps else 0.0

    def _finish(self, uses_model: bool, takes_all: bool) -> None:
        """Read the proposed setting, and keep it unless the best one seen reads clearly better.

        That one is read afresh, since the maximum of many noisy readings is biased upwards.
        """
        self._absorb()
        bench, seen = self.bench, self._best_seen()
        spare, bench.reserve = bench.reserve, 0
        if isinstance(self._goal, Served):
            self._user.fit.refitted(searches=False)
        final = self._user.best(self._goal)[0] if uses_model or not seen else seen.setting
        kept = seen.setting if seen and self._goal.sign > 0 else final
        if bench.taken == self.resumed and self._latest and self._latest.stage == "final":
            # A run that cannot read leaves the setting that the log ended on.
            kept = self._latest.setting
        self._proposed = None
        try:
            last = first = self._take(final, "final")
            if seen and self._score(seen) > self._score(first):
                last = self._take(seen.setting, "final")
                is_better = self._score(last) > self._score(first) + self._margin()
                final, self._proposed = (seen.setting, final) if is_better else (final, None)
            kept = final
            while last.key != key_of(final) or (takes_all and 0 < bench.left < spare):
                last = self._take(final, "final")
        except Spent:
            self._absorb()
            bench.set(kept)
        self.final, bench.reserve = kept, spare

    def _is_premature(self, loss_db: float) -> bool:
        """Whether the final readings, or a fresh search for paths, speak against having stopped."""
        fit, may_go_on = self._user.fit, self.bench.left > NEW_SEARCH + self.bench.reserve
        if not (loss_db and may_go_on) or self._follow or self.final is None:
            return False
        loss = self._goal.loss_db(fit.refitted(searches=True), self.final[None])
        return self._user.is_in_doubt or float(loss) > _RECONSIDER * loss_db

    def _rescue(self) -> None:
        """After an interruption: put the best setting so far on the board, with no reading."""
        self._absorb()
        seen = self._best_seen() or self._latest
        if not seen or not (seen.is_valid or self._follow):
            return
        best = seen.setting
        if (self._follow or self._goal.sign < 0) and len(self._user.recent) >= FIRST_FIT:
            # A null's lowest reading is mostly noise. The interruption may have broken the fit.
            with suppress(Exception):
                best = self._user.best(self._goal)[0]
        self.bench.set(best)
        self.final = best

    @abstractmethod
    def __call__(self) -> None:
        """Drive the bench."""

    def drive(self, loss_db: float, is_greedy: bool) -> None:
        """Whatever ends it, the best setting so far is left on the board."""
        try:
            self._open()
            while not self.stop or self._is_premature(loss_db * (not is_greedy)):
                self.stop, self._has_settled = "the budget was spent", False
                with suppress(Spent):
                    self._flip() if is_greedy else self._search(loss_db)
                self._finish(not is_greedy, not loss_db)
            if self._goal.sign > 0 and self.bench.taken > self.resumed:
                note_fall(list(map(self._score, rows := self.rows)), FINAL_READINGS)
                note_clipping(rows, self.ceiling_db)
        except BaseException:
            # The board may be what failed.
            with suppress(Exception):
                self._rescue()
            raise

    @property
    def rows(self) -> list[Row]:
        """The readings since the channel last changed, in their order."""
        return sorted(chain.from_iterable(self._seen.values()), key=lambda row: row.index)

    @property
    def sign(self) -> int:
        return self._goal.sign

    def level_db(self, row: Row) -> float:
        """The reading's score in dB. An array's values are combined as the goal weighs them."""
        if not row.is_valid:
            return math.nan
        return 20 * math.log10(max(abs(self._score(row)), TINY))

    @property
    def final_row(self) -> Row | None:
        """The final setting's last reading, if it was read since the run was resumed."""
        rows = [self._latest] if self._latest else []
        key = None if self.final is None else key_of(self.final)
        rows = self._seen.get(key or b"") or [x for x in rows if x.key == key]
        return rows[-1] if rows and rows[-1].index >= self.resumed else None

    @property
    def ceiling_db(self) -> float:
        return 20 * math.log10(self._user.ceiling.level)

    def summary(self) -> Fit:
        """The last fit, with the setting left on the board and its expected loss."""
        assert self.final is not None
        found, final = self._loop.summary(), self.final[None]
        loss = self._goal.loss_db(posterior := self._user.fit.posterior(), final)
        if self._proposed is not None:
            loss = loss.minimum(self._goal.loss_db(posterior, self._proposed[None]))
        return replace(found, reflection=final, loss_db=loss)

    def reason(self, expected_db: float, loss_db: float) -> str:
        """Why it ended, in words that agree with the loss that the last fit expects."""
        if not self._has_settled:
            return self.stop
        if expected_db < loss_db:
            return f"the expected loss fell below {loss_db:g} dB"
        if expected_db < _RECONSIDER * loss_db:
            return f"the expected loss came near {loss_db:g} dB"
        return "the search had settled, though the last fit is less sure; resume to go on"
