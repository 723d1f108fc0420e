"""Fit a direct path d and L reflected ones to amplitudes y, by damped Gauss-Newton steps.

The cost is sum_k (y_k - |d + sum_l g_l a_k(params_l)|)^2, with a Gaussian prior; the evidence is by
Laplace's method (MacKay, Neural Computation 4, 1992). Fits are batched over a leading axis M. Each
is a real vector: d (Re, Im), then (Re g, Im g, params) for each path.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.gauss_newton import MAX_STEP, GaussNewton, damped, residual_jacobian
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils.tensors import positive, power

# The prior variance of the direct path, in mean readings' power; broad, as any strength may occur.
_DIRECT_VARIANCE = 1.0
# That of the first path's gain and of each further one's, in ``Amplitudes.level``.
_FIRST_VARIANCE, _ECHO_VARIANCE = 2.0, 0.25
# The least noise variance that a fit may claim, in ``Amplitudes.spread``; rounding, no more.
_LEAST_NOISE = 1e-16
# Readings that vary by no more than this are all the same.
_FLAT = 1e-20


@dataclass(frozen=True)
class Amplitudes:
    """Amplitudes (M, K) at unit mean power, marked as the power receiver does.

    ``count`` (M,) is how many were not lost, and ``spread`` (M,) the reflected power that their
    variation suggests. ``level`` (M,) is the expected square of the first path's gain.
    """

    y: Tensor
    count: Tensor
    spread: Tensor
    level: Tensor
    # Each ``group`` consecutive measurements share their path parameters. Each measurement is
    # repeated ``fan`` times, once for each of its hypotheses.
    group: int = 1
    fan: int = 1

    @classmethod
    def of(cls, y: Tensor, group: int) -> tuple["Amplitudes", Tensor]:
        """From a power receiver's readings; also the scale (M,) that they were divided by."""
        scale = y.square().nanmean(-1).nan_to_num(0).sqrt()
        size = y.abs() / positive(scale)[:, None]
        count = (~y.isnan()).sum(-1).to(y.dtype).clamp(min=1)
        variation = (size - size.nanmean(-1, keepdim=True)).square().nansum(-1)
        # A reflected field shows about a third of its power as variation of the amplitude.
        spread = (3 * variation / count).clamp(min=_FLAT)
        return cls(size.copysign(y), count, spread, spread, group), scale

    @property
    def varies(self) -> Tensor:
        return self.spread > _FLAT

    def share(self, residual_energy: Tensor) -> Tensor:
        """A group's sum of squared residuals as a share of the readings' variation."""
        total = self.pooled(self.spread * self.count * self.varies)
        return torch.where(total > 0, 3 * residual_energy / total, 1).clamp(max=1)

    def __getitem__(self, rows: Tensor | slice) -> "Amplitudes":
        return Amplitudes(
            self.y[rows], self.count[rows], self.spread[rows], self.level[rows], self.group
        )

    def repeated(self, fan: int) -> "Amplitudes":
        return replace(self[torch.arange(len(self.y)).repeat_interleave(fan)], fan=fan)

    def pooled(self, x: Tensor) -> Tensor:
        """x (M, ...) summed over each group, for every one of its members."""
        if self.group == 1:
            return x
        members = x.unflatten(0, (-1, self.group, self.fan))
        return members.sum(1, keepdim=True).expand(members.shape).flatten(0, 2)


class State(NamedTuple):
    """Parameters (M, P), their field (M, K), the residual, and the Jacobian (M, P, K)."""

    theta: Tensor
    field: Tensor
    residual: Tensor
    jacobian: Tensor


class PowerModel:
    def __init__(self, dictionary: Dictionary, receiver: Receiver) -> None:
        self.dictionary, self.receiver, self.waves = dictionary, receiver, dictionary.waves
        self.width = 2 + self.waves.dims
        low, high = dictionary.points.new_tensor(self.waves.box.ranges).T
        self._centre, self._precision = (low + high) / 2, 12 / (high - low) ** 2
        # Where the surface can hardly resolve the range, the prior must hold the fit inside it.
        self._penalty = self._precision * (high - low < self.waves.beamwidths(low))

    def parts(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The direct path (M,), gains (M, L) and params (M, L, dims)."""
        paths = theta[..., 2:].unflatten(-1, (theta.shape[-1] // self.width, self.width))
        direct, gains = (torch.complex(x[..., 0], x[..., 1]) for x in (theta, paths))
        return direct, gains, paths[..., 2:]

    def joined(self, direct: Tensor, gains: Tensor, params: Tensor, data: Amplitudes) -> Tensor:
        """The inverse of ``parts``, with the strongest path first, as the prior expects."""
        order = data.pooled(power(gains)).argsort(dim=-1, descending=True)[..., None]
        paths = torch.cat([torch.view_as_real(gains), params], -1).take_along_dim(order, -2)
        return torch.cat([torch.view_as_real(direct), paths.flatten(-2)], -1)

    def state(self, theta: Tensor, data: Amplitudes, exact: bool) -> State:
        direct, gains, params = self.parts(theta)
        stacked = self.dictionary.centred(params) if exact else self.dictionary.rough(params)
        field = direct[:, None] + (gains[..., None] * stacked[:, :, 0]).sum(1)
        J = residual_jacobian(self.receiver, data.y, field, stacked, gains)
        residual = self.receiver.residual(data.y, field)
        # A floored reading may have been lost instead, so a large residual is down-weighted.
        robust_weight = (1 + 4 * (data.y < 0) * residual.square() / data.spread[:, None]).rsqrt()
        return State(theta, field, residual * robust_weight, J * robust_weight[:, None] ** 3)

    def prior(self, data: Amplitudes, paths: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each parameter's precision (M, P), the part that enters the cost, and the mean (P,)."""
        variances = data.spread.new_tensor([_FIRST_VARIANCE, *[_ECHO_VARIANCE] * (paths - 1)])
        gains = (2 / (data.level[:, None] * variances))[..., None].expand(-1, -1, 2)
        direct = torch.full_like(gains[:, 0], 2 / _DIRECT_VARIANCE)
        full, penalty = (
            torch.cat([direct, torch.cat([gains, x.expand(*gains.shape[:2], -1)], 2).flatten(1)], 1)
            for x in (self._precision, self._penalty)
        )
        path = torch.cat([self._centre.new_zeros(2), self._centre])
        return full, penalty, torch.cat([path[:2], path.repeat(paths)])

    def confined(self, theta: Tensor) -> Tensor:
        """With the path parameters brought back inside their range."""
        paths = theta[:, 2:].unflatten(-1, (-1, self.width))
        gains = paths[..., :2]
        params = self.waves.confine(paths[..., 2:])
        if any(self.waves.periodic):
            # Past the wrap the response repeats, but its phase at the centre may flip.
            periods = 2 * ((paths[..., 2:] - params) / 2).round()
            gains = gains * self.waves.centring(periods).real[..., None]
        return torch.cat([theta[:, :2], torch.cat([gains, params], -1).flatten(1)], 1)


class PowerSolver(GaussNewton[State]):
    """Fits of ``paths`` paths each. The noise variance is estimated anew at every step."""

    damping, relax, stiffen, backtrack = 1e-2, 0.2, 8.0, 1.0

    def __init__(self, model: PowerModel, data: Amplitudes, paths: int, exact: bool) -> None:
        self._model, self._data, self._exact = model, data, exact
        self._precision, self._penalty, self._centre = model.prior(data, paths)
        path = pad(
            MAX_STEP * model.waves.beamwidths(model.dictionary.points), (2, 0), value=math.inf
        )
        self.max_step = torch.cat([path[:2], path.repeat(paths)])
        self._is_param = self.max_step.isfinite()
        spare = (data.count + 1 - len(self.max_step)).clamp(min=0) / 2 + data.count / 2
        self._spare = data.pooled(spare * data.varies).clamp(min=0.5)
        self._least_noise = data.pooled(_LEAST_NOISE * data.spread)

    def _noise(self, point: State) -> Tensor:
        return self._data.pooled(point.residual.square().sum(-1)) / self._spare + self._least_noise

    def _cost(self, point: State, noise: Tensor) -> Tensor:
        prior = (self._penalty * (point.theta - self._centre).square()).sum(-1)
        return point.residual.square().sum(-1) + noise * prior

    def normal_equations(self, point: State) -> tuple[Tensor, Tensor, Tensor]:
        noise = self._noise(point)[:, None]
        gradient = (point.jacobian * point.residual[:, None]).sum(-1)
        gradient -= noise * self._penalty * (point.theta - self._centre)
        return point.jacobian @ point.jacobian.mT, noise * self._precision, gradient

    def moved(self, point: State, step: Tensor) -> State:
        return self._model.state(self._model.confined(point.theta + step), self._data, self._exact)

    def improves(self, trial: State, point: State) -> Tensor:
        noise = self._noise(point)
        return self._data.pooled(self._cost(trial, noise) - self._cost(point, noise)) < 0

    def _eliminated(self, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A group shares its path parameters. The gains' block, its solve against the cross block,
        and the parameters' Schur complement summed over the group.
        """
        gains, params = matrix[:, ~self._is_param], matrix[:, self._is_param]
        own, cross = gains[..., ~self._is_param], gains[..., self._is_param]
        mix = torch.linalg.solve_ex(own, cross)[0]
        return own, mix, self._data.pooled(params[..., self._is_param] - cross.mT @ mix)

    def solve(self, matrix: Tensor, gradient: Tensor) -> Tensor:
        if self._data.group == 1:
            return super().solve(matrix, gradient)
        (own, mix, shared), is_param = self._eliminated(matrix), self._is_param
        reduced = gradient[:, is_param] - (gradient[:, None, ~is_param] @ mix)[:, 0]
        step = torch.empty_like(gradient)
        move = super().solve(shared, self._data.pooled(reduced))
        step[:, is_param] = move
        gains_alone = super().solve(own, gradient[:, ~is_param])
        step[:, ~is_param] = gains_alone - (mix * move[:, None]).sum(2)
        return step

    def _log_determinant(self, matrix: Tensor) -> Tensor:
        if self._data.group == 1:
            return matrix.slogdet()[1]
        own, _, shared = self._eliminated(matrix)
        return self._data.pooled(own.slogdet()[1]) + shared.slogdet()[1]

    def refine(self, theta: Tensor, steps: int) -> tuple[State, Tensor]:
        """The fit after ``steps`` steps, and the log of its evidence by Laplace's method."""
        data = self._data
        point = self.minimise(self._model.state(theta, data, self._exact), steps)
        noise = self._noise(point)
        scaled = point.jacobian * (self._precision * noise[:, None]).rsqrt()[..., None]
        occam = self._log_determinant(damped(scaled @ scaled.mT, 1e-12, 1))
        own = (data.count * noise.log() + self._cost(point, noise) / noise) * data.varies
        return point, (-(data.pooled(own) + occam) / 2).nan_to_num_(-math.inf)
