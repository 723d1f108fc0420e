"""A learned prior: h ~ sum_c w_c CN(0, C_c), small enough to be saved with a pattern.

C_c is a Toeplitz part, held as a spectrum, plus low-rank factors of its own and common ones.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.physics.propagation.hop import SharedHop
from irs_torch.physics.propagation.scatter import Lattice
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import phasor, power


@dataclass(frozen=True, eq=False)
class ArrayModel(SharedHop):
    """``direct`` (1,) is the power of a direct path; it is empty where the examples had none.

    For ``anchors`` and ``spread``, see ``array.fit_anchors``.
    """

    direct: Tensor
    anchors: Tensor
    spread: Tensor

    def tensors(self) -> dict[str, Tensor]:
        return {x.name: getattr(self, x.name) for x in fields(self)}

    def check(self, elements: int, sources: int = 1) -> None:
        """Refuse tensors from a file that do not fit together."""
        super().check(elements)
        fits = (
            len(self.hop) <= limits.SERVING_ANTENNAS
            and self.anchors.shape in ((0, elements), (sources - 1, elements))
            and (self.direct.shape[1:], self.spread.shape) == ((), (2,))
            and all((x >= 0).all() for x in (self.direct, self.spread))
        )
        if not fits or not all(x.isfinite().all() for x in self.tensors().values()):
            raise InputError("the learned hop does not fit the surface; design it again")


def picked(x: Tensor, index: Tensor, like: Tensor) -> Tensor:
    """x[index], where x has the leading axes of ``like``: components, or users and components."""
    return x[index] if like.ndim == 1 else x[torch.arange(len(x), device=x.device)[:, None], index]


class Components(NamedTuple):
    """Covariance c is that of ``spectra[c]``, plus ``factors[c]``'s, plus the ``common`` factors'.

    Their shapes are (C, bins), (C, rank, elements) and (rank, elements). ``levels`` (C,) scales the
    common part, and ``log_weights`` (C,) are the components' prior shares.
    """

    spectra: Tensor
    factors: Tensor
    common: Tensor
    levels: Tensor
    log_weights: Tensor

    def pick(self, index: Tensor) -> "Components":
        """Those (T, m) of all, or of each user's own (T, C)."""
        return Components(*(x if x is self.common else picked(x, index, self.levels) for x in self))

    def times(self, lattice: Lattice, x: Tensor) -> Tensor:
        """The covariances of components picked as (T, m), times vectors (T, m, count, elements)."""
        found = lattice.synthesise(lattice.atoms(x.conj()).conj() * self.spectra[:, :, None])
        if self.factors.shape[-2]:
            found = found + x @ self.factors.mH @ self.factors
        if len(self.common):
            found = found + self.levels[..., None, None] * (x @ self.common.mH @ self.common)
        return found

    def to(self, like: Tensor) -> "Components":
        """On the device and in the precision of a complex tensor."""
        return Components(*(x.to(like if x.is_complex() else like.real) for x in self))


@dataclass(frozen=True, eq=False)
class MixtureModel:
    """Each component is one of S sources, a user or a cluster of examples, tilted a little.

    The first four tensors are those of ``Components``, by source. ``sources`` (C,), ``tilts``
    (C, dims) and ``weights`` (C,) list the components. ``blur`` is the spread of each path.

    ``scale`` (3,) is what is known of a channel's power over its component's: the shape and the
    rate of an inverse gamma prior, and the unit of the channels. A shape of 0 leaves it free.
    With an ``array``, the mixture is that of the user's own hop.
    """

    surface: Surface
    spectra: Tensor
    factors: Tensor
    common: Tensor
    levels: Tensor
    sources: Tensor
    tilts: Tensor
    weights: Tensor
    blur: Tensor
    scale: Tensor
    array: ArrayModel | None = None

    def itself(self) -> "MixtureModel":
        return self

    def tensors(self) -> dict[str, Tensor]:
        return {x.name: getattr(self, x.name) for x in fields(self)[1:-1]}

    def check(self) -> None:
        """Refuse tensors from a file that do not fit together."""
        count = len(self.levels)
        parts = len(self.weights)
        elements = self.surface.elements
        fits = (
            self.spectra.shape == (count, Lattice(self.surface).size)
            and self.factors.shape[::2] == (count, elements)
            and self.common.shape[1:] == (elements,)
            and (*self.sources.shape, self.surface.dims)
            == self.tilts.shape
            == (parts, self.surface.dims)
            and self.scale.shape == (3,)
            and 0 <= self.sources.min() <= self.sources.max() < count
            and parts * elements * (1 + self.factors.shape[1]) <= 2**26
        )
        if not fits or not all(x.isfinite().all() for x in self.tensors().values()):
            raise InputError("the learned prior does not fit the surface; design it again")
        if self.array:
            self.array.check(elements, count)

    def turns(self, tilts: Tensor) -> Tensor:
        """What tilts (..., dims) multiply a channel by."""
        return phasor(math.pi * tilts @ self.surface.coordinates().T.to(tilts))

    # Training may come after an estimate, and autograd cannot use an inference tensor.
    @cached_property
    @torch.inference_mode(False)
    def components(self) -> Components:
        lattice = Lattice(self.surface)
        source = self.sources
        spectra, factors = self.spectra[source], self.factors[source]
        if len(moved := self.tilts.any(1).nonzero()[:, 0]):
            lags = lattice.from_spectrum(self.spectra)[source[moved]]
            spectra[moved] = lattice.spectrum(lattice.tilted(lags, self.tilts[moved]))
            if factors.shape[1]:
                factors[moved] *= self.turns(self.tilts[moved])[:, None]
        return Components(spectra, factors, self.common, self.levels[source], self.weights.log())

    def covariance(self) -> Tensor:
        """E h h^H, (elements, elements)."""
        parts = self.components
        lattice = Lattice(self.surface)
        atoms = lattice.atoms(torch.eye(self.surface.elements, dtype=parts.common.dtype))
        total = (atoms * (self.weights @ parts.spectra)) @ atoms.mH
        for rows in self._rows():
            total += rows.T @ rows.conj()
        if array := self.array:
            # That is the user's own hop. This is the channel's, as a mean over the antennas.
            total = total * (array.hop.T @ array.hop.conj()).to(total) / len(array.hop)
            total += array.remainder * torch.eye(len(total))
        return total.to(torch.complex128)

    def _rows(self) -> tuple[Tensor, Tensor]:
        """Factors of the part of the mean covariance that has no spectrum."""
        parts = self.components
        own = (parts.factors * self.weights.sqrt()[:, None, None]).flatten(0, 1)
        return own, parts.common * (self.weights @ parts.levels).sqrt()

    def spectrum(self, surface: Surface, angles: Tensor) -> Tensor:
        """u^H C u: the power as a beam sees it, at angles (points, dims)."""
        lattice, found = Lattice(surface), []
        mean = self.weights @ self.components.spectra
        rows = torch.cat(self._rows())
        for part in angles.float().split(max(1, 2**20 // max(lattice.size, len(rows)))):
            beams = self.turns(-part)
            found.append(power(lattice.atoms(beams)) @ mean + power(beams @ rows.T).sum(-1))
        return torch.cat(found).clamp(min=0).double()
