"""The linear Gaussian model that each hypothesis becomes once its readings are linearised.

The field is z = F x + A^T w, with scatter x ~ CN(0, diag(theta . spectra)) and real weights
w ~ N(0, I) on the features A. Row m observes Re(conj(e_m) z_m), with the noise variance D_m, so the
observations have a covariance S. ``FunctionSpace`` factors S itself, and ``WeightSpace`` the
weights' precision; the smaller is quicker (Rasmussen and Williams, Gaussian Processes for Machine
Learning, 2006, chapter 2). Everything is batched over a leading axis B.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.utils.tensors import TINY, positive, power


class Scatter:
    """F (rows, modes) and the spectra (kinds, modes), scaled so that each kind has unit power."""

    def __init__(self, F: Tensor, spectra: Tensor) -> None:
        seen = spectra @ power(F).mean(0)
        least = 1e-9 * float(seen.sum()) + TINY
        self.seen = seen.clamp(min=least)
        self.F, self.spectra = F, spectra / self.seen[:, None]

    @cached_property
    def kernels(self) -> Tensor:
        """Each kind's covariance of the rows."""
        kernels = self.F.new_empty(len(self.spectra), len(self.F), len(self.F))
        for kernel, spectrum in zip(kernels, self.spectra, strict=True):
            torch.matmul(self.F * spectrum, self.F.mH, out=kernel)
        return kernels


class Solved(NamedTuple):
    """For R sets of observations: S^-1 times them (B, R, rows), and the means of w and of x."""

    alpha: Tensor
    weights: Tensor
    modes: Tensor


class Marginals(NamedTuple):
    """The diagonal of S^-1, and the posterior variance of Im(conj(e) z), both (B, rows); and how
    many numbers the observations determine of each feature (B, p) and of each kind of scatter.
    """

    precision: Tensor
    tangential: Tensor
    features: Tensor
    kinds: Tensor


class LinearModel(ABC):
    """``theta`` is (B, kinds), the features (B, p, rows), and e and D are (B, rows)."""

    log_determinant: Tensor

    def __init__(self, scatter: Scatter, theta: Tensor, features: Tensor, e: Tensor, D: Tensor):
        self.scatter, self.theta, self.e, self.D = scatter, theta, e, D
        self.variances, self.turned = theta @ scatter.spectra, features * e.conj()[:, None]
        self.factor()

    def observe(self, weights: Tensor, modes: Tensor) -> Tensor:
        """The noise-free rows (B, R, rows) of given w and x."""
        return weights @ self.turned.real + (modes @ self.scatter.F.T * self.e.conj()[:, None]).real

    @abstractmethod
    def factor(self) -> None:
        """Set ``log_determinant``, that of S."""

    @abstractmethod
    def solve(self, observed: Tensor) -> Solved:
        """For observations (B, R, rows)."""

    @abstractmethod
    def marginals(self) -> Marginals: ...


class FunctionSpace(LinearModel):
    def factor(self) -> None:
        kernels, self._J = self.scatter.kernels, self.turned.real.contiguous()
        self._turns = self.e.conj()[:, :, None] * self.e[:, None]
        half = self.theta @ torch.view_as_real(kernels).flatten(1) / 2
        self._half = torch.view_as_complex(half.view(*self._turns.shape, 2)).mul_(self._turns)
        S = torch.baddbmm(self._half.real, self._J.mT, self._J)
        S.diagonal(dim1=1, dim2=2).mul_(1 + 1e-13).add_(self.D)
        self._root = torch.linalg.cholesky_ex(S)[0]
        self.log_determinant = 2 * self._root.diagonal(dim1=1, dim2=2).log().sum(-1)

    def solve(self, observed: Tensor) -> Solved:
        alpha = torch.cholesky_solve(observed.mT, self._root).mT
        modes = (alpha * self.e[:, None]) @ self.scatter.F.conj() * self.variances[:, None] / 2
        return Solved(alpha, alpha @ self._J.mT, modes)

    def marginals(self) -> Marginals:
        inverse, kernels = torch.cholesky_inverse(self._root).mT, self.scatter.kernels
        traces = ((inverse * self._turns).flatten(1) @ kernels.flatten(1).T).real
        T = self.turned.imag.contiguous()
        cross = torch.baddbmm(self._half.imag, T.mT, self._J)
        explained = torch.linalg.solve_triangular(self._root, cross.mT, upper=False)
        prior = self._half.diagonal(dim1=1, dim2=2).real + T.square().sum(1)
        across = prior - explained.square_().sum(1)
        features = (self._J @ inverse * self._J).sum(-1)
        precision = inverse.diagonal(dim1=1, dim2=2)
        return Marginals(precision, across, features, self.theta * traces / 2)


class WeightSpace(LinearModel):
    def factor(self) -> None:
        self._deviations = (self.variances / 2).sqrt()
        self._modes = self.scatter.F.T * self._deviations[..., None] * self.e.conj()[:, None]
        self._J = torch.cat([self.turned.real, self._modes.real, -self._modes.imag], 1)
        precision = (self._J / self.D[:, None]) @ self._J.mT
        precision.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14).add_(1)
        root = torch.linalg.cholesky_ex(precision)[0]
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        self._whiten = torch.linalg.solve_triangular(root, identity, upper=False)
        log_determinant = 2 * root.diagonal(dim1=1, dim2=2).log().sum(-1)
        self.log_determinant = log_determinant + self.D.log().sum(-1)
        self._sizes = [self.turned.shape[1], *[self.variances.shape[1]] * 2]

    def solve(self, observed: Tensor) -> Solved:
        x = (observed / self.D[:, None]) @ self._J.mT @ self._whiten.mT @ self._whiten
        weights, real, imaginary = x.split(self._sizes, -1)
        modes = torch.complex(real, imaginary) * self._deviations[:, None]
        return Solved((observed - x @ self._J) / self.D[:, None], weights, modes)

    def marginals(self) -> Marginals:
        leverage = (self._whiten @ self._J).square_().sum(1) / self.D
        T = torch.cat([self.turned.imag, self._modes.imag, self._modes.real], 1)
        across = (self._whiten @ T).square_().sum(1)
        features, real, imaginary = (1 - self._whiten.square().sum(1)).split(self._sizes, -1)
        shares = (real + imaginary) / positive(self.variances)
        kinds = self.theta * (shares @ self.scatter.spectra.T)
        return Marginals((1 - leverage).clamp(min=1e-12) / self.D, across, features, kinds)


def linear_model(
    scatter: Scatter, theta: Tensor, features: Tensor, e: Tensor, D: Tensor
) -> LinearModel:
    rows, modes = scatter.F.shape
    kind = FunctionSpace if rows <= 2.5 * modes else WeightSpace
    return kind(scatter, theta, features, e, D)
