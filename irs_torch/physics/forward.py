"""The forward model: from a command to a reading.

setting r = hardware.setting(command)      states and groups; a pattern W holds conj(r)
field   z = direct + r . (c h)             c is the calibration, h the perfect surface's channel
reading y = receiver.read(z + noise)       one for each row of the link
"""

from dataclasses import dataclass

from torch import Tensor

from irs_torch.physics.hardware import Hardware
from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils.tensors import power

# Channels (..., elements) of the real surface, and their direct paths (...).
Draws = tuple[Tensor, Tensor]


@dataclass(frozen=True, eq=False)
class Physics:
    hardware: Hardware
    receiver: Receiver
    calibration: Tensor | None = None
    link: Link = NO_LINK

    def physical(self, channel: Tensor) -> Tensor:
        """The channel of the real surface, from that of the perfect one."""
        return (
            channel if self.calibration is None else channel * self.calibration.to(channel.device)
        )

    def calibrated(self, W: Tensor) -> Tensor:
        """The pattern that would give the same readings on a perfect surface."""
        return W if self.calibration is None else self.calibration.to(W).conj()[:, None] * W

    def pattern(self, settings: Tensor) -> Tensor:
        """The ``calibrated`` pattern (elements, count) of settings (count, elements)."""
        return self.calibrated(settings.mH.resolve_conj())

    def fields(self, channels: Draws, settings: Tensor) -> Tensor:
        """The field (..., count) of every channel under each of the settings (count, elements)."""
        return channels[1][..., None] + channels[0] @ settings.T

    def received(self, channels: Draws, settings: Tensor) -> Tensor:
        """The power (...) of each channel under its own setting; with a link, the rows' mean."""
        h, direct = channels if self.link else (channels[0][..., None, :], channels[1][..., None])
        return power(direct + (h @ settings[..., None])[..., 0]).mean(-1)
