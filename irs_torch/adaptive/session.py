"""One sounding of a batch of users: play a pilot, take its readings, and estimate."""

from dataclasses import replace

import torch
from torch import Tensor

from irs_torch import estimators
from irs_torch.adaptive.goals import Gain
from irs_torch.adaptive.greedy import greedy_pilot
from irs_torch.adaptive.interface import History, Hypotheses, Tracker
from irs_torch.adaptive.live import FIRST_FIT, LivePosterior
from irs_torch.adaptive.mixture import MixtureTracker
from irs_torch.adaptive.paths import PathTracker
from irs_torch.adaptive.power import PowerTracker
from irs_torch.adaptive.trained import aim_of, sketch_of
from irs_torch.core.errors import InputError
from irs_torch.estimators.interface import Fit, Knowledge, Posterior, posterior_of
from irs_torch.estimators.trust import TRUSTED
from irs_torch.model.hardware.reflection import aligned, hedged_reflection
from irs_torch.model.tensors import power, stream
from irs_torch.scenario.policy import Policy

# By the receiver's domain and the estimator's name; any other is tracked as paths.
TRACKERS: dict[tuple[str, str], type[Tracker]] = {
    ("complex", "learned"): MixtureTracker,
    ("amplitude", "ml"): PowerTracker,
    ("amplitude", "posterior"): PowerTracker,
}
_BLOCK = 2**21
# The readings between two looks at whether a user has outgrown the tracker.
_CHECKED = 2
# The weight of an untrusted fit beside the tracker's hypotheses.
_FIT_SHARE = 0.3


def tracker_for(known: Knowledge, estimator: str) -> type[Tracker]:
    return TRACKERS.get((known.receiver.domain, estimator), PathTracker)


def session_size(known: Knowledge, estimator: str) -> int:
    """How many users one session should hold, which bounds the working memory."""
    return max(1, _BLOCK // tracker_for(known, estimator).entries(known))


def _with_gaps(x: Tensor, valid: Tensor) -> Tensor:
    """Values (1, t) of the readings that came, with zeros for those that were lost."""
    return x.new_zeros(1, len(valid)).masked_scatter(valid, x) if x.numel() else x


class Session:
    """W is the pattern itself; ``known`` describes it, with the paths and the SNR to reckon with.

    A user whose reading was lost stays at the same step.
    """

    def __init__(
        self,
        W: Tensor,
        policy: Policy,
        known: Knowledge,
        estimator: str,
        count: int,
        generator: torch.Generator,
    ) -> None:
        self._W, self._policy, self._known = W, policy, known
        # Trackers follow clean paths, and their fit is the better one after pilots that they chose.
        self._estimator = (
            "ml" if estimator == "posterior" and policy.opening < W.shape[1] else estimator
        )
        self._tracker = tracker_for(known, estimator)(known, count, generator)
        self._tracked = 0
        real = known.receiver.read(W.new_zeros(count, 0))
        self.history = History(W.new_zeros(count, 0, len(W)), real, real.real.bool())
        self._generator = generator
        self._hands_over = estimator == "posterior"
        self._live: dict[int, LivePosterior] = {}
        self._played: list[tuple[Tensor, Tensor]] = []

    def _updated_tracker(self) -> Tracker:
        while self._tracked < self.history.y.shape[1]:
            self._tracked += 1
            self._tracker.update(History(*(x[:, : self._tracked] for x in self.history)))
        return self._tracker

    def _hypotheses(self) -> Hypotheses:
        hypotheses = self._updated_tracker().hypotheses(self.history)
        factors = self._known.calibration
        if factors is None:
            return hypotheses
        factors = torch.nn.functional.pad(factors, (0, 1), value=1.0).to(hypotheses.means)
        return hypotheses._replace(means=hypotheses.means * factors, rows=hypotheses.rows * factors)

    def _hand_over(self) -> None:
        """From the first fit on, users who have outgrown the tracker get a live posterior."""
        history, count = self.history, len(self._played)
        is_ready = history.valid.sum(1) >= max(FIRST_FIT, self._policy.opening)
        is_due = self._hands_over and self._policy.opening < self._W.shape[1] and is_ready.any()
        if not is_due or len(self._live) == len(is_ready) or count % _CHECKED:
            return
        is_ready &= self._updated_tracker().is_outgrown(history)
        # In a room that is not as designed, the stated paths and noise do not hold.
        known = replace(self._known, noise=None).with_paths(None)
        for user in set(is_ready.nonzero()[:, 0].tolist()) - self._live.keys():
            live = self._live[user] = LivePosterior(known)
            for reflection, y in self._played:
                live.update(reflection[user], y[user])

    def _live_pilot(self, live: LivePosterior) -> Tensor:
        """Amplitudes tell most where the field is strong; complex readings, where it is unsure."""
        known, belief, last = self._known, live.belief(), live.settings[-1][None]
        if known.receiver.blind_to_phase():
            return Gain(known, self._generator).probe(belief, last)
        pilot = greedy_pilot(belief.hypotheses(), known, last, self._generator)
        return self._exact(pilot.to(last))[0]

    def _exact(self, pilot: Tensor) -> Tensor:
        """A pilot that was chosen in single precision."""
        hardware = self._known.hardware
        if states := hardware.states:
            values = states.entries(pilot.device).conj().resolve_conj()
            return hardware.masked(values[states.nearest(pilot.conj())])
        return aligned(pilot.conj(), hardware)

    def next(self) -> Tensor:
        """Physical coefficients (T, elements)."""
        self._hand_over()
        count = len(self.history.y)
        pilots = self._tracked_pilots() if len(self._live) < count else self._played[-1][0].clone()
        for user, live in self._live.items():
            pilots[user] = self._live_pilot(live)
        return pilots

    def _tracked_pilots(self) -> Tensor:
        known, (opening, weights) = self._known, (self._policy.opening, self._policy.weights)
        step = self.history.valid.sum(1)
        pilots = self._W.shape[1]
        fixed = self._W.T[step % pilots].conj().resolve_conj()
        adapts = (step >= opening) & (opening < pilots)
        if not adapts.any():
            return fixed
        if weights is not None and self._estimator == "learned" and step.max() < pilots:
            sketch = known.cached(sketch_of).pick(self._policy.components, self._policy.shares)
            belief = sketch.posterior(known, *self.history.varying(known.receiver.direct))
            aim = torch.zeros_like(fixed)
            for turn in step[adapts].unique().tolist():
                own = aim_of(weights[turn - opening].to(sketch.beams), sketch, *belief)
                aim = own.to(aim).where((step == turn)[:, None], aim)
            return aligned(aim, known.hardware).where(adapts[:, None], fixed)
        pilot = greedy_pilot(self._hypotheses(), known, fixed, self._generator).to(fixed)
        return self._exact(pilot).where(adapts[:, None], fixed)

    def update(self, reflection: Tensor, y: Tensor) -> None:
        """Readings (T,) as the receiver's ``read`` gives them; NaN where one was lost."""
        self._played.append((reflection, y))
        for user, live in self._live.items():
            live.update(reflection[user], y[user])
        valid = ~y.isnan()
        latest = (self._known.physical(reflection) * valid[:, None], y.where(valid, 0), valid)
        pairs = zip(self.history, latest, strict=True)
        self.history = History(*(torch.cat([old, new[:, None]], 1) for old, new in pairs))
        is_greedy = self._policy.opening < self._W.shape[1] and self._policy.weights is None
        if is_greedy and len(self._live) < len(y):
            # Otherwise the first chosen pilot would wait for the whole opening to be taken in.
            self._updated_tracker()

    def uncertainty(self) -> Tensor:
        """The share of the channel's power that a beam on its likeliest direction should miss."""
        shares = torch.zeros_like(self._played[-1][1].real)
        shares = self._tracked_uncertainty() if len(self._live) < len(shares) else shares
        gain = Gain(self._known, stream(0, "uncertainty"))
        for user, live in self._live.items():
            belief = live.belief()
            setting = gain.best(belief, live.settings[-1][None])
            shares[user] = 1 - 10 ** (-gain.loss_db(belief, setting) / 10)
        return shares

    def _tracked_uncertainty(self) -> Tensor:
        weights, means, rows, _ = self._hypotheses()
        parts = torch.cat([means[:, :, None], rows], 2) * weights.sqrt()[..., None, None]
        parts = parts.flatten(1, 2)[..., :-1]
        beam = parts[torch.arange(len(parts)), power(parts).sum(-1).argmax(1)]
        for _ in range(6):
            beam = ((parts @ beam.conj()[..., None]).mH @ parts)[:, 0]
            beam = torch.nn.functional.normalize(beam, dim=-1)
        captured = power(parts @ beam.conj()[..., None]).sum((1, 2))
        return (1 - captured / power(parts).sum((1, 2)).clamp(min=1e-30)).double()

    def _ordinary(self, V: Tensor, y: Tensor, paths: int | None) -> Posterior:
        """The pattern's own estimator, for users who all had the pilots V (t, elements)."""
        known = replace(self._known, W=V.mH.resolve_conj()).with_paths(paths)
        fits_paths = self._estimator in ("ml", "posterior")
        if fits_paths and paths and paths > known.most_paths(len(V)):
            known = known.with_paths(None)
        if fits_paths and not known.most_paths(len(V)):
            raise InputError(f"{len(V)} reading(s) are too few for an estimate; play more pilots")
        return posterior_of(estimators.build(self._estimator, known), y)

    def posterior(self, paths: int | None, y: Tensor | None = None) -> Posterior:
        """``y`` (T, t) may stand in for the readings, with floors marked. Places are padded."""
        history = self.history
        y = history.y if y is None else y
        same_pilots = history.valid.all() and (history.V[1:] == history.V[:1]).all()
        if same_pilots and history.y.shape[1] <= self._policy.opening:
            return self._ordinary(history.V[0], y, paths)
        if len(self._live) == len(y):
            return Posterior.joined([self._live[user].posterior() for user in range(len(y))])
        is_tracked = self._estimator == "learned" or (
            self._estimator == "ml" and paths == self._known.belief.paths
        )
        quick = self._updated_tracker().fit(history) if is_tracked else None
        if quick and not quick[1].any() and not self._live:
            return Posterior.point(quick[0])
        parts = []
        for user, valid in enumerate(history.valid):
            if user in self._live:
                parts.append(Posterior.point(self._live[user].posterior().fit))
                continue
            is_short = int(valid.sum()) < 3 + self._known.belief.waves.dims * (paths or 1)
            if quick and (is_short or not quick[1][user]):
                parts.append(Posterior.point(Fit(*(x[user : user + 1] for x in quick[0]))))
                continue
            found = self._ordinary(history.V[user, valid], y[user, valid][None], paths)
            fit = found.fit._replace(field=_with_gaps(found.fit.field, valid))
            outliers, left_out = (_with_gaps(x, valid) for x in (found.outliers, found.left_out))
            parts.append(found._replace(fit=fit, outliers=outliers, left_out=left_out))
        # The trackers' own fits have no posterior to show, so then none is shown.
        is_bare = quick or self._live
        joined = Posterior.joined([Posterior.point(x.fit) for x in parts] if is_bare else parts)
        hedges = self._tracker.hedges and not joined.sample
        return joined._replace(fit=self._hedged(joined.fit)) if hedges else joined

    def _hedged(self, fit: Fit) -> Fit:
        """Where the fit is untrusted, choose the setting for it and the tracker's hypotheses."""
        known, (weights, means, _, _) = self._known, self._hypotheses()
        means = torch.cat([torch.cat([fit.channel, fit.direct[:, None]], 1)[:, None], means], 1)
        weights = torch.nn.functional.pad((1 - _FIT_SHARE) * weights, (1, 0), value=_FIT_SHARE)
        hypotheses = means[..., :-1], means[..., -1], weights.double()
        setting = hedged_reflection(fit.channel, fit.direct, *hypotheses, known.hardware)
        is_untrusted = (fit.log_false_alarms > TRUSTED)[:, None]
        return fit._replace(reflection=setting.where(is_untrusted, fit.reflection))
