"""The learned estimator for an array whose hop the examples share (docs/reference/users.md).

``priors.arrays.readings`` gives the posterior of the user's own hop u. Given u, the remainder E and
the direct paths are Gaussian. In each beam, with the residual z = y - G diag(u) V, its covariance
N, and the remainder's power scaled by that of u,

    e = remainder z N^-1 V^H        d = the mean over the pilots of z - e V - noise z N^-1

Readings must be in the examples' own units.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from irs_torch.channels.mixture.array import ArrayReadings
from irs_torch.estimators.decisions import completed
from irs_torch.estimators.interface import Estimator, Fit, Knowledge
from irs_torch.estimators.learned.mixture import LearnedMixture
from irs_torch.physics.forward import Draws
from irs_torch.physics.posterior import spread_evenly
from irs_torch.physics.propagation.hop import at_unit_power
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.tensors import CACHED, COMPLEX, decibels, per_block, power

# The components behind a mean.
_KEPT = 64
# The model is refuted by a residual, or by readings, whose power is off by these factors.
_NOISIER, _STRONGER, _WEAKER = 4.0, 20.0, 1e3
# Over the examples, this size would overflow single precision.
_LARGEST = 1e9


class LearnedArray:
    """Takes complex readings (T, antennas, pilots). Its methods see them by beam, normalised."""

    def __init__(self, known: Knowledge) -> None:
        model = known.belief.mixture
        assert model and model.array and known.noise is not None
        if (antennas := len(model.array.hop)) != known.link.rows:
            raise InputError(
                f"the examples had {antennas} antennas, not {known.link.rows}; "
                "give readings of them all, or use estimator posterior"
            )
        self.known, self._V = known, known.W.conj().resolve_conj()
        self._shape, self._rate, self._unit = model.scale.tolist()
        readings = ArrayReadings(model.array, self._V, known.noise, known.receiver.direct)
        model = replace(model, scale=model.scale.new_tensor([self._shape, self._rate, 1]))
        self._readings = readings
        self._posterior = readings.posterior(model, torch.arange(len(model.weights)), model.weights)
        seen = self._V @ readings.whiten
        values, vectors = torch.linalg.eigh(seen.mH @ seen)
        # N^-1 is _modes diag(1 / (1 + remainder x _values)) _modes^H.
        self._values, self._modes = values.clamp(min=0), readings.whiten @ vectors
        self._size = per_block(_KEPT * max(model.spectra.shape[1], readings.free**2), CACHED)

    def _remainders(self, u: Tensor) -> Tensor:
        """The power (..., beams, 1) of E beside own hops (..., elements)."""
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
        found = (
            (least > _STRONGER * readings.free) | (read < 1 / _WEAKER) | (left > _NOISIER * allowed)
        )
        if found.double().mean() > 0.5 and read.any():
            warn(
                "the readings do not fit the examples' power and noise; give them in the examples' "
                "units, and snr_db as the examples' mean power an element over the noise"
            )
        return found

    def _fit(self, y: Tensor) -> Fit:
        posterior, reduced = self._posterior, self._readings.reduced(y)
        u = posterior.mean(posterior.likeliest(reduced, _KEPT))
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


def learned_for_link(known: Knowledge) -> Estimator:
    has_hop = known.learned()[0].array and known.link.names == ("antennas",)
    return LearnedArray(known) if has_hop else LearnedMixture(known)
