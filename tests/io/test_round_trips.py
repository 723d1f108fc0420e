"""Seeded random matrices come back from every format, orientation and header style."""

import json
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import torch

from irs_torch import load
from irs_torch.io.arrays import opened
from irs_torch.io.readings import read_measurements

pytestmark = pytest.mark.filterwarnings("ignore::irs_torch.InputWarning")


def text(separator, encoding="utf-8", mark="."):
    def write(rows):
        lines = (separator.join(str(x).replace(".", mark) for x in row) for row in rows)
        Path("t.csv").write_bytes("\r\n".join(lines).encode(encoding))
        return "t.csv"

    return write


def workbook(rows):
    book = openpyxl.Workbook()
    book.active.title = "notes"
    sheet = book.create_sheet("data")
    for row in rows:
        sheet.append([None, *(str(x) if isinstance(x, complex) else x for x in row)])
    book.save("t.xlsx")
    return "t.xlsx"


TABLES = {
    "commas": text(","),
    "semicolons": text(";", "utf-8-sig", ","),
    "tabs": text("\t", "utf-16"),
    "xlsx": workbook,
}


def styles(data, rng):
    """The same matrix as tools write it. Numbered rows and columns are shuffled."""
    count, width = data.shape
    rows, down, across = data.tolist(), rng.permutation(count), rng.permutation(width)
    names = [f"p{j + 1}" for j in range(width)]
    yield rows
    yield [["Hall 3"], [], *rows]
    yield [list(range(width)), *rows]
    yield [["", *range(width)], *([i, *row] for i, row in enumerate(rows))]
    yield [[names[j] for j in across], *data[:, across].tolist()]
    yield [["ID", *names, "remark"], *([int(i) + 1, *rows[i], "ok" * (i % 2)] for i in down)]
    yield [["time", *names], *([f"2024-05-01 10:00:{i:02}", *row] for i, row in enumerate(rows))]
    yield [["index", *range(-30, 5 * width - 30, 5)], *([i, *row] for i, row in enumerate(rows))]
    yield [[i + 1, *row] for i, row in enumerate(rows)]
    yield [["!Made up"], ["Points", count], ["BEGIN CH1_DATA"], names, *rows, ["END"]]


def parts(data):
    """Each way to split complex columns, with the titles sorted as text."""
    ways = {
        ("re{}", "im{}"): (data.real, data.imag),
        ("I_{}", "Q_{}"): (data.real, data.imag),
        ("y{} (dB)", "y{} (deg)"): (20 * np.log10(abs(data)), np.angle(data, deg=True)),
        ("mag_{}", "phase_{}_rad"): (abs(data), np.angle(data)),
    }
    for titles, halves in ways.items():
        columns = {
            title.format(j): half[:, j].tolist()
            for title, half in zip(titles, halves, strict=True)
            for j in range(data.shape[1])
        }
        yield [sorted(columns), *zip(*map(columns.get, sorted(columns)), strict=True)]


def sizes(rng):
    return int(rng.integers(13, 20)), int(rng.integers(4, 12))


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("kind", TABLES)
def test_tables(kind, turned):
    rng, write = np.random.default_rng([list(TABLES).index(kind), turned]), TABLES[kind]
    elements, pilots = sizes(rng)
    degrees = rng.uniform(0, 360, (elements, pilots)).round(int(rng.integers(0, 3)))
    for rows in styles(degrees.T if turned else degrees, rng):
        found = load(write(rows), elements=elements, values="degrees").reflection
        assert np.allclose(found, np.exp(1j * np.radians(degrees))), rows
    y, dbm = gaussian(rng, elements, pilots), rng.uniform(-90, -40, (elements, pilots))
    for data in (y, dbm):
        for rows in styles(data.T if turned else data, rng):
            found = read_measurements(write(rows), pilots, power=data is dbm).y
            if rows[0][0] == "ID" and not turned:
                # Measurements stay in the file's order.
                found = found[np.argsort([row[0] for row in rows[1:]])]
            assert found.shape == data.shape and np.allclose(found, data), rows
    for rows in parts(y.T if turned else y):
        assert np.allclose(read_measurements(write(rows), pilots).y, y), rows
        assert np.allclose(opened(write(rows)).complex(()), y.T if turned else y), rows


def containers(data):
    np.save("a.npy", data)
    np.savez("b.npz", thing=data, time=np.arange(9.0))
    np.savez("c.npz", h_re=data.real, h_im=data.imag)
    scipy.io.savemat("d.mat", {"run": {"inner": {"x": data}, "note": "hi"}}, do_compression=True)
    scipy.io.savemat("e.mat", {"mag_db": 20 * np.log10(abs(data)), "phase_rad": np.angle(data)})
    with h5py.File("f.mat", "w", userblock_size=512) as file:
        file["s/x"] = np.rec.fromarrays([data.real.T, data.imag.T], names="real,imag")
    with h5py.File("g.h5", "w") as file:
        file["x"] = data
    Path("h.json").write_text(json.dumps({"real": data.real.tolist(), "imag": data.imag.tolist()}))
    Path("i.json").write_text(json.dumps(data.astype(str).tolist()))
    torch.save(torch.tensor(data), "j.pt")
    return sorted(Path().iterdir())


@pytest.mark.parametrize("seed", range(4))
def test_containers_of_a_matrix(seed):
    rng = np.random.default_rng(seed)
    elements, pilots = sizes(rng)
    data = gaussian(rng, elements, pilots) / 10
    for path in containers(data.T if seed % 2 else data):
        assert np.allclose(load(path, elements=elements, values="W").W, data), path
        assert np.allclose(read_measurements(path, pilots).y, data), path


@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 3, 4, 5)])
def test_containers_of_more_axes(shape):
    data = gaussian(np.random.default_rng(len(shape)), *shape)
    for path in containers(data):
        found = opened(path).complex(())
        assert found.shape == shape and np.allclose(found, data), path


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1), (2, 1, 0), (1, 0, 2)])
def test_stacks_in_any_order_of_axes(axes):
    stack = np.exp(2j * np.pi * np.random.default_rng(axes).random((3, 5, 4)))
    for path in containers(stack.transpose(axes)):
        pattern = load(path, elements="3x5", values="W")
        # Row r and column c is element 5 r + c.
        assert np.allclose(pattern.W[5 * 2 + 1], stack[2, 1]), path
        assert np.allclose(pattern.W, stack.reshape(15, 4)) and pattern.surface.rows == 3


@pytest.mark.parametrize("seed", range(6))
def test_long_tables_of_power_with_lost_rows(seed):
    rng = np.random.default_rng(seed)
    pilots, first, is_named = sizes(rng)[0], seed % 2, seed > 2
    dbm = rng.uniform(-90, -40, (3, pilots)).round(2)
    dbm[[0, 1, 2], [0, rng.integers(pilots), pilots - 1]] = np.nan
    rows = []
    for m in range(3):
        order = rng.permutation(pilots) if is_named else range(pilots)
        rows += [[m, k + first, dbm[m, k]] for k in order if not np.isnan(dbm[m, k])]
    rows = [row[not is_named :] for row in [["Capture", "Pilot #", "RSSI (dBm)"], *rows]]
    found = read_measurements(list(TABLES.values())[seed % 4](rows), pilots, power=True)
    assert found.units == "db" and np.array_equal(found.y, dbm, equal_nan=True)
