"""Is a meter that repeats one value frozen? (docs/reference/live.md, "Faults")

A coarse or clipped meter repeats values too. So the settings that read farthest from that value
are played again, and only a frozen meter gives it for those as well.
"""

from collections import deque
from collections.abc import Iterable

import torch

from irs_torch.lab.bench import Bench, Row, mean_of
from irs_torch.utils.errors import InputError

# So many equal readings in a row are tested; twice as many after each false alarm, up to a limit.
_FIRST_RUN, _LONGEST_RUN = 4, 16
# The settings that are played again, and the earlier readings from which they are picked.
REPLAYS, _KEPT = 2, 512


class Repetition:
    """Of arrays, each ``user`` has a meter of its own."""

    def __init__(self, bench: Bench, rows: Iterable[Row] = (), user: int = 0) -> None:
        self._bench, self._limit, self._user = bench, _FIRST_RUN, user
        self._run: list[Row] = []
        self._earlier: deque[Row] = deque(maxlen=_KEPT)
        for row in rows:
            self.add(row)

    def _value(self, row: Row) -> complex:
        if row.array is None or not row.is_valid:
            return row.value
        return mean_of(row.array.reshape(row.y.shape)[self._user])

    def add(self, row: Row) -> None:
        if self._run and self._value(row) != self._value(self._run[0]):
            self._earlier.append(self._run[0])
            self._run = []
        self._run.append(row)

    def test(self, is_urgent: bool = False) -> None:
        """Raises if it is frozen. Before a verdict on the channel, even a short run is tested."""
        run, bench = self._run, self._bench
        if len(run) < (_FIRST_RUN - 1 if is_urgent else self._limit):
            return
        # At a stated floor, the meter says that it hears nothing.
        y = torch.stack([torch.atleast_2d(x.y)[self._user] for x in (*self._earlier, *run)], 1)
        is_floored = bench.law.is_floored(y)[:, -1].all()
        if is_floored or len({x.key for x in run}) < 2:
            return
        value = self._value(run[0])
        others = {own: x for x in self._earlier if (own := self._value(x)) != value}
        # Between two values alone, noise decides.
        if len(others) < REPLAYS:
            return
        for other in sorted(others, key=lambda x: -abs(x - value))[:REPLAYS]:
            row = bench.take(others[other].setting, "check")
            if self._value(row) != value:
                self._limit = min(2 * self._limit, _LONGEST_RUN)
                return
            run.append(row)
        # The first of them may still have been true.
        bench.condemn(run[1:])
        meter = f"the meter of user {self._user}" if row.users > 1 else "the meter"
        raise InputError(
            f"{meter} is frozen: it gave {value:g} {len(run)} times in a row, also for settings "
            "that read otherwise before; check that it sweeps, and that the link is up, then resume"
        )
