"""The posterior of a learned mixture, when each user has had pilots of its own."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.adaptive.interface import SINGLE, Guesses, History, Tracker
from irs_torch.core.errors import InputError
from irs_torch.estimators.interface import Fit, Knowledge
from irs_torch.estimators.learned.mixture import averaged
from irs_torch.model.propagation.lattice import Lattice
from irs_torch.model.tensors import power
from irs_torch.priors.mixture import Components, MixtureModel
from irs_torch.priors.posterior import packed, scale_density

# The components followed are as many as this much work buys, but no fewer than so many.
_WORK, _FEWEST = 2**24, 96
# The components behind a pilot's choice, the probes of each one's covariance, and those behind an
# estimate, times the pilots.
_GUESSES, _PROBES, _KEPT = 24, 2, 384


class Seen(NamedTuple):
    """Components as T users' own pilots show them: covariances (T, C, t, t), densities (T, C)."""

    S: Tensor
    log_density: Tensor


class OwnPosterior:
    """As ``Posterior``, for pilots V (T, t, elements) and readings y (T, t) free of the direct
    path.

    It is differentiable in both.
    """

    def __init__(self, parts: Components, model: MixtureModel, noise: float) -> None:
        self.parts, self._model, self._noise, self._lattice = (
            parts,
            model,
            noise,
            Lattice(model.surface),
        )

    def see(self, V: Tensor, y: Tensor, free: Tensor, index: Tensor | None = None) -> Seen:
        """Under all components, or under each user's own (T, C)."""
        parts, pilots = self.parts if index is None else self.parts.pick(index), V.shape[1]
        S = (parts.spectra @ packed(self._lattice.atoms(V).mT)).unflatten(-1, (pilots, pilots))
        S = torch.complex(S + S.mT, S - S.mT) / 2
        if parts.factors.shape[-2]:
            seen = (parts.factors.flatten(-3, -2) @ V.mT).unflatten(1, parts.factors.shape[-3:-1])
            S = S + (seen[..., None] * seen.conj()[..., None, :]).sum(2)
        if len(parts.common):
            common = parts.common @ V.mT
            S = S + parts.levels[..., None, None] * (common.mT @ common.conj())[:, None]
        floor = self._noise + 3e-6 * S.diagonal(dim1=-2, dim2=-1).real.sum(-1).detach()
        S = S + torch.diag_embed(floor[..., None].expand(-1, -1, pilots))
        size = power(y).sum(-1, keepdim=True).clamp(min=1e-30)
        spread, volume = _eliminate(S, (y * size.rsqrt()).to(S)[:, None])
        free, spread = free[:, None].to(spread), spread.clamp(min=1e-30)
        density = parts.log_weights - volume + (pilots - free) * floor.log() - free * spread.log()
        density = density + scale_density(self._model, (size * spread).double(), free).to(density)
        return Seen(S, density.maximum(density.detach().amax(1, keepdim=True) - 30))

    def times(self, index: Tensor, x: Tensor) -> Tensor:
        """Each component's covariance (T, m) times vectors (T, m, count, elements)."""
        parts, lattice = self.parts.pick(index), self._lattice
        found = lattice.synthesise(lattice.atoms(x.conj()).conj() * parts.spectra[:, :, None])
        if parts.factors.shape[-2]:
            found = found + x @ parts.factors.mH @ parts.factors
        if len(parts.common):
            found = found + parts.levels[..., None, None] * (x @ parts.common.mH @ parts.common)
        return found

    def means(self, index: Tensor, S: Tensor, V: Tensor, y: Tensor) -> Tensor:
        """The channel (T, m, count, elements) for readings (T, m, count, t)."""
        solved = torch.linalg.solve_ex(S, y.mT)[0].mT
        return self.times(index, (solved.flatten(1, 2) @ V.conj()).unflatten(1, solved.shape[1:3]))


def _eliminate(S: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """y^H S^-1 y and log det S. For many small matrices, this loop beats a batch of solvers."""
    spread = volume = torch.zeros_like(S[..., 0, 0].real)
    while S.shape[-1]:
        pivot = S[..., 0, 0].real.clamp(min=1e-20)
        spread, volume = spread + power(y[..., 0]) / pivot, volume + pivot.log()
        column = S[..., 1:, 0] / pivot[..., None]
        y = y[..., 1:] - column * y[..., :1]
        S = S[..., 1:, 1:] - column[..., None] * S[..., :1, 1:]
    return spread, volume


def _posterior(known: Knowledge) -> OwnPosterior:
    model = known.belief.mixture
    if model is None or known.noise is None:
        raise InputError("the learned estimator needs a site or example channels, and snr_db")
    return OwnPosterior(model.components.to(known.W.to(SINGLE)), model, known.noise)


class MixtureTracker(Tracker):
    """As the readings grow, so does a component's cost, and only the likeliest are followed."""

    def __init__(self, known: Knowledge, count: int, generator: torch.Generator) -> None:
        super().__init__(known, count, generator)
        self.posterior: OwnPosterior = known.cached(_posterior)
        self._index: Tensor | None = None
        self._latest: tuple[int, Seen] | None = None

    @classmethod
    def entries(cls, known: Knowledge) -> int:
        (count, bins), pilots = known.cached(_posterior).parts.spectra.shape, known.W.shape[1]
        followed = min(count, max(_FEWEST, _WORK // (bins * pilots**2)))
        return max(
            4 * followed * pilots**2, _KEPT // pilots * bins, bins * pilots**2 // 2, count * 16
        )

    def seen(self, history: History) -> Seen:
        pilots = history.y.shape[1]
        if not self._latest or self._latest[0] != pilots:
            self._latest = (
                pilots,
                self.posterior.see(*history.varying(self.known.receiver.direct), self._index),
            )
        return self._latest[1]

    def update(self, history: History) -> None:
        (count, bins), pilots = self.posterior.parts.spectra.shape, history.y.shape[1]
        affordable = max(_FEWEST, _WORK // (bins * pilots**2))
        if pilots > 1 and 3 * affordable < 2 * (
            count if self._index is None else self._index.shape[1]
        ):
            before = History(*(x[:, :-1] for x in history))
            self._index = self.likeliest(before, affordable)[0]
        self._latest = None

    def likeliest(self, history: History, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """So many components (T, m), their log densities, and their covariances of the readings."""
        S, density = self.seen(history)
        top, which = density.topk(min(count, density.shape[1]))
        S = S[torch.arange(len(S), device=S.device)[:, None], which]
        return which if self._index is None else self._index.gather(1, which), top, S

    def _with_direct(self, history: History, x: Tensor) -> Tensor:
        mean = history.mean(history.V.mT).to(x) * -self.known.receiver.direct
        return torch.cat(
            [x, (x * mean.view(len(x), *[1] * (x.ndim - 2), -1)).sum(-1, keepdim=True)], -1
        )

    def guesses(self, history: History) -> Guesses:
        posterior, (V, y, free) = self.posterior, history.varying(self.known.receiver.direct)
        S, density = self.seen(history)
        which = self.picks(density, _GUESSES)
        S, index = (
            S[torch.arange(len(S))[:, None], which],
            which if self._index is None else self._index.gather(1, which),
        )
        # In the prior's units, whatever those of y.
        y = (y * power(y).sum(-1, keepdim=True).clamp(min=1e-300).rsqrt()).to(V)[:, None, None]
        spread = (
            (y.conj() * torch.linalg.solve_ex(S, y.mT.expand(*S.shape[:3], 1))[0].mT).sum(-1).real
        )
        y = (
            y
            * (
                free.clamp(min=1)[:, None, None] / spread.mean(1, keepdim=True).clamp(min=1e-20)
            ).sqrt()[..., None]
        )
        means = posterior.means(index, S, V, y.expand(-1, _GUESSES, -1, -1))[:, :, 0]
        # A covariance times a random probe leans towards the directions that are least known.
        probes = torch.exp(2j * math.pi * self.random(*index.shape, _PROBES, V.shape[2]))
        rows = posterior.times(index, probes)
        rows = rows - posterior.means(index, S, V, rows @ V.mT[:, None])
        rows = (
            rows
            * (_PROBES * (probes.conj() * rows).sum(-1, keepdim=True).real.clamp(min=1e-12)).rsqrt()
        )
        weights = torch.full_like(spread[..., 0], 1 / _GUESSES)
        noise = weights.new_full((len(y),), self.known.noise or 0)
        return Guesses(
            weights, self._with_direct(history, means), self._with_direct(history, rows), noise
        )

    def fit(self, history: History) -> tuple[Fit, Tensor]:
        V, y, _ = history.varying(self.known.receiver.direct)
        index, density, S = self.likeliest(history, max(8, _KEPT // y.shape[1]))
        size = power(y).sum(-1).sqrt().clamp(min=1e-150)[:, None, None]
        unit = (y[:, None] / size).to(V)[:, None].expand(-1, index.shape[1], -1, -1)
        channels = self.posterior.means(index, S, V, unit)[:, :, 0].to(y) * size
        directs = (
            history.mean(history.y[:, None] - channels @ history.V.mT) * self.known.receiver.direct
        )
        found = averaged(self.known, channels, directs, density.double())
        field = found.direct[:, None] + (history.V @ found.channel[..., None])[..., 0]
        left = (power(history.y - field) * history.heard).sum(-1) / size[:, 0, 0] ** 2
        found = found._replace(
            channel=self.known.physical(found.channel),
            field=field,
            explained=(1 - left).clamp(0, 1) * y.any(1),
        )
        return found, torch.zeros_like(left, dtype=torch.bool)
