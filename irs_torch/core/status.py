"""A line of status or a progress bar: in place on a terminal, and every few seconds in a log."""

import sys
import threading
import time
from typing import Any, Self

# Seconds before the first bar, so that quick runs show none; and between lines of a log.
_DELAY, _LOG_DELAY, _LOG_INTERVAL = 0.5, 3.0, 5.0
# Seconds without a report, after which the clock is shown instead.
_QUIET = 5.0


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
    """While it is open, it also shows the time spent on work that cannot report, or has not yet."""

    def __init__(self) -> None:
        super().__init__()
        self._label, self._last, self._first = "", self._began, 0
        self._closed = threading.Event()
        self._ticker = threading.Thread(target=self._tick, daemon=True)

    def _tick(self) -> None:
        while not self._closed.wait(_QUIET / 5):
            if (silence := time.monotonic() - self._last) > _QUIET:
                self.show(f"{self._label[:40] or 'working'}: busy for {silence:.0f} s")

    def __enter__(self) -> Self:
        self._ticker.start()
        return self

    def __exit__(self, *error: Any) -> None:
        self._closed.set()
        self._ticker.join()
        super().__exit__(*error)

    def __call__(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if label != self._label or done < self._first:
            # A stage first reports after some work, so time it from the previous stage's last
            # report.
            self._label, self._began = label, self._last
        self._last, self._first = now, done
        if now >= self._due:
            from tqdm import tqdm

            form = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt}, {remaining} left"
            parts = min(done, total), total, now - self._began, 78, label[:40], True
            self._print(tqdm.format_meter(*parts, bar_format=form), now)
