"""Patterns in the shapes that labs save. Each expected matrix is the one that was written."""

import json
import struct
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import torch

from irs_torch import InputError, InputWarning, load

pytestmark = pytest.mark.filterwarnings("error::irs_torch.InputWarning")
RNG = np.random.default_rng(3)
DEGREES, BITS = RNG.integers(0, 360, (16, 6)), RNG.integers(0, 2, (6, 4, 8))
REFLECTION = np.exp(1j * np.radians(DEGREES))
SIGNS = {"elements": "4x8", "values": "states", "states": [1, -1]}


def table(rows, name="t.csv"):
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return name


def is_right(path, **hints):
    found = load(path, **hints).reflection
    return found.shape == (16, 6) and np.allclose(found, REFLECTION)


def holds_bits(path, **hints):
    pattern = load(path, **SIGNS | hints)
    return np.array_equal(pattern.state_indices.T.reshape(-1, 4, 8), BITS)


@pytest.mark.parametrize("header", [range(6), np.arange(6.0), range(1, 7)])
def test_a_header_of_numbers_is_no_element(header):
    assert is_right(table([header, *DEGREES]), values="degrees")


def test_a_first_row_of_angles_is_a_question():
    for told, words in (({}, "may be titles"), ({"elements": 16}, "17 x 6")):
        with pytest.raises(InputError, match=words):
            load(table([range(-25, 30, 10), *DEGREES]), values="degrees", **told)


@pytest.mark.parametrize(
    "header",
    ["id p1 p2 p3 p4 p5 p6", "id -25 -15 -5 5 15 25", "No. -25° -15° -5° 5° 15° 25°"],
)
def test_an_id_column_is_no_pilot(header):
    rows = [header.split(), *([i + 1, *row] for i, row in enumerate(DEGREES))]
    assert is_right(table(rows), values="degrees", elements=16)


def test_titles_give_the_layout_and_the_unit():
    titles = ["BeamLabel", "Angle", *(f"Ant{n + 1} (deg)" for n in range(16))]
    table([titles, *([f"pn{k}", 1.5 * k, *row] for k, row in enumerate(DEGREES.T))])
    assert is_right("t.csv")
    with pytest.raises(InputError, match="degrees, not radians"):
        load("t.csv", values="radians")


def test_a_first_row_that_could_be_states_is_a_question():
    states = {"values": "states", "states": [1, 1j, -1, -1j]}
    table([range(4), *(DEGREES[:, :4] % 4)])
    with pytest.raises(InputError, match=r"first row.*--elements"):
        load("t.csv", **states)
    assert [len(load("t.csv", elements=n, **states).W) for n in (16, 17)] == [16, 17]


def test_a_codebook_of_beams_keeps_its_first_row():
    degrees = np.outer(np.arange(16) - 7.5, np.arange(6) * 7.0 - 20)
    assert np.allclose(load(table(degrees), values="degrees").W, np.exp(-1j * np.radians(degrees)))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("10,x,30\n40,50,60\n70,80,90\n15,25,35\n", "line 1.*'x'"),
        ("oops,20,30\n40,50,60\n70,80,90\n15,25,35\n", "line 1.*'oops'"),
        ("id,p1,note\n1,about 20,ok\n2,30,ok\n3,40,ok\n", "line 2.*about 20"),
        ("10,20\n40\n70,80\n", "line 2.*1 values"),
        ("10,20\n40,50\n70,80\nTotal,150\n", "line 4"),
        ("BEGIN\n10,20\n30,45\nEND\nBEGIN\n50,60\nEND\n", "line 4"),
        ("01101001\n1101001\n01101011\n", "line 2.*leading zeros"),
    ],
)
def test_slips_are_named_not_dropped(text, words):
    Path("t.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        load("t.csv", values="degrees")


def test_long_tables_pictures_and_digits():
    cells = [[k, r + 1, c + 1, bit] for (k, r, c), bit in np.ndenumerate(BITS)]
    assert holds_bits(table([["pilot", "row", "col", "state"], *cells[::-1]]))
    with pytest.raises(InputError, match="each combination once"):
        load(table([["pilot", "row", "col", "state"], *cells[1:]]), **SIGNS)
    assert holds_bits(table([row for picture in BITS for row in [*picture, []]]))
    digits = ["".join(map(str, picture.flat)) for picture in BITS]
    assert holds_bits(table([[row] for row in digits]))
    assert holds_bits(table([["id", "bits"], *reversed(list(enumerate(digits)))]))
    scipy.io.savemat("chars.mat", {"codes": np.array(digits)})
    assert holds_bits("chars.mat")


@pytest.mark.parametrize("stack", [BITS, BITS.transpose(1, 2, 0), BITS.reshape(6, 32).T])
@pytest.mark.parametrize("first", [0, 1])
def test_matlab_stacks_and_states_from_one(stack, first):
    scipy.io.savemat("s.mat", {"configs": (stack + first).astype(np.uint8)})
    assert holds_bits("s.mat")


def test_doubts_about_stacks_and_numbers():
    np.save("cube.npy", BITS[:4, :, :4])
    with pytest.raises(InputError, match="first or last"):
        load("cube.npy", **SIGNS | {"elements": "4x4"})
    with pytest.warns(InputWarning, match="neither state 0 nor state 4"):
        load(table(DEGREES % 2 + 1), values="states", states=[1, 1j, -1, -1j], elements=16)
    with pytest.warns(InputWarning, match="--values radians"):
        load(table(np.radians(DEGREES)), values="degrees")


def test_a_structs_matrix_outranks_an_axis():
    axis = {"freq_ghz": np.linspace(5, 6, 16)}
    scipy.io.savemat("s.mat", {"run": {"patterns": np.radians(DEGREES)}} | axis)
    assert is_right("s.mat", values="radians") and is_right(
        "s.mat", values="radians", variable="run"
    )
    scipy.io.savemat("s.mat", axis)
    with pytest.raises(InputError, match="no numeric matrix"):
        load("s.mat", values="radians")


def test_cells_and_struct_arrays_hold_a_pilot_each():
    cells = np.empty(6, object)
    cells[:] = list(BITS)
    records = np.array([(k, BITS[k]) for k in range(6)][::-1], [("id", object), ("map", object)])
    for value in (cells, records):
        scipy.io.savemat("c.mat", {"book": value})
        assert holds_bits("c.mat", elements=None)
    with h5py.File("h.mat", "w", userblock_size=512) as file:
        items = [file.create_dataset(f"#refs#/{k}", data=x[None]) for k, x in enumerate(DEGREES.T)]
        file["book"] = np.array([[x.ref for x in items]], h5py.ref_dtype)
        file["name"] = np.arange(96, dtype=np.uint32).reshape(6, 16)
        file["name"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    assert is_right("h.mat", values="degrees")


def test_octaves_text_holds_cells_and_stacks():
    def block(name, data):
        rows = "\n".join(" " + " ".join(map(str, row)) for row in data)
        return f"# name: {name}\n# type: matrix\n# rows: 4\n# columns: 8\n{rows}\n\n\n"

    head = "# Created by Octave\n# name: book\n# type: "
    cells = "".join(block("<cell-element>", picture) for picture in BITS)
    Path("c.mat").write_text(f"{head}cell\n# rows: 1\n# columns: 6\n{cells}")
    values = "\n ".join(map(str, BITS.ravel(order="F")))
    Path("s.mat").write_text(f"{head}matrix\n# ndims: 3\n 6 4 8\n {values}\n")
    assert holds_bits("c.mat") and holds_bits("s.mat")


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def test_strings_and_dates_do_not_spoil_a_workspace():
    """An opaque array, as MATLAB saves one: flags of class 17, three names, and a uint32 matrix."""

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def opaque(kind):
        ids = matrix(
            13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, bytes(24))
        )
        return matrix(17, element(1, b"when"), element(1, b"MCOS"), element(1, kind), ids)

    scipy.io.savemat("w.mat", {"phases": DEGREES})
    data = Path("w.mat").read_bytes()
    Path("w.mat").write_bytes(data[:128] + opaque(b"string") + data[128:] + opaque(b"datetime"))
    assert is_right("w.mat", values="degrees")
    Path("w.mat").write_bytes(data + opaque(b"table"))
    with pytest.warns(InputWarning, match="table2array"):
        load("w.mat", values="degrees")
    huge = matrix(6, element(5, struct.pack("<ii", 10**5, 10**5)), element(1, b"x"))
    Path("w.mat").write_bytes(data + huge)
    with pytest.raises(InputError, match="damaged"):
        load("w.mat")


@pytest.mark.parametrize(
    "value",
    [
        DEGREES.tolist(),
        {"phases_deg": DEGREES.tolist(), "freq": [5, 6], "by": "me"},
        {"book": [{"id": k, "phases": DEGREES[:, k].tolist()} for k in (3, 1, 0, 2, 5, 4)]},
        {f"p{k}": DEGREES[:, k].tolist() for k in (3, 1, 0, 2, 5, 4)},
        [{"element": n, "pilot": k, "phase": int(x)} for (n, k), x in np.ndenumerate(DEGREES)],
    ],
)
def test_json(value):
    Path("p.json").write_text(json.dumps(value), encoding="utf-16")
    assert is_right("p.json", values="degrees")


def test_a_boards_patterns_as_json():
    book = [{"ID": "2", "HEX": "0x" + "F" * 64}, {"ID": "1", "HEX": "0x8" + "0" * 63}]
    Path("p.json").write_text(json.dumps({"PATTERNS": book}))
    assert load("p.json").state_indices.sum(0).tolist() == [1, 256]


def test_a_workbook_with_several_sheets_is_a_question():
    book = openpyxl.Workbook()
    for name, data in (("old", DEGREES + 1), ("new", DEGREES)):
        sheet = book.create_sheet(name)
        for row in data.tolist():
            sheet.append(row)
    book.save("p.xlsx")
    with pytest.raises(InputError, match=r"old, new.*--variable"):
        load("p.xlsx", values="degrees")
    assert is_right("p.xlsx", values="degrees", variable="new")
    Path("p.xlsx").write_bytes(Path("p.xlsx").read_bytes()[:900])
    with pytest.raises(InputError, match="cut short"):
        load("p.xlsx")


def test_a_chart_on_a_sheet_of_its_own_is_passed_over():
    book = openpyxl.Workbook()
    for row in DEGREES.tolist():
        book.active.append(row)
    book.create_chartsheet().add_chart(openpyxl.chart.BarChart())
    book.save("p.xlsx")
    assert is_right("p.xlsx", values="degrees")


def test_a_file_of_tensors_is_read_like_any_arrays():
    torch.save({"old": torch.tensor(DEGREES + 1), "new": torch.tensor(DEGREES)}, "p.pt")
    with pytest.raises(InputError, match=r"old.*new.*--variable"):
        load("p.pt", values="degrees")
    assert is_right("p.pt", values="degrees", variable="new")
