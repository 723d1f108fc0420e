"""Fit one factor c_m for each element to many captures, each with paths of its own.

The cost is sum_t |y_t - read(d_t + W^H (c * h_t))|^2 / noise_t, with a Gaussian prior on c whose
variance maximises the evidence (MacKay, Neural Computation 4, 1992). Each Gauss-Newton step first
eliminates the captures' own unknowns, which leaves one system for c (docs/reference/estimators.md).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.core.progress import Progress
from irs_torch.estimators.gauss_newton import GaussNewton, damped, residual_jacobian, step_limits
from irs_torch.estimators.interface import Fit
from irs_torch.model.propagation.plane import Waves
from irs_torch.model.tensors import power
from irs_torch.receivers.interface import Receiver

# The initial variance of each factor's real and imaginary part, and its bounds.
_VARIANCE, _LEAST_VARIANCE, _MOST_VARIANCE = 0.05, 1e-8, 1.0
_BLOCK = 2**22


def _equilibrated_solve(matrix: Tensor, targets: Tensor) -> Tensor:
    """Gains are in the user's units, and may differ from the places by many orders."""
    scale = matrix.diagonal(dim1=1, dim2=2).rsqrt()[..., None]
    return scale * torch.linalg.solve(scale * matrix * scale.mT, scale * targets)


class _Paths(NamedTuple):
    """Each capture's own unknowns, with the field (T, K) that they give and its residual."""

    direct: Tensor
    places: Tensor
    gains: Tensor
    field: Tensor
    residual: Tensor


class FactorFit(GaussNewton[_Paths]):
    """Starts from readings (T, K), their fit, and the factors that it assumed.

    The factors have a Gaussian prior around ``centre``, whose width is learned from the captures.
    """

    # Regularises what a capture cannot identify, such as its common phase.
    damping = 1e-4

    def __init__(
        self,
        y: Tensor,
        W: Tensor,
        waves: Waves,
        receiver: Receiver,
        fit: Fit,
        factors: Tensor,
        centre: Tensor,
    ) -> None:
        self._y = y
        self._V = W.conj().resolve_conj()
        self._waves = waves
        self._receiver = receiver
        self.factors, self._centre, self._variance = factors, centre, _VARIANCE
        self._used = fit.gains != 0
        reflected = self._at(0 * fit.direct, fit.places, fit.gains).field
        self._paths = self._at(receiver.direct_gain(fit.field - reflected), fit.places, fit.gains)
        self.max_step = step_limits(waves.beamwidths(fit.places), fit.gains.shape[1])

    def _at(self, direct: Tensor, places: Tensor, gains: Tensor) -> _Paths:
        field = direct[:, None] + (self._waves.synthesise(places, gains) * self.factors) @ self._V
        return _Paths(direct, places, gains, field, self._receiver.residual(self._y, field))

    def _weights(self, field: Tensor, residual: Tensor) -> Tensor:
        """One over each capture's noise variance, averaged with the median against overfitting."""
        seen = (~self._y.isnan()).sum(-1) * (residual.shape[1] / self._y.shape[1])
        spare = seen - self._used.sum(1) * (2 + self._waves.dims) - 2 * self._receiver.direct
        noise = residual.square().sum(-1) / spare.clamp(min=1)
        size = power(self._receiver.project(field)).mean(-1).clamp(min=1e-300)
        typical = (noise / size).median().clamp(min=1e-12) * size
        return (2 / (noise + typical)) * self._used.any(1)

    def _own_jacobian(self, point: _Paths, y: Tensor, used: Tensor) -> Tensor:
        """The slopes of the residual by each capture's own unknowns, (T, P, real readings)."""
        stacked = (self._waves.stacked(point.places) * self.factors) @ self._V
        stacked = stacked * used[..., None, None]
        return residual_jacobian(self._receiver, y, point.field, stacked, point.gains)

    def normal_equations(self, point: _Paths) -> tuple[Tensor, float, Tensor]:
        J = self._own_jacobian(point, self._y, self._used)
        return J @ J.mT, 1e-300, (J * point.residual[:, None]).sum(-1)

    def solve(self, matrix: Tensor, gradient: Tensor) -> Tensor:
        return _equilibrated_solve(matrix, gradient[..., None])[..., 0]

    def moved(self, point: _Paths, step: Tensor) -> _Paths:
        waves = self._waves
        paths = step[:, 2:].unflatten(1, (-1, 2 + self._waves.dims))
        places = waves.confine(point.places + paths[..., 2:])
        # The Jacobian's phase reference is the first element; at the centre it is more linear.
        turn = waves.centring(paths[..., 2:]).angle()
        gains = point.gains + torch.complex(paths[..., 0], paths[..., 1]) - 1j * turn * point.gains
        gains = gains * waves.centring(places) / waves.centring(point.places)
        return self._at(point.direct + torch.complex(step[:, 0], step[:, 1]), places, gains)

    def improves(self, trial: _Paths, point: _Paths) -> Tensor:
        return trial.residual.square().sum(-1) < point.residual.square().sum(-1)

    def _factor_step(self, progress: Progress) -> Tensor:
        elements = len(self._V)
        weights = self._weights(self._paths.field, self._paths.residual)
        curvature = weights.new_zeros(2 * elements, 2 * elements)
        gradient = weights.new_zeros(2 * elements)
        for rows in torch.arange(len(weights)).split(max(1, _BLOCK // (2 * self._V.numel()))):
            part = _Paths(*(x[rows] for x in self._paths))
            each = self._waves.synthesise(part.places, part.gains)[..., None] * self._V
            both = torch.stack([each, 1j * each], 2).flatten(1, 2)
            slopes = self._receiver.jacobian(self._y[rows], part.field, both)
            own = self._own_jacobian(part, self._y[rows], self._used[rows])
            mix = _equilibrated_solve(damped(own @ own.mT, self.damping, 1e-300), own @ slopes.mT)
            root = weights[rows, None, None].sqrt()
            projected = (root * (slopes - mix.mT @ own)).transpose(0, 1).flatten(1)
            curvature += projected @ projected.T
            gradient += projected @ (root[:, 0] * part.residual).flatten()
            progress("factors", int(rows[-1]) + 1, len(weights))
        values, basis = torch.linalg.eigh(curvature)
        values = values.clamp(min=0)
        now = torch.view_as_real(self.factors - self._centre).flatten()
        target = basis.T @ gradient + values * (basis.T @ now)
        # MacKay's rule: the variance is the factors' scatter over how many the captures determine.
        for _ in range(8):
            shrink = 1 / (values + 1 / self._variance)
            found = float((shrink * target).square().sum() / (shrink * values).sum().clamp(min=1))
            self._variance = min(_MOST_VARIANCE, max(_LEAST_VARIANCE, found))
        step = basis @ (target / (values + 1 / self._variance)) - now
        return torch.view_as_complex(step.view(-1, 2))

    def step(self, progress: Progress) -> float:
        """Take one step, and return the RMS change of the factors."""
        change = self._factor_step(progress)
        self.factors = self.factors + change
        self._paths = self.minimise(self._at(*self._paths[:3]), 2)
        return float(power(change).mean().sqrt())
