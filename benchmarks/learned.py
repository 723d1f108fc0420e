"""The learned prior on sites, on two published benchmarks, and with few or many examples.

Usage: python benchmarks/learned.py site SITE [FACING]    beside the best of the other objectives
       python benchmarks/learned.py sohrabi | line-of-sight | few | paper | scale
"""

import sys
import time
from typing import Any

import numpy as np
import torch
from parts.common import SEEDS, markdown, measure, spread
from parts.published import (
    ADAPTIVE_ML,
    LEARNED_FIXED,
    line_of_sight,
    noisy,
    power_loss_db,
    rate,
    rician,
)

import irs_torch

SURFACE = irs_torch.Surface(16, 16)
SCALE = """
import sys, time; sys.path.insert(0, sys.argv[2])
import irs_torch
from parts import published
h = published.rician(int(sys.argv[1]), seed=0)
began = time.perf_counter()
irs_torch.design("8x8", 4, channels=h, direct="none", snr_db=0, goal="gain")
print(time.perf_counter() - began)
"""


def error_db(pattern: irs_torch.Pattern, h: Any, estimator: str | None = None) -> float:
    """The mean NMSE at 0 dB of the saved estimator, over 600 readings of these channels."""
    h = np.asarray(h)[np.arange(600) % len(h)]
    y = noisy(1 + h @ pattern.reflection.numpy(), 0)
    found = irs_torch.estimate(y, pattern, snr_db=0, estimator=estimator).channel.numpy()
    return float(10 * np.log10((abs(found - h) ** 2).sum() / (abs(h) ** 2).sum()))


def over_seeds(surface: Any, pilots: int, h: Any, **case: Any) -> str:
    patterns = (irs_torch.design(surface, pilots, snr_db=0, seed=x, **case) for x in SEEDS)
    return spread([error_db(pattern, h) for pattern in patterns], 1)


def site(name: str, facing: str | None = None) -> None:
    known, unseen = irs_torch.load_site(name, facing=float(facing) if facing else None).split()
    h, rows = unseen.channels(SURFACE), []
    for pilots in (8, 16, 32):
        case: dict[str, Any] = {"site": known, "snr_db": 0}
        began = time.perf_counter()
        learned = irs_torch.design(SURFACE, pilots, **case)
        seconds = time.perf_counter() - began
        # Naming an older estimator chooses between the older objectives, by validation.
        older = irs_torch.design(SURFACE, pilots, estimator="ml", **case)
        errors = [
            error_db(irs_torch.design(SURFACE, pilots, bits=1, **case), h),
            error_db(irs_torch.design(SURFACE, pilots, method="random", **case), h),
            min(error_db(learned, h, x) for x in ("mixture", "lmmse", "ml")),
            min(error_db(older, h, x) for x in ("mixture", "lmmse", "ml")),
        ]
        ours = over_seeds(SURFACE, pilots, h, site=known)
        rows.append([pilots, ours, *(f"{x:.1f}" for x in errors), f"{seconds:.0f}"])
    names = ["learned", "one bit", "random phases", "other estimators", "other objectives too"]
    markdown(["pilots", *names, "design s"], rows)


def sohrabi() -> None:
    h, rows = rician(20_000, seed=1), []
    case: dict[str, Any] = {"direct": "none", "snr_db": 0, "goal": "gain"}
    for pilots, published in LEARNED_FIXED.items():
        began, losses = time.perf_counter(), []
        for seed in SEEDS:
            examples = rician(20_000, seed=seed)
            pattern = irs_torch.design("8x8", pilots, channels=examples, seed=seed, **case)
            found = irs_torch.estimate(noisy(h @ pattern.reflection.numpy(), 0), pattern)
            losses.append(power_loss_db(found.reflection.numpy(), h))
        seconds = (time.perf_counter() - began) / len(SEEDS)
        rows.append([pilots, published, spread(losses), f"{seconds:.0f}"])
    markdown(["pilots", "published fixed pilots", "ours", "s"], rows)


def los() -> None:
    h, rows = line_of_sight(4000, seed=1), []

    def reached(pilots: int, seed: int, learns: bool) -> float:
        prior: dict[str, Any] = {"user_azimuth": (-60, 60)}
        prior = {"channels": line_of_sight(20_000, seed=seed), "goal": "gain"} if learns else prior
        pattern = irs_torch.design(
            64, pilots, direct="none", snr_db=10, paths=1, seed=seed, **prior
        )
        found = irs_torch.estimate(noisy(h @ pattern.reflection.numpy(), 10), pattern, snr_db=10)
        return rate(found.reflection.numpy(), h)

    for pilots, published in ADAPTIVE_ML.items():
        ours = (spread([reached(pilots, x, learns) for x in SEEDS]) for learns in (False, True))
        rows.append([pilots, published, *ours])
    markdown(["pilots", "published adaptive", "ours, told the range", "ours, from examples"], rows)


def few() -> None:
    known, unseen = irs_torch.load_site("street").split()
    street = SURFACE, 16, unseen.channels(SURFACE)
    cases: dict[str, tuple[tuple[Any, int, Any], dict[str, Any]]] = {
        "10 users of the street": (street, {"site": known.subset(torch.arange(10))}),
        "50 channels of the street": (street, {"channels": known.channels(SURFACE)[:50]}),
        "50 Rician channels": (("8x8", 8, rician(600, seed=1)), {"channels": rician(50, seed=0)}),
    }
    rows = [
        [name, case[1], *(over_seeds(*case, method=x, **prior) for x in ("lbfgs", "random"))]
        for name, (case, prior) in cases.items()
    ]
    markdown(["examples", "pilots", "learned", "random phases"], rows)


def paper() -> None:
    """Training on draws of the paper's prior, against its channel objective: N=32, K=8, 5 dB."""

    def error(paths: int, seed: int, trains: bool) -> float:
        generator = torch.Generator().manual_seed(seed)
        line = irs_torch.Surface(1, 32)
        h = irs_torch.sample_channels(line, 20_000, paths=paths, generator=generator).channel
        pattern = irs_torch.design(32, paths=paths, seed=seed, channels=h if trains else None)
        scores = irs_torch.evaluate(pattern.W, paths=paths, trials=2000, seed=1)
        return scores["median_nmse_db"].value

    rows = [
        [paths, *(spread([error(paths, x, trains) for x in SEEDS], 1) for trains in (True, False))]
        for paths in (1, 3)
    ]
    markdown(["paths", "trained on draws", "channel objective"], rows)


def scale() -> None:
    runs = {n: measure("-c", SCALE, str(n), sys.path[0]) for n in (2000, 20_000, 200_000)}
    rows = [[n, f"{float(output):.0f}", f"{memory:.0f}"] for n, (_, memory, output) in runs.items()]
    markdown(["examples", "design s", "peak MB"], rows)


if __name__ == "__main__":
    parts: dict[str, Any] = {x.__name__: x for x in (site, sohrabi, few, paper, scale)}
    if len(sys.argv) < 2 or sys.argv[1] not in (parts := parts | {"line-of-sight": los}):
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])
