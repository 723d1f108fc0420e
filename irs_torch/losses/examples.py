"""Losses under a prior learned from a site or from example channels (docs/reference/designs.md).

``SiteLoss`` is the LMMSE error 1 - tr(C W S^-1 W^H C) / tr C, for h ~ CN(0, C) and
S = W^H C W + noise I (Kay, Estimation Theory, 1993, chapter 12). ``LearnedLoss`` is the error of
the mixture's posterior mean, E |E[h | y] - h|^2 / E |h|^2, on fresh h and noise at each step.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from irs_torch.channels.mixture.array import READINGS, ArrayReadings
from irs_torch.channels.mixture.learning import Learned
from irs_torch.channels.mixture.posterior import ConditionedMixture
from irs_torch.optim.loss import PatternLoss
from irs_torch.physics.propagation.scatter import Lattice
from irs_torch.physics.receivers.interface import COHERENT, Receiver
from irs_torch.utils.names import RATE_GOALS
from irs_torch.utils.tensors import REAL, Device, linear_snr, power, stream

# How many of the mixture's components the site loss samples.
ZONES = 24
# A step sees a random part of the components: as many as this much work buys, within these limits.
_WORK, _FEWEST, _MOST = 2**27, 192, 512
# Likewise its draws; the work is that of their means, over the bins of the spectra.
_DRAW_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 2**17, 64, 256
# The components that each draw's posterior keeps, times the pilots, and the fewest.
_KEPT, _FEWEST_KEPT = 96, 6
# Up to this many entries in all components' filters, none is left out.
_DENSE = 2**20
# Those steps are cheap, and their losses have many shallow minima, so they get more.
_STEPS, _DENSE_STEPS = 250, 600
_VALIDATION_BATCHES = 4


class SiteLoss(PatternLoss):
    """The LMMSE channel NMSE (linear) at a site, the direct path unknown.

    The share ``zone_weight`` of the loss is the error once the user's component is known, which the
    mixture estimator approaches. The rest is the error under the whole site's covariance, which
    keeps the components apart and the pattern good for a plain LMMSE receiver.
    """

    def __init__(
        self,
        learned: Learned,
        snr_db: float,
        zone_weight: float,
        device: Device = None,
        receiver: Receiver = COHERENT,
    ) -> None:
        super().__init__(device)
        model, (zones, shares) = learned.model, learned.subset(ZONES, stream(0, "zones"))
        self._receiver, self._lattice = receiver, Lattice(model.surface)
        # A site has no channel vectors, so its components are spectra alone.
        spectra = model.components.spectra
        self._spectra = torch.cat([(model.weights @ spectra)[None], spectra[zones]]).to(
            device, REAL
        )
        weights = torch.cat([shares.new_tensor([1 - zone_weight]), zone_weight * shares])
        self._weights = weights.to(self._spectra)
        traces = model.surface.elements * self._spectra.sum(1)
        self._total = float(self._weights @ traces)
        # The floor keeps S definite, whatever the spectra's rounding.
        self._noise = max(1 / linear_snr(snr_db), 1e-7 * self._total)

    def at(self, W: Tensor, step: int) -> Tensor:
        V = self._receiver.project(W.to(self._spectra.device) + 0j).T
        cross = self._lattice.synthesise(
            self._lattice.atoms(V.conj()).conj() * self._spectra[:, None]
        )
        S = cross @ V.mH + self._noise * torch.eye(len(V)).to(cross)
        # Not linalg.solve, whose forward derivative torch differentiates wrongly.
        gains = (torch.linalg.inv(S) * (cross @ cross.mH).mT).sum((1, 2)).real
        return 1 - self._weights @ gains / self._total


def _lost_energy(weights: Tensor, along: Tensor, sizes: Tensor, h: Tensor) -> Tensor:
    """The energy lost by aiming at a hypothesis drawn from the posterior.

    The best beam would do better, but it is discontinuous in W, so its gradient misleads.
    """
    captured = (weights * power(along)).sum(1) / ((weights * sizes).sum(1) + 1e-20)
    return power(h).sum(-1) - captured


class LearnedLoss(PatternLoss):
    """The channel NMSE; or the share that is lost of the received power, or of a user's rate.

    ``data_snr`` is that of one user's stream through a channel of energy 1, for the goals of rate.

    Each draw is an example, with new phases where its paths are known, tilted as its component is.
    Single precision is enough, since the draws are far noisier.
    """

    is_noisy = True

    def __init__(
        self,
        learned: Learned,
        receiver: Receiver,
        calibrated: Callable[[Tensor], Tensor],
        snr_db: float,
        goal: str,
        seed: int,
        device: Device,
        data_snr: float = 1.0,
    ) -> None:
        super().__init__(device)
        self._learned, self._receiver, self._goal = learned, receiver, goal
        self._noise = 1 / linear_snr(snr_db)
        self._seed, self._data_snr = seed, data_snr
        self._calibrated, self._components = calibrated, learned.model.components

    def on(self, W: Tensor, generator: torch.Generator) -> Tensor:
        receiver, model = self._receiver, self._learned.model
        V = self._calibrated(W).to(self.like.device, torch.complex64).conj()
        count = self._readings(W.shape[1])
        picked, shares = self._learned.subset(self._count(count), generator)
        draws = max(_FEWEST_DRAWS, min(_MOST_DRAWS, _DRAW_WORK // model.spectra.shape[1]))
        h, importance = self._learned.draw(picked, shares, draws, generator)
        noise = torch.randn(draws, count, dtype=h.dtype, generator=generator).to(V)
        h, importance = h.to(V), importance.to(V.device)
        if model.array:
            readings = ArrayReadings(model.array, V, self._noise, receiver.direct)
            y = h @ readings.V + noise * readings.V.any(0)
            posterior = readings.posterior(model, picked, shares)
        else:
            V = receiver.project(V)
            y = h @ V + math.sqrt(self._noise) * receiver.project(noise)
            parts = self._components.pick(picked)._replace(log_weights=shares.log())
            posterior = ConditionedMixture(parts.to(V), model, V, receiver.free(count), self._noise)
        lost = (self._over_all if self._is_dense(count) else self._over_best)(posterior, y, h)
        ideal = power(h).sum(-1)
        if self._goal in RATE_GOALS:
            ideal, got = ((self._data_snr * x.clamp(min=0)).log1p() for x in (ideal, ideal - lost))
            # The lowest rate is a weak user's, so there each user's share of the rate counts alike.
            importance = importance / (ideal + 1e-30) if self._goal == "min_rate" else importance
            lost = ideal - got
        return ((importance * lost).sum() / (importance * ideal).sum()).double()

    def _readings(self, pilots: int) -> int:
        array = self._learned.model.array
        return pilots * array.beams_used(pilots, READINGS) if array else pilots

    def _is_dense(self, readings: int) -> bool:
        return self._count(readings) * readings * self._components.spectra.shape[1] <= _DENSE

    def _count(self, readings: int) -> int:
        count, size = self._components.spectra.shape
        return min(count, max(_FEWEST, min(_MOST, _WORK // (size * readings**2))))

    def schedule(self, start: Tensor) -> tuple[int, float]:
        # At a small loss the gradient is heavy-tailed, so a high rate would undo a good start.
        steps = _DENSE_STEPS if self._is_dense(self._readings(start.shape[1])) else _STEPS
        return steps, 2 * float(self.validation(start)) ** (1 / 3)

    def _over_best(self, posterior: ConditionedMixture, y: Tensor, h: Tensor) -> Tensor:
        """The energy lost in each draw."""
        likeliest = posterior.likeliest(y, max(_FEWEST_KEPT, _KEPT // y.shape[1]))
        if self._goal == "error":
            return power(posterior.mean(likeliest) - h).sum(-1)
        means = posterior.channels(likeliest.which, likeliest.solved)
        along = (means.conj() @ h[..., None])[..., 0]
        return _lost_energy(likeliest.log_density.softmax(1), along, power(means).sum(-1), h)

    def _over_all(self, posterior: ConditionedMixture, y: Tensor, h: Tensor) -> Tensor:
        """Few pilots leave many components probable, and then one product with all is quicker."""
        weights = posterior.density(y).softmax(1)
        filters, y = posterior.filters(), posterior.extended(y)
        if self._goal == "error":
            mean = (weights[..., None] * y[:, None]).flatten(1) @ filters.flatten(0, 1)
            return power(mean - h).sum(-1)
        along = (h @ filters.flatten(0, 1).mH).unflatten(1, filters.shape[:2])
        pairs = (y[:, :, None] * y.conj()[:, None]).flatten(1)
        sizes = (pairs @ (filters @ filters.mH).flatten(1).T).real
        return _lost_energy(weights, (along * y.conj()[:, None]).sum(-1), sizes, h)

    def at(self, W: Tensor, step: int) -> Tensor:
        return self.on(W, stream(self._seed, f"training step {step}"))

    def validation(self, W: Tensor) -> Tensor:
        generator = stream(self._seed, "validation draws")
        return torch.stack([self.on(W, generator) for _ in range(_VALIDATION_BATCHES)]).mean()
