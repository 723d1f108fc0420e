"""``fitting.refine`` for a few plane-wave fits on the CPU.

Their time is all in the count of operations, and each of NumPy's takes a fifth of one of torch's.
"""

import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from irs_torch.model.propagation.plane import Waves
from irs_torch.model.signal import with_derivatives

# The longest step, in beamwidths; a longer one could leave the lobe that it started on.
REACH = 0.4
# A step that failed is tried again this many times shorter.
RETREAT = 3
# Past so many entries of responses, torch's faster sines and products win.
_FEW = 2**14


def _solve(matrix: np.ndarray, right: np.ndarray, factor: float, ridge: np.ndarray) -> np.ndarray:
    diagonal = np.einsum("mii->mi", matrix)
    diagonal *= factor
    diagonal += ridge
    return np.linalg.solve(matrix, right)


class FewFits:
    """A call gives the angles and costs, or None for a case that is torch's."""

    def __init__(self, waves: Waves, V: Tensor) -> None:
        surface, self._elements = waves.surface, waves.surface.elements
        self._is_fit = waves.is_plane and V.is_cpu and not V.requires_grad
        if self._is_fit:
            weights = with_derivatives(surface, V, centred=True).permute(2, 1, 0).flatten(1)
            self._weights = weights.resolve_conj().numpy()
            self._turns = 1j * math.pi * surface.coordinates().numpy().T
            self._reach = REACH * waves.beamwidths(surface.coordinates()).numpy()
            self._low, self._high = np.array(waves.sector.ranges).T
            self._centre = (self._low + self._high) / 2

    def _newton(
        self, angles: np.ndarray, y: np.ndarray, ridge: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        count, paths, dims = angles.shape
        stacked = np.exp(angles.reshape(-1, dims).dot(self._turns)).dot(self._weights)
        stacked = stacked.reshape(count, paths, 1 + dims, -1)
        A, B = stacked[:, :, 0], stacked[:, :, 1:].reshape(count, paths * dims, -1)
        targets, conjugate = np.concatenate([y, B], 1), A.conj()
        gram, along = conjugate @ A.swapaxes(1, 2), conjugate @ targets.swapaxes(1, 2)
        solved = _solve(gram, along, 1 + 1e-14, ridge + 1e-30)
        left, gains = targets - solved.swapaxes(1, 2) @ A, solved[..., 0]
        cost = (abs(left[:, 0]) ** 2).sum(1) + (ridge * abs(gains) ** 2).sum(1)
        weight = gains.repeat(dims, 1)
        cross = (B * weight[..., None]).conj() @ left.swapaxes(1, 2)
        curvature = (cross[..., 1:] * weight[:, None]).real
        step = _solve(curvature, cross[..., :1].real, 1 + 1e-9, np.array(1e-30))
        return cost, np.minimum(np.maximum(step.reshape(angles.shape), -self._reach), self._reach)

    def _refine(
        self, angles: np.ndarray, y: np.ndarray, ridge: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        cost, step = self._newton(angles, y, ridge)
        for _ in range(steps):
            trial = self._centre + (angles + step - self._centre + 1) % 2 - 1
            trial = np.minimum(np.maximum(trial, self._low), self._high)
            new_cost, new_step = self._newton(trial, y, ridge)
            better = (new_cost < cost)[:, None, None]
            angles = np.where(better, trial, angles)
            step = np.where(better, new_step, step / RETREAT)
            cost = np.minimum(cost, new_cost)
        return angles, cost

    def __call__(
        self, angles: Tensor, y: Tensor, ridge: Tensor, steps: int
    ) -> tuple[Tensor, Tensor] | None:
        if self._is_fit and 0 < angles[..., 0].numel() * self._elements <= _FEW:
            # A singular fit is rare, and torch's solver carries on past it.
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                given = angles.numpy(), y.numpy(force=True)[:, None], ridge.numpy()[:, None]
                found, cost = self._refine(*given, steps)
                if np.isfinite(cost).all():
                    return torch.from_numpy(found), torch.from_numpy(cost)
        return None
