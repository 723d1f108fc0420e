"""SigMF as its specification lays it out. The right values are those that the tests write."""

import json
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest

from irs_torch import InputError
from irs_torch.io.readings import read_measurements
from irs_torch.utils import limits

pytestmark = pytest.mark.filterwarnings("error::irs_torch.InputWarning")
Y = (np.arange(24) * (1 - 2j)).astype("<c8").reshape(3, 8)


def recorded(data, name="y", datatype="cf32_le", captures=({},), annotations=(), **more):
    def core(entries):
        return {f"core:{key}": x for key, x in entries.items()}

    about = {
        "global": core({"datatype": datatype, "version": "1.2.0", **more}),
        "captures": [core({"sample_start": 0, **x}) for x in captures],
        "annotations": list(map(core, annotations)),
    }
    Path(f"{name}.sigmf-data").write_bytes(data if isinstance(data, bytes) else data.tobytes())
    Path(f"{name}.sigmf-meta").write_text(json.dumps(about))
    return f"{name}.sigmf-meta"


def packed(archive, *names):
    files = [(f"{x}.sigmf-{end}", x) for x in names for end in ("meta", "data")]
    is_zip, mode = archive.endswith(".zip"), "w:" + archive.partition(".sigmf.")[2]
    with zipfile.ZipFile(archive, "w") if is_zip else tarfile.open(archive, mode) as out:
        for file, folder in files:
            (out.write if is_zip else out.add)(file, f"{folder}/{file}")
    return archive


def starts(*indices, **more):
    return [{"sample_start": x, **more} for x in indices]


@pytest.mark.parametrize(("datatype", "dtype"), [("ri8", "i1"), ("ri16_be", ">i2")])
def test_real_integers_are_not_scaled(datatype, dtype):
    dbm = np.arange(-70, -62)
    path = recorded(dbm.astype(dtype), datatype=datatype)
    assert read_measurements(path, 8, power=True).y.tolist() == [dbm.tolist()]


def test_indices_count_from_the_offset():
    path = recorded(Y, captures=starts(1000, 1008, 1016), offset=1000)
    assert np.array_equal(read_measurements(path, 8).y, Y)


@pytest.mark.parametrize("offset", [0, 500])
def test_annotations_mark_the_measurements(offset):
    marks = starts(*(offset + n for n in (2, 13, 24)), sample_count=8)
    data = np.pad(Y, ((0, 0), (2, 1)))
    path = recorded(data, captures=starts(offset), annotations=marks, offset=offset)
    assert np.array_equal(read_measurements(path, 8).y, Y)


def test_header_bytes_are_no_samples():
    path = recorded(bytes(64) + Y[0].tobytes(), captures=starts(0, header_bytes=64))
    assert np.array_equal(read_measurements(path, 8).y, Y[:1])
    with pytest.raises(InputError, match="headers between"):
        read_measurements(recorded(Y, captures=starts(0, 8, header_bytes=8)), 8)


@pytest.mark.parametrize("antennas", [2, 8])
def test_channels_are_antennas_and_captures_are_users(antennas):
    y = (Y[:, None] + 100 * np.arange(antennas)[:, None]).astype("<c8")
    path = recorded(y.transpose(0, 2, 1), captures=starts(0, 8, 16), num_channels=antennas)
    assert np.array_equal(read_measurements(path, 8, shared=["antennas"]).y, y)
    assert np.array_equal(read_measurements(path, 8).y, y.reshape(-1, 8))


@pytest.mark.parametrize("ending", ["", ".gz", ".xz", ".zip"])
def test_an_archive_of_one_is_read_and_one_of_two_asks(ending):
    recorded(Y[0], "first"), recorded(Y[1], "second")
    assert np.array_equal(read_measurements(packed(f"a.sigmf{ending}", "first"), 8).y, Y[:1])
    both = packed(f"b.sigmf{ending}", "first", "second")
    with pytest.raises(InputError, match="several recordings; unpack it"):
        read_measurements(both, 8)


def test_an_archive_is_sized_before_it_is_unpacked(monkeypatch):
    recorded(bytes(2**21))
    monkeypatch.setattr(limits, "FILE_BYTES", 2**20)
    with pytest.raises(InputError, match="limit of 1 MB"):
        read_measurements(packed("a.sigmf.gz", "y"), 8)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sigmf", None)
    with pytest.raises(InputError, match=r"irs-torch\[sigmf\]"):
        read_measurements(recorded(Y[0]), 8)
