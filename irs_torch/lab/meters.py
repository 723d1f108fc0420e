"""Meters, by KIND:ADDRESS. A new kind is a subclass of ``Meter`` and a line in ``METERS``."""

import re
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

from irs_torch.core.errors import InputError, optional
from irs_torch.io.tables.cells import is_lost, reading
from irs_torch.lab.programs import Program

# Commands that would put an instrument back to its defaults.
_RESETS = re.compile(r"\*RST|\*RCL|SYST\w*:(PRES|DEF|REB)", re.IGNORECASE)


class Meter(ABC):
    """``failure`` says why the last reading was lost."""

    failure = ""

    @abstractmethod
    def __init__(self, address: str, timeout_s: float, query: str | None) -> None:
        """Open it, or raise an ``InputError``."""

    @abstractmethod
    def reply(self) -> str | None:
        """The text of one reading, or None if none came."""

    def close(self) -> None:  # noqa: B027
        """Leave the instrument as it is."""

    def read(self, parts: int) -> complex | None:
        """A number, with or without a unit. One of two ``parts`` is 1+2j, or both."""
        if (text := self.reply()) is None:
            return None
        line = text.strip().rpartition("\n")[2].strip()
        words = re.split(r"\s*[,;]\s*|\s+(?=[-+.\d])", line)
        values = [reading(x, lossy=True) for x in words]
        self.failure = f"replied {line[:60]!r}; it must give one number, within its range"
        if is_lost(line) or None in values or len(values) > parts:
            return None
        value = sum(x * turn for x, turn in zip(values, (1, 1j), strict=False) if x is not None)
        return complex(value) if parts > 1 else abs(value) if value.imag else value.real


class VisaMeter(Meter):
    """It is sent ``query`` and nothing else."""

    def __init__(self, address: str, timeout_s: float, query: str | None) -> None:
        if not query or "?" not in query or not query.isascii():
            raise InputError("a visa meter needs a SCPI query, as in --query 'CALC:MARK:Y?'")
        if _RESETS.search(query):
            raise InputError("--query would reset the instrument before each reading; drop that")
        self._visa = optional("pyvisa", "lab", "a visa meter")
        self._address, self._query, self._timeout_ms = address, query, round(1000 * timeout_s)
        self._device: Any = None
        self._is_overdue = False
        try:
            self._manager = self._visa.ResourceManager()
            self._open()
        except Exception as error:
            # Each backend fails with an error type of its own.
            raise InputError(
                f"{address} cannot be opened ({str(error).strip()[:100]}); check the resource's "
                "name, and that no other program holds it"
            ) from None

    def _open(self) -> None:
        ends = {"read_termination": "\n", "write_termination": "\n", "encoding": "latin-1"}
        times = {"open_timeout": self._timeout_ms, "timeout": self._timeout_ms}
        self._device = self._manager.open_resource(self._address, **times, **ends)

    def _drop_overdue(self) -> None:
        """A reply that timed out may yet come, and would pass for the next one."""
        self._is_overdue = False
        try:
            self._device.read()
        except self._visa.VisaIOError:
            # Reconnect, so that an even later reply is lost with the old connection.
            self.close()

    def reply(self) -> str | None:
        try:
            if self._is_overdue:
                self._drop_overdue()
            if not self._device:
                self._open()
            return str(self._device.query(self._query))
        except Exception as error:
            self._is_overdue = getattr(error, "error_code", 0) == self._visa.constants.VI_ERROR_TMO
            self.failure = "did not answer in time; check --query, or raise --timeout-s"
            if not self._is_overdue:
                self.failure = f"cannot be reached ({str(error)[:100]}); check its address"
                self.close()
            return None

    def close(self) -> None:
        device, self._device = self._device, None
        with suppress(Exception):
            device.close()


class ProgramMeter(Meter):
    """The last line that the program prints is the reading."""

    def __init__(self, address: str, timeout_s: float, query: str | None) -> None:
        if query:
            raise InputError("--query is for a visa meter; drop it, or add it to the command")
        self._program = Program(address, timeout_s)

    def reply(self) -> str | None:
        text = self._program()
        self.failure = self._program.failure
        return text


METERS: dict[str, type[Meter]] = {"visa": VisaMeter, "command": ProgramMeter}
