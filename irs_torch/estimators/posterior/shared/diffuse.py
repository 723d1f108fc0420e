"""The scatter in what the shared paths leave of complex readings.

A DFT takes the residual to the antennas' beams and the subcarriers' delays, where scatter is
independent from bin to bin. Each bin is Wiener filtered at its own level (``levels``). A few mixes
of the kinds of scatter are tried.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.interface import Knowledge
from irs_torch.estimators.posterior.gaussian import Scatter
from irs_torch.estimators.posterior.shared.levels import Levels, fit_levels
from irs_torch.model.propagation.scatter import scatter_modes
from irs_torch.model.tensors import COMPLEX, power

# Shares of one scattered hop, two, and the elements' own errors.
_MIXES = ((0.97, 0, 0.03), (0.7, 0, 0.3), (0, 0.97, 0.03), (0, 0, 1))
# The Occam factor of the fitted levels: the log evidence that they gain on white noise.
_LUCK = 2.0


class _Mix(NamedTuple):
    """The modes' deviations (N,), and the SVD of what the pattern reads of them."""

    deviations: Tensor
    left: Tensor
    sizes: Tensor
    right: Tensor


class Diffuse(NamedTuple):
    """One measurement's scatter: its mix, its levels in the residual's units, and its mean.

    ``evidence`` is the residual's log density, with scatter or without. ``odds`` is the log of
    scatter's over white noise, and ``surface_odds`` over noise that has a level for each bin.
    """

    mix: _Mix
    levels: Tensor
    gains: Tensor
    mean: Tensor
    evidence: float
    odds: float
    surface_odds: float


class WienerFilter:
    """For the settings V (K, elements), less the mean that a direct path hides."""

    def __init__(self, known: Knowledge, V: Tensor) -> None:
        self._link, self._noise, self._free = known.link, known.noise, known.receiver.free(len(V))
        self._lattice = *known.link.array, known.link.size("subcarriers")
        self._modes = scatter_modes(known.belief.waves, V.device)
        scatter = Scatter(self._modes.seen_through(V), self._modes.spectra)
        deviations = (scatter.spectra.new_tensor(_MIXES) @ scatter.spectra).sqrt()
        self._mixes = [
            _Mix(x, *torch.linalg.svd(scatter.F * x, full_matrices=False)) for x in deviations
        ]

    def _bins(self, rows: Tensor) -> Tensor:
        """(rows, n) to (snapshots, bins, n)."""
        lattice = rows.unflatten(0, (-1, *self._lattice))
        return torch.fft.fftn(lattice, dim=(1, 2, 3), norm="ortho").flatten(1, 3)

    def _rows(self, mix: _Mix, weights: Tensor) -> Tensor:
        """The channel (rows, elements) of standard weights (snapshots, bins, N) on the modes.

        The weights are overwritten, since they are as large as the channel.
        """
        bins = self._modes.synthesise(weights.mul_(mix.deviations))
        bins = bins.unflatten(1, self._lattice)
        return torch.fft.ifftn(bins, dim=(1, 2, 3), norm="ortho").flatten(0, 3)

    def _levels(self, bins: Tensor, mix: _Mix, noise: Tensor | None) -> Levels:
        """The last mode stands for all that no scatter reaches."""
        inside = power(bins @ mix.left.conj()).sum(0)
        outside = (power(bins).sum((0, 2)) - inside.sum(1)).clamp(min=0)
        counts = pad(torch.ones_like(mix.sizes), (0, 1), value=self._free - len(mix.sizes))
        powers = torch.cat([inside, outside[:, None]], 1)[None]
        return fit_levels(powers, pad(mix.sizes.square(), (0, 1)), len(bins) * counts, noise)

    def __call__(self, residual: Tensor) -> Diffuse:
        """From one measurement's residual (rows, K)."""
        numbers = len(residual) * self._free
        unit = (power(residual).sum() / numbers).clamp(min=1e-290)
        bins = self._bins(residual) / unit.sqrt()
        noise = None if self._noise is None else (self._noise / unit).clamp(max=1)[None]
        fits = ((mix, self._levels(bins, mix, noise)) for mix in self._mixes)
        mix, fit = max(fits, key=lambda pair: float(pair[1].evidence))
        white = -numbers * (1 if noise is None else float(noise.log() + 1 / noise))
        totals = power(bins).sum((0, 2))[None, :, None]
        flat = fit_levels(totals, unit.new_ones(1), unit.new_tensor([len(bins) * self._free]), None)
        gains, evidence = fit.gains[0, :, :-1], float(fit.evidence)
        weights = (bins @ mix.left.conj() * gains / mix.sizes.clamp(min=1e-9)) @ mix.right.conj()
        return Diffuse(
            mix,
            fit.levels[0] * unit,
            gains,
            self._rows(mix, weights).mul_(unit.sqrt()),
            max(evidence - _LUCK, white) - numbers * float(unit.log()),
            evidence - white,
            evidence - float(flat.evidence),
        )

    def draw(self, diffuse: Diffuse, generator: torch.Generator | None) -> Tensor:
        """Scatter (rows, elements) from its posterior, in which there may be none."""
        if torch.rand((), generator=generator).logit() > diffuse.odds - _LUCK:
            return diffuse.mean.new_zeros(()).expand_as(diffuse.mean)
        mix = diffuse.mix
        shape = self._link.size("snapshots"), len(diffuse.levels), len(mix.deviations)
        normal = torch.randn(shape, dtype=COMPLEX, generator=generator).to(mix.right)
        settled = normal @ mix.right.T * (1 - (1 - diffuse.gains).clamp(min=0).sqrt())
        error = normal.sub_(settled @ mix.right.conj()).mul_(diffuse.levels.sqrt()[:, None])
        return self._rows(mix, error).add_(diffuse.mean)
