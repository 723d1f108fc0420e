"""The irs-torch command. Each subcommand is a module with ``add_arguments`` and ``run``."""

import argparse
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from irs_torch import __version__
from irs_torch.cli import calibrate, design, estimate, evaluate, export, reproduce, sweep
from irs_torch.core.errors import InputError, InputWarning

COMMANDS = {
    "design": design,
    "evaluate": evaluate,
    "estimate": estimate,
    "calibrate": calibrate,
    "export": export,
    "sweep": sweep,
    "reproduce": reproduce,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # argparse takes -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see --help")


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    seen, usual = set(), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *where, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            print(f"Note: {message}.")

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show
        yield


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="irs-torch", description="Pilot patterns for reflecting surfaces.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        module.add_arguments(
            commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        )
    logger, notes = logging.getLogger("irs_torch"), logging.StreamHandler(sys.stdout)
    notes.setFormatter(logging.Formatter("Note: %(message)s."))
    logger.addHandler(notes)
    try:
        args = parser.parse_args(argv)
        with _warnings_as_notes():
            status: int = COMMANDS[args.command].run(args)
        return status
    except InputError as error:
        message = str(error)
    except OSError as error:
        message = f"{error}; check the path, its permissions and the free space"
    except MemoryError:
        message = "out of memory; use fewer elements, pilots or trials"
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(notes)
    print("error:", " ".join(message.split()), file=sys.stderr)
    return 2
