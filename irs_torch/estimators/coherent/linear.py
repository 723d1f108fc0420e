"""Linear estimators for y = W^H h + n, with the direct path projected out of y and W.

Least squares is pinv(W^H) y. For h ~ CN(0, C), LMMSE is C W (W^H C W + noise I)^-1 y (Kay,
Estimation Theory, 1993, chapter 12). A site's mixture weights each zone's LMMSE by its posterior.
"""

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError, whole
from irs_torch.estimators import trust
from irs_torch.estimators.interface import CoherentEstimator, Knowledge, Solution
from irs_torch.model.tensors import power


class LeastSquares(CoherentEstimator):
    """The channel of least norm that explains the measurements."""

    def __init__(self, known: Knowledge) -> None:
        super().__init__(known)
        V = known.receiver.project(known.W.conj())
        self._filter = torch.linalg.pinv(V, atol=1e-10, rtol=1e-12)

    def solve(self, y: Tensor) -> Solution:
        return self.without_paths(y @ self._filter)

    def log_false_alarms(self, y: Tensor, unexplained: Tensor, found: Solution) -> Tensor:
        free = self.known.receiver.free(y.shape[1])
        return trust.log_beta_tail(unexplained, 2 * free, 2 * self.known.surface.elements)


class _Gaussian:
    """The LMMSE filter and the likelihood of y for h ~ CN(0, C)."""

    def __init__(self, known: Knowledge, covariance: Tensor) -> None:
        if (noise := known.noise) is None:
            raise InputError("this estimator needs the noise level; give snr_db")
        V = known.receiver.project(known.W)
        covariance = covariance.to(known.W.device)
        self._free = known.receiver.free(V.shape[1])
        cross = covariance @ V
        gram = V.mH @ cross
        values, basis = torch.linalg.eigh(gram.detach())
        variances = values.clamp(min=0) + noise + 1e-13 * float(covariance.trace().real)
        # The direction that was projected out, if any, is the one with the least variance.
        self._log_det = variances[len(values) - self._free :].log().sum()
        self._whitener = basis / variances.sqrt()
        if gram.requires_grad:
            # Eigenvectors have no gradient where eigenvalues repeat, as a DFT's do. This factor is
            # the identity, and carries the gradient instead.
            change = self._whitener.mH @ (gram - gram.detach()) @ self._whitener
            factor = torch.linalg.cholesky(change + torch.eye(len(change), device=V.device))
            self._whitener = self._whitener @ torch.linalg.inv(factor).mH
            self._log_det = self._log_det + 2 * factor.diagonal().real.log().sum()
        self._filter = cross @ self._whitener

    def estimate(self, y: Tensor) -> Tensor:
        return y @ self._whitener.conj() @ self._filter.T

    def log_likelihood(self, y: Tensor) -> Tensor:
        """The density of y's direction over that of a random one, so its units do not matter."""
        quadratic = power(y @ self._whitener.conj()).sum(-1)
        size = power(y).sum(-1)
        ratio = -self._free * (quadratic / size).log() - self._log_det
        return torch.where(size > 1e-300, ratio, 0)


class Lmmse(CoherentEstimator):
    """The best linear estimator for the site's covariance, or else for the sector's."""

    def __init__(self, known: Knowledge) -> None:
        super().__init__(known)
        surface, belief = known.surface, known.belief
        whole("elements, for lmmse,", surface.elements, 2, limits.COVARIANCE_ELEMENTS)
        self._gaussian = _Gaussian(known, belief.covariance())

    def solve(self, y: Tensor) -> Solution:
        return self.without_paths(self._gaussian.estimate(y))

    def log_false_alarms(self, y: Tensor, unexplained: Tensor, found: Solution) -> Tensor:
        # By Markov's inequality, noise gives a likelihood ratio of r with probability at most 1/r.
        return -self._gaussian.log_likelihood(y)


class Mixture(CoherentEstimator):
    """The posterior mean when the user is in one of the site's zones, each with its covariance."""

    def __init__(self, known: Knowledge) -> None:
        super().__init__(known)
        if (model := known.belief.site_model) is None:
            raise InputError("the mixture estimator needs a site; give a site or a site's pattern")
        self._prior = model.weights.log().to(known.W.device)
        self._zones = [_Gaussian(known, model.covariance(z)) for z in range(len(model.weights))]

    def _joint(self, y: Tensor) -> Tensor:
        return torch.stack([zone.log_likelihood(y) for zone in self._zones], -1) + self._prior

    def log_false_alarms(self, y: Tensor, unexplained: Tensor, found: Solution) -> Tensor:
        return -self._joint(y).logsumexp(-1)

    def solve(self, y: Tensor) -> Solution:
        posterior = self._joint(y).softmax(-1)
        channel = y.new_zeros(len(y), self.known.surface.elements)
        for zone, weight in zip(self._zones, posterior.T, strict=True):
            channel = channel + weight[:, None] * zone.estimate(y)
        return self.without_paths(channel)
