"""Two published set-ups, simulated with NumPy alone, and their authors' figures by pilots."""

import numpy as np

# Sohrabi, Jiang, Cui and Yu, "Active Sensing for Communications by Learning", Fig. 9: the mean
# received power in dB below that with perfect knowledge.
LEARNED_FIXED = {2: 5.91, 3: 3.60, 4: 2.21, 5: 1.37, 9: 0.65}
ADAPTIVE_LSTM = {2: 5.40, 3: 2.69, 4: 1.62, 5: 1.05, 9: 0.62}
# Björnson and Ramezani's adaptive maximum likelihood, from Haghshenas's code: bit/s/Hz of 12.00.
ADAPTIVE_ML = {2: 6.37, 3: 10.09, 4: 11.47, 5: 11.67}


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return np.asarray(rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2))


def noisy(field: np.ndarray, snr_db: float, seed: int = 7) -> np.ndarray:
    return np.asarray(
        field + 10 ** (-snr_db / 20) * _normal(np.random.default_rng(seed), *field.shape)
    )


def rician(count: int, seed: int) -> np.ndarray:
    """8x8 at half a wavelength: the product of two hops with a Rice factor of 10."""
    rng, (row, column) = np.random.default_rng(seed), np.divmod(np.arange(64), 8)

    def hop(low: float, high: float) -> np.ndarray:
        azimuth, elevation = np.radians(rng.uniform([low, -90], [high, 90], (count, 2))).T[
            ..., None
        ]
        u = np.exp(
            1j * np.pi * (column * np.sin(azimuth) * np.cos(elevation) + row * np.sin(elevation))
        )
        return np.asarray(
            np.sqrt(10 / 11) * _normal(rng, count, 1) * u
            + np.sqrt(1 / 11) * _normal(rng, count, 64)
        )

    return np.asarray(hop(0, 90) * hop(-90, 0))


def power_loss_db(reflection: np.ndarray, h: np.ndarray) -> float:
    """The mean received power below the ideal."""
    got, ideal = abs((reflection * h).sum(1)) ** 2, abs(h).sum(1) ** 2
    return float(10 * np.log10(ideal.sum() / got.sum()))


def line_of_sight(count: int, seed: int) -> np.ndarray:
    """64 elements in a line; one path of unit gain, uniform within 60 degrees of the normal."""
    rng = np.random.default_rng(seed)
    angle, turn = np.radians(rng.uniform([-60, 0], [60, 360], (count, 2))).T[..., None]
    return np.asarray(np.exp(1j * (turn + np.pi * np.arange(64) * np.sin(angle))))


def rate(reflection: np.ndarray, h: np.ndarray) -> float:
    """The mean of bit/s/Hz, with data at 0 dB."""
    return float(np.log2(1 + abs((reflection * h).sum(1)) ** 2).mean())
