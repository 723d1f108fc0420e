"""The signal model y = alpha_0 1 + W^H h + n, h = sum_l alpha_l u(psi_l), n ~ CN(0, I / SNR).

It is that of Section II of Noh, Yu and Sung, arXiv:2012.14221, at unit pilot power.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torch.utils.data._utils.collate import default_collate_fn_map

from irs_torch.physics.phases import check_modulus
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import (
    COMPLEX,
    REAL,
    SINGLE,
    Device,
    as_pattern,
    as_tensor,
    in_precision,
    linear_snr,
    values_of,
)


# Not frozen, since Lightning rebuilds a batch field by field.
@dataclass(unsafe_hash=True)
class Channels(Dataset["Channels"]):
    """A batch of channels. It has a length and slices, and serves as a ``DataLoader``'s data set.

    ``channel`` is (count, elements) and ``direct`` (count,). ``gains`` is (count, paths) and
    ``angles`` (count, paths), or (count, paths, 2) on a planar surface. In the near field,
    ``distances`` (count, paths) are the users', in metres.

    With shared axes, ``channel`` and ``direct`` have them after the count, and ``gains`` is (count,
    paths, snapshots). ``bs_angles`` and ``delays`` (count, paths) are normalised angles at the base
    station, and shares of the symbol.

    Where the channel is a product, ``hop`` (count, antennas, elements) is the base station's, and
    the paths are the cascaded ones. Shared users are an axis after the count in all but ``hop``.
    """

    channel: Tensor
    direct: Tensor
    angles: Tensor
    gains: Tensor
    distances: Tensor | None = None
    bs_angles: Tensor | None = None
    delays: Tensor | None = None
    hop: Tensor | None = None

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Channels":
        return Channels(**{name: function(x) for name, x in vars(self).items() if x is not None})

    def to(
        self, device: Device | torch.dtype = None, dtype: torch.dtype | None = None
    ) -> "Channels":
        """On a device, in the precision of a dtype such as ``torch.complex64``, or both."""
        if isinstance(device, torch.dtype):
            return self.to(None, device)
        return self.mapped(lambda x: (in_precision(x, dtype) if dtype else x).to(device))

    def __len__(self) -> int:
        if self.channel.ndim < 2:
            raise TypeError("this is one channel, not a batch; slice it, as in channels[:1]")
        return len(self.channel)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Channels":
        return self.mapped(lambda x: x[index])


def combined(items: Sequence[Channels], join: Callable[[list[Tensor]], Tensor]) -> Channels:
    names = [name for name, x in vars(items[0]).items() if x is not None]
    return Channels(**{name: join([vars(x)[name] for x in items]) for name in names})


# The hook that ``default_collate`` documents, so that a DataLoader's batch is a ``Channels``.
default_collate_fn_map[Channels] = lambda items, **_: combined(items, torch.stack)


def noise_like(field: Tensor, generator: torch.Generator | None) -> Tensor:
    """CN(0, 1), drawn on the CPU in double precision, so that a seed gives the same everywhere."""
    return torch.randn(field.shape, dtype=COMPLEX, generator=generator).to(field)


def _amplitudes(snr_db: Any, y: Tensor) -> Tensor | float:
    """The root of the SNR: one for all, or one for each entry of the first axes of y."""
    if not isinstance(snr_db, Tensor | np.ndarray | list | tuple):
        return math.sqrt(linear_snr(snr_db))
    levels = as_tensor("snr_db", snr_db, REAL, y.device)
    for end in values_of(levels).aminmax() if levels.numel() else ():
        linear_snr(float(end))
    shape = (*levels.shape, *[1] * (y.ndim - levels.ndim))
    sides = zip(shape, (*y.shape[:-1], 1), strict=False)
    if len(shape) > y.ndim or any(n not in (1, count) for n, count in sides):
        raise InputError(
            f"snr_db has shape {tuple(levels.shape)} but the channels' batch is "
            f"{tuple(y.shape[:-1])}; give one number, or one for each channel"
        )
    return (10 ** (levels.reshape(shape) / 20)).to(y.real.dtype)


def observe(
    W: Any, channels: Any, *, snr_db: Any, generator: torch.Generator | None = None
) -> Tensor:
    """Received pilots (count, pilots), with noise of variance 1 / SNR; none if ``snr_db`` is None.

    ``channels`` are ``Channels``, or a plain array (count, elements) with no direct path.
    ``snr_db`` is a number, or one for each channel. y has the channels' precision, and gradients
    reach W and the channels.

    >>> h = torch.ones(2, 4, dtype=torch.complex64)
    >>> observe(torch.ones(4, 3), h, snr_db=[0, 20]).dtype
    torch.complex64
    """
    W = as_pattern(W)
    if isinstance(channels, Channels):
        h, direct = channels.channel + 0j, channels.direct
    else:
        is_single = str(getattr(channels, "dtype", "")).endswith(("complex64", "float32"))
        h = as_tensor("channels", channels, SINGLE if is_single else COMPLEX)
        direct = h.new_zeros(())
    if not h.ndim or W.shape[0] != h.shape[-1]:
        raise InputError(
            f"W has {W.shape[0]} rows but the channels have shape {tuple(h.shape)}; "
            "put their elements on the last axis"
        )
    check_modulus("W", W, 1.0)
    # A saved pattern is on the CPU, wherever the channels are.
    h = h.to(h.device if W.device.type == "cpu" else W.device)
    y = direct.to(h)[..., None] + h @ W.to(h).conj()
    return y if snr_db is None else y + noise_like(y, generator) / _amplitudes(snr_db, y)


def with_derivatives(surface: Surface, x: Tensor, *, centred: bool = False) -> Tensor:
    """Stack x (..., elements) with j pi m x for each axis: (..., 1 + dims, elements).

    Applied to u this gives du/dpsi. ``centred`` counts m from the middle of the surface, which
    adds a multiple of u to each derivative and makes the two orthogonal.
    """
    position = surface.coordinates(x.device, centred=centred)
    factors = torch.cat([torch.ones_like(position[:, :1]), 1j * math.pi * position], -1)
    return x[..., None, :] * factors.T


def jacobian(stacked: Tensor, gains: Tensor) -> Tensor:
    """Derivatives of sum_l alpha_l x(psi_l) by each path's (Re alpha, Im alpha, angles).

    ``stacked`` (..., L, 1 + dims, n) holds x and its slopes; the result is (..., L (2 + dims), n).
    """
    value, slopes = stacked[..., :1, :], stacked[..., 1:, :] * gains[..., None, None]
    value = value.expand(*slopes.shape[:-2], -1, -1)
    return torch.cat([value, 1j * value, slopes], -2).flatten(-3, -2)
