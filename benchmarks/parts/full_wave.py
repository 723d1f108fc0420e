"""The bench's board with true coupling, solved by NEC-2. It needs the program nec2c.

Each element is a loaded horizontal dipole over a perfect ground, and each end a short dipole.
With Z the impedance matrix of all ports, a user's field is Z_ub - Z_us (Z_ss + loads)^-1 Z_sb.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from parts.bench_model import ELEMENTS, Bench, point

_HEIGHT, _LENGTH, _PROBE, _RADIUS, _SEGMENTS = 0.008, 0.017, 0.005, 0.0003, 5
# The mean of the two loads, which tunes out the driven array's reactance, and half their gap.
# Greedy flips start from all +1. With the other sign, that start would trap them 7 dB down.
_LOAD, _SWING = 2 + 148j, -109j
_CURRENT = re.compile(r"^ +\d+ +\d+(?: +-?[\d.]+){4} +(\S+E\S+) +(\S+E\S+) +\S+E\S+ +\S+$", re.M)


def impedances(ends: np.ndarray) -> np.ndarray:
    """Z of the elements and then the ends, from the currents with one port driven at a time."""
    if not shutil.which("nec2c"):
        sys.exit("error: this needs nec2c; on Debian, apt install nec2c")
    centres = np.concatenate([ELEMENTS + np.array([0, 0, _HEIGHT]), ends])
    cards, middle = ["CM board", "CE"], _SEGMENTS // 2
    for tag, (x, y, z) in enumerate(centres, 1):
        half = (_LENGTH if tag <= len(ELEMENTS) else _PROBE) / 2
        wire = (x - half, y, z, x + half, y, z, _RADIUS)
        cards.append(f"GW {tag} {_SEGMENTS} " + " ".join(f"{v:.6f}" for v in wire))
    # Without KH, far segments would interact only as point dipoles.
    cards += ["GE 1", "GN 1", "FR 0 1 0 0 5500 0", "KH 0 0 0 0 1000"]
    for tag in range(1, len(centres) + 1):
        cards += [f"EX 0 {tag} {middle + 1} 0 1 0", "XQ"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text("\n".join([*cards, "EN\n"]))
        subprocess.run(["nec2c", "-i", "in", "-o", "out"], cwd=folder, check=True)
        currents = np.array(_CURRENT.findall(Path(folder, "out").read_text()), float) @ [1, 1j]
    return np.linalg.inv(currents.reshape(len(centres), -1, _SEGMENTS)[..., middle].T)


class FullWave:
    """Each user's field has the bench's scale, and its direct path in place of the mean."""

    def __init__(self, bench: Bench, rng: np.random.Generator, count: int) -> None:
        ranges = (bench.user_azimuth, bench.user_elevation, bench.user_distance)
        users = point(*(rng.uniform(*r, count) for r in ranges))
        base = point(bench.bs_azimuth, bench.bs_elevation, bench.bs_distance)
        Z, n = impedances(np.concatenate([base[None], users])), len(ELEMENTS)
        self.Z, self._base, self._users = Z[:n, :n], Z[:n, n], Z[n + 1 :, :n]
        signs = rng.choice([-1.0, 1.0], (4 * n, n))
        fields = np.array([self._users @ self._currents(x) for x in signs])
        self._mean, self._scale = fields.mean(0), np.sqrt(n) / fields.std(0)
        self._direct = bench.channels(rng, count)[1]
        regressors = np.c_[signs, np.ones(len(signs))]
        residual = fields - regressors @ np.linalg.lstsq(regressors, fields, rcond=None)[0]
        self.nonlinear_share = float((residual.var(0) / fields.var(0)).mean() * 4 / 3)

    def _currents(self, signs: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.Z + np.diag(_LOAD + _SWING * signs), self._base)

    def _shown(self, user: int, raw: np.ndarray) -> np.ndarray:
        return np.asarray(self._direct[user] + self._scale[user] * (raw - self._mean[user]))

    def field(self, user: int, signs: np.ndarray) -> np.ndarray:
        return self._shown(user, self._users[user] @ self._currents(signs.real))

    def _climbed(self, user: int, signs: np.ndarray) -> float:
        """The amplitude where no flip helps. A flip changes the inverse by rank one."""
        G = np.linalg.inv(self.Z + np.diag(_LOAD + _SWING * signs))
        while True:
            left, right, change = self._users[user] @ G, G @ self._base, -2 * _SWING * signs
            raw, factor = left @ self._base, change / (1 + change * G.diagonal())
            now, flipped = (abs(self._shown(user, x)) for x in (raw, raw - factor * left * right))
            if flipped[n := flipped.argmax()] <= now:
                return float(now)
            G -= factor[n] * np.outer(G[:, n], G[n])
            signs[n] *= -1

    def best(self, user: int) -> float:
        """The highest amplitude that single flips find, from beams at eight common phases."""
        G = np.linalg.inv(self.Z + _LOAD * np.eye(len(self.Z)))
        h = self._users[user] @ G * (G @ self._base)
        return max(self._climbed(user, np.sign((h * 1j ** (k / 2)).real)) for k in range(8))
