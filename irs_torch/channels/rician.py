"""The usual simulation set-up: Rician links between given positions.

Each of three links, base station to surface, surface to user and base station to user, is

    sqrt(gain) (sqrt(K / (K + 1)) line of sight + sqrt(1 / (K + 1)) CN(0, I))

for its Rice factor K and gain = 10^(-reference_loss_db / 10) distance^-exponent. The default path
losses are those of Wu and Zhang, IEEE Trans. Wireless Commun. 18, 2019.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from irs_torch.physics.forward import Draws
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, real, whole
from irs_torch.utils.names import parse_antennas
from irs_torch.utils.tensors import COMPLEX, REAL, phasor

Triple = Sequence[float]


@dataclass(frozen=True)
class Rician:
    """A function for ``channels=``. Positions are (x, y, z) in metres, with z up.

    The surface's rows lie along x, and the base station's along y, at half a wavelength. Users are
    uniform over a level disc about ``user_position``, and share one draw of the first link.
    ``exponents`` and ``rice_factors_db`` are those of the links to the surface, from it, and
    direct.

    >>> h, direct = Rician(users=3, antennas=4)(10, Surface(8, 8), torch.Generator())
    >>> h.shape, direct.shape
    (torch.Size([10, 3, 4, 64]), torch.Size([10, 3, 4]))
    """

    users: int = 1
    antennas: int | str = 1
    bs_position: Triple = (0, 0, 10)
    surface_position: Triple = (50, 10, 10)
    user_position: Triple = (50, 0, 1.5)
    user_radius: float = 5.0
    reference_loss_db: float = 30.0
    exponents: Triple = (2.2, 2.8, 3.5)
    rice_factors_db: Triple = (10, 10, -100)

    def __post_init__(self) -> None:
        whole("users", self.users, 1, limits.USERS)
        parse_antennas(self.antennas)
        real("user_radius", self.user_radius, 0, 1e9)
        real("reference_loss_db", self.reference_loss_db, -300, 300)
        for name, value in vars(self).items():
            if isinstance(getattr(Rician, name), tuple) and np.shape(value) != (3,):
                raise InputError(f"{name} must be three numbers, not {value!r}")
        if any(
            math.dist(self.surface_position, x) == 0 for x in (self.bs_position, self.user_position)
        ):
            raise InputError("the surface stands where an end does; give it a position of its own")

    def _link(
        self, index: int, offset: Tensor, sight: Tensor, generator: torch.Generator
    ) -> Tensor:
        """For offsets (..., 3) between its ends, and its line of sight (..., rows, columns)."""
        # The law holds from its reference distance. Nearer, one user would outweigh all others.
        metres = offset.norm(dim=-1).clamp(min=1)
        gain = 10 ** (-self.reference_loss_db / 10) * metres ** -self.exponents[index]
        share = torch.tensor(self.rice_factors_db[index] / 10 * math.log(10), dtype=REAL).sigmoid()
        scatter = torch.randn(sight.shape, dtype=COMPLEX, generator=generator)
        return gain.sqrt()[..., None, None] * (share.sqrt() * sight + (1 - share).sqrt() * scatter)

    def __call__(self, count: int, surface: Surface, generator: torch.Generator) -> Draws:
        """Cascaded channels (count, users, antennas, elements), and their direct paths."""
        ends = self.bs_position, self.surface_position, self.user_position
        base, middle, centre = (torch.as_tensor(x, dtype=REAL) for x in ends)
        area, turn = torch.rand(2, count, self.users, dtype=REAL, generator=generator)
        around = torch.view_as_real(self.user_radius * area.sqrt() * phasor(2 * math.pi * turn))
        users = centre + pad(around, (0, 1))
        rows, columns = parse_antennas(self.antennas)
        antennas = Link(("antennas",), (rows * columns,), array_rows=rows).antenna_places()

        def at_surface(point: Tensor) -> Tensor:
            cosines = normalize(point - middle, dim=-1)[..., [0, 2]]
            angles = surface.in_wavelengths(2 * cosines[..., surface.axes])
            return surface.response(angles)[..., None, :]

        def at_base(point: Tensor) -> Tensor:
            return phasor(math.pi * normalize(point - base, dim=-1)[..., 1:] @ antennas.T)[
                ..., None
            ]

        sight = (at_base(middle) * at_surface(base)).expand(count, 1, -1, -1)
        # The direct paths come first, so that they are the same for any size of surface.
        direct = self._link(2, users - base, at_base(users), generator)[..., 0]
        hop = self._link(0, middle - base, sight, generator)
        return hop * self._link(1, users - middle, at_surface(users), generator), direct
