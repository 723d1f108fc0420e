"""The estimator for a learned prior: its posterior mean, with room for unseen paths."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.estimators.coherent.fit import PlaceFit, energy, fit
from irs_torch.estimators.coherent.paths import MaximumLikelihood
from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.interface import Fit, Knowledge
from irs_torch.model.hardware.reflection import best_reflection, likeliest_beam
from irs_torch.model.tensors import power
from irs_torch.priors.posterior import Posterior

# The most paths added to a component, the readings that each needs, and its refining steps.
_EXTRAS, _PILOTS_PER_PATH, _STEPS = 4, 4, 3
# Times 1 / readings, the log odds against one more path, beyond those of finding it at one angle
# of so many. Among few readings the evidence flatters a path, as it takes the fit as a peak.
_RELUCTANCE = 48.0
# The most components behind one estimate, times the pilots; and entries in a temporary array.
_KEPT, _BLOCK = 384, 2**21
_TABLED_PILOTS = 6


class _Guess(NamedTuple):
    """Channels (T, count, elements), and the log density (T, count) of the readings under each."""

    channels: Tensor
    log_density: Tensor


def averaged(known: Knowledge, channels: Tensor, directs: Tensor, log_density: Tensor) -> Fit:
    """The mean of guesses (T, count, elements), and the setting that serves them best.

    The channel is still that of the perfect surface, and the field and its share are left open.
    """
    weights, physical = log_density.softmax(1), known.physical(channels)
    channel, direct = ((weights + 0j)[:, None] @ channels)[:, 0], (weights * directs).sum(1)
    # The direct path acts as one more element, whose coefficient is 1.
    beam = likeliest_beam(torch.cat([physical, directs[..., None]], -1), weights).sgn().conj()
    size = (weights[:, None] @ power(physical))[:, 0].sqrt()
    reflection = best_reflection(
        beam[:, :-1] * size, beam[:, -1] * direct.abs(), known.beta, known.states
    )
    places, chance = (
        size.new_zeros(len(size), 0, known.belief.waves.dims),
        -log_density.logsumexp(1),
    )
    return Fit(
        channel, direct, places, channel[:, :0], reflection, channel[:, :0], 0 * chance, chance
    )


class LearnedMixture:
    """Averages three kinds of guess by their evidence.

    They are the mixture's components; the likeliest one with further paths, placed off the grid;
    and paths alone, as ``ml`` finds them. The last two take over where the examples mislead.
    """

    def __init__(self, known: Knowledge) -> None:
        model, receiver = known.belief.mixture, known.receiver
        if model is None:
            raise InputError("the learned estimator needs a site or example channels; give either")
        if known.noise is None:
            raise InputError("this estimator needs the noise level; give snr_db")
        self.known, self._model = known, model
        V = receiver.project(known.W.conj())
        self._free = receiver.free(V.shape[1])
        self._posterior = Posterior(model.components.to(V), model, V, self._free, known.noise)
        # With few pilots many components stay in doubt, and a table of their filters is quicker.
        is_small = V.shape[1] <= _TABLED_PILOTS and len(model.weights) * V.numel() <= 4 * _BLOCK
        self._filters = self._posterior.filters() if is_small else None
        self._extras = min(_EXTRAS, self._free // _PILOTS_PER_PATH)
        if self._extras:
            belief = replace(known.belief, paths=None)
            self._alone = MaximumLikelihood(replace(known, belief=belief, noise=None))
            self._book: Dictionary = self._alone.book

    def _evidence(self, A: Tensor, gains: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
        """The log odds of paths that leave the share ``left`` of white readings; their SNRs."""
        waves, left = self._book.waves, left.clamp(min=1e-14)
        snr = power(gains) * energy(A) * self._free / left[:, None]
        price = (1 + waves.dims / 2) * snr.log1p() + math.log(waves.cells())
        price = price + _RELUCTANCE / self._free
        return -self._free * left.log() - (price * (gains != 0)).sum(1), snr

    def _with_paths(self, y: Tensor, index: Tensor, log_density: Tensor) -> list[_Guess]:
        book, posterior, guesses = self._book, self._posterior, []
        identity = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
        whiten = torch.linalg.solve_triangular(posterior.root[index], identity, upper=False).mT
        white = (y[:, None] @ whiten)[:, 0]
        size = energy(white).sqrt().clamp(min=1e-150)[:, None]
        white, atoms = white / size, book.atoms.to(torch.complex64) @ whiten.to(torch.complex64)
        room, left = energy(atoms) + 1e-20, white

        def through(places: Tensor) -> Tensor:
            return book.exact(places) @ whiten[:, None]

        places, ridge = (
            book.points.new_zeros(len(y), 0, book.waves.dims),
            1e-6 * room.amax(1).double(),
        )
        for _ in range(self._extras):
            match = power((atoms @ left.conj().to(atoms)[..., None])[..., 0]) / room
            places = torch.cat([places, book.points[match.argmax(1), None]], 1)
            places = PlaceFit(through, book.waves, white, ridge).refine(places, _STEPS)[0]
            A = through(places)[:, :, 0]
            gains, left = fit(A, white, ridge)
            odds, snr = self._evidence(A, gains, energy(left))
            gains = gains * snr / (1 + snr)
            rest = size * (white - (gains[:, None] @ A)[:, 0])
            diffuse = posterior.means(index[:, None], rest[:, None] @ whiten.mH)
            paths = book.waves.synthesise(places, gains * size / book.scale)
            guesses.append(_Guess(diffuse + paths[:, None], (log_density + odds)[:, None]))
        return guesses

    def _paths_alone(self, y: Tensor) -> _Guess:
        found, size = self._alone.solve(y), energy(y).sqrt().clamp(min=1e-150)[:, None]
        A, gains = self._book.exact(found.places)[:, :, 0], found.gains * self._book.scale / size
        odds = self._evidence(A, gains, energy(y / size - (gains[:, None] @ A)[:, 0]))[0]
        # As likely beforehand as the white component: a user like none of the examples.
        return _Guess(
            found.channel[:, None], (odds + float(self._model.weights[-1].log()))[:, None]
        )

    def _block(self, y: Tensor, alone: _Guess | None) -> Fit:
        known, receiver, posterior = self.known, self.known.receiver, self._posterior
        varying = receiver.project(y)
        kept = posterior.guesses(varying, max(8, _KEPT // y.shape[1]))
        plain = posterior.density(varying, scale_free=True)
        # Where the scale is known too, this puts all guesses on one footing.
        density = kept.log_density - (kept.log_density.logsumexp(1) - plain.logsumexp(1))[:, None]
        if self._filters is None:
            means = posterior.means(kept.which, kept.solved)
        else:
            means = (self._filters[kept.which] * varying[:, None, :, None]).sum(2)
        guesses = [_Guess(means, density)]
        if alone:
            guesses += [*self._with_paths(varying, kept.which[:, 0], density.logsumexp(1)), alone]
        channels, density = (torch.cat(x, 1) for x in zip(*guesses, strict=True))
        directs = receiver.direct_gain(y[:, None] - channels @ known.W.conj())
        found, total = averaged(known, channels, directs, density), energy(varying)
        field = found.direct[:, None] + found.channel @ known.W.conj()
        explained = torch.where(total > 0, 1 - energy(y - field) / total, 0).clamp(min=0)
        chance, channel = found.chance * (total > 0), known.physical(found.channel)
        return found._replace(channel=channel, field=field, explained=explained, chance=chance)

    def __call__(self, y: Tensor) -> Fit:
        pilots, bins = y.shape[1], self._model.spectra.shape[1]
        widest = max(
            bins * max(8, _KEPT // pilots), self._book.atoms.numel() if self._extras else 0
        )
        alone = self._paths_alone(self.known.receiver.project(y)) if self._extras else None
        parts = torch.arange(len(y), device=y.device).split(max(1, _BLOCK // widest))
        return Fit.joined(
            [self._block(y[i], alone and _Guess(*(x[i] for x in alone))) for i in parts]
        )
