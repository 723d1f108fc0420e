"""The test for a frozen meter, after a run of equal readings.

A coarse or clipped meter repeats values too. So the settings that read farthest from that value
are replayed, and only a frozen meter gives it for those as well.
"""

from collections.abc import Sequence
from itertools import takewhile

import torch

from irs_torch.lab.bench import Bench, Row
from irs_torch.utils.errors import InputError

# So many equal readings in a row are tested; twice as many after each false alarm, up to a limit.
_FIRST_RUN, _LONGEST_RUN = 4, 16
REPLAYS = 2


class FreezeTest:
    def __init__(self, bench: Bench) -> None:
        self._bench, self._limit = bench, _FIRST_RUN

    def __call__(self, rows: Sequence[Row], is_urgent: bool = False) -> None:
        """Raise if a user's meter froze in these rows. ``is_urgent`` tests a shorter run too."""
        for user in range(rows[-1].users if rows else 0):
            self._test(rows, user, _FIRST_RUN - 1 if is_urgent else self._limit)

    def _test(self, rows: Sequence[Row], user: int, shortest: int) -> None:
        bench, value = self._bench, rows[-1].means[user]
        run = list(takewhile(lambda x: x.means[user] == value, reversed(rows)))[::-1]
        if len(run) < shortest or len({x.key for x in run}) < 2:
            return
        y = torch.stack([torch.atleast_2d(x.y)[user] for x in rows], 1)
        others = {x.means[user]: x for x in rows if x.means[user] != value}
        # Equal readings are expected at the meter's floor, or if it has shown only two levels.
        if bench.law.is_floored(y)[:, -1].all() or len(others) < REPLAYS:
            return
        for other in sorted(others, key=lambda x: -abs(x - value))[:REPLAYS]:
            row = bench.take(others[other].setting, "check")
            if not row.is_valid or row.means[user] != value:
                self._limit = min(2 * self._limit, _LONGEST_RUN)
                return
            run.append(row)
        # The first reading of the run may have been taken before the meter froze.
        bench.mark_stale(run[1:])
        meter = f"the meter of user {user}" if row.users > 1 else "the meter"
        raise InputError(
            f"{meter} is frozen: it gave {value:g} {len(run)} times in a row, also for settings "
            "that read otherwise before; check that it sweeps, and that the link is up, then resume"
        )
