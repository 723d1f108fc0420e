"""The Cramer-Rao bound of any differentiable model of the readings, as a loss.

For independent Gaussian readings with the means mu(W, theta) and the variances s(W, theta), the
information on theta is that of Slepian and Bangs (Kay, Estimation Theory, 1993, 3.9 and 15.7):

    F = c sum_k [ Re(conj(d mu_k) d mu_k^T) / s_k + d s_k d s_k^T / (2 s_k^2) ] + prior

where d is the derivative by theta, and c is 2 for complex readings and 1 for real ones. A target
g(theta) with the Jacobian G has the bound G F^-1 G^H.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import jacfwd, vmap

from irs_torch.optim.loss import PatternLoss
from irs_torch.utils.errors import InputError, listed
from irs_torch.utils.tensors import REAL, as_tensor, in_precision, stream, values_of

# Fresh draws: of one step, of the validation, and how many are differentiated at once.
_DRAWS, _UNSEEN, _AT_ONCE = 32, 2048, 256
_STEPS, _RATE = 1500, 3.0


def _pairs(x: Tensor) -> Tensor:
    """Flat and real, which forward mode needs: (n, 2) of complex values, and else (n, 1)."""
    return torch.view_as_real(x.resolve_conj().flatten()) if x.is_complex() else x.reshape(-1, 1)


class CramerRaoLoss(PatternLoss):
    """The mean, over the parameters, of the trace of the target's bound.

    ``readings(W, theta)`` gives the noise-free readings, complex or real and of any shape, for one
    real vector theta and one matrix W. It is written with torch operations that ``vmap`` allows.
    ``parameters`` is a tensor (count, P), or a function of (count, generator) for fresh draws.
    ``target`` is indices into theta, or a function of it; by default all. ``noise`` is the variance
    of a reading, or a function of (W, theta). ``information`` (P, P) is a prior's.

    >>> loss = CramerRaoLoss(lambda W, theta: theta[0] * W.sum(0), [[1.0]])
    >>> loss(torch.ones(2, 4, dtype=torch.complex128)).item()  # 1 / (2 x 4 pilots x 2^2)
    0.03125
    """

    def __init__(
        self,
        readings: Callable[[Tensor, Tensor], Tensor],
        parameters: Any,
        *,
        target: Any = None,
        noise: Any = 1.0,
        information: Any = None,
    ) -> None:
        super().__init__(getattr(parameters, "device", None))
        self.readings, self.is_noisy, self.seed = readings, callable(parameters), 0
        self._draws: Any = parameters if self.is_noisy else self._matrix(parameters)
        self._noise = noise if callable(noise) else as_tensor("noise", noise, REAL)
        self._prior = None if information is None else as_tensor("information", information, REAL)
        self._target = slice(None) if target is None else target

    @staticmethod
    def _matrix(theta: Any) -> Tensor:
        if torch.as_tensor(theta).is_complex():
            raise InputError("parameters must be real; give real and imaginary parts as two")
        matrix = torch.atleast_2d(as_tensor("parameters", theta, REAL))
        if matrix.ndim != 2 or not matrix.numel():
            raise InputError(f"parameters must be count x P, not of shape {tuple(matrix.shape)}")
        return matrix

    def _model(self, W: Tensor, theta: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
        """What is differentiated, and the variances."""
        mean, target = self.readings(W, theta), self._target
        variance = self._noise(W, theta) if callable(self._noise) else self._noise
        try:
            variance = torch.as_tensor(variance).to(theta).expand(mean.shape).flatten()
        except RuntimeError:
            raise InputError("noise must be one variance, or one for each reading") from None
        try:
            wanted = target(theta) if callable(target) else theta[target]
        except IndexError:
            raise InputError(
                f"target must index the {len(theta)} entries of theta, from 0"
            ) from None
        return (_pairs(mean), variance.log(), _pairs(wanted)), variance

    def _information(self, W: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """F (count, P, P) and G (count, T, P)."""
        each = vmap(jacfwd(partial(self._model, W), has_aux=True), chunk_size=_AT_ONCE)
        (J, by_noise, G), variance = each(theta)
        if not (values_of(variance) > 0).all():
            raise InputError("the noise must be a positive variance; mend it")
        parts, J = J.shape[2], (J * variance.rsqrt()[..., None, None]).flatten(1, 2)
        F = parts * (J.mT @ J + by_noise.mT @ by_noise / 2)
        if self._prior is not None and self._prior.shape != F.shape[1:]:
            raise InputError(f"information must be {F.shape[1]} x {F.shape[1]}, as theta is long")
        G = torch.complex(*G.unbind(2)) if G.shape[2] == 2 else G[:, :, 0]
        return F if self._prior is None else F + self._prior.to(F), G

    def bounds(self, W: Tensor, theta: Any) -> Tensor:
        """The target's bounds (count, T, T) at parameters (count, P)."""
        W = in_precision(W, self.like.dtype).to(self.like.device)
        F, G = self._information(W, self._matrix(theta).to(self.like))
        if not values_of(F).isfinite().all():
            raise InputError(
                "the readings' derivative is not finite; check them at these parameters"
            )
        # At a unit diagonal, the parameters' units do not decide what counts as singular.
        own = F.detach().diagonal(dim1=1, dim2=2)
        scale = own.where(own > 0, 1).rsqrt()[:, None]
        F, G, least = F * scale * scale.mT, G * scale, 100 * torch.finfo(F.dtype).eps
        values, vectors = torch.linalg.eigh(F.detach())
        blind = vectors * (values < least)[:, None]
        # A direction that the pilots do not show does no harm unless the target moves along it.
        unit = torch.nn.functional.normalize(G.detach(), dim=2)
        harm = values_of(((unit @ blind.to(G)).abs().amax(1, True) * blind.abs()).amax((0, 2)))
        if (harm := harm.view(-1, F.shape[1]).amax(0)).max() > least**0.25:
            names = listed(f"theta[{i}]" for i in (harm > harm.max() / 4).nonzero()[:, 0].tolist())
            raise InputError(
                f"these pilots cannot identify {names}; use more or other pilots, or give a "
                "prior's information"
            )
        bound: Tensor = G @ torch.linalg.inv(F + blind @ blind.mT).to(G) @ G.mH
        return bound

    def _mean(self, W: Tensor, count: int, purpose: str) -> Tensor:
        theta = self._draws(count, stream(self.seed, purpose)) if self.is_noisy else self._draws
        return self.bounds(W, theta).diagonal(dim1=1, dim2=2).real.sum(1).mean()

    def at(self, W: Tensor, step: int) -> Tensor:
        return self._mean(W, _DRAWS, f"parameters of step {step}")

    def validation(self, W: Tensor) -> Tensor:
        return self._mean(W, _UNSEEN, "unseen parameters")

    def schedule(self, start: Tensor) -> tuple[int, float]:
        return _STEPS, _RATE
