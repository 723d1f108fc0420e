"""Fit paths to complex readings: their gains at given places, and the places off the grid.

With a_l = W^H u(place_l) as the rows of A and a Gaussian prior on the gains g, the cost is

    |y - A^T g|^2 + ridge |g|^2

The gains have a closed form, so Gauss-Newton moves the places alone: variable projection (Golub and
Pereyra, SIAM J. Numer. Anal. 10, 1973). Everything is batched over a leading axis M.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.gauss_newton import MAX_STEP, GaussNewton
from irs_torch.model.propagation.plane import Waves

# Keeps an atom that is already in the fit from looking new in single precision.
_SINGLE_ROUNDING = 1e-5


def energy(x: Tensor) -> Tensor:
    """|x|^2 over the last axis."""
    return torch.view_as_real(x).flatten(-2).square().sum(-1)


def _regular_gram(A: Tensor, ridge: Tensor) -> Tensor:
    gram = A.conj() @ A.mT
    gram.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-14).add_(ridge[:, None] + 1e-30)
    return gram


def fit(A: Tensor, y: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """Gains (M, L) and the residual (M, K) for atoms A (M, L, K)."""
    gains = torch.linalg.solve_ex(_regular_gram(A, ridge), A.conj() @ y[..., None])[0]
    return gains[..., 0], y - (gains.mT @ A)[:, 0]


def extend(dictionary: Dictionary, A: Tensor, y: Tensor, ridge: Tensor) -> Tensor:
    """The cost (M, grid.size) after adding each grid atom to A and refitting all gains."""
    new_energy = dictionary.energy * (1 + _SINGLE_ROUNDING) + ridge[:, None].float()
    cost, residual = energy(y), y
    if A.shape[1]:
        factor = torch.linalg.cholesky_ex(_regular_gram(A, ridge))[0]
        Q = torch.linalg.solve_triangular(factor.conj(), A, upper=False).contiguous()
        along = Q.conj() @ y[..., None]
        cost = cost - energy(along[..., 0])
        residual = y - (along.mT @ Q)[:, 0]
        new_energy = (new_energy - dictionary.overlap(Q)).clamp_(min=1e-12)
    overlap = dictionary.overlap(residual[:, None])
    return torch.addcdiv(cost[:, None].float(), overlap, new_energy, value=-1)


class _Point(NamedTuple):
    places: Tensor
    cost: Tensor
    gains: Tensor
    stacked: Tensor


class PlaceFit(GaussNewton[_Point]):
    """``atoms`` maps places (M, L, dims) to a and its slopes (M, L, 1 + dims, K)."""

    def __init__(
        self, atoms: Callable[[Tensor], Tensor], waves: Waves, y: Tensor, ridge: Tensor
    ) -> None:
        self._atoms, self._waves, self._y, self._ridge = atoms, waves, y, ridge

    def _at(self, places: Tensor) -> _Point:
        stacked = self._atoms(places)
        gains, residual = fit(stacked[:, :, 0].contiguous(), self._y, self._ridge)
        cost = energy(residual) + self._ridge * energy(gains)
        return _Point(places, cost.nan_to_num_(math.inf), gains, stacked)

    def normal_equations(self, point: _Point) -> tuple[Tensor, float, Tensor]:
        A = point.stacked[:, :, 0].contiguous()
        slopes = point.stacked[:, :, 1:]
        J = (slopes * point.gains[..., None, None]).flatten(1, 2)
        mix = torch.linalg.solve_ex(_regular_gram(A, self._ridge), A.conj() @ J.mT)[0]
        # The part of each slope that a change of the gains cannot undo.
        projected, J = (torch.view_as_real(x).flatten(2) for x in (J - mix.mT @ A, J))
        gradient = (projected * torch.view_as_real(self._y).flatten(1)[:, None]).sum(-1)
        return J @ projected.mT, 1e-30, gradient

    def moved(self, point: _Point, step: Tensor) -> _Point:
        return self._at(self._waves.confine(point.places + step.view(point.places.shape)))

    def improves(self, trial: _Point, point: _Point) -> Tensor:
        return trial.cost < point.cost

    def refine(self, places: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The best places (M, L, dims) met in up to ``steps`` steps, and their cost (M,)."""
        self.max_step = MAX_STEP * self._waves.beamwidths(places).repeat(places.shape[1])
        return self.minimise(self._at(places), steps)[:2]
