"""The textbook's channels and pilots, and the linear estimators for them, in NumPy alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import hadamard

import irs_torch
from parts.downlink import normal

# The paths, the share of white scatter, and whether the paths' gains fade.
CHANNELS = {
    "three paths": (3, 0.0, True),
    "Rice 20 dB": (1, 1 / 101, False),
    "Rice 10 dB": (1, 1 / 11, False),
    "Rice 0 dB": (1, 0.5, False),
    "three paths, a tenth of scatter": (3, 0.1, True),
    "scatter alone": (0, 1.0, True),
}
PILOTS = ("dft", "long dft", "on-off", "hadamard", "random", "short random")


def pattern(name: str, elements: int, rng: np.random.Generator) -> np.ndarray:
    """For 32 elements, these have 33, 64, 33, 64, 48 and 16 pilots."""
    if name == "on-off":
        return np.eye(elements, elements + 1, 1) + 0j
    if name == "hadamard":
        return np.asarray(hadamard(2 << (elements - 1).bit_length())[1 : elements + 1] + 0j)
    if "random" in name:
        pilots = elements // 2 if "short" in name else 3 * elements // 2
        return np.asarray(np.exp(2j * np.pi * rng.random((elements, pilots))))
    pilots = 2 * elements if "long" in name else elements + 1
    return np.asarray(np.exp(2j * np.pi * np.outer(range(1, elements + 1), range(pilots)) / pilots))


class Errors(NamedTuple):
    """NMSE in dB over all channels; and the median error of ``error_db``, and that of its size."""

    ours: float
    least_squares: float
    lmmse: float
    told: float
    bias: float
    off: float


@dataclass(frozen=True)
class Case:
    """Channels of mean power 1, at half a wavelength, with a direct path CN(0, 1) on each row."""

    channel: str
    pilots: str
    snr_db: float
    surface: tuple[int, int] = (1, 32)
    antennas: int = 1

    def drawn(self, seed: int, count: int) -> tuple[np.ndarray, ...]:
        """W, y and h with an axis of antennas, and each channel's paths (count, paths, entries)."""
        rng, (paths, scatter, fades) = np.random.default_rng(seed), CHANNELS[self.channel]
        W = pattern(self.pilots, self.surface[0] * self.surface[1], rng)
        params = np.indices((self.antennas, *self.surface)).reshape(3, -1)
        waves = np.exp(1j * np.pi * rng.uniform(-1, 1, (count, paths, 3)) @ params)
        waves *= np.sqrt((1 - scatter) / max(1, paths))
        gains = normal(rng, count, 1, paths)
        h = (gains if fades else gains / abs(gains)) @ waves
        h = (h + np.sqrt(scatter) * normal(rng, *h.shape)).reshape(count, self.antennas, -1)
        y = normal(rng, count, self.antennas, 1) + h @ W.conj()
        return W, y + 10 ** (-self.snr_db / 20) * normal(rng, *y.shape), h, waves

    def estimate(self, y: np.ndarray, W: np.ndarray, **told: Any) -> irs_torch.Estimate:
        told |= {"shared": "antennas"} if self.antennas > 1 else {}
        y = y if self.antennas > 1 else y[:, 0]
        return irs_torch.estimate(y, W, surface=irs_torch.Surface(*self.surface), **told)

    def errors(self, seed: int, count: int = 20, is_told: bool = True) -> Errors:
        """Of the default estimator, least squares, the LMMSE for white channels, and the LMMSE that
        is told the angles and the share of scatter. ``is_told`` is whether ours gets the SNR.
        """
        W, y, h, waves = self.drawn(seed, count)
        found = self.estimate(y, W, snr_db=self.snr_db if is_told else None)
        V = np.kron(np.eye(self.antennas), (W - W.mean(1, keepdims=True)).conj().T)
        y, h = (y - y.mean(2, keepdims=True)).reshape(count, -1, 1), h.reshape(count, -1)

        def lmmse(C: np.ndarray) -> np.ndarray:
            S = V @ C @ V.conj().T + 10 ** (-self.snr_db / 10) * np.eye(len(V))
            return np.asarray(C @ V.conj().T @ np.linalg.solve(S, y))

        white = np.eye(h.shape[1])
        told = waves.transpose(0, 2, 1) @ waves.conj() + CHANNELS[self.channel][1] * white
        each = found.channel.numpy(), np.linalg.pinv(V, 1e-9) @ y, lmmse(white), lmmse(told)
        errors = np.array([np.sum(abs(x.reshape(h.shape) - h) ** 2, 1) for x in each])
        sizes = np.sum(abs(h) ** 2, 1)
        off = found.error_db.numpy() - 10 * np.log10(errors[0] / sizes)
        means = 10 * np.log10(errors.sum(1) / sizes.sum())
        return Errors._make([*means, np.median(off), np.median(abs(off))])


def grid(surface: tuple[int, int] = (1, 32), antennas: int = 1) -> Iterator[Case]:
    """72 cases."""
    return (Case(*x, surface, antennas) for x in product(CHANNELS, PILOTS, (0, 30)))
