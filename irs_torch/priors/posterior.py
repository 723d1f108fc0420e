"""The posterior of a Gaussian mixture given y = V^T h + n. It is differentiable in the pattern.

With S_c = V^T C_c conj(V) + noise I, component c has the mean C_c conj(V) S_c^-1 y (Koller, Fesl,
Turan and Utschick, IEEE Trans. Signal Process. 70, 2022). With the scale of y's n dimensions left
free, its probability is proportional to w_c (y^H S_c^-1 y)^-n / det S_c.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from irs_torch.model.propagation.lattice import Lattice
from irs_torch.model.tensors import COMPLEX, power, values_of
from irs_torch.priors.mixture import Components, MixtureModel

# The share of the posterior that the components kept should hold on average.
_MASS = 0.995
# The density, per unit of log, of y being in units other than the examples'.
_OTHER_UNITS = 5e-4
# Log densities are clamped at this far below the best, since denormal numbers are slow.
_NEGLIGIBLE = 30
_BLOCK = 2**23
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


def covariances(parts: Components, atoms: Tensor, V: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """S_c (..., C, K, K) for V (..., elements, K) and its atoms (..., bins, K); also its noise.

    The spectra are single precision, so that noise is raised until rounding leaves S definite.
    """
    pilots = V.shape[-1]
    size = max(1, _BLOCK // pilots**2)
    pairs = zip(parts.spectra.split(size, -1), atoms.split(size, -2), strict=True)
    S = reduce(torch.add, (p @ packed(a) for p, a in pairs)).unflatten(-1, (pilots, pilots))
    S = torch.complex(S + S.mT, S - S.mT) / 2
    if parts.factors.shape[-2]:
        seen = (parts.factors.flatten(-3, -2) @ V).unflatten(-2, parts.factors.shape[-3:-1])
        # Few factors of many users make small products, which are quicker without BLAS.
        is_small = V.ndim > 2
        S = S + (
            (seen[..., None] * seen.conj()[..., None, :]).sum(2)
            if is_small
            else seen.mT @ seen.conj()
        )
    if len(parts.common):
        common = parts.common @ V
        S = S + parts.levels[..., None, None] * (common.mT @ common.conj())[..., None, :, :]
    floor = noise + 3e-6 * S.diagonal(dim1=-2, dim2=-1).real.sum(-1).detach()
    return S + torch.diag_embed(floor[..., None].expand(*floor.shape, pilots)), floor


def log_density(
    model: MixtureModel | None, offset: Tensor, quadratic: Tensor, size: Tensor, free: Tensor
) -> Tensor:
    """That (T, C) of each component, for ``offset`` = log(w_c / det S_c) and y of energy ``size``.

    ``quadratic`` is y^H S_c^-1 y / size. Without a ``model``, nothing is known of the scale of y.
    """
    density = offset - free * quadratic.log()
    if model:
        density = density + _scale_density(model, size * quadratic, free).to(density)
    return density.maximum(density.detach().amax(1, keepdim=True) - _NEGLIGIBLE)


class TopComponents(NamedTuple):
    """The likeliest components (T, m), their log densities, and S^-1 y (T, m, K) for each.

    A density is that of y's direction, over a random one's, times the component's prior share.
    """

    which: Tensor
    log_density: Tensor
    solved: Tensor


class ConditionedMixture:
    """For readings y = V^T h + n, with V (elements, pilots) free of the direct path.

    ``free`` is the rank that this leaves. ``noise`` is relative to the prior's power, and the scale
    of y is always let differ from the prior's, so that any units will do. ``parts`` may be some of
    the model's components, and ``centres`` (C, elements) their means, if those are not zero.
    """

    def __init__(
        self,
        parts: Components,
        model: MixtureModel,
        V: Tensor,
        free: int,
        noise: float,
        centres: Tensor | None = None,
    ) -> None:
        self.parts, self._centres = parts, centres
        self.lattice = Lattice(model.surface)
        self.free = free
        self._model = model
        self.V, pilots = V, V.shape[1]
        self._atoms = self.lattice.atoms(V.T).T
        S, floor = covariances(parts, self._atoms, V, noise)
        self._seen, self._common = parts.factors @ V, parts.common @ V
        self._powers = (S.diagonal(dim1=1, dim2=2).real - floor[:, None]).sum(-1).detach()
        self.root = torch.linalg.cholesky_ex(S)[0]
        log_det = 2 * self.root.diagonal(dim1=1, dim2=2).real.log().sum(-1)
        self._offset = parts.log_weights - log_det + (pilots - free) * floor.log()
        # Not cholesky_inverse, whose forward derivative is wrong for complex matrices.
        self._inverse = torch.cholesky_solve(torch.eye(pilots).to(S), self.root)
        self._flat = (self._inverse.real + self._inverse.imag).flatten(1)
        if centres is not None:
            self._expected = centres @ V
            self._shift = (self._inverse @ self._expected[..., None])[..., 0]

    def quadratic(self, y: Tensor, size: Tensor | None = None) -> Tensor:
        """(y - m)^H S^-1 (y - m) / size, as (T, C), where a component expects the readings m."""
        scale = 1 if size is None else size.rsqrt()
        found = packed(y * scale) @ self._flat.T
        if self._centres is not None:
            own = (self._expected.conj() * self._shift).sum(-1).real
            found = found + (own - 2 * (y @ self._shift.mH).real) * scale**2
        return found.clamp(min=1e-30)

    def density(self, y: Tensor, *, scale_free: bool = False) -> Tensor:
        """(T, C), as in ``TopComponents``."""
        size = power(y).sum(-1, keepdim=True).clamp(min=1e-30)
        quadratic, model = self.quadratic(y, size), None if scale_free else self._model
        return log_density(model, self._offset, quadratic, size, quadratic.new_tensor(self.free))

    def filters(self) -> Tensor:
        """Each component's map (C, pilots, elements) from ``extended`` readings to the channel."""
        every = torch.arange(len(self._inverse), device=self._inverse.device)
        linear = self.means(every[:, None], self._inverse.mT)
        if self._centres is None:
            return linear
        return torch.cat([linear, self._centres[:, None] - self._expected[:, None] @ linear], 1)

    def extended(self, y: Tensor) -> Tensor:
        """Readings (T, pilots), and with centres, a last one of 1."""
        return y if self._centres is None else torch.cat([y, torch.ones_like(y[:, :1])], 1)

    def solved(self, y: Tensor, index: Tensor) -> Tensor:
        """S^-1 (y - m), as (T, m, K), under the components (T, m)."""
        inverse = self._inverse.index_select(0, index.flatten()).unflatten(0, index.shape)
        found = (inverse @ y[:, None, :, None])[..., 0]
        return found if self._centres is None else found - self._shift[index]

    def channels(self, index: Tensor, solved: Tensor) -> Tensor:
        """The posterior mean (T, m, elements) under each component."""
        found = self.means(index, solved)
        return found if self._centres is None else found + self._centres[index]

    def likeliest(self, y: Tensor, most: int) -> TopComponents:
        density = self.density(y)
        top, index = density.topk(min(most, density.shape[1]))
        held = (top - density.logsumexp(1, keepdim=True)).exp().cumsum(1).mean(0)
        count = min(len(held), int(values_of((held < _MASS).sum()).max()) + 2)
        index = index[:, :count]
        return TopComponents(index, top[:, :count], self.solved(y, index))

    def means(self, index: Tensor, solved: Tensor, *, summed: bool = False) -> Tensor:
        """The channel less its centre under each component (T, m, elements), or their sum.

        With ``index`` of shape (T, 1), all m rows of ``solved`` belong to that one component.
        """
        parts, flat = self.parts, index.flatten()
        gains = torch.view_as_real(solved @ self._atoms.mH) * parts.spectra[index][..., None]
        h = self.lattice.synthesise(torch.view_as_complex(gains.sum(1) if summed else gains))
        if parts.factors.shape[1]:
            seen = self._seen.index_select(0, flat).unflatten(0, index.shape)
            weights = (seen.conj() * solved[:, :, None]).sum(-1)
            factors = parts.factors[index]
            own = (weights[:, :, None] @ factors)[:, :, 0]
            h = h + (own.sum(1) if summed else own)
        if len(parts.common):
            weights = (solved * parts.levels[index][..., None]) @ self._common.mH
            h = h + (weights.sum(1) if summed else weights) @ parts.common
        return h

    def deviations(self, index: Tensor, generator: torch.Generator | None) -> Tensor:
        """A draw (T, m, elements) of the channel less its mean, under each component (T, m).

        A spectrum may be negative in places, so it gives no square root; Lanczos's method does.
        """
        parts, inverse = self.parts.pick(index), self._inverse[index]

        def covariance(x: Tensor) -> Tensor:
            prior = parts.times(self.lattice, x[:, :, None])[:, :, 0]
            return prior - self.means(index, (inverse @ (prior @ self.V)[..., None])[..., 0])

        normal = torch.randn(index.shape[1], len(self.V), dtype=COMPLEX, generator=generator)
        return _root_times(covariance, normal.to(self.V).expand(*index.shape, -1))

    def mean_power(self) -> Tensor:
        """E |V^T h|^2."""
        return self.parts.log_weights.exp() @ self._powers

    def mean_of_rows(self, index: Tensor, weights: Tensor, y: Tensor) -> Tensor:
        """The mean over components (T, m) for several readings (T, rows, K) of each user."""
        solved = (y[:, None] @ self._inverse[index].mT * weights[..., None, None]).transpose(1, 2)
        each = index[:, None].expand(-1, y.shape[1], -1).flatten(0, 1)
        return self.means(each, solved.flatten(0, 1), summed=True).unflatten(0, y.shape[:2])

    def mean(self, likeliest: TopComponents) -> Tensor:
        """The posterior mean of the channel, (T, elements)."""
        weights = likeliest.log_density.softmax(1)[..., None]
        found = self.means(likeliest.which, likeliest.solved * weights, summed=True)
        if self._centres is None:
            return found
        return found + (weights * self._centres[likeliest.which]).sum(1)
