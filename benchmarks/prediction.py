"""How well left-out readings of the measured sets are predicted, and a replay on measured flips.

Usage: python benchmarks/prediction.py array|board|tile|flips|passes|replay FOLDER
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measured import BOARD_FILES, array_scenes, board_patterns, board_readings, tile_scenes
from parts.common import markdown

import irs_torch
from irs_torch.io.logs import read_log

FOLDS, CAPTURES = 5, 40
BOARD: dict[str, Any] = {"preset": "opensourceris", "receiver": "power", "units": "amplitude"}
# A name, the physical settings (elements, readings), amplitudes or complex readings (captures,
# readings), and what the estimator is told.
Case = tuple[str, np.ndarray, np.ndarray, dict[str, Any]]


def ridge(kernel: np.ndarray, y: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Kernel ridge regression with a free mean; each capture's penalty is that of least
    leave-one-out error among the known readings.
    """
    kernel = kernel / np.mean(kernel.diagonal().real) + 100
    own, mean = kernel[is_known][:, is_known], y[:, is_known].mean(1, keepdims=True)
    errors, predictions = [], []
    for penalty in np.logspace(-7, 3, 21):
        inverse = np.linalg.inv(own + penalty * np.eye(len(own)))
        weights = (y[:, is_known] - mean) @ inverse
        errors.append(np.sum(abs(weights / inverse.diagonal()) ** 2, 1))
        predictions.append(mean + weights @ kernel[is_known][:, ~is_known])
    return np.asarray(np.array(predictions)[np.argmin(errors, 0), np.arange(len(y))])


def cross_validated(
    name: str, settings: np.ndarray, y: np.ndarray, told: dict[str, Any]
) -> list[str]:
    """Each method's squared error on left-out readings, in dB over that of the others' mean."""
    distinct = np.unique(settings, axis=1, return_inverse=True)[1].ravel()
    fold = np.random.default_rng(0).permutation(distinct.max() + 1)[distinct] % FOLDS
    gram, errors = settings.conj().T @ settings, np.zeros(5)
    for is_known in (fold != k for k in range(FOLDS)):
        W, others = settings[:, is_known].conj(), settings[:, ~is_known]
        fits = (irs_torch.estimate(y[:, is_known], W, estimator=x, **told) for x in (None, "ml"))
        found = [fit.predict(others).numpy() for fit in fits]
        if np.iscomplexobj(y):
            found += [ridge(gram, y, is_known), np.full_like(found[0], np.nan)]
        else:
            squares = abs(gram + len(settings) * (told.get("direct") != "none")) ** 2
            found += [ridge(gram.real, y, is_known), ridge(squares, y**2, is_known).clip(0) ** 0.5]
        found.append(y[:, is_known].mean(1, keepdims=True))
        errors += [np.sum(abs(x - y[:, ~is_known]) ** 2) for x in found]
    cells = ("-" if np.isnan(x) else f"{10 * np.log10(x / errors[-1]):.1f}" for x in errors[:-1])
    return [name, str(y.shape[1]), *cells]


def array(folder: Path) -> Iterator[Case]:
    _, W, scenes = array_scenes(folder)
    told: dict[str, Any] = {"receiver": "power", "units": "amplitude", "direct": "none"}
    told["angle_range"] = (-0.83, 0.83)
    for name, (y, _) in scenes.items():
        whole = y[(y > -100).all(1)]
        yield f"array, {name}", W.conj(), 10 ** (whole[:: len(whole) // CAPTURES + 1] / 20), told


def board(folder: Path) -> Iterator[Case]:
    for metres in BOARD_FILES:
        y = board_readings(folder, metres)[1]
        near = {"bs_distance": metres, "user_distance": (metres / 2, 2 * metres)}
        amplitudes = 10 ** (y[~np.isnan(y).any(1)] / 20)
        yield f"board, {metres} m", board_patterns(folder), amplitudes, BOARD | near


def tile(folder: Path) -> Iterator[Case]:
    for tx, data in tile_scenes(folder).items():
        y = data["s21"][:, abs(data["frequency_hz"] - 3.58e9).argmin()]
        yield f"tile, {tx} degrees", data["column_signs"] * 1.0, y, {}


def flips_log(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Signs (elements, readings) and amplitudes."""
    log = read_log(path)
    return log.pattern.W.real.numpy(), 10 ** (log.y / 20)


def flips(folder: Path) -> Iterator[Case]:
    for name in ("down", "up", "columns"):
        signs, y = flips_log(folder / f"{name}.csv")
        yield f"flips, {name}", signs, y[None], BOARD


def passes(folder: Path) -> None:
    """The share of the variance of one pass's amplitudes that a fit to the other predicts."""
    logs, rows = {name: flips_log(folder / f"{name}.csv") for name in ("up", "down")}, []
    for fitted, other in (("up", "down"), ("down", "up")):
        (signs, y), (settings, truth) = logs[fitted], logs[other]
        fits = (irs_torch.estimate(y, signs, estimator=x, **BOARD) for x in (None, "ml"))
        terms = np.linalg.lstsq(np.c_[np.ones(len(y)), signs.T], y)[0]
        found = [*(x.predict(settings).numpy() for x in fits), terms[0] + terms[1:] @ settings]
        shares = (1 - np.mean((x - truth) ** 2) / truth.var() for x in found)
        rows.append([fitted, other, *(f"{x:.3f}" for x in shares)])
    markdown(["fitted", "predicted", "default", "ml", "least squares"], rows)


def replay(folder: Path) -> None:
    """Each pass gives an amplitude that is linear in the signs. A pattern is played on one pass's,
    and its setting is scored on that and on the other pass's.
    """
    responses = []
    for name in ("down", "up"):
        signs, y = flips_log(folder / f"{name}.csv")
        responses.append(np.linalg.lstsq(np.c_[np.ones(len(y)), signs.T], y)[0])

    def losses(settings: list[np.ndarray]) -> np.ndarray:
        def loss(setting: np.ndarray, terms: np.ndarray) -> float:
            return float(20 * np.log10(abs(terms).sum() / abs(terms[0] + setting @ terms[1:])))

        orders = (responses, responses[::-1])
        return np.array([np.mean([*map(loss, settings, order)]) for order in orders])

    rows = []
    cases = ("lbfgs", 16), ("lbfgs", 32), ("random", 16), ("random", 32), ("random", 128)
    for method, pilots in cases:
        found = []
        for seed in range(3):
            pattern = irs_torch.design(pilots=pilots, method=method, seed=seed, snr_db=0, **BOARD)
            y = np.array([abs(x[0] + x[1:] @ pattern.W.real.numpy()) for x in responses])
            found.append(losses([*irs_torch.estimate(y, pattern).reflection.real.numpy()]))
        cells = (f"{x.mean():.2f} ({x.min():.2f} to {x.max():.2f})" for x in np.array(found).T)
        rows.append(["designed" if method == "lbfgs" else method, pilots, *cells])
    greedy = losses([np.sign(x[1:] * x[0]) for x in responses])
    rows.append(["greedy flips", 257, *(f"{x:z.2f}" for x in greedy)])
    chance = np.mean([20 * np.log10(abs(x).sum() / abs(x[0])) for x in responses])
    rows.append(["a typical setting", 0, *[f"{chance:.2f}"] * 2])
    markdown(["pattern", "readings", "loss dB, same pass", "loss dB, other pass"], rows)


if __name__ == "__main__":
    sets = {part.__name__: part for part in (array, board, tile, flips)}
    others = {"passes": passes, "replay": replay}
    if len(sys.argv) != 3 or sys.argv[1] not in sets | others:
        sys.exit(__doc__)
    if sys.argv[1] in others:
        others[sys.argv[1]](Path(sys.argv[2]))
    else:
        rows = [cross_validated(*case) for case in sets[sys.argv[1]](Path(sys.argv[2]))]
        markdown(["set", "readings", "default", "ml", "ridge", "ridge on powers"], rows)
