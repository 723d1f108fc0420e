"""Fit path gains at given angles, and move the angles off the grid by Gauss-Newton steps.

Everything is batched over a leading axis M. The cost is |y - A gains|^2 + ridge |gains|^2: with a
Gaussian prior on the gains, the negative log posterior.
"""

import math

import torch
from torch import Tensor

from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.few import REACH, RETREAT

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


def extend(book: Dictionary, A: Tensor, y: Tensor, ridge: Tensor) -> Tensor:
    """The cost (M, grid.size) after adding each grid atom to A and refitting all gains."""
    room = book.energy * (1 + _SINGLE_ROUNDING) + ridge[:, None].float()
    cost, residual = energy(y), y
    if A.shape[1]:
        factor = torch.linalg.cholesky_ex(_regular_gram(A, ridge))[0]
        Q = torch.linalg.solve_triangular(factor.conj(), A, upper=False).contiguous()
        along = Q.conj() @ y[..., None]
        cost, residual = cost - energy(along[..., 0]), y - (along.mT @ Q)[:, 0]
        room = (room - book.overlap(Q)).clamp_(min=1e-12)
    return torch.addcdiv(cost[:, None].float(), book.overlap(residual[:, None]), room, value=-1)


def _newton(book: Dictionary, angles: Tensor, y: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """The cost at ``angles`` (M, L, dims) and the variable-projection step from there."""
    paths, dims = angles.shape[1:]
    stacked = book.quick(angles)
    A, B = stacked[:, :, 0].contiguous(), stacked[:, :, 1:].flatten(1, 2)
    targets = torch.cat([y[:, None], B], 1)
    solved = torch.linalg.solve_ex(_regular_gram(A, ridge), A.conj() @ targets.mT)[0]
    left = targets - solved.mT @ A
    gains = solved[..., 0]
    cost = energy(left[:, 0]) + ridge * energy(gains)
    weight = gains.repeat_interleave(dims, 1)
    cross = (B.conj() @ left.mT) * weight.conj()[..., None]
    curvature = (cross[..., 1:] * weight[:, None]).real.contiguous()
    curvature.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-9).add_(1e-30)
    step = torch.linalg.solve_ex(curvature, cross[..., :1].real)[0].view(-1, paths, dims)
    reach = REACH * book.waves.beamwidths(angles)
    return cost.nan_to_num_(math.inf), step.nan_to_num_(0, 0, 0).clamp_(-reach, reach)


def refine(
    book: Dictionary, angles: Tensor, y: Tensor, ridge: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The best angles (M, L, dims) met in up to ``steps`` steps, and their cost (M,)."""
    cost, step = _newton(book, angles, y, ridge)
    for _ in range(steps):
        trial = book.waves.confine(angles + step)
        new_cost, new_step = _newton(book, trial, y, ridge)
        better = (new_cost < cost)[:, None, None]
        angles, step = (
            torch.where(better, trial, angles),
            torch.where(better, new_step, step / RETREAT),
        )
        cost = torch.minimum(cost, new_cost)
    return angles, cost
