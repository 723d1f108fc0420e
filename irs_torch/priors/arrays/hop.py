"""What an array's antennas share: the base station's hop G, which is the same for every user.

    H[m, n] = G[m, n] u[n] + E[m, n]

u is the user's own hop, and the remainder E is taken as white. Column n of G is the principal
direction of element n over the examples.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError
from irs_torch.model.tensors import COMPLEX, power

_ROUNDS, _BLOCK = 6, 2**22
# The hop must explain this much more of the power than any direction would.
_SHARED = 0.5


@dataclass(frozen=True, eq=False)
class ArrayModel:
    """``hop`` is G (antennas, elements), in the units of a channel of power 1.

    ``remainder`` () is the power of E, and ``direct`` (1,) that of a direct path; it is empty
    where the examples had none. For ``anchors`` and ``spread``, see ``anchors.fit_anchors``.
    """

    hop: Tensor
    remainder: Tensor
    direct: Tensor
    anchors: Tensor
    spread: Tensor

    @cached_property
    def beams(self) -> Tensor:
        """Unitary combiners (antennas, antennas), those that hold most of the hop first."""
        hop = self.hop.to(COMPLEX)
        vectors: Tensor = torch.linalg.eigh(hop @ hop.mH)[1]
        return vectors.flip(1).mH.resolve_conj()

    def tensors(self) -> dict[str, Tensor]:
        return {x.name: getattr(self, x.name) for x in fields(self)}

    def check(self, sources: int, elements: int) -> None:
        """Refuse tensors from a file that do not fit together."""
        powers = (self.remainder, self.direct, self.spread)
        fits = (
            self.hop.shape[1:] == (elements,)
            and 0 < len(self.hop) <= limits.SERVING_ANTENNAS
            and self.anchors.shape in ((0, elements), (sources - 1, elements))
            and (self.remainder.shape, self.direct.shape[1:], self.spread.shape) == ((), (), (2,))
            and all((x >= 0).all() for x in powers)
        )
        if not fits or not all(x.isfinite().all() for x in self.tensors().values()):
            raise InputError("the learned hop does not fit the surface; design it again")


def own_hops(channels: Tensor, hop: Tensor) -> Tensor:
    """The least-squares u (count, elements) of channels (count, antennas, elements)."""
    dual = hop.conj() / power(hop).sum(0).clamp(min=1e-30)
    parts = channels.split(max(1, _BLOCK // hop.numel()))
    return torch.cat([(part * dual).sum(1) for part in parts])


def _fitted(channels: Tensor) -> Tensor:
    """G by power iteration, scaled so that u has the power 1 at every element."""
    parts = channels.split(max(1, _BLOCK // channels[0].numel()))
    columns = parts[0].transpose(0, 1).flatten(1)
    # The strongest beam fixes the phase of each column, so that a plane wave's u stays one.
    beam = torch.linalg.eigh(columns @ columns.mH)[1][:, -1]
    hop = beam[:, None].expand(channels.shape[1:])
    for _ in range(_ROUNDS):
        u = own_hops(channels, hop)
        pairs = zip(parts, u.split(len(parts[0])), strict=True)
        hop = sum((h * own.conj()[:, None]).sum(0) for h, own in pairs) / len(u)
        hop = hop * power(u).mean(0).clamp(min=1e-30).rsqrt()
    return hop * power(own_hops(channels, hop)).mean(0).sqrt()


def _remainder(channels: Tensor, hop: Tensor) -> tuple[Tensor, Tensor]:
    """The mean power of E, and of H."""
    parts = channels.split(max(1, _BLOCK // hop.numel()))
    left = sum(power(h - hop * own_hops(h, hop)[:, None]).sum().double() for h in parts)
    total = sum(power(h).sum().double() for h in parts)
    return torch.as_tensor(left / channels.numel()), torch.as_tensor(total / channels.numel())


def shared_hop(channels: Tensor) -> tuple[Tensor, Tensor] | None:
    """G and the power of E; None if the base station's hop differs from example to example."""
    count, antennas, _ = channels.shape
    if count < 2:
        return None
    left, total = _remainder(channels[1::2], _fitted(channels[::2]))
    # The fit takes one antenna's worth of E for u.
    white = left * antennas / max(1, antennas - 1)
    return (_fitted(channels), white / total) if white < (1 - _SHARED) * total else None
