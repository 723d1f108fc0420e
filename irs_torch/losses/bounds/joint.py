"""The conditional CRB of paths that many snapshots, antennas or subcarriers share.

With atoms A, their derivatives D, P the projector off A, and gains g_s in snapshot s, the angles'
information is F = 2 SNR Re((D^H P D) * sum_s conj(g_s) g_s^T), with * entry by entry (Stoica and
Nehorai, IEEE Trans. ASSP 37, 1989). ``product_bound`` ties the paths together as two hops do.
"""

import math

import torch
from torch import Tensor

from irs_torch.channels.prior import Assumptions
from irs_torch.losses.bounds.conditional import SINGULAR, ConditionalBound, kept_apart
from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.propagation.wideband import Factors, Wideband, eliminated, weighted
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.physics.surface import wrap
from irs_torch.utils.tensors import linear_snr, per_block, positive, power

# In beamwidths. The Gram matrices here lose twice the digits that the atoms themselves would.
_NEAREST = 1e-2


def _resolvable(theta: Tensor, waves: Waves, link: Link) -> Tensor:
    """The parameters (T, L, width), with paths that nearly coincide ``kept_apart``."""
    params, link_angles = theta[..., : waves.dims], theta[..., waves.dims :]
    offsets = (
        waves.offsets(params[:, :, None], params[:, None]),
        wrap(link_angles[:, :, None] - link_angles[:, None]),
    )
    widths = waves.beamwidths(params), theta.new_tensor([2 / n for n in link.angle_sizes])
    return kept_apart(theta, torch.cat(offsets, -1), torch.cat(widths), _NEAREST)


def is_regular(matrix: Tensor, typical: Tensor) -> Tensor:
    scale = positive(typical).rsqrt()
    scaled = (matrix * scale[:, :, None] * scale[:, None]).detach().nan_to_num(0, 0, 0)
    regular: Tensor = torch.linalg.eigvalsh(scaled)[:, 0] > SINGULAR
    return regular


def atoms_of(
    W: Tensor, waves: Waves, link: Link, theta: Tensor, calibration: Tensor | None
) -> tuple[Factors, Tensor]:
    """The paths and their derivatives at the elements, and their inner factor through W."""
    h = Wideband(waves, link, None, W.device).factors(_resolvable(theta, waves, link))
    h = h if calibration is None else Factors(h.outer, h.inner * calibration)
    return h, h.inner @ W.conj()


def joint_bound(
    W: Tensor,
    waves: Waves,
    link: Link,
    receiver: Receiver,
    truth: tuple[Tensor, Tensor],
    snr_db: float,
    calibration: Tensor | None = None,
) -> ConditionalBound:
    """For complex readings, and the true parameters (T, L, width) and gains (T, L, snapshots).

    The bounds on the channel, the gains and the direct path are those of one row, on average.
    """
    (theta, gains), noise = truth, 1 / linear_snr(snr_db)
    paths, snapshots = gains.shape[1:]
    h, received = atoms_of(W, waves, link, theta, calibration)
    whole = h.gram()
    seen = Factors(h.outer, receiver.project(received)).gram()
    inverse, mix, slopes = eliminated(seen, paths, 0.0)
    F = 2 * weighted(slopes, gains)

    # Judge each parameter by what a typical pattern would measure of it.
    typical = whole.diagonal(dim1=1, dim2=2).real * power(W).sum() / len(W)
    typical = typical.view(len(F), paths, -1)
    own = seen.unflatten(1, (paths, -1)).unflatten(3, (paths, -1))[:, :, 0, :, 0]
    scaled = (typical[..., 1:] * power(gains).sum(-1, keepdim=True)).flatten(1)
    identifiable = is_regular(own, typical[..., 0]) & is_regular(F, scaled)
    identity = torch.eye(F.shape[-1], dtype=F.dtype, device=F.device)
    covariance = noise * torch.linalg.inv(torch.where(identifiable[:, None, None], F, identity))

    def error(gram: Tensor) -> Tensor:
        """The bound on a sum of paths with this Gram matrix: the gains' part plus the angles'."""
        blocks = gram.unflatten(1, (paths, -1)).unflatten(3, (paths, -1))
        own = blocks[:, :, 0, :, 0]
        cross = blocks[:, :, 0, :, 1:].flatten(2)
        moved = blocks[:, :, 1:, :, 1:].flatten(3).flatten(1, 2) + mix.mH @ own @ mix
        moved = moved - cross.mH @ mix - mix.mH @ cross
        by_gains = noise * snapshots * (own * inverse.mT).sum((1, 2)).real
        return (by_gains + (weighted(moved, gains) * covariance).sum((1, 2))) / link.rows

    def finite(x: Tensor) -> Tensor:
        return torch.where(identifiable.view(-1, *[1] * (x.ndim - 1)), x, math.inf)

    each = gains.repeat_interleave(theta.shape[-1], 1)
    sensitivity = (mix[:, :, None] * each.mT[:, None]).flatten(1, 2)
    from_angles = ((sensitivity.conj() @ covariance.to(sensitivity)) * sensitivity).sum(-1)
    from_angles = from_angles.real.view(gains.shape).mean(-1)
    direct = error(Factors(h.outer, received.mean(-1, keepdim=True)).gram()) + noise / W.shape[1]
    errors = finite(covariance.diagonal(dim1=1, dim2=2).view(theta.shape))
    angles = waves.surface.dims
    bs_angles, delays = link.split_angles(errors[..., waves.dims :])
    return ConditionalBound(
        angles=waves.surface.outer_angles(errors[..., :angles]),
        gains=finite(noise * inverse.diagonal(dim1=1, dim2=2).real + from_angles),
        direct=finite(direct * receiver.direct),
        channel=finite(error(whole)),
        identifiable=identifiable,
        curvatures=errors[..., angles] if waves.dims > angles else None,
        bs_angles=bs_angles,
        delays=None if delays is None else -delays / 2,
    )


def _changes(hop_paths: int, paths: int, assumed: Assumptions, width: int) -> tuple[Tensor, int]:
    """How each path's log gain (2) and parameters (width) change with the n free ones:
    (P L, 2 + width, n); and how many of those, the first, are the hop's.
    """
    own, angles = 2 + assumed.waves.dims, 2 + assumed.waves.surface.dims
    of_hop = torch.eye(hop_paths * (2 + width)).view(hop_paths, 2 + width, hop_paths, -1)
    is_free = torch.ones(hop_paths, 2 + width, dtype=torch.bool)
    is_free[0, :angles] = is_free[:, angles:own] = False
    of_own = torch.eye(paths * (2 + width)).view(paths, 2 + width, paths, -1)[..., :own].flatten(2)
    parts = of_hop[..., is_free].repeat_interleave(paths, 0), of_own.repeat(hop_paths, 1, 1)
    return torch.cat(parts, 2).double(), int(is_free.sum())


def _grams(
    W: Tensor,
    assumed: Assumptions,
    link: Link,
    receiver: Receiver,
    theta: Tensor,
    factors: Tensor | None,
) -> list[Tensor]:
    """Of the paths and derivatives: as read, at the elements, and in the mean over the pilots."""
    if not assumed.hop:
        h, read = atoms_of(W, assumed.waves, link, theta, factors)
        inner = receiver.project(read), h.inner, read.mean(-1, keepdim=True)
        return [Factors(h.outer, x).gram() for x in inner]
    hop, V = assumed.hop.only().hop.to(W), W.conj()
    own, moment = atoms_of(W, assumed.waves, NO_LINK, theta, factors)[0].inner[:, 0], hop.mH @ hop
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
    assumed: Assumptions,
    link: Link,
    receiver: Receiver,
    truth: tuple[Tensor, Tensor],
    snr_db: float,
    calibration: Tensor | None = None,
) -> ConditionalBound:
    """As ``joint_bound``, for the P x L cascaded paths of two hops, in the order of the hop's P.

    Path (p, l) has the angles theta_p + psi_l and the gain g_p alpha_l. With the Gram matrix Q of
    the paths and their derivatives, and the Jacobian J from the parameters to their weights, a
    user's information is 2 SNR Re(J^H Q J). A cell's users add theirs on the hop. Its first path's
    params and gain are fixed, since the users' hops could absorb them. With ``assumed.hop``, the
    paths are those of the users' hops alone.
    """
    (theta, gains), waves, hop_paths = truth, assumed.waves, assumed.bs_paths or 1
    changes, shared = _changes(hop_paths, theta.shape[1] // hop_paths, assumed, theta.shape[2])
    changes, noise = changes.to(theta), 1 / linear_snr(snr_db)
    rates = torch.cat([changes[:, :1] + 1j * changes[:, 1:2], changes[:, 2:]], 1)
    size, parts = per_block(rates[..., 0].numel() ** 2), []
    for params, sizes in zip(theta.split(size), gains.split(size), strict=True):
        J = (sizes[..., None] * rates).flatten(1, 2)
        grams = _grams(W, assumed, link, receiver, params, calibration)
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
        bs_angles=None if assumed.hop else link.split_angles(errors[..., waves.dims :])[0],
    )
