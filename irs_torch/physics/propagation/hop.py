"""The base station's hop G, which is the same for every user (docs/reference/hops.md).

    H[m, n] = G[m, n] u[n] + E[m, n]

u is the user's own hop, and the remainder E is taken as white. Channels fix G only up to a factor
for each element. Over example channels, column n of G is the principal direction of element n.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import COMPLEX, per_block, positive, power

_ROUNDS = 6
# A hop counts as shared if it explains this share of the power of held-out examples.
_SHARED = 0.5
# A beam with less of the strongest one's power is dropped.
_WEAKEST_BEAM = 3e-3


@dataclass(frozen=True, eq=False)
class SharedHop:
    """``hop`` is G (antennas, elements), and ``remainder`` () the power of E, for channels of
    power 1. It may come from a cell's readings, from example channels, or from the user. The hops
    of several cells have a leading axis in both, and are taken apart with ``each``.
    """

    hop: Tensor
    remainder: Tensor

    def check(self, elements: int) -> None:
        """Refuse tensors from a file that are no hop of this surface."""
        fits = self.hop.shape[1:] == (elements,) and self.remainder.shape == () and len(self.hop)
        if not (fits and self.hop.isfinite().all() and 0 <= self.remainder < math.inf):
            raise InputError("the saved hop does not fit the surface; design it again")

    def each(self) -> list["SharedHop"]:
        return [self] if self.hop.ndim == 2 else list(map(SharedHop, self.hop, self.remainder))

    def only(self) -> "SharedHop":
        if self.hop.ndim > 2:
            raise InputError(f"hop holds {len(self.hop)} different hops; give one, as in hop[0]")
        return self

    @cached_property
    def beams(self) -> Tensor:
        """Unitary combiners (antennas, antennas), those that hold most of the hop first."""
        hop = self.hop.to(COMPLEX)
        vectors: Tensor = torch.linalg.eigh(hop @ hop.mH)[1]
        return vectors.flip(1).mH.resolve_conj()

    @cached_property
    def by_beam(self) -> Tensor:
        return self.beams @ self.hop.to(COMPLEX)

    def beams_used(self, pilots: int, readings: int) -> int:
        """How many beams the hop reaches, within so many readings in all."""
        powers = power(self.by_beam).sum(1)
        return min(int((powers >= _WEAKEST_BEAM * powers[0]).sum()), max(1, readings // pilots))

    def through(self, V: Tensor) -> Tensor:
        """The settings (elements, beams x pilots) under which one antenna would read of u what
        the first beams do under their own settings V (beams, elements, pilots).
        """
        return (self.by_beam[: len(V), :, None].to(V) * V).transpose(0, 1).flatten(1)


def at_unit_power(hop: Tensor) -> tuple[Tensor, Tensor]:
    """Hops (..., antennas, elements) at a mean power of 1, and the factor (...) taken out."""
    size = power(hop).mean((-2, -1)).sqrt()
    return (hop / size[..., None, None]).where(size[..., None, None] > 0, 1), size


def cascaded(theta: Tensor, gains: Tensor, params: Tensor, own: Tensor) -> tuple[Tensor, Tensor]:
    """The product's P x L paths, in the order of the hop's P: their parameters and gains.

    The hop's ``theta`` (T, P, width) are params and then link angles; the user's paths have only
    ``params`` (T, L, dims). Params add and gains multiply.
    """
    both = theta[:, :, None] + pad(params, (0, theta.shape[2] - params.shape[2]))[:, None]
    return both.flatten(1, 2), (gains[:, :, None] * own[:, None]).flatten(1)


def own_hops(channels: Tensor, hop: Tensor) -> Tensor:
    """The least-squares u (count, elements) of channels (count, antennas, elements)."""
    dual = hop.conj() / positive(power(hop).sum(-2, keepdim=True))
    size = per_block(channels[0].numel())
    parts = zip(channels.split(size), dual.expand_as(channels).split(size), strict=True)
    return torch.cat([(part * weights).sum(1) for part, weights in parts])


def principal_hop(channels: Tensor) -> Tensor:
    """G by power iteration, scaled so that u has the power 1 at every element."""
    parts = channels.split(per_block(channels[0].numel()))
    columns = parts[0].transpose(0, 1).flatten(1)
    # The strongest beam fixes the phase of each column, so that a plane wave's u stays one.
    beam = torch.linalg.eigh(columns @ columns.mH)[1][:, -1]
    hop = beam[:, None].expand(channels.shape[1:])
    for _ in range(_ROUNDS):
        u = own_hops(channels, hop)
        pairs = zip(parts, u.split(len(parts[0])), strict=True)
        hop = sum((h * own.conj()[:, None]).sum(0) for h, own in pairs) / len(u)
        hop = hop * positive(power(u).mean(0)).rsqrt()
    return hop * power(own_hops(channels, hop)).mean(0).sqrt()


def _remainder(channels: Tensor, hop: Tensor) -> tuple[Tensor, Tensor]:
    """The mean power of E, and of H."""
    parts = channels.split(per_block(hop.numel()))
    left = sum(power(h - hop * own_hops(h, hop)[:, None]).sum().double() for h in parts)
    total = sum(power(h).sum().double() for h in parts)
    return torch.as_tensor(left / channels.numel()), torch.as_tensor(total / channels.numel())


def shared_hop(channels: Tensor) -> SharedHop | None:
    """The hop that example channels share; None if it differs from one to another."""
    count, antennas, _ = channels.shape
    if count < 2:
        return None
    left, total = _remainder(channels[1::2], principal_hop(channels[::2]))
    # Fitting u absorbs one antenna's worth of E.
    white = left * antennas / max(1, antennas - 1)
    is_shared = white < (1 - _SHARED) * total
    return SharedHop(principal_hop(channels), white / total) if is_shared else None
