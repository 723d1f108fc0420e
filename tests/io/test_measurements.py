"""Received pilots in the shapes that labs save."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf

import irs_torch
from irs_torch import InputError, InputWarning
from irs_torch.io.arrays import opened
from irs_torch.io.readings import read_measurements

pytestmark = pytest.mark.filterwarnings("error::irs_torch.InputWarning")
W = irs_torch.baseline("random", 32, 8).numpy()
# A direct path, and paths at 0.30 and -0.45.
Y = 1 + np.exp(1j * np.pi * np.outer(np.arange(32), [0.3, -0.45])) @ [1, 0.6j] @ W.conj()
DB, DEG = 20 * np.log10(abs(Y)), np.angle(Y, deg=True)
NAN = np.nan


def written(text, name="y.csv"):
    Path(name).write_text(text)
    return name


def rows(*columns, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


TEXTS = {
    "pandas": "0,1,2,3,4,5,6,7\n" + ",".join(map(str, Y)),
    "series": "0\n" + rows(Y),
    "time": "time,I,Q\n" + rows(np.arange(8) / 10, Y.real, Y.imag),
    "numpy": "# time I Q\n" + rows(np.arange(8) / 10, Y.real, Y.imag, mark=" "),
    "numbered": "re,pilot,im,note\n"
    + rows(Y.real[::-1], range(8, 0, -1), Y.imag[::-1], "abababab"),
    "analyser": "!CSV A.01.01\n!Date: Monday, May 6, 2024\n\nBEGIN CH1_DATA\n"
    + "Freq(Hz),S21(DB),S21(DEG)\n"
    + rows([5.5e9] * 8, DB, DEG)
    + "END\n",
    "preamble": "Type;ZNB;\nPoints;8;\nSpan;0;Hz\nmagnitude;phase\ndB;deg\n"
    + rows(DB, DEG, mark=";"),
    "spaces": "t (s)  Mag (dB)  Phase (deg)\n" + rows(range(8), DB, DEG, mark="  "),
}


@pytest.mark.parametrize("style", TEXTS)
def test_tables(style):
    found = read_measurements(written(TEXTS[style]), 8).y
    assert found.shape == (1, 8) and np.allclose(found, Y)


def test_a_workspace_gives_the_paths_and_says_what_was_taken(run):
    irs_torch.save(W, "p.pt")
    scipy.io.savemat("y.mat", {"rx": Y, "Phi": W, "t": np.arange(8.0), "y": np.arange(5.0)})
    printed = run("estimate p.pt y.mat --paths 2")
    assert "Read y.mat: variable rx (not Phi" in printed and "1 measurement of 8 pilots" in printed
    assert np.allclose(np.load("y_estimate.npz")["angles"], [[0.3, -0.45]], atol=1e-6)
    scipy.io.savemat("y.mat", {"rx": Y, "earlier": 2 * Y, "Phi": W})
    with pytest.raises(InputError, match="--measurement-variable"):
        read_measurements("y.mat", 8)
    scipy.io.savemat("y.mat", {"rssi": DB, "Phi": W})
    assert np.allclose(read_measurements("y.mat", 8, power=True).y, DB)
    with pytest.raises(InputError, match="--receiver power"):
        read_measurements("y.mat", 8)


def test_several_traces_are_a_question():
    written("S11(DB),S11(DEG),S21(DB),S21(DEG)\n" + rows(DB - 3, DEG, DB, DEG))
    with pytest.raises(InputError, match=r"S11.*S21.*--measurement-variable"):
        read_measurements("y.csv", 8)
    assert np.allclose(read_measurements("y.csv", 8, variable="S21").y, Y)


def test_records_of_json():
    lines = [json.dumps({"pilot": k, "i": Y[k].real, "q": Y[k].imag}) for k in range(8)]
    assert np.allclose(read_measurements(written("\n".join(lines[::-1]), "y.jsonl"), 8).y, Y)
    columns = {"pilot": list(range(8))[::-1], "re": [*Y.real[::-1]], "im": [*Y.imag[::-1]]}
    assert np.allclose(read_measurements(written(json.dumps(columns), "y.json"), 8).y, Y)


def test_raw_samples():
    Y.astype(np.complex64).tofile("y.cf32")
    assert np.allclose(read_measurements("y.cf32", 8).y, Y)
    np.tile(Y, 3).tofile("y.cf64")
    assert np.array_equal(read_measurements("y.cf64", 8, "rows").y, [Y, Y, Y])
    Path("y.dat").write_bytes(Path("y.cf32").read_bytes())
    Path("cut.cf32").write_bytes(Path("y.cf32").read_bytes()[:-3])
    for name, words in (
        ("y.cf64", "one sample a pilot"),
        ("y.dat", "raw I and Q"),
        ("cut.cf32", "61"),
    ):
        with pytest.raises(InputError, match=words):
            read_measurements(name, 8)


def test_sigmf():
    np.concatenate([Y, 2 * Y]).astype(">c8").tofile("y.sigmf-data")
    with pytest.raises(InputError, match="sigmf-meta"):
        read_measurements("y.sigmf-data", 8)
    recording = sigmf.SigMFFile(data_file="y.sigmf-data", global_info={"core:datatype": "cf32_be"})
    for start in (0, 8):
        recording.add_capture(start)
    recording.tofile("y.sigmf-meta")
    recording.archive("z.sigmf")
    for name in ("y.sigmf-meta", "y.sigmf-data", "z.sigmf"):
        assert np.allclose(read_measurements(name, 8).y, [Y, 2 * Y])


@pytest.mark.parametrize(
    ("text", "y", "units"),
    [
        ("-50\n-51.5\n-58\n-53\n", [-50, -51.5, -58, -53], None),
        ("RSSI (dBm)\n-50\n\n-58\n-inf\n", [-50, NAN, -58, -np.inf], "db"),
        ("RSSI (dBm)\n\n-51\n-58\n-53\n", [NAN, -51, -58, -53], "db"),
        ("RSSI (dBm)\n-50,5\n-51\nlost\n-53,25\n", [-50.5, -51, NAN, -53.25], "db"),
        ("power\n\n5\n\n7\n\n6\n\n9\n\n", [5, 7, 6, 9], None),
        ("-50 dBm\n-51 dBm\nN/A\n-53 dBm\n", [-50, -51, NAN, -53], "db"),
        ("power_mw\n0.5\n-\nNaN\n2e-3\n", [0.5, NAN, NAN, 0.002], "power"),
        ("t,amplitude\n0.1,3\n0.2,\n0.3,5\n0.4,1\n", [3, NAN, 5, 1], "amplitude"),
        ("pilot,P (W),remark\n4,1,ok\n1,2,\n2,3,door open\n", [2, 3, NAN, 1], "power"),
        ("".join(f"01/05/2024 10:0{k},{k}.5\n" for k in range(4)), [0.5, 1.5, 2.5, 3.5], None),
        ("pilot,measurement\n1,-5.5\n2,-6.5\n3,-4\n4,-1\n", [-5.5, -6.5, -4, -1], None),
        ("p4_dbm,p1_dbm,p3_dbm\n-54,-51,-53\n", [-51, NAN, -53, -54], "db"),
        ("-50,,-52,\n,-61,-62,\n", [-50, NAN, -52, NAN, NAN, -61, -62, NAN], None),
        ("k,dB\n0,1\n0,5\n1,2\n1,6\n2,3\n2,7\n3,4\n3,8\n", range(1, 9), "db"),
        (
            "az;pattern id;Hz;dBm\n0;1;5e9;-1\n0;2;5e9;-2\n9;3;5e9;-7\n9;4;5e9;-8\n9;1;5e9;-5\n",
            [-1, -2, NAN, NAN, -5, NAN, -7, -8],
            "db",
        ),
        ("re,im\n1,2\n,\n3,4\n5,6\n", [1 + 2j, NAN, 3 + 4j, 5 + 6j], None),
    ],
)
def test_power_readings(text, y, units):
    found = read_measurements(written(text), 4, power=True)
    assert np.array_equal(found.y, np.reshape(y, (-1, 4)), equal_nan=True) and found.units == units


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("-50,5\n-51,2\n-58,1\n-53,0\n", "one number or two"),
        ("-50\n\n-51\n", "write NaN"),
        ("0,-50.5\n2,-52.5\n3,-51\n", "--columns"),
        ("pilot,dbm\n1,-50\n2,-51\n3,-52\n", "from 0 or from 1"),
        ("pilot,dbm\n1,-50\n2,-51\n9,-52\n", "from 1 to 9"),
        ("k,dB\n0,1\n0,5\n1,2\n2,3\n2,7\n3,4\n3,8\n", "headed measurement"),
        ("5.5e9;-50\n5.5e9;-51\n5.5e9;-58\n5.5e9;-53\n", "--columns"),
        ("-50,-51,-52,-53\n-60,-61,-62\n", "line 2"),
        ("-50\ninf\n-58\n-53\n", "line 2"),
        ("dbm,power_mw\n0,1\n0,1\n0,1\n0,1\n", "several quantities"),
    ],
)
def test_doubtful_power_readings(text, words):
    with pytest.raises(InputError, match=words):
        read_measurements(written(text), 4, power=True)


def test_a_complex_reading_may_be_lost_too():
    found = read_measurements(written("pilot,re,im\n1,1,1\n3,2,2\n"), 3).y
    assert np.array_equal(found, [[1 + 1j, NAN, 2 + 2j]], equal_nan=True)


def test_any_complex_array():
    assert opened(written("element,re,im\n2,3,4\n1,1,2\n")).complex(()).tolist() == [
        [1 + 2j],
        [3 + 4j],
    ]
    np.savez("h.npz", a=Y, b=2 * Y)
    assert np.array_equal(opened("h.npz").complex(("c", "b")), 2 * Y)
    with pytest.raises(InputError, match="several arrays"):
        opened("h.npz").complex(())
    with pytest.warns(InputWarning, match="only real"):
        assert opened(written("0.5\n0.7\n")).complex(()).dtype == complex


def test_pandas_split_json_keeps_its_titles():
    data = [[k, DB[k], DB[k] + 1] for k in range(8)][::-1]
    split = {"columns": ["pilot", "rx_dbm", "best_mw"], "index": list(range(8)), "data": data}
    written(json.dumps(split), "y.json")
    with pytest.raises(InputError, match="several quantities"):
        read_measurements("y.json", 8, power=True)
    found = read_measurements("y.json", 8, variable="rx_dbm", power=True)
    assert np.array_equal(found.y, [DB]) and found.units == "db"


def test_the_keys_of_records_are_titles_even_if_they_are_numbers():
    written(json.dumps([{"0": x, "1": x + 1} for x in DB]), "y.json")
    assert np.array_equal(read_measurements("y.json", 8, power=True).y, [DB, DB + 1])
