"""The pilots and the estimates of users whom a tracker follows."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch import estimators
from irs_torch.estimators.amplitudes.estimator import Phaseless
from irs_torch.estimators.decisions import scored
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.estimators.learned import LearnedMixture
from irs_torch.estimators.own import Choice
from irs_torch.estimators.power.paths import PowerLikelihood
from irs_torch.live.greedy import Information
from irs_torch.live.trackers.interface import History, Tracker
from irs_torch.live.trackers.mixture import MixtureTracker
from irs_torch.live.trackers.paths import PathTracker
from irs_torch.live.trackers.power import PowerTracker
from irs_torch.live.trackers.trained import aim_of, sketch_of
from irs_torch.optim.reflection import aligned
from irs_torch.pattern import Policy
from irs_torch.physics.posterior import Gaussians
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import per_block

# By the estimator; any other is tracked as paths.
_TRACKERS: dict[estimators.Kind, type[Tracker]] = {
    LearnedMixture: MixtureTracker,
    PowerLikelihood: PowerTracker,
    Phaseless: PowerTracker,
}


def _tracker_for(known: Problem, estimator: Choice) -> type[Tracker]:
    return _TRACKERS.get(estimators.kind_of(estimator, known.receiver), PathTracker)


def most_tracked(known: Problem, estimator: Choice) -> int:
    """How many users to track together, which bounds the working memory."""
    return per_block(_tracker_for(known, estimator).entries(known))


class Tracking:
    """W is the fixed pattern; ``known`` describes it, with the assumed paths and SNR.

    A user whose reading was lost stays at the same step.
    """

    def __init__(
        self,
        W: Tensor,
        policy: Policy,
        known: Problem,
        estimator: Choice,
        count: int,
        generator: torch.Generator,
    ) -> None:
        self.fixed, self._policy, self.known = W.mH.resolve_conj(), policy, known
        self._adapts = policy.opening < W.shape[1]
        self._hands_over = self._adapts and estimator == "posterior"
        # Trackers follow clean paths, and their fit is the better one after pilots that they chose.
        self._estimator = "ml" if self._hands_over else estimator
        self._tracker, self._tracked = _tracker_for(known, estimator)(known, count, generator), 0
        real = known.receiver.read(W.new_zeros(count, 0))
        self.history = History(W.new_zeros(count, 0, len(W)), real, real.real.bool())
        self.generator = generator

    def _updated_tracker(self) -> Tracker:
        while self._tracked < self.history.y.shape[1]:
            self._tracked += 1
            self._tracker.update(History(*(x[:, : self._tracked] for x in self.history)))
        return self._tracker

    def posterior(self) -> Gaussians:
        found = self._updated_tracker().posterior(self.history)
        factors = self.known.physics.calibration
        if factors is None:
            return found
        factors = pad(factors, (0, 1), value=1.0).to(found.rows)
        return replace(found, means=found.means * factors, rows=found.rows * factors)

    def outgrown(self, least: int) -> list[int]:
        """The users with so many readings whom the default estimator would now follow better."""
        is_ready = self.history.valid.sum(1) >= max(least, self._policy.opening)
        if not (self._hands_over and is_ready.any()):
            return []
        return (is_ready & self._updated_tracker().fit(self.history)[1]).nonzero()[:, 0].tolist()

    def pilots(self) -> Tensor:
        """The next settings (T, elements)."""
        known, opening, weights = self.known, self._policy.opening, self._policy.weights
        step = self.history.valid.sum(1)
        fixed, adapts = self.fixed[step % len(self.fixed)], (step >= opening) & self._adapts
        if not adapts.any():
            return fixed
        if weights is not None and self._estimator == "learned" and step.max() < len(self.fixed):
            sketch = known.cached(sketch_of).pick(self._policy.components, self._policy.shares)
            posterior = sketch.posterior(known, *self.history.varying(known.receiver.direct))
            aim = torch.zeros_like(fixed)
            for turn in step[adapts].unique().tolist():
                own = aim_of(weights[turn - opening].to(sketch.beams), sketch, *posterior)
                aim = own.to(aim).where((step == turn)[:, None], aim)
            return aligned(aim, known.physics.hardware).where(adapts[:, None], fixed)
        greedy = Information(known.physics, self.generator).probe(self.posterior(), fixed[:, None])
        return greedy.where(adapts[:, None], fixed)

    def record(self, settings: Tensor, y: Tensor) -> None:
        """Readings (T,) as ``accept`` marks them. A floored one counts as the floor's value."""
        valid, y = ~y.isnan(), self.known.receiver.likelihood.values(y)
        latest = (self.known.physics.physical(settings) * valid[:, None], y.where(valid, 0), valid)
        pairs = zip(self.history, latest, strict=True)
        self.history = History(*(torch.cat([old, new[:, None]], 1) for old, new in pairs))
        if self._adapts and self._policy.weights is None:
            # Otherwise the first chosen pilot would wait for the whole opening to be taken in.
            self._updated_tracker()

    def _ordinary(self, user: int, y: Tensor, paths: int | None) -> Fit:
        """The pattern's own estimator, for readings y (T, t) under this user's pilots."""
        known = replace(self.known, W=self.history.V[user].mH.resolve_conj())
        most = known.most_paths(count := int(self.history.valid[user].sum()))
        if not most and self._estimator in ("ml", "posterior"):
            raise InputError(f"{count} reading(s) are too few for an estimate; play more pilots")
        known = known.with_paths(None if paths and paths > most else paths)
        return scored(known, estimators.build(self._estimator, known)(y))

    def summary(self, paths: int | None, y: Tensor, live: dict[int, Fit]) -> Fit:
        """From readings (T, t) with their floors marked; ``live`` has the users handed over."""
        history, users = self.history, torch.arange(len(y), device=y.device)
        if y.shape[1] <= self._policy.opening and (history.V[1:] == history.V[:1]).all():
            return self._ordinary(0, y, paths)
        quick, is_left = None, users >= 0
        is_as_tracked = self._estimator == "ml" and paths == self.known.assumed.paths
        if self._estimator == "learned" or is_as_tracked:
            quick, is_left = self._updated_tracker().fit(history)
        # With too few readings for its paths, a user's search would do no better.
        is_short = history.valid.sum(1) < 3 + self.known.assumed.waves.dims * (paths or 1)
        left = set(users[is_left & ~(is_short & bool(quick))].tolist()) - live.keys()
        own = {x: self._ordinary(x, y[x, None], paths) for x in left} | live
        parts = [(users, quick)] if quick and len(own) < len(y) else []
        return Fit.placed(parts + [(users[x, None], own[x]) for x in sorted(own)])
