"""Fit a feed to a channel: the curved and tapered wave under which it is nearest to one path."""

import math
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from irs_torch.physics.propagation.spherical import Feed
from irs_torch.physics.surface import Surface
from irs_torch.utils.tensors import COMPLEX, SINGLE, power, unit_rows, unravelled

# The curvatures that are tried differ by so many radians at the surface's corners. The nearest
# feed is this share of the surface's diagonal away.
_STEP, _NEAREST = 1.0, 0.25
# The directions that a fit starts from, and the farthest, in degrees; and the highest taper.
_STARTS, _WIDEST, _SHARPEST = (0, -30, 30), 70, 60
# The prior deviations of the direction and of the taper, which a far feed hardly shows.
_DEGREES, _TAPERS = 30, 10


def _shares(surface: Surface, channels: Tensor) -> tuple[Tensor, Tensor]:
    """Of channels (..., elements): the share in their strongest plane wave, and its FFT bin."""
    lattice = surface.to_lattice(normalize(channels, dim=-1))
    beams = power(torch.fft.fftn(lattice, [3 * n for n in surface.sizes])).flatten(-surface.dims)
    shares, bins = beams.max(-1)
    return shares / surface.elements, bins


class FeedFit:
    def __init__(self, surface: Surface) -> None:
        self._surface = surface
        radius = float(surface.in_wavelengths(surface.coordinates(centred=True)).norm(dim=1).max())
        self._step, self._most = (
            _STEP / (math.pi * radius**2),
            min(0.99, 1 / (2 * radius * _NEAREST)),
        )
        self._bends = torch.arange(1, max(2, self._most / self._step)) * min(self._step, self._most)
        self._ahead = self._waves(0, 0, self._bends)

    def _feed(self, azimuth: float, elevation: float, bend: float, taper: float = 0) -> Feed:
        return Feed(
            float(azimuth), float(elevation), 1 / float(bend), float(taper), self._surface.spacing
        )

    def _waves(self, azimuth: float, elevation: float, bends: Tensor) -> Tensor:
        feeds = (self._feed(azimuth, elevation, x) for x in bends.tolist())
        return torch.stack([x.factors(self._surface) for x in feeds]).sgn().to(SINGLE)

    def share(self, channel: Tensor) -> float:
        """What one path explains under the best feed that stands straight ahead."""
        return float(_shares(self._surface, channel.to(SINGLE) * self._ahead.conj())[0].max())

    def __call__(self, channel: Tensor, numbers: float) -> Feed | None:
        """None, if so many complex numbers show no curvature."""
        from scipy.optimize import least_squares

        surface, channel = self._surface, normalize(channel.to(COMPLEX), dim=0)
        directions = list(product(_STARTS, _STARTS[: 3 if surface.dims == 2 else 1]))
        best = int(_shares(surface, channel * self._ahead.conj())[0].argmax())
        bends = self._bends[best // 2 : 2 * best + 2 : 1 + best // 8]
        waves = torch.stack([self._waves(*x, bends) for x in directions])
        shares, bins = _shares(surface, channel * waves.conj())
        which, bend = divmod(int(shares.argmax()), len(bends))
        sides = [3 * n for n in surface.sizes]
        angles = (
            2
            * unravelled(bins[which, bend], sides)
            * torch.tensor(surface.signs)
            / torch.tensor(sides)
        )
        deviation = math.sqrt((1 - float(shares.max()) + 1e-3) / numbers)

        def residual(x: np.ndarray) -> np.ndarray:
            path = unit_rows(
                self._feed(*x[:4]).factors(surface) * surface.response(torch.tensor(x[4:]))
            )
            left = torch.view_as_real(channel - path * (path.conj() @ channel)).flatten()
            return np.append(left.numpy(), deviation * x[[0, 1, 3]] / (_DEGREES, _DEGREES, _TAPERS))

        start = [*directions[which], float(bends[bend]), 1, *angles.tolist()]
        low = [-_WIDEST, -_WIDEST, 1e-9, 0, *[-np.inf] * surface.dims]
        high = [_WIDEST, _WIDEST, 1.01 * self._most, _SHARPEST, *[np.inf] * surface.dims]
        scales = [_DEGREES, _DEGREES, self._step, _TAPERS, *(1 / n for n in surface.sizes)]
        found = least_squares(
            residual, start, bounds=(low, high), x_scale=scales, ftol=1e-4, max_nfev=25
        )
        # A taper alone may as well be the elements' own gains.
        left = 1 - float(
            _shares(surface, channel * self._feed(*found.x[:4]).factors(surface).sgn().conj())[0]
        )
        odds = numbers * math.log((1 + 1e-3 - float(_shares(surface, channel)[0])) / (left + 1e-3))
        return self._feed(*found.x[:4]) if odds > 1 else None
