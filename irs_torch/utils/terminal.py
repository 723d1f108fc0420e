"""What the terminal shows: progress(label, done, total) of long work, and tables."""

import math
import sys
from collections.abc import Callable, Sequence

from tqdm import tqdm

Progress = Callable[[str, int, int], None]
# The seconds before a bar first shows, and between its updates.
_ON_TERMINAL, _IN_LOG = (0.5, 0.1), (3.0, 5.0)


def silent(label: str, done: int, total: int) -> None:
    """Report nothing."""


class ProgressLine(tqdm):
    """A bar that quick work never shows. In a log it comes every few seconds."""

    desc: str
    n: int

    def __init__(
        self, form: str = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total}, {remaining} left"
    ):
        delay, interval = _ON_TERMINAL if sys.stderr.isatty() else _IN_LOG
        options = {"leave": False, "miniters": 0, "ncols": 78, "ascii": True, "bar_format": form}
        super().__init__(total=1, delay=delay, mininterval=interval, **options)

    def __call__(self, label: str, done: int, total: int) -> None:
        if label != self.desc or done < self.n:
            self.desc, self.n, self.last_print_n = label, 0, 0
        self.total = total
        self.update(min(done, total) - self.n)


def labelled(progress: Progress, prefix: str) -> Progress:
    return lambda label, done, total: progress(f"{prefix}: {label}", done, total)


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def with_interval(value: float, low: float, high: float, form: str) -> str:
    """The value, and the wider side of its interval."""
    reach = max(high - value, value - low) if high > low else 0
    return f"{value:{form}}" + f" +-{reach:{form}}" * math.isfinite(value)
