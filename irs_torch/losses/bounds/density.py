"""The Fisher density 2 Re(B^H B), B = W^H du/dpsi: at any angles, and by FFT on a grid.

It is the information on a path's angles per unit SNR and gain variance, as in Theorem 2 of Noh, Yu
and Sung, arXiv:2012.14221. Each entry of B is a Fourier sum over the elements.
"""

import math
from contextlib import suppress
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from irs_torch.physics.grid import Grid, GridSum
from irs_torch.physics.signal import with_derivatives
from irs_torch.physics.surface import Surface, placed
from irs_torch.utils.names import synonyms
from irs_torch.utils.tensors import Device

_DENSE_ENTRIES = 2**12
# The FFT bins, over a block of pilots, that stay in a CPU's cache between operations.
_CACHED = 2**16


def density_matrices(W: Tensor, surface: Surface, angles: Tensor) -> Tensor:
    """The dense reference: W (..., N, K) and angles (..., L, dims) to (..., L, dims, dims)."""
    slopes = with_derivatives(surface, surface.response(angles))[..., 1:, :]
    B = (slopes.flatten(-3, -2) @ W.conj()).unflatten(-2, (-1, surface.dims))
    return 2 * (B.conj() @ B.mT).real


@synonyms
def fisher_density(W: Any, angles: Any, *, surface: Surface | None = None) -> Tensor:
    """2 |W^H du/dpsi|^2: the information on an angle per unit SNR and gain variance.

    W is (..., elements, pilots) and ``angles`` (..., points); the result is (..., points), in
    1 / psi^2. On a planar surface the angles are (..., points, 2) and the result holds a 2 x 2
    matrix for each point.
    """
    W, surface = placed(W, surface)
    F = density_matrices(W, surface, surface.inner_angles(angles, W.device))
    return F[..., 0, 0] if surface.dims == 1 else F


def inverse_diagonal(F: Tensor) -> Tensor:
    """The diagonal (..., dims) of the inverse of 1 x 1 or 2 x 2 densities; inf if singular."""
    if F.shape[-1] == 1:
        return F[..., 0].clamp(min=0).reciprocal()
    diagonal = F.diagonal(dim1=-2, dim2=-1)
    product = diagonal.prod(-1, keepdim=True)
    determinant = product - F[..., 0, 1:] ** 2
    regular = (determinant > 1e-12 * product) & (diagonal.amin(-1, True) > 0)
    return torch.where(regular, diagonal.flip(-1) / torch.where(regular, determinant, 1), math.inf)


def _spectra(pilots: Tensor, weights: Tensor, bins: list[int]) -> Tensor:
    """The FFT of pilots (K, *sizes) times each derivative's weights: (dims, K, *bins), as real."""
    return torch.view_as_real(torch.fft.fftn(pilots * weights, bins))


def _cross_spectrum(spectra: Tensor) -> Tensor:
    """Re sum_k conj(S_dk) S_ek, which is the density (dims, dims, *bins)."""
    total = (spectra[:, None] * spectra).sum(2)
    return total[..., 0] + total[..., 1]


class _CrossSpectrum(torch.autograd.Function):
    """Both steps above, on as many pilots at a time as stay in the cache. The backward pass is one
    inverse FFT, and is itself differentiable.
    """

    @staticmethod
    def forward(ctx: Any, pilots: Tensor, weights: Tensor, bins: list[int]) -> Tensor:
        ctx.bins, spectra, products = bins, [], []
        ctx.block = max(4, _CACHED // math.prod(bins)) if pilots.is_cpu else len(pilots)
        for part in pilots.split(ctx.block):
            spectra.append(_spectra(part, weights, bins))
            products.append(_cross_spectrum(spectra[-1]))
        ctx.save_for_backward(pilots, weights, *spectra)
        return reduce(torch.add, products)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        pilots, weights, *spectra = ctx.saved_tensors
        if torch.is_grad_enabled():
            # A second derivative needs the spectra as functions of the pilots.
            spectra = [_spectra(pilots, weights, ctx.bins)]
        # Repeating for the real and imaginary parts keeps the product vectorised.
        grad = torch.stack([grad + grad.transpose(0, 1)] * 2, -1)[:, :, None]
        used = (..., *map(slice, pilots.shape[1:]))
        blocks = []
        for spectrum in spectra:
            mixed = torch.view_as_complex(reduce(torch.add, map(torch.mul, grad, spectrum)))
            back = torch.fft.ifftn(mixed, ctx.bins, norm="forward")[used]
            blocks.append(reduce(torch.add, back * weights))
        return torch.cat(blocks), None, None


def _density(pilots: Tensor, weights: Tensor, bins: list[int]) -> Tensor:
    # torch.func refuses a custom function that has no setup_context. It is left so, because torch
    # silently drops nested forward derivatives at one that it accepts.
    if unpack_dual(pilots).tangent is None:
        with suppress(RuntimeError):
            return _CrossSpectrum.apply(pilots, weights, bins)
    return _cross_spectrum(_spectra(pilots, weights, bins))


class GridDensity:
    """W (..., N, K) to the density (..., grid.size, dims, dims), in K N log N operations.

    A grid that falls on FFT bins is read off directly. For any other, the density is a
    trigonometric polynomial, so 2N bins fix it and one more transform moves it to the grid.
    The smallest problems use one matrix product, which takes less time than planning an FFT.
    """

    def __init__(self, surface: Surface, grid: Grid, device: Device = None) -> None:
        self._surface = surface
        weights = math.sqrt(2) * math.pi * surface.coordinates(device).T
        self._weights = surface.to_lattice(weights)[:, None] + 0j
        self._bins = [round(2 / step) for step in grid.steps]
        self._index = self._resample = self._slopes = None
        if surface.dims == 1 and surface.elements * grid.size <= _DENSE_ENTRIES:
            self._slopes = (weights * surface.response(grid.points(device))).conj().resolve_conj()
            return
        if all(n <= m <= 4 * n for n, m in zip(surface.sizes, self._bins, strict=True)):
            points = grid.points(device)
            bins = points.new_tensor(self._bins)
            where = points * points.new_tensor(surface.signs) * bins / 2
            if (where - where.round()).abs().max() < 1e-9:
                index = where.round().remainder(bins).long()
                self._index = index[:, -1] + (surface.dims - 1) * self._bins[-1] * index[:, 0]
        if self._index is None:
            self._bins = [2 * n for n in surface.sizes]
            self._resample = GridSum(surface, grid, device, lags=True)

    def __call__(self, W: Tensor) -> Tensor:
        W = W.to(self._weights)
        if self._slopes is not None:
            b = torch.view_as_real(self._slopes @ W)
            return (b * b).sum((-2, -1), keepdim=True)
        if W.ndim > 2:
            return torch.stack([self(x) for x in W])
        F = _density(self._surface.to_lattice(W.T), self._weights, self._bins)
        if self._resample is None:
            return F.flatten(2)[..., self._index].permute(2, 0, 1)
        axes = list(range(2, F.ndim))
        lags = torch.fft.fftshift(torch.fft.fftn(F, dim=axes, norm="forward"), axes)
        return self._resample(lags).real.permute(2, 0, 1)
