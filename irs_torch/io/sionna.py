"""A site from Sionna RT's ``Paths``. Only their attributes are read; Sionna is not imported."""

from typing import Any

import numpy as np
import torch

from irs_torch.channels.site import BASE_STATION, Site
from irs_torch.utils.errors import InputError, real, whole


def _links(paths: Any, side: str) -> list[np.ndarray]:
    """Gain, zenith, azimuth and delay, each (receivers, paths), at one side of the link."""
    if not hasattr(paths, "cir"):
        raise InputError("give the Paths that Sionna RT's PathSolver returns")
    if paths.num_tx != 1:
        raise InputError(f"the trace has {paths.num_tx} transmitters; trace one at a time")
    # The baseband response holds each path's phase from its delay, which paths.a leaves out.
    gain = paths.cir(normalize_delays=False, out_type="numpy")[0][:, 0, 0, 0, :, 0]
    angles = [np.array(getattr(paths, f"{name}_{side}"), float) for name in ("theta", "phi")]
    angles.append(np.array(getattr(paths, "tau", np.zeros_like(angles[0])), float))
    return [gain.astype(complex), *(x[:, 0] if x.ndim == 3 else x[:, 0, 0, 0] for x in angles)]


def site_from_sionna(paths: Any, *, facing: float, base_station: Any = 0) -> Site:
    """A site from a trace in which the surface is the one transmitter and users are receivers.

    ``base_station`` is the index of the receiver that stands for it, or a second ``Paths`` from
    the base station to the surface. ``facing`` is the azimuth of the upright surface's normal in
    degrees, from +x toward +y. Of each array, the first antenna is used.
    """
    facing = real("facing", facing, -360, 360)
    users = _links(paths, "t")
    index = np.arange(len(users[0]))
    if hasattr(base_station, "cir"):
        base = _links(base_station, "r")
        if len(base[0]) != 1:
            raise InputError("the base station's trace must have the surface as its one receiver")
    else:
        index = np.delete(index, whole("base_station", base_station, 0, len(index) - 1))
        base, users = [x[base_station] for x in users], [x[index] for x in users]
    gain, zenith, azimuth, delay = (
        torch.from_numpy(np.concatenate([b.ravel(), u.ravel()]))
        for b, u in zip(base, users, strict=True)
    )
    owner = torch.arange(len(index)).repeat_interleave(users[0].shape[1])
    owner = torch.cat([torch.full((base[0].size,), BASE_STATION), owner])
    names = tuple(map(str, index))
    return Site.from_paths(
        names,
        owner,
        gain,
        azimuth.rad2deg() - facing,
        90 - zenith.rad2deg(),
        delay if delay.any() else None,
    )
