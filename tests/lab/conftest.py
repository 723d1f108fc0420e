"""A mock OpenSourceRIS board on a pseudo-terminal, and a mock analyser on loopback."""

import os
import re
import select
import socket
import threading
import time
from contextlib import suppress

import numpy as np
import pytest

BANNER = b"\r\nOpen Source RIS\r\n#READY!\r\n"


class MockBoard:
    """``faults`` maps a command's number to "mute" or "reset"."""

    def __init__(self):
        import tty

        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        self.port, self.faults, self.commands = os.ttyname(self._theirs), {}, 0
        self.history, self._is_open = [(0.0, np.ones(256))], True
        self._ready = 0.0
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def signs(self, ago=0.0):
        return [x for when, x in self.history if when <= time.monotonic() - ago][-1]

    def reset(self, boots_s=0):
        """While it boots, it hears no command."""
        self.history.append((time.monotonic(), np.ones(256)))
        self._ready = time.monotonic() + boots_s
        threading.Timer(boots_s, os.write, [self._ours, BANNER]).start()

    def _serve(self):
        pending = b""
        while self._is_open:
            if select.select([self._ours], [], [], 0.02)[0]:
                *lines, pending = (pending + os.read(self._ours, 4096)).split(b"\n")
                for line in lines:
                    self._obey(line)

    def _obey(self, line):
        if time.monotonic() < self._ready:
            return
        self.commands += 1
        fault = self.faults.get(self.commands, self.faults.get("all"))
        if fault == "reset":
            self.reset()
        elif not fault and (match := re.fullmatch(rb"!0x([0-9A-F]{64})", line)):
            bits = np.unpackbits(np.frombuffer(bytes.fromhex(match[1].decode()), np.uint8))
            self.history.append((time.monotonic(), 1 - 2.0 * bits))
            os.write(self._ours, b"#OK\r\n")

    def close(self):
        self._is_open = False
        self._thread.join()
        os.close(self._ours)
        os.close(self._theirs)


class MockAnalyser:
    """Answers each line with ``level()``, or with ``form()``. ``faults`` maps a query's number to
    a function of that reply, which gives the one to send, or None for none.
    """

    codec = "utf-8"

    def __init__(self, level):
        self.level, self.faults, self.heard = level, {}, []
        self.form = lambda: f"{self.level():+.6E}"
        self._server = socket.create_server(("127.0.0.1", 0))
        self.resource = f"TCPIP::127.0.0.1::{self._server.getsockname()[1]}::SOCKET"
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while True:
                link = self._server.accept()[0]
                # The client may hang up on a late reply.
                with suppress(OSError), link, link.makefile() as lines:
                    for line in lines:
                        self.heard.append(line.strip())
                        fault = self.faults.get(len(self.heard), self.faults.get("all", str))
                        if (reply := fault(self.form())) is not None:
                            link.sendall(f"{reply}\n".encode(self.codec))

    def close(self):
        with suppress(OSError):
            self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()


class MockBench:
    """A user in the clear room. The analyser sees the board as it was ``lag_s`` ago."""

    def __init__(self, lab):
        self._lab, self._rng, self.lag_s = lab, np.random.default_rng(3), 0.0
        (self.h,), (self.direct,) = lab.Bench().channels(self._rng, 1)
        self.boards, self.analyser = [MockBoard()], MockAnalyser(self._level)
        self.board = self.boards[0]

    def _level(self):
        signs = np.concatenate([board.signs(self.lag_s) for board in self.boards])
        field = np.asarray(self.direct + signs @ self.h)
        return float(self._lab.dbm(self._lab.noisy(self._rng, field, 0)))

    def add_board(self):
        self.boards.append(MockBoard())

    def loss_db(self):
        signs = np.concatenate([board.signs() for board in self.boards])
        return self._lab.loss_db(signs, self.h, self.direct)

    def line(self, more="", places=True):
        boards = " ".join(f"--board opensourceris:{board.port}" for board in self.boards)
        where = "--bs-azimuth -20 --bs-distance 1.5 --user-azimuth -45 45 "
        where += "--user-elevation -15 15 --user-distance 1 3"
        return (
            f"steer {boards} --meter visa:{self.analyser.resource} --query CALC:MARK:Y? "
            f"--settle-ms 0 --timeout-s 0.4 --out o {where * places} {more}"
        )


@pytest.fixture
def bench(lab):
    if not hasattr(os, "openpty"):
        pytest.skip("needs a pseudo-terminal")
    pytest.importorskip("serial"), pytest.importorskip("pyvisa")
    mock = MockBench(lab)
    yield mock
    for device in (*mock.boards, mock.analyser):
        device.close()


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("irs_torch.lab.check.LONG_WAIT_S", 0.1)
    # Whatever VISA library the machine has, the mocks are reached through pyvisa-py.
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
