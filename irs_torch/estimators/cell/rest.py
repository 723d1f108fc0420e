"""What a product leaves of each user's readings, fitted as a white channel in noise.

A true product leaves noise alone. So this shows outliers, the error of a known hop, and users who
may not pass through the hop at all.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.coherent import faults
from irs_torch.estimators.coherent.gaussian import Gaussian
from irs_torch.estimators.coherent.modes import Modes
from irs_torch.estimators.coherent.paths import Pilots
from irs_torch.estimators.interface import Knowledge
from irs_torch.estimators.rows import by_pilots
from irs_torch.physics.propagation.link import Link
from irs_torch.utils.tensors import filled, positive, power

# The standard deviations from which readings count as coming from a few directions.
_DEVIATIONS = 6.0


class White(NamedTuple):
    """For each user: the channel on the likeliest rung, and its expected error energy; that error
    over all rungs; the log odds against noise alone; and the outliers.
    """

    channel: Tensor
    variance: Tensor
    expected: Tensor
    log_odds: Tensor
    outliers: Tensor


def white_channels(known: Knowledge, y: Tensor) -> White:
    """From readings (users, antennas, pilots)."""
    parts, rows = [], Link(("snapshots",), y.shape[1:2])
    for users, is_kept in by_pilots(y):
        own, pilots = y[users][..., is_kept], replace(known, W=known.W[:, is_kept])
        fit, scale = Pilots(pilots.with_physics(link=rows), True).fit(
            own.where(own.isnan().all(2, True), filled(own))
        )
        found = Gaussian(fit, fit.empty().mapped(lambda x: x[:, 0]))
        logs, noises, modes = found.solved.log_joint, found.solved.noises, fit.atoms.modes
        # A level's expected error is at most its own power.
        beyond = (
            logs.softmax(1) * (noises * modes.ratios - found.level[:, None]).clamp(min=0)
        ).sum(1)
        variance, unit = found.variance() * scale**2, positive(scale)[:, None, None]
        outliers = torch.zeros_like(y[users].real).bool()
        outliers[..., is_kept] = faults.checked(
            found, known.receiver, filled(own) / unit, own.isnan(), scale[:0]
        ).outliers
        expected = variance + beyond * scale**2 * found.mean[0].numel()
        odds = (logs.logsumexp(1) - fit.null) * (scale > 0)
        parts.append((users, found.mean * unit, variance, expected, odds, outliers))
    order, *values = map(torch.cat, zip(*parts, strict=True))
    return White(*(x[order.argsort()] for x in values))


def is_directed(known: Knowledge, residual: Tensor) -> Tensor:
    """Whether (T,) residuals (T, antennas, pilots) lie in a few directions, as neither noise nor
    white scatter would.
    """
    z, project = known.receiver.project(filled(residual)), known.receiver.project
    modes = Modes.of(project(known.W.conj()).T)
    as_noise = _is_aspherical(z, known.receiver.free(z.shape[2]))
    return as_noise & _is_aspherical(z @ modes.basis * modes.values.rsqrt(), len(modes.values))


def _is_aspherical(wide: Tensor, n: int) -> Tensor:
    """John's test on R (T, m, ...) of rank up to n, by q = tr S^2 / (tr S)^2 for S = R^H R."""
    m = wide.shape[1]
    wide = wide if m <= n else wide.mT
    q = power(wide @ wide.mH).sum((1, 2)) / power(wide).sum((1, 2)).square()
    variance = 2 * (m * m - 1) * (n * n - 1) / ((m * n + 1) ** 2 * (m * n + 2) * (m * n + 3))
    return q - (m + n) / (m * n + 1) > _DEVIATIONS * variance**0.5 + 1e-9
