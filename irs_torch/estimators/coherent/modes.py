"""The readings in the eigenvectors of the scatter's covariance, as the pilots see it.

For y = V h + noise and scatter with the covariance level x C, let V C V^H = U diag(values) U^H.
Then t = U^H y = A h + white noise, and the scatter adds level x value_j to the variance of mode j.
So one decomposition whitens every measurement, at every ratio of scatter to noise. The ratios that
are tried form a ladder, whose rung 0 has no scatter.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.physics.propagation.scatter import ScatterModes
from irs_torch.utils.tensors import TINY, positive, power

# Modes this much weaker than the strongest are rounding.
_WEAKEST = 1e-12
# The ladder's ratios of scatter to noise in the readings, in dB: the first, the end and the step.
_RUNGS_DB = -12, 97, 1.5
RUNG_STEP = _RUNGS_DB[2] * math.log(10) / 10


class Rows(NamedTuple):
    """Orthonormal channels (elements, elements), with the methods of ``ScatterModes``."""

    channels: Tensor

    def seen_through(self, V: Tensor) -> Tensor:
        return V @ self.channels.T

    def synthesise(self, weights: Tensor) -> Tensor:
        return weights @ self.channels


class Shape(NamedTuple):
    """Scatter of independent weights with these ``deviations``, on the elements or on ``modes``."""

    deviations: Tensor
    modes: ScatterModes | Rows | None = None

    def seen_through(self, V: Tensor) -> Tensor:
        return (self.modes.seen_through(V) if self.modes else V) * self.deviations

    def synthesise(self, weights: Tensor) -> Tensor:
        weights = weights * self.deviations
        return self.modes.synthesise(weights) if self.modes else weights


@dataclass(frozen=True, eq=False)
class Modes:
    """``A`` is (modes, elements), and ``basis`` takes readings y to t = y @ basis.

    Without a ``shape`` there is no scatter, and the ladder has only its rung 0.
    """

    A: Tensor
    basis: Tensor
    values: Tensor
    shape: Shape | None
    # From the modes of white scatter to these.
    turn: Tensor | None = None

    @classmethod
    def of(cls, V: Tensor, has_scatter: bool = True) -> "Modes":
        """For settings V (pilots, elements), and white scatter."""
        if not has_scatter and len(V) <= V.shape[1]:
            return cls(V, torch.eye(len(V)).to(V), 0 * V[:, 0].real, None)
        left, sizes, right = torch.linalg.svd(V, full_matrices=False)
        rank = max(1, int((sizes.square() > _WEAKEST * sizes[0].square()).sum()))
        shape = Shape(torch.ones_like(V[0].real)) if has_scatter else None
        A, basis = sizes[:rank, None] * right[:rank], left[:, :rank].conj_physical()
        return cls(A.resolve_conj(), basis, positive(sizes[:rank].square()), shape)

    @classmethod
    def of_gram(cls, gram: Tensor) -> "Modes":
        """For V^H V. Its ``basis`` takes the matched filter's output, V^H y, in place of y."""
        values, vectors = torch.linalg.eigh(gram)
        values = positive(values)
        is_kept = values > _WEAKEST * values[-1]
        values, vectors = values[is_kept], vectors[:, is_kept].conj_physical()
        white = Shape(torch.ones_like(gram[0].real))
        return cls((vectors * values.sqrt()).T, vectors * values.rsqrt(), values, white)

    def shaped(self, shape: Shape) -> "Modes":
        """For scatter of another shape."""
        seen = shape.seen_through(self.A)
        values, turn = torch.linalg.eigh(seen @ seen.mH)
        values = values.clamp(min=_WEAKEST * float(values[-1]) + TINY)
        return Modes(
            turn.mH @ self.A, self.basis @ turn.conj(), values, shape, turn.conj_physical()
        )

    def levelled(self) -> Shape:
        """White scatter, but raised in the weakest mode until that reads as strong as the mean."""
        deviations = torch.ones_like(self.values)
        deviations[-1] = (self.values.mean() / self.values[-1]).sqrt()
        return Shape(deviations, Rows(self.A.conj() * self.values.rsqrt()[:, None]))

    @cached_property
    def energy(self) -> float:
        """What the pilots read of one path of unit gain, as a mean over all angles."""
        return max(float(power(self.A).sum()), TINY)

    @cached_property
    def ratios(self) -> Tensor:
        """Each rung's level of scatter over the noise variance."""
        ratios = 10 ** (torch.arange(*_RUNGS_DB).to(self.values) / 10) / self.values.mean()
        return torch.cat([ratios.new_zeros(1), ratios[: len(ratios) * bool(self.shape)]])

    @cached_property
    def weights(self) -> Tensor:
        """Each mode's precision on each rung (rungs, modes), times the noise variance."""
        return (1 + self.ratios[:, None] * self.values).reciprocal()

    @cached_property
    def log_weights(self) -> Tensor:
        return self.weights.log().sum(1)

    @cached_property
    def back(self) -> Tensor:
        """The scatter (modes, elements) of least prior norm that reads as 1 in each mode."""
        if not self.shape:
            return torch.zeros_like(self.A)
        seen = self.shape.seen_through(self.A).conj()
        return self.shape.synthesise(seen / self.values[:, None])
