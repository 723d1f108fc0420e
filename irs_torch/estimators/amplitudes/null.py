"""The evidence that the surface has no part in the readings, which trust is judged against.

The readings are then a constant plus white noise plus slow drift: a stationary Gaussian series,
whose cosine coefficients are independent with variances s (1 + r f_j) (Whittle's likelihood). The
shape f is a power law or a low pass; s, r and f are fitted. They are tried as they are, and in dB.
"""

import math

import torch
from torch import Tensor

from irs_torch.estimators.amplitudes.hypotheses import Outcome, log_occam
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.model.tensors import squared
from irs_torch.receivers.likelihood import MOST_DRIFT, Likelihood

# The widths of the low passes, and the ratios r that are tried.
_BANDS = (1, 2, 4, 8, 16, 32)
_RATIOS = 4.0 ** torch.arange(15, dtype=torch.float64)


def _cosine_powers(x: Tensor) -> Tensor:
    """The squared orthonormal DCT coefficients of series (..., K), but for the mean."""
    count = x.shape[-1]
    return squared(torch.fft.rfft(torch.cat([x, x.flip(-1)], -1))[..., 1:count]) / (2 * count)


def _evidences(x: Tensor, is_used: Tensor, level: Tensor) -> Tensor:
    """For series (T, K), the log evidence (2, T) of white noise and of the best drift.

    ``level`` (T,) is their power, and the prior variance of their mean.
    """
    count, x = is_used.sum(1).clamp(min=2), x.where(is_used, math.nan)
    x = (x - x.nanmean(-1, keepdim=True)).nan_to_num(0)
    # A gap is the mean to white noise, but to drift it is the reading before it.
    time = torch.arange(x.shape[1], device=x.device)
    latest = time.where(is_used, is_used.long().argmax(1, keepdim=True)).cummax(1).values
    white = _cosine_powers(x).sum(1, keepdim=True)
    powers = _cosine_powers(x.gather(1, latest)) * (count / len(time))[:, None]
    order = torch.arange(1, x.shape[1]).to(powers)
    shapes = torch.stack([order**-2, order**-4, *((order <= n).to(order) for n in _BANDS)])
    drifts = (_RATIOS.to(order)[:, None, None] * shapes).flatten(0, 1)
    spectra = 1 + torch.cat([0 * order[None], drifts])
    numbers = (count - 1)[:, None].to(powers)
    noise = (torch.cat([white, powers @ spectra[1:].reciprocal().T], 1) / numbers).clamp(min=1e-30)
    evidence = -(numbers * (1 + (2 * math.pi * noise).log()) + spectra.log().sum(1)) / 2
    evidence = evidence + log_occam(numbers) + log_occam((1 - spectra.reciprocal()).sum(1))
    evidence = evidence - (2 * math.pi * level * count).log()[:, None] / 2
    is_slight = noise * (spectra - 1).mean(1) <= MOST_DRIFT**2 * level[:, None]
    return torch.stack([evidence[:, 0], evidence.where(is_slight, -math.inf).amax(1)])


def null_evidence(law: Likelihood, readings: Readings, best: Outcome) -> tuple[Tensor, Tensor]:
    """Its log (T,), and how much of that it owes to drift.

    Outliers and bounds count as they do under each measurement's ``best`` hypothesis.
    """
    y = readings.y
    if y.shape[1] < 3:
        return best.evidence, torch.zeros_like(best.evidence)
    is_used = ~law.exact(y).isnan() & (best.inlier >= 0.5)
    in_db = _evidences(y.log(), is_used, 1 + 0 * readings.level) - y.log().where(is_used, 0).sum(1)
    found = _evidences(y, is_used, readings.level).maximum(in_db)
    white, drifting = found + best.log_density.where(~is_used, 0).sum(1)
    return drifting, drifting - white
