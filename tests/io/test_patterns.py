import cmath
import json
import pickle
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import irs_torch
from irs_torch import InputError, baseline, design, export, load, save
from irs_torch.io.files import csv_bytes
from irs_torch.io.patterns import describes_itself

W = baseline("random", 6, 3).numpy()
LOSSY = [cmath.rect(0.9, 0.3), cmath.rect(0.6, 2.7)]


def test_checkpoint_is_a_plain_dict_and_round_trips(pgm):
    save(pgm, "p.pt")
    plain, back = torch.load("p.pt", weights_only=True), load("p.pt")
    assert plain["W"].dtype == torch.complex128 and torch.equal(plain["W"], pgm.W)
    assert plain["format_version"] == 4 and plain["settings"]["pilots"] == 8
    assert (back.settings, back.sector, back.stop) == (pgm.settings, pgm.sector, pgm.stop)
    assert torch.equal(back.history, pgm.history)


def test_format_one_opens_whole(root):
    path = root / "tests/data/format_1.pt"
    plain, pattern = torch.load(path, weights_only=True), load(path)
    save(pattern, "again.pt")
    again = torch.load("again.pt", weights_only=True)
    for key in plain.keys() - {"format_version"}:
        assert repr(again[key]) == repr(plain[key]), key
    assert (pattern.surface.rows, pattern.surface.columns, len(pattern.states.values)) == (2, 3, 4)
    # Its zones have become components. Two elements' covariance is the lag at their offset.
    row, column = np.divmod(np.arange(6), 3)
    lags = plain["site_model"]["lags"][:, row[:, None] - row + 1, column[:, None] - column + 2]
    for model in (pattern.mixture, load("again.pt").mixture):
        assert torch.allclose(model.weights[:-1].double(), plain["site_model"]["weights"])
        for weights, expected in zip(torch.eye(len(lags), len(lags) + 1), lags, strict=True):
            found = replace(model, weights=weights).covariance()
            assert torch.allclose(found, expected, atol=1e-5)
    y = lags[0, :, 0] @ pattern.W.conj()
    assert irs_torch.estimate(y, pattern, estimator="mixture").channel.abs().sum() > 0


def test_a_different_result_is_kept_unless_forced(pgm):
    for write, name in ((save, "p.pt"), (export, "p.mat"), (export, "p.npz")):
        write(pgm, name)
        write(pgm, name)
        with pytest.raises(InputError, match="different result"):
            write(W, name)
        assert torch.equal(load(name).W, pgm.W)
        write(W, name, overwrite=True)
        assert np.array_equal(load(name).W, W)


def test_a_failed_write_leaves_the_old_file(pgm, monkeypatch):
    save(pgm, "p.pt")
    monkeypatch.setattr("os.fsync", lambda fd: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        save(W, "p.pt", overwrite=True)
    assert torch.equal(load("p.pt").W, pgm.W) and [p.name for p in Path().iterdir()] == ["p.pt"]


def test_nan_is_not_saved_and_text_stays_text():
    with pytest.raises(InputError, match="NaN"):
        save(W * np.nan, "p.pt")
    assert csv_bytes([{"name": "=1+1", "x": -1.5}]) == b"name,x\n'=1+1,-1.5\n"


class Marker:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_pickles_are_never_run():
    torch.save({"W": Marker()}, "a.pt")
    Path("b.pt").write_bytes(pickle.dumps(Marker()))
    np.save("c.npy", np.array([Marker()]))
    np.savez("d.npz", W=np.array([Marker()]))
    for name in ("a.pt", "b.pt", "c.npy", "d.npz"):
        with pytest.raises(InputError):
            load(name)
    assert not Path("unpickled").exists()


def test_huge_and_future_files_are_refused():
    with open("huge.npy", "wb") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
        np.lib.format.write_array_header_1_0(file, header)
    torch.save({"format_version": 99}, "future.pt")
    for name, words in (("huge.npy", "cut short"), ("future.pt", "upgrade")):
        with pytest.raises(InputError, match=words):
            load(name)


@pytest.mark.parametrize("name", ["p.pt", "p.npy", "p.npz", "p.mat"])
def test_truncated_files_are_refused(pgm, name):
    (save if name == "p.pt" else export)(pgm, name)
    Path(name).write_bytes(Path(name).read_bytes()[:900])
    with pytest.raises(InputError, match="cut short"):
        load(name)


@pytest.mark.parametrize("ending", ["mat", "npy", "npz", "csv"])
@pytest.mark.parametrize("hardware", [{"beta": 0.5}, {"bits": 2}, {"states": LOSSY}])
@pytest.mark.parametrize("pilots", [3, 6, 8])
def test_exports_round_trip(ending, hardware, pilots):
    pattern = design(
        "2x3", pilots, method="random", spacing=(0.3, 0.4), angles=(0, 0.5), **hardware
    )
    export(pattern, f"p.{ending}")
    back = load(f"p.{ending}")
    assert torch.allclose(back.W, pattern.W, atol=1e-14, rtol=0)
    assert (back.surface, back.sector, back.states) == (
        pattern.surface,
        pattern.sector,
        pattern.states,
    )


def test_an_export_that_lost_a_column_is_refused():
    export(W, "p.csv")
    header, *rows = Path("p.csv").read_text().splitlines()
    Path("p.csv").write_text("\n".join([header, *(row.rpartition(",")[0] for row in rows)]))
    with pytest.raises(InputError, match="exported with 3"):
        load("p.csv")


def test_exports_are_physical_for_other_tools():
    for ending in ("mat", "npy", "npz", "csv"):
        export(W, f"p.{ending}")
    assert np.array_equal(scipy.io.loadmat("p.mat")["reflection"], W.conj())
    assert np.array_equal(np.load("p.npz")["reflection"], W.conj())
    assert np.array_equal(np.load("p.npy"), W.conj())
    assert np.allclose(np.exp(1j * np.radians(np.loadtxt("p.csv", delimiter=","))), W.conj())


def test_board_lines_match_the_boards_examples():
    left, upper = np.ones((2, 16, 16))
    left[:, :8], upper[:8] = -1, -1
    signs = np.stack([left.ravel(), upper.ravel()], 1)
    export(signs, "lines.txt", format="opensourceris")
    assert Path("lines.txt").read_bytes() == f"!0x{'FF00' * 16}\n!0x{'F' * 32}{'0' * 32}\n".encode()
    assert np.array_equal(load("lines.txt").W, signs)


@pytest.mark.parametrize(
    ("settings", "format", "words"),
    [
        ({"elements": "16x16"}, "opensourceris", "never rounds"),
        ({"elements": "16x16", "bits": 2}, "opensourceris", "2 states"),
        ({"elements": 256, "bits": 1}, "opensourceris", "16x16"),
        ({}, "states", "never rounds"),
        ({"states": LOSSY}, "phases", "amplitude"),
    ],
)
def test_what_a_target_cannot_hold_is_refused(settings, format, words):
    with pytest.raises(InputError, match=words):
        export(design(method="random", **settings), "out.txt", format=format)
    assert not Path("out.txt").exists()


def test_foreign_binary_and_text_files():
    np.save("a.npy", W.astype(np.complex64))
    scipy.io.savemat("b.mat", {"codebook": W, "fc": 28e9, "note": "hello"}, do_compression=True)
    with h5py.File("c.mat", "w", userblock_size=512) as file:
        file["Phi"] = np.rec.fromarrays([W.real.T, W.imag.T], names="real,imag")
    np.savetxt("d.txt", W)
    np.savetxt("e.csv", W, delimiter=",")
    Path("f.csv").write_text(
        "\n".join(
            "  ".join(f"{z.real:.8f} {'+-'[bool(z.imag < 0)]} {abs(z.imag):.8f}i" for z in row)
            for row in W
        )
    )
    Path("g.csv").write_text(
        ",0,1,2\n" + "".join(f"{i},{','.join(map(str, r))}\n" for i, r in enumerate(W))
    )
    torch.save(torch.tensor(W), "h.pt")
    for path in Path().iterdir():
        assert np.allclose(load(path).W, W, atol=1e-7), path


def test_everyday_variants(resaved):
    text = "".join(",".join(f"{z.real:.9f}{z.imag:+.9f}i" for z in row) + "\n" for row in W)
    assert np.allclose(load(resaved(text)).W, W, atol=1e-8)


def test_everyday_variants_of_an_export(resaved):
    export(W, "p.csv")
    assert np.allclose(load(resaved(Path("p.csv").read_text())).W, W)


def test_ambiguous_files_ask_for_a_flag():
    np.save("wide.npy", W.T)
    np.savetxt("real.csv", np.angle(W.conj()), delimiter=",")
    np.savez("two.npz", a=W, b=2 * W)
    cases = {
        "wide.npy": ("--layout", {"layout": "pilots-by-elements"}),
        "real.csv": ("--values", {"values": "radians"}),
        "two.npz": ("--variable", {"variable": "a"}),
    }
    for name, (flag, answer) in cases.items():
        with pytest.raises(InputError, match=flag):
            load(name)
        assert np.allclose(load(name, **answer).W, W)
    assert np.allclose(load("wide.npy", elements=6).W, W)


@pytest.mark.parametrize(
    "name", ["octave_v6.mat", "octave_v7.mat", "octave_text.mat", "octave.csv"]
)
def test_files_that_octave_wrote(root, name):
    """Each holds codebook = exp(1i * (1:6)' * (1:3) / 7), saved by Octave 7."""
    expected = np.exp(1j * np.outer(np.arange(1, 7), np.arange(1, 4)) / 7)
    assert np.allclose(load(root / "tests/data" / name).W, expected)


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
def test_octave_loads_an_export_and_saves_it_back():
    export(W, "p.mat")
    script = "load p.mat; mine = conj(reflection); save -v7 back.mat mine; "
    script += "save -v7 all.mat reflection about"
    subprocess.run(["octave-cli", "--eval", script], check=True, capture_output=True)
    assert np.array_equal(load("back.mat").W, W) and np.array_equal(load("all.mat").W, W)


def test_an_exported_npy_is_one_standard_array():
    """The format's specification: a padded dict of three keys, then the data and nothing else."""
    export(W, "p.npy")
    data = Path("p.npy").read_bytes()
    start = 10 + int.from_bytes(data[8:10], "little")
    header = "{'descr': '<c16', 'fortran_order': False, 'shape': (6, 3), }"
    assert data[10:start].decode() == header.ljust(start - 11) + "\n" and start % 64 == 0
    assert data[start:] == W.conj().tobytes()
    assert "values=reflection" in json.loads(Path("p.npy.json").read_text())["about"]


def test_an_exported_npy_keeps_its_meaning(caplog):
    pattern = design("2x3", 8, method="random")
    export(pattern, "p.npy")
    Path("away").mkdir()
    shutil.copy("p.npy", "away/alone.npy")
    for name in ("p.npy", "away/bare.npy"):
        np.save(name, np.load("p.npy"))
    assert torch.equal(load("p.npy").W, pattern.W) and load("p.npy").surface == pattern.surface
    with pytest.warns(irs_torch.InputWarning, match="without its alone.npy.json"):
        assert torch.equal(load("away/alone.npy").W, pattern.W)
    assert "is read as W" not in caplog.text
    load("away/bare.npy", elements=6)
    assert "--values reflection" in caplog.text
    np.save("p.npy", np.load("p.npy")[:, :3])
    with pytest.raises(InputError, match="has changed"):
        load("p.npy")


def test_a_refused_npy_leaves_both_files():
    export(design(6, 3, method="random"), "p.npy")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for other in (design("2x3", 3, method="random"), design(6, 4, method="random")):
        with pytest.raises(InputError, match="different result"):
            export(other, "p.npy")
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_the_first_releases_npy_still_opens(root):
    pattern = load(root / "tests/data/export_1.npy")
    assert np.array_equal(pattern.reflection, np.load(root / "tests/data/export_1.npy"))
    assert (
        pattern.surface == irs_torch.Surface(2, 3, (0.3, 0.4)) and len(pattern.states.values) == 4
    )


@pytest.mark.parametrize("name", ["p.pt", "p.npy", "p.mat", "p.csv"])
def test_hints_beside_our_own_files_are_applied_or_refused(name):
    write = save if name == "p.pt" else export
    write(W, name)
    assert load(name, elements="2x3").surface == irs_torch.Surface(2, 3)
    for hint in ({"elements": 8}, {"values": "radians"}, {"layout": "pilots-by-elements"}):
        # A saved pattern has always opened under the hints that are meant for other files.
        opens = name == "p.pt" and "elements" not in hint
        refusal = pytest.raises(InputError, match=r"not (8|radians|pilots-by-elements);")
        with pytest.warns(irs_torch.InputWarning, match="do not apply") if opens else refusal:
            load(name, **hint)
    with pytest.warns(irs_torch.InputWarning, match="given states"):
        load(name, states=LOSSY)
    write(design("2x3", 3, method="random"), name, overwrite=True)
    assert load(name, elements=6).surface.rows == 2
    with pytest.raises(InputError, match="2x3 elements, not 3x2"):
        load(name, elements="3x2")
    np.save("theirs.npy", W)
    assert describes_itself(name) and not describes_itself("theirs.npy")


def test_format_two_opens_whole(root):
    path = root / "tests/data/format_2.pt"
    plain, pattern = torch.load(path, weights_only=True), load(path)
    save(pattern, "again.pt")
    assert repr(torch.load("again.pt", weights_only=True)) == repr(plain | {"format_version": 4})
    assert plain["format_version"] == 2 and pattern.settings["user_distance"] == [0.5, 2]
    assert irs_torch.estimate(-50.5 - np.arange(8) % 3, pattern).distance_m.shape == (1,)


def test_format_two_opens_with_its_learned_prior_and_rule(root):
    path = root / "tests/data/format_2_learned.pt"
    plain, pattern = torch.load(path, weights_only=True), load(path)
    save(pattern, "again.pt")
    assert repr(torch.load("again.pt", weights_only=True)) == repr(plain | {"format_version": 4})
    assert plain["mixture"] and plain["policy"]["weights"] is not None
    sounder = irs_torch.Sounder(pattern)
    while not sounder.done:
        sounder.update(sounder.next().sum(-1))
    assert sounder.estimate().channel.abs().min() > 0.1
