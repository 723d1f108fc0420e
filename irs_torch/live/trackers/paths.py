"""The posterior of a few paths from complex readings: a particle filter (docs/reference/live.md).

A particle is one grid cell for each path. With those cells' atoms as the columns of A, the gains
are CN(0, I) and integrate out: y | cells ~ CN(0, A A^H + noise I).
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators import trust
from irs_torch.estimators.coherent.projection import fitted_params
from irs_torch.estimators.decisions import completed
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.live.trackers.interface import History, Tracker, cell_table, grid_of
from irs_torch.physics.posterior import Gaussians
from irs_torch.utils.tensors import SINGLE, energy, power

# Particles for one path, whose posterior is exact and broad, and for several.
_SINGLE_PARTICLES, _PARTICLES = 96, 32
# Two Gibbs sweeps a reading, or one past this many cells x paths, to keep steps quick.
_TWICE = 2**12
# What a grid point misses of a path's readings, as a share of them; and with its slopes.
_OFF_GRID, _OFF_SLOPES = 0.02, 1e-3
# Readings this far below the noise, or above the best beam, are not in the prior's units.
_TOO_WEAK, _TOO_STRONG = 1e-3, 30.0
# Particles refined for an estimate, and their steps. A fit that leaves this many times the noise
# has failed, and goes to the ordinary search.
_REFINED, _STEPS, _FAILED = 8, 5, 3.0


class PathTracker(Tracker):
    def __init__(self, known: Problem, count: int, generator: torch.Generator) -> None:
        super().__init__(known, count, generator)
        self._points, self._table = known.cached(cell_table)
        self._paths, self._noise = known.assumed.paths or 1, known.noise or 1.0
        particles = _SINGLE_PARTICLES if self._paths == 1 else _PARTICLES
        self._cells = (self.random(count, particles, self._paths) * len(self._points)).long()
        self._atoms = self._table.new_zeros(count, 0, len(self._points))
        self._evidence = self._points.new_zeros(count, particles)

    @classmethod
    def entries(cls, known: Problem) -> int:
        paths, width = known.assumed.paths or 1, 1 + known.assumed.waves.dims
        particles = _SINGLE_PARTICLES if paths == 1 else _PARTICLES
        scans = max(known.W.shape[1], particles * (paths - 1) * width) * grid_of(known).size
        return max(scans, particles * paths * width * known.surface.elements)

    def _scaled(self, history: History) -> tuple[Tensor, Tensor, Tensor]:
        """The centred readings in the prior's units, their scale (T,), and their power."""
        y = history.centred(history.y, self.known.receiver.direct)
        free = (history.valid.sum(1) - int(self.known.receiver.direct)).clamp(min=1)
        level = energy(y) / free
        elements = self.known.surface.elements
        is_own = (level > 0) & (level < _TOO_WEAK ** (1 + 1 / free) * self._noise)
        is_own |= level > _TOO_STRONG * (self._paths * elements**2 + self._noise)
        scale = (level / (self._paths * elements + self._noise)).sqrt().where(is_own, 1)
        return y / scale[:, None], scale, level / scale**2

    def _basis(self, history: History, cells: Tensor) -> tuple[Tensor, Tensor]:
        """For cells (T, M, L): responses and slopes (T, M, R, elements), and their readings."""
        basis = self._table[cells].flatten(2, 3)
        seen = basis.flatten(1, 2) @ history.V.mT.to(SINGLE)
        return basis, seen.unflatten(1, basis.shape[1:3]).to(history.y)

    def _solved(
        self, history: History, seen: Tensor, y: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The whitened basis Q, the Cholesky factor of the gains' precision, and Q y."""
        A = history.centred(seen, self.known.receiver.direct)
        precision = A.conj() @ A.mT / noise[:, None, None, None]
        precision.diagonal(dim1=-2, dim2=-1).add_(1)
        root = torch.linalg.cholesky_ex(precision)[0]
        Q = torch.linalg.solve_triangular(root, A.conj(), upper=False) / noise[:, None, None, None]
        return Q, root, (Q @ y[:, None, :, None])[..., 0]

    def _log_evidence(self, history: History, y: Tensor, noise: Tensor) -> Tensor:
        _, root, along = self._solved(history, self._basis(history, self._cells)[1], y, noise)
        return energy(along) - 2 * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)

    def _scores(
        self, atoms: Tensor, y: Tensor, noise: Tensor, others: tuple[Tensor, Tensor] | None
    ) -> Tensor:
        """The log probability (T, M, G) of one path's cell, given the particle's other paths."""
        precision = power(atoms).sum(1, keepdim=True) / noise[:, None, None].float()
        residual = (y / noise[:, None])[:, None]
        if others:
            Q, along = others
            spanned = power(Q.flatten(1, 2).to(SINGLE) @ atoms)
            precision = precision - spanned.unflatten(1, Q.shape[1:3]).sum(2)
            residual = residual - (along[:, :, None] @ Q.conj())[:, :, 0]
        precision = 1 + precision.clamp(min=0)
        return power(residual.conj().to(SINGLE) @ atoms) / precision - precision.log()

    def update(self, history: History) -> None:
        latest = history.V[:, -1:].to(SINGLE) @ self._table[:, 0].T
        self._atoms = torch.cat([self._atoms, latest], 1)
        atoms = history.centred(self._atoms.mT, self.known.receiver.direct).mT
        y, _, level = self._scaled(history)
        coarse, fine = (self._noise + share * level for share in (_OFF_GRID, _OFF_SLOPES))
        count = self._cells.shape[1]
        if self._paths == 1:
            scores = self._scores(atoms, y, coarse, None)[:, 0]
            self._cells = self.resample(scores, count)[..., None]
            return
        # Resample by the new reading's likelihood; then take a Gibbs step on each path in turn.
        kept = self.resample(self._log_evidence(history, y, fine) - self._evidence, count)
        self._cells = self._cells.take_along_dim(kept[..., None], 1)
        sweeps = 2 if len(self._points) * self._paths <= _TWICE else 1
        for _ in range(sweeps * self._paths):
            others = self._cells[..., 1:]
            Q, _, along = self._solved(history, self._basis(history, others)[1], y, coarse)
            mass = self._scores(atoms, y, coarse, (Q, along)).softmax(-1).cumsum(-1)
            drawn = torch.searchsorted(mass, self.random(len(y), count, 1))
            drawn.clamp_(max=mass.shape[-1] - 1)
            self._cells = torch.cat([others, drawn], -1)
        self._evidence = self._log_evidence(history, y, fine)

    def posterior(self, history: History) -> Gaussians:
        y, scale, level = self._scaled(history)
        noise, has_direct = self._noise + _OFF_SLOPES * level, self.known.receiver.direct
        basis, seen = self._basis(history, self._cells)
        _, root, along = self._solved(history, seen, y, noise)
        # Whatever a path adds to the mean reading, the direct path must take away again.
        basis = torch.cat([basis, -has_direct * history.mean(seen)[..., None].to(SINGLE)], -1)
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        rows = torch.linalg.solve_triangular(root, identity, upper=False).conj().to(SINGLE) @ basis
        means = (along[:, :, None].to(SINGLE) @ rows)[:, :, 0].to(y)
        means[..., -1] += has_direct * (history.mean(history.y) / scale)[:, None]
        weights = torch.full_like(rows[:, :, 0, 0].real, 1 / means.shape[1])
        return Gaussians(weights, means, rows, noise.float()[:, None], scale, 0 * weights)

    def fit(self, history: History) -> tuple[Fit, Tensor]:
        waves, has_direct = self.known.assumed.waves, self.known.receiver.direct
        y, scale, level = self._scaled(history)
        evidence = self._log_evidence(history, y, self._noise + _OFF_SLOPES * level)
        # Copies of one particle would crowd out the other hypotheses.
        ranked, order = evidence.sort(descending=True)
        ranked[:, 1:].masked_fill_(ranked[:, :-1] - ranked[:, 1:] < 1e-4, -math.inf)
        chosen = order.gather(1, ranked.topk(_REFINED).indices)
        cells = self._cells.take_along_dim(chosen[..., None], 1)
        V = history.centred(history.V.mT, has_direct)

        def through(params: Tensor) -> Tensor:
            stacked = waves.stacked(params, centred=True)
            return (stacked.reshape(len(V), -1, V.shape[1]) @ V).view(*stacked.shape[:-1], -1)

        targets = y.repeat_interleave(_REFINED, 0)
        ridge = level.new_full((len(y) * _REFINED,), self._noise)
        starts = waves.with_taper(self._points[cells.flatten(0, 1)])
        point = fitted_params(through, waves, targets, ridge, starts, _STEPS)
        # The negative log evidence: the cost over the noise, plus the Occam term log det.
        best = (point.cost / self._noise + point.log_det).view(len(y), -1).argmin(1)
        best = best + _REFINED * torch.arange(len(y), device=y.device)
        order = power(point.gains[best]).argsort(dim=1, descending=True)
        params, gains = (x[best].take_along_dim(order, 1) for x in (point.theta, point.gains))
        gains = gains.mT * scale[:, None, None]
        channel = waves.synthesise(params[:, None], gains)
        found = completed(
            *history.as_problem(self.known), channel, params=params[..., : waves.dims], gains=gains
        )
        free, left = history.valid.sum(1) - int(has_direct), 1 - found.explained
        log_nfa = trust.log_beta_tail(left, 2 * free, self._paths * (2 + waves.dims))
        log_nfa += trust.log_tries(waves, left.new_tensor(self._paths))
        has_failed = (left * energy(y) > _FAILED * self._noise * free) | (scale != 1)
        return replace(found, log_false_alarms=log_nfa), has_failed
