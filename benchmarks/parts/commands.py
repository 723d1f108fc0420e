"""What a run costs: whole commands beside importing torch, an estimate alone beside its share of a
batch, and a step of the channel objective on a large pattern beside one on the default.
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import torch

import irs_torch
from irs_torch.utils.threads import threads_for
from parts.common import markdown, measure

CASES = (
    "design --help",
    "design --method pgm adam --trials 0",
    "design --method pgm --elements 4096 --pilots 128",
    "reproduce",
)
RUNS, BATCH = 3, 500


def command(case: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as out:
        return measure("-m", "irs_torch", *case.split(), "--out", out)[:2]


def two_at_once() -> tuple[float, float]:
    began = time.perf_counter()
    with ThreadPoolExecutor() as pool:
        memory = max(mb for _, mb in pool.map(command, ["design"] * 2))
    return time.perf_counter() - began, memory


def commands() -> None:
    # Interleaved, so that a busy spell slows all three alike.
    rounds = [
        (measure("-c", "import torch")[:2], command("design"), two_at_once()) for _ in range(RUNS)
    ]
    names = ['`python -c "import torch"`', "`design`", "`design`, two at once"]
    found = [tuple(map(statistics.median, zip(*x, strict=True))) for x in zip(*rounds, strict=True)]
    found += [command(case) for case in CASES]
    rows = [
        [name, f"{seconds:.1f}", f"{seconds / found[0][0]:.1f}", f"{memory:.0f}"]
        for name, (seconds, memory) in zip(names + [f"`{x}`" for x in CASES], found, strict=True)
    ]
    markdown(["command", "seconds", "over the import", "peak MB"], rows)


def seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def estimates() -> None:
    pattern, rows = irs_torch.design(objective="channel"), []
    for estimator, (paths, snr_db) in product(("posterior", "ml"), ((1, 20), (3, 5))):
        channels = irs_torch.sample_channels(pattern, BATCH, paths=paths)
        y = irs_torch.observe(pattern, channels, snr_db=snr_db)
        run = partial(
            irs_torch.estimate, W=pattern, paths=paths, snr_db=snr_db, estimator=estimator
        )
        run(y[:2])
        share = min(seconds(partial(run, y)) for _ in range(2)) / BATCH
        alone = statistics.mean(seconds(partial(run, row)) for row in y[:100])
        times = (f"{1000 * x:.2f}" for x in (alone, share))
        rows.append([estimator, paths, snr_db, *times, f"{alone / share:.1f}"])
    markdown(
        ["estimator", "paths", "SNR dB", "alone ms", f"in a batch of {BATCH}, ms", "ratio"], rows
    )


def step(loss: Callable[[torch.Tensor], torch.Tensor], W: torch.Tensor) -> None:
    loss(W.clone().requires_grad_()).backward()


def steps() -> None:
    found = {}
    for elements, pilots, runs in ((32, 8, 100), ("16x16", 32, 20), ("64x64", 128, 9)):
        pattern = irs_torch.design(elements, pilots, method="random")
        W, loss = pattern.W, irs_torch.ChannelLoss(pattern.surface)
        with threads_for(W.numel()):
            times = [seconds(partial(step, loss, W)) for _ in range(runs)]
        found[f"{elements}, {pilots} pilots"] = statistics.median(times)
    least = min(found.values())
    rows = [[name, f"{1000 * t:.1f}", f"{t / least:.0f}"] for name, t in found.items()]
    markdown(["pattern", "ms a step", "over the smallest"], rows)


def main() -> None:
    commands()
    estimates()
    steps()
