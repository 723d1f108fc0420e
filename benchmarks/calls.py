"""What one call costs: an estimate alone beside its share of a batch, and a step of the channel
objective on a large pattern beside one on the default.
"""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from common import markdown

import irs_torch
from irs_torch.core.threads import threads_for

BATCH = 500


def seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def estimates() -> None:
    pattern, rows = irs_torch.design(objective="channel"), []
    for paths, snr_db in ((1, 20), (3, 20), (3, 5)):
        channels = irs_torch.sample_channels(pattern, BATCH, paths=paths)
        y = irs_torch.observe(pattern, channels, snr_db=snr_db)
        run = partial(irs_torch.estimate, W=pattern, paths=paths, snr_db=snr_db)
        run(y[:2])
        share = min(seconds(partial(run, y)) for _ in range(2)) / BATCH
        alone = statistics.mean(seconds(partial(run, row)) for row in y[:100])
        times = (f"{1000 * x:.2f}" for x in (alone, share))
        rows.append([paths, snr_db, *times, f"{alone / share:.1f}"])
    markdown(["paths", "SNR dB", "alone ms", f"in a batch of {BATCH}, ms", "ratio"], rows)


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


if __name__ == "__main__":
    estimates()
    steps()
