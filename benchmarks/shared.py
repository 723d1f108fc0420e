"""Shared paths: beside estimators that are told them, in time and memory, and on a measured tile.

Usage: python benchmarks/shared.py error | scale | pilots | tile FOLDER
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from measured import tile_errors, tile_scenes
from parts.common import markdown, measure, pilots_needed

import irs_torch

USERS = 200
SCALE = """
import sys, time, torch, irs_torch
link = dict(antennas=8, subcarriers=int(sys.argv[1]), frequency_ghz=28, bandwidth_mhz=400)
pattern = irs_torch.design("16x16", 32, method="random", **link)
truth = irs_torch.sample_channels(pattern, 2, generator=torch.Generator().manual_seed(0))
y = irs_torch.observe(pattern, truth, snr_db=-10)
del truth
began = time.perf_counter()
for user in y:
    irs_torch.estimate(user, pattern, estimator=sys.argv[2])
print((time.perf_counter() - began) / len(y))
"""


def simulated(
    axis: str, rows: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Three paths on 32 elements, by NumPy alone: h (users, rows, 32), and each path's parts."""
    rng, index = np.random.default_rng(seed), np.arange(rows)[:, None] - (rows - 1) / 2
    angles = rng.uniform(-1, 1, (USERS, 3))
    gains = (
        rng.standard_normal((USERS, rows if axis == "snapshots" else 1, 3, 2)) @ [1, 1j] / 2**0.5
    )
    ends = {"snapshots": (0, 0), "subcarriers": (0, -0.5), "antennas": (-1, 1)}[axis]
    link_angles = ends[0] + (ends[1] - ends[0]) * rng.random((USERS, 1, 3))
    along, u = (
        np.exp(1j * np.pi * index * link_angles),
        np.exp(1j * np.pi * angles[..., None] * (np.arange(32) - 15.5)),
    )
    return (gains * along) @ u, u, along, np.stack([angles, link_angles[:, 0], gains[:, 0]])


def error() -> None:
    """Mean NMSE in dB at N=32, K=8, with the default design for one row."""
    W, rows = irs_torch.design().W.numpy(), []
    for axis, count, snr_db in (
        ("snapshots", 16, 0),
        ("subcarriers", 64, -10),
        ("antennas", 16, 5),
    ):
        h, u, along, (angles, link_angles, gains) = simulated(axis, count, seed=1)
        noise, rng = 10 ** (-snr_db / 10), np.random.default_rng(2)
        y = (
            3
            + h @ W.conj()
            + rng.standard_normal((*h.shape[:2], 8, 2)) @ [1, 1j] * (noise / 2) ** 0.5
        )
        a = u @ (W.conj() - W.conj().mean(1, keepdims=True))
        gram, seen = a.conj() @ a.transpose(0, 2, 1), y @ a.conj().transpose(0, 2, 1)
        told = seen @ np.linalg.inv(gram + noise * np.eye(3)).transpose(0, 2, 1) @ u
        both = gram * (along.conj().transpose(0, 2, 1) @ along) + noise * np.eye(3)
        fully = (
            np.linalg.solve(both, (along.conj() * seen).sum(1)[..., None]).transpose(0, 2, 1)
            * along
        ) @ u
        found = [
            irs_torch.estimate(y, W, paths, shared=axis).channel.numpy() for paths in (3, None)
        ]
        alone = irs_torch.estimate(y[:, :4], W, 3, snr_db).channel.numpy()

        def db(x: np.ndarray, h: np.ndarray = h) -> str:
            truth = h[:, : x.shape[1]]
            return f"{10 * np.log10((abs(x - truth) ** 2).sum() / (abs(truth) ** 2).sum()):.1f}"

        bound = "-"
        if axis != "snapshots":
            link: dict[str, Any] = {
                axis: count,
                "bs_angles": link_angles.real,
                "delays": -link_angles.real / 2,
            }
            crb = irs_torch.conditional_crb(W, angles.real, gains, snr_db=snr_db, **link).channel
            bound = f"{10 * np.log10(float(crb.sum()) * count / (abs(h) ** 2).sum()):.1f}"
        oracles = [db(told), "-" if axis == "snapshots" else db(fully)]
        rows.append([f"{count} {axis}, {snr_db} dB", db(alone), *map(db, found), *oracles, bound])
    names = [
        "each alone",
        "shared",
        "order open",
        "told the angles",
        "told all but the gains",
        "joint CRB",
    ]
    markdown(["case", *names], rows)


def scale() -> None:
    rows = []
    for count in (64, 256, 1024, 3300):
        runs = [measure("-c", SCALE, str(count), x) for x in ("posterior", "ml")]
        cells = (f"{float(seconds):.2f} s, {memory:.0f} MB" for _, memory, seconds in runs)
        rows.append([count, *cells, f"{float(runs[0][2]) / float(runs[1][2]):.1f}"])
    markdown(["subcarriers", "default", "ml", "time over ml"], rows)


def pilots() -> None:
    """The pilots for a mean NMSE of -20 dB at N=32, three paths and 0 dB, each with its own
    design.
    """
    rows = []
    links: list[dict[str, Any]] = [{}, {"snapshots": 16}, {"antennas": 16}, {"subcarriers": 64}]
    for link in links:
        curve = []
        for count in (3, 4, 5, 6, 8, 10, 12, 16, 24):
            pattern = irs_torch.design(32, count, snr_db=0, max_steps=60, **link)
            curve.append((count, irs_torch.evaluate(pattern, trials=150)["mean_nmse_db"].value))
            if curve[-1][1] <= -20:
                break
        rows.append(
            [
                ", ".join(f"{n} {name}" for name, n in link.items()) or "one row",
                pilots_needed(curve, -20),
            ]
        )
    markdown(["link", "pilots"], rows)


def tile(folder: str) -> None:
    """The receiver's median angle error in degrees, from one frequency and from all 41."""
    rows: list[list[Any]] = []
    spacing = 0.030 * 3.58 / 0.299792458
    for tx, data in tile_scenes(Path(folder)).items():
        offset, y = np.cos(np.radians(tx)), torch.from_numpy(data["s21"])
        case: dict[str, Any] = {
            "angle_range": (2 * spacing * (offset - 1), 2 * spacing * (offset + 1))
        }
        band: dict[str, Any] = {"spacing": spacing, "frequency_ghz": 3.58, "bandwidth_mhz": 41 * 5}
        rows.append([tx])
        for readings, link in (
            (y[:, 20], {}),
            (y, {"shared": "snapshots"}),
            (y, band | {"shared": "subcarriers"}),
        ):
            found = irs_torch.estimate(readings, data["column_signs"], 1, **case, **link)
            errors = tile_errors(found.angles[:, 0].numpy(), data, tx, spacing)
            rows[-1].append(f"{np.median(errors):.1f} ({100 * found.explained.median():.0f}%)")
    markdown(["transmitter", "3.58 GHz alone", "41 snapshots", "41 subcarriers"], rows)


if __name__ == "__main__":
    parts: dict[str, Any] = {part.__name__: part for part in (error, scale, pilots, tile)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
