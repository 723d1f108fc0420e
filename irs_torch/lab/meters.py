"""Meters, by KIND:ADDRESS. A new kind is a subclass of ``Meter`` and a line in ``METERS``."""

import re
import time
import warnings
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any, ClassVar

from irs_torch.lab.programs import Program
from irs_torch.lab.replies import MOST_BYTES, Replies, Traces, Unreadable, answers, block_span
from irs_torch.utils.errors import InputError, optional

# Commands that would preset, recall, wipe or restart an instrument. After a semicolon, a header
# may leave out its subsystem.
_RESETS = re.compile(
    r"(^|;)\s*(\*RST|\*RCL|IP\b|RST\b|:?MMEM\w*:LOAD|:?INST\w*:DEF"
    r"|(:?SYST\w*:)?([FU]?PRES|[FU]PR|DEF|REB|FACT|SEC|SHUT|RES))[^;?]*($|(?=;))",
    re.IGNORECASE,
)
# A reply of unknown length has ended after so long a silence.
_SILENCE_MS = 100


class Meter(ABC):
    """``failure`` says why the last reading was lost. ``replies`` parses each, by default in dB."""

    failure = ""
    replies = Replies("db")
    takes_query: ClassVar[bool] = False

    @abstractmethod
    def __init__(self, address: str, timeout_s: float, query: str | None) -> None:
        """Open it, or raise an ``InputError``."""

    @abstractmethod
    def reply(self) -> str | None:
        """The text of one reading, or None if none came."""

    def close(self) -> None:  # noqa: B027
        """Leave the instrument as it is."""

    def discard(self) -> None:  # noqa: B027
        """Drop what may be left of a reply that made no sense."""

    def read(self) -> Any:
        """A level or a field, or an array of them from a trace; None if it was lost."""
        if (text := self.reply()) is None:
            return None
        try:
            return self.replies.read(text)
        except Unreadable as error:
            self.failure = str(error)
            self.discard()
            return None


class VisaMeter(Meter):
    """A SCPI instrument. It is sent ``query`` and nothing else, so its set-up is untouched."""

    takes_query = True

    def __init__(self, address: str, timeout_s: float, query: str | None) -> None:
        if not query or "?" not in query or not query.isascii():
            raise InputError("a visa meter needs a SCPI query, as in --query 'CALC:MARK:Y?'")
        if _RESETS.search(query.replace("\n", ";")):
            raise InputError("--query would reset the instrument before each reading; drop that")
        self._visa = optional("pyvisa", "lab", "a visa meter")
        self._address, self._query, self._timeout_s = address, query, timeout_s
        self._waits = query.upper().count("*OPC?")
        self._device: Any = None
        # The answers received so far to a compound query.
        self._parts: list[str] = []
        # The count of replies that may yet come, and whether any came since the last query.
        self._owed, self._has_answered = 0, False
        try:
            with warnings.catch_warnings():
                # The GPIB binding warns of its missing driver, whatever the resource.
                warnings.filterwarnings("ignore", "(?s).*GPIB")
                self._manager = self._visa.ResourceManager()
            self._open()
        except Exception as error:
            # Each backend fails with an error type of its own.
            raise InputError(
                f"{address} cannot be opened ({str(error).strip()[:100]}); check the resource's "
                "name, and that no other program holds it"
            ) from None

    def _open(self) -> None:
        self._device = self._manager.open_resource(
            self._address,
            open_timeout=round(1000 * self._timeout_s),
            timeout=round(1000 * self._timeout_s),
            read_termination="\n",
            write_termination="\n",
            encoding="latin-1",
        )
        self._is_serial = self._device.interface_type == self._visa.constants.InterfaceType.asrl

    def _line(self) -> str:
        """A block's bytes may hold line ends, so it is read to its stated length."""
        text: str = self._device.read_raw().decode("latin-1")
        start, size = block_span(text) or (0, 0)
        while len(text) < start + size or (len(text) == start + size and text.endswith("\n")):
            text += self._device.read_raw().decode("latin-1")
        is_point = not start and len(re.split(r"[,\s]+", text.strip())) <= 3 and answers(text)
        if size < 0 or (is_point and isinstance(self.replies, Traces)):
            # A #0 block, or a trace with a line a point, states no length, so read until silence.
            usual, self._device.timeout = self._device.timeout, _SILENCE_MS
            with suppress(self._visa.VisaIOError):
                while len(text) < MOST_BYTES:
                    text += self._device.read_raw().decode("latin-1")
            self._device.timeout = usual
        return text

    def _next(self) -> str | None:
        """One reply, or None after a time-out. Its answers may come on lines of their own."""
        deadline = time.monotonic() + self._timeout_s
        while len(self._parts) < max(1, self._query.count("?") - self._waits):
            try:
                line = self._line()
            except self._visa.VisaIOError as error:
                if error.error_code != self._visa.constants.VI_ERROR_TMO:
                    raise
                return None
            if block_span(line):
                self._parts = []
                return line
            line = line.strip()
            self._parts += answers(line) if self._waits else filter(None, line.split(";"))
            if not self._parts and time.monotonic() > deadline + self._timeout_s * self._waits:
                return None
        parts, self._parts = self._parts, []
        return ";".join(parts)

    def _latest(self) -> str | None:
        """Replies come in order, so only the last one that is owed answers the last query."""
        text = None
        while self._owed and (text := self._next()) is not None:
            self._owed, self._has_answered = self._owed - 1, True
        return text

    def _drop_late(self) -> None:
        """A reply that timed out may yet come. It must not be taken for the next one."""
        self._latest()
        if self._owed and not self._is_serial:
            # Reconnecting drops any reply that is later still.
            self.close()
        elif self._has_answered:
            # It is alive, and has been silent for two time-outs, so it skipped that query.
            self._owed = 0
        if self._is_serial and not self._owed and (unasked := self._device.bytes_in_buffer):
            self._device.read_bytes(unasked)

    def reply(self) -> str | None:
        self.failure = "did not answer in time; check --query, or raise --timeout-s"
        try:
            if self._device:
                self._drop_late()
            if not self._device:
                self._open()
            self._device.write(self._query)
            self._owed, self._has_answered = self._owed + 1, False
            return self._latest()
        except Exception as error:
            self.failure = f"cannot be reached ({str(error)[:100]}); check its address"
            self.close()
            return None

    def discard(self) -> None:
        # The rest of a garbled block would be read as the next replies.
        if isinstance(self.replies, Traces):
            self.close()

    def close(self) -> None:
        with suppress(Exception):
            self._device.close()
        self._device, self._owed, self._parts = None, 0, []


class ProgramMeter(Meter):
    """The last line that the program prints is the reading."""

    def __init__(self, address: str, timeout_s: float, query: str | None) -> None:
        self._program = Program(address, timeout_s)

    def reply(self) -> str | None:
        text = self._program()
        self.failure = self._program.failure
        return text


METERS: dict[str, type[Meter]] = {"visa": VisaMeter, "command": ProgramMeter}
