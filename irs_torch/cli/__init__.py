"""The irs-torch command.

Each subcommand is a module, imported once its flags are checked. Its ``run`` may return a status.
"""

import atexit
import gc
import importlib
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from irs_torch.cli import arguments
from irs_torch.utils.errors import InputError, InputWarning

# The statuses that a shell gives a command ended by SIGINT and by SIGPIPE.
_INTERRUPTED, _PIPE_CLOSED = 130, 141
# On the CPU, torch's failure to allocate is a plain RuntimeError.
_ALLOCATION = re.compile(
    r"MemoryError|DefaultCPUAllocator|out of memory|bad[_ ]alloc|Cannot allocate memory"
)


class _Notes(logging.Handler):
    """Prints what was read, and each warning, once."""

    def __init__(self) -> None:
        super().__init__()
        self._print_once = cache(print)

    def emit(self, record: logging.LogRecord) -> None:
        start = "Note: " if record.levelno > logging.INFO else ""
        self._print_once(f"{start}{record.getMessage()}.")


@contextmanager
def _printed_notes() -> Iterator[None]:
    logger, notes, usual = logging.getLogger("irs_torch"), _Notes(), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, InputWarning):
            logger.warning(message)
        else:
            usual(message, category, *where, **more)

    level = logger.level
    logger.addHandler(notes)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(action="always", category=InputWarning):
            warnings.showwarning = show
            yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(notes)


def _drop_closed_streams() -> None:
    """Python flushes once more at exit, and would complain of the same pipe."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in (
        "strict",
        "surrogateescape",
    ):
        # Redirected on Windows, it has a code page that lacks letters of users' paths.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # Idle threads sleep instead of spinning on cores that other work needs.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        # Importing torch makes a million objects, and collecting among them would add seconds.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        args = arguments.parser().parse_args(argv)
        arguments.keywords(args, imports=False)
        with _printed_notes():
            status = importlib.import_module(f"{__name__}.{args.command}").run(args)
        sys.stdout.flush()
        return status or 0
    except InputError as error:
        message = str(error)
    except BrokenPipeError:
        # The reader, such as head, has seen enough.
        _drop_closed_streams()
        return _PIPE_CLOSED
    except OSError as error:
        message = f"{error}; check the path, its permissions and the free space"
    except (MemoryError, RuntimeError) as error:
        if not _ALLOCATION.search(f"{type(error).__name__} {error}"):
            raise
        message = "out of memory; use fewer elements, pilots or trials"
    except KeyboardInterrupt as signalled:
        print("interrupted", file=sys.stderr)
        return getattr(signalled, "status", _INTERRUPTED)
    _drop_closed_streams()
    print("error:", " ".join(message.split()), file=sys.stderr)
    return 2
