"""Estimators built on linear filters: least squares, LMMSE, and a site's mixture of LMMSEs."""

import torch
from torch import Tensor

from irs_torch import limits
from irs_torch.errors import InputError, whole
from irs_torch.estimators.interface import Fit, Knowledge
from irs_torch.model.signal import without_direct
from irs_torch.model.tensors import power


class LeastSquares:
    """The channel of least norm that explains the measurements."""

    def __init__(self, known: Knowledge) -> None:
        self._surface = known.surface
        self._filter = torch.linalg.pinv(without_direct(known.W.conj()), atol=1e-10, rtol=1e-12)

    def __call__(self, y: Tensor) -> Fit:
        return Fit.without_paths(y @ self._filter, self._surface)


class _Gaussian:
    """The LMMSE filter and the likelihood of y for h ~ CN(0, C)."""

    def __init__(self, W: Tensor, covariance: Tensor, noise: float) -> None:
        V = without_direct(W)
        cross = covariance @ V
        values, self._basis = torch.linalg.eigh(V.mH @ cross)
        self._variances = values.clamp(min=0) + noise + 1e-13 * float(covariance.trace().real)
        self._filter = cross @ self._basis / self._variances

    def estimate(self, y: Tensor) -> Tensor:
        return y @ self._basis.conj() @ self._filter.T

    def log_likelihood(self, y: Tensor) -> Tensor:
        """With the overall scale of y left free, so that its units do not matter."""
        spread = (power(y @ self._basis.conj()) / self._variances).sum(-1).clamp(min=1e-300)
        return -(y.shape[-1] - 1) * spread.log() - self._variances.log().sum()


def _noise(known: Knowledge) -> float:
    if known.noise is None:
        raise InputError("this estimator needs the noise level; give snr_db")
    return known.noise


class Lmmse:
    """The best linear estimator for the site's covariance, or else for the sector's."""

    def __init__(self, known: Knowledge) -> None:
        surface = self._surface = known.surface
        whole("elements, for lmmse,", surface.elements, 2, limits.COVARIANCE_ELEMENTS)
        if known.site_model:
            covariance = known.site_model.covariance().to(known.W.device)
        else:
            covariance = (known.paths or 1) * known.sector.covariance(surface, known.W.device)
        self._gaussian = _Gaussian(known.W, covariance, _noise(known))

    def __call__(self, y: Tensor) -> Fit:
        return Fit.without_paths(self._gaussian.estimate(y), self._surface)


class Mixture:
    """The posterior mean when the user is in one of the site's zones, each with its covariance."""

    def __init__(self, known: Knowledge) -> None:
        model, W = known.site_model, known.W
        if model is None:
            raise InputError("the mixture estimator needs a site; give a site or a site's pattern")
        self._surface, self._prior = known.surface, model.weights.log().to(W.device)
        self._zones = [
            _Gaussian(W, model.covariance(zone).to(W.device), _noise(known))
            for zone in range(len(model.weights))
        ]

    def __call__(self, y: Tensor) -> Fit:
        likelihood = torch.stack([zone.log_likelihood(y) for zone in self._zones], -1)
        posterior = (likelihood + self._prior).softmax(-1)
        channel = y.new_zeros(len(y), self._surface.elements)
        for zone, weight in zip(self._zones, posterior.T, strict=True):
            channel += weight[:, None] * zone.estimate(y)
        return Fit.without_paths(channel, self._surface)
