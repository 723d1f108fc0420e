"""Variable projection (Golub and Pereyra, SIAM J. Numer. Anal. 10, 1973).

The cost is |y - sum_l g_l x(theta_l)|^2 + ridge |g|^2. The gains have a closed form, so
Gauss-Newton moves only theta. Every inner product is taken from the paths' factors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.gauss_newton import MAX_STEP, GaussNewton
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.propagation.wideband import Factors, eliminated, weighted
from irs_torch.utils.tensors import power


class Projected(NamedTuple):
    """Parameters (T, L, width), gains (T, L, snapshots), and the cost (T,) with its ridge.

    ``inverse`` and ``mix`` are those of ``eliminated``; the rest are the parameters' own.
    """

    theta: Tensor
    gains: Tensor
    cost: Tensor
    curvature: Tensor
    gradient: Tensor
    inverse: Tensor
    mix: Tensor

    @property
    def log_det(self) -> Tensor:
        """Of the paths' Gram matrix, with its ridge."""
        return -torch.linalg.slogdet(self.inverse).logabsdet


class VariableProjection(GaussNewton[Projected]):
    """For y as ``Factors`` takes it, and a ``ridge`` (T, 1): the noise over a gain's variance.

    A parameter's beamwidth is 2 over its entry of ``sizes``.
    """

    def __init__(
        self,
        atoms: Callable[[Tensor], Factors],
        y: Tensor,
        ridge: Tensor,
        sizes: Tensor,
        confine: Callable[[Tensor], Tensor],
    ) -> None:
        self._atoms, self._y, self._ridge, self._confine = atoms, y, ridge, confine
        self._total, self._sizes = power(y).flatten(1).sum(1), sizes

    def at(self, theta: Tensor) -> Projected:
        paths, factors = theta.shape[1], self._atoms(theta)
        self.max_step = 2 * MAX_STEP / self._sizes.repeat(paths)
        inverse, mix, slopes = eliminated(factors.gram(), paths, self._ridge)
        along = factors.against(self._y).unflatten(1, (paths, -1))
        gains = inverse @ along[:, :, 0]
        cost = self._total - (along[:, :, 0].conj() * gains).sum((1, 2)).real
        cost = cost.nan_to_num(math.inf).maximum(1e-15 * self._total)
        residual = along[:, :, 1:].flatten(1, 2) - mix.mH @ along[:, :, 0]
        gradient = (residual.unflatten(1, (paths, -1)) * gains[:, :, None].conj()).sum(-1)
        curvature = weighted(slopes, gains)
        return Projected(theta, gains, cost, curvature, gradient.real.flatten(1), inverse, mix)

    def normal_equations(self, point: Projected) -> tuple[Tensor, float, Tensor]:
        return point.curvature, 1e-100, point.gradient

    def moved(self, point: Projected, step: Tensor) -> Projected:
        return self.at(self._confine(point.theta + step.view(point.theta.shape)))

    def improves(self, trial: Projected, point: Projected) -> Tensor:
        return trial.cost <= point.cost


def fitted_params(
    through: Callable[[Tensor], Tensor],
    waves: Waves,
    y: Tensor,
    ridge: Tensor,
    params: Tensor,
    steps: int,
) -> Projected:
    """For single rows y (T, pilots) that each have pilots of their own, with a ``ridge`` (T,).

    ``through`` maps params (T, L, dims) to the atoms and their slopes (T, L, 1 + dims, pilots).
    """

    def atoms(theta: Tensor) -> Factors:
        return Factors.single(through(theta).flatten(1, 2))

    sizes = 2 / waves.beamwidths(params)
    fit = VariableProjection(atoms, y[:, None, None, None], ridge[:, None], sizes, waves.confine)
    return fit.minimise(fit.at(params), steps)
