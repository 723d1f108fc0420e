"""A site from a ray tracer's output: a DeepMIMO v4 scenario folder, or Sionna RT's ``Paths``."""

import json
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from irs_torch.channels.site import BASE_STATION, Site
from irs_torch.io.arrays import opened
from irs_torch.io.files import parsing, readable
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, listed, real, whole
from irs_torch.utils.tensors import phasor

_POWER = re.compile(r"power_(t\d+_tx\d+)_(r\d+)\.(npz|npy|mat)")
_KEYS = ("power", "phase", "aod_az", "aod_el", "delay")
# A stated angle matches the one computed from the positions if it is this close.
_AGREES_DEG = 1.0


def check_paths(path: Path, count: int) -> None:
    if count > limits.SITE_PATHS:
        raise InputError(f"{path} is past the limit of {limits.SITE_PATHS} paths; keep fewer users")


def is_scenario(path: Path) -> bool:
    return any(_POWER.fullmatch(x.name) for x in path.glob("power_*"))


def _array(power_file: Path, key: str) -> np.ndarray:
    """The quantity ``key`` for the same transmitter and receivers as this file of powers."""
    contents = opened(power_file.with_name(power_file.name.replace("power", key, 1)))
    return np.atleast_2d(contents.arrays[contents.pick([key])].data).astype(float)


def _grid(power_file: Path) -> np.ndarray:
    """(``_KEYS``, receivers, paths). The power is NaN where a receiver has no more paths."""
    arrays = [_array(power_file, key) for key in _KEYS]
    if arrays[0].ndim != 2 or len({x.shape for x in arrays}) > 1:
        raise InputError(
            f"{power_file} and its {listed(_KEYS[1:])} are not all receivers x paths; "
            "convert the scenario again"
        )
    return np.stack(arrays)


def _votes(power_file: Path, grid: np.ndarray) -> np.ndarray:
    """How many paths' aod_el is right as a zenith angle, and how many as an elevation.

    The true direction is that of a path's first bounce, or else of the receiver.
    """
    with suppress(InputError, ValueError, IndexError):
        source, target = (_array(power_file, key)[..., None, :] for key in ("tx_pos", "rx_pos"))
        with suppress(InputError, IndexError):
            bounce = _array(power_file, "inter_pos")[:, :, 0]
            target = np.where(np.isfinite(bounce), bounce, target)
        x, y, z = np.moveaxis(target - source, -1, 0)
        angle = grid[_KEYS.index("aod_el")]
        misfits = abs(np.stack([90 - angle, angle]) - np.degrees(np.arctan2(z, np.hypot(x, y))))
        return np.asarray((misfits[:, np.isfinite(grid[0])] < _AGREES_DEG).sum(1))
    return np.zeros(2)


def _missing_carrier(folder: Path) -> float:
    """The carrier in Hz if the phases leave out -2 pi f delay, as Sionna's do; otherwise 0."""
    if not (path := folder / "params.json").exists():
        return 0.0
    with parsing(path, "DeepMIMO description"):
        tracer = json.loads(readable(path).read_bytes()).get("rt_params", {})
        return float(tracer["frequency"]) if "Sionna" in tracer.get("raytracer_name", "") else 0.0


def read_scenario(
    folder: Path, facing: float, transmitter: int | None, base_station: int | None
) -> Site:
    """A DeepMIMO folder has a file for each quantity, transmitter and set of receivers.

    Transmitters, and a transmitter's receivers, count from 0 in the order of the file names.
    """
    files: dict[str, dict[str, Path]] = {}
    for match in filter(None, (_POWER.fullmatch(x.name) for x in sorted(folder.iterdir()))):
        files.setdefault(match[1], {})[match[2]] = folder / match[0]
    if transmitter is None and len(files) > 1:
        each = ", ".join(f"{index} ({name})" for index, name in enumerate(files))
        raise InputError(
            f"{folder} has the transmitters {each}; name the surface with --transmitter"
        )
    chosen = list(files.values())[whole("transmitter", transmitter or 0, 0, len(files) - 1)]
    grids = {file: _grid(file) for file in chosen.values()}
    counts = [grid.shape[1] for grid in grids.values()]
    if base_station is None:
        raise InputError(
            f"{folder} has {' + '.join(map(str, counts))} receivers; "
            "add --base-station, the number of the one that stands for it, from 0"
        )
    base_station = whole("base_station", base_station, 0, sum(counts) - 1)
    paths = np.concatenate([np.isfinite(grid[0]).sum(1) for grid in grids.values()])
    check_paths(folder, paths.sum())
    receiver = torch.repeat_interleave(torch.from_numpy(paths))
    power_db, phase, azimuth, angle, delay = torch.from_numpy(
        np.concatenate([grid[:, np.isfinite(grid[0])] for grid in grids.values()], 1)
    )
    owner = receiver - (receiver > base_station).long()
    owner[receiver == base_station] = BASE_STATION
    names = tuple(str(i) for i in range(sum(counts)) if i != base_station)
    carrier_phase = 2 * math.pi * _missing_carrier(folder) * delay
    gain = 10 ** (power_db / 20) * phasor(phase.deg2rad() - carrier_phase)
    # DeepMIMO's AODT converter counts from the horizon, and its others from the zenith.
    zeniths, elevations = np.sum([_votes(file, grid) for file, grid in grids.items()], 0)
    is_from_horizon = elevations > zeniths or (elevations == zeniths and (angle < 0).any())
    elevation = angle if is_from_horizon else 90 - angle
    return Site.from_paths(names, owner, gain, azimuth - facing, elevation, delay_s=delay)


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
    """A site from a Sionna RT trace whose one transmitter is the surface. Users are receivers.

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
    angles = azimuth.rad2deg() - facing, 90 - zenith.rad2deg()
    return Site.from_paths(names, owner, gain, *angles, delay if delay.any() else None)
