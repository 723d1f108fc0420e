"""Play a pattern on a live surface, one pilot at a time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Unpack

import torch
from torch import Tensor

from irs_torch.adaptive.session import Session, session_size
from irs_torch.core import limits
from irs_torch.core.errors import InputError, real, whole
from irs_torch.core.threads import threads_for
from irs_torch.estimators.interface import Posterior
from irs_torch.estimators.trust import TRUSTED
from irs_torch.model.tensors import as_numbers, stream
from irs_torch.scenario.policy import Policy
from irs_torch.settings.keywords import Keywords
from irs_torch.tasks.estimate import knowledge_of
from irs_torch.tasks.result import Estimate, Source, estimate_of
from irs_torch.tasks.setup import set_up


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

    def __init__(self, pattern: Any, count: int = 1, **settings: Unpack[Keywords]) -> None:
        self._setup = setup = set_up(pattern, settings)
        world = setup.world
        W = setup.pattern.W.to(world.device, copy=True)
        if world.link:
            raise InputError("a sounder takes one reading a pilot; give shared=() to sound one row")
        self.count = whole("count", count, 1, limits.TRIALS)
        self._pilots = W.shape[1]
        if count * W.numel() > 8 * limits.FILE_ENTRIES:
            raise InputError(
                f"{count} users of this pattern do not fit one sounder; sound fewer at once"
            )
        name, known = knowledge_of(setup, world.paths, world.snr_db, W.device)
        policy = setup.pattern.policy or Policy(self._pilots)
        policy = policy.for_another_mixture() if world.prior.examples() else policy
        generator = stream(setup.values["seed"], "sounder")
        # Without phases or a set number of paths, an open order fits real channels better.
        is_open = world.receiver.blind_to_phase() or known.belief.diffuse
        self._paths = settings.get("paths") or (None if is_open else world.paths)
        with self._working():
            self._sizes = [len(x) for x in torch.arange(count).split(session_size(known, name))]
            self._sessions = [Session(W, policy, known, name, n, generator) for n in self._sizes]
        self._pending: Tensor | None = None
        self._readings: list[Tensor] = []

    @contextmanager
    def _working(self) -> Iterator[None]:
        with torch.inference_mode(), threads_for(self._setup.pattern.W.numel()):
            yield

    @property
    def readings(self) -> Tensor:
        """How many readings (count,) each user has given, lost ones aside."""
        return torch.cat([session.history.valid.sum(1) for session in self._sessions])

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
                parts = [session.next() for session in self._sessions]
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
        readings = self._setup.world.receiver.accept_one(values, self._setup.values.get("units"))
        # A copy, since the caller may fill the same buffer again.
        values = values.masked_fill(readings.isnan(), math.nan)
        parts = zip(
            self._sessions,
            self._pending.split(self._sizes),
            readings.split(self._sizes),
            strict=True,
        )
        with self._working():
            for session, reflection, part in parts:
                session.update(reflection, part)
        self._pending = None
        self._readings.append(values)

    def _posterior(self) -> tuple[Posterior, Tensor]:
        if not self._readings:
            raise InputError("there are no readings yet; call next and update first")
        receiver, values = self._setup.world.receiver, self._setup.values
        is_complex = any(x.is_complex() for x in self._readings)
        y = torch.stack([x + 0j if is_complex else x for x in self._readings], 1)
        marked = receiver.accept(
            y if receiver.blind_to_phase() else y.nan_to_num(0),
            values.get("units"),
            values.get("floor"),
        )
        with self._working():
            parts = zip(self._sessions, marked.split(self._sizes), strict=True)
            found = [session.posterior(self._paths, part) for session, part in parts]
        if not all(x.sample for x in found):
            found = [Posterior.point(x.fit) for x in found]
        return Posterior.joined(found), y

    def estimate(self) -> Estimate:
        """From the readings so far, with the leading axis (count,)."""
        world, (posterior, y) = self._setup.world, self._posterior()
        shown = world.receiver.display(y, self._setup.values.get("units"))
        return estimate_of(Source(posterior, world, (self.count,), shown), None)

    def settled(self, loss_db: float = 0.2) -> Tensor:
        """For each user (count,), whether to stop early: the estimate is trusted, and more pilots
        are expected to add less than ``loss_db`` to the received power.
        """
        allowed = 1 - 10 ** (-real("loss_db", loss_db, 0, 100) / 10)
        known = self._setup.world.receiver.most_paths
        world = self._setup.world
        ready = self.readings.new_tensor(
            [
                known(n, world.surface.elements, world.prior.waves.dims) > 0
                for n in self.readings.tolist()
            ]
        ).bool()
        if not ready.all():
            return torch.zeros_like(ready)
        with self._working():
            uncertainties = [session.uncertainty() for session in self._sessions]
        is_sure = torch.cat(uncertainties) < allowed
        if not is_sure.any():
            return is_sure
        return is_sure & (self._posterior()[0].fit.log_false_alarms < TRUSTED)
