"""The posterior of complex readings: a sum of Gaussians, one for each of a few hypotheses.

The search takes the scatter as white. Its best hypotheses are then weighed under each shape of
scatter, on every rung, and evenly spaced quantiles of all those weights stand for the posterior.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.coherent.fit import CLEAN, PATHS
from irs_torch.estimators.coherent.gaussian import Bins, Gaussian, by_bins
from irs_torch.estimators.coherent.paths import polished
from irs_torch.estimators.coherent.scan import PathProblem
from irs_torch.estimators.search import NARROW, NEGLIGIBLE, Beam, Search
from irs_torch.utils.tensors import COMPLEX, positive, power

# The most Gaussians in a posterior.
QUANTILES = 16
# The prior odds of fewer paths than stated; and with a stated SNR too, of scatter above the noise.
_UNSTATED = 0.01


class Chosen(NamedTuple):
    """Hypotheses (T, H). A kind is 2 x the index of the scatter's shape, plus 1 if it has bins."""

    beam: Beam
    kinds: Tensor

    def picked(self, index: Tensor) -> "Chosen":
        return Chosen(self.beam.picked(index), self.kinds.gather(1, index))


class Quantiles:
    """``fits`` hold the same readings, in the modes of each shape; ``pool`` is the search's result.

    ``quantiles`` have equal weights, and ``best`` is the likeliest. ``evidence`` (T,) is the log
    density of the readings, without its term in log(pi).
    """

    def __init__(
        self,
        fits: Sequence[PathProblem],
        pool: Beam,
        count: int,
        told: int | None = None,
        hides_noise: bool = False,
    ) -> None:
        self.fits, self.kept, self._told = fits, self._kept(fits[0], pool, count), told
        link, self._bins = fits[0].atoms.link, None
        if link.angle_axes and fits[0].atoms.modes.shape:
            self._bins = Bins.of(link, self.kept.best().first())
        every = [x for fit in fits for x in self._log_joints(fit)]
        logs, noises = (torch.cat([x[k] for x in every], 2) for k in (0, 1))
        columns = [(i, rung) for i, x in enumerate(every) for rung in range(x[0].shape[2])]
        self._columns, self._noises = torch.tensor(columns, device=logs.device), noises
        # No paths and no scatter is the null hypothesis, which the posterior leaves out.
        is_clean = (self._columns[:, 0] % 2 == 0) & (self._columns[:, 1] == 0)
        is_null = (self.kept.orders == 0)[..., None] & is_clean
        self._logs = logs.masked_fill(is_null, -math.inf) - math.log(len(fits))
        if told:
            modes, has_snr = fits[0].atoms.modes, fits[0].stated is not None
            is_loud = has_snr & (modes.ratios[self._columns[:, 1]] * modes.values.mean() > 1)
            self._logs += math.log(_UNSTATED) * ((self.kept.orders < told)[..., None] | is_loud)
        self._hides_noise = hides_noise
        if hides_noise:
            # The bins' floor may be scatter, and taking it for noise can cost tens of dB. So they
            # only weigh the paths.
            plain = self._logs.masked_fill(self._columns[:, 0] % 2 == 1, -math.inf).log_softmax(2)
            self._logs = (plain + self._logs.logsumexp(2, True)).nan_to_num(-math.inf)
        self.evidence = self._logs.logsumexp((1, 2))
        weights, order = self._logs.flatten(1).softmax(1).sort(descending=True, stable=True)
        turns = ((torch.arange(count).to(weights) + 0.5) / count).repeat(len(order), 1)
        picks = torch.searchsorted(weights.cumsum(1), turns).clamp(max=order.shape[1] - 1)
        self.quantiles, self.best = self._chosen(order.gather(1, picks)), self.likeliest()

    @staticmethod
    def _kept(fit: PathProblem, pool: Beam, count: int) -> Beam:
        """The likeliest, and the best of each order, which another shape of scatter may favour."""
        pool = Search(fit, NARROW).distinct(pool, pool.owner.shape[1])
        is_likely = pool.evidence > pool.evidence[:, :1] - NEGLIGIBLE
        is_kept = pool.leads | (is_likely & (is_likely.cumsum(1) <= max(2, count // 2)))
        index = is_kept.int().argsort(dim=1, descending=True, stable=True)
        return polished(fit, pool.only(is_kept).picked(index[:, : is_kept.sum(1).max()]))

    def _log_joints(self, fit: PathProblem) -> Iterator[tuple[Tensor, Tensor]]:
        """The log joint density and the noise (T, B, rungs); and the same (T, B, 1) with bins."""
        beam = self.kept if fit is self.fits[0] else fit.refine(self.kept, 0)
        parts = []
        for part in beam.flat(fit.block(beam)):
            solved = fit.solved(part, 0)
            bins = (
                [x[:, None] for x in by_bins(fit, solved, self._bins)[:2]]
                if self._bins
                else [solved.noises[:, :0]] * 2
            )
            parts.append((solved.log_joint, solved.noises, *bins))
        found = [torch.cat(x).unflatten(0, beam.owner.shape) for x in zip(*parts, strict=True)]
        is_none = (self.kept.evidence == -math.inf)[..., None]
        yield found[0].masked_fill(is_none, -math.inf), found[1]
        yield found[2].masked_fill(is_none, -math.inf).nan_to_num(-math.inf), found[3]

    def _chosen(self, index: Tensor) -> Chosen:
        """From indices (T, H) into the flattened table of paths, shapes and rungs."""
        beam = self.kept.picked(index // len(self._columns)).compact()
        kinds, rungs = self._columns[index % len(self._columns)].unbind(2)
        state = torch.stack([rungs, self._noises.flatten(1).gather(1, index)], 2)
        # With bins, the paths are fitted under the scatter's mean level.
        return Chosen(beam._replace(state=beam.state.where(kinds[..., None] % 2 > 0, state)), kinds)

    def likeliest(self, is_allowed: Tensor | None = None) -> Chosen:
        """The likeliest of the ``kept`` paths (T, B) that are allowed, on its likeliest rung."""
        totals = self._logs.logsumexp(2).clamp(min=-1e300)
        best = (totals if is_allowed is None else totals.where(is_allowed, -math.inf)).argmax(1)
        column = self._logs[torch.arange(len(best)), best].argmax(1)
        return self._chosen((best * len(self._columns) + column)[:, None])

    def _gaussians(self, chosen: Chosen) -> dict[Tensor, Gaussian]:
        """A batch for each kind, by its indices in the flattened hypotheses."""
        beam, kinds = chosen.beam.mapped(lambda x: x.flatten(0, 1)), chosen.kinds.flatten()
        each = {kind: (kinds == kind).nonzero()[:, 0] for kind in kinds.unique().tolist()}
        return {
            i: Gaussian(self.fits[x // 2], beam.of(i), self._bins if x % 2 else None)
            for x, i in each.items()
        }

    @lru_cache(maxsize=1)  # noqa: B019
    def _of_quantiles(self) -> dict[Tensor, Gaussian]:
        """They are far larger than the readings, so only the latest posterior's are kept."""
        return self._gaussians(self.quantiles)

    def each(
        self, chosen: Chosen, function: Callable[[Gaussian], Sequence[Tensor]]
    ) -> list[Tensor]:
        """What a function gives of each hypothesis's Gaussian, with the leading axes (T, H)."""
        batches = self._of_quantiles() if chosen is self.quantiles else self._gaussians(chosen)
        indices, parts = list(batches), list(map(function, batches.values()))
        order = torch.cat(indices).argsort() if len(parts) > 1 else slice(None)
        found = (torch.cat(x)[order] if len(x) > 1 else x[0] for x in zip(*parts, strict=True))
        return [x.unflatten(0, chosen.kinds.shape) for x in found]

    @cached_property
    def _unseen(self) -> tuple[Tensor, Tensor]:
        """One more path may lie where the pattern is blind. Its odds (T, grid) at each grid point,
        and the posterior variance of its gain there, beyond what the scatter covers.
        """
        fit, best = self.fits[0], self.kept.best().first()
        dictionary, modes = fit.atoms.dictionary, fit.atoms.modes
        variance, rung = (fit.signal / (best.orders + 1))[:, None], best.state[:, 0].long()
        shown = (1 - modes.weights[rung] ** 2) / positive(modes.values)
        heard, taken = (
            dictionary.energies(x * dictionary.scale**2) for x in (modes.weights[rung], shown)
        )
        snr = heard * fit.valid.sum((1, 2))[:, None] * variance / best.state[:, 1:]
        kept = (1 + snr).reciprocal()
        left = (1 - 1e-5 - taken / modes.A.shape[1]).clamp(min=0)
        odds = (not self._told) * PATHS * kept ** fit.t.shape[2] / kept.shape[1]
        return odds, variance * kept * left

    def decided(self) -> tuple[Tensor, Tensor, Tensor]:
        """The channel (T, rows, elements) of the least expected NMSE + log NMSE; its expected NMSE,
        and the share of scatter. The channel is the posterior mean, or that of one Gaussian.

        The log term keeps a sharp hypothesis from being averaged with a broad one. The linear term
        rules out a hypothesis that is far from the others.
        """

        def moments(found: Gaussian) -> tuple[Tensor, Tensor, Tensor]:
            unsure = found.variance()
            outside = power(found.mean - found.paths).sum((1, 2)) + unsure * (found.level > 0)
            return found.mean, unsure, outside

        means, variances, outside = self.each(self.quantiles, moments)
        channels = torch.cat([mean := means.mean(1, keepdim=True), means], 1)
        apart = torch.view_as_real(channels - mean).flatten(2)
        distances = torch.cdist(apart, apart[:, 1:]).square()
        errors = distances + positive(variances[:, None])
        rows, size = torch.arange(len(means)), (power(means).sum((2, 3)) + variances).mean(1)
        # With the noise left free, all rungs are alike, and would outvote rung 0 by their number.
        # Even odds are safe only where unread scatter would dominate the error anyway.
        modes, is_stated = self.fits[0].atoms.modes, self.fits[0].stated is not None
        is_even = not is_stated and len(modes.values) < modes.A.shape[1]
        votes = torch.where((self.quantiles.beam.state[..., :1] == 0) & is_even, 1 / CLEAN, 1)
        risks = (errors.log() + errors / size[:, None, None]) @ votes.to(errors)
        pick = risks[..., 0].nan_to_num(0).argmin(1)
        odds, kept = self._unseen
        hidden = means[0, 0].numel() * (odds * kept).sum(1) / (1 + odds.sum(1))
        # Scatter under a stated noise may have any level, and the highest would rule a plain mean.
        typical = positive(variances).log().mean(1).exp() if is_stated else variances.mean(1)
        error = distances[rows, pick].mean(1) + typical
        # Nothing bounds a hidden noise but the residual, so the worst hypothesis counts.
        error = errors[rows, pick].amax(1) if self._hides_noise else error
        return channels[rows, pick], (error + hidden) / (size + hidden), outside.mean(1) / size

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Channels (T, count, rows, elements)."""
        total, fit = self.quantiles.kinds.shape[1], self.fits[0]
        index, rounds = torch.randperm(total, generator=generator), math.ceil(count / total)

        def drawn(found: Gaussian) -> list[Tensor]:
            return [found.deviations(rounds, generator).add_(found.mean[:, None])]

        (found,) = self.each(self.quantiles, drawn)
        found = found[:, index[:count]].transpose(1, 2).flatten(1, 2)[:, :count]
        odds, kept = self._unseen
        turns = torch.rand(count, generator=generator).to(odds) * (1 + odds.sum(1, keepdim=True))
        cells = torch.searchsorted(odds.cumsum(1), turns)
        owner, draw = (cells < odds.shape[1]).nonzero().T
        if len(owner):
            cells, theta = cells[owner, draw], self.kept.paths[owner, 0, :1].clone()
            theta[:, 0, : fit.atoms.waves.dims] = fit.atoms.dictionary.points[cells]
            gains = torch.randn(len(owner), 1, fit.t.shape[2], dtype=COMPLEX, generator=generator)
            gains = gains.to(found) * kept[owner, cells, None, None].sqrt()
            found[owner, draw] += fit.atoms.whole.synthesise(theta, gains)
        return found
