"""Does a meter clip? Its readings then pile up at the highest value (docs/reference/estimators.md).

Let n different settings read the highest value, and m readings lie within g of the meter's steps
below it. Without clipping, the density hardly changes over those g + 1 bins, so n - 1 is binomial,
of n - 1 + m draws at w / (g + w), for the top bin's weight w. The meter clips if n is improbable
under every such window.
"""

import numpy as np
import torch
from torch import Tensor

from irs_torch.utils.tensors import unit_rows

# The false-alarm rate of the test, and the fewest and most settings at the top that it counts.
_FALSE_ALARMS, _FEWEST_TIES, _MOST_TIES = 0.01, 3, 1024
# Settings that correlate by this much may well read the same, and count as one.
_ALIKE = 0.9
# Readings that span fewer steps than this pile up anyway.
_FEWEST_STEPS = 5
# A search's readings crowd within about this of the best level, so a wider top bin weighs more.
_FINE_DB = 0.25
# A step divides the least gap between two readings up to so often, and all others to this share.
_DIVISORS, _TOLERANCE = 32, 0.05


def _steps(levels: np.ndarray) -> np.ndarray:
    """How many steps each of some falling levels lies below the first, on the coarsest lattice."""
    gaps = -np.diff(levels)
    counts = np.arange(1, _DIVISORS + 1)[:, None] * gaps / gaps.min()
    fits = (abs(counts - counts.round()) < _TOLERANCE).all(1)
    return np.asarray(counts[fits.argmax() if fits.any() else -1].round().cumsum())


def _piles_up(amplitudes: np.ndarray, ties: int) -> bool:
    from scipy.special import bdtrc

    levels, counts = (x[::-1] for x in np.unique(amplitudes, return_counts=True))
    if len(levels) < 3:
        return False
    # A meter's steps are even in dB, in amplitude or in power.
    g = min(map(_steps, (np.log(levels), levels, levels**2)), key=lambda x: x[-1])
    m = counts[1:].cumsum()
    w = max(1, 20 * np.log10(levels[0] / levels[1]) / g[0] / _FINE_DB)
    p = bdtrc(ties - 2, ties - 1 + m, w / (g + w))
    return bool(g[-1] >= _FEWEST_STEPS and p[m > 1].max() < _FALSE_ALARMS)


def with_ceilings(y: Tensor, W: Tensor) -> Tensor:
    """Marked amplitudes (..., pilots), with each measurement's highest marked too if it clips."""
    flat = y.reshape(-1, y.shape[-1])
    is_top = (flat == flat.nan_to_num(0).amax(1, keepdim=True)) & (flat > 0)
    is_clipped = torch.zeros_like(is_top)
    for row in (is_top.sum(1) >= _FEWEST_TIES).nonzero()[:, 0].tolist():
        tied = unit_rows(W.detach().T[is_top[row].to(W.device)][:_MOST_TIES])
        ties = int((~((tied @ tied.mH).real > _ALIKE).tril(-1).any(1)).sum())
        if ties >= _FEWEST_TIES and _piles_up(flat[row, flat[row] > 0].numpy(force=True), ties):
            is_clipped[row] = is_top[row]
    return y.where(~is_clipped.view(y.shape), -y)
