"""The estimator for a learned prior: h = sum_i p(i | y) E[h | y, i] over hypotheses i.

These are the components of ``priors.posterior``, and paths that no example had
(docs/reference/estimators.md).
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.batches import taken
from irs_torch.estimators.coherent.paths import MaximumLikelihood
from irs_torch.estimators.coherent.projection import fitted_places
from irs_torch.estimators.decisions import drawn_directs, explained_share, scored, variation
from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.interface import Fit, Knowledge, Summary
from irs_torch.estimators.rows import completed, without_rows
from irs_torch.model.tensors import SINGLE, energy, filled, power, stream
from irs_torch.priors.posterior import ConditionedMixture
from irs_torch.scenario.physics import Draws
from irs_torch.scenario.posterior import DRAWS, spread_evenly

# The most paths added to a component, the readings that each needs, and its refining steps.
_EXTRAS, _PILOTS_PER_PATH, _STEPS = 4, 4, 3
# Divided by the readings, a further penalty on each path's log evidence, beyond the log of the
# angles searched. With few readings, Laplace's method overstates that evidence.
_PENALTY = 48.0
# The most components behind one estimate, times the pilots; and entries in a temporary array.
_KEPT, _BLOCK = 384, 2**21
_TABLED_PILOTS = 6


class _Hypotheses(NamedTuple):
    """Channels (T, count, elements); and (T, count), the log density of the readings under each,
    the component that its error is drawn from, and the factor on that one's power.
    """

    channels: Tensor
    log_density: Tensor
    components: Tensor
    scales: Tensor


def averaged(
    known: Knowledge, channels: Tensor, directs: Tensor, fields: Tensor, logs: Tensor, y: Tensor
) -> Fit:
    """The mean of hypotheses (T, count, elements), and the setting that serves them best.

    ``fields`` (T, count, pilots) are what they reflect, and ``logs`` their log densities.
    """
    weights, physical = logs.softmax(1), known.physics.physical
    channel, field = (((weights + 0j)[:, None] @ x)[:, 0] for x in (channels, fields))
    mean = physical(channel), (weights * directs).sum(1)
    reflection = known.goal.hedged(mean, (physical(channels), directs), weights, in_db=False)
    places, field = weights.new_zeros(len(y), 0, known.belief.waves.dims), field + mean[1][:, None]
    explained, varies = explained_share(known, y, field), variation(y, known.receiver) > 0
    return Fit(*mean, places, y[:, :0], reflection, field, explained, -logs.logsumexp(1) * varies)


def conditioned(known: Knowledge, noise_share: float = 1.0) -> ConditionedMixture:
    """The learned prior under this pattern, with this share of the stated noise."""
    model, noise = known.learned()
    V = known.receiver.project(known.W.conj())
    free = known.receiver.free(V.shape[1])
    return ConditionedMixture(model.components.to(V), model, V, free, noise * noise_share)


class Mixture:
    """The posterior mean over the learned prior's components alone."""

    def __init__(self, known: Knowledge) -> None:
        self.known, self._posterior = known, conditioned(known)

    def __call__(self, y: Tensor) -> Fit:
        known, posterior, z = self.known, self._posterior, self.known.receiver.project(filled(y))
        kept = max(8, _KEPT // y.shape[1])
        parts = z.split(max(1, _BLOCK // (kept * posterior.lattice.size)))
        channel = torch.cat([posterior.mean(posterior.likeliest(x, kept)) for x in parts])
        fit = without_rows(known, completed(known, y[:, None], channel[:, None]))
        log_nfa = -posterior.density(z.detach(), scale_free=True).logsumexp(1)
        return fit._replace(log_false_alarms=log_nfa * z.any(1))


class LearnedMixture:
    """Averages three kinds of hypothesis by their evidence.

    They are the mixture's components; the likeliest one with further paths, placed off the grid;
    and paths alone, as ``ml`` finds them. The last two take over where the examples mislead.
    """

    def __init__(self, known: Knowledge) -> None:
        self.known, self._posterior = known, conditioned(known)
        self._kept, V = max(8, _KEPT // known.W.shape[1]), self._posterior.V
        # With few pilots many components stay probable, and a table of their filters is quicker.
        entries = len(self._posterior.parts.spectra) * V.numel()
        is_small = V.shape[1] <= _TABLED_PILOTS and entries <= 4 * _BLOCK
        self._filters = self._posterior.filters() if is_small else None
        free = replace(known, noise=None).with_paths(None).with_physics(calibration=None)
        self._extras = min(_EXTRAS, self._posterior.free // _PILOTS_PER_PATH)
        if self._extras:
            self._paths, self._dictionary = (
                MaximumLikelihood(free),
                Dictionary(known.belief.waves, V.T),
            )

    def _with_paths(self, y: Tensor, index: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """One component (T,) with ever more paths: the channel, and its log odds against none."""
        dictionary, posterior, free = self._dictionary, self._posterior, self._posterior.free
        identity, waves = torch.eye(y.shape[1]).to(y), dictionary.waves
        whiten = torch.linalg.solve_triangular(posterior.root[index], identity, upper=False).mT
        white = (y[:, None] @ whiten)[:, 0]
        size = energy(white).sqrt().clamp(min=1e-150)[:, None]
        residual = white = white / size
        atoms = dictionary.atoms.to(SINGLE) @ whiten.to(SINGLE)
        sizes, places = energy(atoms) + 1e-20, dictionary.points.new_zeros(len(y), 0, waves.dims)

        def through(places: Tensor) -> Tensor:
            return dictionary.exact(places) @ whiten[:, None]

        for _ in range(self._extras):
            match = power((atoms @ residual.conj().to(atoms)[..., None])[..., 0]) / sizes
            places = torch.cat([places, dictionary.points[match.argmax(1), None]], 1)
            found = fitted_places(
                through, waves, white, 1e-6 * sizes.amax(1).double(), places, _STEPS
            )
            places, gains, A = found.theta, found.gains[..., 0], through(found.theta)[:, :, 0]
            residual = white - (gains[:, None] @ A)[:, 0]
            left = energy(residual).clamp(min=1e-14)
            snr = power(gains) * energy(A) * free / left[:, None]
            occam = (1 + waves.dims / 2) * snr.log1p() + math.log(waves.cells()) + _PENALTY / free
            gains = gains * snr / (1 + snr)
            rest = size[:, None] * (white[:, None] - gains[:, None] @ A)
            paths = waves.synthesise(places, gains * size / dictionary.scale)[:, None]
            odds = -free * left.log() - (occam * (gains != 0)).sum(1)
            yield paths + posterior.means(index[:, None], rest @ whiten.mH), odds[:, None]

    def _hypotheses(self, y: Tensor, paths: Fit | None) -> _Hypotheses:
        posterior, varying = self._posterior, self.known.receiver.project(y)
        kept, free = posterior.likeliest(varying, self._kept), max(1, posterior.free)
        plain = posterior.density(varying, scale_free=True)
        # Where the scale is known too, this makes all hypotheses' densities comparable.
        density = kept.log_density - (kept.log_density.logsumexp(1) - plain.logsumexp(1))[:, None]
        if self._filters is None:
            means = posterior.means(kept.which, kept.solved)
        else:
            means = (self._filters[kept.which] * varying[:, None, :, None]).sum(2)
        scales = (varying.conj()[:, None] * kept.solved).sum(-1).real / free
        found = _Hypotheses(means, density, kept.which, scales)
        if not paths:
            return found
        # Paths alone have the white component's weight: both stand for a user unlike the examples.
        alone = (
            paths.channel[:, None],
            (posterior.parts.log_weights[-1] - paths.log_false_alarms)[:, None],
        )
        channels, odds = (
            torch.cat(x, 1)
            for x in zip(*self._with_paths(varying, kept.which[:, 0]), alone, strict=True)
        )
        odds[:, :-1] += density.logsumexp(1, keepdim=True)
        # Their error is drawn from the likeliest component, at the power that they leave to it.
        rest = scales[:, :1] * ((density[:, :1] - odds) / free).exp().clamp(max=1)
        more = channels, odds, kept.which[:, :1].expand_as(odds), rest
        return _Hypotheses(*(torch.cat(x, 1) for x in zip(found, more, strict=True)))

    def _draws(
        self, y: Tensor, found: _Hypotheses, count: int, generator: torch.Generator | None
    ) -> Draws:
        picks = spread_evenly(found.log_density.softmax(1), count, generator)
        deviations = self._posterior.deviations(found.components.gather(1, picks), generator)
        sizes = found.scales.gather(1, picks).clamp(min=0).sqrt()[..., None]
        channels = found.channels.take_along_dim(picks[..., None], 1) + deviations * sizes
        directs = drawn_directs(self.known, y, channels, generator)
        return self.known.physics.physical(channels), directs

    def _part(self, y: Tensor, paths: Fit | None, is_scored: bool) -> Summary:
        """Its hypotheses are as large as many channels, so they are made again for each draw."""
        found, receiver = self._hypotheses(y, paths), self.known.receiver
        fields = found.channels @ self.known.W.conj()
        directs = receiver.direct_gain(y[:, None] - fields)
        fit = averaged(self.known, found.channels, directs, fields, found.log_density, y)
        part = Summary.of(fit, lambda *x: self._draws(y, self._hypotheses(y, paths), *x))
        if not is_scored:
            return part
        # It reports no paths, so all of its channel counts as scatter.
        part = replace(part, scatter=torch.ones_like(fit.explained))
        return scored(self.known, part, self._draws(y, found, DRAWS, stream(0, "posterior")))

    def posterior(self, y: Tensor, is_scored: bool = True) -> Summary:
        y, atoms = filled(y), self._dictionary.atoms.numel() if self._extras else 0
        size = max(1, _BLOCK // max(self._kept * self._posterior.lattice.size, atoms))
        paths = self._paths(y) if self._extras else None
        blocks = torch.arange(len(y), device=y.device).split(size)
        return Summary.joined(
            [self._part(y[i], paths and taken(paths, i), is_scored) for i in blocks]
        )

    def __call__(self, y: Tensor) -> Fit:
        return self.posterior(y, is_scored=False).fit
