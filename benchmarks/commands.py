"""Wall time and peak memory of whole commands, beside importing torch."""

import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

from common import markdown, measure

CASES = (
    "design --help",
    "design --method pgm adam --trials 0",
    "design --method pgm --elements 4096 --pilots 128",
    "reproduce",
)
RUNS = 3


def command(case: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as out:
        return measure("-m", "irs_torch", *case.split(), "--out", out)[:2]


def two_at_once() -> tuple[float, float]:
    began = time.perf_counter()
    with ThreadPoolExecutor() as pool:
        memory = max(mb for _, mb in pool.map(command, ["design"] * 2))
    return time.perf_counter() - began, memory


def main() -> None:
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


if __name__ == "__main__":
    main()
