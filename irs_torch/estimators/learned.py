"""Estimators for a learned prior: h = sum_i p(i | y) E[h | y, i] over hypotheses i.

These are the components of ``channels.mixture``, and paths that no example had. All rows of a link
belong to one component (docs/reference/estimators.md).
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.channels.mixture.array import ArrayReadings
from irs_torch.channels.mixture.posterior import ConditionedMixture, leading
from irs_torch.estimators.coherent.paths import MaximumLikelihood
from irs_torch.estimators.coherent.projection import fitted_params
from irs_torch.estimators.decisions import completed, drawn_directs, variation
from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.interface import Estimator, Fit, Problem
from irs_torch.estimators.rows import as_rows
from irs_torch.physics.forward import Draws
from irs_torch.physics.posterior import spread_evenly
from irs_torch.physics.propagation.hop import at_unit_power
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.tensors import (
    CACHED,
    COMPLEX,
    SINGLE,
    decibels,
    energy,
    filled,
    per_block,
    positive,
    power,
)

# The most paths added to a component, the readings that each needs, and its refining steps.
_EXTRAS, _PILOTS_PER_PATH, _STEPS = 4, 4, 3
# Divided by the readings, a further penalty on each path's log evidence, beyond the log of the
# angles searched. With few readings, Laplace's method overstates that evidence.
_PENALTY = 48.0
# The most components in one estimate, times its readings.
_KEPT = 384
# The most components in the estimate for an array.
_KEPT_OF_ARRAY = 64
# The model is refuted if the residual is this much stronger than it predicts, or the readings this
# much stronger or weaker.
_NOISIER, _STRONGER, _WEAKER = 4.0, 20.0, 1e3
# Readings this many times the examples' size would overflow single precision.
_LARGEST = 1e9


class _Hypotheses(NamedTuple):
    """Mean channels (T, count, rank, elements), and factors (T, count, rank) on their covariances;
    the readings' log density (T, count) under each, and the component that gives its covariance.
    """

    channels: Tensor
    scales: Tensor
    log_density: Tensor
    components: Tensor


def most_kept(readings: int) -> int:
    return max(8, _KEPT // readings)


def averaged(
    known: Problem, y: Tensor, channels: Tensor, logs: Tensor, mix: Tensor | None = None
) -> Fit:
    """The mean of hypotheses (T, count, rank, elements) with these log densities, and the setting
    that serves them best. ``mix`` (T, rows, rank) makes the rows of y (T, rows, pilots).
    """
    weights, first = logs.softmax(1), channels[:, :, 0]
    mean = torch.einsum("tc,tcrn->trn", weights + 0j, channels)
    modes = first, known.receiver.direct_beside(y[:, :1], first @ known.W.conj()), weights
    log_nfa = -logs.logsumexp(1) * (variation(y, known.receiver) > 0)
    return completed(
        known, y, mean if mix is None else mix @ mean, None, modes, log_false_alarms=log_nfa
    )


class Mixture:
    """The posterior mean over the learned prior's components alone."""

    def __init__(self, known: Problem) -> None:
        self.known, (model, noise), rows = known, known.learned(), known.link.rows
        V = known.receiver.project(known.W.conj())
        self._free = max(1, known.receiver.free(known.W.shape[1]))
        # A typical direction of a link's readings has the power of rows / sqrt(rank) single rows.
        noise *= math.sqrt(rank := min(rows, self._free)) / rows
        self._posterior = ConditionedMixture(model.components.to(V), model, V, self._free, noise)
        self._kept = most_kept(rank * V.shape[1])
        self._size = per_block(rank * self._kept * self._posterior.lattice.size)

    def __call__(self, y: Tensor) -> Fit:
        posterior, z = self._posterior, self.known.receiver.project(y)
        means = [posterior.mean(posterior.likeliest(x, self._kept)) for x in z.split(self._size)]
        log_nfa = -posterior.density(z.detach(), scale_free=True).logsumexp(1) * z.any(1)
        return completed(
            self.known, y[:, None], torch.cat(means)[:, None], log_false_alarms=log_nfa
        )


class LearnedMixture(Mixture):
    """Averages three kinds of hypothesis by their evidence.

    They are the mixture's components; the likeliest one with further paths, refined off the grid;
    and paths alone, as ``ml`` finds them. The last two take over where the examples mislead, and
    are for single rows.
    """

    def __init__(self, known: Problem) -> None:
        super().__init__(known)
        self._extras = 0 if known.link else min(_EXTRAS, self._free // _PILOTS_PER_PATH)
        if self._extras:
            free = replace(known, noise=None).with_paths(None).with_physics(calibration=None)
            self._paths = MaximumLikelihood(free)
            self._dictionary = Dictionary(known.assumed.waves, self._posterior.V.T)
            self._size = min(self._size, per_block(self._dictionary.atoms.numel()))

    def _with_paths(self, y: Tensor, index: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Component ``index`` (T,) with 1, 2, ... more paths: the channel, and its log odds."""
        dictionary, posterior, free = self._dictionary, self._posterior, self._free
        identity, waves = torch.eye(y.shape[1]).to(y), dictionary.waves
        whiten = torch.linalg.solve_triangular(posterior.root[index], identity, upper=False).mT
        white = (y[:, None] @ whiten)[:, 0]
        size = positive(energy(white).sqrt())[:, None]
        residual = white = white / size
        atoms = dictionary.atoms.to(SINGLE) @ whiten.to(SINGLE)
        sizes, params = energy(atoms) + 1e-20, dictionary.points.new_zeros(len(y), 0, waves.dims)

        def through(params: Tensor) -> Tensor:
            return dictionary.exact(params) @ whiten[:, None]

        for _ in range(self._extras):
            match = power((atoms @ residual.conj().to(atoms)[..., None])[..., 0]) / sizes
            params = torch.cat([params, dictionary.points[match.argmax(1), None]], 1)
            found = fitted_params(
                through, waves, white, 1e-6 * sizes.amax(1).double(), params, _STEPS
            )
            params, gains, A = found.theta, found.gains[..., 0], through(found.theta)[:, :, 0]
            residual = white - (gains[:, None] @ A)[:, 0]
            left = energy(residual).clamp(min=1e-14)
            snr = power(gains) * energy(A) * free / left[:, None]
            occam = (1 + waves.dims / 2) * snr.log1p() + math.log(waves.cells()) + _PENALTY / free
            gains = gains * snr / (1 + snr)
            rest = size[:, None] * (white[:, None] - gains[:, None] @ A)
            paths = waves.synthesise(params, gains * size / dictionary.scale)[:, None]
            odds = -free * left.log() - (occam * (gains != 0)).sum(1)
            yield paths + posterior.means(index[:, None], rest @ whiten.mH), odds[:, None]

    def _directions(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The readings as ``mix`` (T, rows, rank) times directions (T, rank, K), and noise; and the
        components' log densities (T, C).

        Rows that differ only by their paths' phases span few directions. With s_i the share of
        direction v_i that is signal, log p(c | y) = log w_c + sum_i s_i log p(v_i | c) + constant.
        """
        posterior, z = self._posterior, self.known.receiver.project(filled(y))
        if y.shape[1] == 1:
            # Where the scale is known too, this makes all hypotheses' densities comparable.
            plain, density = (posterior.density(z[:, 0], scale_free=x) for x in (True, False))
            return torch.ones_like(z[..., :1]), z, density.log_softmax(1) + plain.logsumexp(1, True)
        mix, sizes, directions = torch.linalg.svd(z, full_matrices=False)
        # The stated SNR gives the noise variance, and so the Marchenko-Pastur edge of its spectrum.
        rows, prior = (~y.isnan().all(2)).sum(1, True).clamp(min=1), posterior.parts.log_weights
        signal = prior.exp() @ posterior.powers / self.known.learned()[1]
        noise = sizes.square().sum(1, True) / (signal + self._free)
        edge = noise / rows * (rows.sqrt() + math.sqrt(self._free)) ** 2
        shares = (1 - edge / positive(sizes.square())).clamp(min=0).sqrt()
        shares[:, 0].clamp_(min=0.5)
        rank = int((shares > 0).sum(1).max())
        kept = ((sizes * (shares > 0))[..., None] * directions)[:, :rank]
        each = posterior.density(directions[:, :rank].flatten(0, 1), scale_free=True) - prior
        density = (shares[:, None, :rank] @ each.view(len(y), rank, -1))[:, 0] + prior
        return mix[..., :rank], kept, density

    def _hypotheses(self, y: Tensor, paths: Fit | None) -> tuple[Tensor, _Hypotheses]:
        posterior, (mix, kept, density) = self._posterior, self._directions(y)
        (density, index), z = leading(density, self._kept), kept.flatten(0, 1)
        each = index.repeat_interleave(kept.shape[1], 0)
        solved = posterior.solved(z, each)
        means = posterior.means(each, solved)
        scales = (z.conj()[:, None] * solved).sum(-1).real / self._free
        means, scales = (x.unflatten(0, kept.shape[:2]).transpose(1, 2) for x in (means, scales))
        if not paths:
            return mix, _Hypotheses(means, scales, density, index)
        # Paths alone have the white component's weight: both stand for a user unlike the examples.
        alone = posterior.parts.log_weights[-1] - paths.log_false_alarms[:, None]
        extras = [*self._with_paths(z, index[:, 0]), (paths.channel[:, None], alone)]
        channels, odds = (torch.cat(x, 1) for x in zip(*extras, strict=True))
        odds[:, :-1] += density.logsumexp(1, keepdim=True)
        # Their error is drawn from the likeliest component, at the power that they leave to it.
        rest = scales[:, :1] * ((density[:, :1] - odds) / self._free).exp().clamp(max=1)[..., None]
        more = channels[:, :, None], rest, odds, index[:, :1].expand_as(odds)
        pairs = zip((means, scales, density, index), more, strict=True)
        return mix, _Hypotheses(*(torch.cat(x, 1) for x in pairs))

    def _part(self, y: Tensor, paths: Fit | None) -> Fit:
        known, (mix, found) = self.known, self._hypotheses(y, paths)

        def sample(count: int, generator: torch.Generator | None) -> Draws:
            """The hypotheses are recomputed, since keeping them would take too much memory."""
            mix, (channels, scales, logs, components) = self._hypotheses(y, paths)
            picks = torch.arange(len(y))[:, None], spread_evenly(logs.softmax(1), count, generator)
            index = components[picks].repeat_interleave(mix.shape[2], 1)
            deviations = self._posterior.deviations(index, generator).unflatten(1, (count, -1))
            deviations = deviations * scales[picks][..., None].relu().sqrt()
            draws = mix[:, None] @ (channels[picks] + deviations)
            draws, read = (draws, y) if known.link else (draws[:, :, 0], y[:, 0])
            return known.physics.physical(draws), drawn_directs(known, read, draws, generator)

        return replace(averaged(known, y, found.channels, found.log_density, mix), sample=sample)

    def __call__(self, y: Tensor) -> Fit:
        paths, y = self._paths(y) if self._extras else None, as_rows(y)
        blocks = torch.arange(len(y), device=y.device).split(self._size)
        return Fit.joined([self._part(y[i], paths and paths.taken(i)) for i in blocks])


class LearnedArray:
    """For an array whose hop G the examples share (docs/reference/users.md).

    It takes complex readings (T, antennas, pilots) in the examples' units; its methods see them by
    beam, normalised. ``ArrayReadings`` gives the posterior of the user's own hop u. Given u, the
    remainder E and the direct paths are Gaussian. In each beam, with the residual
    z = y - G diag(u) V, its covariance N, and the remainder's power scaled by that of u,

        e = remainder z N^-1 V^H        d = the mean over the pilots of z - e V - noise z N^-1
    """

    def __init__(self, known: Problem) -> None:
        model = known.assumed.mixture
        assert model and model.array and known.noise is not None
        if (antennas := len(model.array.hop)) != known.link.rows:
            raise InputError(
                f"the examples had {antennas} antennas, not {known.link.rows}; "
                "give readings of them all, or use estimator posterior"
            )
        self.known, self._V = known, known.W.conj().resolve_conj()
        self._shape, self._rate, self._unit = model.scale.tolist()
        readings = ArrayReadings(model.array, self._V, known.noise, known.receiver.direct)
        self._readings = readings
        model = replace(model, scale=model.scale.new_tensor([self._shape, self._rate, 1]))
        self._posterior = readings.posterior(model, torch.arange(len(model.weights)), model.weights)
        seen = self._V @ readings.whiten
        values, vectors = torch.linalg.eigh(seen.mH @ seen)
        # N^-1 is _modes diag(1 / (1 + remainder x _values)) _modes^H.
        self._values, self._modes = values.clamp(min=0), readings.whiten @ vectors
        self._size = per_block(
            _KEPT_OF_ARRAY * max(model.spectra.shape[1], readings.free**2), CACHED
        )

    def _remainders(self, u: Tensor) -> Tensor:
        """The power (..., beams, 1) of E, given own hops u (..., elements)."""
        return (power(u).mean(-1, keepdim=True) * self._readings.remainders)[..., None]

    def _given(self, u: Tensor, y: Tensor) -> Draws:
        """The mean channel and direct paths, given own hops."""
        readings, V, levels = self._readings, self._V, self._remainders(u)
        shared = readings.hop * u[..., None, :]
        residual = y - shared @ V
        solved = (residual @ self._modes / (1 + levels * self._values)) @ self._modes.mH
        remainder = (levels * solved) @ V.mH
        direct = (residual - remainder @ V - readings.noise * solved).mean(-1)
        return shared + remainder, direct * bool(readings.direct)

    def _by_antenna(self, channel: Tensor, direct: Tensor) -> Draws:
        back = self._unit * self._readings.beams.mH
        return back @ channel, direct @ back.T

    def _draws(self, y: Tensor, count: int, generator: torch.Generator | None) -> Draws:
        posterior, readings = self._posterior, self._readings
        reduced = readings.reduced(y)
        index = spread_evenly(posterior.density(reduced).softmax(1), count, generator)
        quadratic = posterior.quadratic(reduced).gather(1, index)
        scales = (self._rate + quadratic) / (self._shape + readings.free)
        u = posterior.channels(index, posterior.solved(reduced, index))
        u = u + scales.sqrt()[..., None] * posterior.deviations(index, generator)

        def normal(columns: int) -> Tensor:
            shape = *index.shape, y.shape[1], columns
            drawn = torch.randn(shape, dtype=torch.complex64, generator=generator)
            return drawn.to(y.device, COMPLEX)

        # A draw from the prior, corrected for its own readings, is one from the posterior.
        remainder = self._remainders(u).sqrt() * normal(len(self._V))
        direct = math.sqrt(readings.direct if math.isfinite(readings.direct) else 0) * normal(1)
        own = direct + remainder @ self._V + math.sqrt(readings.noise) * normal(y.shape[2])
        channel, correction = self._given(u, y[:, None] - own)
        channel, direct = self._by_antenna(channel + remainder, correction + direct[..., 0])
        return self.known.physics.physical(channel), direct

    def _is_refuted(self, y: Tensor, u: Tensor) -> Tensor:
        """Whether the readings (T,) are too strong, weak or noisy to be of such a channel."""
        readings = self._readings
        # The last bin holds the direct path, whose power varies too much to judge by.
        varying = readings.whiten[:, : max(1, y.shape[2] - 1)]
        residual = y - (readings.hop * u[:, None]) @ self._V
        read, left = (power(x @ varying).mean((1, 2)) for x in (y, residual))
        allowed = 1 + self._remainders(u).mean((1, 2)) * power(self._V @ varying).sum(0).mean()
        least = self._posterior.quadratic(readings.reduced(y)).amin(1)
        found = (least > _STRONGER * readings.free) | (read < 1 / _WEAKER)
        found |= left > _NOISIER * allowed
        if found.double().mean() > 0.5 and read.any():
            warn(
                "the readings do not fit the examples' power and noise; give them in the examples' "
                "units, and snr_db as the examples' mean power an element over the noise"
            )
        return found

    def _fit(self, y: Tensor) -> Fit:
        posterior, reduced = self._posterior, self._readings.reduced(y)
        u = posterior.mean(posterior.likeliest(reduced, _KEPT_OF_ARRAY))
        channel, direct = self._by_antenna(*self._given(u, y))
        log_nfa = -posterior.density(reduced, scale_free=True).logsumexp(1).double()
        array = self._readings.array
        return completed(
            self.known,
            self._by_antenna(y, direct)[0],
            channel,
            direct,
            log_false_alarms=log_nfa * ~self._is_refuted(y, u),
            hop=at_unit_power(array.hop.to(y))[0].expand(len(y), -1, -1),
            hop_error_db=decibels(array.remainder).to(y.real).expand(len(y)),
            sample=partial(self._draws, y),
        )

    def __call__(self, y: Tensor) -> Fit:
        y, is_valid = y.nan_to_num(0), ~y.isnan().all(2)
        if (is_valid.any(1) & ~is_valid.all(1)).any():
            raise InputError("an antenna's readings are missing; use estimator posterior")
        if (y.abs() > _LARGEST * self._unit).any():
            raise InputError("the readings are far above the examples; give them in the same units")
        parts = (self._readings.beams @ y / self._unit).split(self._size)
        return Fit.joined(list(map(self._fit, parts)))


def learned_for_link(known: Problem) -> Estimator:
    has_hop = known.learned()[0].array and known.link.names == ("antennas",)
    return LearnedArray(known) if has_hop else LearnedMixture(known)
