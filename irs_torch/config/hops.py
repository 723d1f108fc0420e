"""The settings of a channel with two hops: a hop that is known, and what they need beside them."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from irs_torch.io.arrays import opened
from irs_torch.io.export import hop_beside
from irs_torch.physics.propagation.hop import SharedHop, at_unit_power
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import COMPLEX, REAL, as_tensor

HOPS = ("bs_paths", "hop")
_AGAIN = 'estimate complex readings with shared=("users", "antennas"), and give that'


def _from_file(path: Path) -> tuple[Any, Any]:
    """The hop and its error in dB. A table of an estimate has its hop in a file beside it."""
    path = hop_beside(path) if path.suffix.lower() == ".csv" and hop_beside(path).exists() else path
    contents = opened(path)
    if "channel" in contents.arrays and "hop" not in contents.arrays:
        raise InputError(f"{path} holds no hop; {_AGAIN}")
    error_db = contents.numbers("hop_error_db").data if "hop_error_db" in contents.arrays else None
    return contents.complex(("hop", "G")), error_db


def hop_of(value: Any, surface: Surface) -> SharedHop | None:
    """From an estimate, channels, a file or an array. Hops that differ keep a leading axis."""
    if value is None or isinstance(value, SharedHop):
        return value
    if isinstance(value, str):
        if value == "none":
            return None
        value, error_db = _from_file(Path(value))
    else:
        value, error_db = getattr(value, "hop", value), getattr(value, "hop_error_db", None)
    if value is None or not (size := math.prod(getattr(value, "shape", (1,)))):
        raise InputError(f"what is given as hop holds none; {_AGAIN}")
    if size > limits.CHANNEL_ENTRIES:
        raise InputError(f"hop is past the limit of {limits.CHANNEL_ENTRIES} values; give fewer")
    hop = as_tensor("hop", value, COMPLEX, "cpu").detach()
    if hop.ndim == 2 and hop.shape[1] != surface.elements == len(hop):
        hop = hop.T
    if hop.ndim < 2 or hop.shape[-1] != surface.elements:
        raise InputError(
            f"hop has shape {tuple(hop.shape)} but the surface has {surface} elements; "
            "give it as antennas x elements, and set elements"
        )
    if hop.shape[-2] > limits.HOP_SIDE:
        raise InputError(f"hop is past the limit of {limits.HOP_SIDE} antennas; give fewer")
    hop = hop.reshape(-1, *hop.shape[-2:])
    largest = hop.abs().amax((1, 2), keepdim=True)
    if not largest.all():
        raise InputError("hop is all zeros; give the base station's channel to the surface")
    error_db = as_tensor("hop_error_db", -300 if error_db is None else error_db, REAL, "cpu")
    if error_db.numel() not in (1, len(hop)):
        raise InputError("hop_error_db must hold one value for each hop; estimate the hop again")
    remainder = 10 ** (error_db.flatten().clamp(max=0) / 10).expand(len(hop))
    found = SharedHop(at_unit_power(hop / largest)[0], remainder)
    return found.each()[0] if torch.equal(hop, hop[:1].expand_as(hop)) else found


def check_product(given: Mapping[str, Any], link: Link, receiver: Receiver) -> None:
    """For settings that name a hop, its paths, or users who share it."""
    name = "shared users" if link.shares_hop else "hop" if "hop" in given else "bs_paths"
    if link.names != ("antennas",):
        raise InputError(
            f"with {name}, the antennas must be shared, and no snapshots or subcarriers; "
            "share antennas, if only an axis of 1"
        )
    if not receiver.combines(link):
        raise InputError(
            f"powers hide the phases that tell two hops apart, so with {name} complex readings "
            "are needed; use the coherent receiver, or share only the antennas"
        )
    if given.get("bs_paths", 1) * given["paths"] > limits.CASCADED_PATHS:
        raise InputError(
            f"bs_paths x paths is past the limit of {limits.CASCADED_PATHS}; use fewer, or scatter"
        )
