"""A horn-fed bench, built from positions in metres with NumPy alone.

The board lies in the x-y plane and faces z. The horn stands 25 degrees off its normal, and its
field falls as cos^8. Elements have a cosine power pattern and couple to their four neighbours.
The ground plane reflects a constant part. Five walls echo each user.
"""

from typing import Any

import numpy as np

GHZ, PITCH_MM, TAPER, AZIMUTH_DEG = 5.8, 25.0, 8, 25
WAVELENGTH = 0.299792458 / GHZ
COUPLING, GROUND, WALL, SNR_DB = 0.08, 0.25, 0.35, 25


def point(azimuth_deg: float, elevation_deg: float, metres: float) -> np.ndarray:
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    level = np.cos(elevation)
    return metres * np.array([np.sin(azimuth) * level, np.sin(elevation), np.cos(azimuth) * level])


class HornBench:
    """``send`` takes state indices in the order of the board's commands, and ``read`` gives dBm."""

    def __init__(
        self, side: int, metres: float, bits: int, seed: int, serpentine: bool = False
    ) -> None:
        self.rng, self.side, self.metres = np.random.default_rng(seed), side, metres
        self.told: dict[str, Any] = {"elements": f"{side}x{side}", "bits": bits}
        self.told |= {"pitch_mm": PITCH_MM, "frequency_ghz": GHZ}
        line = (np.arange(side) - (side - 1) / 2) * PITCH_MM / 1000
        self.elements = np.array([(x, -y, 0) for y in line for x in line])
        self.states = np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)
        order = np.arange(side * side).reshape(side, side)
        if serpentine:
            order[1::2] = order[1::2, ::-1]
        self.wiring, horn = order.ravel(), point(AZIMUTH_DEG, 0, metres)
        rays = self.elements - horn
        off_axis = rays @ -horn / np.linalg.norm(rays, axis=1) / metres
        self.feed, self.count = self.wave(horn) * off_axis.clip(0) ** TAPER, 0
        self.bursts: dict[int, float] = {}
        self.move(*self.rng.uniform((-45, -15), (45, 15)))

    def wave(self, end: np.ndarray) -> np.ndarray:
        ranges = np.linalg.norm(self.elements - end, axis=1)
        return np.sqrt(end[2] / ranges) * np.exp(-2j * np.pi * ranges / WAVELENGTH) / ranges

    def move(
        self, azimuth_deg: float, elevation_deg: float, metres: float = 3, walls: int = 5
    ) -> None:
        """A wall's echo comes from an image of the user, two to four times as far away."""
        images = self.rng.uniform((-70, -40, 2 * metres), (70, 40, 4 * metres), (walls, 3))
        own = self.wave(point(azimuth_deg, elevation_deg, metres))
        self.h = self.feed * (own + WALL * sum(self.wave(point(*x)) for x in images))
        self.h /= np.linalg.norm(self.h)
        self.direct = np.exp(2j * np.pi * self.rng.uniform())

    def field(self, coefficients: np.ndarray) -> complex:
        own = coefficients.reshape(self.side, self.side)
        padded = np.pad(own, 1)
        around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        return complex(self.direct + (own + COUPLING * around + GROUND).ravel() @ self.h)

    def send(self, indices: Any) -> None:
        self.setting = self.states[np.asarray(indices)[np.argsort(self.wiring)]]

    def read(self) -> float:
        self.count += 1
        noise = self.rng.normal(size=2) @ [1, 1j] * 10 ** (-SNR_DB / 20)
        level = 20 * np.log10(abs(self.field(self.setting) + noise)) - 60
        return float(level + self.bursts.get(self.count, 0))

    def loss_db(self) -> float:
        """Of the present setting, below the best of those that align every element."""
        turns = np.exp(2j * np.pi * np.arange(32) / 32)[:, None, None]
        best = self.states[(turns * self.h[:, None] * self.states).real.argmax(2)]
        return float(
            20 * np.log10(max(abs(self.field(x)) for x in best) / abs(self.field(self.setting)))
        )

    def misplaced(self, wiring: Any) -> int:
        """The elements that a wiring gets wrong, up to a mirror image."""
        grid = np.arange(self.side**2).reshape(self.side, -1)
        images = grid, grid[::-1], grid[:, ::-1], grid[::-1, ::-1]
        return int(min((x.ravel()[np.asarray(wiring)] != self.wiring).sum() for x in images))
