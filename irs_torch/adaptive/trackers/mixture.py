"""The posterior of a learned mixture, when each user has had pilots V of its own.

Under component c, y = V h + n has the covariance S_c = V C_c V^H + noise I, and h has the mean
C_c V^H S_c^-1 y. The weights are those of ``priors.posterior`` (docs/reference/live.md).
"""

import math

import torch
from torch import Tensor

from irs_torch.adaptive.trackers.interface import History, Tracker
from irs_torch.estimators.interface import Fit, Knowledge
from irs_torch.estimators.learned.mixture import averaged
from irs_torch.model.propagation.lattice import Lattice
from irs_torch.model.tensors import SINGLE, power
from irs_torch.priors.mixture import Components
from irs_torch.priors.posterior import covariances, log_density
from irs_torch.scenario.posterior import Gaussians

# The components followed are as many as this much work buys, but no fewer than so many.
_WORK, _FEWEST = 2**24, 96
# The components behind a pilot's choice, the probes of each one's covariance, and those behind an
# estimate, times the pilots.
_HYPOTHESES, _PROBES, _KEPT = 24, 2, 384


def _eliminate(S: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """y^H S^-1 y and log det S. For many small matrices, this loop beats a batch of solvers."""
    quadratic = log_det = torch.zeros_like(S[..., 0, 0].real)
    while S.shape[-1]:
        pivot = S[..., 0, 0].real.clamp(min=1e-20)
        quadratic = quadratic + power(y[..., 0]) / pivot
        log_det = log_det + pivot.log()
        column = S[..., 1:, 0] / pivot[..., None]
        y = y[..., 1:] - column * y[..., :1]
        S = S[..., 1:, 1:] - column[..., None] * S[..., :1, 1:]
    return quadratic, log_det


def _components(known: Knowledge) -> Components:
    return known.learned()[0].components.to(known.W.to(SINGLE))


class MixtureTracker(Tracker):
    """As the readings grow, so does a component's cost, and only the likeliest are followed."""

    def __init__(self, known: Knowledge, count: int, generator: torch.Generator) -> None:
        super().__init__(known, count, generator)
        self._parts, self._lattice = known.cached(_components), Lattice(known.surface)
        self._index: Tensor | None = None
        self._latest: tuple[int, tuple[Tensor, Tensor]] | None = None

    @classmethod
    def entries(cls, known: Knowledge) -> int:
        (count, bins), pilots = known.cached(_components).spectra.shape, known.W.shape[1]
        followed = min(count, max(_FEWEST, _WORK // (bins * pilots**2)))
        covariances = 4 * followed * pilots**2
        return max(covariances, _KEPT // pilots * bins, bins * pilots**2 // 2, count * 16)

    def _evidence(self, V: Tensor, y: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
        parts = self._parts if self._index is None else self._parts.pick(self._index)
        S, floor = covariances(parts, self._lattice.atoms(V).mT, V.mT, self.known.noise or 0)
        size = power(y).sum(-1, keepdim=True).clamp(min=1e-30)
        quadratic, log_det = _eliminate(S, (y * size.rsqrt()).to(S)[:, None])
        free = free[:, None].to(quadratic)
        offset = parts.log_weights - log_det + (y.shape[1] - free) * floor.log()
        return S, log_density(
            self.known.belief.mixture, offset, quadratic.clamp(min=1e-30), size, free
        )

    def marginals(self, history: History) -> tuple[Tensor, Tensor]:
        """Under each component followed, the readings' covariance and their log density (T, C)."""
        pilots = history.y.shape[1]
        if not self._latest or self._latest[0] != pilots:
            self._latest = pilots, self._evidence(*history.varying(self.known.receiver.direct))
        return self._latest[1]

    def _means(self, index: Tensor, S: Tensor, V: Tensor, y: Tensor) -> Tensor:
        """The channel (T, m, count, elements) for readings (T, m, count, t)."""
        solved = torch.linalg.solve_ex(S, y.mT)[0].mT
        seen = (solved.flatten(1, 2) @ V.conj()).unflatten(1, solved.shape[1:3])
        return self._parts.pick(index).times(self._lattice, seen)

    def update(self, history: History) -> None:
        (count, bins), pilots = self._parts.spectra.shape, history.y.shape[1]
        affordable = max(_FEWEST, _WORK // (bins * pilots**2))
        followed = count if self._index is None else self._index.shape[1]
        if pilots > 1 and 3 * affordable < 2 * followed:
            before = History(*(x[:, :-1] for x in history))
            self._index = self.likeliest(before, affordable)[0]
        self._latest = None

    def likeliest(self, history: History, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """So many components (T, m), their log densities, and their covariances of the readings."""
        S, density = self.marginals(history)
        top, which = density.topk(min(count, density.shape[1]))
        S = S[torch.arange(len(S), device=S.device)[:, None], which]
        return which if self._index is None else self._index.gather(1, which), top, S

    def _with_direct(self, history: History, x: Tensor) -> Tensor:
        mean = history.mean(history.V.mT).to(x) * -self.known.receiver.direct
        direct = (x * mean.view(len(x), *[1] * (x.ndim - 2), -1)).sum(-1, keepdim=True)
        return torch.cat([x, direct], -1)

    def posterior(self, history: History) -> Gaussians:
        V, y, free = history.varying(self.known.receiver.direct)
        S, density = self.marginals(history)
        which = self.resample(density, _HYPOTHESES)
        S = S[torch.arange(len(S))[:, None], which]
        index = which if self._index is None else self._index.gather(1, which)
        # In the prior's units, whatever those of y.
        size = power(y).sum(-1).clamp(min=1e-300).sqrt()
        y = (y / size[:, None]).to(V)[:, None, None]
        solved = torch.linalg.solve_ex(S, y.mT.expand(*S.shape[:3], 1))[0].mT
        quadratic = (y.conj() * solved).sum(-1).real.mean(1, keepdim=True).clamp(min=1e-20)
        factor = (free.clamp(min=1)[:, None, None] / quadratic).sqrt()
        y, scale = (
            y * factor[..., None],
            size.where(free > 0, 1) / factor.flatten().where(free > 0, 1),
        )
        means = self._means(index, S, V, y.expand(-1, _HYPOTHESES, -1, -1))[:, :, 0]
        # A covariance times a random probe leans towards the directions that are least known.
        probes = torch.exp(2j * math.pi * self.random(*index.shape, _PROBES, V.shape[2]))
        rows = self._parts.pick(index).times(self._lattice, probes)
        rows = rows - self._means(index, S, V, rows @ V.mT[:, None])
        variance = (probes.conj() * rows).sum(-1, keepdim=True).real.clamp(min=1e-12)
        rows = rows * (_PROBES * variance).rsqrt()
        weights = quadratic.new_full(index.shape, 1 / _HYPOTHESES)
        noise = weights.new_full((len(y), 1), self.known.noise or 0)
        means, rows = (
            self._with_direct(history, means).to(history.y),
            self._with_direct(history, rows),
        )
        means[..., -1] += self.known.receiver.direct * (history.mean(history.y) / scale)[:, None]
        return Gaussians(weights, means, rows, noise, scale, 0 * noise)

    def fit(self, history: History) -> tuple[Fit, Tensor]:
        V, y, _ = history.varying(self.known.receiver.direct)
        index, density, S = self.likeliest(history, max(8, _KEPT // y.shape[1]))
        size = power(y).sum(-1).sqrt().clamp(min=1e-150)[:, None, None]
        unit = (y[:, None] / size).to(V)[:, None].expand(-1, index.shape[1], -1, -1)
        channels = self._means(index, S, V, unit)[:, :, 0].to(y) * size
        fields = channels @ history.V.mT
        directs = history.mean(history.y[:, None] - fields) * self.known.receiver.direct
        read = history.y.where(history.valid, math.nan)
        found = averaged(self.known, channels, directs, fields, density.double(), read)
        return found, torch.zeros_like(history.valid[:, 0])
