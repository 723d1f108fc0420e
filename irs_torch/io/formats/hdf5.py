"""MATLAB's v7.3 files, and plain HDF5, as nested dicts and lists of arrays."""

from typing import Any

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.formats.allowance import Allowance
from irs_torch.io.formats.matlab import left_out_table

# Strings, dates and other objects are stored as numbers that only MATLAB can follow.
_UNREAD = ("MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse")
_TABLES = ("table", "timetable")
_OBJECTS = ("function_handle", "string", "datetime", "duration", "categorical", *_TABLES)
# Each item opened counts as this many values, so that cyclic links soon reach the size limit.
_ITEM = 64


class _Reader:
    def __init__(self, allowance: Allowance, file: Any) -> None:
        self.path, self.file, self.allowance = allowance.path, file, allowance
        self.items = Allowance(self.path)
        self.is_matlab = file.userblock_size > 0 or self.path.suffix.lower() == ".mat"

    def read(self, item: Any, name: str = "") -> Any:
        import h5py

        kind = item.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise InputError(f"{self.path} is in Octave's own HDF5 format; save it with save -v7")
        if kind in _TABLES:
            left_out_table(self.path)
        if kind in _OBJECTS or any(item.attrs.get(x, 0) for x in _UNREAD):
            return None
        self.items.take(_ITEM)
        if isinstance(item, h5py.Group):
            # Links and external storage would read other files.
            names = [k for k in item if isinstance(item.get(k, getlink=True), h5py.HardLink)]
            return {k: self.read(item[k], f"{name}.{k}") for k in names if not k.startswith("#")}
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual or not item.size:
            return None
        if self.allowance.passes_over(name, item.size):
            return None
        self.allowance.take(item.size * max(1, item.dtype.itemsize // 16))
        data = np.asarray(item[()])
        # MATLAB stores columns first, so HDF5 shows every matrix transposed.
        data = data.T if self.is_matlab or kind else data
        if h5py.check_ref_dtype(item.dtype):
            return self._cells(data.squeeze(), name)
        if data.dtype.names == ("real", "imag"):
            return data["real"] + 1j * data["imag"]
        if kind == "char":
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(data)])
        return None if data.dtype.hasobject else data

    def _cells(self, references: np.ndarray, name: str) -> Any:
        if references.ndim:
            return [self._cells(references[i, ...], name) for i in range(len(references))]
        return self.read(self.file[references.item()], name)


def read_hdf5(allowance: Allowance) -> Any:
    import h5py

    with h5py.File(allowance.path, "r") as file:
        return _Reader(allowance, file).read(file)
