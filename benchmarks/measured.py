"""The estimators on three public measured sets; docs/results/measured.md gives their sources.

Usage: python benchmarks/measured.py array|board|tile FOLDER
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from parts.common import markdown

import irs_torch

# The antennas' own angles are not recorded. These slopes of the sum of direction sines against
# the turntable's sine, by distance in metres, were read from one-path fits to the same readings.
BOARD_FILES = {2: ("*_2m_*.csv", 1.85), 1: ("*_1m_*.csv", 1.5)}


def array_scenes(folder: Path) -> tuple[np.ndarray, np.ndarray, dict[str, list[np.ndarray]]]:
    """The DFT beams, the pseudo-random W, and each scene's readings of W and of the beams."""
    phases = np.loadtxt(
        next(folder.glob("awv*.csv")), delimiter=",", skiprows=1, usecols=range(2, 38)
    )
    applied = np.exp(1j * np.radians(phases))
    beams, W = applied[:64], applied[64:100].conj().T
    scenes = {
        scene.name.split("tesla")[1].removeprefix("Mult_"): [
            np.loadtxt(scene / f"results_awv0_ext_{kind}.csv", delimiter=",")
            for kind in ("pn", "dft")
        ]
        for scene in sorted(path for path in folder.iterdir() if path.is_dir())
    }
    return beams, W, scenes


def array(folder: Path) -> None:
    """The share of captures whose chosen DFT beam is within 3 dB of the best measured one."""
    beams, W, scenes = array_scenes(folder)
    case: dict[str, Any] = {"receiver": "power", "units": "db", "direct": "none"}
    case["angle_range"] = (-0.83, 0.83)
    first_half = scenes["LOS"][0][: len(scenes["LOS"][0]) // 2]
    factors = irs_torch.calibrate(first_half, W, **case)
    print(f"Element phases are off by {factors.angle().rad2deg().std():.1f} degrees RMS.\n")
    rows = []
    for readings in (12, 36):
        for name, calibration in (("no", None), ("yes", factors)):
            shares, trusted = [], []
            for random, swept in scenes.values():
                y, truth = (x[len(x) // 2 :] for x in (random[:, :readings], swept))
                found = irs_torch.estimate(y, W[:, :readings], calibration=calibration, **case)
                chosen = abs(found.channel.numpy() @ beams.T).argmax(1)
                shares.append(np.mean(truth[np.arange(len(y)), chosen] >= truth.max(1) - 3))
                trusted.append(found.trusted.double().mean().item())
            cells = (f"{100 * x:.1f}" for x in (*shares, np.mean(shares), np.mean(trusted)))
            rows.append([readings, name, *cells])
    markdown(["readings", "calibrated", *scenes, "mean", "trusted"], rows)


def board_patterns(folder: Path) -> np.ndarray:
    listed = json.loads((folder / "RIS_patterns.json").read_text())["PATTERNS"]
    bits = [np.unpackbits(np.frombuffer(bytes.fromhex(x["HEX"][2:]), np.uint8)) for x in listed]
    return np.asarray(1 - 2.0 * np.array(bits).T)


def board_readings(folder: Path, metres: int) -> tuple[np.ndarray, np.ndarray]:
    """The turntable's angles from 50 to 130 degrees, and the readings at each in dBm."""
    text = next(folder.glob(BOARD_FILES[metres][0])).read_text()
    lines = [x for x in text.split() if x.count(";") == 4]
    table = np.genfromtxt(lines, delimiter=";", usecols=(0, 1, 2, 4))
    table = table[(table[:, 1] == 0) & (abs(table[:, 0] - 90) <= 40)]
    azimuths, row = np.unique(table[:, 0], return_inverse=True)
    y = np.full((len(azimuths), int(table[:, 2].max())), np.nan)
    y[row, table[:, 2].astype(int) - 1] = table[:, 3]
    return azimuths, y


def board(folder: Path) -> None:
    """The share of turntable angles whose sum of sines is found within 0.12."""
    W, rows = board_patterns(folder), []
    for metres, (_, slope) in BOARD_FILES.items():
        azimuths, y = board_readings(folder, metres)
        case: dict[str, Any] = {"preset": "opensourceris", "receiver": "power", "units": "db"}
        near = case | {"bs_distance": metres, "user_distance": (metres / 2, 2 * metres)}
        for model, paths, told in (("far", 1, case), ("near", 1, near), ("near", None, near)):
            found = irs_torch.estimate(y, W, paths, **told)
            sines = abs(found.angles[:, 0, 0].numpy()) / (2 * 0.020 * 5.5 / 0.299792458)
            hits = abs(sines - slope * abs(np.sin(np.radians(azimuths - 90)))) <= 0.12
            verdicts = (hits, found.explained.numpy(), found.trusted.numpy())
            cells = (f"{100 * np.mean(x):.0f}" for x in verdicts)
            rows.append([metres, len(y), model, paths or "open", *cells])
    markdown(["m", "angles", "field", "paths", "recovered %", "explained %", "trusted %"], rows)


def tile_scenes(folder: Path) -> dict[int, Any]:
    return {tx: np.load(folder / f"tx_{tx}.npz") for tx in (90, 105, 120, 135)}


def tile_errors(angles: np.ndarray, data: Any, tx: int, spacing: float) -> np.ndarray:
    """The receiver's angle error in degrees; the files count from the tile's plane."""
    cosine = angles / (2 * spacing) - np.cos(np.radians(tx))
    return np.asarray(abs(np.degrees(np.arccos(cosine.clip(-1, 1))) - data["receiver_deg"]))


def tile(folder: Path) -> None:
    """One path from 11 complex pilots at 3.58 GHz. The patterns vary only across the columns."""
    rows, spacing = [], 0.030 * 3.58 / 0.299792458
    for tx, data in tile_scenes(folder).items():
        y, offset = (
            data["s21"][:, abs(data["frequency_hz"] - 3.58e9).argmin()],
            np.cos(np.radians(tx)),
        )
        reach = (2 * spacing * (offset - 1), 2 * spacing * (offset + 1))
        found = irs_torch.estimate(y, data["column_signs"], 1, angle_range=reach)
        errors = tile_errors(found.angles[:, 0].numpy(), data, tx, spacing)
        trusted = found.trusted.numpy()
        worst = f"{np.median(errors[trusted]):.1f}" if trusted.any() else "-"
        cells = [f"{np.median(errors):.1f}", f"{100 * np.mean(errors < 5):.0f}"]
        rows.append([tx, *cells, f"{100 * trusted.mean():.0f}", worst])
    markdown(
        ["transmitter", "median error", "within 5 deg %", "trusted %", "their median error"], rows
    )


if __name__ == "__main__":
    sets = {"array": array, "board": board, "tile": tile}
    if len(sys.argv) != 3 or sys.argv[1] not in sets:
        sys.exit(__doc__)
    warnings.simplefilter("always", irs_torch.InputWarning)
    sets[sys.argv[1]](Path(sys.argv[2]))
