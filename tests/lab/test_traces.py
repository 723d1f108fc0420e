"""An analyser's trace: its forms, and a mock one behind the real PyVISA."""

import csv
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from irs_torch.lab.meters import VisaMeter
from irs_torch.lab.replies import Traces, Unreadable

TRACE = 1e-3 * np.random.default_rng(0).standard_normal((201, 2)) @ [1, 1j]


def as_text(z):
    return ",".join(f"{x:+.8E}" for x in z.view(float))


def as_block(z, kind=">f4"):
    """IEEE 488.2: #, one digit, that many digits of length, and the bytes."""
    data = z.view(float).astype(kind).tobytes()
    return f"#{len(str(len(data)))}{len(data)}" + data.decode("latin-1")


TYPES = {
    "float32-big": ">f4",
    "float32-little": "<f4",
    "float64-big": ">f8",
    "float64-little": "<f8",
}


@pytest.mark.parametrize("name", TYPES)
def test_a_block_is_read_as_it_is_stated(name):
    """Whole numbers, and two points, look sound at either width."""
    for z in (TRACE, TRACE[:2], np.array([-60 - 61j, -62 - 63j])):
        block, trace = as_block(z, TYPES[name]), Traces(None, datatype=name)
        assert trace.read(f"1;{block}\n") == pytest.approx(z, rel=1e-6)
        assert trace.read(f"#0{block[2 + int(block[1]) :]}\n") == pytest.approx(z, rel=1e-6)
        with pytest.raises(Unreadable, match="--datatype"):
            Traces(None).read(block)


def test_points_that_were_not_measured_are_lost():
    z = np.where(np.arange(201) % 50 == 3, 9.91e37 * (1 + 1j), TRACE)
    for text in (as_block(z), as_text(z)):
        found = Traces(None, datatype="float32-big").read(text)
        assert np.flatnonzero(np.isnan(found)).tolist() == [3, 53, 103, 153]


@pytest.mark.parametrize(
    ("units", "words", "text", "expected"),
    [
        (None, "", "1;3,4,-1,0.5", [3 + 4j, -1 + 0.5j]),
        (None, "db deg", "20,90,0,180", [10j, -1]),
        (None, "", "#2103,4,-1,0.5\n", [3 + 4j, -1 + 0.5j]),
        (None, "re im", "[1e9,3,4],[2e9,-1,0.5]", [3 + 4j, -1 + 0.5j]),
        (None, "", "data 0\n3 4\n-1 0.5\nch>", [3 + 4j, -1 + 0.5j]),
        ("db", "", "-60,-61.5,-62", [-60, -61.5, -62]),
        ("db", "", "-60,0,-61.5,0", [-60, -61.5]),
        ("db", "skip db", "5.4e9,-60,5.5e9,-61", [-60, -61]),
        ("amplitude", "", "starting\n[3 4.5 0]\r\n", [3, 4.5, 0]),
    ],
)
def test_the_forms_of_a_trace(units, words, text, expected):
    assert Traces(units, words.split()).read(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("units", "text", "words"),
    [
        (None, "1,2,3", "no whole points"),
        (None, "1,2,x3,4", "no list of numbers"),
        (None, "-60,0,-61,0", "no phase"),
        (None, as_block(TRACE)[:-9], "not as long"),
        (None, "#9999999999", "past the limit"),
        (None, "#3800" + np.random.default_rng(0).bytes(800).decode("latin-1"), "--datatype"),
        ("db", as_text(TRACE), "--receiver coherent"),
    ],
    ids=range(7),
)
def test_what_is_no_trace_says_why(units, text, words):
    with pytest.raises(Unreadable, match=words):
        Traces(units, is_guessed=True).read(text)


def test_a_block_with_line_ends_in_it_comes_whole_and_faults_shift_no_later_reply(bench):
    z = TRACE.astype("c8")
    z.view("u1")[[0, 400, -4]] = ord("\n")
    z = z.astype(complex)
    analyser = bench.analyser
    analyser.codec = "latin-1"
    analyser.form = lambda: as_block(z * len(analyser.heard))
    analyser.faults = {
        2: lambda reply: reply[:700],
        4: lambda reply: "#3800" + reply[6:],
        6: lambda _: None,
    }
    with closing(VisaMeter(analyser.resource, 0.15, "CALC:DATA? SDATA")) as meter:
        meter.replies = Traces(None, datatype="float32-big")
        found = [meter.read() for _ in range(7)]
    assert [x is None for x in found] == [False, True] * 3 + [False]
    for count in (1, 3, 5, 7):
        assert found[count - 1] == pytest.approx(count * z, rel=1e-6)


@pytest.mark.parametrize("is_block", [False, True])
def test_a_reply_that_does_not_state_its_end_comes_whole(bench, is_block):
    z = TRACE[:9].astype("c8")
    z.view("u1")[[7, 8, 40]] = ord("\n")
    lines = "\n".join(f"{x.real} {x.imag}" for x in z.astype(complex))
    bench.analyser.codec = "latin-1"
    bench.analyser.form = lambda: "#0" + z.tobytes().decode("latin-1") if is_block else lines
    with closing(VisaMeter(bench.analyser.resource, 1, "CALC:DATA? SDATA")) as meter:
        meter.replies = Traces(None, datatype="float32-little")
        assert [meter.read().tolist() for _ in range(2)] == [z.tolist()] * 2


@pytest.mark.parametrize("form", [pytest.param(as_text, marks=pytest.mark.slow), as_block])
def test_a_trace_steers_through_a_short_a_garbled_and_a_missing_reply(bench, run, form):
    delay, rng, sent = np.exp(-1j * np.linspace(0, 9, 21)), np.random.default_rng(0), []

    def trace():
        noise = rng.standard_normal((21, 2)) @ [1, 1j] / np.sqrt(2)
        sent.append(1e-5 * ((bench.direct + bench.board.signs() @ bench.h) * delay + noise))
        return form(sent[-1])

    bench.analyser.form, bench.analyser.codec = trace, "latin-1"
    bench.analyser.faults = {
        3: lambda _: form(sent[-1][:10]),
        7: lambda reply: reply[:2] + "\x07?" + reply[4:],
        16: lambda _: None,
    }
    line = bench.line(
        "--readings 40" + " --datatype float32-big" * (form is as_block), places=False
    ).split()
    assert "Expected loss" in run([*line, "--query", "CALC:DATA? SDATA"])
    assert bench.loss_db() < 0.8 and set(bench.analyser.heard) == {"CALC:DATA? SDATA"}
    lines = [x for x in Path("o/log.csv").read_text().splitlines() if not x.startswith("#")]
    rows = list(csv.DictReader(lines))
    assert [i + 1 for i, row in enumerate(rows) if row["note"].startswith("lost")] == [3, 7, 16]
    for row, z in zip(rows, sent, strict=True):
        if not row["note"]:
            re, im = (np.array(row[x][1:-1].split(), float) for x in ("re", "im"))
            assert re + 1j * im == pytest.approx(z, rel=1e-6)
    assert "21 values a row" in run("estimate o/log.csv")
    bench.board.history.append((0, np.load("o/log_estimate.npz")["reflection"][0].real))
    assert bench.loss_db() < 0.8


def test_two_meters_are_two_users(bench, run, refused):
    other = type(bench.analyser)(lambda: -70 + np.tanh(bench.board.signs()[:40].sum() / 9))
    with closing(other):
        line = bench.line(f"--meter visa:{other.resource} --readings 17", places=False)
        assert "from 0 to 1" in refused(f"{line} --avoid 2") and not other.heard
        assert "once for each" in refused(f"{line} --query A? --query B?")
        assert "dB for user 1" in run(f"{line} --query READ? --weights 1 0")
        assert set(other.heard) == {"READ?"} and set(bench.analyser.heard) == {"CALC:MARK:Y?"}
        other.faults["all"] = lambda _: "overload"
        assert f"{other.resource} replied 'overload'" in refused(f"{line} --force")
