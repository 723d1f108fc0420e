"""Play a pattern on a live surface, one pilot at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.settings import FOR_ESTIMATES, Seed
from irs_torch.estimators.interface import Fit
from irs_torch.estimators.trust import TRUSTED
from irs_torch.experiments.estimation import problem_of
from irs_torch.experiments.result import Estimate, Source, estimate_of
from irs_torch.experiments.setup import set_up
from irs_torch.live.loop import Loop
from irs_torch.live.trackers.tracking import Tracking, most_tracked
from irs_torch.optim.reflection import Gain
from irs_torch.pattern import Policy
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, at_most, real, whole
from irs_torch.utils.tensors import as_numbers, stream
from irs_torch.utils.threads import threads_for


class Sounder:
    """Sounds ``count`` users at once: call ``next``, play it, and hand the readings to ``update``.

    An adaptive pattern chooses each pilot from the readings so far, and any other is played in
    order. Keywords override the pattern's own settings, as in ``units="db"`` or ``snr_db=-5``.

    >>> from irs_torch import design
    >>> sounder = Sounder(design(16, 6, method="random", paths=1, snr_db=20))
    >>> h = torch.exp(0.3j * torch.pi * torch.arange(16))
    >>> while not sounder.done:
    ...     sounder.update((sounder.next() * h).sum(-1))
    >>> round(sounder.estimate().angles.item(), 3)
    0.3
    """

    @takes(*FOR_ESTIMATES, Seed)
    def __init__(self, pattern: Any, count: int = 1, **settings: Any) -> None:
        self._setup = setup = set_up(pattern, settings_from(settings))
        world = setup.world
        W = setup.pattern.W.to(world.device, copy=True)
        if world.link:
            raise InputError("a sounder takes one reading a pilot; give shared=() to sound one row")
        self.count = whole("count", count, 1, limits.TRIALS)
        self._pilots = W.shape[1]
        at_most(count * W.numel(), limits.BATCH_ENTRIES, "users x entries of W", "sound fewer")
        name, known = problem_of(setup, world.paths, world.snr_db - world.gain_db, W.device)
        policy = setup.pattern.policy or Policy(self._pilots)
        policy = policy.for_another_mixture() if world.prior.examples() else policy
        generator = stream(setup.settings.seed, "sounder")
        designed_for = None if known.assumed.diffuse else world.receiver.assumed_paths(world.paths)
        self._paths = setup.given.paths or designed_for
        with self._working():
            # Each loop follows as many users as fit its memory.
            self._loops = {
                Loop.tracking(Tracking(W, policy, known, name, len(users), generator)): users
                for users in torch.arange(count).split(most_tracked(known, name))
            }
        self._pending: Tensor | None = None
        self._readings: list[Tensor] = []
        self._counts = torch.zeros(count, dtype=torch.int64, device=W.device)

    @contextmanager
    def _working(self) -> Iterator[None]:
        with torch.inference_mode(), threads_for(self._setup.pattern.W.numel()):
            yield

    @property
    def readings(self) -> Tensor:
        """How many readings (count,) each user has given, lost ones aside."""
        return self._counts.clone()

    @property
    def done(self) -> bool:
        """Whether every user has given as many readings as the pattern has pilots.

        So that a dead link ends too, it is also true once twice as many have been played.
        """
        return bool(self.readings.min() >= self._pilots) or len(self._readings) >= 2 * self._pilots

    def next(self) -> Tensor:
        """The physical coefficients (count, elements) to play now; the same until ``update``."""
        if self._pending is None:
            with self._working():
                parts = [loop.ask(self._pilots - len(self._readings)) for loop in self._loops]
            self._pending = torch.cat(parts)
        return self._pending.clone()

    def update(self, y: Any) -> None:
        """One reading a user (count,), in the receiver's units. None, NaN, -inf and the
        markers of instruments, such as -999 dBm, skip a lost one.
        """
        if self._pending is None:
            raise InputError("no pilot is waiting for a reading; call next first")
        values = as_numbers([math.nan] * self.count if y is None else y).detach().reshape(-1)
        if len(values) != self.count:
            raise InputError(f"y must be {self.count} reading(s), one a user, not {len(values)}")
        values = values.to(self._pending.device)
        readings = self._accepted(values[:, None])[:, 0]
        with self._working():
            for loop, users in self._loops.items():
                loop.tell(self._pending[users], readings[users])
        self._pending, self._counts = None, self._counts + ~readings.isnan()
        # A copy, since the caller may fill the same buffer again.
        self._readings.append(values.masked_fill(readings.isnan(), math.nan))

    def _accepted(self, y: Tensor) -> Tensor:
        meter = self._setup.settings
        return self._setup.world.receiver.accept_lossy(y, meter.units, meter.floor)

    def _posterior(self) -> tuple[Fit, Tensor]:
        if not self._readings:
            raise InputError("there are no readings yet; call next and update first")
        y = torch.stack(self._readings, 1)
        with self._working():
            readings = self._accepted(y)
            found = [loop.summary(self._paths, readings[x]) for loop, x in self._loops.items()]
        return Fit.joined(found), y

    def estimate(self) -> Estimate:
        """From the readings so far, with the leading axis (count,)."""
        world, (posterior, y) = self._setup.world, self._posterior()
        shown = world.receiver.display(y, self._setup.settings.units)
        return estimate_of(Source(posterior, world, (self.count,), shown), None)

    def settled(self, loss_db: float = 0.2) -> Tensor:
        """For each user (count,), whether to stop early: the estimate is trusted, and its best
        setting is expected to lose less than ``loss_db`` of the received power.
        """
        loss_db, world = real("loss_db", loss_db, 0, 100), self._setup.world
        if not world.most_paths(int(self.readings.min())):
            return torch.zeros_like(self.readings, dtype=torch.bool)
        goal = Gain(world.physics, stream(0, "uncertainty"))
        with self._working():
            losses = [loop.loss_db(goal) for loop in self._loops]
        is_sure = torch.cat(losses) < loss_db
        if not is_sure.any():
            return is_sure
        return is_sure & (self._posterior()[0].log_false_alarms < TRUSTED)
