"""The conditional CRB of paths that many snapshots, antennas or subcarriers share.

With atoms A, their derivatives D, P the projector off A, and gains g_s in snapshot s, the angles'
information is F = 2 SNR Re((D^H P D) * sum_s conj(g_s) g_s^T), with * entry by entry (Stoica and
Nehorai, IEEE Trans. ASSP 37, 1989). Two hops tie the paths together.
"""

import torch
from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.losses.bounds.conditional import (
    SINGULAR,
    ConditionalBound,
    assembled,
    kept_apart,
    path_link,
)
from irs_torch.physics.propagation.wideband import Factors, Wideband, eliminated, weighted
from irs_torch.physics.surface import wrap
from irs_torch.utils.tensors import linear_snr, per_block, positive, power

# In beamwidths. The Gram matrices here lose twice the digits that the atoms themselves would.
_NEAREST = 1e-2


def is_regular(matrix: Tensor, usual: Tensor) -> Tensor:
    scale = positive(usual).rsqrt()
    scaled = (matrix * scale[:, :, None] * scale[:, None]).detach().nan_to_num(0, 0, 0)
    regular: Tensor = torch.linalg.eigvalsh(scaled)[:, 0] > SINGULAR
    return regular


def _inverse(matrix: Tensor, exists: Tensor) -> Tensor:
    """The identity stands in where the inverse does not exist."""
    identity = torch.eye(matrix.shape[-1]).to(matrix)
    return torch.linalg.inv(matrix.where(exists[:, None, None], identity))


def atoms_of(W: Tensor, world: Scenario, theta: Tensor) -> tuple[Factors, Tensor]:
    """The paths and their derivatives at the elements, and their inner factor through W."""
    waves, link = world.prior.waves, path_link(world)
    params, link_angles = theta[..., : waves.dims], theta[..., waves.dims :]
    offsets = (
        waves.offsets(params[:, :, None], params[:, None]),
        wrap(link_angles[:, :, None] - link_angles[:, None]),
    )
    widths = waves.beamwidths(params), theta.new_tensor([2 / n for n in link.angle_sizes])
    apart = kept_apart(theta, torch.cat(offsets, -1), torch.cat(widths), _NEAREST)
    outer, inner = Wideband(waves, link, None, W.device).factors(apart)
    h = Factors(outer, world.physics.physical(inner))
    return h, h.inner @ W.conj()


def typical(W: Tensor, gram: Tensor) -> Tensor:
    """What a typical pattern of W's energy would measure of each row. A blind W is judged by it."""
    return gram.diagonal(dim1=1, dim2=2).real * power(W).sum() / len(W)


def joint_bound(W: Tensor, world: Scenario, theta: Tensor, gains: Tensor) -> ConditionalBound:
    """For complex readings, and the true parameters (T, L, width) and gains (T, L, snapshots).

    The bounds on the channel, the gains and the direct path are those of one row, on average.
    """
    if world.has_hops:
        return _product_bound(W, world, theta, gains)
    (paths, snapshots), noise = gains.shape[1:], 1 / linear_snr(world.snr_db)
    h, received = atoms_of(W, world, theta)
    whole, seen = h.gram(), Factors(h.outer, world.receiver.project(received)).gram()
    inverse, mix, slopes = eliminated(seen, paths, 0.0)
    F = 2 * weighted(slopes, gains)

    usual, rows = typical(W, whole).view(len(F), paths, -1), 1 + theta.shape[-1]
    scaled = (usual[..., 1:] * power(gains).sum(-1, keepdim=True)).flatten(1)
    identifiable = is_regular(seen[:, ::rows, ::rows], usual[..., 0]) & is_regular(F, scaled)
    covariance = noise * _inverse(F, identifiable)

    def error(gram: Tensor) -> Tensor:
        """The bound on a sum of paths with this Gram matrix: the gains' part plus the angles'."""
        blocks = gram.unflatten(1, (paths, -1)).unflatten(3, (paths, -1))
        own = blocks[:, :, 0, :, 0]
        cross = blocks[:, :, 0, :, 1:].flatten(2)
        moved = blocks[:, :, 1:, :, 1:].flatten(3).flatten(1, 2) + mix.mH @ own @ mix
        moved = moved - cross.mH @ mix - mix.mH @ cross
        by_gains = noise * snapshots * (own * inverse.mT).sum((1, 2)).real
        return (by_gains + (weighted(moved, gains) * covariance).sum((1, 2))) / world.link.rows

    each = gains.repeat_interleave(theta.shape[-1], 1)
    sensitivity = (mix[:, :, None] * each.mT[:, None]).flatten(1, 2)
    from_angles = ((sensitivity.conj() @ covariance.to(sensitivity)) * sensitivity).sum(-1)
    from_angles = from_angles.real.view(gains.shape).mean(-1)
    return assembled(
        world,
        identifiable,
        theta=covariance.diagonal(dim1=1, dim2=2).view(theta.shape),
        gains=noise * inverse.diagonal(dim1=1, dim2=2).real + from_angles,
        direct=error(Factors(h.outer, received.mean(-1, keepdim=True)).gram()) + noise / W.shape[1],
        channel=error(whole),
    )


def _changes(world: Scenario, theta: Tensor) -> tuple[Tensor, int]:
    """How each path's log gain (2) and parameters (width) change with the n free ones:
    (P L, 2 + width, n); and how many of those, the first, are the hop's.
    """
    hop_paths = world.assumed.bs_paths or 1
    paths, width = theta.shape[1] // hop_paths, theta.shape[2]
    own, angles = 2 + world.prior.waves.dims, 2 + world.surface.dims
    of_hop = torch.eye(hop_paths * (2 + width)).view(hop_paths, 2 + width, hop_paths, -1)
    is_free = torch.ones(hop_paths, 2 + width, dtype=torch.bool)
    is_free[0, :angles] = is_free[:, angles:own] = False
    of_own = torch.eye(paths * (2 + width)).view(paths, 2 + width, paths, -1)[..., :own].flatten(2)
    parts = of_hop[..., is_free].repeat_interleave(paths, 0), of_own.repeat(hop_paths, 1, 1)
    return torch.cat(parts, 2).to(theta), int(is_free.sum())


def _grams(W: Tensor, world: Scenario, theta: Tensor) -> list[Tensor]:
    """Of the paths and derivatives: as read, at the elements, and in the mean over the pilots."""
    (h, read), receiver = atoms_of(W, world, theta), world.receiver
    if not world.assumed.hop:
        inner = receiver.project(read), h.inner, read.mean(-1, keepdim=True)
        return [Factors(h.outer, x).gram() for x in inner]
    hop, V = world.assumed.hop.only().hop.to(W), W.conj()
    own, moment = h.inner[:, 0], hop.mH @ hop
    seen, mean = (x.conj() @ x.T for x in (receiver.project(V), V.mean(1, keepdim=True)))
    kernels = moment * seen, moment.diagonal().diag(), moment * mean
    return [own.conj() @ kernel @ own.mT for kernel in kernels]


def _covariance(F: Tensor, usual: Tensor, shared: int, users: int) -> tuple[Tensor, Tensor]:
    """Each user's block (T, n, n) of a cell's inverse information, and whether (T,) it exists."""
    own, cross = F[:, shared:, shared:], F[:, :shared, shared:]
    is_known = is_regular(own, usual[:, shared:])
    # A user whose own hop is not identifiable is left out of the cell.
    inverse = _inverse(own, is_known)
    if not shared:
        return inverse, is_known
    mix = cross @ inverse

    def of_cell(x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, users)).sum(1).repeat_interleave(users, 0)

    schur = of_cell((F[:, :shared, :shared] - mix @ cross.mT) * is_known[:, None, None])
    is_known = is_known & is_regular(schur, of_cell(usual[:, :shared]))
    of_hop = _inverse(schur, is_known)
    lift = torch.cat([torch.eye(shared).to(F).expand_as(of_hop), -mix], 2)
    return lift.mT @ of_hop @ lift + torch.nn.functional.pad(inverse, (shared, 0) * 2), is_known


def _product_bound(W: Tensor, world: Scenario, theta: Tensor, gains: Tensor) -> ConditionalBound:
    """For the P x L cascaded paths of two hops, in the order of the hop's P.

    Path (p, l) has the angles theta_p + psi_l and the gain g_p alpha_l. With the Gram matrix Q of
    the paths and their derivatives, and the Jacobian J from the parameters to their weights, a
    user's information is 2 SNR Re(J^H Q J). A cell's users add theirs on the hop. Its first path's
    params and gain are fixed, since the users' hops could absorb them. With a known hop, the
    paths are those of the users' hops alone.
    """
    (changes, shared), link = _changes(world, theta), world.link
    rates = torch.cat([changes[:, :1] + 1j * changes[:, 1:2], changes[:, 2:]], 1)
    size, parts = per_block(rates[..., 0].numel() ** 2), []
    for params, sizes in zip(theta.split(size), gains.split(size), strict=True):
        J = (sizes[..., None] * rates).flatten(1, 2)
        parts.append(torch.stack([(J.mH @ x @ J).real for x in _grams(W, world, params)]))
    seen, whole, mean = torch.cat(parts, 1)
    covariance, identifiable = _covariance(2 * seen, typical(W, whole), shared, link.whole_cells(1))
    noise = 1 / linear_snr(world.snr_db)
    variances = noise * torch.einsum("pwi,tij,pwj->tpw", changes, covariance, changes)
    return assembled(
        world,
        identifiable,
        theta=variances[..., 2:],
        gains=power(gains[..., 0]) * variances[..., :2].sum(-1),
        direct=noise * ((mean * covariance).sum((1, 2)) / link.rows + 1 / W.shape[1]),
        channel=noise * ((whole * covariance).sum((1, 2)) / link.rows),
    )
