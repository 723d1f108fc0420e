"""Linear estimators for y = W^H h + n, with the direct path projected out of y and W.

Least squares is pinv(W^H) y. For h ~ CN(0, C), LMMSE is C W (W^H C W + noise I)^-1 y (Kay,
Estimation Theory, 1993, chapter 12).
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators import trust
from irs_torch.estimators.coherent.posterior import PathsAndScatter
from irs_torch.estimators.decisions import completed
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.physics.propagation.link import NO_LINK
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, warn, whole
from irs_torch.utils.tensors import filled, power

# The rows that an SNR is checked on, and the factor by which the noise's share may be off.
_PROBES, _TOLERANCE = 8, 10


class LeastSquares:
    """The channel of least norm that explains the measurements."""

    def __init__(self, known: Problem) -> None:
        self.known, V = known, known.receiver.project(known.W.conj())
        self._filter = torch.linalg.pinv(V, atol=1e-10, rtol=1e-12)

    def __call__(self, y: Tensor) -> Fit:
        known, (elements, pilots) = self.known, self.known.W.shape
        fit = completed(
            known, y[:, None], known.receiver.project(filled(y))[:, None] @ self._filter
        )
        numbers = 2 * known.receiver.free(pilots), 2 * elements
        return replace(fit, log_false_alarms=trust.log_beta_tail(1 - fit.explained, *numbers))


class Lmmse:
    """The best linear estimator for the covariance of the prior, its scatter included."""

    def __init__(self, known: Problem) -> None:
        whole("elements, for lmmse,", known.surface.elements, 2, limits.COVARIANCE_ELEMENTS)
        if known.noise is None:
            raise InputError("this estimator needs the noise level; give snr_db")
        self.known, V = known, known.receiver.project(known.W)
        covariance = known.assumed.covariance().to(V.device)
        cross, noise = covariance @ V, known.noise + 1e-13 * float(covariance.trace().real)
        root = torch.linalg.cholesky(V.mH @ cross / noise + torch.eye(V.shape[1]).to(V))
        self._log_det = 2 * root.diagonal().real.log().sum()
        self._whitener = torch.linalg.inv(root).T
        self._filter = self._whitener.mH @ cross.T / noise

    def __call__(self, y: Tensor) -> Fit:
        z, free = self.known.receiver.project(filled(y)), self.known.receiver.free(y.shape[1])
        white = z @ self._whitener
        # By Markov's inequality, noise gives a likelihood ratio of r with probability at most 1/r.
        log_nfa = free * (power(white).sum(1) / power(z).sum(1)).log() + self._log_det
        channel, log_nfa = white[:, None] @ self._filter, log_nfa.detach().nan_to_num(0)
        return completed(self.known, y[:, None], channel, log_false_alarms=log_nfa)


def with_checked_snr(known: Problem, y: Tensor) -> Problem:
    """LMMSE takes the SNR as relative to its prior, whatever the units of y (T, pilots). Warn if
    the default estimator rules that out. Where it would shrink the channel away, take the other's.
    """
    single = replace(known, noise=None).with_paths(None).with_physics(link=NO_LINK)
    y, V = y[y.isfinite().all(1) & y.diff().any(1)], known.receiver.project(known.W)
    if not (known.noise and len(y) and single.most_paths(y.shape[1])):
        return known
    signal = float((V.conj() * (known.assumed.covariance().to(V) @ V)).sum().real) / y.shape[1]
    _, fitted = next(PathsAndScatter(single).fits(y[:: math.ceil(len(y) / _PROBES)]))
    shares = fitted.mixture.quantiles.beam.state[..., 1].clamp(max=0.99)
    low, high = shares.quantile(shares.new_tensor([0.1, 0.9]), 1).quantile(0.5, 1).tolist()
    stated, noise = known.noise / (known.noise + signal), max(signal * high / (1 - high), 1e-30)
    if low / _TOLERANCE < stated < high * _TOLERANCE:
        return known
    is_replaced = stated > max(high, 1 / _TOLERANCE)
    warn(
        f"the readings contradict snr_db={-10 * math.log10(known.noise):g}: they show about "
        f"{-10 * math.log10(noise):.0f} dB{', which is used instead' * is_replaced}. For lmmse it "
        "is one path's power at one element over the noise, whatever the units of y"
    )
    return replace(known, noise=noise) if is_replaced else known
