"""The command, through the real pyserial and PyVISA, against mocks."""

import csv
import os
import shlex
import signal
import socket
import sys
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import irs_torch
from irs_torch.cli import main
from irs_torch.lab.meters import VisaMeter


def rows():
    lines = [x for x in Path("o/log.csv").read_text().splitlines() if not x.startswith("#")]
    return list(csv.DictReader(lines))


def signs_of(row):
    return 1 - 2.0 * np.unpackbits(np.frombuffer(bytes.fromhex(row["setting"][2:]), np.uint8))


def assert_rows_are_true(bench):
    """Every logged value is that of its own setting, to five deviations of the noise."""
    for row in rows():
        if row["power_db"] and f"# stale: {row['time']}" not in Path("o/log.csv").read_text():
            amplitude = 10 ** ((float(row["power_db"]) + 90) / 20)
            assert abs(amplitude - abs(bench.direct + signs_of(row) @ bench.h)) < 5, row


def test_one_line_steers_and_its_log_needs_no_flags(bench, run):
    logged = []
    bench.analyser.faults[9] = lambda reply: logged.append(len(rows())) or reply
    assert "expected loss fell" in run(bench.line(places=False))
    assert bench.loss_db() < 0.8 and logged == [8] and len(rows()) < 80
    assert set(bench.analyser.heard) == {"CALC:MARK:Y?"}
    assert rows()[-1]["stage"] == "final" and (signs_of(rows()[-1]) == bench.board.signs()).all()
    assert (irs_torch.load("o/setting.csv").reflection[:, 0].numpy() == bench.board.signs()).all()
    assert Path("o/power.png").read_bytes().startswith(b"\x89PNG")
    assert "floor" not in run("estimate o/log.csv")
    bench.board.history.append((0, np.load("o/log_estimate.npz")["reflection"][0].real))
    assert bench.loss_db() < 0.8


def test_it_survives_silence_resets_markers_and_late_replies(bench, run):
    def reset(_):
        bench.board.reset()
        time.sleep(0.05)
        return "-70"

    bench.board.faults = {3: "mute", 7: "reset"}
    bench.analyser.faults = {
        2: lambda _: "9.91E37",
        5: lambda _: "-9.9E37",
        8: lambda _: "+9.9E+37",
        11: lambda _: None,
        14: lambda reply: time.sleep(0.55) or reply,
        17: reset,
        33: lambda reply: float(reply) + 15,
    }
    run(bench.line("--readings 42 --loss-db 0"))
    assert [i + 1 for i, x in enumerate(rows()) if x["note"] == "lost"] == [2, 5, 8, 11, 14, 17]
    assert [x["stage"] for x in rows()[33:35]] == ["again"] * 2 and len(rows()) == 42
    assert bench.loss_db() < 0.8


@pytest.mark.parametrize("delays", [(1.5, 1.5), (2.4, 0), (2.4, 1.5), (1.5, None, 1.5)])
def test_a_late_reply_is_never_taken_for_a_later_reading(bench, delays):
    """The delays are in time-outs, and each reply is the number of its query."""
    analyser, timeout_s = bench.analyser, 0.2
    analyser.level = lambda: len(analyser.heard)
    for query, delay in enumerate(delays, 1):
        analyser.faults[query] = lambda reply, delay=delay: (
            None if delay is None else time.sleep(delay * timeout_s) or reply
        )
    with closing(VisaMeter(analyser.resource, timeout_s, "READ?")) as meter:
        found = [meter.read() for _ in range(7)]
    assert all(x in (None, query) for query, x in enumerate(found, 1)), found
    assert found[0] is None and found[-1] == 7


@pytest.mark.slow
def test_a_slow_meter_lengthens_the_settling_time(bench, run):
    bench.lag_s = 0.06
    assert "each now waits 100 ms." in run(bench.line("--readings 64 --loss-db 3"))
    assert_rows_are_true(bench)
    assert f"# stale: {rows()[0]['time']}" in Path("o/log.csv").read_text()
    assert bench.loss_db() < 1.5


def test_an_analysers_previous_sweep_is_discarded(bench, run):
    sweeps = ["-70"]
    bench.analyser.faults["all"] = lambda reply: sweeps.append(reply) or sweeps[-2]
    assert "waits 0 ms and discards 1 reading" in run(bench.line("--readings 90 --loss-db 3"))
    assert_rows_are_true(bench)
    assert bench.loss_db() < 1.5


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (lambda _: None, "did not answer in time"),
        (lambda _: "9.91E37", "replied '9.91E37'"),
        (lambda _: "-61,25", "must give one number"),
        (lambda _: "-61.2", "no more than the noise"),
        (lambda reply: f"-61.{hash(float(reply)) % 2}", "no more than the noise"),
    ],
)
def test_a_useless_meter_stops_it_with_the_cause(bench, refused, reply, words):
    bench.analyser.faults["all"] = reply
    assert words in refused(bench.line(places=False))


def test_a_run_that_read_nothing_starts_afresh_once_the_bench_is_mended(bench, refused, run):
    bench.analyser.faults["all"] = lambda _: "9.91E37"
    refused(bench.line("--readings 20", places=False))
    bench.analyser.faults.clear()
    run(bench.line("--readings 20", places=False))
    assert len(rows()) >= 17 and not any(x["note"] for x in rows())


def test_a_surface_that_does_nothing_stops_it(bench, refused):
    bench.h *= 0
    assert "no more than the noise" in refused(bench.line(places=False))
    assert len(rows()) < 80 + 96 and [x["stage"] for x in rows()].count("beams") <= 96


def test_a_silent_missing_or_busy_device_gets_one_line(bench, refused):
    import serial

    line = bench.line("--timeout-s 0.05", places=False)
    assert "is missing" in refused(line.replace(bench.board.port, "no_port"))
    with serial.Serial(bench.board.port, exclusive=True):
        assert "is busy" in refused(line)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        resource = f"TCPIP::127.0.0.1::{unheard.getsockname()[1]}::SOCKET"
        assert "cannot be" in refused(line.replace(bench.analyser.resource, resource))
    assert "would reset" in refused(f"{line} --query *RST;READ?")
    bench.board.faults["all"] = "mute"
    assert "answered none" in refused(f"{line} --force")


def test_ctrl_c_leaves_the_best_setting_and_the_run_resumes(bench, run, refused, request):
    # A shell ignores the signal for its background jobs.
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    bench.analyser.faults[19] = lambda _: os.kill(os.getpid(), signal.SIGINT)
    assert main(bench.line().split()) == 130
    before = rows()
    best = max(before, key=lambda row: float(row["power_db"]))
    assert len(before) == 18 and (bench.board.signs() == signs_of(best)).all()
    assert Path("o/power.png").exists()
    assert "different result" in refused(bench.line("--goal null"))
    assert "Resuming after the 18" in run(bench.line("--readings 30 --loss-db 0"))
    assert rows()[:18] == before and len(rows()) == 30 and bench.loss_db() < 0.8
    assert "opening" not in {row["stage"] for row in rows()[18:]}


def test_two_boards_tile_one_surface(bench, run, refused):
    bench.add_board()
    # One above the other, in a plane wave.
    bench.h = np.exp(1j * np.pi * np.add.outer(0.1 * np.arange(32), 0.4 * np.arange(16))).ravel()
    assert "do not tile" in refused(bench.line("--elements 32x32", places=False))
    angles = "--angles 0.2 0.6 --vertical-angles -0.2 0.2"
    run(bench.line(f"--elements 32x16 {angles} --readings 26", places=False))
    assert bench.loss_db() < 0.8


def test_programs_drive_it_without_a_shell(capsys):
    Path("set.py").write_text("import sys; open(sys.argv[1], 'w').write(sys.stdin.read())")
    Path("read.py").write_text(
        "import cmath, math\n"
        "states = map(int, open('a;$(b)').read().split())\n"
        "field = 2 + sum(1j**s * cmath.exp(1.1j * n) for n, s in enumerate(states))\n"
        "print('warming up'); print(f'{20 * math.log10(abs(field)) - 90:.2f} dBm')\n"
    )
    python = f"command:{shlex.quote(sys.executable)} -S"
    flags = [
        "--elements",
        "16",
        "--bits",
        "2",
        "--settle-ms",
        "0",
        "--timeout-s",
        "20",
        "--out",
        "o",
    ]
    flags += ["--meter", f"{python} read.py"]
    assert main(["steer", "--board", f"{python} set.py a;$(b)", *flags]) == 0
    states = np.array(Path("a;$(b)").read_text().split(), int)
    # Two bits lose 0.9 dB of the 2 + 16 that free phases reach.
    assert abs(2 + 1j**states @ np.exp(1.1j * np.arange(16))) > 15.5
    assert "read.py" not in Path("o/log.csv").read_text()
    for program, words in ((f"{python} set.py", "status 1"), ("command:./none", "no program")):
        assert main(["steer", "--board", program, *flags, "--force"]) == 2
        assert words in capsys.readouterr().err


def test_a_missing_library_names_the_extra(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvisa", None)
    line = "steer --board opensourceris:no_port --meter visa:no_meter --query READ?"
    assert 'pip install ".[lab]"' in refused(line)
