"""The estimator for a learned prior: h = sum_i p(i | y) E[h | y, i] over hypotheses i.

These are the components of ``priors.posterior``, and fits with paths that no example had
(docs/reference/estimators.md).
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.coherent.paths import MaximumLikelihood
from irs_torch.estimators.coherent.projection import fitted_places
from irs_torch.estimators.decisions import drawn_directs, scored
from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.interface import Fit, Knowledge, Summary
from irs_torch.estimators.rows import completed, without_rows
from irs_torch.model.tensors import energy, filled, power, stream
from irs_torch.priors.posterior import ConditionedMixture
from irs_torch.scenario.physics import Draws
from irs_torch.scenario.posterior import DRAWS, spread_evenly

# The most paths added to a component, the readings that each needs, and its refining steps.
_EXTRAS, _PILOTS_PER_PATH, _STEPS = 4, 4, 3
# Divided by the readings, a further penalty on each path's log evidence, beyond the log of the
# angles searched. With few readings, Laplace's method overstates that evidence.
_PATH_PENALTY = 48.0
# The most components behind one estimate, times the pilots; and entries in a temporary array.
_KEPT, _BLOCK = 384, 2**21
_TABLED_PILOTS = 6


class _Hypothesis(NamedTuple):
    """Channels (T, count, elements), and the log density (T, count) of the readings under each."""

    channels: Tensor
    log_density: Tensor


class _Weighed(NamedTuple):
    """All hypotheses, with the component (T, count) that each lies on and its power's factor."""

    channels: Tensor
    log_density: Tensor
    components: Tensor
    scales: Tensor


def averaged(known: Knowledge, channels: Tensor, directs: Tensor, log_density: Tensor) -> Fit:
    """The mean of hypotheses (T, count, elements), and the setting that serves them best.

    The channel is still that of the perfect surface, and the field and its share are left open.
    """
    weights = log_density.softmax(1)
    channel, physical = ((weights + 0j)[:, None] @ channels)[:, 0], known.physics.physical
    direct, modes = (weights * directs).sum(1), (physical(channels), directs)
    reflection = known.goal.hedged((physical(channel), direct), modes, weights, in_db=False)
    places = weights.new_zeros(len(weights), 0, known.belief.waves.dims)
    log_nfa = -log_density.logsumexp(1)
    empty = channel[:, :0]
    return Fit(channel, direct, places, empty, reflection, empty, 0 * log_nfa, log_nfa)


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
        self._model, self._free, V = known.learned()[0], self._posterior.free, self._posterior.V
        # With few pilots many components stay probable, and a table of their filters is quicker.
        is_small = (
            V.shape[1] <= _TABLED_PILOTS and len(self._model.weights) * V.numel() <= 4 * _BLOCK
        )
        self._filters = self._posterior.filters() if is_small else None
        self._extras = min(_EXTRAS, self._free // _PILOTS_PER_PATH)
        if self._extras:
            self._alone = MaximumLikelihood(
                replace(known, noise=None).with_paths(None).with_physics(calibration=None)
            )
            self._dictionary = Dictionary(known.belief.waves, V.T)

    def _evidence(self, A: Tensor, gains: Tensor, unexplained: Tensor) -> tuple[Tensor, Tensor]:
        """The paths' log odds, from the residual's share of whitened readings; their SNRs."""
        waves = self._dictionary.waves
        unexplained = unexplained.clamp(min=1e-14)
        snr = power(gains) * energy(A) * self._free / unexplained[:, None]
        penalty = (1 + waves.dims / 2) * snr.log1p() + math.log(waves.cells())
        penalty = penalty + _PATH_PENALTY / self._free
        return -self._free * unexplained.log() - (penalty * (gains != 0)).sum(1), snr

    def _with_paths(self, y: Tensor, index: Tensor, log_density: Tensor) -> list[_Hypothesis]:
        dictionary, posterior, hypotheses = self._dictionary, self._posterior, []
        identity = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
        whiten = torch.linalg.solve_triangular(posterior.root[index], identity, upper=False).mT
        white = (y[:, None] @ whiten)[:, 0]
        size = energy(white).sqrt().clamp(min=1e-150)[:, None]
        white = white / size
        atoms = dictionary.atoms.to(torch.complex64) @ whiten.to(torch.complex64)
        atom_energy = energy(atoms) + 1e-20
        residual = white

        def through(places: Tensor) -> Tensor:
            return dictionary.exact(places) @ whiten[:, None]

        places = dictionary.points.new_zeros(len(y), 0, dictionary.waves.dims)
        ridge = 1e-6 * atom_energy.amax(1).double()
        for _ in range(self._extras):
            match = power((atoms @ residual.conj().to(atoms)[..., None])[..., 0]) / atom_energy
            places = torch.cat([places, dictionary.points[match.argmax(1), None]], 1)
            found = fitted_places(through, dictionary.waves, white, ridge, places, _STEPS)
            places, gains, A = found.theta, found.gains[..., 0], through(found.theta)[:, :, 0]
            residual = white - (gains[:, None] @ A)[:, 0]
            odds, snr = self._evidence(A, gains, energy(residual))
            gains = gains * snr / (1 + snr)
            rest = size * (white - (gains[:, None] @ A)[:, 0])
            diffuse = posterior.means(index[:, None], rest[:, None] @ whiten.mH)
            paths = dictionary.waves.synthesise(places, gains * size / dictionary.scale)
            hypotheses.append(_Hypothesis(diffuse + paths[:, None], (log_density + odds)[:, None]))
        return hypotheses

    def _paths_alone(self, y: Tensor) -> _Hypothesis:
        found = self._alone(y)
        size = energy(y).sqrt().clamp(min=1e-150)[:, None]
        A = self._dictionary.exact(found.places)[:, :, 0]
        gains = found.gains * self._dictionary.scale / size
        odds = self._evidence(A, gains, energy(y / size - (gains[:, None] @ A)[:, 0]))[0]
        # Its prior weight is the white component's: both stand for a user unlike the examples.
        log_prior = float(self._model.weights[-1].log())
        return _Hypothesis(found.channel[:, None], (odds + log_prior)[:, None])

    def _hypotheses(self, y: Tensor, alone: _Hypothesis | None) -> _Weighed:
        posterior, varying = self._posterior, self.known.receiver.project(y)
        kept = posterior.likeliest(varying, max(8, _KEPT // y.shape[1]))
        plain = posterior.density(varying, scale_free=True)
        # Where the scale is known too, this makes all hypotheses' densities comparable.
        density = kept.log_density - (kept.log_density.logsumexp(1) - plain.logsumexp(1))[:, None]
        if self._filters is None:
            means = posterior.means(kept.which, kept.solved)
        else:
            means = (self._filters[kept.which] * varying[:, None, :, None]).sum(2)
        hypotheses = [_Hypothesis(means, density)]
        if alone:
            hypotheses += self._with_paths(varying, kept.which[:, 0], density.logsumexp(1))
            hypotheses.append(alone)
        channels, density = (torch.cat(x, 1) for x in zip(*hypotheses, strict=True))
        # Further paths lie on the likeliest component, and leave less of y to it.
        index = torch.cat([kept.which, kept.which[:, :1].expand(-1, len(hypotheses) - 1)], 1)
        scales = (varying.conj()[:, None] * kept.solved).sum(-1).real / max(1, self._free)
        rest = ((density[:, :1] - density[:, scales.shape[1] :]) / max(1, self._free)).exp()
        return _Weighed(
            channels, density, index, torch.cat([scales, scales[:, :1] * rest.clamp(max=1)], 1)
        )

    def _draws(
        self, y: Tensor, found: _Weighed, count: int, generator: torch.Generator | None
    ) -> Draws:
        picks = spread_evenly(found.log_density.softmax(1), count, generator)
        deviations = self._posterior.deviations(found.components.gather(1, picks), generator)
        channels = found.channels.take_along_dim(picks[..., None], 1)
        scales = found.scales.gather(1, picks).clamp(min=0)
        channels = channels + deviations * scales.sqrt()[..., None]
        return self.known.physics.physical(channels), drawn_directs(
            self.known, y, channels, generator
        )

    def _fit(self, y: Tensor, weighed: _Weighed) -> Fit:
        known, (channels, density, _, _) = self.known, weighed
        directs = known.receiver.direct_gain(y[:, None] - channels @ known.W.conj())
        found = averaged(known, channels, directs, density)
        total = energy(known.receiver.project(y))
        field = found.direct[:, None] + found.channel @ known.W.conj()
        explained = torch.where(total > 0, 1 - energy(y - field) / total, 0).clamp(min=0)
        log_nfa = found.log_false_alarms * (total > 0)
        channel = known.physics.physical(found.channel)
        return found._replace(
            channel=channel, field=field, explained=explained, log_false_alarms=log_nfa
        )

    def _blocks(self, y: Tensor) -> Iterator[tuple[Tensor, _Weighed]]:
        pilots, bins = y.shape[1], self._model.spectra.shape[1]
        atoms = self._dictionary.atoms.numel() if self._extras else 0
        widest = max(bins * max(8, _KEPT // pilots), atoms)
        alone = self._paths_alone(self.known.receiver.project(y)) if self._extras else None
        parts = torch.arange(len(y), device=y.device).split(max(1, _BLOCK // widest))
        for i in parts:
            yield y[i], self._hypotheses(y[i], alone and _Hypothesis(*(x[i] for x in alone)))

    def __call__(self, y: Tensor) -> Fit:
        return Fit.joined([self._fit(*block) for block in self._blocks(filled(y))])

    def posterior(self, y: Tensor) -> Summary:
        """It reports no paths, so all of its channel counts as scatter."""
        parts, kept = [], filled(y)
        for block in self._blocks(kept):
            point = Summary.of(self._fit(*block))
            draws = self._draws(*block, DRAWS, stream(0, "posterior"))
            parts.append(scored(self.known, point, draws))

        def sample(count: int, generator: torch.Generator | None) -> Draws:
            draws = [self._draws(*block, count, generator) for block in self._blocks(kept)]
            return torch.cat([x[0] for x in draws]), torch.cat([x[1] for x in draws])

        names, fit = ("loss_db", "power_db", "error_db"), Fit.joined([x.fit for x in parts])
        figures = {name: torch.cat([getattr(x, name) for x in parts]) for name in names}
        return Summary.of(fit, sample, scatter=torch.ones_like(fit.explained), **figures)
