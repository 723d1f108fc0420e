"""What the benchmarks share: Markdown tables, and a command's time and peak memory."""

import csv
import subprocess
import sys
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from statistics import fmean

from irs_torch import Score

# Of a design, and of its examples. Seed 1 draws the channels that score it.
SEEDS = (0, 2, 3)
# A child starts out with its parent's peak memory, so a small process must stand between.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in chain((header, ["---"] * len(header)), rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def interval(score: Score, scale: float = 1) -> str:
    return f"{scale * score.value:.1f} [{scale * score.low:.1f}, {scale * score.high:.1f}]"


def spread(values: Sequence[float], digits: int = 2) -> str:
    """The mean of one figure for each seed, and their range."""
    mean, low, high = (f"{x:.{digits}f}" for x in (fmean(values), min(values), max(values)))
    return mean if low == high else f"{mean} ({low} to {high})"


def measure(*arguments: str) -> tuple[float, float, str]:
    """Wall seconds, peak MB and the output of a fresh Python process. Linux only."""
    command = [sys.executable, "-S", "-c", _LAUNCHER, sys.executable, *arguments]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    output, _, last = done.stdout.rstrip().rpartition("\n")
    seconds, kilobytes = map(float, last.split())
    return seconds, kilobytes / 1024, output


def read_results(folder: str) -> list[dict[str, str]]:
    with Path(folder, "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def pilots_needed(curve: Sequence[tuple[int, float]], error_db: float) -> str:
    """Where a curve of (pilots, error in dB) first reaches ``error_db``, read linearly."""
    for index, (pilots, error) in enumerate(curve):
        if error <= error_db:
            if not index:
                return f"{pilots} or fewer"
            before, above = curve[index - 1]
            return f"{before + (pilots - before) * (above - error_db) / (above - error):.0f}"
    return f"over {curve[-1][0]}"
