"""Files shaped like public ones, where a plain reading gives a plausible but wrong answer."""

from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io

import irs_torch
from irs_torch import InputError
from irs_torch.config.case import resolve
from irs_torch.config.keywords import settings_from
from irs_torch.io.arrays import read_arrays
from irs_torch.io.columns import Request
from irs_torch.io.readings import read_measurements
from irs_torch.io.states import read_touchstone
from irs_torch.utils import limits

pytestmark = pytest.mark.filterwarnings("error::irs_torch.InputWarning")
DB = -50.5 - np.arange(16).reshape(2, 8)
H = np.random.default_rng(0).normal(size=(40, 16, 2)) @ [1, 1j]


def written(text, name="y.csv"):
    Path(name).write_text(text)
    return Path(name)


def powers(path):
    return read_measurements(path, 8, power=True).y.tolist()


def test_a_merged_cell_holds_for_all_its_rows():
    book = openpyxl.Workbook()
    rows = [["measurement", "pilot", "power_dbm"]]
    rows += [["" if k else "AB"[m], k + 1, DB[m, k]] for m, k in np.ndindex(2, 8)]
    for row in rows:
        book.active.append(row)
    for cells in ("A2:A9", "A10:A17"):
        book.active.merge_cells(cells)
    # Another sheet's merged cells are its own.
    book.create_sheet("notes", 0).merge_cells("C2:C17")
    book.save("y.xlsx")
    as_text = written("".join(",".join(map(str, row)) + "\n" for row in rows))
    assert powers("y.xlsx") == powers(as_text) == DB.tolist()


def test_a_quoted_cell_may_hold_a_line_break(resaved):
    remarks = ['"door\nopen"', *["ok"] * 6, '"said ""stop""\nlate"']
    rows = "".join(f"{k},{DB[0, k]},{remarks[k]}\n" for k in range(8))
    assert powers(resaved(f"pilot,power_dbm,remark\n{rows}")) == DB[:1].tolist()


def test_a_semicolon_in_a_label_is_no_separator():
    rows = "".join(f"{3 * k} ; 0,{a},{b}\n" for k, (a, b) in enumerate(DB.T))
    for mark in ",\t":
        assert powers(written(f"az ; el,run 1,run 2\n{rows}".replace(",", mark))) == DB.tolist()
    rows = "".join(f"{k};{x}\n" for k, x in enumerate(DB[0])).replace(".", ",")
    assert powers(written(f"pilot;power, dBm\n{rows}")) == DB[:1].tolist()


def test_rows_and_columns_place_a_calibration(resaved):
    factors = H[0].reshape(2, 8)
    rows = "".join(
        f"{r},{c},{factors[r, c].real},{factors[r, c].imag}\n" for c, r in np.ndindex(8, 2)
    )
    settings = resolve(
        settings_from({"elements": "2x8", "calibration": str(resaved(f"row,col,re,im\n{rows}"))})
    )
    assert np.allclose(settings.world.calibration, H[0])


def examples(path):
    return resolve(settings_from({"elements": 16, "channels": path})).record["channels"]


@pytest.mark.parametrize("other", [{"g": H}, {"G": H[0]}, {"user_side": H}])
def test_one_of_two_hops_is_not_the_channel(other):
    scipy.io.savemat("h.mat", {"h": H, **other})
    with pytest.raises(InputError, match="two hops"):
        examples("h.mat")
    scipy.io.savemat("h.mat", {"channels": H, "h": 2 * H, **other})
    assert examples("h.mat") == examples(H)


@pytest.mark.parametrize("shape", [(40, 1, 1, 1, 16, 1), (40, 16, 1), (40, 1, 16)])
def test_axes_of_one_are_dropped(shape):
    np.save("h.npy", H.reshape(shape))
    assert examples("h.npy") == examples(H)


def in_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


SAVERS = {
    "a.mat": scipy.io.savemat,
    "packed.mat": lambda path, x: scipy.io.savemat(path, x, do_compression=True),
    "a.h5": in_hdf5,
    "a.npz": lambda path, x: np.savez(path, **x),
}


@pytest.mark.parametrize("name", SAVERS)
def test_only_what_is_read_counts_against_a_limit(name, monkeypatch):
    monkeypatch.setattr(limits, "FILE_ENTRIES", 200)
    monkeypatch.setattr(limits, "FILE_BYTES", 3200)
    monkeypatch.setattr("irs_torch.io.binary._SMALL", 1600)
    SAVERS[name](name, {"channels": H, "y": H[:1]})
    assert np.array_equal(read_arrays(name, Request("y")).complex(()), H[:1])
    with pytest.raises(InputError, match="past the limit"):
        read_arrays(name, Request("channels"))
    # Example channels have a higher limit of their own.
    assert examples(name) == examples(H)


A, B = "0f" * 32, "3c" * 32


@pytest.mark.parametrize(
    "text",
    [
        f"!0x{A}\n#OK\n?Pattern\n#0X{A.upper()}\n!0x{B}\n#OK\n?Pattern\n#0X{B.upper()}\n",
        f"Open Source RIS\nFirmware 1.1\n#READY!\n!0x{A}\n#OK\n!0x{B}\n#OK\n",
        f"?Pattern\n#0X{A}\n?Pattern\n#0X{B}\n",
        # The board was reset, and the command was sent again.
        f"!0x{A}\n#OK\n!0x{B}\nOpen Source RIS\n#READY!\n!0x{B}\n#OK\n",
    ],
)
def test_a_dialogue_with_the_board_gives_each_setting_once(text):
    plain = irs_torch.load(written(f"!0x{A}\n!0x{B}\n", "plain.txt"))
    assert irs_torch.load(written(text, "board.txt")).W.equal(plain.W)


@pytest.mark.parametrize(
    ("text", "words"),
    [(f"!0x{A}\n#OK\n?Pattern\n#0X{B}\n", "another setting"), (f"!0x{A}\n!0x{B}\n#OK\n", "no #OK")],
)
def test_a_dialogue_that_shows_a_failure_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        irs_torch.load(written(text, "board.txt"))


# S = (z - 1) / (z + 1) = (1 - y) / (1 + y) for normalised z and y. The defaults are GHz, S and MA.
@pytest.mark.parametrize(
    ("options", "row", "s"),
    [
        ("GHz Y RI R 50", "5 3 0", -0.5),
        ("GHz Z RI R 50", "5 3 0", 0.5),
        ("GHz RI R 50", "5 0 0.5", 0.5j),
        ("R 75 ri S MHz", "5000 0 0.5", 0.5j),
        ("", "5 0.5 90", 0.5j),
    ],
)
def test_touchstones_option_line(options, row, s):
    ghz, found = read_touchstone(written(f"# {options}\n{row}\n", "cell.s1p"))
    assert (ghz.item(), found.item()) == pytest.approx((5, s))


def test_touchstone_2_does_not_normalise():
    head = "[Version] 2.0\n# GHz Y RI R 50\n[Number of Ports] 1\n[Number of Frequencies] 1\n"
    path = written(f"{head}[Network Data]\n5 0.06 0\n[End]\n", "cell.ts")
    assert read_touchstone(path)[1].item() == pytest.approx(-0.5)
