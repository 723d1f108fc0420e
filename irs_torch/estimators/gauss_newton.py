"""The damped Gauss-Newton iteration that every path fit uses.

For residuals r with the Jacobian J of the model, and a prior of diagonal precision P, a step solves

    (J^T J + damping diag(J^T J) + P) step = J^T r - (the prior's gradient)

(Marquardt, SIAM J. Appl. Math. 11, 1963). It is kept only if it lowers the cost. Everything is
batched over a leading axis, and each fit has its own damping and step length.
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from irs_torch.physics.receivers.interface import Receiver
from irs_torch.physics.signal import jacobian

# The longest step of a path parameter, in beamwidths; a longer one could leave its lobe.
MAX_STEP = 0.4
# A named tuple of tensors: the parameters, and whatever has been computed from them.
Point = TypeVar("Point", bound=tuple[Tensor, ...])


def select(mask: Tensor, chosen: Point, other: Point) -> Point:
    """``torch.where`` along the leading axis of every field."""
    pairs = zip(chosen, other, strict=True)
    kind: Any = type(chosen)
    return kind(*(a.where(mask.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))


def damped(curvature: Tensor, damping: Tensor | float, precision: Tensor | float) -> Tensor:
    matrix = curvature.clone(memory_format=torch.contiguous_format)
    matrix.diagonal(dim1=-2, dim2=-1).mul_(1 + damping).add_(precision)
    return matrix


def residual_jacobian(
    receiver: Receiver, y: Tensor, field: Tensor, stacked: Tensor, gains: Tensor
) -> Tensor:
    """J (M, P, real readings): by the direct path (Re, Im), then each path's gain and params."""
    paths = jacobian(stacked, gains)
    ones = torch.full_like(paths[:, :1], receiver.direct)
    return receiver.jacobian(y, field, torch.cat([ones, 1j * ones, paths], 1))


class GaussNewton(ABC, Generic[Point]):
    """A subclass gives the normal equations and the cost. ``max_step`` (P,) bounds a step."""

    max_step: Tensor
    # The first damping, and its factors after a step that is kept and after one that is not.
    damping, relax, stiffen = 1e-9, 1.0, 1.0
    # A step that is not kept is tried again this many times shorter.
    backtrack = 3.0

    @abstractmethod
    def normal_equations(self, point: Point) -> tuple[Tensor, Tensor | float, Tensor]:
        """J^T J (M, P, P), the prior's precision (M, P), and the right-hand side (M, P)."""

    @abstractmethod
    def moved(self, point: Point, step: Tensor) -> Point:
        """The point that a step (M, P) leads to."""

    @abstractmethod
    def improves(self, trial: Point, point: Point) -> Tensor:
        """Whether the cost (M,) is lower at ``trial``."""

    def solve(self, matrix: Tensor, gradient: Tensor) -> Tensor:
        step: Tensor = torch.linalg.solve_ex(matrix, gradient)[0]
        return step

    def minimise(self, point: Point, steps: int) -> Point:
        """The best point met in up to ``steps`` steps."""
        length = self.max_step.new_ones(len(point[0]), 1)
        damping = self.damping * length
        for _ in range(steps):
            curvature, precision, gradient = self.normal_equations(point)
            step = self.solve(damped(curvature, damping, precision), gradient).nan_to_num_(0, 0, 0)
            trial = self.moved(point, length * step.clamp(-self.max_step, self.max_step))
            is_kept = self.improves(trial, point)
            point = select(is_kept, trial, point)
            length = torch.where(is_kept[:, None], 1, length / self.backtrack)
            damping = torch.where(is_kept[:, None], self.relax * damping, self.stiffen * damping)
            damping.clamp_(min=1e-12)
        return point
