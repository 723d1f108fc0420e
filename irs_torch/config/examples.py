"""Example channels and their direct paths, from arrays or files to a prior."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.channels.examples import ArrayPrior, VectorPrior
from irs_torch.config.board import surface_of
from irs_torch.config.checks import size_of
from irs_torch.config.settings import PATHS, Settings, Sizes
from irs_torch.io.arrays import Contents, opened
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, at_most, warn, whole
from irs_torch.utils.names import parse_antennas
from irs_torch.utils.tensors import COMPLEX, as_tensor

_DIRECT = ("direct_gains", "direct")


def _opened(value: Any) -> Any:
    """A file's contents in place of its name."""
    return opened(value, limits.CHANNEL_ENTRIES) if isinstance(value, str) else value


def _tensor(name: str, value: Any, preferred: Sequence[str]) -> Tensor:
    if isinstance(value, Contents):
        value = value.complex(preferred)
    at_most(size_of(value), limits.CHANNEL_ENTRIES, f"values in {name}", "keep fewer")
    is_single = str(getattr(value, "dtype", "")).endswith("complex64")
    return as_tensor(name, value, torch.complex64 if is_single else COMPLEX, "cpu").detach()


def _antennas(given: Sizes) -> int | None:
    return math.prod(parse_antennas(given.antennas)) if given.antennas else None


def _has_antennas(h: Tensor, direct: Tensor | None, given: Settings) -> bool:
    """Three axes are (count, rows, columns) wherever they can be, unless a setting says no."""
    if h.ndim != 3:
        return h.ndim == 4
    if direct is not None and direct.shape == h.shape[:2] and h.shape[1] > 1:
        return True
    if not given.elements:
        return bool(given.users) and _antennas(given) == h.shape[1] > 1
    surface = surface_of(given)
    is_grid_by_count = h.shape[:2] == (surface.rows, surface.columns)
    return h.shape[2] == surface.elements and h.shape[1] > 1 and not is_grid_by_count


def _arranged(h: Tensor, direct: Tensor | None, given: Settings) -> tuple[Tensor, Surface]:
    """(count, elements) or (count, antennas, elements); the surface is theirs unless given."""
    shape = tuple(h.shape)
    if h.ndim > 3:
        # Sionna and MATLAB keep axes of length 1.
        h = h.squeeze()[None] if h.squeeze().ndim == 1 else h.squeeze()
    if h.ndim not in (2, 3, 4) or not h.numel():
        raise InputError(f"channels must be count x elements, not of shape {shape}")
    if h.ndim == 3 and 1 in h.shape[1:] and given.elements:
        h = h.flatten(1)
    leading = 2 if _has_antennas(h, direct, given) else 1
    is_flat = h.ndim == leading + 1
    own = h.shape[-1] if is_flat else "{}x{}".format(*h.shape[-2:])
    surface = surface_of(replace(given, elements=given.elements or own))
    whole("elements, with channels,", surface.elements, 2, limits.COVARIANCE_ELEMENTS)
    wanted = (surface.elements,) if is_flat else (surface.rows, surface.columns)
    if h.shape[1:] != wanted and h.shape[:-1] == wanted:
        h = h.movedim(-1, 0)
    if h.shape[leading:] != wanted:
        raise InputError(
            f"channels has shape {tuple(h.shape)} but the surface has {surface} elements; "
            "give one channel a row, or order the axes as count x antennas x elements, "
            "or set elements"
        )
    if not given.elements and is_flat:
        warn(
            f"channels is read as {len(h)} examples on a line of {surface} elements; "
            "if it is not, give elements, as a count or ROWSxCOLUMNS"
        )
    return h.flatten(leading), surface


def _read(given: Settings) -> tuple[Tensor, Tensor | None]:
    """The channels, and their direct paths from ``direct_gains`` or the channels' own file."""
    source = _opened(getattr(given.channels, "channel", given.channels))
    h = _tensor("channels", source, ("channels", "channel", "h", "H"))
    # Without users, the name direct may mean something else.
    names = _DIRECT if given.users else _DIRECT[:1]
    if given.direct_gains is not None:
        source = _opened(getattr(given.direct_gains, "direct", given.direct_gains))
    elif not (isinstance(source, Contents) and source.arrays.keys() & names):
        return h, None
    return h, _tensor("direct_gains", source, _DIRECT)


def _directs(direct: Tensor, h: Tensor) -> Tensor:
    wanted = tuple(h.shape[:-1])
    if direct.squeeze().shape != torch.empty(wanted).squeeze().shape:
        raise InputError(
            f"direct_gains has shape {tuple(direct.shape)} but the channels need {wanted}; "
            "give one for each example and any antenna"
        )
    return direct.reshape(wanted).to(COMPLEX)


def examples_of(given: Settings) -> VectorPrior:
    h, direct = _read(given)
    h, surface = _arranged(h, direct, given)
    if h.ndim == 3:
        if _antennas(given) not in (None, h.shape[1]):
            raise InputError(
                f"the examples have {h.shape[1]} antennas, not {given.antennas}; use one array"
            )
        whole("antennas, in examples,", h.shape[1], 1, limits.SERVING_ANTENNAS)
    direct = None if direct is None else _directs(direct, h)
    return (ArrayPrior if h.ndim == 3 else VectorPrior).of(h, surface, given.paths or PATHS, direct)
