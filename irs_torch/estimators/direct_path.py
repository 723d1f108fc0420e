"""Warn where a pattern cannot tell the direct path from the channel.

If some h has W^H h = 1, it reads as a direct path does. An estimator with no model of the paths
then loses that one of N dimensions, and its NMSE stops near 1 / N at any SNR. With K <= N that is
usual. With more pilots it is the pattern's own fault, such as a row of ones.
"""

import math
from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from irs_torch.estimators import is_model_free
from irs_torch.estimators.own import Choice
from irs_torch.physics.forward import Physics
from irs_torch.utils.errors import warn
from irs_torch.utils.tensors import TINY, power

# The mean square by which W^H h may miss 1; it covers a pattern stored with three decimals.
_ROUNDING = 1e-6


def _mimics_direct(W: Tensor) -> bool:
    gram = W @ W.mH
    gram.diagonal().add_(1e-10 * gram.diagonal().real.mean() + TINY)
    return bool(power(W.mH @ torch.linalg.solve(gram, W.sum(1)) - 1).mean() < _ROUNDING)


def check_direct_path(
    patterns: Mapping[str, Tensor], physics: Physics, estimators: Iterable[Choice]
) -> None:
    """With fewer pilots than elements an estimator needs a model anyway, so nothing is said."""
    if not physics.receiver.direct:
        return
    groups, names = physics.hardware.groups, []
    needs_all = any(map(is_model_free, estimators))
    for name, W in patterns.items():
        W = groups.firsts(W.detach(), 0) if groups else W.detach()
        controls, pilots = W.shape
        if pilots >= controls + (not needs_all) and _mimics_direct(W):
            names.append(name)
    if names:
        warn(
            f"{', '.join(names)} cannot separate the direct path from the channel, so least "
            f"squares stops near an NMSE of {-10 * math.log10(controls):.0f} dB at any SNR; use "
            f"the baseline dft with over {controls} pilots, or direct none if that path is blocked"
        )
