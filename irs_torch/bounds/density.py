"""The Fisher density 2 Re(B^H B), B = W^H du/dpsi: at any angles, and by FFT on a grid."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from irs_torch.model.grid import Grid, GridSum
from irs_torch.model.signal import with_derivatives
from irs_torch.model.surface import Surface, placed
from irs_torch.model.tensors import Device

_DENSE_ENTRIES = 2**12
# The bins of so many pilots' spectra as stay in a CPU's cache between operations.
_CACHED = 2**16


def density_matrices(W: Tensor, surface: Surface, angles: Tensor) -> Tensor:
    """The dense reference: W (..., N, K) and angles (..., L, dims) to (..., L, dims, dims)."""
    slopes = with_derivatives(surface, surface.response(angles))[..., 1:, :]
    B = (slopes.flatten(-3, -2) @ W.conj()).unflatten(-2, (-1, surface.dims))
    return 2 * (B.conj() @ B.mT).real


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


class _CrossSpectrum(torch.autograd.Function):
    """W to the density (dims, dims, *bins) on FFT bins, ``block`` pilots at a time.

    The backward is one inverse FFT.
    """

    @staticmethod
    def forward(
        ctx: Any, W: Tensor, surface: Surface, weights: Tensor, bins: list[int], block: int
    ) -> Tensor:
        padded = W.new_zeros(surface.dims, min(block, W.shape[1]), *bins)
        ctx.used, ctx.surface = (..., *(slice(n) for n in surface.sizes)), surface
        spectra, products = [], []
        for part in surface.to_lattice(W.T).split(block):
            room = padded[:, : len(part)]
            torch.mul(part, weights, out=room[ctx.used])
            spectra.append(torch.view_as_real(torch.fft.fftn(room, dim=list(range(2, room.ndim)))))
            products.append((spectra[-1][:, None] * spectra[-1]).sum(2))
        ctx.save_for_backward(weights, *spectra)
        total = sum(products[1:], products[0])
        return total[..., 0] + total[..., 1]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        weights, *spectra = ctx.saved_tensors
        # Repeating for the real and imaginary parts keeps the product vectorised.
        grad = torch.stack([grad + grad.transpose(0, 1)] * 2, -1)[:, :, None]
        counts, axes = [x.shape[1] for x in spectra], list(range(2, grad.ndim - 2))
        result = weights.new_empty(sum(counts), *ctx.surface.sizes)
        for spectrum, part in zip(spectra, result.split(counts), strict=True):
            mixed = grad[0] * spectrum[0]
            for other in range(1, len(spectrum)):
                mixed.addcmul_(grad[other], spectrum[other])
            back = torch.fft.ifftn(torch.view_as_complex(mixed), dim=axes, norm="forward")[ctx.used]
            torch.mul(back[0], weights[0], out=part)
            for other in range(1, len(spectrum)):
                part += back[other] * weights[other]
        return ctx.surface.from_lattice(result).T, None, None, None, None


class GridDensity:
    """W (N, K) to the density (grid.size, dims, dims), in K N log N operations.

    A grid that falls on FFT bins is read off directly. For any other, the density is a
    trigonometric polynomial, so 2N bins fix it and one more transform moves it to the grid.
    The smallest problems use one matrix product, which takes less time than planning an FFT.
    """

    def __init__(self, surface: Surface, grid: Grid, device: Device = None) -> None:
        self._surface = surface
        weights = math.sqrt(2) * math.pi * surface.coordinates(device).T
        self._weights = surface.to_lattice(weights)[:, None] + 0j
        self._bins = [round(2 / step) for step in grid.steps]
        self._index = self._resample = self.slopes = None
        if surface.dims == 1 and surface.elements * grid.size <= _DENSE_ENTRIES:
            self.slopes = (weights * surface.response(grid.points(device))).conj().resolve_conj()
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

    def __call__(self, W: Tensor, *, at_once: bool = False) -> Tensor:
        W = W.to(self._weights)
        if self.slopes is not None:
            b = torch.view_as_real(self.slopes.mm(W))
            return (b * b).sum((1, 2), keepdim=True)
        block = W.shape[1] if at_once or not W.is_cpu else max(4, _CACHED // math.prod(self._bins))
        F: Tensor = _CrossSpectrum.apply(W, self._surface, self._weights, self._bins, block)
        if self._resample is None:
            return F.flatten(2)[..., self._index].permute(2, 0, 1)
        axes = list(range(2, F.ndim))
        lags = torch.fft.fftshift(torch.fft.fftn(F, dim=axes, norm="forward"), axes)
        return self._resample(lags).real.permute(2, 0, 1)
