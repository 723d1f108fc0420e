"""Numeric arrays from .npy, .npz, .mat and text files, before they are given a meaning."""

import math
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.files import AnyPath, check_entries, parsing, readable
from irs_torch.io.text import Table, column_name, number, read_table, read_text

ABOUT, TAG = "about", "irs_torch"
_ROW_LABELS = ("", "element", "pilot", "index", "trial", "measurement", "row", "unnamed_0")


@dataclass(frozen=True)
class Contents:
    """A file's arrays by name ("" where it has one unnamed), and what our exports say of them."""

    path: Path
    arrays: dict[str, np.ndarray]
    about: dict[str, str]

    def pick(self, variable: str | None, flag: str, preferred: tuple[str, ...]) -> str:
        """The name of the array that is meant."""
        names = ", ".join(self.arrays) or "none"
        if variable is not None and "" not in self.arrays:
            if variable not in self.arrays:
                raise InputError(f"{self.path} has no array {variable!r}; it has {names}")
            return variable
        for name in preferred:
            if name in self.arrays:
                return name
        matrices = [k for k, x in self.arrays.items() if sum(n > 1 for n in x.shape) > 1]
        candidates = matrices or [k for k, x in self.arrays.items() if x.size > 1]
        if not candidates:
            raise InputError(f"{self.path} holds no numeric matrix; save one as a plain variable")
        if len(candidates) > 1:
            raise InputError(f"{self.path} holds several arrays ({names}); choose one with {flag}")
        return candidates[0]


def _npy_array(path: Path, file: IO[bytes]) -> np.ndarray:
    start = file.tell()
    version = np.lib.format.read_magic(file)
    formats = np.lib.format
    header = formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are not read; save a numeric array")
    check_entries(path, math.prod(shape) * max(1, dtype.itemsize // 16))
    file.seek(start)
    return formats.read_array(file, allow_pickle=False)


def _npy(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        found = {"": _npy_array(path, file)}
        # Our exports append their description as a second array, which numpy.load ignores.
        if file.peek(6).startswith(b"\x93NUMPY"):
            found[ABOUT] = _npy_array(path, file)
            if found[ABOUT].dtype.kind != "U":
                raise InputError(f"{path} holds several arrays; save one to a file")
    return found


def _npz(path: Path) -> dict[str, Any]:
    found = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as file:
                found[name.removesuffix(".npy")] = _npy_array(path, file)
    return found


def _mat_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    found: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        # Links and external storage would read other files.
        names = [k for k in file if isinstance(file.get(k, getlink=True), h5py.HardLink)]
        items = {k: file[k] for k in names if isinstance(file[k], h5py.Dataset)}
        check_entries(
            path, sum((x.size or 0) * max(1, x.dtype.itemsize // 16) for x in items.values())
        )
        for name, item in items.items():
            if item.external or item.is_virtual or item.attrs.get("MATLAB_empty", 0):
                continue
            # MATLAB stores columns first, so HDF5 shows every matrix transposed.
            data = np.asarray(item[()]).T
            if data.dtype.names == ("real", "imag"):
                data = data["real"] + 1j * data["imag"]
            is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
            found[name] = np.array("".join(map(chr, data.flat))) if is_text else data
        if any("OCTAVE_NEW_FORMAT" in file[k].attrs for k in names):
            raise InputError(f"{path} is in Octave's own HDF5 format; save it with save -v7")
    return found


def _mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    listing = [x for x in whosmat(path) if x[2] not in ("struct", "cell", "object", "sparse")]
    check_entries(path, sum(math.prod(shape) for _, shape, _ in listing))
    names = [name for name, _, _ in listing]
    return {k: x for k, x in loadmat(path, variable_names=names).items() if k in names}


def _octave_text(table: Table) -> dict[str, Any]:
    """Octave's default ``save``: named blocks of rows, with complex values as (re,im)."""
    found = {}
    for block in re.split(r"(?m)^# name: ", read_text(table.path))[1:]:
        name, kind, *rest = block.split("\n")
        if re.fullmatch(r"# type: (float )?(complex )?matrix", kind) and rest[0].startswith(
            "# rows"
        ):
            rows = [re.sub(r"\(([^,]+),([^)]+)\)", r"\1+\2j", x).split() for x in rest[2:]]
            lines = [(1, cells) for cells in rows if cells]
            found[name.strip()] = _grid(Table(table.path, lines, []))
    return found


def _grid(table: Table) -> np.ndarray:
    """The numbers of a text table, without its title, header and row labels."""
    lines, header = table.lines, []
    while lines and not any(number(x) is not None for x in lines[0][1] if x.lower() not in "ij"):
        if any(re.fullmatch(r"[-+(]*(nan|inf)\b.*", x.lower()) for x in lines[0][1]):
            break
        header, lines = lines[0][1], lines[1:]
    if lines and len(first := lines[0][1]) > 1 and first == ["", *map(str, range(len(first) - 1))]:
        header, lines = first, lines[1:]
    if not lines:
        raise InputError(f"{table.path} holds no numbers; save a numeric table")
    width, names = len(lines[0][1]), [column_name(x) for x in header]
    skip = int(len(names) == width > 1 and names[0] in _ROW_LABELS)
    rows = []
    for line, cells in lines:
        if len(cells) != width:
            raise table.error(line, f"{len(cells)} values where the first row has {width}; mend it")
        rows.append([number(cell) for cell in cells[skip:]])
        if None in rows[-1]:
            cell = cells[skip + rows[-1].index(None)]
            raise table.error(line, f"{cell[:40]!r} is not a finite number; mend it")
    data = np.array(rows, dtype=complex)
    parts = [
        re.search(r"(?:^|_)(re|real|i|im|imag|imaginary|q)(?:\d|_|$)", x) for x in names[skip:]
    ]
    kinds = "".join("r" if x[1] in ("re", "real", "i") else "i" for x in parts if x)
    if len(kinds) == width - skip and kinds.count("r") == kinds.count("i"):
        is_real = np.array(list(kinds)) == "r"
        return np.asarray(data[:, is_real] + 1j * data[:, ~is_real])
    is_complex = any(cell.lower().rstrip(") ")[-1] in "ij" for _, c in lines for cell in c[skip:])
    return data if is_complex else data.real


def _text(path: Path) -> dict[str, Any]:
    table = read_table(path)
    if any(comment.startswith("# name: ") for _, comment in table.comments):
        return _octave_text(table)
    about = [comment for _, comment in table.comments if TAG in comment.lower()]
    return {"": _grid(table), ABOUT: np.array(about[0] if about else "")}


def read_arrays(path: AnyPath) -> Contents:
    """The format is told from the file's first bytes, not from its name."""
    path = readable(path)
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        reader, kind = _npy, ".npy file"
    elif head.startswith(b"PK"):
        reader, kind = _npz, ".npz file (save spreadsheets as CSV)"
    elif b"\x89HDF" in (head[:4], head[512:516]):
        reader, kind = _mat_hdf5, ".mat file"
    elif path.suffix.lower() == ".mat" and not head.startswith(b"#"):
        reader, kind = _mat, ".mat file"
    else:
        reader, kind = _text, "table"
    with parsing(path, kind):
        found = reader(path)
    arrays = {k: x for k, x in found.items() if x.dtype.kind in "biufc" and x.size}
    text = "".join(map(str, found[ABOUT].flat)).lower() if ABOUT in found.keys() - arrays else ""
    text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    about = dict(re.findall(r"(\w+)=([^\s,;\"|]+)", text)) if TAG in text else {}
    return Contents(path, arrays, about)


def finite_matrix(contents: Contents, name: str) -> np.ndarray:
    """One array as a matrix of float64 or complex128; a vector becomes a column."""
    data = contents.arrays[name]
    data = data.reshape(-1, 1) if data.ndim < 2 else data
    if data.ndim > 2:
        raise InputError(f"{contents.path} holds an array of shape {data.shape}; save a matrix")
    if not np.isfinite(data).all():
        raise InputError(f"{contents.path} holds NaN or infinite values; remove or replace them")
    return data.astype(complex if data.dtype.kind == "c" else float)
