"""Whether a fit explains the readings better than a fit to noise would.

The number of false alarms is NFA = (sets of paths tried) x P(Beta((n - p) / 2, p / 2) <= s), for p
real parameters that leave the share s of n real readings' energy. This is the a-contrario test of
Desolneux, Moisan and Morel, Int. J. Comput. Vis. 40, 2000. A fit is trusted if its NFA is below
0.02, and it does not expect to have missed most of the channel.
"""

import math

import torch
from torch import Tensor

from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.utils import limits
from irs_torch.utils.errors import warn
from irs_torch.utils.tensors import positive

# The log NFA below which a fit is trusted.
TRUSTED = math.log(0.02)
# A fit that expects an NMSE above this is not trusted, unless its setting is good.
POOR_DB = -3.0


def warn_of_no_scatter() -> None:
    warn(
        "scatter is left out of a fit this large, so its expected loss may be too low; use at most "
        f"{limits.SCATTER_UNKNOWNS // 2} distinct settings"
    )


def log_tries(waves: Waves, paths: Tensor, link: Link = NO_LINK) -> Tensor:
    """The log of how many distinct sets of paths a search can try: two a beamwidth, per angle."""
    cells = 2**waves.surface.dims * waves.cells() * math.prod(2 * n for n in link.angle_sizes)
    return paths * math.log(cells) - torch.lgamma(paths + 1.0)


def log_beta_tail(unexplained: Tensor, numbers: Tensor | int, used: Tensor | float) -> Tensor:
    """The log probability that ``used`` real parameters, fitted to ``numbers`` real samples of
    white noise, leave at most the share ``unexplained`` of their energy.

    That share is Beta distributed; this bounds its lower tail by a geometric series.
    """
    b = torch.as_tensor(used / 2).to(unexplained).clamp(min=0.5)
    a = numbers / 2 - b
    has_spare = a > 0
    a = a.clamp(min=1e-3)
    x = unexplained.clamp(1e-30, 1 - 1e-12)
    beta = torch.lgamma(a) + torch.lgamma(b) - torch.lgamma(a + b)
    rest = 1 - x * ((a + b) / (a + 1)).clamp(min=1)
    tail = a * x.log() + b * (-x).log1p() - a.log() - beta - positive(rest).log()
    return torch.where(has_spare & (rest > 0), tail.clamp(max=0), 0)
