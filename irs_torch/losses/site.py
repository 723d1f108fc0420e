"""The objective for a known site: the LMMSE error, 1 - tr(C W S^-1 W^H C) / tr C.

Here h ~ CN(0, C) and S = W^H C W + noise I (Kay, Estimation Theory, 1993, chapter 12). The trace
is averaged over the covariances of the site and of its zones (docs/reference/designs.md).
"""

import torch
from torch import Tensor

from irs_torch.channels.mixture.learning import Learned
from irs_torch.physics.propagation.lattice import Lattice
from irs_torch.physics.receivers.interface import COHERENT, Receiver
from irs_torch.utils.tensors import REAL, Device, linear_snr, stream

# The components of the learned mixture that stand for all.
ZONES = 24


class SiteLoss:
    """The LMMSE channel NMSE (linear) at a site, the direct path unknown.

    The share ``zone_weight`` of the loss is the error once the user's component is known, which the
    mixture estimator approaches. The rest is the error under the whole site's covariance, which
    keeps the components apart and the pattern good for a plain LMMSE receiver.
    """

    def __init__(
        self,
        learned: Learned,
        snr_db: float,
        zone_weight: float,
        device: Device = None,
        receiver: Receiver = COHERENT,
    ) -> None:
        model, (zones, shares) = learned.model, learned.subset(ZONES, stream(0, "zones"))
        self._receiver, self._lattice = receiver, Lattice(model.surface)
        # A site has no channel vectors, so its components are spectra alone.
        spectra = model.components.spectra
        self._spectra = torch.cat([(model.weights @ spectra)[None], spectra[zones]]).to(
            device, REAL
        )
        weights = torch.cat([shares.new_tensor([1 - zone_weight]), zone_weight * shares])
        self._weights, traces = (
            weights.to(self._spectra),
            model.surface.elements * self._spectra.sum(1),
        )
        self._total = float(self._weights @ traces)
        # The floor keeps S definite, whatever the spectra's rounding.
        self._noise = max(1 / linear_snr(snr_db), 1e-7 * self._total)

    def __call__(self, W: Tensor) -> Tensor:
        V = self._receiver.project(W.to(self._spectra.device) + 0j).T
        cross = self._lattice.synthesise(
            self._lattice.atoms(V.conj()).conj() * self._spectra[:, None]
        )
        S = cross @ V.mH + self._noise * torch.eye(len(V)).to(cross)
        # Not linalg.solve, whose forward derivative torch differentiates wrongly.
        gains = (torch.linalg.inv(S) * (cross @ cross.mH).mT).sum((1, 2)).real
        return 1 - self._weights @ gains / self._total
