"""The conditional CRB: the bound for one given channel, which an estimator can reach.

For theta = (direct path, gains, params), D = dy/dtheta and complex readings, the information is
F = 2 SNR Re(D^H D); other receivers give their own. The channel's bound is tr(F^-1 Re(H^H H)), with
H = dh/dtheta (Kay, Estimation Theory, 1993, chapter 15; docs/model.md).

That bound depends only on the span of H, which has a limit as two paths merge, though F turns
singular. So F is formed in an orthonormal basis of that span.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.signal import jacobian
from irs_torch.utils.tensors import linear_snr, positive, power, real_gram

# The smallest eigenvalue of the equilibrated information that float64 still inverts well.
SINGULAR = 1e-12
# In beamwidths. Between nearer paths, rounding would decide the span of H.
_NEAREST = 1e-4


@dataclass(frozen=True)
class ConditionalBound:
    """Lower bounds on the mean square errors of an unbiased estimator, as linear values.

    ``angles`` (..., paths), or planar (..., paths, 2), is in psi^2. ``gains`` (..., paths) and
    ``direct`` (...) bound E|alpha - estimate|^2, and ``channel`` (...) bounds E|h - estimate|^2
    summed over the elements. Where ``identifiable`` (...) is False, all of them are infinite.
    Where a distance is unknown, ``curvatures`` (..., paths) bounds 1 / distance, in 1 / m^2.
    With shared axes, ``bs_angles`` is in psi^2 and ``delays`` in symbols^2, and the bounds on the
    gains, the direct path and the channel are those of one row, on average.
    """

    angles: Tensor
    gains: Tensor
    direct: Tensor
    channel: Tensor
    identifiable: Tensor
    curvatures: Tensor | None = None
    bs_angles: Tensor | None = None
    delays: Tensor | None = None


def path_link(world: Scenario) -> Link:
    """Under a known hop the paths are those of the user's own, and have no angle at the array."""
    return NO_LINK if world.assumed.hop else world.link


def assembled(
    world: Scenario,
    identifiable: Tensor,
    theta: Tensor,
    gains: Tensor,
    direct: Tensor,
    channel: Tensor,
) -> ConditionalBound:
    """From the variances of each part; ``theta`` (..., L, width) has the link angles last."""

    def finite(x: Tensor) -> Tensor:
        shape = identifiable.shape + (1,) * (x.ndim - identifiable.ndim)
        return x.where(identifiable.view(shape), math.inf)

    theta, angles, dims = finite(theta), world.surface.dims, world.prior.waves.dims
    bs_angles, delays = path_link(world).split_angles(theta[..., dims:])
    return ConditionalBound(
        angles=world.surface.outer_angles(theta[..., :angles]),
        gains=finite(gains),
        direct=finite(direct * world.receiver.direct),
        channel=finite(channel),
        identifiable=identifiable,
        curvatures=theta[..., angles] if dims > angles else None,
        bs_angles=bs_angles,
        # A variance scales by the square of the factor -1/2 that ``split_angles`` applies.
        delays=None if delays is None else -delays / 2,
    )


def turning(gains: Tensor, dims: int) -> Tensor:
    """The change of the parameters of ``jacobian`` per radian of every gain's phase."""
    return torch.nn.functional.pad(torch.view_as_real(1j * gains), (0, dims)).flatten(-2)


def kept_apart(params: Tensor, offsets: Tensor, beamwidths: Tensor, nearest: float) -> Tensor:
    """Params (..., L, dims), with pairs that nearly coincide moved ``nearest`` beamwidths apart.

    ``offsets`` (..., L, L, dims) are their differences. The channel's bound is at its limit there.
    The others only grow as paths merge, so they still hold. Equal params stay as they are.
    """
    offsets = offsets.detach()
    distance = (offsets / beamwidths).norm(dim=-1, keepdim=True)
    stretch = (nearest / distance - 1).clamp(min=0).where(distance > 0, 0)
    return params + (stretch * offsets).sum(-2) / 2


def _orthonormal(dh: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """R and its inverse, for dh^T = Q R over the reals; and whether the rows are independent.

    No bound depends on the basis, so it needs no gradient.
    """
    count, columns = dh.shape[-2], torch.view_as_real(dh.detach()).flatten(-2).mT
    columns = torch.nn.functional.pad(columns, (0, 0, 0, max(0, count - columns.shape[-2])))
    R = torch.linalg.qr(columns, mode="r").R
    is_regular = (R.diagonal(dim1=-2, dim2=-1).abs() > SINGULAR * R.norm(dim=-2)).all(-1)
    identity = torch.eye(count, dtype=R.dtype, device=R.device)
    R = R.where(is_regular[..., None, None], identity)
    return R, torch.linalg.solve_triangular(R, identity, upper=True), is_regular


def conditional_bound(
    W: Tensor, world: Scenario, params: Tensor, gains: Tensor, direct: Tensor
) -> ConditionalBound:
    """For W (..., N, K) and the true params (..., L, dims), gains (..., L) and direct path (...).

    A receiver that is blind to the common phase is scored after the best phase rotation.
    """
    waves, receiver, snr = world.prior.waves, world.receiver, linear_snr(world.snr_db)
    offsets = waves.offsets(params[..., None, :], params[..., None, :, :])
    apart = kept_apart(params, offsets, waves.beamwidths(params), _NEAREST)
    stacked = world.physics.physical(waves.stacked(apart))
    dh = jacobian(stacked, gains)
    R, basis, is_regular = _orthonormal(dh)
    dh = basis.mT.to(dh.dtype) @ dh
    reflected = (gains[..., None, :] @ stacked[..., 0, :] @ W.conj())[..., 0, :]
    field = reflected + direct[..., None] * receiver.direct
    dy = (dh @ W.conj()).expand(*field.shape[:-1], -1, -1)
    ones = torch.ones_like(dy[..., :1, :])
    # The direct path's real and imaginary parts come first, if it is unknown.
    first = 2 * receiver.direct
    rows = torch.cat([ones, 1j * ones, dy], -2)[..., 2 - first :, :]
    F = receiver.information(field, rows, snr) / (2 * snr)
    gram = torch.nn.functional.pad(real_gram(dh), (first, 0, first, 0))

    # Scale by what a typical pattern would measure, so that a blind direction stays small.
    typical = power(dh).mean(-1) * power(W).sum((-2, -1))[..., None]
    typical = torch.nn.functional.pad(typical, (first, 0), value=W.shape[-1])
    scale = positive(typical).rsqrt().detach()
    identity = torch.eye(F.shape[-1], dtype=F.dtype, device=F.device)
    F, undo = F * scale[..., :, None] * scale[..., None, :], identity
    # The direct path keeps its own coordinates.
    own = identity * (torch.arange(len(identity), device=F.device) < first)
    R, basis = (torch.nn.functional.pad(x, (first, 0, first, 0)) + own for x in (R, basis))
    for _ in range(receiver.hidden_phases):
        batch = field.shape[:-1]
        parts = (turning(direct.expand(batch)[..., None], 0), turning(gains, waves.dims))
        turn = R @ torch.cat([x.expand(*batch, -1) for x in parts], -1)[..., 2 - first :, None]
        # Any information on the common phase makes F regular; ``undo`` takes its share out again.
        unit = torch.nn.functional.normalize(turn / scale[..., None], dim=-2)
        F, gram_turn = F + unit @ unit.mT, gram @ turn
        undo = identity - turn @ gram_turn.mT / positive(turn.mT @ gram_turn)
    identifiable = is_regular & (torch.linalg.eigvalsh(F.detach())[..., 0] > SINGULAR)
    inverse = torch.linalg.inv(torch.where(identifiable[..., None, None], F, identity))
    undo = undo * scale[..., None, :]
    covariance = undo @ inverse @ undo.mT / (2 * snr)

    errors = (basis @ covariance * basis).sum(-1)
    per_path = errors[..., first:].unflatten(-1, (-1, 2 + waves.dims))
    return assembled(
        world,
        identifiable,
        theta=per_path[..., 2:],
        gains=per_path[..., :2].sum(-1),
        direct=errors[..., :first].sum(-1),
        channel=(covariance * gram).sum((-2, -1)),
    )
