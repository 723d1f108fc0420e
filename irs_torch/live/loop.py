"""The live loop: ``ask`` for settings, play them, and ``tell`` it their readings.

``Sounder`` and ``evaluate`` run it on many users, and ``steer`` on one, with a bench around it.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators.interface import Fit, Problem
from irs_torch.live.follow import Follower
from irs_torch.live.greedy import Information
from irs_torch.live.null import Null
from irs_torch.live.served import Served
from irs_torch.live.still import FIRST_FIT, LiveFit, StillFit
from irs_torch.live.streams import Streams
from irs_torch.live.trackers.tracking import Tracking
from irs_torch.live.watch import Ceiling
from irs_torch.optim.reflection import Gain, Goal

GOALS: dict[str, Callable[[Problem, torch.Generator], Goal]] = {
    "gain": lambda known, generator: Gain(known.physics, generator),
    "null": Null,
}
# A sounder's goal, by its receiver's ``goal``.
_SOUNDED = {"gain": Gain, "error": Information}
# A new search begins only if so many readings are left.
NEW_SEARCH = 2 * FIRST_FIT
# The latest settings, from which a goal's own search may start.
_RECENT = 64
# The readings between two checks for users to hand over from the tracker.
_CHECKED = 2


def live_fit(known: Problem, goal: Goal, follow: bool) -> LiveFit:
    if isinstance(goal, Served):
        return Streams(known, goal, follow, goal.is_served)
    return Follower(known, goal) if follow else StillFit(known)


class LiveUser:
    """One user under the default estimator. ``stage`` says why the last setting was asked for.

    ``searches`` counts the first search and its restarts. Settings in ``queue`` precede any probe.
    """

    def __init__(self, known: Problem, goal: Goal, opening: Tensor, follow: bool) -> None:
        self.fit, self._goal = live_fit(known, goal, follow), goal
        self._opening, self.stage, self.searches = opening, "", 1
        self.queue = deque((x, "opening") for x in opening)
        self.recent: deque[Tensor] = deque(maxlen=_RECENT)
        self.ceiling, self._follow = Ceiling(known, opening, goal.generator), follow

    @property
    def is_in_doubt(self) -> bool:
        return bool(self.queue) or self.fit.replay is not None or self.fit.is_lost

    def _played(self) -> Tensor:
        return torch.stack(list(self.recent))[None]

    def best(self, goal: Goal) -> Tensor:
        return goal.best(self.fit.posterior(), self._played())

    def loss_db(self, goal: Goal) -> Tensor:
        return goal.loss_db(self.fit.posterior(), self.best(goal))

    def ask(self, left: float) -> Tensor:
        if self.fit.is_lost and left >= NEW_SEARCH:
            self.fit.restart()
            self.queue = deque((x, "opening") for x in self._opening[:FIRST_FIT])
            self.searches += 1
        if self.queue:
            setting, self.stage = self.queue.popleft()
        elif (replay := self.fit.replay) is not None:
            setting, self.stage = replay, "check"
        else:
            posterior = self.fit.posterior()
            setting = self._goal.probe(posterior, self._played())[0]
            # While following, a probe also serves the link, so it is not weakened against clipping.
            setting = setting if self._follow else self.ceiling.below(setting, posterior)
            self.stage = "search"
        return setting

    def tell(self, setting: Tensor, y: Tensor) -> None:
        before = self.ceiling.level
        self.ceiling.update(setting, y)
        if self.ceiling.level != before:
            self.fit.revise(lambda x: self.ceiling.marked(x.where(x.abs() != before, before)))
        inlier = self.fit.update(setting, self.ceiling.marked(y))
        if y.isnan().all():
            return
        self.recent.append(setting)
        if not self.stage:
            # A reading that was not asked for, as from a resumed log, need not be repeated.
            self.queue = deque(x for x in self.queue if not torch.equal(x[0], setting))
        elif self.stage == "search" and inlier < 0.5:
            # Read a suspected outlier twice more, since a majority needs three.
            self.queue.extend([(setting, "again")] * 2)
        self.stage = ""


class Loop:
    """Settings are (T, elements), and readings (T,) as ``accept`` marks them; NaN if lost.

    Without ``tracking`` there is one user, who is live from the first setting of the ``opening``.
    """

    def __init__(
        self,
        known: Problem,
        goal: Goal,
        opening: Tensor,
        follow: bool = False,
        tracking: Tracking | None = None,
    ) -> None:
        self._user = lambda: LiveUser(known, goal, opening, follow)
        self._tracking = tracking
        self._count = len(tracking.history.y) if tracking else 1
        self.live = {} if tracking else {0: self._user()}
        self._told: list[tuple[Tensor, Tensor]] = []

    @classmethod
    def tracking(cls, first: Tracking) -> "Loop":
        # In a room that is not as designed, the stated paths and noise do not hold.
        known = replace(first.known, noise=None).with_paths(None)
        goal = _SOUNDED[known.receiver.goal](known.physics, first.generator)
        return cls(known, goal, first.fixed, tracking=first)

    @property
    def _tracked(self) -> Tracking | None:
        """The tracking, while any user needs it."""
        return self._tracking if len(self.live) < self._count else None

    def _hand_over(self, tracked: Tracking) -> None:
        for index in set(tracked.outgrown(FIRST_FIT)) - self.live.keys():
            user = self.live[index] = self._user()
            user.queue.clear()
            for settings, y in self._told:
                user.tell(settings[index], y[index])

    def ask(self, left: float) -> Tensor:
        """The next settings, when so many readings are left."""
        if self._tracked and not len(self._told) % _CHECKED:
            self._hand_over(self._tracked)
        settings = dict(enumerate(self._tracked.pilots())) if self._tracked else {}
        settings |= {index: user.ask(left) for index, user in self.live.items()}
        return torch.stack([settings[index] for index in range(self._count)])

    def tell(self, settings: Tensor, y: Tensor) -> None:
        for index, user in self.live.items():
            user.tell(settings[index], y[index])
        if self._tracked:
            self._told.append((settings, y))
            self._tracked.record(settings, y)

    def loss_db(self, goal: Goal) -> Tensor:
        """What each user's best setting is expected to lose, (T,)."""
        losses = {index: user.loss_db(goal)[0] for index, user in self.live.items()}
        if self._tracked:
            posterior = self._tracked.posterior()
            best = goal.best(posterior, self._told[-1][0][:, None])
            losses = dict(enumerate(goal.loss_db(posterior, best))) | losses
        return torch.stack([losses[index] for index in range(self._count)])

    def summary(self, paths: int | None = None, y: Tensor | None = None) -> Fit:
        """``y`` (T, t) may stand in for tracked users' readings, with their floors marked anew."""
        live = {index: self.live[index].fit.summary() for index in sorted(self.live)}
        if not (tracked := self._tracked):
            return Fit.joined(list(live.values()))
        return tracked.summary(paths, tracked.history.y if y is None else y, live)
