"""The objective for a known site: the LMMSE error, 1 - tr(C W S^-1 W^H C) / tr C.

Here h ~ CN(0, C) and S = W^H C W + noise I (Kay, Estimation Theory, 1993, chapter 12). The trace
is averaged over the covariances of the site and of its zones (docs/reference/designs.md).
"""

import torch
from torch import Tensor

from irs_torch.model.tensors import COMPLEX, Device, linear_snr, stream
from irs_torch.priors.site_model import SiteModel
from irs_torch.receivers.coherent import COHERENT
from irs_torch.receivers.interface import Receiver

_RANK = 64


class SiteLoss:
    """The LMMSE channel NMSE (linear) at a site, the direct path unknown.

    The share ``zone_weight`` of the loss is the error once the user's zone is known, which the
    mixture estimator approaches. The rest is the error under the whole site's covariance, which
    keeps the zones apart and the pattern good for a plain LMMSE receiver.
    """

    def __init__(
        self,
        model: SiteModel,
        snr_db: float,
        zone_weight: float,
        device: Device = None,
        receiver: Receiver = COHERENT,
    ) -> None:
        self._receiver = receiver
        self._covariance = model.covariance().to(device)
        self._total = float(self._covariance.trace().real)
        # The floor keeps the inverse regular along the direction that was projected out.
        self._noise = max(1 / linear_snr(snr_db), 1e-9 * self._total)
        whole_site = model.weights.new_tensor([1 - zone_weight])
        self._weights = torch.cat([whole_site, zone_weight * model.weights]).to(device)
        zones = [_compress(model.covariance(zone)) for zone in range(len(model.weights))]
        parts = zip(*zones, strict=True)
        self._bases, self._values, self._rest = (torch.stack(x).to(device) for x in parts)

    def __call__(self, W: Tensor) -> Tensor:
        V = self._receiver.project(W.to(self._covariance))
        cross, inner = self._covariance @ V, V.mH @ V
        seen = self._bases @ V

        def zone_moment(order: int) -> Tensor:
            """V^H C^order V for every zone."""
            rest = self._rest[:, None, None] ** order
            return seen.mH @ ((self._values[..., None] ** order - rest) * seen) + rest * inner

        received = torch.cat([(V.mH @ cross)[None], zone_moment(1)])
        explained = torch.cat([(cross.mH @ cross)[None], zone_moment(2)])
        noise = self._noise * torch.eye(W.shape[1], dtype=W.dtype, device=W.device)
        # Not linalg.solve, whose forward derivative torch differentiates wrongly.
        gain = (torch.linalg.inv(received + noise) * explained.mT).sum(2).real
        return 1 - self._weights @ gain.sum(1) / self._total


def _compress(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The leading eigenvectors (as conjugate rows), their values, and the mean of the others."""
    size = len(covariance)
    basis = torch.randn(size, min(size, _RANK), dtype=COMPLEX, generator=stream(0, "subspace"))
    for _ in range(3):
        basis = torch.linalg.qr(covariance @ basis).Q
    values, vectors = torch.linalg.eigh(basis.mH @ covariance @ basis)
    rest = (covariance.trace().real - values.sum()).clamp(min=0) / max(1, size - _RANK)
    return (basis @ vectors).mH.resolve_conj(), values, rest
