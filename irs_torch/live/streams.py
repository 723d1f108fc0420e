"""A live fit for arrays: a few streams of each user's rows, each with a scalar fit of its own.

A stream is a mix of rows that reads as one field does, and the powers of a user's streams add up to
that of its rows (``receivers.likelihood``). So the cost of a reading does not grow with its length.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators.interface import Fit, Problem
from irs_torch.live.follow import Follower
from irs_torch.live.still import LiveFit, StillFit
from irs_torch.optim.reflection import Gain, Goal
from irs_torch.physics.forward import Draws
from irs_torch.physics.posterior import Gaussians
from irs_torch.physics.receivers.likelihood import Mixes
from irs_torch.utils.tensors import positive, power

# The streams of all users together; each user has at least one.
_STREAMS = 5
# The mixes and the weaker streams' fits are renewed after this share more readings.
_GROWTH = 1.6


class Streams(LiveFit):
    """``is_served`` gives a mask (users,) from their number, which only the readings show."""

    def __init__(
        self, known: Problem, goal: Goal, follow: bool, is_served: Callable[[int], Tensor]
    ) -> None:
        self.known, self._law, self._follow = known, known.receiver.likelihood, follow
        self._goal, self._is_served = Gain(known.physics, goal.generator), is_served
        self._goal.sign = goal.sign
        self.restart()

    def restart(self) -> None:
        self._kept: list[tuple[Tensor, Tensor]] = []
        self._mixes: list[Mixes] = []
        self._fits: list[LiveFit] = []
        self._mixed_at = 0

    @property
    def _owners(self) -> Tensor:
        return torch.arange(len(self._mixes)).repeat_interleave(
            torch.tensor([len(x.weights) for x in self._mixes])
        )

    @property
    def _leads(self) -> list[int]:
        """Each user's first stream, which varies most."""
        return torch.searchsorted(self._owners, torch.arange(len(self._mixes))).tolist()

    def still(self) -> StillFit | None:
        """That of the first user's first stream."""
        self._mix()
        return self._fits[0].still()

    def _watched(self) -> list[LiveFit]:
        """Each user's first stream. While following, an avoided user's level is meant to fall."""
        if not self._fits:
            return []
        served = self._is_served(len(self._mixes)).tolist()
        pairs = zip(self._leads, served, strict=True)
        return [self._fits[i] for i, is_served in pairs if is_served or not self._follow]

    @property
    def is_lost(self) -> bool:
        return any(x.is_lost for x in self._watched())

    @property
    def replay(self) -> Tensor | None:
        return next((x.replay for x in self._watched() if x.replay is not None), None)

    @property
    def is_due(self) -> bool:
        return not self._follow and (not self._fits or self._fits[0].is_due)

    def _tell(self, setting: Tensor, y: Tensor) -> float:
        rows = y if y.ndim and len(y) == len(self._mixes) else [y] * len(self._mixes)
        each = []
        for mixes, own in zip(self._mixes, rows, strict=True):
            own = mixes.weights[0] * math.nan if own.isnan().all() else own
            each.append(self._law.mixed(mixes.weights, own))
        pairs = zip(self._fits, torch.cat(each), strict=True)
        return min([fit.update(setting, value) for fit, value in pairs])

    def update(self, setting: Tensor, y: Tensor) -> float:
        """Returns the least probability that a stream's reading is no outlier."""
        if not (self._follow and self._fits):
            self._kept.append((setting, y))
        return self._tell(setting, y) if self._fits else 1.0

    def _new_fit(self, is_lead: bool) -> LiveFit:
        """The streams share the search's width. A weaker one is mostly scatter, so it gets one
        path, and fewer fits.
        """
        effort = self.known.effort and max(1, self.known.effort // len(self._owners))
        known = replace(self.known if is_lead else self.known.with_paths(1), effort=effort)
        if self._follow:
            return Follower(known, self._goal)
        return StillFit(known) if is_lead else StillFit(known, _GROWTH)

    def _mix(self) -> None:
        if self._fits and (self._follow or len(self._kept) < (1 + _GROWTH) * self._mixed_at):
            return
        y = torch.stack([x for _, x in self._kept if not x.isnan().all()], 1)
        mixes = [self._law.mixes(x, max(1, _STREAMS // len(y))) for x in y]
        pairs, self._mixed_at = zip(mixes, self._mixes, strict=False), len(self._kept)
        if self._fits and all(torch.equal(a.weights, b.weights) for a, b in pairs):
            return
        self._mixes = mixes
        self._fits = [self._new_fit(i in self._leads) for i in range(len(self._owners))]
        for setting, reading in self._kept:
            self._tell(setting, reading)

    def _stacked(self, parts: list[Gaussians]) -> Gaussians:
        return replace(Gaussians.joined(parts, 0), owners=self._owners)

    def posterior(self) -> Gaussians:
        self._mix()
        return self._stacked([x.posterior() for x in self._fits])

    def refitted(self, searches: bool) -> Gaussians:
        """No stream searches afresh, which would take too long."""
        self._mix()
        return self._stacked([x.refitted(False) for x in self._fits])

    def summary(self) -> Fit:
        """With a row for each of a reading's values. The paths are those of the users' leads."""
        self._mix()
        fit, leads = Fit.joined([x.summary() for x in self._fits]), self._leads
        back = torch.block_diag(*(x.back + 0j for x in self._mixes))
        sizes = positive(power(fit.channel).sum(1))
        shares, count = sizes / sizes.sum(), (fit.gains[leads] != 0).sum(1).max()
        gains = back[:, leads, None] * fit.gains[leads, :count]
        order = power(gains).sum(0).flatten().argsort(descending=True)

        def sample(count: int, generator: torch.Generator | None) -> Draws:
            channel, direct = fit.draw(count, generator)
            return (back @ channel.transpose(0, 1))[None], (direct.T @ back.T)[None]

        rows = {x: back @ getattr(fit, x) for x in ("channel", "direct", "field", "left_out")} | {
            "params": fit.params[leads, :count].flatten(0, 1)[order],
            "gains": gains.flatten(1)[:, order],
            "reflection": fit.reflection[0],
            "explained": shares @ fit.explained,
            "log_false_alarms": fit.log_false_alarms[leads].max(),
            "scatter": shares @ fit.scatter,
            "error_db": 10 * (shares @ 10 ** (fit.error_db / 10)).log10(),
            "outliers": back.abs() @ fit.outliers.double() > 0,
            "floor": power(back) @ fit.floor_power(),
        }
        return Fit(**{name: x[None] for name, x in rows.items()}, sample=sample)
