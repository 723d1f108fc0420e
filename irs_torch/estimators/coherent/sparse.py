"""Two sparse baselines. Each gives every atom a_g of a fine grid a weight p_g, which rows share.

With C = sum_g p_g a_g a_g^H + ridge I, the gains are p_g a_g^H C^-1 y. The two differ in the cost
that the weights minimise, and so in their multiplicative update.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators import trust
from irs_torch.estimators.decisions import completed
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.estimators.rows import as_rows
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import CACHED, filled, per_block, positive, power

# Grid points to a beamwidth, by the number of angles.
_PER_BEAM = {1: 12, 2: 5}
# A fit ends once a round of updates moves the channel by this share of the noise; the most rounds.
_UPDATES, _SETTLED, _ROUNDS = 20, 1e-2, 100
# The noise is at least this share of the readings' power, which keeps C regular.
_LEAST_NOISE = 1e-12
_MOMENTUM = 0.95
# From readings and a state, whose last tensor is the noise (T, 1): the gains, and the next state.
Update = Callable[..., tuple[Tensor, ...]]


class SparseBayes:
    """Sparse Bayesian learning (Tipping, JMLR 1, 2001; for rows, Wipf and Rao, IEEE Trans. Signal
    Process. 55, 2007). The weights are the gains' variances, and maximise the evidence by MacKay's
    fixed point. So does the noise, if it is not told.
    """

    def __init__(self, known: Problem) -> None:
        self.known, waves = known, known.assumed.waves
        self._grid = grid = waves.grid(_PER_BEAM[waves.surface.dims], 8)
        if grid.size * max(known.W.shape) > limits.FILE_ENTRIES:
            raise InputError("this surface's grid is past the limit of sbl and anm; use ml or omp")
        self._responses = waves.response(grid.points(known.W.device))
        # Orthonormal mixes of the pilots that the direct path does not reach.
        pilots = known.W.shape[1]
        mixes = torch.fft.fft(torch.eye(pilots).to(known.W), norm="ortho")
        self._mixes = mixes[:, known.receiver.direct :]
        atoms = self._responses @ known.W.conj() @ self._mixes
        self._size = positive(power(atoms).sum(1).mean()).sqrt()
        self._atoms = atoms / self._size

    def _solved(self, y: Tensor, weights: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For y (T, rows, K): a_g^H C^-1 y (T, rows, G), C^-1 y, and C^-1."""
        A = self._atoms
        C = (A.T * weights[:, None]) @ A.conj() + ridge[:, None] * torch.eye(A.shape[1]).to(A)
        inverse = torch.linalg.inv_ex(C)[0]
        solved = y @ inverse.mT
        return solved @ A.mH, solved, inverse

    def _settled(self, update: Update, y: Tensor, *start: Tensor) -> list[Tensor]:
        """The state at which each measurement's updates end."""
        state, live, before = [x.clone() for x in start], torch.arange(len(y)), y.new_zeros(())
        for _ in range(_ROUNDS):
            own = [x[live] for x in state]
            for _ in range(_UPDATES):
                gains, *own = update(y[live], *own)
            for every, part in zip(state, own, strict=True):
                every[live] = part
            channel = gains @ self._responses
            moves = power(channel - before).mean((1, 2)) > _SETTLED * own[-1][:, 0]
            live, before = live[moves.cpu()], channel[moves]
            if not len(live):
                break
        return state

    def _learned(self, y: Tensor, told: Tensor | None) -> list[Tensor]:
        """The variances (T, G), and the noise (T, 1)."""
        A = self._atoms

        def update(y: Tensor, weights: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
            along, solved, inverse = self._solved(y, weights, noise)
            precision = positive(((A.conj() @ inverse) * A).sum(2).real)
            if told is None:
                trace = inverse.diagonal(dim1=1, dim2=2).real.sum(1, keepdim=True)
                noise = (noise * power(solved).mean(1).sum(1, True) / trace).clamp(min=_LEAST_NOISE)
            return (
                weights[:, None] * along,
                positive(weights * power(along).mean(1) / precision),
                noise,
            )

        flat = torch.full((len(y), len(A)), A.shape[1] / len(A)).to(y.real)
        return self._settled(update, y, flat, 0 * flat[:, :1] + 0.1 if told is None else told)

    def _gains(self, y: Tensor, told: Tensor | None) -> Tensor:
        weights, noise = self._learned(y, told)
        return weights[:, None] * self._solved(y, weights, noise)[0]

    def __call__(self, y: Tensor) -> Fit:
        known, rows, parts = self.known, as_rows(y), []
        for part in (filled(rows) @ self._mixes).split(per_block(self._atoms.numel(), CACHED)):
            level = positive(power(part).mean((1, 2)))[:, None]
            told = None if known.noise is None else (known.noise / level).clamp(min=_LEAST_NOISE)
            scale = level.sqrt()[..., None]
            parts.append(self._gains(part / scale, told) @ self._responses * scale / self._size)
        fit = completed(known, rows, torch.cat(parts))
        # The number of unknowns is not known, so it is held to the test of least squares.
        numbers = 2 * self._atoms.shape[1], 2 * len(known.W)
        return replace(fit, log_false_alarms=trust.log_beta_tail(1 - fit.explained, *numbers))


class AtomicNorm(SparseBayes):
    """Atomic-norm denoising: h minimises |y - W^H h|^2 / 2 + tau |h|_A (Bhaskar, Tang and Recht,
    IEEE Trans. Signal Process. 61, 2013). As there, a fine grid stands for the continuum, tau is
    the noise's dual norm, and the gains are then fitted again on the support, without the bias.

    The weights are the gains' sizes, and minimise y^H C^-1 y + sum_g p_g at the ridge tau.
    """

    def _gains(self, y: Tensor, told: Tensor | None) -> Tensor:
        noise, rows = self._learned(y, None)[1] if told is None else told, y.shape[1]
        deviations = math.sqrt(rows) + math.sqrt(math.log(len(self.known.W)))

        def update(y: Tensor, weights: Tensor, last: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
            # Momentum on the log of the weights, since neighbouring atoms part slowly.
            ahead, tau = weights * (weights / last) ** _MOMENTUM, deviations * noise.sqrt()
            along = self._solved(y, ahead, tau)[0]
            sizes = ahead * power(along).sum(1).sqrt()
            # A weight far below the noise does no harm, and can still grow again.
            return (
                ahead[:, None] * along,
                sizes.maximum(tau / len(self._atoms) / 100),
                weights,
                noise,
            )

        start = torch.full((len(y), len(self._atoms)), 1 / len(self._atoms)).to(y.real)
        weights = self._settled(update, y, start, start, noise)[0]
        # A path between two grid points also takes up to an eighth of its gain from the next ones.
        variances = weights.square().unflatten(1, self._grid.counts) / rows
        for axis in [*range(1, variances.ndim)] * 2:
            variances = variances + (variances.roll(1, axis) + variances.roll(-1, axis)) / 8**2
        variances = variances.flatten(1)
        return variances[:, None] * self._solved(y, variances, noise)[0]
