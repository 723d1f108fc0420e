"""Boards, by KIND:ADDRESS. A new kind is a subclass of ``Board`` and a line in ``BOARDS``."""

import errno
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import ClassVar

import numpy as np

from irs_torch.io.opensourceris import board_lines
from irs_torch.lab.programs import Program
from irs_torch.utils.errors import InputError, optional

_TRIES = 4
_CAUSES = {
    errno.EAGAIN: "is busy; close the program that holds it",
    errno.EBUSY: "is busy; close the program that holds it",
    errno.EACCES: "may not be opened; join the group that owns it, often dialout",
}


class Board(ABC):
    """``preset`` names a board of known shape and states, in ``PRESETS``."""

    preset: ClassVar[str | None] = None

    @abstractmethod
    def __init__(self, address: str, timeout_s: float) -> None:
        """Open it, or raise an ``InputError``."""

    @abstractmethod
    def set(self, states: np.ndarray) -> None:
        """State indices (rows, columns), from the top left. Return once the board has them."""

    def holds(self) -> bool:
        """False if the board has lost its last setting."""
        return True

    def close(self) -> None:  # noqa: B027
        """Leave the setting as it is."""


class OpenSourceRIS(Board):
    """The board acknowledges a command with #OK, and prints a banner after a reset."""

    preset = "opensourceris"

    def __init__(self, address: str, timeout_s: float) -> None:
        serial = optional("serial", "lab", "a serial board")
        self._address, self._timeout_s, self._line = address, timeout_s, b""
        try:
            self._port = serial.Serial(
                address, 115200, timeout=timeout_s, write_timeout=timeout_s, exclusive=True
            )
        except (OSError, ValueError) as error:
            cause = _CAUSES.get(getattr(error, "errno", 0), "is missing or busy; check its name")
            raise InputError(f"the serial port {address} {cause}") from None

    def _is_answered(self, line: bytes) -> bool:
        if not self._port.is_open:
            self._port.open()
        self._port.read(self._port.in_waiting)
        self._port.write(line)
        deadline = time.monotonic() + self._timeout_s
        while time.monotonic() < deadline:
            reply = self._port.readline(256).strip()
            if reply.endswith((b"#OK", b"#READY!")):
                return bool(reply.endswith(b"#OK"))
        return False

    def set(self, states: np.ndarray) -> None:
        self._line = line = board_lines(states.reshape(-1, 1)).encode()
        for _ in range(_TRIES):
            try:
                if self._is_answered(line):
                    return
            except OSError:
                # In a reset, a USB port goes away for a moment.
                self.close()
                time.sleep(self._timeout_s / 2)
        raise InputError(
            f"the board on {self._address} answered none of {_TRIES} commands; check its power"
        )

    def holds(self) -> bool:
        """A reset's banner comes half a second late, so also resend the setting and await #OK."""
        with suppress(OSError):
            unasked = self._port.read(self._port.in_waiting)
            return not unasked.replace(b"#OK", b"").strip() and self._is_answered(self._line)
        return False

    def close(self) -> None:
        with suppress(OSError):
            self._port.close()


class ProgramBoard(Board):
    """The program gets one line on its input: the state indices, row by row, between spaces."""

    def __init__(self, address: str, timeout_s: float) -> None:
        self._program = Program(address, timeout_s)

    def set(self, states: np.ndarray) -> None:
        line = " ".join(map(str, states.ravel())) + "\n"
        if all(self._program(line) is None for _ in range(_TRIES)):
            raise InputError(f"the board's program {self._program.name} {self._program.failure}")


BOARDS: dict[str, type[Board]] = {"opensourceris": OpenSourceRIS, "command": ProgramBoard}
