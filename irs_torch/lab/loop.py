"""One run: the opening and the check, a search, and the final setting (docs/lab/steering.md)."""

import math
from collections import deque
from contextlib import suppress
from itertools import chain, product

import torch
from torch import Tensor

from irs_torch.adaptive.follow import WINDOW, Follower
from irs_torch.adaptive.goals import Goal
from irs_torch.adaptive.live import FIRST_FIT, LivePosterior
from irs_torch.core.errors import InputError, warn
from irs_torch.estimators.interface import Posterior
from irs_torch.lab.bench import Bench, Row, Spent
from irs_torch.lab.check import check

# The readings kept for the end: the proposed setting, the best one seen, and the better of them.
FINAL_READINGS = 3
# One reading beats another by this many times the typical gap between two of one setting.
_MARGIN = 2.0
# The latest settings, from which a null's descent may start.
_RECENT = 64
# A link has fallen if it ends this far below the best median of so many readings in a row.
_FALL_DB, _HELD = 3.0, 7
GREEDY_PASSES = 3


def _key(setting: Tensor) -> bytes:
    return bytes((setting + 0.0).cpu().numpy().tobytes())


class Loop:
    """``stop`` says why the search ended. ``final`` is the setting left on the board.

    While following, earlier readings are outdated, so none counts as seen.
    """

    def __init__(self, bench: Bench, goal: Goal, opening: Tensor, follow: bool) -> None:
        self._bench, self._goal, self._opening, self._follow = bench, goal, opening, follow
        self._tracker = Follower(goal.known, goal) if follow else LivePosterior(goal.known)
        self._recent: deque[Tensor] = deque(maxlen=_RECENT)
        self._seen: dict[bytes, list[Row]] = {}
        self._latest: Row | None = None
        self._inlier = 1.0
        self.stop = "the budget was spent"
        self.final: Tensor | None = None

    def _absorb(self) -> None:
        """Hand the bench's rows to the posterior, and note the chance that the last is sound."""
        while self._bench.rows:
            row = self._bench.rows.pop(0)
            self._inlier = self._tracker.update(row.setting, row.y)
            if row.is_valid:
                self._latest = row
                self._recent.append(row.setting)
                if not self._follow:
                    self._seen.setdefault(_key(row.setting), []).append(row)

    def _take(self, setting: Tensor, stage: str) -> Row:
        row = self._bench.take(setting, stage)
        self._absorb()
        return row

    def _score(self, row: Row) -> float:
        return self._goal.sign * float(row.y.abs()) if row.is_valid else -math.inf

    def _typical(self, rows: list[Row]) -> Row:
        """Of a setting's readings, the median; the worse of two."""
        return sorted(rows, key=self._score)[(len(rows) - 1) // 2]

    def _best_seen(self) -> Row | None:
        return max(map(self._typical, self._seen.values()), key=self._score, default=None)

    def _proposed(self) -> Tensor:
        return self._goal.best(self._tracker.belief(), torch.stack(list(self._recent)))

    def _fill(self, count: int) -> None:
        """Play the opening's settings that have not been read, until so many have."""
        read = {_key(row.setting) for row in self._bench.rows if row.is_valid}
        missing = [x for x in self._opening if _key(x) not in read]
        for setting in missing[: max(0, count - len(read))]:
            self._bench.take(setting, "opening")

    def open(self) -> None:
        """The bench may already hold the rows of an earlier run."""
        bench, is_resumed = self._bench, any(row.is_valid for row in self._bench.rows)
        bench.rows = bench.rows[-WINDOW:] if self._follow else bench.rows
        bench.reserve = FINAL_READINGS
        with suppress(Spent):
            self._fill(FIRST_FIT)
            check(bench, self._opening, is_resumed)
            bench.reserve *= 1 + bench.discard
            self._fill(len(self._opening))
        self._absorb()
        if len(self._recent) < FIRST_FIT * 2 // 3:
            raise InputError("the check left too few sound readings to steer by; allow more")

    def adapt(self, loss_db: float) -> None:
        """Until the budget is spent, or a fit expects to lose less than ``loss_db``."""
        goal, tracker = self._goal, self._tracker
        while self._bench.left > self._bench.reserve:
            if isinstance(tracker, Follower) and tracker.is_lost:
                tracker.restart()
                for setting in self._opening[:FIRST_FIT]:
                    self._take(setting, "opening")
            # A fit of the opening alone has not been put to the test.
            is_tested = len(self._seen) > len(self._opening)
            is_judged = isinstance(tracker, LivePosterior) and tracker.is_due and is_tested
            belief = tracker.belief()
            if is_judged and loss_db and goal.loss_db(belief, self._proposed()) < loss_db:
                self.stop = f"the expected loss fell below {loss_db:g} dB"
                return
            setting = goal.probe(belief, torch.stack(list(self._recent)))
            self._take(setting, "search")
            # A doubtful value is read twice more, since two cannot outvote each other.
            for _ in range(2 * (self._inlier < 0.5)):
                self._take(setting, "again")

    def flip(self) -> None:
        """Greedy flips, from the first state: try each change, and keep those that read better."""
        hardware = self._goal.known.hardware
        assert hardware.states
        values = hardware.states.entries(self._opening.device).conj().resolve_conj()
        states = torch.zeros(hardware.controls(self._opening.shape[1]), dtype=torch.int64)
        # A resumed run retraces its steps from the readings that it has.
        known = {key: [x for x in rows if x.stage == "greedy"] for key, rows in self._seen.items()}

        def read(states: Tensor) -> float:
            setting = hardware.groups.spread(values[states]) if hardware.groups else values[states]
            earlier = known.get(_key(setting))
            return self._score(earlier.pop(0) if earlier else self._take(setting, "greedy"))

        best = read(states)
        for _, control in product(range(GREEDY_PASSES), range(len(states))):
            for state in ((states[control] + torch.arange(1, len(values))) % len(values)).tolist():
                trial = states.index_fill(0, torch.tensor(control), state)
                if (score := read(trial)) > best:
                    states, best = trial, score
        self.stop = f"{GREEDY_PASSES} passes were done"

    def _margin(self) -> float:
        repeated = [rows for rows in self._seen.values() if len(rows) > 1]
        gaps = sorted(abs(self._score(rows[0]) - self._score(rows[-1])) for rows in repeated)
        return _MARGIN * gaps[(len(gaps) - 1) // 2] if gaps else 0.0

    def _note_fall(self) -> None:
        """The fit takes a fall for the meter's drift, though the channel may have changed."""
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

    def finish(self, uses_model: bool, takes_all: bool) -> None:
        """Read the proposed setting, and keep it unless the best one seen reads clearly better.

        That one is read afresh, since the best of many readings is a lucky one.
        """
        self._absorb()
        bench, seen = self._bench, self._best_seen()
        spare, bench.reserve = bench.reserve, 0
        final = self._proposed() if uses_model or not seen else seen.setting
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
            self._note_fall()
        except Spent:
            self._absorb()
            bench.set(kept)
        self.final = kept

    def rescue(self) -> None:
        """After an interruption: put the best setting so far on the board, with no reading."""
        self._absorb()
        seen = self._best_seen() or self._latest
        if not seen:
            return
        best = seen.setting
        if (self._follow or self._goal.sign < 0) and len(self._recent) >= FIRST_FIT:
            # A null's lowest reading is mostly noise. The interruption may have broken the fit.
            with suppress(Exception):
                best = self._proposed()
        self._bench.set(best)
        self.final = best

    @property
    def level_db(self) -> float:
        """What the final setting last read; NaN if it was not read."""
        rows = [self._latest] if self._latest else []
        key = None if self.final is None else _key(self.final)
        rows = self._seen.get(key or b"") or [x for x in rows if _key(x.setting) == key]
        return rows[-1].level_db if rows else math.nan

    def posterior(self) -> Posterior:
        """With the final setting as its own."""
        assert self.final is not None
        found, belief = self._tracker.posterior(), self._tracker.belief()
        loss = found.fit.explained.new_tensor([self._goal.loss_db(belief, self.final)])
        return found._replace(fit=found.fit._replace(reflection=self.final[None]), loss_db=loss)
