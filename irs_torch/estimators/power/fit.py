"""Fit a direct path and L reflected ones to amplitudes, by damped Gauss-Newton steps.

Everything is batched over a leading axis M. The parameters of one fit are a real vector: the
direct path (Re, Im), then (Re gain, Im gain, place) for each path.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from irs_torch.estimators.dictionary import Dictionary
from irs_torch.model.tensors import power
from irs_torch.receivers.interface import Receiver

# The longest step, in beamwidths; a longer one could leave the lobe that it started on.
_REACH = 0.4
# The damping that a fit starts with, and the factors after a step that helped or did not.
_DAMPING, _BOLDER, _WARIER = 1e-2, 0.2, 8.0
# The prior variance of the direct path, in mean readings' power; broad, as any strength may occur.
_DIRECT_VARIANCE = 1.0
# That of the first path's gain and of each further one's, in ``Readings.level``.
_FIRST_VARIANCE, _ECHO_VARIANCE = 2.0, 0.25
# The least noise variance that a fit may claim, in ``Readings.spread``; rounding, no more.
_LEAST_NOISE = 1e-16
# Readings that vary by no more than this are all the same.
_FLAT = 1e-20


@dataclass(frozen=True)
class Readings:
    """Amplitudes (M, K) at unit mean power, marked as the power receiver does.

    ``count`` (M,) is how many were not lost, and ``spread`` (M,) the reflected power that their
    variation suggests. ``level`` (M,) is the expected square of the first path's gain.
    """

    y: Tensor
    count: Tensor
    spread: Tensor
    level: Tensor
    # So many neighbouring measurements share their places; each stands for ``fan`` fits in a row.
    group: int = 1
    fan: int = 1

    @classmethod
    def of(cls, y: Tensor, group: int) -> tuple["Readings", Tensor]:
        """From a power receiver's readings; also the scale (M,) that they were divided by."""
        scale = y.square().nanmean(-1).nan_to_num(0).sqrt()
        size = y.abs() / scale.clamp(min=1e-300)[:, None]
        count = (~y.isnan()).sum(-1).to(y.dtype).clamp(min=1)
        variation = (size - size.nanmean(-1, keepdim=True)).square().nansum(-1)
        # A reflected field shows about a third of its power as variation of the amplitude.
        spread = (3 * variation / count).clamp(min=_FLAT)
        return cls(size.copysign(y), count, spread, spread, group), scale

    @property
    def varies(self) -> Tensor:
        return self.spread > _FLAT

    def share(self, left: Tensor) -> Tensor:
        """A group's sum of squared misfits as a share of the readings' variation."""
        total = self.pooled(self.spread * self.count * self.varies)
        return torch.where(total > 0, 3 * left / total, 1).clamp(max=1)

    def __getitem__(self, rows: Tensor | slice) -> "Readings":
        return Readings(
            self.y[rows], self.count[rows], self.spread[rows], self.level[rows], self.group
        )

    def repeated(self, fan: int) -> "Readings":
        return replace(self[torch.arange(len(self.y)).repeat_interleave(fan)], fan=fan)

    def pooled(self, x: Tensor) -> Tensor:
        """x (M, ...) summed over each group, for every one of its members."""
        if self.group == 1:
            return x
        members = x.unflatten(0, (-1, self.group, self.fan))
        return members.sum(1, keepdim=True).expand(members.shape).flatten(0, 2)


@dataclass(frozen=True)
class State:
    """Parameters (M, P), their field (M, K), the misfit, and its slopes (M, P, K)."""

    theta: Tensor
    field: Tensor
    misfit: Tensor
    slopes: Tensor

    def where(self, keep: Tensor, other: "State") -> "State":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return State(*(torch.where(keep.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs))


class PowerModel:
    def __init__(self, book: Dictionary, receiver: Receiver) -> None:
        self.book, self.receiver, self.waves = book, receiver, book.waves
        self.width = 2 + self.waves.dims
        low, high = book.points.new_tensor(self.waves.box.ranges).T
        self._centre, self._precision = (low + high) / 2, 12 / (high - low) ** 2
        # Where the surface can hardly resolve the range, the prior must hold the fit inside it.
        self._pull = self._precision * (high - low < self.waves.beamwidths(low))
        self._reach = _REACH * self.waves.beamwidths(low)

    def parts(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The direct path (M,), gains (M, L) and places (M, L, dims)."""
        paths = theta[..., 2:].unflatten(-1, (theta.shape[-1] // self.width, self.width))
        return (
            torch.complex(theta[..., 0], theta[..., 1]),
            torch.complex(paths[..., 0], paths[..., 1]),
            paths[..., 2:],
        )

    def joined(self, direct: Tensor, gains: Tensor, places: Tensor, data: Readings) -> Tensor:
        """The inverse of ``parts``, with the strongest path first, as the prior expects."""
        order = data.pooled(power(gains)).argsort(dim=-1, descending=True)[..., None]
        paths = torch.cat([torch.view_as_real(gains), places], -1).take_along_dim(order, -2)
        return torch.cat([torch.view_as_real(direct), paths.flatten(-2)], -1)

    def field(self, theta: Tensor) -> Tensor:
        direct, gains, places = self.parts(theta)
        field = direct[..., None].expand(*direct.shape, self.book.pilots)
        if not gains.shape[-1]:
            return field
        return field + (gains[..., None] * self.book.rough(places)[..., 0, :]).sum(-2)

    def without_each(self, theta: Tensor) -> Tensor:
        """Fits (T, B, P) of L paths to (T, B L, P - width): each with one of its paths left out."""
        paths = theta[..., 2:].unflatten(-1, (-1, self.width))
        count = paths.shape[2]
        others = [[j for j in range(count) if j != i] for i in range(count)]
        direct = theta[..., None, :2].expand(-1, -1, count, -1)
        return torch.cat([direct, paths[:, :, others].flatten(-2)], -1).flatten(1, 2)

    def state(self, theta: Tensor, data: Readings, exact: bool) -> State:
        direct, gains, places = self.parts(theta)
        stacked = self.book.centred(places) if exact else self.book.rough(places)
        value = stacked[:, :, :1]
        field = direct[:, None] + (gains[..., None] * value[:, :, 0]).sum(1)
        rows = torch.cat([value, 1j * value, stacked[:, :, 1:] * gains[..., None, None]], 2)
        ones = torch.full_like(value[:, 0], self.receiver.direct)
        slopes = self.receiver.change(
            data.y, field, torch.cat([ones, 1j * ones, rows.flatten(1, 2)], 1)
        )
        misfit = self.receiver.misfit(data.y, field)
        # A floored reading may have been lost instead, so a large miss counts for less.
        doubt = (1 + 4 * (data.y < 0) * misfit.square() / data.spread[:, None]).rsqrt()
        return State(theta, field, misfit * doubt, slopes * doubt[:, None] ** 3)

    def _prior(self, data: Readings, paths: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each parameter's precision (M, P), the part of it that pulls, and where to (P,)."""
        variances = data.spread.new_tensor([_FIRST_VARIANCE, *[_ECHO_VARIANCE] * (paths - 1)])
        gains = (2 / (data.level[:, None] * variances))[..., None].expand(-1, -1, 2)
        direct = torch.full_like(gains[:, 0], 2 / _DIRECT_VARIANCE)
        full, pull = (
            torch.cat([direct, torch.cat([gains, x.expand(*gains.shape[:2], -1)], 2).flatten(1)], 1)
            for x in (self._precision, self._pull)
        )
        path = torch.cat([self._centre.new_zeros(2), self._centre])
        return full, pull, torch.cat([path[:2], path.repeat(paths)])

    def _moved(self, theta: Tensor, step: Tensor) -> Tensor:
        paths, move = (x[:, 2:].unflatten(-1, (-1, self.width)) for x in (theta, step))
        places = self.waves.confine(paths[..., 2:] + move[..., 2:].clamp(-self._reach, self._reach))
        moved = torch.cat([paths[..., :2] + move[..., :2], places], -1)
        if any(self.waves.periodic):
            # Past the wrap the response repeats, but its phase at the centre may flip.
            unwrapped = paths[..., 2:] + move[..., 2:].clamp(-self._reach, self._reach)
            periods = 2 * ((unwrapped - places) / 2).round()
            moved[..., :2] *= self.waves.centring(periods).real[..., None]
        return torch.cat([theta[:, :2] + step[:, :2], moved.flatten(1)], 1)

    def refine(
        self, theta: Tensor, data: Readings, steps: int, exact: bool
    ) -> tuple[State, Tensor]:
        """The fit after ``steps`` steps, and the log of its evidence by Laplace's method."""
        full, pull, centre = self._prior(data, theta.shape[1] // self.width)
        now, damping = self.state(theta, data, exact), torch.full_like(data.spread, _DAMPING)
        spare = (data.count + 1 - theta.shape[1]).clamp(min=0) / 2 + data.count / 2
        least = _LEAST_NOISE * data.spread

        def cost(state: State, noise: Tensor) -> Tensor:
            penalty = (pull * (state.theta - centre).square()).sum(-1)
            return state.misfit.square().sum(-1) + noise * penalty

        def noise_of(state: State) -> Tensor:
            left = data.pooled(state.misfit.square().sum(-1))
            return left / data.pooled(spare * data.varies).clamp(min=0.5) + data.pooled(least)

        for _ in range(steps):
            noise = noise_of(now)
            curvature = now.slopes @ now.slopes.mT
            diagonal = curvature.diagonal(dim1=1, dim2=2)
            diagonal.mul_(1 + damping[:, None]).add_(noise[:, None] * full)
            downhill = (now.slopes * now.misfit[:, None]).sum(-1)
            downhill -= noise[:, None] * pull * (now.theta - centre)
            step = self._solved(curvature, downhill, data)[0].nan_to_num_(0, 0, 0)
            trial = self.state(self._moved(now.theta, step), data, exact)
            better = data.pooled(cost(trial, noise) - cost(now, noise)) < 0
            now, damping = trial.where(better, now), damping * torch.where(better, _BOLDER, _WARIER)
            damping.clamp_(min=1e-12)

        noise = noise_of(now)
        scaled = now.slopes * (full * noise[:, None]).rsqrt()[..., None]
        curvature = scaled @ scaled.mT
        curvature.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1)
        occam = self._solved(curvature, None, data)[1]
        own = (data.count * noise.log() + cost(now, noise) / noise) * data.varies
        return now, (-(data.pooled(own) + occam) / 2).nan_to_num_(-math.inf)

    def _solved(
        self, matrix: Tensor, target: Tensor | None, data: Readings
    ) -> tuple[Tensor, Tensor]:
        """The step towards ``target``, with one move of the places for a whole group; or else, the
        log determinant of that joint system.
        """
        nothing = matrix[:, 0, 0]
        if data.group == 1:
            if target is None:
                return nothing, torch.linalg.slogdet(matrix)[1]
            return torch.linalg.solve_ex(matrix, target)[0], nothing
        index = torch.arange(matrix.shape[1], device=matrix.device)
        is_place = (index >= 2) & ((index - 2) % self.width >= 2)
        own, cross = matrix[:, ~is_place][..., ~is_place], matrix[:, ~is_place][..., is_place]
        mix = torch.linalg.solve_ex(own, cross)[0]
        shared = data.pooled(matrix[:, is_place][..., is_place] - cross.mT @ mix)
        if target is None:
            return nothing, data.pooled(torch.linalg.slogdet(own)[1]) + torch.linalg.slogdet(
                shared
            )[1]
        pull = data.pooled(target[:, is_place] - (target[:, None, ~is_place] @ mix)[:, 0])
        step = torch.empty_like(target)
        step[:, is_place] = move = torch.linalg.solve_ex(shared, pull)[0]
        step[:, ~is_place] = (
            torch.linalg.solve_ex(own, target[:, ~is_place])[0] - (mix @ move[..., None])[..., 0]
        )
        return step, nothing
