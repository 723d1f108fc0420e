"""Floors under the mean hybrid angle bound, for one pilot of unit modulus at 0 dB.

For densities q_l, weights w_l > 0 and any diagonal D >= 2 sum w_l u'_l u'_l^H, docs/model.md shows
sum 1 / q_l >= (sum sqrt(w_l))^2 / tr D. Divide by pilots x beta x SNR for any other case.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.losses.bounds.density import GridDensity, inverse_diagonal
from irs_torch.physics.grid import Grid
from irs_torch.physics.sector import Sector
from irs_torch.physics.surface import Surface
from irs_torch.utils.tensors import COMPLEX, power, stream, unit_rows

_DENSE_ELEMENTS = 512
_LANCZOS_TOLERANCE = 1e-3
_RANK, _STEPS = 12, 300


def scoring_grid(surface: Surface, sector: Sector) -> Grid:
    """The fine grid on which hybrid bounds are reported; it avoids the default look-angles."""
    if surface.dims == 1:
        return Grid.resolving(surface, sector, 16, max(256, 2 * surface.elements))
    return Grid.resolving(surface, sector, 6, 37)


def angle_bounds(W: Tensor, world: Scenario) -> Tensor:
    """One path's hybrid angle bound at 0 dB, at each point of the scoring grid."""
    density = GridDensity(world.surface, scoring_grid(world.surface, world.sector), W.device)
    return inverse_diagonal(density(world.flattened(W))).sum(-1)


@lru_cache(maxsize=64)
def hybrid_floor(surface: Surface, sector: Sector) -> float:
    """No pattern with entries of modulus 1 or less scores below this on ``scoring_grid``."""
    if all(sector.periodic):
        position = surface.coordinates()
        return float(inverse_diagonal(2 * math.pi**2 * position.T @ position).sum())
    density = GridDensity(surface, scoring_grid(surface, sector))
    # Relax the constraint to unit rows. That problem is convex in W W^H, and its optimum is the
    # dual certificate that makes the floor tightest.
    X = torch.randn(surface.elements, _RANK, dtype=COMPLEX, generator=stream(0, "floor"))
    for _ in range(_STEPS):
        X = unit_rows(X)
        X = X + unit_rows(_weighted_gradient(density, X))
    return dual_floor(density, unit_rows(X))


def _weighted_gradient(density: GridDensity, X: Tensor, weights: Tensor | None = None) -> Tensor:
    """A X, where tr(X^H A X) is the sum of X's densities F, weighted by default by F^-2."""
    with torch.enable_grad():
        X = X.detach().requires_grad_()
        F = density(X)
        total = -inverse_diagonal(F).sum() if weights is None else (weights * F).sum()
        return torch.autograd.grad(total, X)[0] / 2


def dual_floor(density: GridDensity, witness: Tensor) -> float:
    """A floor on ``density``'s grid. Any witness gives a valid one; a good one, a tight one."""
    inverse = torch.linalg.inv(density(witness))
    weights = inverse @ inverse
    # At the optimum A X = D X. The first element has no density, and no part in A or D.
    D = power(_weighted_gradient(density, witness, weights)).sum(-1, keepdim=True).sqrt()
    D = D.clamp(min=1e-12 * float(D.max()))
    scale, elements = D.rsqrt(), len(witness)
    if elements <= _DENSE_ELEMENTS:
        A = scale * _weighted_gradient(density, torch.diag(scale[:, 0]).to(COMPLEX), weights)
        excess = float(torch.linalg.eigvalsh(A)[-1])
    else:
        from scipy.sparse.linalg import LinearOperator, eigsh

        def product(x: np.ndarray) -> np.ndarray:
            column = torch.from_numpy(x).reshape(-1, 1)
            return (scale * _weighted_gradient(density, scale * column, weights)).numpy()

        start = torch.randn(elements, dtype=COMPLEX, generator=stream(0, "lanczos")).numpy()
        operator = LinearOperator((elements, elements), product, dtype=complex)
        top = eigsh(operator, 1, which="LA", v0=start, tol=_LANCZOS_TOLERANCE)[0][0]
        excess = float(top) * (1 + _LANCZOS_TOLERANCE)
    total = float(inverse.diagonal(dim1=-2, dim2=-1).sum())
    return total**2 / (excess * float(D.sum()) * len(inverse))
