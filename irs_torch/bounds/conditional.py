"""The conditional CRB: the bound for one given channel, which an estimator can reach."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.model.signal import with_derivatives
from irs_torch.model.surface import Surface, placed
from irs_torch.model.tensors import COMPLEX, as_tensor, linear_snr, power

# The smallest eigenvalue of the equilibrated information that float64 still inverts well.
_SINGULAR = 1e-12


@dataclass(frozen=True)
class ConditionalBound:
    """Lower bounds on the mean square errors of an unbiased estimator, as linear values.

    ``angles`` (..., paths), or planar (..., paths, 2), is in psi^2. ``gains`` (..., paths) and
    ``direct`` (...) bound E|alpha - estimate|^2, and ``channel`` (...) bounds E|h - estimate|^2
    summed over the elements. Where ``identifiable`` (...) is False, all of them are infinite.
    """

    angles: Tensor
    gains: Tensor
    direct: Tensor
    channel: Tensor
    identifiable: Tensor


def jacobian(stacked: Tensor, gains: Tensor) -> Tensor:
    """Derivatives of sum_l alpha_l x(psi_l) by each path's (Re alpha, Im alpha, angles).

    ``stacked`` (..., L, 1 + dims, n) holds x and its slopes; the result is (..., L (2 + dims), n).
    """
    value, slopes = stacked[..., :1, :], stacked[..., 1:, :] * gains[..., None, None]
    value = value.expand(*slopes.shape[:-2], -1, -1)
    return torch.cat([value, 1j * value, slopes], -2).flatten(-3, -2)


def real_gram(rows: Tensor) -> Tensor:
    """Re(conj(rows) rows^T), as one real product."""
    flat = torch.view_as_real(rows).flatten(-2)
    return flat @ flat.mT


def conditional_crb(
    W: Any, angles: Any, gains: Any, *, snr_db: float = 5.0, surface: Surface | None = None
) -> ConditionalBound:
    """The CRB with the angles, the gains and the direct path all fixed and unknown.

    W is (..., elements, pilots), ``gains`` (..., paths) and ``angles`` (..., paths), or planar
    (..., paths, 2). The information is 2 SNR Re(J^H J), J the Jacobian of the noise-free y.
    """
    W, surface = placed(W, surface)
    psi = surface.inner_angles(angles, W.device)
    gains = torch.atleast_1d(as_tensor("gains", gains, COMPLEX, W.device))
    if gains.shape[-1] != psi.shape[-2]:
        raise InputError(
            f"there are {psi.shape[-2]} angles but {gains.shape[-1]} gains per channel"
        )
    dh = jacobian(with_derivatives(surface, surface.response(psi)), gains)
    dy = dh @ W.conj()
    ones = torch.ones_like(dy[..., :1, :])
    F = real_gram(torch.cat([ones, 1j * ones, dy], -2))

    # Scale by what a typical pattern would measure, so that a blind direction stays small.
    typical = power(dh).mean(-1) * power(W).sum((-2, -1))[..., None]
    typical = torch.cat([torch.full_like(typical[..., :2], W.shape[-1]), typical], -1)
    scale = typical.clamp(min=1e-200).rsqrt().detach()
    scale = scale[..., :, None] * scale[..., None, :]
    identifiable = torch.linalg.eigvalsh((F * scale).detach())[..., 0] > _SINGULAR
    identity = torch.eye(F.shape[-1], dtype=F.dtype, device=F.device)
    inverse = torch.linalg.inv(torch.where(identifiable[..., None, None], F * scale, identity))
    covariance = inverse * scale / (2 * linear_snr(snr_db))

    errors = torch.where(identifiable[..., None], covariance.diagonal(dim1=-2, dim2=-1), math.inf)
    per_path = errors[..., 2:].unflatten(-1, (-1, 2 + surface.dims))
    channel = (covariance[..., 2:, 2:] * real_gram(dh)).sum((-2, -1))
    return ConditionalBound(
        angles=surface.outer_angles(per_path[..., 2:]),
        gains=per_path[..., :2].sum(-1),
        direct=errors[..., :2].sum(-1),
        channel=torch.where(identifiable, channel, math.inf),
        identifiable=identifiable,
    )
