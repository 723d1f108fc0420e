"""The posterior of a Gaussian mixture given y = V^T h + n. It is differentiable in the pattern.

With S_c = V^T C_c conj(V) + noise I, component c has the mean C_c conj(V) S_c^-1 y (Koller, Fesl,
Turan and Utschick, IEEE Trans. Signal Process. 70, 2022). With the scale of y's n dimensions left
free, its probability is proportional to w_c (y^H S_c^-1 y)^-n / det S_c.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from irs_torch.channels.mixture.model import Components, MixtureModel, picked
from irs_torch.physics.propagation.scatter import Lattice
from irs_torch.utils.tensors import COMPLEX, per_block, positive, power, values_of

# The share of the posterior that the components kept should hold on average.
_MASS = 0.995
# The density, per unit of log, of y being in units other than the examples'.
_OTHER_UNITS = 5e-4
# Log densities are clamped at this far below the best, since denormal numbers are slow.
_NEGLIGIBLE = 30
# The size of the Krylov space behind a draw.
_KRYLOV = 4


def packed(x: Tensor) -> Tensor:
    """x x^H for x (..., K), as K^2 real numbers: its symmetric part plus its antisymmetric one."""
    factor = torch.stack([x.real + x.imag, x.imag - x.real], -1)
    return (factor @ torch.view_as_real(x).mT).flatten(-2)


def _root_times(matrix: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The square root of a Hermitian map times x (..., n), taken within a small Krylov space."""
    basis, images = normalize(x, dim=-1)[..., None, :], x[..., None, :][..., :0, :]
    for _ in range(_KRYLOV):
        images = torch.cat([images, matrix(basis[..., -1, :])[..., None, :]], -2)
        fresh = images[..., -1:, :]
        for _ in range(2):
            fresh = normalize(fresh - fresh @ basis.mH @ basis, dim=-1)
        basis = torch.cat([basis, fresh], -2)
    basis = basis[..., : min(_KRYLOV, x.shape[-1]), :]
    values, vectors = torch.linalg.eigh(basis.conj() @ images[..., : basis.shape[-2], :].mT)
    weights = (vectors * values.clamp(min=0).sqrt()[..., None, :]) @ vectors[..., :1, :].mH
    return (weights.mT @ basis)[..., 0, :] * x.norm(dim=-1, keepdim=True)


def _scale_density(model: MixtureModel, quadratic: Tensor, free: Tensor) -> Tensor:
    """The log density of the log of y^H S^-1 y, where the model knows its channels' power."""
    shape, rate, unit = model.scale.tolist()
    if not shape:
        return torch.zeros_like(free)
    ratio = (rate * unit**2 / quadratic).clamp(1e-20, 1e20)
    numbers = free.clamp(min=1)
    constant = torch.lgamma(numbers + shape) - torch.lgamma(numbers) - math.lgamma(shape)
    known = constant + shape * ratio.log() - (numbers + shape) * ratio.log1p()
    return (known.clamp(min=-_NEGLIGIBLE).exp() + _OTHER_UNITS).log() * (free > 0)


def log_density(
    model: MixtureModel | None, offset: Tensor, quadratic: Tensor, size: Tensor, free: Tensor
) -> Tensor:
    """Per component (T, C), for ``offset`` = log(w_c / det S_c) and y of energy ``size``.

    ``quadratic`` is y^H S_c^-1 y / size. Without a ``model``, nothing is known of the scale of y.
    """
    density = offset - free * quadratic.log()
    if model:
        density = density + _scale_density(model, size * quadratic, free).to(density)
    return density.maximum(density.detach().amax(1, keepdim=True) - _NEGLIGIBLE)


class TopComponents(NamedTuple):
    """The likeliest components (T, m), their log densities, and S^-1 y (T, m, K) for each."""

    which: Tensor
    log_density: Tensor
    solved: Tensor


def leading(density: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The highest of the log densities (T, C) that hold nearly all the mass, and their indices."""
    top, index = density.topk(min(most, density.shape[1]))
    held = (top - density.logsumexp(1, keepdim=True)).exp().cumsum(1).mean(0)
    count = int(values_of((held < _MASS).sum()).max()) + 2
    return top[:, :count], index[:, :count]


class ConditionedMixture:
    """For readings y = V^T h + n, with V (elements, pilots) free of the direct path.

    ``free`` is the rank that this leaves. Users with pilots of their own have V (T, elements,
    pilots) and ``free`` (T, 1). ``noise`` is relative to the prior's power, and the scale of y may
    always differ from the prior's, so that any units will do. ``parts`` may be some of the
    model's components, and ``centres`` (C, elements) their means, if those are not zero.
    """

    def __init__(
        self,
        parts: Components,
        model: MixtureModel,
        V: Tensor,
        free: int | Tensor,
        noise: float,
        centres: Tensor | None = None,
    ) -> None:
        self.parts, self._centres, self._model = parts, centres, model
        self.V = V
        self.free = torch.as_tensor(free).to(V.real)
        self.lattice = Lattice(model.surface)
        self._atoms, self._common = self.lattice.atoms(V.mT).mT, parts.common @ V
        self._seen = (parts.factors.flatten(-3, -2) @ V).unflatten(-2, parts.factors.shape[-3:-1])
        S, pilots = self._covariances(), V.shape[-1]
        self.powers = S.diagonal(dim1=-2, dim2=-1).real.sum(-1).detach()
        # The spectra are single precision, so the noise is raised until rounding leaves S definite.
        floor, self._identity = noise + 3e-6 * self.powers, torch.eye(pilots).to(S)
        self.root = torch.linalg.cholesky_ex(S + floor[..., None, None] * self._identity)[0]
        log_det = 2 * self.root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
        self._offset = parts.log_weights - log_det + (pilots - self.free) * floor.log()

    def _covariances(self) -> Tensor:
        """Those (..., C, K, K) of the readings without their noise."""
        parts, seen, pilots = self.parts, self._seen, self.V.shape[-1]
        size = per_block(pilots**2)
        pairs = zip(parts.spectra.split(size, -1), self._atoms.split(size, -2), strict=True)
        S = reduce(torch.add, (p @ packed(a) for p, a in pairs)).unflatten(-1, (pilots, pilots))
        S = torch.complex(S + S.mT, S - S.mT) / 2
        if seen.shape[-2] and seen.ndim > 3:
            # Few factors of many users make small products, which are quicker without BLAS.
            S = S + (seen[..., None] * seen.conj()[..., None, :]).sum(2)
        elif seen.shape[-2]:
            S = S + seen.mT @ seen.conj()
        if len(parts.common):
            common = (self._common.mT @ self._common.conj())[..., None, :, :]
            S = S + parts.levels[..., None, None] * common
        return S

    @cached_property
    def _inverse(self) -> Tensor:
        # Not cholesky_inverse, whose forward derivative is wrong for complex matrices.
        return torch.cholesky_solve(self._identity, self.root)

    @cached_property
    def _shifts(self) -> tuple[Tensor, Tensor]:
        """The readings m (C, K) that the centres give, and S^-1 m."""
        assert self._centres is not None
        return (expected := self._centres @ self.V), (self._inverse @ expected[..., None])[..., 0]

    def quadratic(self, y: Tensor, size: Tensor | None = None) -> Tensor:
        """(y - m)^H S^-1 (y - m) / size, as (T, C), where a component expects the readings m."""
        scale = 1 if size is None else size.rsqrt()
        if self.V.ndim > 2:
            unit = (y * scale)[:, None, :, None]
            found = power(torch.linalg.solve_triangular(self.root, unit, upper=False)).sum((2, 3))
        else:
            found = packed(y * scale) @ (self._inverse.real + self._inverse.imag).flatten(1).T
        if self._centres is not None:
            expected, shift = self._shifts
            found = found + ((expected.conj() * shift).sum(-1) - 2 * y @ shift.mH).real * scale**2
        return positive(found)

    def density(self, y: Tensor, *, scale_free: bool = False) -> Tensor:
        """The log density (T, C) of y's direction over a random one's, times the prior share."""
        size = positive(power(y).sum(-1, keepdim=True))
        model = None if scale_free else self._model
        return log_density(model, self._offset, self.quadratic(y, size), size, self.free)

    def filters(self) -> Tensor:
        """Each component's map (C, pilots, elements) from ``extended`` readings to the channel."""
        every = torch.arange(len(self._inverse), device=self._inverse.device)
        linear = self.means(every[:, None], self._inverse.mT)
        if self._centres is None:
            return linear
        return torch.cat([linear, self._centres[:, None] - self._shifts[0][:, None] @ linear], 1)

    def extended(self, y: Tensor) -> Tensor:
        """Readings (T, pilots), and with centres, a last one of 1."""
        return y if self._centres is None else torch.cat([y, torch.ones_like(y[:, :1])], 1)

    def _solve(self, index: Tensor, y: Tensor) -> Tensor:
        """S^-1 y under the components (T, m), for y (T, m or 1, K)."""
        if self.V.ndim > 2:
            return torch.cholesky_solve(y[..., None], picked(self.root, index, self.powers))[..., 0]
        inverse = self._inverse.index_select(0, index.flatten()).unflatten(0, index.shape)
        return (inverse @ y[..., None])[..., 0]

    def solved(self, y: Tensor, index: Tensor) -> Tensor:
        """S^-1 (y - m), as (T, m, K), under the components (T, m)."""
        found = self._solve(index, y[:, None])
        return found if self._centres is None else found - self._shifts[1][index]

    def likeliest(self, y: Tensor, most: int) -> TopComponents:
        top, index = leading(self.density(y), most)
        return TopComponents(index, top, self.solved(y, index))

    def means(self, index: Tensor, solved: Tensor, *, summed: bool = False) -> Tensor:
        """The channel less its centre under each component (T, m, elements), or their sum (T, 1).

        With ``index`` of shape (T, 1), all m rows of ``solved`` belong to that one component.
        """
        parts = self.parts.pick(index)

        def total(x: Tensor) -> Tensor:
            return x.sum(1, keepdim=True) if summed else x

        gains = torch.view_as_real(solved @ self._atoms.mH) * parts.spectra[..., None]
        h = self.lattice.synthesise(torch.view_as_complex(total(gains)))
        if parts.factors.shape[-2]:
            weights = (picked(self._seen, index, self.powers).conj() * solved[:, :, None]).sum(-1)
            h = h + total((weights[:, :, None] @ parts.factors)[:, :, 0])
        if len(parts.common):
            h = h + total((solved * parts.levels[..., None]) @ self._common.mH) @ parts.common
        return h

    def channels(self, index: Tensor, solved: Tensor) -> Tensor:
        """The posterior mean (T, m, elements) under each component."""
        found = self.means(index, solved)
        return found if self._centres is None else found + self._centres[index]

    def mean(self, likeliest: TopComponents) -> Tensor:
        """The posterior mean of the channel, (T, elements)."""
        weights = likeliest.log_density.softmax(1)[..., None]
        found = self.means(likeliest.which, likeliest.solved * weights, summed=True)[:, 0]
        if self._centres is None:
            return found
        return found + (weights * self._centres[likeliest.which]).sum(1)

    def covariance(self, index: Tensor, x: Tensor) -> Tensor:
        """The posterior covariance under each component (T, m), times x (T, m, elements)."""
        prior = self.parts.pick(index).times(self.lattice, x[:, :, None])[:, :, 0]
        return prior - self.means(index, self._solve(index, prior @ self.V))

    def deviations(self, index: Tensor, generator: torch.Generator | None) -> Tensor:
        """A draw (T, m, elements) of the channel less its mean, under each component (T, m).

        A spectrum may have negative bins, so it gives no square root; Lanczos's method does.
        """
        normal = torch.randn(index.shape[1], len(self.V), dtype=COMPLEX, generator=generator)
        normal = normal.to(self.V).expand(*index.shape, -1)
        return _root_times(lambda x: self.covariance(index, x), normal)
