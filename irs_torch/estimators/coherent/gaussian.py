"""The posterior of a channel under one hypothesis: a Gaussian, linearised in the path parameters.

The scatter is a Wiener filter of the paths' residual. It therefore absorbs a part of each path's
error, which ``_error`` leaves out. Everything is batched over a flat axis B of hypotheses.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.coherent.fit import PathLikelihood, Solution
from irs_torch.estimators.coherent.scan import PathProblem
from irs_torch.estimators.search import Beam
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.wideband import Factors
from irs_torch.utils.tensors import COMPLEX, REAL, power

# The steps of EM for the bins' rungs, and the longest axis whose covariance is decomposed.
_BIN_STEPS, _DECOMPOSED = 4, 64


class Bins(NamedTuple):
    """Unitary matrices (T, n, n) that take subcarriers to delays, and antennas to beams.

    A short DFT leaks every delay into all bins. The eigenvectors of the covariance of many paths,
    which a search has fitted to the scatter, do not. None stands for the DFT of a long axis.
    """

    delays: Tensor | None
    beams: Tensor | None

    @classmethod
    def of(cls, link: Link, beam: Beam) -> "Bins":
        """From one hypothesis of each measurement, as a flat batch."""
        angles = beam.paths[..., beam.paths.shape[2] - len(link.angle_axes) :]
        each = link.signatures(angles)[:, :, 0] * beam.strengths.sqrt()[..., None, None]
        axes = (each.movedim(axis, 1).flatten(2) for axis in (3, 2))
        return cls(
            *(torch.linalg.eigh(x @ x.mH)[1] if x.shape[1] <= _DECOMPOSED else None for x in axes)
        )

    def __call__(self, x: Tensor, owner: Tensor, inverse: bool = False) -> Tensor:
        """Of x (B, subcarriers, snapshots, antennas, n)."""
        for axis, vectors in zip((1, 3), self, strict=True):
            if vectors is None:
                x = (torch.fft.ifft if inverse else torch.fft.fft)(x, dim=axis, norm="ortho")
            elif x.shape[axis] > 1:
                x, turn = x.movedim(axis, 1), vectors[owner] if inverse else vectors[owner].mH
                x = (turn @ x.flatten(2)).view(x.shape).movedim(1, axis)
        return x


def by_bins(fit: PathLikelihood, solved: Solution, bins: Bins) -> tuple[Tensor, Tensor, Tensor]:
    """Let each delay and beam of the residual have its own rung, as in a room, where most of them
    hold no scatter. The log joint density and the noise (B,), and the rungs' probabilities.
    """
    modes, owner, snapshots = fit.atoms.modes, solved.beam.owner, fit.t.shape[2]
    misfits = power(bins(solved.residual, owner)).sum(2, keepdim=True) @ modes.weights.T
    every = misfits[..., 0].flatten(1)
    noise = every.kthvalue(1 + every.shape[1] // 4).values / (snapshots * len(modes.values))
    spare = (fit.count - fit.rows * len(modes.values)).clamp(min=0)
    noise = noise.fmin((fit.rest / spare if fit.stated is None else fit.stated)[owner])
    kept = (fit.rows[owner] - solved.used / len(modes.values)) / every.shape[1]
    log_dets = kept[:, None, None, None, None] * modes.log_weights
    prior = base = fit.log_prior(owner, noise[:, None]).log_softmax(1)[:, None, None, None]
    for _ in range(_BIN_STEPS):
        logs = prior + log_dets
        shares = (logs - misfits / noise.maximum(fit.floor[owner]).view(-1, 1, 1, 1, 1)).softmax(-1)
        misfit = fit.rest[owner] + (shares * misfits).flatten(1).sum(1)
        density, noise = (x[:, 0] for x in fit.noise(owner, misfit[:, None], solved.used[:, None]))
        # A bin's prior is the others' posterior: a Dirichlet process around the ladder's prior.
        others = (shares.sum((1, 3), keepdim=True) - shares).clamp(min=0)
        prior = ((others + base.exp()) / every.shape[1]).log()
    entropy = (shares * logs - shares.xlogy(shares)).flatten(1).sum(1)
    # The bins were fitted to these readings, so the strongest pays a path's Occam factor in angle.
    fullest = (shares @ modes.ratios).flatten(1).amax(1) * snapshots * modes.values.sum()
    aimed = (fullest[:, None] * fullest.new_tensor(fit.atoms.link.angle_sizes) ** 2).log1p().sum(1)
    return solved.offset + density + entropy - aimed / 2, noise, shares


class Gaussian:
    """Channels are (B, rows, elements). With ``bins``, the scatter is that of ``by_bins``."""

    def __init__(self, fit: PathProblem, beam: Beam, bins: Bins | None = None) -> None:
        self.fit, self.atoms = fit, fit.atoms
        self.solved, modes = fit.solved(beam, 0), fit.atoms.modes
        self.beam, rung = beam, beam.state[:, 0].long()
        self.noise, self.level = beam.state[:, 1], beam.state[:, 1] * modes.ratios[rung]
        # The Wiener gain: the share of the scatter in each mode that the readings show.
        self.shown = 1 - modes.weights[rung]
        self._is_read = fit.valid[beam.owner].mT[:, :, None, :, None]
        self._level = self.level[:, None, None, None, None] * self._is_read
        self._shown = self.shown[:, None, None, None] * self._is_read
        self._bins = bins or (lambda x, owner, inverse=False: x)
        if bins:
            _, self.noise, shares = by_bins(fit, self.solved, bins)
            self._level = shares @ modes.ratios[:, None] * self.noise[:, None, None, None, None]
            self._shown, self.level = 1 - shares @ modes.weights, self._level.flatten(1).mean(1)
            self.shown = self._shown.mean((1, 2, 3))

    @cached_property
    def paths(self) -> Tensor:
        return self.atoms.whole.synthesise(self.beam.paths, self.solved.point.gains)

    @cached_property
    def mean(self) -> Tensor:
        if not self.level.any():
            return self.paths
        scatter = self._bins(self.solved.residual, self.beam.owner) * self._shown
        scatter = self.atoms.whole.as_rows(self._bins(scatter, self.beam.owner, inverse=True))
        return self.paths + scatter @ self.atoms.modes.back

    @cached_property
    def _error(self) -> Factors:
        """What an error in the weight on each path, and on each slope, does to the channel."""
        outer, inner = self.atoms.whole.factors(self.beam.paths)
        modes = self.atoms.modes
        if self.level.any():
            inner = inner - (inner @ modes.A.T * self.shown[:, None, None]) @ modes.back
        return Factors(outer, inner)

    def _weights(self, gains: Tensor, slopes: Tensor) -> Tensor:
        """The errors (B, L (1 + width), n) of all weights, from the slopes' and the gains' own."""
        is_used = (self.beam.strengths > 0)[..., None]
        gains = (gains - self.solved.point.mix @ slopes) * is_used
        slopes = slopes.unflatten(1, (gains.shape[1], -1))
        return torch.cat([gains[:, :, None], slopes], 2).flatten(1, 2)

    @property
    def _gain_covariance(self) -> Tensor:
        """Under the noise that the gains were fitted with, not that of the bins."""
        return self.solved.point.inverse * self.beam.state[:, 1, None, None]

    @cached_property
    def covariance(self) -> Tensor:
        """That (B, R, R) of the weights on the paths and their slopes, summed over snapshots."""
        point, width = self.solved.point, self.beam.paths.shape[2]
        (slots, snapshots), each = point.gains.shape[1:], point.gains.repeat_interleave(width, 1)
        own = pad(snapshots * self._gain_covariance, (0, slots * width) * 2)
        own[:, slots:, slots:] = self.solved.spread * (each @ each.mH)
        identity = torch.eye(own.shape[1]).to(own).expand_as(own)
        spread = self._weights(identity[:, :slots], identity[:, slots:])
        return spread @ own @ spread.mH

    @property
    def unknowns(self) -> Tensor:
        """The effective number (B,) of complex unknowns."""
        return self.fit.rows[self.beam.owner] * self.shown.sum(1) + self.solved.used

    def variance(self) -> Tensor:
        """The expected error energy (B,)."""
        modes, snapshots = self.atoms.modes, self.fit.t.shape[2]
        found = (self._error.gram() * self.covariance.mT).sum((1, 2)).real
        if not modes.shape:
            return found
        whole = modes.shape.deviations.square().sum()
        unseen = (whole - self._shown @ (modes.values * power(modes.back).sum(1))).clamp(min=0)
        unread = (1 - self._is_read).flatten(1).sum(1) * self.level * whole
        return found + snapshots * ((self._level[..., 0] * unseen).flatten(1).sum(1) + unread)

    def second_moment(self, weights: Tensor) -> Tensor:
        """E conj(h) h^T (elements, elements), summed over the antennas that were read and over the
        weighted (B,) batch.
        """
        modes, (outer, inner) = self.atoms.modes, (x[:, 0] for x in self._error)
        assert modes.shape
        is_read = self._is_read.flatten(1)
        coupled = (self.covariance.mT * (outer.conj() * is_read[:, None] @ outer.mT)) @ inner
        left = torch.cat([self.mean * is_read[..., None], inner], 1) * weights[:, None, None]
        moment = left.flatten(0, 1).mH @ torch.cat([self.mean, coupled], 1).flatten(0, 1)
        levels = is_read.sum(1) * weights * self.level
        moment -= (modes.back.mH * (levels @ self.shown * modes.values)) @ modes.back
        moment.diagonal().add_(levels.sum() * modes.shape.deviations.square())
        return moment

    def deviations(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Draws (B, count, rows, elements) less the mean, computed as further snapshots.

        The scatter is a draw from its prior, less the fit of that draw's readings (Matheron's
        rule).
        """
        point, modes, size = self.solved.point, self.atoms.modes, len(self.noise)
        noise, (slots, snapshots) = self.noise.sqrt(), point.gains.shape[1:]

        def normal(*shape: int, dtype: torch.dtype = COMPLEX) -> Tensor:
            return torch.randn(shape, dtype=dtype, generator=generator).to(noise.device)

        gains = torch.linalg.cholesky_ex(self._gain_covariance)[0] @ normal(
            size, slots, count * snapshots
        )
        moves = torch.linalg.cholesky_ex(self.solved.spread)[0]
        moves = (moves @ normal(*moves.shape[:2], count, dtype=REAL))[..., None]
        slopes = moves * point.gains.repeat_interleave(self.beam.paths.shape[2], 1)[:, :, None]
        weights = self._weights(gains, slopes.flatten(2)).nan_to_num(0)
        error = self._error.times(weights)
        if modes.shape and self.level.any():
            prior = modes.shape.synthesise(normal(*error.shape))
            error += ((1 - self._is_read) * self.level.view(-1, 1, 1, 1, 1)).sqrt() * prior
            read = normal(*error.shape[:-1], len(modes.values)) * noise.view(-1, 1, 1, 1, 1)
            prior *= self._level.sqrt()
            prior -= ((prior @ modes.A.T + read) * self._shown) @ modes.back
            error += self._bins(prior, self.beam.owner, inverse=True)
        return self.atoms.whole.as_rows(error).unflatten(1, (count, -1))

    def left(self, z: Tensor, paths_only: bool = False) -> Tensor:
        """The residual of the mean, or of its paths, in centred readings (B, rows, pilots)."""
        modes = self.atoms.modes
        return z - (self.paths if paths_only else self.mean) @ modes.A.T @ modes.basis.mH

    def without_scatter(self, x: Tensor) -> Tensor:
        """Readings (B, n, pilots) times the precision of scatter and noise, times the noise."""
        basis = self.atoms.modes.basis
        return x - (x @ basis * self.shown[:, None]) @ basis.mH

    @cached_property
    def leverage(self) -> tuple[Tensor, Tensor]:
        """Two factors (B, R, pilots) of what the paths take from that precision, in a mean row."""
        modes, whiten = self.atoms.modes, 1 - self.shown
        outer, inner = self.fit.factors(self.beam, whiten, self.beam.paths)
        outer, inner = outer.transpose(1, 2).flatten(2), inner[:, inner.shape[1] // 2]
        coupling = self.covariance * (outer @ outer.mH)
        coupling = coupling / (self.noise * self.fit.rows[self.beam.owner])[:, None, None]
        inner = inner @ modes.basis.mH
        return inner, coupling.mT @ inner
