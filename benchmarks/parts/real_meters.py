"""Meters that give several numbers, on the simulated bench."""

from typing import Any

import numpy as np

from parts.bench_model import ELEMENT_ERROR, ELEMENTS, ROOMS, WAVELENGTH, Bench, noisy

# A scattered wave's mean delay, in cycles across the band.
DELAY = 1.5


def wide_room(
    bench: Bench, name: str, rng: np.random.Generator, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """One user's channels (points, 256) and direct paths, from 100 scattered and 4 direct waves."""

    def delayed(count: int) -> np.ndarray:
        cycles = np.outer(np.arange(points) / points - 0.5, rng.exponential(DELAY, count))
        gains = noisy(rng, np.zeros(count), 10 * np.log10(count))
        return np.asarray(gains * np.exp(-2j * np.pi * cycles))

    share = ROOMS[name][1]
    directions = rng.standard_normal((100, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    scatter = delayed(100) @ np.exp(2j * np.pi * directions @ ELEMENTS.T / WAVELENGTH)
    h = np.sqrt(1 - share) * bench.channels(rng, 1, ideal=True)[0]
    h = h + np.sqrt(share) * scatter * bench.incident()
    direct = delayed(4).sum(1)
    direct *= np.exp(rng.uniform(np.log(3), np.log(30))) / np.sqrt(np.mean(abs(direct) ** 2))
    return h * np.exp(1j * ELEMENT_ERROR * rng.standard_normal(len(ELEMENTS))), direct


def best_signs(h: np.ndarray, direct: np.ndarray) -> np.ndarray:
    """The one-bit setting of the most summed power that 64 starts and single flips find."""
    rng, best = np.random.default_rng(0), []
    for _ in range(64):
        signs = np.sign((noisy(rng, np.zeros(len(h)), 0) @ h).real)
        for _ in range(30):
            signs = np.sign(((direct + h @ signs).conj() @ h).real)
        own = (abs(h) ** 2).sum(0)
        while (gains := own - signs * ((direct + h @ signs).conj() @ h).real).max() > 1e-9:
            signs[gains.argmax()] *= -1
        best.append((np.sum(abs(direct + h @ signs) ** 2), signs))
    return max(best, key=lambda x: x[0])[1]


class Rows:
    """A one-bit board before channels (rows, 256). ``shown`` is what the meter makes of fields."""

    def __init__(self, h: np.ndarray, direct: np.ndarray, rng: np.random.Generator, shown: Any):
        self.h, self.direct, self._rng, self._shown = h, direct, rng, shown
        self.signs, self.count = np.ones(len(ELEMENTS)), 0

    def send(self, setting: Any) -> None:
        self.signs = np.array(np.real(np.asarray(setting)))

    def read(self) -> Any:
        self.count += 1
        return self._shown(noisy(self._rng, self.direct + self.h @ self.signs, 0))

    def powers(self, signs: np.ndarray) -> np.ndarray:
        return np.asarray(abs(self.direct + self.h @ signs) ** 2)

    def loss_db(self) -> float:
        best = self.powers(best_signs(self.h, self.direct)).sum()
        return float(10 * np.log10(best / self.powers(self.signs).sum()))
