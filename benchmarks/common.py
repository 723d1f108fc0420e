"""What the benchmarks share: Markdown tables, and a command's time and peak memory."""

import csv
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from irs_torch import Score


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def interval(score: Score, scale: float = 1) -> str:
    return f"{scale * score.value:.1f} [{scale * score.low:.1f}, {scale * score.high:.1f}]"


def measure(*arguments: str) -> tuple[float, float, str]:
    """Wall seconds, peak MB and the output of a fresh Python process. Linux only."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.PIPE, text=True)
    assert process.stdout is not None
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"error: {' '.join(arguments)} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1024, output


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
