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
# The share of scatter in the power of the base station's hop, and of the user's.
ROOMS = {"clear": (0.0, 0.0), "office": (0.0, 0.5), "blocked": (0.0, 1.0), "cavity": (1.0, 1.0)}
ELEMENT_ERROR = np.radians(10)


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
            h *= np.exp(1j * ELEMENT_ERROR * rng.standard_normal(len(ELEMENTS)))
        h *= hop(self.bs_azimuth, self.bs_elevation, self.bs_distance, taper=taper)
        return h, turn(count) * np.exp(rng.uniform(np.log(3), np.log(100), count))

    def room(
        self, name: str, rng: np.random.Generator, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """As ``channels``, in one of ``ROOMS``."""
        if name == "clear":
            return self.channels(rng, count)
        h, direct = self.channels(rng, count, ideal=True)
        base, user = ROOMS[name]
        incident = scatter(rng, count) if base else self.incident()
        h = np.sqrt(1 - user) * h + np.sqrt(user) * scatter(rng, count) * incident
        return h * np.exp(1j * ELEMENT_ERROR * rng.standard_normal(len(ELEMENTS))), direct

    def walk(
        self, rng: np.random.Generator, steps: int, step_m: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A user in the clear room who walks between random places: a channel for each step.

        Each path's phase follows its length, the direct path's too. Echoes have fixed sources.
        """

        def somewhere(distance: Range) -> np.ndarray:
            ranges = (self.user_azimuth, self.user_elevation, distance)
            return point(*(rng.uniform(*r) for r in ranges))

        def turn(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.asarray(np.exp(-2j * np.pi * np.linalg.norm(a - b, axis=-1) / WAVELENGTH))

        route = [somewhere(self.user_distance)]
        while len(route) < steps:
            leg = somewhere(self.user_distance) - route[-1]
            count = int(np.linalg.norm(leg) / step_m)
            route += list(route[-1] + np.outer(np.arange(1, count + 1) / max(count, 1), leg))
        user = np.array(route[:steps])[:, None]
        h = np.linalg.norm(user, axis=-1) / np.linalg.norm(user - ELEMENTS, axis=-1)
        h = h * turn(user, ELEMENTS)
        for source in (somewhere((3, 6)), somewhere((3, 6))):
            h += 10 ** (-13 / 20) * turn(user, source) * turn(source, ELEMENTS)
        h *= self.incident() * np.exp(1j * ELEMENT_ERROR * rng.standard_normal(len(ELEMENTS)))
        base = point(self.bs_azimuth, self.bs_elevation, self.bs_distance)
        return h, self.channels(rng, 1)[1] * turn(user[:, 0], base)

    def incident(self) -> np.ndarray:
        return hop(self.bs_azimuth, self.bs_elevation, self.bs_distance)

    def covariance(self, name: str) -> np.ndarray:
        """E h h^H in a room: the lines of sight by many draws, and the rest in closed form."""
        rng, (base, user) = np.random.default_rng(0), ROOMS[name]
        near, far = (self.users(rng, 8000, x, 1) for x in (self.user_distance, (3, 6)))
        sinc = np.sinc(2 * np.linalg.norm(ELEMENTS[:, None] - ELEMENTS, axis=-1) / WAVELENGTH)
        C = (1 - user) * near.T @ near.conj() / len(near) + user * sinc
        C = C + (name == "clear") * 2 * 10**-1.3 * far.T @ far.conj() / len(far)
        C = C * (sinc if base else np.outer(self.incident(), self.incident().conj()))
        kept = np.exp(-(ELEMENT_ERROR**2))
        return np.asarray(C * (kept + (1 - kept) * np.eye(len(C))))


def scatter(rng: np.random.Generator, count: int, waves: int = 100) -> np.ndarray:
    """Plane waves from all directions, with Gaussian gains and a mean power of 1 an element."""
    directions = rng.standard_normal((count, waves, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    gains = noisy(rng, np.zeros((count, 1, waves)), 10 * np.log10(waves))
    return np.asarray(gains @ np.exp(2j * np.pi * directions @ ELEMENTS.T / WAVELENGTH))[:, 0]


def point(azimuth: Any, elevation: Any, distance: Any) -> np.ndarray:
    az, el, r = np.radians(azimuth), np.radians(elevation), np.asarray(distance)[..., None]
    return np.asarray(
        r * np.stack([np.sin(az) * np.cos(el), np.sin(el), np.cos(az) * np.cos(el)], -1)
    )


def hop(azimuth: Any, elevation: Any, distance: Any, taper: float = 1) -> np.ndarray:
    """Each element's field from a point, relative to that at the board's centre."""
    r = np.asarray(distance)[..., None]
    path = np.linalg.norm(point(azimuth, elevation, distance)[..., None, :] - ELEMENTS, axis=-1)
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
