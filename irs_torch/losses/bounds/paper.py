"""The Bayesian and hybrid bounds: Theorems 1 and 2 of Noh, Yu and Sung, arXiv:2012.14221.

With A = [1, W^H u(psi_1), ...] and gains of variance s, the information is SNR A^H A + I / s on the
gains, and SNR s times the Fisher density on each angle. The hybrid bound inverts these at given
angles; the Bayesian bound first averages them over the sector.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from irs_torch.losses.bounds.density import density_matrices, inverse_diagonal
from irs_torch.physics.sector import sector_for
from irs_torch.physics.signal import with_derivatives
from irs_torch.physics.surface import Surface, placed
from irs_torch.utils import limits
from irs_torch.utils.errors import choice, real, whole
from irs_torch.utils.names import DIRECT, synonyms
from irs_torch.utils.tensors import linear_snr, power


@dataclass(frozen=True)
class Bound:
    """Lower bounds on mean square errors, as linear values.

    ``angles`` (..., paths), or planar (..., paths, 2), is in psi^2. ``gains`` (..., paths) and
    ``direct`` (...) bound E|alpha - estimate|^2. ``gain_information`` is the complex matrix
    J_aa (..., 1 + paths, 1 + paths), direct path first, prior included. With ``direct="none"`` it
    has the paths alone, and the direct path's bound is 0.
    """

    angles: Tensor
    gains: Tensor
    direct: Tensor
    gain_information: Tensor


def _bound(
    surface: Surface, gram: Tensor, density: Tensor, snr_db: float, var: float, direct: str
) -> Bound:
    first = int(choice("direct", direct, DIRECT) == "unknown")
    gram = gram[..., 1 - first :, 1 - first :]
    snr = linear_snr(snr_db)
    var = real("gain_variance", var, 1e-30, 1e30)
    J = snr * gram + torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device) / var
    # At a huge SNR the prior falls below J's rounding, and coinciding paths make J singular.
    jitter = torch.diag_embed(1e-15 * J.diagonal(dim1=-2, dim2=-1))
    errors = torch.linalg.inv(J + jitter).diagonal(dim1=-2, dim2=-1).real
    angles = surface.outer_angles(inverse_diagonal(density)) / (snr * var)
    return Bound(angles, errors[..., first:], errors[..., :first].sum(-1), J)


def _own_direct(W: Any) -> str:
    return str(getattr(W, "settings", {}).get("direct") or "unknown")


@synonyms
def hybrid_crb(
    W: Any,
    angles: Any,
    *,
    snr_db: float = 5.0,
    gain_variance: float = 1.0,
    surface: Surface | None = None,
    direct: str | None = None,
) -> Bound:
    """Theorem 2. The angles are fixed unknowns; all gains are random with a Gaussian prior.

    W is (..., elements, pilots); ``angles`` is (..., paths), or planar (..., paths, 2).
    """
    direct = direct or _own_direct(W)
    W, surface = placed(W, surface)
    psi = surface.inner_angles(angles, W.device)
    A = surface.response(psi) @ W.conj()
    A = torch.cat([torch.ones_like(A[..., :1, :]), A], -2)
    density = density_matrices(W, surface, psi)
    return _bound(surface, A.conj() @ A.mT, density, snr_db, gain_variance, direct)


@synonyms
def bayesian_crb(
    W: Any,
    *,
    paths: int = 3,
    snr_db: float = 5.0,
    angle_range: Any = None,
    gain_variance: float = 1.0,
    surface: Surface | None = None,
    direct: str | None = None,
) -> Bound:
    """Theorem 1. Gains are Gaussian and angles uniform over ``angle_range``; all are unknown.

    W is (..., elements, pilots). The default is a ``Pattern``'s own range, or else the full
    one, which gives Corollary 1.
    """
    angle_range = getattr(W, "sector", None) if angle_range is None else angle_range
    direct = direct or _own_direct(W)
    W, surface = placed(W, surface)
    whole("paths", paths, 1, limits.PATHS)
    whole("elements, for the Bayesian bound,", surface.elements, 2, limits.COVARIANCE_ELEMENTS)
    sector = sector_for(surface, angle_range)
    X = with_derivatives(surface, W.mH)
    # E[conj(x_d . u) (x_e . u)] summed over pilots: entry (0, 0) is E|a|^2, the rest E B^H B.
    C = sector.covariance(surface, W.device)
    moments = torch.einsum("...kdn,...ken->...de", X.conj(), X @ C).real
    mean = sector.characteristic(surface.coordinates(W.device)) @ W.conj()
    A = torch.stack([torch.ones_like(mean), *[mean] * paths], -2)
    spread = moments[..., 0, 0] - power(mean).sum(-1)
    is_path = torch.arange(paths + 1, device=W.device) > 0
    gram = A.conj() @ A.mT + torch.diag_embed(spread[..., None] * is_path)
    density = 2 * torch.stack([moments[..., 1:, 1:]] * paths, -3)
    return _bound(surface, gram, density, snr_db, gain_variance, direct)
