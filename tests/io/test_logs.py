"""Logs: a setting and its reading on each row. Expected values are those that were written."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import irs_torch
from irs_torch import InputError, InputWarning
from irs_torch.io.logs import read_log
from irs_torch.io.readings import read_measurements

RANDOM = np.random.default_rng(3)
BITS = RANDOM.integers(2, size=(12, 16))
# Leading zeros, hex that spells a number, and a repeated setting.
BITS[0], BITS[1], BITS[7] = 0, [0, 0, 0, 1, 1, 1, 1, 0, *[0, 0, 0, 1] * 2], BITS[2]
DB = RANDOM.uniform(-70, -50, 12).round(2)
NUMBERED = ",".join(f"e{i}" for i in range(16))


def hexed(bits):
    return np.packbits(bits).tobytes().hex()


def joined(values, mark=","):
    return mark.join(map(str, values))


def saved(header, rows):
    Path("log.csv").write_text("\n".join([header, *rows, ""]).lstrip("\n"))
    return "log.csv"


def check(log, y=DB, bits=BITS):
    assert np.array_equal(log.pattern.reflection.numpy(), 1 - 2 * bits.T)
    np.testing.assert_allclose(log.y, y)


SETTINGS = {
    "hex": ("pattern", hexed),
    "0x": ("pattern", lambda x: "0x" + hexed(x)),
    "command": ("sent", lambda x: "!0X" + hexed(x).upper()),
    "digits": ("setting", lambda x: joined(x, "")),
    "text digits": ("board", lambda x: "'" + joined(x, "")),
    "list": ("states", lambda x: str(x.tolist())),
    "numpy list": ("config", str),
    "quoted": ("config", lambda x: f'"{joined(x)}"'),
    "columns": (NUMBERED, joined),
    "pandas": (joined(range(16)), joined),
    "reversed": (joined(NUMBERED.split(",")[::-1]), lambda x: joined(x[::-1])),
    "signs": (NUMBERED, lambda x: joined(1 - 2 * x)),
    "phases": (joined(f"phase_{i}_deg" for i in range(16)), lambda x: joined(180 * x)),
}


@pytest.mark.parametrize("form", SETTINGS)
@pytest.mark.parametrize("labels", [False, True])
def test_every_form_of_setting(form, labels):
    title, spell = SETTINGS[form]
    rows = [f"{spell(x)},{y}" for x, y in zip(BITS, DB, strict=True)]
    header = f"{title},power_dbm"
    if labels:
        rows = [f"{11 - i},{1700000000 + i},{x},5500000000" for i, x in enumerate(rows)]
        header = f"# run: elements=4x4, seed=3\n# 2026-01-05 10:00\npilot,time,{header},frequency"
    log = read_log(saved(header, rows))
    check(log)
    assert (log.units, log.receiver) == ("db", "power")


def test_as_people_save_it_with_lost_readings(resaved):
    y = np.where(np.isin(range(12), (0, 5, 11)), np.nan, DB)
    rows = [f"step {i},0x{hexed(x)},{y[i]}" for i, x in enumerate(BITS)]
    text = "\n".join(["step,pattern,power_dbm", *rows, ""]).replace("nan", "", 2)
    check(read_log(resaved(text)), y)


def test_a_long_preamble_and_a_second_header_are_passed_over():
    rows = [f"0x{hexed(x)},{y}" for x, y in zip(BITS, DB, strict=True)]
    above = "".join(f"option {i},{1000 + i}\n" for i in range(40))
    check(read_log(saved(f"{above}pattern,dbm", [*rows[:6], "pattern,dbm", *rows[6:]])))


def test_workbooks_and_json_lines():
    from openpyxl import Workbook

    book, rows = Workbook(), [(joined(x, ""), y) for x, y in zip(BITS, DB.tolist(), strict=True)]
    for row in [("Hall 3",), ("Setting", "Power (dBm)"), *rows]:
        book.active.append(row)
    book.save("log.xlsx")
    check(read_log("log.xlsx"))
    book.active["A4"] = int(rows[1][0])
    book.save("log.xlsx")
    with pytest.raises(InputError, match=r"line 4.*as text"):
        read_log("log.xlsx")
    lines = (json.dumps({"setting": x, "dbm": [y, y]}) for x, y in rows)
    Path("log.jsonl").write_text("\n".join(lines))
    check(read_log("log.jsonl"))


@pytest.mark.parametrize(
    ("title", "spell"),
    [
        ("power_dbm", lambda a, b: f"[{a}, {b}]"),
        ("power_dbm", lambda a, b: f"[{a},nan,{b}]"),
        ("power_dbm", lambda a, b: f"[{a}; {b}]".replace(".", ",")),
        ("power_dbm", lambda a, b: str([a, b])),
        ("dbm_1,dbm_2", lambda a, b: f"{a},{b}"),
    ],
)
def test_samples_are_averaged_in_power(title, spell):
    # A power and three times that power have twice it as their mean.
    cells, mean = [spell(y, y + 10 * np.log10(3)) for y in DB], DB + 10 * np.log10(2)
    rows = [f"0x{hexed(x)},{y}" for x, y in zip(BITS, cells, strict=True)]
    check(read_log(saved(f"pattern,{title}", rows)), mean)
    if "," not in title:
        path = saved(f"pilot;{title}", (f"{i};{y}" for i, y in enumerate(cells)))
        np.testing.assert_allclose(read_measurements(path, 12, power=True).y, [mean])


def test_samples_need_their_units():
    path = saved("pattern,reading", (f"0x{hexed(x)},[1, 7]" for x in BITS))
    with pytest.raises(InputError, match="add --units"):
        read_log(path)
    check(read_log(path, units="power"), 4)
    check(read_log(path, units="amplitude"), 5)


def test_labels_are_never_the_values():
    path = saved("pilot;power_dbm", (f"{i};low" for i in range(12)))
    with pytest.raises(InputError, match="'low' under power_dbm"):
        read_measurements(path, 12, power=True)
    with pytest.raises(InputError, match="every column is a label"):
        read_measurements(saved("pilot", map(str, range(12))), 12, power=True)
    with pytest.raises(InputError, match="no column that is clearly the reading"):
        read_log(saved("pattern,re", ["0x1234,0.5", "0x4321,0.25"]))
    for title in ("step", "count", "frequency"):
        path = saved(f"{title},pattern", (f"{i},0x{hexed(x)}" for i, x in enumerate(BITS)))
        with pytest.raises(InputError, match="no column that is clearly the reading"):
            read_log(path)


@pytest.mark.parametrize(("title", "form"), [("re,im", "{0.real},{0.imag}"), ("y", "{0}")])
def test_complex_readings_go_to_the_coherent_receiver(title, form):
    y = DB + 1j * DB[::-1]
    y[3] = np.nan
    rows = [f"0x{hexed(x)},{form.format(z)}" for x, z in zip(BITS, y, strict=True)]
    log = read_log(saved(f"pattern,{title}", rows))
    check(log, np.where(np.arange(len(y)) == 3, np.nan, y))
    assert log.receiver == "coherent"
    check(read_log("log.csv", receiver="power"), y)


def test_without_a_header():
    pairs = list(zip(BITS, DB, strict=True))
    check(read_log(saved("", (f"!0x{hexed(x)} {y}" for x, y in pairs))))
    path = saved("", (f"{i / 3:.2f},{hexed(x)},{y}" for i, (x, y) in enumerate(pairs)))
    with pytest.raises(InputError, match=r"column 1, column 3 is the reading.*--columns"):
        read_log(path)
    check(read_log(path, columns=["time", "setting", "reading"]))
    assert read_log(path, columns=["skip", "setting", "power_dbm"]).units == "db"
    path = saved("", (f"7,{joined(x)},{y},{y}" for x, y in pairs))
    check(read_log(path, columns=["skip", "setting", "reading"], elements="4x4", units="db"))
    path = saved("", (f"0x{hexed(x)},{y:.2f}".replace(".", ",") for x, y in pairs))
    with pytest.raises(InputError, match="use decimal points"):
        read_log(path, columns=["setting", "reading"], units="db")


def test_doubts_are_named():
    rows = [
        f"0x{hexed(x)},{y},{y + 1},{5 + i % 2}"
        for i, (x, y) in enumerate(zip(BITS, DB, strict=True))
    ]
    path = saved("pattern,power_dbm,best_dbm,freq_ghz", rows)
    with pytest.raises(InputError, match="which of power_dbm, best_dbm"):
        read_log(path)
    with pytest.warns(InputWarning, match="freq_ghz changes"):
        check(read_log(path, variable="best_dbm"), DB + 1)
    rows = [f"0x{hexed(x)},{y}" for x, y in zip(BITS, DB, strict=True)]
    for line, slip in ((0, "0x1f,-50"), (4, "0x12g4,-50"), (11, "0x12"), (0, "0x1234,-5o")):
        with pytest.raises(InputError, match=f"line {line + 2}"):
            read_log(saved("pattern,dbm", [*rows[:line], slip, *rows[line + 1 :]]))


def test_hex_holds_as_many_bits_as_the_states_need():
    path = saved("pattern,dbm", ["0x1b,-50", "0xe4,-51"])
    log = read_log(path, states=[1, 1j, -1, -1j], elements="2x2")
    assert log.pattern.state_indices.T.tolist() == [[0, 1, 2, 3], [3, 2, 1, 0]]
    with pytest.raises(InputError, match=r"8 values.*4 elements"):
        read_log(path, elements="2x2")


def test_the_command_reads_a_log_as_it_reads_two_files(run, refused):
    bits = np.random.default_rng(0).integers(2, size=(24, 256))
    row, column = np.divmod(range(256), 16)
    dbm = 20 * np.log10(abs(40 + (1 - 2 * bits) @ np.exp(1j * np.pi * (0.3 * column + 0.1 * row))))
    saved("pattern;power_dbm", (f"{hexed(x)};{y - 90}" for x, y in zip(bits, dbm, strict=True)))
    Path("lines.txt").write_text("".join(f"!0x{hexed(x)}\n" for x in bits))
    np.savetxt("dbm.csv", dbm - 90)
    assert "16x16 elements" in run("estimate log.csv --paths 1 --preset opensourceris")
    run("estimate lines.txt --paths 1 dbm.csv --receiver power --units db")
    one, two = np.load("log_estimate.npz"), np.load("dbm_estimate.npz")
    np.testing.assert_allclose(abs(one["angles"]).ravel(), [0.3, 0.1], atol=1e-3)
    np.testing.assert_allclose(one["channel"], two["channel"])
    assert "only real numbers" in refused("estimate log.csv --receiver coherent")
    assert "says db, not power" in refused("estimate log.csv --units power")
    assert "two files" in refused("estimate lines.txt")


def test_a_log_may_be_longer_than_a_design(generator):
    W = torch.randint(2, (8, 5000), generator=generator) * 2.0 - 1 + 0j
    h = irs_torch.Surface(1, 8).response(torch.tensor([0.3]).double())
    found = irs_torch.estimate(2 + h @ W.to(h), W, 1)
    assert found.angles.item() == pytest.approx(0.3, abs=1e-6)
    with pytest.raises(InputError, match="limit of 32768 for 512"):
        irs_torch.estimate([0], torch.ones(1, 1).expand(512, 2**15 + 1))
    with pytest.raises(InputError, match="limit of 1024 for 16384"):
        read_log(saved("pattern,dbm", ["0x" + "a" * 4096 + ",-50"] * 1025))
