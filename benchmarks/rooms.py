"""The default estimator in rooms with scatter, and on readings that are not clean.

Usage: python benchmarks/rooms.py [error|steering|faults|honesty|nonsense|shared|cost]...
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import torch
from parts.bench_model import ELEMENTS, ROOMS, Bench, dbm, loss_db, noisy
from parts.common import markdown, measure

import irs_torch
from irs_torch import Estimate, Pattern, estimate
from irs_torch.experiments.scores import model_free
from irs_torch.physics.hardware import States

BENCH, FAR = Bench(), Bench(bs_distance=1e6, user_distance=(1e6, 1e6))
POWER: dict[str, Any] = {"receiver": "power", "units": "db"}


def random_pattern(pilots: int, **more: Any) -> Pattern:
    return irs_torch.design(pilots=pilots, method="random", **BENCH.settings() | more)


def designed() -> Pattern:
    return irs_torch.design(pilots=24, snr_db=0, **BENCH.settings() | POWER)


def field(
    rng: np.random.Generator, pattern: Pattern, h: np.ndarray, direct: np.ndarray
) -> np.ndarray:
    return noisy(rng, direct[:, None] + h @ pattern.reflection.numpy(), 0)


def nmse_db(found: Any, h: np.ndarray) -> str:
    return f"{10 * np.log10(np.sum(abs(np.asarray(found) - h) ** 2) / np.sum(abs(h) ** 2)):.1f}"


def lmmse(y: np.ndarray, settings: np.ndarray, covariance: np.ndarray, noise: float) -> np.ndarray:
    """Told the noise and the covariance, which may be one for each user."""
    V = (settings - settings.mean(1, keepdims=True)).T
    gram = V @ covariance @ V.conj().T + noise * np.eye(len(V))
    return np.asarray(covariance @ V.conj().T @ np.linalg.solve(gram, y[..., None]))[..., 0]


def clustered(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A line of 32 with 3 clusters of 20 rays, spread by 0.1 in psi; each user's own covariance."""
    centres, lags = rng.uniform(-1, 1, (count, 3, 1)), np.subtract.outer(*[np.arange(32)] * 2)
    rays = (centres + rng.laplace(0, 0.1 / np.sqrt(2), (count, 3, 20))).reshape(count, -1, 1)
    gains = noisy(rng, np.zeros(rays.shape), 10 * np.log10(20))
    covariance = np.exp(1j * np.pi * centres[..., None] * lags).sum(1)
    h = (gains * np.exp(1j * np.pi * rays * np.arange(32))).sum(1)
    return h, covariance / (1 + (0.1 * np.pi * lags) ** 2 / 2)


def error() -> None:
    rows = []
    for room in (*ROOMS, "clustered line"):
        rows.append([room])
        for pilots in (64, 128, 256, 512):
            rng, count = np.random.default_rng(pilots), 20
            if room in ROOMS:
                pattern, snr_db, covariance = random_pattern(pilots), 0, BENCH.covariance(room)
                h, direct = BENCH.room(room, rng, count)
            else:
                pattern, snr_db = irs_torch.design(32, pilots, method="random"), 5
                (h, covariance), direct = clustered(rng, count), np.ones(count)
            settings = pattern.reflection.numpy()
            y = noisy(rng, direct[:, None] + h @ settings, snr_db)
            found = [estimate(y, pattern, estimator=x).channel.numpy() for x in (None, "ml")]
            found.append(lmmse(y, settings, covariance, 10 ** (-snr_db / 10)))
            rows[-1].append(" / ".join(nmse_db(x, h) for x in found))
    markdown(["default / ml / LMMSE", "64 readings", "128", "256", "512"], rows)


def steering() -> None:
    rows, meter = [], model_free.meter(1, torch.Generator().manual_seed(0))
    for room in ROOMS:
        rng = np.random.default_rng(1)
        h, direct = BENCH.room(room, rng, 32)
        settings = []
        for pilots in (128, 256, 512):
            pattern = random_pattern(pilots, **POWER)
            y = dbm(field(rng, pattern, h, direct))
            settings.append(estimate(y, pattern).reflection)
        settings.append(estimate(y, pattern, estimator="ml").reflection)
        given = torch.tensor(h), torch.tensor(direct), meter, States.uniform(1)
        settings += [model_free.flipped(*given, passes=passes)[0] for passes in (1, 3)]
        losses = (loss_db(x.numpy(), h, direct) for x in settings)
        rows.append(
            [room, *(f"{x.mean():.2f} +-{2 * x.std() / len(x) ** 0.5:.2f}" for x in losses)]
        )
    markdown(["room", "128 readings", "256", "512", "ml, 512", "greedy flips, 257", "769"], rows)


def faults() -> None:
    pattern, rng, count = designed(), np.random.default_rng(1), 200
    h, direct = BENCH.channels(rng, count)
    z, one = field(rng, pattern, h, direct), np.eye(24)[rng.integers(1, 24, count)]
    lit = 3 * h * np.exp(-(ELEMENTS**2).sum(1) / 0.1**2)
    cases = {
        "none": dbm(z),
        "one reading 15 dB too high": dbm(z) + 15 * one,
        "a noise power of 300 elements": dbm(np.sqrt(abs(z) ** 2 + 300)),
        "steps of 1 dB": dbm(z).round(),
        "0.5 dB of jitter": dbm(z) + 0.5 * rng.standard_normal(z.shape),
        "3 dB of drift": dbm(z) + np.linspace(0, 3, 24),
        "one stale reading": np.where(one, np.roll(dbm(z), 1, 1), dbm(z)),
        "a horn that lights the middle": dbm(field(rng, pattern, lit, direct)),
    }
    rows = []
    for name, y in cases.items():
        truth = lit if "horn" in name else h
        found = (estimate(y, pattern, estimator=x).reflection.numpy() for x in (None, "ml"))
        rows.append([name, *(f"{loss_db(x, truth, direct).mean():.2f}" for x in found)])
    markdown(["fault", "default", "ml"], rows)


def trials(rng: np.random.Generator) -> Iterator[tuple[str, Estimate, np.ndarray, np.ndarray]]:
    """Each case's name, its estimates, and the true channels and direct paths."""
    columns = random_pattern(48, groups="columns", **POWER)
    patterns = {
        "24 designed": (designed(), 100),
        "128 random": (random_pattern(128, **POWER), 40),
        "48 of whole columns": (replace(random_pattern(48, **POWER), W=columns.W), 40),
    }
    for room in ROOMS:
        for name, (pattern, count) in patterns.items():
            h, direct = BENCH.room(room, rng, count)
            y = dbm(field(rng, pattern, h, direct))
            yield f"{room}, {name}", estimate(y, pattern), h, direct
    for room in ("clear", "one path at elevation 0"):
        for _ in range(16):
            W = torch.tensor(scipy.linalg.hadamard(256)[:, rng.permutation(256)[:32]] + 0j)
            if room in ROOMS:
                pattern, (h, direct) = random_pattern(32), BENCH.room(room, rng, 5)
            else:
                pattern = irs_torch.design(pilots=32, method="random", preset="opensourceris")
                h, direct = replace(FAR, user_elevation=(0, 0)).channels(rng, 5, ideal=True)
            pattern = replace(pattern, W=W)
            y = field(rng, pattern, h, direct)
            yield f"{room}, 32 Hadamard", estimate(y, pattern), h, direct


def honesty() -> None:
    cases: dict[str, list[np.ndarray]] = {}
    for name, found, h, direct in trials(np.random.default_rng(2)):
        pairs = np.stack([found.loss_db.numpy(), loss_db(found.reflection.numpy(), h, direct)])
        cases.setdefault(name, []).append(pairs)
    cases["all"] = [x for parts in cases.values() for x in parts]
    rows = []
    for name, parts in cases.items():
        said, lost = np.concatenate(parts, 1)
        counts = len(said), np.sum(said < 1), np.sum((said < 1) & (lost > 3))
        rows.append([name, f"{said.mean():.1f}", f"{lost.mean():.1f}", *counts])
    header = ["case", "mean `loss_db`", "true loss", "estimates", "said below 1", "yet over 3"]
    markdown(header, rows)


def nonsense() -> None:
    rng, count, time = np.random.default_rng(3), 150, np.linspace(0, 1, 257)
    thrice = np.sign(rng.standard_normal((256, 24))).repeat(3, 1)
    unrelated = noisy(rng, np.full((count, 24), 30), -24).repeat(3, 1)
    flips = np.sign(rng.standard_normal((256, 1))) * (1 - 2 * np.eye(256, 257, 1))
    kept = flips * np.where(np.triu(np.ones((256, 257)), 2) * (rng.random((256, 1)) < 0.5), -1, 1)
    walks = rng.standard_normal((count // 3, 257)).cumsum(1)
    waves = np.sin(
        2 * np.pi * (rng.uniform(0.3, 3, (count // 3, 1)) * time + rng.random((count // 3, 1)))
    )
    drifts = np.concatenate([np.tile(time, (count // 3, 1)), walks, waves])
    drifting = 100 * 10 ** (0.5 * drifts / np.ptp(drifts, axis=1, keepdims=True) / 20)
    cases = {
        "24 unrelated values, each read three times": (thrice, unrelated),
        "single flips, and a meter that drifts 0.5 dB": (flips, drifting),
        "the same, with half of the flips kept": (kept, drifting),
    }
    rows = []
    for name, (W, values) in cases.items():
        y, told = dbm(noisy(rng, values, 0)), BENCH.settings() | POWER
        found = (estimate(y, W, estimator=x, **told).trusted for x in (None, "ml"))
        rows.append([name, *(f"{100 * x.double().mean():.1f}" for x in found)])
    markdown(["readings", "default, trusted %", "ml"], rows)


def shared() -> None:
    """The package's own draws: an 8x8 surface at quarter-wave spacing, half scatter, 32 pilots."""
    rows, surface = [], irs_torch.Surface(8, 8, (0.25, 0.25))
    links: dict[str, dict[str, Any]] = {
        "8 snapshots": {"snapshots": 8},
        "4 antennas, 32 subcarriers": {"antennas": 4, "subcarriers": 32},
    }
    for name, link in links.items():
        generator = torch.Generator().manual_seed(1)
        pattern = irs_torch.design(surface, 32, method="random", **link)
        truth = irs_torch.sample_channels(pattern, 10, paths=1, scatter=0.5, generator=generator)
        y = irs_torch.observe(pattern, truth, snr_db=5, generator=generator)
        found = (estimate(y, pattern, estimator=x).channel.numpy() for x in (None, "ml"))
        rows.append([name, *(nmse_db(x, truth.channel.numpy()) for x in found)])
    markdown(["rows", "default, NMSE dB", "ml"], rows)


def one_cost(elements: str, pilots: str, receiver: str, estimator: str) -> None:
    """Print the seconds of a first estimate, which builds the tables, and the slowest later one."""
    rng, seconds = np.random.default_rng(0), []
    pattern = irs_torch.design(elements, 2, method="random", preset="opensourceris")
    W = np.sign(rng.standard_normal((pattern.surface.elements, int(pilots))))
    for seed, (user, station) in enumerate(((0.5, 0), (0, 0), (0.5, 0), (1, 0), (1, 1))):
        room: dict[str, Any] = {"paths": 1, "scatter": user, "bs_scatter": station}
        generator = torch.Generator().manual_seed(seed)
        h = irs_torch.sample_channels(pattern, 1, generator=generator, **room).channel.numpy()
        y, began = noisy(rng, 20 + h @ W, 0), time.perf_counter()
        estimate(y, W, receiver=receiver, estimator=estimator, surface=pattern.surface, bits=1)
        seconds.append(time.perf_counter() - began)
    print(seconds[0], max(seconds[1:]))


def cost() -> None:
    rows = []
    for size in (("16x16", "512"), ("16x16", "5120"), ("50x51", "512")):
        for receiver in ("power", "coherent"):
            runs = [measure(__file__, "--one", *size, receiver, x) for x in ("posterior", "ml")]
            ours, ml = ([*map(float, printed.split()), mb] for _, mb, printed in runs)
            cells = (
                f"{first:.2f} s, {later:.2f} s, {mb:.0f} MB" for first, later, mb in (ours, ml)
            )
            rows.append([*size, receiver, *cells, f"{ours[1] / ml[1]:.1f}"])
    markdown(["elements", "readings", "receiver", "default", "ml", "later time over ml"], rows)


if __name__ == "__main__":
    parts = {x.__name__: x for x in (error, steering, faults, honesty, nonsense, shared, cost)}
    if sys.argv[1:2] == ["--one"]:
        one_cost(*sys.argv[2:])
    elif not parts.keys() >= set(sys.argv[1:]):
        sys.exit(__doc__)
    else:
        for name in sys.argv[1:] or parts:
            parts[name]()
