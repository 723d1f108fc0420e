"""Faults of complex readings: outliers, and a meter's slow drift.

Each is a hypothesis with prior odds, tested on leave-one-out predictions. The noise is left free in
both tests, since a fit that ignores a fault takes it for noise. Discarding a sound reading can cost
tens of dB, so a fault is accepted only at log odds above ``NEGLIGIBLE``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from irs_torch.estimators.coherent.gaussian import Gaussian
from irs_torch.estimators.search import NEGLIGIBLE
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.physics.receivers.likelihood import MOST_DRIFT, OUTLIER, drifts, log_broad
from irs_torch.utils.tensors import TINY, power

# The prior odds of drift, whose power is uniform over so many steps of 6 dB below its limit.
_DRIFTING, _DRIFT_RUNGS = 0.1, 8


class Faults(NamedTuple):
    """``errors`` (B, rows, pilots) are the readings less what the others predict of them, with
    these ``variances``. ``drift`` (B, pilots) is the meter's gain less 1, or all zeros if it is
    more likely steady; ``log_prior`` (B,) is what that and the ``outliers`` add to the evidence.
    """

    errors: Tensor
    variances: Tensor
    outliers: Tensor
    drift: Tensor
    log_prior: Tensor


def times_precision(found: Gaussian, receiver: Receiver, x: Tensor) -> Tensor:
    """Fields (B, count, pilots) of single rows, times the readings' precision and the noise."""
    x, (left, right) = receiver.project(x), found.leverage
    return found.without_scatter(x) - (x @ left.mH) @ right


def _outliers(squares: Tensor, odds: Tensor, sizes: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest set of outliers (B, n) among units of ``sizes`` readings; its log odds (B, 1).

    ``squares`` are the units' standardised errors, and ``odds`` their log density as outliers,
    times the errors' variances. The k worst are tested together, since one outlier masks the next.
    """
    worst = (squares / sizes.clamp(min=1e-9)).topk(max(1, squares.shape[1] // 4)).indices
    taken, gone, prior = (x.gather(1, worst).cumsum(1) for x in (squares, sizes, odds))
    total, count = squares.sum(1, keepdim=True), count[:, None]
    left = count - gone
    noise = (total - taken).clamp(min=1e-12 * total) / left
    gain = count * ((total / count).log() + 1) - left * (noise.log() + 1) + prior
    # Fewer readings then determine the noise.
    gain = (gain + (count / left).log() / 2).where(left >= count / 2, -math.inf)
    gain, last = gain.nan_to_num(-1, -1).max(1, keepdim=True)
    is_out = (torch.arange(worst.shape[1]).to(worst) <= last) & (gain > NEGLIGIBLE)
    return torch.zeros_like(squares).bool().scatter(1, worst, is_out), gain


def _independence(errors: Tensor) -> Tensor:
    """The share (B, 1, 1) of the rows that are independent, by how alike the pilots' errors are
    along them. Scatter from few directions or delays makes all rows err together.
    """
    x = normalize(errors, dim=1, eps=TINY)
    rows, pilots = x.any(2).sum(1).clamp(min=1), x.any(1).sum(1)
    x = x if x.shape[1] < x.shape[2] else x.mT
    alike = (power(x @ x.mH).sum((1, 2)) - pilots) / (pilots * (pilots - 1)).clamp(min=1)
    return (rows * alike).clamp(min=1).reciprocal()[:, None, None]


def _drift(
    found: Gaussian, receiver: Receiver, field: Tensor, z: Tensor, cosines: Tensor
) -> tuple[Tensor, Tensor]:
    """The drift (B, pilots) and its log prior, from the fitted field and the centred readings z."""
    shapes, count = field * cosines, found.fit.count[found.beam.owner][:, None]
    gram = shapes.conj() @ times_precision(found, receiver, shapes).mT
    values, vectors = torch.linalg.eigh(gram)
    white = found.left(z)
    along = (vectors.mH @ shapes.conj() @ white.mT).mT
    rungs = 4.0 ** -torch.arange(_DRIFT_RUNGS).to(values)
    powers = MOST_DRIFT**2 * rungs / cosines.square().mean(1).sum()
    ratios = powers[:, None] / found.noise[:, None, None]
    spread = ratios * values.clamp(min=0)[:, None]
    misfit = (found.left(z, paths_only=True).conj() * white).sum(2).real
    share = (power(along) * ratios / (1 + spread)).sum(2) / misfit
    occam = spread.log1p().sum(2) - math.log(_DRIFTING / _DRIFT_RUNGS)
    odds = (-count * (-share.clamp(max=1 - 1e-9)).log1p() - occam).nan_to_num(-math.inf)
    weights = (odds.softmax(1)[..., None] * along * ratios / (1 + spread)).sum(1, keepdim=True)
    drift = (weights @ vectors.mT @ cosines.to(weights))[:, 0]
    has_drift = odds.logsumexp(1) > NEGLIGIBLE
    return drift.where(has_drift[:, None], 0), -(odds.softmax(1) * occam).sum(1).where(has_drift, 0)


def checked(
    found: Gaussian, receiver: Receiver, y: Tensor, is_lost: Tensor, time: Tensor
) -> Faults:
    """For readings y (B, rows, pilots) that vary with a power of 1, taken at a ``time`` in [0, 1].

    A single reading may be an outlier, and so may one pilot in all rows.
    """
    z, (left, right) = receiver.project(y), found.leverage
    basis = found.atoms.modes.basis
    is_read = (~is_lost).double()
    white = found.left(z) * is_read.amax(2, True)
    precision = receiver.free(y.shape[2]) / y.shape[2] - found.shown @ power(basis).T
    precision = (precision - (left.conj() * right).sum(1).real).clamp(min=1e-12)[:, None]
    errors = white / precision
    is_read = is_read * _independence(errors * is_read)
    # The floor keeps rounding errors from counting as outliers.
    squares = (power(errors) * precision + found.fit.floor[found.beam.owner, None, None]) * is_read
    broad = log_broad(z)
    odds, rare = (broad + (math.pi / precision).log()) * is_read, math.log(OUTLIER)
    flat = (squares.flatten(1), odds.flatten(1) + rare, is_read.flatten(1))
    numbers = is_read.sum((1, 2))
    single, gain = _outliers(*flat, numbers)
    whole, more = _outliers(squares.sum(1), odds.sum(1) + rare, is_read.sum(1), numbers)
    outliers = single.view(y.shape).where((gain >= more)[..., None], whole[:, None]) & ~is_lost
    count = single.sum(1).where(gain[:, 0] >= more[:, 0], whole.sum(1))
    drift, log_prior = 0 * y[:, 0], (broad * outliers).sum((1, 2)) + rare * count
    if y.shape[1] == 1 and len(cosines := drifts(time)):
        drift, occam = _drift(found, receiver, y - errors, z, cosines)
        is_whole = ~outliers.any((1, 2))
        drift, log_prior = drift * is_whole[:, None], log_prior + occam * is_whole
    return Faults(errors, found.noise[:, None, None] / precision, outliers, drift, log_prior)


def refilled(found: Gaussian, receiver: Receiver, y: Tensor, is_lost: Tensor) -> Tensor:
    """One measurement (1, rows, pilots), with the lost readings as its others predict them."""
    modes, pilots = found.atoms.modes, y.shape[2]
    is_slot, index = is_lost[0].double().topk(int(is_lost.sum(2).max()))
    basis, pairs = modes.basis[index], is_slot[..., None] * is_slot[:, None]
    taken = receiver.direct / pilots + (basis * found.shown) @ basis.mH
    block = (1 + 1e-12) * torch.eye(index.shape[1]).to(y) - taken * pairs
    pull = found.left(receiver.project(y))[0].gather(1, index) * is_slot
    return y.scatter_add(2, index[None], -torch.linalg.solve(block.mT, pull)[None])
