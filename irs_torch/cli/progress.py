"""A line of status or a progress bar: in place on a terminal, and every few seconds in a log."""

import sys
import time
from typing import Any, Self

# Seconds before the first bar, so that quick runs show none; and between lines of a log.
_DELAY, _LOG_DELAY, _LOG_INTERVAL = 0.5, 3.0, 5.0


class StatusLine:
    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._began = time.monotonic()
        self._due = self._began + (_DELAY if self._live else _LOG_DELAY)

    def _print(self, line: str, now: float) -> None:
        self._due = now + (0.1 if self._live else _LOG_INTERVAL)
        print(f"\r{line:78}\r" if self._live else f"{line}\n", end="", file=sys.stderr, flush=True)

    def show(self, line: str) -> None:
        if (now := time.monotonic()) >= self._due:
            self._print(line, now)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self._live:
            print(f"\r{'':78}\r", end="", file=sys.stderr, flush=True)


class ProgressLine(StatusLine):
    def __init__(self) -> None:
        super().__init__()
        self._label, self._last, self._first = "", self._began, 0

    def __call__(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if label != self._label or done < self._first:
            # The first report comes after the first part of the work, which began at the last one.
            self._label, self._began = label, self._last
        self._last, self._first = now, done
        if now >= self._due:
            from tqdm import tqdm

            form = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}, {remaining} left"
            parts = min(done, total), total, now - self._began, 78, label[:40], True
            self._print(tqdm.format_meter(*parts, bar_format=form), now)
