"""The evidence that the surface has no part in the readings, which trust is judged against.

The readings are then a constant plus white noise plus slow drift: a stationary Gaussian series,
whose cosine coefficients are independent with variances s (1 + r / j^p) (Whittle's likelihood).
The drift is a random walk or its integral, p = 2 or 4, and s and r are fitted.
"""

import math

import torch
from torch import Tensor

from irs_torch.estimators.amplitudes.hypotheses import log_occam
from irs_torch.physics.receivers.likelihood import MOST_DRIFT
from irs_torch.utils.tensors import positive, squared

RATIOS = torch.logspace(0, 9, 16, dtype=torch.float64)


def null_evidence(y: Tensor) -> tuple[Tensor, Tensor]:
    """Its log (T,), and how much of that is owed to drift. In y (T, K), NaN is left out."""
    is_used, level = ~y.isnan(), y.square().nanmean(1, keepdim=True)
    count, time = is_used.sum(1, keepdim=True).clamp(min=2), torch.arange(y.shape[1]).to(y.device)
    # A gap is taken as the reading before it.
    x = y.gather(1, time.where(is_used, is_used.long().argmax(1, keepdim=True)).cummax(1).values)
    powers = (
        squared(torch.fft.rfft(torch.cat([x, x.flip(1)], 1))[:, 1:-1])
        * count
        / (2 * len(time) ** 2)
    )
    shapes = time[1:].to(y) ** -2
    drifts = (RATIOS.to(y)[:, None, None] * torch.stack([shapes, shapes**2])).flatten(0, 1)
    spectra, numbers = 1 + torch.cat([0 * shapes[None], drifts]), (count - 1).to(y)
    noise = positive(powers @ spectra.reciprocal().T / numbers)
    evidence = -(numbers * (1 + (2 * math.pi * noise).log()) + spectra.log().sum(1)) / 2
    evidence += log_occam(numbers) + log_occam((1 - spectra.reciprocal()).sum(1))
    # The mean's prior variance is the readings' power.
    evidence -= (2 * math.pi * level * count).log() / 2
    is_allowed = noise * (spectra - 1).mean(1) <= MOST_DRIFT**2 * level
    best = evidence.where(is_allowed, -math.inf).amax(1)
    return best, best - evidence[:, 0]
