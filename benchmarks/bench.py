"""Steering from power readings, and the near field, on a bench simulated from positions.

Usage: python benchmarks/bench.py [steering|places|near|trust]...
"""

import sys
import time
from typing import Any

import numpy as np
import torch
from parts.bench_model import Bench, dbm, loss_db, noisy
from parts.common import markdown

import irs_torch
from irs_torch.experiments.scores import model_free
from irs_torch.physics.hardware import Hardware, States

BENCH, USERS = Bench(), 1000
PLACES = {
    "base station at 30, -10 deg, 0.8 m": Bench(30, -10, 0.8, (-60, 10), (-10, 20), (0.7, 2)),
    "on the normal, 3 m; users at 2 to 5 m": Bench(0, 0, 3, (-40, 40), (-20, 20), (2, 5)),
}


def steer(bench: Bench, pattern: irs_torch.Pattern, paths: int | None = None) -> list[str]:
    """The mean loss, the share over 3 dB, and the median milliseconds of a single estimate."""
    rng = np.random.default_rng(1)
    h, direct = bench.channels(rng, USERS)
    y = dbm(noisy(rng, direct[:, None] + h @ pattern.reflection.numpy(), 0))
    loss = loss_db(irs_torch.estimate(y, pattern, paths).reflection.numpy(), h, direct)
    times = []
    for row in y[:21]:
        began = time.perf_counter()
        irs_torch.estimate(row, pattern, paths)
        times.append(time.perf_counter() - began)
    return [*summary(loss), f"{1000 * np.median(times):.0f}"]


def summary(loss: np.ndarray) -> list[str]:
    reach = 1.96 * loss.std() / np.sqrt(len(loss))
    return [f"{loss.mean():.2f} +-{reach:.2f}", f"{100 * np.mean(loss > 3):.1f}"]


def designed(bench: Bench, pilots: int, **more: Any) -> tuple[irs_torch.Pattern, str]:
    began, case = time.perf_counter(), bench.settings() | more
    pattern = irs_torch.design(pilots=pilots, receiver="power", units="db", snr_db=0, **case)
    return pattern, f"{time.perf_counter() - began:.0f}"


def steering() -> None:
    rows: list[list[Any]] = []
    for pilots in (16, 24):
        pattern, seconds = designed(BENCH, pilots)
        rows.append(["designed", pilots, *steer(BENCH, pattern), seconds])
        rows.append(["designed, told one path", pilots, *steer(BENCH, pattern, 1), ""])
        rows.append(
            ["random", pilots, *steer(BENCH, designed(BENCH, pilots, method="random")[0]), ""]
        )
    h, direct = BENCH.channels(np.random.default_rng(1), USERS)
    generator, beams = torch.Generator().manual_seed(0), designed(BENCH, 68, method="sweep")[0].W
    given = torch.tensor(h), torch.tensor(direct), model_free.meter(1, generator)
    hardware = Hardware(states=States.uniform(1))
    for name, setting, readings in model_free.steered(*given, hardware, beams, generator):
        rows.append([name, readings, *summary(loss_db(setting.numpy(), h, direct)), "", ""])
    markdown(["method", "readings", "mean loss dB", "over 3 dB %", "estimate ms", "design s"], rows)


def places() -> None:
    rows = [
        [name, pilots, *steer(bench, designed(bench, pilots)[0])[:2]]
        for name, bench in PLACES.items()
        for pilots in (16, 24)
    ]
    markdown(["place", "readings", "mean loss dB", "over 3 dB %"], rows)


def near() -> None:
    """Complex samples, one path, perfect elements, 32 pilots at -10 dB."""
    case: dict[str, Any] = Bench(user_distance=(0.8, 3)).settings() | {"paths": 1, "snr_db": -10}
    patterns = {"spherical": irs_torch.design(pilots=32, **case)}
    case |= {"bs_distance": None, "user_distance": None}
    patterns["far field"] = irs_torch.design(pilots=32, **case)
    rows, distances = [], (0.8, 1.5, 3)
    for name, pattern in patterns.items():
        rows.append([name])
        for metres in distances:
            rng = np.random.default_rng(1)
            h, direct = Bench(user_distance=(metres, metres)).channels(rng, USERS, ideal=True)
            y = noisy(rng, direct[:, None] + h @ pattern.reflection.numpy(), -10)
            error = irs_torch.estimate(y, pattern, 1).channel.numpy() - h
            nmse = np.linalg.norm(error, axis=1) / np.linalg.norm(h, axis=1)
            rows[-1].append(f"{20 * np.log10(np.median(nmse)):.1f}")
    markdown(["model", *(f"{metres} m" for metres in distances)], rows)


def trust() -> None:
    """N=32, K=12, 15 dB, with the order and the noise left open."""
    W, rows = irs_torch.design(32, 12, method="pgm").W, []
    for receiver, paths in (("coherent", 1), ("coherent", 3), ("power", 1), ("power", 2)):
        generator = torch.Generator().manual_seed(1)
        truth = irs_torch.sample_channels(
            irs_torch.Surface(1, 32), 500, paths=paths, generator=generator
        )
        y = irs_torch.observe(W, truth, snr_db=15, generator=generator)
        found = (irs_torch.estimate(x, W, receiver=receiver).trusted for x in (y, y.flip(-1)))
        rows.append([receiver, paths, *(f"{100 * x.double().mean():.1f}" for x in found)])
    markdown(["receiver", "paths", "trusted %", "with the pilots reversed"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (steering, places, near, trust)}
    if not parts.keys() >= set(sys.argv[1:]):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
