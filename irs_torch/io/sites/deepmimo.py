"""A site from a DeepMIMO v4 scenario folder: one array a file, for each transmitter and grid."""

import json
import math
import re
from pathlib import Path

import numpy as np
import torch

from irs_torch.core import limits
from irs_torch.core.errors import InputError, whole
from irs_torch.io.files import parsing, readable
from irs_torch.io.formats.matlab import read_mat
from irs_torch.io.formats.npy import read_npy, read_npz
from irs_torch.model.tensors import phasor
from irs_torch.priors.site_paths import BASE_STATION, Site

_POWER = re.compile(r"power_(t\d+_tx\d+)_(r\d+)\.(npz|npy|mat)")
_KEYS = ("power", "phase", "aod_az", "aod_el", "delay")


def is_scenario(path: Path) -> bool:
    return path.is_dir() and any(_POWER.fullmatch(x.name) for x in path.iterdir())


def _grid(folder: Path, power_file: str) -> list[np.ndarray]:
    """The arrays of ``_KEYS`` for one transmitter and one set of receivers."""
    arrays = []
    for key in _KEYS:
        path = readable(folder / power_file.replace("power", key, 1))
        with parsing(path, "DeepMIMO array"):
            if path.suffix == ".npy":
                found = read_npy(path, False)[""]
            else:
                found = (read_npz if path.suffix == ".npz" else read_mat)(path)[key]
            arrays.append(np.atleast_2d(found).astype(float))
        if arrays[-1].shape != arrays[0].shape or arrays[0].ndim != 2:
            raise InputError(f"{path} is not receivers x paths like the others; convert it again")
    return arrays


def _missing_carrier(folder: Path) -> float:
    """The carrier in Hz, if the phases lack its turn over each delay, as those from Sionna do."""
    path = folder / "params.json"
    if not path.exists():
        return 0.0
    with parsing(path, "DeepMIMO description"):
        tracer = json.loads(readable(path).read_bytes()).get("rt_params", {})
        return float(tracer["frequency"]) if "Sionna" in tracer.get("raytracer_name", "") else 0.0


def read_scenario(
    folder: Path, facing: float, transmitter: int | None, base_station: int | None
) -> Site:
    """Transmitters, and a transmitter's receivers, count from 0 in the order of the file names."""
    files: dict[str, dict[str, str]] = {}
    for match in filter(None, (_POWER.fullmatch(x.name) for x in sorted(folder.iterdir()))):
        files.setdefault(match[1], {})[match[2]] = match[0]
    if transmitter is None and len(files) > 1:
        listed = ", ".join(f"{index} ({name})" for index, name in enumerate(files))
        raise InputError(
            f"{folder} has the transmitters {listed}; name the surface with --transmitter"
        )
    name = list(files)[whole("transmitter", transmitter or 0, 0, len(files) - 1)]
    grids = [_grid(folder, file) for file in files[name].values()]
    counts = [len(grid[0]) for grid in grids]
    if base_station is None:
        raise InputError(
            f"{folder} has {' + '.join(map(str, counts))} receivers; "
            "add --base-station, the number of the one that stands for it, from 0"
        )
    base_station = whole("base_station", base_station, 0, sum(counts) - 1)
    receiver = torch.cat(
        [
            first + torch.from_numpy(np.nonzero(np.isfinite(grid[0]))[0])
            for first, grid in zip(np.cumsum([0, *counts]).tolist(), grids, strict=False)
        ]
    )
    if len(receiver) > limits.SITE_PATHS:
        raise InputError(
            f"{folder} is past the limit of {limits.SITE_PATHS} paths; keep fewer users"
        )
    power_db, phase, azimuth, zenith, delay = (
        torch.from_numpy(np.concatenate([grid[i][np.isfinite(grid[0])] for grid in grids]))
        for i in range(len(_KEYS))
    )
    owner = (receiver - (receiver > base_station).long()).masked_fill(
        receiver == base_station, BASE_STATION
    )
    names = tuple(str(i) for i in range(sum(counts)) if i != base_station)
    carrier_phase = 2 * math.pi * _missing_carrier(folder) * delay
    gain = 10 ** (power_db / 20) * phasor(phase.deg2rad() - carrier_phase)
    return Site.from_paths(names, owner, gain, azimuth - facing, 90 - zenith, delay_s=delay)
