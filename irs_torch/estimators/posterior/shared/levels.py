"""How much scatter a link's residual holds in each beam of its antennas and each delay.

In bin b, mode j of the scatter's covariance has the variance level_b lambda_j + noise. The levels
are drawn from a distribution on a ladder, which EM fits together with the noise: nonparametric
empirical Bayes (Laird, J. Am. Stat. Assoc. 73, 1978). Most bins of a real room hold none.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The lowest rung in octaves below the mean power, the steps, and the share first taken as noise.
_LOWEST, _STEPS, _FIRST_NOISE = 8, 20, 0.3


class Levels(NamedTuple):
    """The log evidence and the noise (T,); and by bin, the mean level (T, B) and the Wiener gain
    on each mode (T, B, modes).
    """

    evidence: Tensor
    noise: Tensor
    levels: Tensor
    gains: Tensor


def fit_levels(powers: Tensor, eigenvalues: Tensor, counts: Tensor, noise: Tensor | None) -> Levels:
    """``powers`` (T, B, modes) are sums of ``counts`` (modes,) squares each, with a mean of 1.

    ``noise`` (T,) is kept if it is given.
    """
    bins = powers.shape[1]
    ladder = 2 ** torch.arange(-_LOWEST - 1, math.log2(bins) + 2).to(powers)
    ladder[0] = 0
    signal = ladder[:, None] * eigenvalues
    prior = powers.new_full((len(powers), 1, len(ladder)), 1 / len(ladder))
    variance = powers.new_full((len(powers),), _FIRST_NOISE) if noise is None else noise
    for step in range(_STEPS + 1):
        precision = (signal + variance[:, None, None]).reciprocal()
        logs = prior.log() + (precision.log() @ counts)[:, None] - powers @ precision.mT
        shares = logs.softmax(-1)
        if step == _STEPS:
            break
        prior = shares.mean(1, keepdim=True)
        if noise is None:
            squares = (shares.mT @ powers * precision.square()).sum((1, 2))
            expected = bins * (prior[:, 0] * (precision @ counts)).sum(1)
            variance = (variance * squares / expected).clamp(min=1e-12)
    return Levels(
        logs.logsumexp(-1).sum(1), variance, shares @ ladder, shares @ (signal * precision)
    )
