"""Ctrl-C, a kill and a closed terminal end a run alike, and only the first one counts."""

import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Any, Self

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


class Signalled(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.status = 128 + number
        self.name = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name


class Signals:
    """While it is open, a signal raises ``Signalled``. One that nohup ignores stays ignored."""

    def __init__(self) -> None:
        self._before: dict[int, Any] = {}
        # After the first, and while results are saved, a signal must not break in.
        self.is_held = False

    def _handle(self, number: int, _: Any) -> None:
        if signal.Signals(number).name == "SIGHUP":
            # Printing to a terminal that has gone would fail.
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
                    if stream.fileno() in self._terminals:
                        os.dup2(nowhere.fileno(), stream.fileno())
        if not self.is_held:
            self.is_held = True
            raise Signalled(number)

    def __enter__(self) -> Self:
        self._terminals = [x for x in (1, 2) if os.isatty(x)]
        if threading.current_thread() is threading.main_thread():
            for number in (getattr(signal, x) for x in _NAMES if hasattr(signal, x)):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._before[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *error: Any) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)
