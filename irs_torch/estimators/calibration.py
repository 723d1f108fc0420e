"""Fit one factor for each element to many captures, each with paths of its own.

A Gauss-Newton step moves all unknowns at once. Each capture's own are eliminated first, which
leaves one system for the factors.
"""

import torch
from torch import Tensor

from irs_torch.bounds.conditional import jacobian
from irs_torch.estimators.interface import Fit
from irs_torch.model.propagation.plane import Waves
from irs_torch.model.tensors import power
from irs_torch.receivers.interface import Receiver

# The longest step of a place, in beamwidths; a longer one could leave its lobe.
_REACH = 0.3
# Holds back what a capture cannot tell, such as its common phase, relative to what it can.
_DAMPING = 1e-4
# The first guess at the variance of each factor's real and imaginary part, and its bounds.
_VARIANCE, _LEAST_VARIANCE, _MOST_VARIANCE = 0.05, 1e-8, 1.0
_BLOCK = 2**22


class FactorFit:
    """Starts from readings (T, K), their fit, and the factors that it assumed.

    The factors have a Gaussian prior around ``centre``, whose width is learned from the captures.
    """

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
        self._y, self._V, self._waves, self._receiver = y, W.conj().resolve_conj(), waves, receiver
        self._centre, self._variance = centre, _VARIANCE
        self._used = fit.gains != 0
        self.factors, self._places, self._gains = factors, fit.places, fit.gains
        self._direct = torch.zeros_like(fit.direct)
        self._direct = receiver.direct_gain(fit.field - self._field(*self._state()))

    def _state(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.factors, self._direct, self._places, self._gains

    def _field(self, factors: Tensor, direct: Tensor, places: Tensor, gains: Tensor) -> Tensor:
        return direct[:, None] + (self._waves.synthesise(places, gains) * factors) @ self._V

    def _weights(self, field: Tensor, misfit: Tensor) -> Tensor:
        """One over each capture's noise variance, which no lucky fit may put below the typical."""
        seen = (~self._y.isnan()).sum(-1) * (misfit.shape[1] / self._y.shape[1])
        spare = seen - self._used.sum(1) * (2 + self._waves.dims) - 2 * self._receiver.direct
        noise = misfit.square().sum(-1) / spare.clamp(min=1)
        size = power(self._receiver.project(field)).mean(-1).clamp(min=1e-300)
        typical = (noise / size).median().clamp(min=1e-12) * size
        return (2 / (noise + typical)) * self._used.any(1)

    def _own_rows(self, rows: Tensor, field: Tensor) -> Tensor:
        """The slopes of the misfit by each capture's own unknowns, (T, P, real readings)."""
        stacked = (self._waves.stacked(self._places[rows]) * self.factors) @ self._V
        paths = jacobian(stacked * self._used[rows, :, None, None], self._gains[rows])
        ones = torch.full_like(paths[:, :1], self._receiver.direct)
        return self._receiver.change(
            self._y[rows], field[rows], torch.cat([ones, 1j * ones, paths], 1)
        )

    def _solve(self, own: Tensor, targets: Tensor) -> Tensor:
        """The mix of a capture's own rows that is nearest to its targets (T, count, readings)."""
        gram = own @ own.mT
        gram.diagonal(dim1=1, dim2=2).mul_(1 + _DAMPING).add_(1e-300)
        scale = gram.diagonal(dim1=1, dim2=2).rsqrt()[..., None]
        return (scale * torch.linalg.solve(scale * gram * scale.mT, scale * (own @ targets.mT))).mT

    def _factor_step(self, field: Tensor, misfit: Tensor, weights: Tensor) -> Tensor:
        elements = len(self._V)
        curvature = misfit.new_zeros(2 * elements, 2 * elements)
        downhill = misfit.new_zeros(2 * elements)
        for rows in torch.arange(len(field)).split(max(1, _BLOCK // (2 * self._V.numel()))):
            h = self._waves.synthesise(self._places[rows], self._gains[rows])
            each = h[..., None] * self._V
            both = torch.stack([each, 1j * each], 2).flatten(1, 2)
            slopes = self._receiver.change(self._y[rows], field[rows], both)
            own = self._own_rows(rows, field)
            root = weights[rows, None, None].sqrt()
            left = (root * (slopes - self._solve(own, slopes) @ own)).transpose(0, 1).flatten(1)
            curvature += left @ left.T
            downhill += left @ (root[:, 0] * misfit[rows]).flatten()
        values, basis = torch.linalg.eigh(curvature)
        values, now = values.clamp(min=0), torch.view_as_real(self.factors - self._centre).flatten()
        target = basis.T @ downhill + values * (basis.T @ now)
        # MacKay's rule: the variance is the factors' scatter over how many the captures determine.
        for _ in range(8):
            shrink = 1 / (values + 1 / self._variance)
            found = float((shrink * target).square().sum() / (shrink * values).sum().clamp(min=1))
            self._variance = min(_MOST_VARIANCE, max(_LEAST_VARIANCE, found))
        step = basis @ (target / (values + 1 / self._variance)) - now
        return torch.view_as_complex(step.view(-1, 2))

    def step(self) -> float:
        """Take one step, and return the RMS change of the factors."""
        receiver, waves, y = self._receiver, self._waves, self._y
        field = self._field(*self._state())
        misfit = receiver.misfit(y, field)
        change = self._factor_step(field, misfit, self._weights(field, misfit))
        self.factors = self.factors + change
        for _ in range(2):
            field = self._field(*self._state())
            misfit = receiver.misfit(y, field)
            move = self._solve(self._own_rows(torch.arange(len(y)), field), misfit[:, None])[:, 0]
            paths = move[:, 2:].unflatten(1, (-1, 2 + waves.dims))
            reach = _REACH * waves.beamwidths(self._places)
            places = waves.confine(self._places + paths[..., 2:].clamp(-reach, reach))
            # The slopes turn a path about the first element; about the centre, a step holds longer.
            turn = waves.centring(paths[..., 2:]).angle()
            gains = (
                self._gains + torch.complex(paths[..., 0], paths[..., 1]) - 1j * turn * self._gains
            )
            gains = gains * waves.centring(places) / waves.centring(self._places)
            direct = self._direct + torch.complex(move[:, 0], move[:, 1])
            new = receiver.misfit(y, self._field(self.factors, direct, places, gains))
            better = new.square().sum(-1) < misfit.square().sum(-1)
            self._direct = direct.where(better, self._direct)
            self._gains = gains.where(better[:, None], self._gains)
            self._places = places.where(better[:, None, None], self._places)
        return float(power(change).mean().sqrt())
