"""Paths seen over a link's snapshots, antennas and subcarriers, and the sums that fit them.

A path's theta is its params and then its link angles. On subcarrier f, its atom is the outer
product of the factors of ``link`` over the antennas and W^H u(rho_f params) over the pilots, so no
sum here forms it whole. The frequency ratio rho_f causes beam squint (docs/links/shared.md).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.plane import Waves

# Chebyshev nodes across the band beyond those that its phase needs; they give about -120 dB.
_SPARE_NODES = 7


class Factors(NamedTuple):
    """For T fits, R rows: each path, then its derivative by each parameter.

    ``outer`` is (T, subcarriers, R, antennas). ``inner`` is (T, subcarriers, R, pilots), with one
    subcarrier standing for all where there is no squint. With one antenna and one subcarrier,
    ``outer`` is all ones.
    """

    outer: Tensor
    inner: Tensor

    @classmethod
    def single(cls, inner: Tensor) -> "Factors":
        """From (T, R, pilots), with one antenna and one subcarrier."""
        return cls(inner.new_ones(()).expand(len(inner), 1, inner.shape[1], 1), inner[:, None])

    @property
    def _is_single(self) -> bool:
        return self.outer.shape[1] == self.outer.shape[3] == 1

    def gram(self) -> Tensor:
        """Inner products of all rows, (T, R, R)."""
        outer, inner = self
        if self._is_single:
            return inner[:, 0].conj() @ inner[:, 0].mT
        if inner.shape[1] == 1:
            outer = outer.transpose(1, 2).flatten(2)[:, None]
        return ((outer.conj() @ outer.mT) * (inner.conj() @ inner.mT)).sum(1)

    def against(self, y: Tensor) -> Tensor:
        """Inner products (T, R, snapshots) with y (T, subcarriers, snapshots, antennas, pilots)."""
        outer, inner = self
        if self._is_single:
            return inner[:, 0].conj() @ y[:, 0, :, 0].mT
        seen = y.flatten(1, 3)[:, None] if inner.shape[1] == 1 else y.flatten(2, 3)
        seen = (seen @ inner.mH).view(*y.shape[:4], -1)
        return (seen * outer.mH[:, :, None]).sum((1, 3)).mT

    def times(self, gains: Tensor) -> Tensor:
        """The sum of the rows, weighted by gains (T, R, snapshots), in the shape of y."""
        outer, inner = self
        if self._is_single:
            return (gains.mT @ inner[:, 0])[:, None, :, None]
        weights = outer.mT[:, :, None] * gains.mT[:, None, :, None]
        flat = weights.flatten(1, 3)[:, None] if inner.shape[1] == 1 else weights.flatten(2, 3)
        return (flat @ inner).view(*weights.shape[:4], -1)


class Wideband:
    """Paths through V (pilots, elements), or with None, at the elements themselves.

    Every phase is taken at the middle of the surface, the array and the band.
    """

    def __init__(self, waves: Waves, link: Link, V: Tensor | None, device: torch.device) -> None:
        self.waves, self.link, self._V = waves, link, V
        self._through = None if V is None else waves.through(V)
        self.width = waves.dims + len(link.angle_axes)
        self._ratios = self._nodes = link.ratios(device)
        self._spread = None
        middle = float(self._ratios.mean()) if link.shift_hz else 1.0
        reach = float(self._ratios[-1]) - middle
        surface = waves.surface
        sides = zip(surface.axes, surface.sizes, strict=True)
        corner = sum(max(1, 4 * surface.spacing[a]) * n for a, n in sides)
        count = math.ceil(1.2 * math.pi / 2 * corner * reach) + _SPARE_NODES
        if count < len(self._ratios):
            turns = math.pi * (torch.arange(count).to(self._ratios) + 0.5) / count
            degrees = torch.arange(count).to(turns)
            wanted = ((self._ratios - middle) / reach).clamp(-1, 1).acos()
            basis, at_nodes = ((x[:, None] * degrees).cos() for x in (wanted, turns))
            self._nodes = middle + reach * turns.cos()
            self._spread = torch.linalg.solve(at_nodes.T, basis.T).T

    def _inner(self, params: Tensor, slopes: bool) -> Tensor:
        """(T, L, dims) to (T, subcarriers or 1, L, 1 + dims or 1, pilots)."""
        waves, nodes = self.waves, self._nodes[:, None, None]
        scaled = params[:, None] * nodes
        if not slopes:
            inner = waves.response(scaled)[..., None, :]
            inner = inner if self._V is None else inner @ self._V.T
        else:
            inner = self._through(scaled) if self._through else waves.stacked(scaled, centred=True)
            if self.link.carrier_hz:
                inner[..., 1:, :] *= nodes[..., None]
        inner = inner * waves.centring(scaled)[..., None, None]
        if self._spread is None:
            return inner
        spread = self._spread @ torch.view_as_real(inner).flatten(2)
        return torch.view_as_complex(spread.view(len(inner), -1, *inner.shape[2:], 2))

    def factors(
        self, theta: Tensor, *, slopes: bool = True, valid: Tensor | None = None
    ) -> Factors:
        """For theta (T, L, width); ``valid`` (T, antennas, subcarriers) is 0 where y is missing."""
        extra = len(self.link.angle_axes)
        dims = theta.shape[-1] - extra
        inner = self._inner(theta[..., :dims], slopes)
        if not extra:
            return Factors.single(inner.flatten(1, 3))
        outer = self.link.signatures(theta[..., dims:])
        if slopes:
            inner = inner[..., [*range(1 + dims), *[0] * extra], :]
            outer = outer[:, :, [*[0] * (1 + dims), *range(1, 1 + extra)]]
        outer = (outer if slopes else outer[:, :, :1]).flatten(1, 2)
        outer = outer if valid is None else outer * valid[:, None]
        return Factors(outer.permute(0, 3, 1, 2).contiguous(), inner.flatten(2, 3))

    def arranged(self, rows: Tensor) -> Tensor:
        """(T, rows, n) in the order that ``Factors`` takes."""
        return rows.unflatten(1, self.link.shape).permute(0, 3, 1, 2, 4).contiguous()

    def as_rows(self, x: Tensor) -> Tensor:
        """The inverse of ``arranged``."""
        return x.permute(0, 2, 3, 1, 4).flatten(1, 3)

    def synthesise(self, theta: Tensor, gains: Tensor) -> Tensor:
        """(T, rows, pilots or elements) from gains (T, L, snapshots)."""
        return self.as_rows(self.factors(theta, slopes=False).times(gains))

    def row_gains(self, theta: Tensor, gains: Tensor) -> Tensor:
        """Each path's gain on each row (T, rows, L), with its phase at the first element."""
        dims = theta.shape[-1] - len(self.link.angle_axes)
        centring = self.waves.centring(theta[:, :, None, :dims] * self._ratios[:, None])
        each = self.link.signatures(theta[..., dims:])[:, :, 0] * centring[:, :, None]
        return (gains[..., None, None] * each[:, :, None]).flatten(2).mT


def eliminated(gram: Tensor, paths: int, ridge: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
    """From ``Factors.gram``: the paths' inverse Gram matrix (T, L, L), the least-squares fit of
    each derivative by the paths (T, L, L width), and the Gram matrix of the residuals.
    """
    blocks = gram.unflatten(1, (paths, -1)).unflatten(3, (paths, -1))
    own = blocks[:, :, 0, :, 0].clone()
    cross = blocks[:, :, 0, :, 1:].flatten(2)
    own.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(ridge)
    inverse = torch.linalg.inv_ex(own)[0]
    mix = inverse @ cross
    return inverse, mix, blocks[:, :, 1:, :, 1:].flatten(3).flatten(1, 2) - cross.mH @ mix


def weighted(slopes: Tensor, gains: Tensor) -> Tensor:
    """The real Gram matrix of the derivatives, each times its path's gains (T, L, snapshots)."""
    each = gains.repeat_interleave(slopes.shape[1] // gains.shape[1], 1)
    return (slopes * (each.conj() @ each.mT)).real
