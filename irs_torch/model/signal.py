"""The signal model y = alpha_0 1 + W^H h + n, h = sum_l alpha_l u(psi_l), n ~ CN(0, I / SNR).

It is that of Section II of Noh, Yu and Sung, arXiv:2012.14221, at unit pilot power.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.model.surface import Surface
from irs_torch.model.tensors import COMPLEX, Device, as_pattern, linear_snr


@dataclass(frozen=True)
class Channels:
    """A batch of channels.

    ``channel`` is (count, elements) and ``direct`` (count,). ``gains`` is (count, paths) and
    ``angles`` (count, paths), or (count, paths, 2) on a planar surface. In the near field,
    ``distances`` (count, paths) are the users', in metres.

    With shared axes, ``channel`` and ``direct`` have them after the count, and ``gains`` is (count,
    paths, snapshots). ``bs_angles`` and ``delays`` (count, paths) are normalised angles at the base
    station, and shares of the symbol.
    """

    channel: Tensor
    direct: Tensor
    angles: Tensor
    gains: Tensor
    distances: Tensor | None = None
    bs_angles: Tensor | None = None
    delays: Tensor | None = None

    def to(self, device: Device) -> "Channels":
        return Channels(**{name: x.to(device) for name, x in vars(self).items() if x is not None})


def observe(
    W: Any, channels: Channels, *, snr_db: float | None, generator: torch.Generator | None = None
) -> Tensor:
    """Received pilots (count, pilots), with noise of variance 1 / SNR; none if SNR is None."""
    W = as_pattern(W)
    if not isinstance(channels, Channels):
        raise InputError("channels must be Channels, as sample_channels returns")
    if W.shape[0] != channels.channel.shape[-1]:
        raise InputError(
            f"W has {W.shape[0]} rows but the channels have {channels.channel.shape[-1]} elements"
        )
    # A saved pattern is on the CPU, wherever the channels are.
    device = channels.channel.device if W.device.type == "cpu" else W.device
    channels = channels.to(device)
    y = channels.direct[..., None] + channels.channel @ W.to(device).conj()
    if snr_db is None:
        return y
    noise = torch.randn(y.shape, dtype=COMPLEX, generator=generator).to(y.device)
    return y + noise / math.sqrt(linear_snr(snr_db))


def with_derivatives(surface: Surface, x: Tensor, *, centred: bool = False) -> Tensor:
    """Stack x (..., elements) with j pi m x for each axis: (..., 1 + dims, elements).

    Applied to u this gives du/dpsi. ``centred`` counts m from the middle of the surface, which
    adds a multiple of u to each derivative and makes the two orthogonal.
    """
    position = surface.coordinates(x.device, centred=centred)
    factors = torch.cat([torch.ones_like(position[:, :1]), 1j * math.pi * position], -1)
    return x[..., None, :] * factors.T
