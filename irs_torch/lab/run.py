"""A run on a bench: the check, the live loop, and the final setting (docs/lab/steering.md)."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from irs_torch.adaptive.flips import greedy_flips
from irs_torch.adaptive.follow import WINDOW
from irs_torch.adaptive.live import FIRST_FIT, LiveFit
from irs_torch.adaptive.loop import NEW_SEARCH, Loop
from irs_torch.core.errors import InputError, warn
from irs_torch.estimators.interface import Knowledge, Summary
from irs_torch.lab.bench import Bench, Row, Spent
from irs_torch.lab.check import check
from irs_torch.scenario.goals import Goal

# The readings kept for the end: the proposed setting, the best one seen, and the better of them.
FINAL_READINGS = 3
# One reading beats another by this many times the typical gap between two of one setting.
_MARGIN = 2.0
# A link has fallen if it ends this far below the best median of so many readings in a row.
_FALL_DB, _HELD = 3.0, 7
# A run goes on if its last fit expects this many times the loss that it stopped at.
_RECONSIDER = 1.5
GREEDY_PASSES = 3


def _key(setting: Tensor) -> bytes:
    return bytes((setting + 0.0).cpu().numpy().tobytes())


class BenchRun:
    """``stop`` says why the search ended. ``final`` is the setting left on the board.

    While following, earlier readings are outdated, so none counts as seen.
    """

    def __init__(
        self, bench: Bench, known: Knowledge, goal: Goal, opening: Tensor, follow: bool
    ) -> None:
        self.bench, self._goal, self._opening, self._follow = bench, goal, opening, follow
        self._loop = Loop(known, goal, opening, follow)
        self._user = self._loop.live[0]
        self._seen: dict[bytes, list[Row]] = {}
        self._latest: Row | None = None
        self.stop = ""
        self.final: Tensor | None = None

    def _absorb(self) -> None:
        """Tell the loop the bench's rows."""
        while self.bench.rows:
            row = self.bench.rows.pop(0)
            self._loop.tell(row.setting[None], row.y[None])
            if row.is_valid:
                self._latest = row
                if not self._follow:
                    self._seen.setdefault(_key(row.setting), []).append(row)

    def _take(self, setting: Tensor, stage: str) -> Row:
        row = self.bench.take(setting, stage)
        self._absorb()
        return row

    def _step(self) -> None:
        searches = self._user.searches
        setting = self._loop.ask(self.bench.left - self.bench.reserve)[0]
        if self._user.searches > searches and not self._follow:
            warn("the channel changed, so the search began again; follow if the user moves")
            self.bench.condemn(list(chain.from_iterable(self._seen.values())))
            self._seen.clear()
        self._take(setting, self._user.stage)

    def _score(self, row: Row) -> float:
        return self._goal.sign * float(row.y.abs()) if row.is_valid else -math.inf

    def _typical(self, rows: list[Row]) -> Row:
        """Of a setting's readings, the median; the worse of two."""
        return sorted(rows, key=self._score)[(len(rows) - 1) // 2]

    def _best_seen(self) -> Row | None:
        return max(map(self._typical, self._seen.values()), key=self._score, default=None)

    def _open(self) -> None:
        """The bench may already hold the rows of an earlier run."""
        bench = self.bench
        bench.rows = bench.rows[-WINDOW:] if self._follow else bench.rows
        bench.reserve, read = FINAL_READINGS, {_key(x.setting) for x in bench.rows if x.is_valid}
        missing = [x for x in self._opening if _key(x) not in read]
        with suppress(Spent):
            # The loop is told of these only once the check has marked any that are stale.
            for setting in missing[: max(0, FIRST_FIT - len(read))]:
                bench.take(setting, "opening")
            check(bench, self._opening, bool(read))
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
            # A fit of the opening alone is not judged: no reading has yet tested its beam.
            is_judged = self._user.fit.is_due and len(self._seen) > len(self._opening)
            is_judged = is_judged and loss_db > 0 and not self._user.is_in_doubt
            if is_judged and self._loop.loss_db(self._goal) < loss_db:
                self.stop = f"the expected loss fell below {loss_db:g} dB"
                return
            self._step()

    def _flip(self) -> None:
        """From the first state. A resumed run retraces its steps from the readings that it has."""
        hardware = self._goal.physics.hardware
        assert hardware.states
        known = {key: [x for x in rows if x.stage == "greedy"] for key, rows in self._seen.items()}

        def read(command: Tensor, _: int) -> Tensor:
            earlier = known.get(_key(setting := hardware.setting(command[0])))
            row = earlier.pop(0) if earlier else self._take(setting, "greedy")
            return setting.real.new_tensor([self._score(row)])

        start = hardware.command(self._opening[:1]).zero_()
        greedy_flips(read, start, len(hardware.states.values), GREEDY_PASSES)
        self.stop = f"{GREEDY_PASSES} passes were done"

    def _margin(self) -> float:
        repeated = [rows for rows in self._seen.values() if len(rows) > 1]
        gaps = sorted(abs(self._score(rows[0]) - self._score(rows[-1])) for rows in repeated)
        return _MARGIN * gaps[(len(gaps) - 1) // 2] if gaps else 0.0

    def _note_fall(self) -> None:
        """For a slow fall, which the fit takes for drift, and one too late to search again."""
        rows = sorted(chain.from_iterable(self._seen.values()), key=lambda row: row.index)
        if self._goal.sign < 0 or len(rows) < _HELD:
            return
        sizes = torch.stack([row.y.abs() for row in rows])
        held = sizes.unfold(0, _HELD, 1).median(1).values.max()
        now = sizes[-FINAL_READINGS:].max()
        fall_db = float(20 * (held / now).log10())
        if fall_db > _FALL_DB and held - now > _MARGIN * sizes.diff().abs().median():
            warn(
                f"the link fell by {fall_db:.0f} dB during the run, so the setting may be "
                "outdated; steer afresh, or follow if the user or the room moves"
            )

    def _finish(self, uses_model: bool, takes_all: bool) -> None:
        """Read the proposed setting, and keep it unless the best one seen reads clearly better.

        That one is read afresh, since the maximum of many noisy readings is biased upwards.
        """
        self._absorb()
        bench, seen = self.bench, self._best_seen()
        spare, bench.reserve = bench.reserve, 0
        final = self._user.best(self._goal)[0] if uses_model or not seen else seen.setting
        kept = seen.setting if seen and self._goal.sign > 0 else final
        try:
            last = first = self._take(final, "final")
            if seen and self._score(seen) > self._score(first):
                last = self._take(seen.setting, "final")
                is_better = self._score(last) > self._score(first) + self._margin()
                final = seen.setting if is_better else final
            kept = final
            while _key(last.setting) != _key(final) or (takes_all and 0 < bench.left < spare):
                last = self._take(final, "final")
        except Spent:
            self._absorb()
            bench.set(kept)
        self.final, bench.reserve = kept, spare

    def _is_premature(self, loss_db: float) -> bool:
        """Whether the final readings, or a fresh search for paths, speak against having stopped."""
        fit, may_go_on = self._user.fit, self.bench.left > NEW_SEARCH + self.bench.reserve
        if not (loss_db and may_go_on and isinstance(fit, LiveFit) and self.final is not None):
            return False
        loss = self._goal.loss_db(fit.searched(), self.final[None])
        return self._user.is_in_doubt or float(loss) > _RECONSIDER * loss_db

    def _rescue(self) -> None:
        """After an interruption: put the best setting so far on the board, with no reading."""
        self._absorb()
        seen = self._best_seen() or self._latest
        if not seen:
            return
        best = seen.setting
        if (self._follow or self._goal.sign < 0) and len(self._user.recent) >= FIRST_FIT:
            # A null's lowest reading is mostly noise. The interruption may have broken the fit.
            with suppress(Exception):
                best = self._user.best(self._goal)[0]
        self.bench.set(best)
        self.final = best

    def drive(self, loss_db: float, is_greedy: bool) -> None:
        """Whatever ends it, the best setting so far is left on the board."""
        try:
            self._open()
            while not self.stop or self._is_premature(loss_db * (not is_greedy)):
                self.stop = "the budget was spent"
                with suppress(Spent):
                    self._flip() if is_greedy else self._search(loss_db)
                self._finish(not is_greedy, not loss_db)
            self._note_fall()
        except BaseException:
            # The board may be what failed.
            with suppress(Exception):
                self._rescue()
            raise

    @property
    def level_db(self) -> float:
        """What the final setting last read; NaN if it was not read."""
        rows = [self._latest] if self._latest else []
        key = None if self.final is None else _key(self.final)
        rows = self._seen.get(key or b"") or [x for x in rows if _key(x.setting) == key]
        return rows[-1].level_db if rows else math.nan

    def summary(self) -> Summary:
        """With the final setting as its own."""
        assert self.final is not None
        found, final = self._loop.summary(), self.final[None]
        loss = self._goal.loss_db(self._user.fit.posterior(), final)
        return replace(found, fit=found.fit._replace(reflection=final), loss_db=loss)
