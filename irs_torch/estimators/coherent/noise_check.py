"""Check a stated noise level against the readings, which may be in other units than it is.

At the right level, |residual|^2 / noise is a sum of n unit exponentials. It lies as far out as r n
with probability at most exp(n (1 + log r - r)), which is Chernoff's bound.

LMMSE takes the level as relative to its prior's power, and so has a check of its own.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators import build, trust
from irs_torch.estimators.interface import Fit, Knowledge, posterior_of
from irs_torch.estimators.own import Choice
from irs_torch.model.propagation.link import NO_LINK
from irs_torch.model.tensors import power

# Measurements that are fitted again to check on all.
_PROBES = 8
# A level within this factor of the truth does no harm. Where weak paths fill the residual, only
# a far larger excess says anything about the units.
_TOLERANCE, _DIFFUSE_EXCESS = 4.0, 100.0
# Readings this far above the stated noise are fitted well, even if it is too high.
_HIGH_SNR = 30.0
# The log probability of rejecting a correct level.
_FALSE_ALARM = math.log(1e-4)
# Less of the channel than this outside its paths is more likely a slip of units than a room.
_LEAST_SCATTER = 0.01
# Readings with less than this share of the prior's power are in units of their own.
_OTHER_UNITS = 1e-5
# The effort of a search that must cost little beside a linear filter.
_NARROW = 4
# The SNRs that LMMSE's is tried against, in dB; how far off it may be; and the log-likelihood ratio
# from which that counts, which is large since few paths are far from Gaussian.
_SNRS, _SNR_TOLERANCE, _DECISIVE = (-60, 120, 61), 10, 12.0


def _residuals(y: Tensor, fit: Fit, known: Knowledge) -> tuple[Tensor, Tensor]:
    """Each fit's residual in stated noise variances, and the number that a right one leaves."""
    assert known.noise is not None
    used = (fit.gains != 0).sum(1) * (1 + known.belief.waves.dims / 2)
    return power(y - fit.field).sum(-1) / known.noise, known.receiver.free(y.shape[1]) - used


def _log_tail(total: Tensor, count: Tensor) -> Tensor:
    """Chernoff's bound on a sum of ``count`` unit exponentials lying as far out as ``total``."""
    ratio = (total / count).clamp(min=1e-300)
    return count * (ratio.log() + 1 - ratio)


def contradiction(y: Tensor, fit: Fit, name: Choice, known: Knowledge) -> float | None:
    """The noise variance that y shows, if it rules out the one with which ``fit`` was made."""
    if known.noise is None or not fit.gains.shape[1]:
        return None
    energy = power(known.receiver.project(y)).sum(-1) / known.noise
    rows = energy.nonzero()[:, 0]
    if not len(rows):
        return None
    rows = rows[:: math.ceil(len(rows) / _PROBES)]
    y = y[rows]
    energy = energy[rows]
    fit = Fit(*(x[rows] for x in fit))
    excess = _DIFFUSE_EXCESS if known.belief.diffuse else _TOLERANCE
    allows_scatter = name == "posterior"
    if allows_scatter:
        # Scatter can take up any residual, so the level is judged on the paths alone.
        name, excess = "ml", _DIFFUSE_EXCESS
        paths = known.belief.waves.synthesise(fit.places, fit.gains) @ known.W.conj()
        fit = fit._replace(field=paths + known.receiver.direct_gain(y - paths)[:, None])
    if name != "ml":
        # A greedy fit may leave anything.
        excess = math.inf
    # Over half of the probes must agree, so each may be wrong more often.
    majority = math.ceil((len(rows) + 1) / 2)
    threshold = min(_FALSE_ALARM / majority - math.log(2) * (len(rows) > 1), -2)

    def is_off(total: Tensor, count: Tensor, slack: Tensor | float) -> Tensor:
        ratio = total / count.clamp(min=0.5)
        tail = _log_tail(total, count.clamp(min=0.5))
        too_low = (ratio < 1 / _TOLERANCE) & (tail + slack < threshold)
        return (count >= 0.5) & (too_low | ((ratio > excess) & (tail < threshold)))

    def most(votes: Tensor) -> bool:
        return 2 * int(votes.sum()) > len(votes)

    free = torch.full_like(energy, known.receiver.free(y.shape[1]))
    is_silent = most(is_off(energy, free, 0) & (energy < free))
    # Too high a level shrinks the fit and cuts its search short, so a weak fit proves nothing.
    is_weak = most((fit.log_false_alarms > trust.TRUSTED) & (energy < _HIGH_SNR * free))
    if not (is_silent or is_weak or most(is_off(*_residuals(y, fit, known), 0))):
        return None
    fit = build(name, replace(known, noise=None))(y)
    total, spare = _residuals(y, fit, known)
    # A search finds wrong paths that leave less than the noise, unless the fit is trusted.
    tries = trust.log_tries(known.belief.waves, (fit.gains != 0).sum(1).to(total))
    tries = tries * (fit.log_false_alarms > trust.TRUSTED)
    if not (is_silent or most(is_off(total, spare, tries))):
        return None
    ratio = float((total / spare.clamp(min=0.5)).median())
    if allows_scatter and ratio > 1:
        # What the paths leave is no contradiction if there is scatter to explain it.
        found = posterior_of(build("posterior", replace(known, noise=None)), y)
        if most(found.scatter > _LEAST_SCATTER):
            return None
    return ratio * known.noise


def _from_paths(y: Tensor, known: Knowledge) -> float:
    """The readings' signal over their noise, at least, where a fit of paths surely shows it."""
    alone = replace(known, noise=None, effort=_NARROW).with_physics(link=NO_LINK)
    if not (paths := min(known.belief.paths or 1, alone.most_paths(y.shape[1] - 1))):
        return 0.0
    fit = build("ml", alone.with_paths(paths))(y[:: math.ceil(len(y) / _PROBES)])
    explained = fit.explained.where(fit.log_false_alarms < _FALSE_ALARM, 0).quantile(0.5)
    return float(explained / (1 - explained).clamp(min=1e-12))


def lmmse_contradiction(y: Tensor, known: Knowledge) -> str:
    """How readings (T, K) contradict the SNR that LMMSE was given, or "" if they do not.

    Their scale is free. But each eigenvector of W^H C W holds its eigenvalue plus the noise, so
    wherever those eigenvalues differ, the shares of the energy show the SNR.
    """
    assert known.noise is not None
    V, free = known.receiver.project(known.W), known.receiver.free(y.shape[1])
    values, basis = torch.linalg.eigh(V.mH @ known.belief.covariance().to(V.device) @ V)
    values, basis = values[len(values) - free :].clamp(min=0), basis[:, len(values) - free :]
    energies = power(known.receiver.project(y) @ basis.conj())
    energies = energies[energies.sum(1) > 0]
    if not energies.numel() or not values.any():
        return ""
    level, signal = float(energies.mean()), float(values.mean())
    if known.noise / _TOLERANCE < level < _OTHER_UNITS * signal:
        return "it looks like -10 log10 of the noise variance in the units of y"
    # Where the stated noise is the stronger, LMMSE shrinks the channel away.
    if signal < known.noise and _from_paths(y, known) > _HIGH_SNR * signal / known.noise:
        return "a few paths explain far more of them than that allows"
    snrs = torch.linspace(*_SNRS).to(values)
    noises = pad(10 ** (-snrs / 10), (1, 0), value=known.noise)
    variances = values + noises[:, None] + 1e-12 * signal
    likelihood = -free * (energies @ variances.reciprocal().T).log() - variances.log().sum(1)
    ratios = (likelihood[:, 1:] - likelihood[:, :1]).sum(0)
    # Only an SNR far from all that fit about as well as the best is ruled out.
    fitting = snrs[ratios > ratios.max() - _DECISIVE]
    stated = -10 * math.log10(known.noise)
    if ratios.max() < _DECISIVE or (fitting - stated).abs().min() < _SNR_TOLERANCE:
        return ""
    low, high = float(fitting.min()), float(fitting.max())
    return (
        f"they show at least {low:.0f} dB" if stated < low else f"they show at most {high:.0f} dB"
    )
