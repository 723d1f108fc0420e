"""The conditional CRB of paths that many snapshots, antennas or subcarriers share.

With atoms A, their derivatives D, P the projector off A, and gains g_s in snapshot s, the angles'
information is F = 2 SNR Re((D^H P D) * sum_s conj(g_s) g_s^T), with * entry by entry (Stoica and
Nehorai, IEEE Trans. ASSP 37, 1989).
"""

import math

import torch
from torch import Tensor

from irs_torch.losses.bounds.conditional import SINGULAR, ConditionalBound, kept_apart
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.propagation.wideband import Factors, Wideband, eliminated, weighted
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.physics.surface import wrap
from irs_torch.utils.tensors import linear_snr, positive, power

# In beamwidths. The Gram matrices here lose twice the digits that the atoms themselves would.
_NEAREST = 1e-2


def _resolvable(theta: Tensor, waves: Waves, link: Link) -> Tensor:
    """The parameters (T, L, width), with paths that nearly coincide ``kept_apart``."""
    places, link_angles = theta[..., : waves.dims], theta[..., waves.dims :]
    offsets = (
        waves.offsets(places[:, :, None], places[:, None]),
        wrap(link_angles[:, :, None] - link_angles[:, None]),
    )
    widths = waves.beamwidths(places), theta.new_tensor([2 / n for n in link.angle_sizes])
    return kept_apart(theta, torch.cat(offsets, -1), torch.cat(widths), _NEAREST)


def is_regular(matrix: Tensor, typical: Tensor) -> Tensor:
    scale = positive(typical).rsqrt()
    scaled = (matrix * scale[:, :, None] * scale[:, None]).detach().nan_to_num(0, 0, 0)
    regular: Tensor = torch.linalg.eigvalsh(scaled)[:, 0] > SINGULAR
    return regular


def atoms_of(
    W: Tensor, waves: Waves, link: Link, theta: Tensor, calibration: Tensor | None
) -> tuple[Factors, Tensor]:
    """The paths and their slopes at the elements, and their inner factor as the pilots read it."""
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
