"""Replies as instruments give them. Levels follow from 0 dBm = 1 mW, or 106.99 dBuV in 50 ohms."""

import cmath
import io
import math
import os
import re
import select
import shutil
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from irs_torch import InputError, InputWarning
from irs_torch.cli import main
from irs_torch.lab.meters import VisaMeter
from irs_torch.lab.programs import Program
from irs_torch.lab.replies import Replies, Unreadable

POLAR = cmath.rect(10 ** (11.87 / 20), math.radians(-171.7))


@pytest.mark.parametrize(
    ("units", "words", "text", "value"),
    [
        ("db", "", "-6.12E+01,+0.0E+00", -61.2),
        ("db", "", "1;-61.2", -61.2),
        ("db", "", "+1;-6.12E+01,+0.0E+00\r", -61.2),
        ("db", "", "-61.2;1", -61.2),
        ("db", "", "1;1", 1),
        ("db", "", "warming up\n\n-61.2dBm\n\n", -61.2),
        ("db", "", "1.0e-05 W", -20),
        ("db", "", "10 uW", -20),
        ("db", "", "10 \u00b5W", -20),
        ("db", "", "10 \u00c2\u00b5W", -20),
        ("db", "", "10nW", -50),
        ("db", "", "1 MW", 0),
        ("db", "", "-50 dBW", -20),
        ("db", "", "46.99 dBuV", -60),
        ("db", "", "0.22361 V", 0),
        ("db", "", "11.87 dB, -171.7 deg", 11.87),
        ("db", "skip db", "5.5E9,-61.2", -61.2),
        ("db", "db skip skip", "-61.2,0,5.5E9", -61.2),
        ("db", "power", "1e-5", -20),
        ("power", "", "-20 dBm", 1e-5),
        ("power", "", "10 uW", 1e-5),
        ("power", "", "0.25", 0.25),
        ("amplitude", "", "3 mV", 0.003),
        ("amplitude", "", "60 dBuV", 0.001),
        ("amplitude", "", "2 W", 10),
        (None, "", "11.87 dB, -171.7 deg", POLAR),
        (None, "", "1;11.87 dB -171.7\u00b0", POLAR),
        (None, "db deg", "11.87,-171.7", POLAR),
        (None, "amplitude rad", "2;0.5", cmath.rect(2, 0.5)),
        (None, "", "0.001+0.002j", 0.001 + 0.002j),
        (None, "", "1;(0.001-0.002j)", 0.001 - 0.002j),
        (None, "re im", "0.3,-0.4", 0.3 - 0.4j),
        (None, "re im", "0.3;-0.4", 0.3 - 0.4j),
        (None, "re im", "1;0", 1),
        (None, "re im", "3 mV, 4 mV", 0.003 + 0.004j),
    ],
)
def test_a_reply_means_what_it_says(units, words, text, value):
    assert Replies(units, words.split()).read(text) == pytest.approx(
        value, rel=1e-4, abs=1e-3 * (units == "db")
    )


@pytest.mark.parametrize(("words", "text"), [("", "0.003+0.004j"), ("re im", "0.003,0.004")])
def test_a_complex_reply_to_a_power_receiver_is_an_amplitude(words, text):
    with pytest.warns(InputWarning, match="phases of the readings are not used"):
        assert Replies("db", words.split()).read(text) == pytest.approx(20 * math.log10(0.005))


@pytest.mark.parametrize(
    ("units", "text", "words"),
    [
        (None, "-6.12E+01,+0.0E+00", "a level with no phase"),
        (None, "1;-61.2", "a level with no phase"),
        (None, "-61.2 dBm", "a level with no phase"),
        (None, "-999,-999", "within its range"),
        ("db", "0.3,-0.4", "--reply re im"),
        (None, "-61.2,171.7", "--reply db deg"),
        ("db", "5.5E9,-61.2", "--reply skip db"),
        ("db", "-61.2 dBm, -60 dBm", "one number"),
        ("db", "-120 dBm/Hz", "'dbm/hz' is not known"),
        ("db", "-171.7 deg", "one level"),
        ("db", "1.7961e-05", "looks like watts"),
        ("db", "-1e-12 W", "cannot be negative"),
        ("db", "9.91e37+9.91e37j", "within its range"),
        ("db", "1e999", "within its range"),
        ("db", '-113,"Undefined header"', "one number"),
        ("db", "", "one number"),
        ("power", "-999", "within its range"),
        ("power", "-61.2", "--units db"),
    ],
)
def test_any_other_reply_is_lost_with_its_cause(units, text, words):
    with pytest.raises(Unreadable, match=re.escape(words)):
        Replies(units, is_guessed=True).read(text)


def test_a_unit_that_contradicts_the_flag_is_not_dropped():
    with pytest.raises(Unreadable, match="db is no unit of re"):
        Replies(None, ["re", "im"]).read("-61.2 dB,10.0")


@pytest.mark.parametrize("mark", [";", "\n"])
def test_two_queries_are_answered_on_one_line_or_two(bench, mark):
    bench.analyser.faults["all"] = lambda _: f"5.5E9{mark}-61.2"
    with closing(VisaMeter(bench.analyser.resource, 1, "CALC:MARK:X?;Y?")) as meter:
        meter.replies = Replies("db", ["skip", "db"])
        assert [meter.read(), meter.read()] == [-61.2, -61.2]


@pytest.mark.parametrize("words", ["re", "db db", "deg", "re im db", "skip"])
def test_words_that_make_no_reading_are_refused(words):
    with pytest.raises(InputError, match="--reply must"):
        Replies("db", words.split())


def logged():
    return [x.split(",") for x in Path("o/log.csv").read_text().splitlines() if x[0].isdigit()]


@pytest.mark.slow
def test_a_meter_may_change_its_form_and_its_range_within_a_run(bench, run):
    forms = [
        lambda x: f"1;{x},+0.0E+00",
        lambda x: f"\n\n1\n{x}",
        lambda x: f"1;{10 ** (float(x) / 10) * 1e6:.6g} nW",
        lambda x: f"1;{float(x) + 106.99:.2f} dBuV\n",
    ]
    sent = []
    bench.analyser.faults["all"] = lambda x: sent.append(float(x)) or forms[len(sent) % 4](x)
    run(bench.line("--query TRIG:SING;*OPC?;:CALC:MARK:Y? --readings 30"))
    assert [float(x[3]) for x in logged()] == pytest.approx(sent, abs=1e-3)
    assert bench.loss_db() < 0.8


@pytest.mark.slow
def test_two_bare_numbers_are_asked_about(bench, run, refused):
    def polar():
        field = bench.direct + bench.board.signs() @ bench.h
        return f"{20 * np.log10(abs(field)) - 90:.3f},{np.angle(field, deg=True):.2f}"

    bench.analyser.faults["all"] = lambda _: polar()
    line = bench.line("--receiver coherent --readings 50")
    assert "--reply db deg" in refused(line)
    run(f"{line} --reply db deg")
    assert bench.loss_db() < 0.8


def test_the_manuals_queries_are_taken_and_their_replies_read(bench, root):
    page = (root / "docs/lab/devices.md").read_text()
    queries = re.findall(r"(?m)^\| [^|]+ \| `([^`]+\?)` \|", page)
    assert len(queries) == 3
    for query in queries:
        bench.analyser.faults["all"] = lambda _, q=query: "1;" * ("*OPC?" in q) + "-61.2,0"
        with closing(VisaMeter(bench.analyser.resource, 1, query)) as meter:
            assert meter.read() == -61.2 and bench.analyser.heard[-1] == query


@pytest.mark.parametrize(
    "command",
    ["SYST:FPR", ":SYSTem:FPReset", "syst:upr", "SYST:ERR?;PRES", "*rcl 1", "MMEM:LOAD:STAT 1,'a'"],
)
def test_no_preset_passes_the_guard(command):
    with pytest.raises(InputError, match="would reset"):
        VisaMeter("none", 1, f"{command};:READ?")


def test_a_query_about_presets_passes_it(bench):
    with closing(VisaMeter(bench.analyser.resource, 1, "CALC:MARK:FUNC:EXEC MAX;RES?")) as meter:
        assert meter.read() < 0


class SerialMeter:
    """Answers query n with -n, after its delay in seconds; or never, for None."""

    def __init__(self, delays):
        import tty

        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        self.resource, self._is_open = f"ASRL{os.ttyname(self._theirs)}::INSTR", True
        self._thread = threading.Thread(target=self._serve, args=[delays])
        self._thread.start()

    def _serve(self, delays):
        count = 0
        while self._is_open:
            if select.select([self._ours], [], [], 0.02)[0]:
                for _ in range(os.read(self._ours, 4096).count(b"\n")):
                    if (delay := delays.get(count := count + 1, 0.02)) is not None:
                        time.sleep(delay)
                        os.write(self._ours, b"-%d\r\n" % count)

    def close(self):
        self._is_open = False
        self._thread.join()
        os.close(self._ours)
        os.close(self._theirs)


@pytest.mark.parametrize(
    ("delays", "lost"),
    [({2: 2.5}, 1), ({2: 1.5}, 1), ({2: 4.5}, 2), ({2: 2.5, 3: 1.5}, 2), ({2: None}, 2)],
)
def test_a_late_reply_on_a_serial_line_shifts_no_later_one(bench, delays, lost):
    """The delays are in time-outs."""
    timeout_s = 0.3
    mock = SerialMeter({k: x and x * timeout_s for k, x in delays.items()})
    with closing(mock), closing(VisaMeter(mock.resource, timeout_s, "READ?")) as meter:
        found = [meter.read() for _ in range(7)]
    assert all(x in (None, -query) for query, x in enumerate(found, 1)), found
    assert found.count(None) == lost, found


def test_a_reading_taken_while_the_board_boots_is_lost(bench, run):
    def reset(_):
        bench.board.reset(boots_s=0.53)
        return "-70"

    bench.analyser.faults[15] = reset
    run(bench.line("--readings 24"))
    assert [i + 1 for i, x in enumerate(logged()) if x[-1] == "lost"] == [15]
    assert bench.loss_db() < 1


def test_a_program_is_the_one_that_the_path_finds(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda _: sys.executable)
    assert Program("no_such_python -S -c print(7)", 20)().strip() == "7"


def test_a_folder_outside_the_outputs_code_page_is_printed(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw := io.BytesIO(), "cp1252"))
    line = "steer --simulate clear --elements 4x4 --bits 1 --readings 17 --out \u0141ukasz"
    assert main(line.split()) == 0 and rb"Saved in \u0141ukasz" in raw.getvalue()
