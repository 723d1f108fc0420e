"""Uniform angle grids, and the sums sum_m x_m exp(j pi m psi) at all of their points.

The sum is a matrix product, an FFT, or a chirp-z transform (Rabiner, Schafer and Rader, IEEE Trans.
Audio Electroacoust. 17, 1969), as the size and the step allow.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from irs_torch.physics.sector import Sector
from irs_torch.physics.surface import Surface
from irs_torch.utils.tensors import REAL, Device, phasor, positive

# Below this many entries one matrix product is faster than FFTs.
_DENSE_ENTRIES = 2**15
# The bins on either side of an angle that are interpolated, and their window's shape.
_TAPS, _SHAPE = 7, 1.5 * math.pi


@dataclass(frozen=True)
class Grid:
    """The product of one evenly spaced axis per angle."""

    starts: tuple[float, ...]
    steps: tuple[float, ...]
    counts: tuple[int, ...]

    @classmethod
    def over(cls, sector: Sector, counts: tuple[int, ...], offset: float = 0.0) -> "Grid":
        """``counts`` cells per axis, each sampled at the fraction ``offset`` of its width."""
        steps = tuple(width / n for width, n in zip(sector.widths, counts, strict=True))
        starts = tuple(r[0] + offset * s for r, s in zip(sector.ranges, steps, strict=True))
        return cls(starts, steps, counts)

    @classmethod
    def resolving(cls, surface: Surface, sector: Sector, per_beam: float, least: int) -> "Grid":
        """Cell centres: ``per_beam`` to a beamwidth, and at least ``least`` along each axis."""
        pairs = zip(surface.sizes, sector.widths, strict=True)
        counts = tuple(max(least, math.ceil(per_beam * n * w / 2 - 1e-9)) for n, w in pairs)
        return cls.over(sector, counts, 0.5)

    @property
    def size(self) -> int:
        return math.prod(self.counts)

    def layout(self, device: Device) -> Tensor:
        """(4, dims): each axis's start, step, last index and stride in ``points``."""
        strides = [math.prod(self.counts[axis + 1 :]) for axis in range(len(self.counts))]
        rows = [self.starts, self.steps, [n - 1 for n in self.counts], strides]
        return torch.tensor(rows, dtype=REAL, device=device)

    def points(self, device: Device = None) -> Tensor:
        """(size, dims); the last axis runs fastest."""
        axes = [
            start + step * torch.arange(count, dtype=REAL, device=device)
            for start, step, count in zip(self.starts, self.steps, self.counts, strict=True)
        ]
        return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2)


class _AxisSum:
    """out_g = sum_i x_i exp(j pi (first + i) (start + g step)), by matrix, FFT or chirp-z."""

    def __init__(
        self, length: int, first: int, start: float, step: float, count: int, device: Device
    ) -> None:
        i = torch.arange(length, dtype=REAL, device=device)
        g = torch.arange(count, dtype=REAL, device=device)
        self.count = count
        self.matrix = self.kernel = None
        if length * count <= _DENSE_ENTRIES:
            self.matrix = phasor(math.pi * torch.outer(first + i, start + step * g))
            return
        before, after = i * start, first * (start + step * g)
        self.size = round(2 / step)
        fits = max(length, count) <= self.size <= 4 * (length + count)
        if not (fits and abs(self.size * step - 2) < 1e-13):
            # Bluestein: i g = (i^2 + g^2 - (g - i)^2) / 2 turns the sum into a convolution.
            self.size = 1 << (length + count - 2).bit_length()
            lag = torch.arange(self.size, dtype=REAL, device=device)
            lag = torch.where(lag < count, lag, lag - self.size)
            self.kernel = torch.fft.fft(phasor(-math.pi * step * lag**2 / 2))
            before, after = before + step * i**2 / 2, after + step * g**2 / 2
        self.before, self.after = phasor(math.pi * before), phasor(math.pi * after)

    def __call__(self, x: Tensor) -> Tensor:
        if self.matrix is not None:
            return x @ self.matrix.to(x.dtype)
        before = self.before.to(x.dtype)
        if self.kernel is None:
            out: Tensor = torch.fft.ifft(x * before, self.size, norm="forward")
        else:
            out = torch.fft.ifft(torch.fft.fft(x * before, self.size) * self.kernel.to(x.dtype))
        return out[..., : self.count] * self.after.to(x.dtype)


class GridSum:
    """sum_m x_m u_m(psi) at every point of a grid: (..., *lengths) to (..., grid.size).

    With ``lags`` the input is indexed by the differences -n..n-1 along each axis instead of by
    the elements 0..n-1.
    """

    def __init__(
        self, surface: Surface, grid: Grid, device: Device = None, *, lags: bool = False
    ) -> None:
        axes = zip(surface.sizes, surface.signs, grid.starts, grid.steps, grid.counts, strict=True)
        self._axes = [
            _AxisSum(2 * n if lags else n, -n * lags, sign * start, sign * step, count, device)
            for n, sign, start, step, count in axes
        ]

    def __call__(self, x: Tensor) -> Tensor:
        if len(self._axes) == 1:
            return self._axes[0](x)
        return self._axes[1](self._axes[0](x.mT).mT).flatten(-2)


class OffGridSum:
    """sum_m x_m exp(j pi m psi) at any angles (..., 1), for x (count, elements): (..., count).

    It interpolates a twofold oversampled FFT with a Kaiser-Bessel window, to about 12 digits
    (Keiner, Kunis and Potts, ACM Trans. Math. Softw. 36, 2009).
    """

    def __init__(self, x: Tensor) -> None:
        self._size = size = x.shape[1]
        offsets = math.pi / size * (torch.arange(size).to(x.real) - (size - 1) / 2)
        window = torch.special.i0(_TAPS * (_SHAPE**2 - offsets**2).sqrt())
        self._table = torch.fft.ifft(x / window, 2 * size, norm="forward").T.contiguous()

    def __call__(self, angles: Tensor) -> Tensor:
        where = angles * self._size
        bins = where.floor() + torch.arange(1 - _TAPS, 1 + _TAPS).to(where)
        root = positive(_TAPS**2 - (where - bins) ** 2).sqrt()
        # The window is centred on the middle element, and the FFT on the first.
        turns = phasor(math.pi / 2 * (1 - 1 / self._size) * (where - bins))
        taps = (_SHAPE * root).sinh() / (math.pi * root) * turns
        return (taps[..., None, :] @ self._table[bins.long() % len(self._table)])[..., 0, :]
