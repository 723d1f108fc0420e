"""The conditional CRB of a product of two hops, whose P x L paths have P + L of each parameter.

Path (p, l) has the angles theta_p + psi_l and the gain g_p alpha_l. With the Gram matrix Q of the
paths and their slopes, and the Jacobian J from the parameters to their weights, a user's
information is 2 SNR Re(J^H Q J). A cell's users add theirs on the hop. The first path's place and
gain are held, since the own hops could take them over.
"""

import math

import torch
from torch import Tensor

from irs_torch.channels.prior import Belief
from irs_torch.losses.bounds.conditional import ConditionalBound
from irs_torch.losses.bounds.joint import atoms_of, is_regular
from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.propagation.wideband import Factors
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils.tensors import linear_snr, per_block, power


def _changes(hop_paths: int, paths: int, belief: Belief, width: int) -> tuple[Tensor, int]:
    """How each path's log gain (2) and parameters (width) change with the n free ones:
    (P L, 2 + width, n); and how many of those, the first, are the hop's.
    """
    own, angles = 2 + belief.waves.dims, 2 + belief.waves.surface.dims
    of_hop = torch.eye(hop_paths * (2 + width)).view(hop_paths, 2 + width, hop_paths, -1)
    is_free = torch.ones(hop_paths, 2 + width, dtype=torch.bool)
    is_free[0, :angles] = is_free[:, angles:own] = False
    of_own = torch.eye(paths * (2 + width)).view(paths, 2 + width, paths, -1)[..., :own].flatten(2)
    parts = of_hop[..., is_free].repeat_interleave(paths, 0), of_own.repeat(hop_paths, 1, 1)
    return torch.cat(parts, 2).double(), int(is_free.sum())


def _grams(
    W: Tensor, belief: Belief, link: Link, receiver: Receiver, theta: Tensor, factors: Tensor | None
) -> list[Tensor]:
    """Of the paths and slopes: as read, at the elements, and in the mean over the pilots."""
    if not belief.hop:
        h, read = atoms_of(W, belief.waves, link, theta, factors)
        inner = receiver.project(read), h.inner, read.mean(-1, keepdim=True)
        return [Factors(h.outer, x).gram() for x in inner]
    hop, V = belief.hop.only().hop.to(W), W.conj()
    own, moment = atoms_of(W, belief.waves, NO_LINK, theta, factors)[0].inner[:, 0], hop.mH @ hop
    seen, mean = (x.conj() @ x.T for x in (receiver.project(V), V.mean(1, keepdim=True)))
    kernels = moment * seen, moment.diagonal().diag(), moment * mean
    return [own.conj() @ kernel @ own.mT for kernel in kernels]


def _covariance(F: Tensor, typical: Tensor, shared: int, users: int) -> tuple[Tensor, Tensor]:
    """Each user's block (T, n, n) of a cell's inverse information, and whether (T,) it exists."""
    own, cross = F[:, shared:, shared:], F[:, :shared, shared:]
    is_known = is_regular(own, typical[:, shared:])
    # A user whose own hop is not identifiable is left out of the cell.
    inverse = torch.linalg.inv(own.where(is_known[:, None, None], torch.eye(own.shape[1]).to(F)))
    if not shared:
        return inverse, is_known
    mix = cross @ inverse

    def of_cell(x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, users)).sum(1).repeat_interleave(users, 0)

    schur = of_cell((F[:, :shared, :shared] - mix @ cross.mT) * is_known[:, None, None])
    is_known = is_known & is_regular(schur, of_cell(typical[:, :shared]))
    of_hop = torch.linalg.inv(schur.where(is_known[:, None, None], torch.eye(shared).to(F)))
    lift = torch.cat([torch.eye(shared).to(F).expand_as(of_hop), -mix], 2)
    return lift.mT @ of_hop @ lift + torch.nn.functional.pad(inverse, (shared, 0) * 2), is_known


def product_bound(
    W: Tensor,
    belief: Belief,
    link: Link,
    receiver: Receiver,
    truth: tuple[Tensor, Tensor],
    snr_db: float,
    calibration: Tensor | None = None,
) -> ConditionalBound:
    """As ``joint_bound``, for cascaded paths in the order of the hop's; or under ``belief.hop``,
    for those of the own hops.
    """
    (theta, gains), waves, hop_paths = truth, belief.waves, belief.bs_paths or 1
    changes, shared = _changes(hop_paths, theta.shape[1] // hop_paths, belief, theta.shape[2])
    changes, noise = changes.to(theta), 1 / linear_snr(snr_db)
    rates = torch.cat([changes[:, :1] + 1j * changes[:, 1:2], changes[:, 2:]], 1)
    size, parts = per_block(rates[..., 0].numel() ** 2), []
    for places, sizes in zip(theta.split(size), gains.split(size), strict=True):
        J = (sizes[..., None] * rates).flatten(1, 2)
        grams = _grams(W, belief, link, receiver, places, calibration)
        parts.append(torch.stack([(J.mH @ x @ J).real for x in grams]))
    seen, whole, mean = torch.cat(parts, 1)
    typical = whole.diagonal(dim1=1, dim2=2) * power(W).sum() / len(W)
    covariance, identifiable = _covariance(2 * seen, typical, shared, link.whole_cells(1))

    def finite(x: Tensor) -> Tensor:
        return torch.where(identifiable.view(-1, *[1] * (x.ndim - 1)), noise * x, math.inf)

    variances = torch.einsum("pwi,tij,pwj->tpw", changes, covariance, changes)
    errors, angles = finite(variances[..., 2:]), waves.surface.dims
    direct = (mean * covariance).sum((1, 2)) / link.rows + 1 / W.shape[1]
    return ConditionalBound(
        angles=waves.surface.outer_angles(errors[..., :angles]),
        gains=finite(power(gains[..., 0]) * variances[..., :2].sum(-1)),
        direct=finite(direct * receiver.direct),
        channel=finite((whole * covariance).sum((1, 2)) / link.rows),
        identifiable=identifiable,
        curvatures=errors[..., angles] if waves.dims > angles else None,
        bs_angles=None if belief.hop else link.split_angles(errors[..., waves.dims :])[0],
    )
