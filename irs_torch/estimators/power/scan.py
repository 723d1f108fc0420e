"""Where to add a path to a fit of amplitudes: one small regression at every grid point.

For the field m so far and an atom a, |m + g a|^2 = |m|^2 + 2 Re(g m* a) + |g|^2 |a|^2. Places rank
by how much of the measured powers these terms explain, by weighted least squares.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.power.fit import Amplitudes
from irs_torch.utils.tensors import CACHED, per_block, power, unit

# Keeps each pivot positive in single precision.
_LEAST = 1e-20
# The new path's gain, and the factor on the field so far.
Gains = tuple[Tensor, Tensor]


class Scan:
    """The regressors are |m|^2, Re m* a, Im m* a and |a|^2. Ignoring one constraint among their
    coefficients keeps it linear. It only ranks grid points, so single precision is enough.
    """

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        centring = dictionary.waves.centring(dictionary.points)
        a = (dictionary.atoms * centring[:, None]).T.to(torch.complex64)
        self._a = a.contiguous()
        self._size = power(a).contiguous()
        self._square = a * a
        self._cube = a * self._size
        self._fourth = self._size.square()

    def _regression(self, y: Tensor, field: Tensor) -> tuple[Tensor, Callable[[Tensor], Gains]]:
        """Each grid point's score (M, grid.size), and a function from cells to their gains."""
        p = y.nan_to_num(0).square().float()
        m = field.conj().to(torch.complex64)
        # A power's noise grows with it; these weights bring the fit near to one of amplitudes.
        w = ~y.isnan() / (p + 0.5)
        own = power(m)
        norm = (w * own * own).sum(-1, keepdim=True) + _LEAST
        # Sums of the other three regressors with |m|^2, with the powers, and with each other.
        with_own, size_own = (w * own * m) @ self._a, (w * own) @ self._size
        along = (w * own * p).sum(-1, keepdim=True) / norm
        rest = w * (p - along * own)
        target, size_target = (rest * m) @ self._a, rest @ self._size
        square, cube = (w * m * m) @ self._square, (w * m) @ self._cube
        slack = 1e-4 * size_own + _LEAST
        xx = (size_own + square.real) / 2 - with_own.real.square() / norm + slack
        yy = (size_own - square.real) / 2 - with_own.imag.square() / norm + slack
        xy = square.imag / 2 - with_own.real * with_own.imag / norm
        cube = cube - with_own * (size_own / norm)
        zz = (w @ self._fourth) * (1 + 1e-4) - size_own.square() / norm + _LEAST
        # A 3 x 3 Cholesky solve, written out so that it runs over all grid points at once.
        yx, zx = xy / xx, cube.real / xx
        yy = (yy - yx * xy).clamp_(min=_LEAST)
        zy = cube.imag - yx * cube.real
        ty = target.imag - yx * target.real
        zz = (zz - zx * cube.real - zy * zy / yy).clamp_(min=_LEAST)
        # The coefficient of |a|^2 stands for |g|^2, so it cannot be negative.
        tz = (size_target - zx * target.real - zy * ty / yy).clamp_(min=0)
        score = (target.real.square() / xx + ty * ty / yy + tz * tz / zz).nan_to_num_(0, 0, 0)

        def gains_at(cells: Tensor) -> Gains:
            def at(x: Tensor) -> Tensor:
                return x.gather(1, cells)

            c3 = at(tz) / at(zz)
            c2 = (at(ty) - at(zy) * c3) / at(yy)
            c1 = at(target.real) / at(xx) - at(yx) * c2 - at(zx) * c3
            cross = torch.complex(c1, -c2) / 2
            # The cross term fixes |g| x factor; the mean power then gives a quadratic for each.
            old = (w * own).sum(-1, keepdim=True) + _LEAST
            new = at(w @ self._size) + _LEAST
            total = (w * p).sum(-1, keepdim=True) - 2 * (cross * at((w * m) @ self._a)).real
            total = total.clamp(min=1e-3)
            root = (total.square() - 4 * power(cross) * old * new).clamp(min=0).sqrt()
            share = (total + torch.where(2 * c3 * new > total, root, -root)) / 2
            share = torch.where(old > 1e-10, share.clamp(1e-4 * total, 0.98 * total), total)
            gains = (share / new).sqrt() * unit(cross)
            return gains.to(field.dtype), ((total - share) / old).sqrt().double()

        return score, gains_at

    def __call__(
        self, data: Amplitudes, field: Tensor, count: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The ``count`` best peaks (M, count): places, gains, and the factor on ``field``."""
        grid, fits = self._dictionary.grid, torch.arange(len(field), device=field.device)
        blocks = fits.split(per_block(grid.size, CACHED))
        # The fits that share their places add up their scores.
        owner = fits // (data.group * data.fan) * data.fan + fits % data.fan
        score = self._size.new_zeros(len(fits) // data.group, grid.size)
        for rows in blocks:
            part, gains_at = self._regression(data.y[rows], field[rows])
            score.index_add_(0, owner[rows], part)
        score.masked_fill_(~self._dictionary.peaks(score), -math.inf)
        cells = score.topk(min(count, grid.size)).indices[owner]
        # Only the last block's regression is still at hand.
        found = [self._regression(data.y[x], field[x])[1](cells[x]) for x in blocks[:-1]]
        gains, factor = map(torch.cat, zip(*found, gains_at(cells[blocks[-1]]), strict=True))
        return self._dictionary.points[cells], gains, factor
