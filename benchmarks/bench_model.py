"""A simulated lab bench, from positions in metres. It uses none of the package's own physics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

WAVELENGTH = 299792458 / 5.5e9
# The OpenSourceRIS board: (right, up, out) in metres from its centre, row by row from the top left.
ELEMENTS = np.array(
    [[0.020 * (c - 7.5), 0.013 * (7.5 - r), 0] for r in range(16) for c in range(16)]
)
Range = tuple[float, float]


@dataclass(frozen=True)
class Bench:
    """The base station's place and the users' ranges, in degrees and metres."""

    bs_azimuth: float = -20
    bs_elevation: float = 0
    bs_distance: float = 1.5
    user_azimuth: Range = (-45, 45)
    user_elevation: Range = (-15, 15)
    user_distance: Range = (1, 3)

    def settings(self) -> dict[str, Any]:
        return {"preset": "opensourceris", **vars(self)}

    def users(
        self, rng: np.random.Generator, count: int, distance: Range, taper: float
    ) -> np.ndarray:
        ranges = (self.user_azimuth, self.user_elevation, distance)
        azimuth, elevation, metres = (rng.uniform(*r, count) for r in ranges)
        return hop(azimuth, elevation, metres, taper)

    def channels(
        self, rng: np.random.Generator, count: int, *, ideal: bool = False, taper: float = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Channels (count, 256) and direct paths of 3 to 100 elements' amplitude.

        Unless ``ideal``, each user has two echoes of -13 dB from 3 to 6 m, and the elements have
        fixed phase errors of 10 degrees RMS.
        """

        def turn(*shape: int) -> np.ndarray:
            return np.exp(2j * np.pi * rng.random(shape))

        h = turn(count, 1) * self.users(rng, count, self.user_distance, taper)
        if not ideal:
            for _ in range(2):
                h += 10 ** (-13 / 20) * turn(count, 1) * self.users(rng, count, (3, 6), taper)
            h *= np.exp(1j * np.radians(10) * rng.standard_normal(len(ELEMENTS)))
        h *= hop(self.bs_azimuth, self.bs_elevation, self.bs_distance, taper=taper)
        return h, turn(count) * np.exp(rng.uniform(np.log(3), np.log(100), count))


def hop(azimuth: Any, elevation: Any, distance: Any, taper: float = 1) -> np.ndarray:
    """Each element's field from a point, relative to that at the board's centre."""
    az, el, r = np.radians(azimuth), np.radians(elevation), np.asarray(distance)[..., None]
    point = r * np.stack([np.sin(az) * np.cos(el), np.sin(el), np.cos(az) * np.cos(el)], -1)
    path = np.linalg.norm(point[..., None, :] - ELEMENTS, axis=-1)
    return np.asarray((r / path) ** taper * np.exp(-2j * np.pi * (path - r) / WAVELENGTH))


def noisy(rng: np.random.Generator, field: np.ndarray, snr_db: float) -> np.ndarray:
    noise = rng.standard_normal((*field.shape, 2)) @ [1, 1j] * np.sqrt(10 ** (-snr_db / 10) / 2)
    return np.asarray(field + noise)


def dbm(field: np.ndarray) -> np.ndarray:
    """As a power meter shows it: to 0.1 dB, at some level of its own."""
    return np.asarray(np.round(20 * np.log10(np.abs(field)) - 90, 1))


def loss_db(reflection: np.ndarray, h: np.ndarray, direct: np.ndarray) -> np.ndarray:
    """The received power below that of the best one-bit setting."""
    turns = np.exp(-2j * np.pi * np.arange(180) / 180)
    best = np.max([abs(direct + (np.sign((h * t).real) * h).sum(-1)) for t in turns], 0)
    return np.asarray(20 * np.log10(best / abs(direct + (reflection * h).sum(-1))))
