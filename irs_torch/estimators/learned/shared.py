"""A learned prior over a link: all rows belong to one component c, as snapshots do.

With v_i the right singular vectors of y, and s_i the share of each that is signal,
log p(c | y) = log w_c + sum_i s_i log p(v_i | c) + constant, by ``priors.posterior``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.decisions import drawn_directs, link_scored
from irs_torch.estimators.interface import Estimator, Fit, Knowledge, Summary
from irs_torch.estimators.learned.array import LearnedArray
from irs_torch.estimators.learned.mixture import conditioned
from irs_torch.estimators.rows import completed
from irs_torch.model.tensors import power
from irs_torch.scenario.physics import Draws
from irs_torch.scenario.posterior import spread_evenly

# The components behind each estimate.
_KEPT = 8


class _Directions(NamedTuple):
    """The readings are ``mix`` (T, rows, rank) times ``kept`` (T, rank, K), and noise."""

    mix: Tensor
    kept: Tensor
    log_density: Tensor


def learned_for_link(known: Knowledge) -> Estimator:
    has_hop = known.learned()[0].array and known.link.names == ("antennas",)
    return LearnedArray(known) if has_hop else LearnedRows(known)


class LearnedRows:
    """Rows that differ only by their paths' phases span few directions, and only those are kept.

    They then count as snapshots, each with a scale of its own and less noise than one row has.
    """

    def __init__(self, known: Knowledge) -> None:
        self.known, self._noise, rows = known, known.learned()[1], known.link.rows
        self._free = known.receiver.free(known.W.shape[1])
        # A typical kept direction has the power of rows / sqrt(rank) single rows.
        self._posterior = conditioned(known, math.sqrt(min(rows, max(1, self._free))) / rows)

    def _directions(self, y: Tensor) -> _Directions:
        known, posterior, is_valid, y = (
            self.known,
            self._posterior,
            ~y.isnan().all(2),
            y.nan_to_num(0),
        )
        mix, sizes, directions = torch.linalg.svd(known.receiver.project(y), full_matrices=False)
        rank = max(1, min(self._free, sizes.shape[1]))
        mix = mix[..., :rank]
        energy = sizes[:, :rank].square()
        directions = directions[:, :rank]
        # The stated SNR gives the noise variance, and so the Marchenko-Pastur edge of its spectrum.
        rows = is_valid.sum(1, keepdim=True)
        signal = posterior.mean_power()
        total = energy.sum(1, keepdim=True)
        noise = total * self._noise / (signal + self._free * self._noise) / rows.clamp(min=1)
        edge = noise * (rows.sqrt() + math.sqrt(self._free)) ** 2
        # The share of each direction that is signal, as for a low-rank matrix in white noise.
        signal_share = (1 - edge / energy.clamp(min=1e-300)).clamp(min=0).sqrt()
        signal_share[:, 0] = signal_share[:, 0].clamp(min=0.5) if known.link.rows > 1 else 1
        prior = posterior.parts.log_weights
        density = posterior.density(directions.flatten(0, 1), scale_free=True)
        density = density.unflatten(0, signal_share.shape)
        density = (signal_share[..., None] * (density - prior)).sum(1) + prior
        kept = (sizes[:, :rank] * signal_share.where(signal_share == 0, 1))[..., None] * directions
        return _Directions(mix, kept, density)

    def _fit(self, y: Tensor, found: _Directions) -> Fit:
        mix, kept, density = found
        top, index = density.topk(min(_KEPT, density.shape[1]))
        channels = self._posterior.mean_of_rows(index, top.softmax(1), kept)
        fit = completed(self.known, y, mix @ channels)
        log_nfa = torch.where(power(y).nansum((1, 2)) > 0, -density.logsumexp(1), 0)
        return fit._replace(log_false_alarms=log_nfa)

    def _draw(self, found: _Directions, index: Tensor, generator: torch.Generator | None) -> Tensor:
        """A channel (T, rows, elements) under one component (T, 1) each."""
        posterior, (mix, kept, _) = self._posterior, found
        rank = int(kept.any(2).sum(1).max().clamp(min=1))
        kept = kept[:, :rank]
        mean = posterior.mean_of_rows(index, torch.ones_like(index, dtype=kept.real.dtype), kept)
        solved = posterior.solved(kept.flatten(0, 1), index.repeat_interleave(rank, 0))
        scales = (kept.conj() * solved.view(kept.shape)).sum(-1).real / max(1, self._free)
        deviations = posterior.deviations(index.expand(-1, rank), generator)
        return mix[..., :rank] @ (mean + scales.clamp(min=0).sqrt()[..., None] * deviations)

    def __call__(self, y: Tensor) -> Fit:
        return self._fit(y, self._directions(y))

    def sampled(self, y: Tensor) -> Summary:
        known, found = self.known, self._directions(y)

        def sample(count: int, generator: torch.Generator | None) -> Draws:
            picks = spread_evenly(found.log_density.softmax(1), count, generator)
            draws = torch.stack([self._draw(found, x, generator) for x in picks.split(1, 1)], 1)
            return known.physics.physical(draws), drawn_directs(known, y, draws, generator)

        return Summary.of(self._fit(y, found), sample)

    def posterior(self, y: Tensor) -> Summary:
        return link_scored(self.known, self.sampled(y))
