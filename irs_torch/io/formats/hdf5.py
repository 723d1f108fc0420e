"""MATLAB's v7.3 files, and plain HDF5, as nested dicts and lists of arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.files import check_entries
from irs_torch.io.formats.matlab import left_out_table

# Strings, dates and other objects are stored as numbers that only MATLAB can follow.
_UNREAD = ("MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse")
_OBJECTS = (
    "function_handle",
    "string",
    "datetime",
    "duration",
    "categorical",
    "table",
    "timetable",
)
# What opening one item counts against the limit on values, so that links in a ring end soon.
_ITEM = 64


class _Reader:
    def __init__(self, path: Path, file: Any) -> None:
        self.path, self.file, self.entries = path, file, 0
        self.is_matlab = file.userblock_size > 0 or path.suffix.lower() == ".mat"

    def read(self, item: Any) -> Any:
        import h5py

        kind = item.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise InputError(f"{self.path} is in Octave's own HDF5 format; save it with save -v7")
        if kind in ("table", "timetable"):
            left_out_table(self.path)
        if kind in _OBJECTS or any(item.attrs.get(name, 0) for name in _UNREAD):
            return None
        self.entries += _ITEM
        if isinstance(item, h5py.Group):
            # Links and external storage would read other files.
            names = [k for k in item if isinstance(item.get(k, getlink=True), h5py.HardLink)]
            return {k: self.read(item[k]) for k in names if not k.startswith("#")}
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or not item.size:
            return None
        self.entries += item.size * max(1, item.dtype.itemsize // 16)
        check_entries(self.path, self.entries - _ITEM)
        data = np.asarray(item[()])
        # MATLAB stores columns first, so HDF5 shows every matrix transposed.
        data = data.T if self.is_matlab or kind else data
        if h5py.check_ref_dtype(item.dtype):
            return self._cells(data.squeeze())
        if data.dtype.names == ("real", "imag"):
            return data["real"] + 1j * data["imag"]
        if kind == "char":
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(data)])
        return None if data.dtype.hasobject else data

    def _cells(self, references: np.ndarray) -> Any:
        if references.ndim:
            return [self._cells(references[i, ...]) for i in range(len(references))]
        return self.read(self.file[references.item()])


def read_hdf5(path: Path) -> Any:
    import h5py

    with h5py.File(path, "r") as file:
        return _Reader(path, file).read(file)
