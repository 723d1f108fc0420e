"""Files of named arrays, as nested dicts and lists: NumPy, MATLAB, Octave, HDF5, torch and SigMF.

An array's size is checked before it is read. A large one is skipped if another is asked for.
"""

import hashlib
import json
import math
import pickle
import re
import struct
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from irs_torch.io.columns import Block, Request
from irs_torch.io.files import check_bytes, check_entries, readable
from irs_torch.io.text import read_text
from irs_torch.utils.errors import InputError, optional, warn

ABOUT, TAG = "about", "irs_torch"
# An exported .npy has a header this long, so that it is recognised without its sidecar.
MARKED_HEADER = 13 * 64
TENSOR_ENDINGS = (".pt", ".pth", ".ckpt")
# The type of I and of Q, by the endings that GNU Radio, UHD and inspectrum use.
_RAW = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".c64", ".complex64"), "<f4"),
    **dict.fromkeys((".cf64", ".fc64", ".complex128"), "<f8"),
    **dict.fromkeys((".cs16", ".sc16", ".ci16"), "<i2"),
    **dict.fromkeys((".cs8", ".sc8", ".ci8"), "i1"),
}
# The first release in which weights_only is known to hold against a crafted file.
_SAFE_TORCH = "2.10"
# Beside a named variable, arrays up to so many bytes are read too: they may be its labels or parts.
_SMALL = 2**23
_NO_TABLE = "holds a MATLAB table, which is not read; save table2array of it if it is meant"


def _budget(path: Path, request: Request) -> Callable[[str, int], bool]:
    """A test of whether to read an array of this name and so many bytes. It limits their sum."""
    wanted = re.split(r"[.+{]", (request.variable or "").lower())
    total = 0

    def allows(name: str, size: int) -> bool:
        nonlocal total
        if size > _SMALL and not any(x in name.lower() for x in wanted):
            return False
        # Even an empty item counts 1 kB, so that cyclic links soon reach the limit.
        total += max(size - 512, 1024)
        check_bytes(path, total, request.most)
        return True

    return allows


def fingerprint(data: np.ndarray) -> str:
    return hashlib.sha256(repr(data.shape).encode() + data.astype("<c16").tobytes()).hexdigest()


def read_npy(path: Path, request: Request) -> Any:
    with readable(path, request.most).open("rb") as file:
        data = np.load(file)
        is_marked = file.tell() - data.nbytes == MARKED_HEADER
        # An older export has its description appended as a second array.
        about = np.load(file) if file.peek(6).startswith(b"\x93NUMPY") else np.array("")
    if about.dtype.kind != "U":
        raise InputError(f"{path} holds several arrays; save one to a file")
    if request.pattern and (sidecar := path.with_name(f"{path.name}.json")).is_file():
        if (saved := json.loads(readable(sidecar).read_bytes()))["sha256"] != fingerprint(data):
            raise InputError(
                f"{path} has changed since {sidecar.name} described it as reflection coefficients; "
                f"delete {sidecar.name}, and add --values reflection or W"
            )
        about = saved[ABOUT]
    elif request.pattern and is_marked:
        warn(
            f"{path} is an export without its {path.name}.json, so its surface, range and states "
            "are not known; keep the two files together, or export .npz"
        )
        about = np.array(f"{TAG} values=reflection layout=elements-by-pilots")
    return {"": data, ABOUT: about}


def read_npz(path: Path, request: Request) -> Any:
    allows = _budget(path, request)
    with np.load(path) as archive:
        sizes = {x.filename.removesuffix(".npy"): x.file_size for x in archive.zip.infolist()}
        return {name: archive[name] for name, size in sizes.items() if allows(name, size)}


def _plain(path: Path, value: Any) -> Any:
    """SciPy's cells as lists and its structs as dicts; None for MATLAB's objects."""
    if hasattr(value, "toarray"):
        check_entries(path, math.prod(value.shape))
        return value.toarray()
    if type(value) is not np.ndarray:
        return warn(f"{path} {_NO_TABLE}") if "table'" in str(value)[:200] else None
    if not value.dtype.hasobject:
        return value
    if (value := value.squeeze()).ndim:
        return [_plain(path, value[i, ...]) for i in range(len(value))]
    if names := value.dtype.names:
        return {k: _plain(path, value[k].item()) for k in names}
    return _plain(path, value.item())


def read_mat(path: Path, request: Request) -> Any:
    from scipy.io import matlab

    if matlab.matfile_version(str(path))[0] == 0:
        return matlab.loadmat(readable(path, request.most))
    allows, found = _budget(path, request), {}
    with path.open("rb") as file:
        for name, alone in matlab.varmats_from_mat(file):
            # A tag (type, bytes) follows the 128-byte header. Type 15 is zlib around another tag.
            head = alone.getbuffer()[:999]
            order = "<" if head[126] == ord("I") else ">"
            is_packed = struct.unpack_from(f"{order}I", head, 128)[0] == 15
            tag = zlib.decompressobj().decompress(head[136:], 8) if is_packed else head[128:136]
            _, size = struct.unpack(f"{order}II", tag)
            if name != "__function_workspace__" and allows(name, size):
                found[name] = _plain(path, matlab.loadmat(alone).popitem()[1])
    return found


def read_hdf5(path: Path, request: Request) -> Any:
    import h5py

    allows = _budget(path, request)

    def cells(references: np.ndarray, name: str) -> Any:
        if references.ndim:
            return [cells(references[i, ...], name) for i in range(len(references))]
        return read(file[references.item()], name)

    def read(item: Any, name: str = "") -> Any:
        kind = np.asarray(item.attrs.get("MATLAB_class", ""), str).item()
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            raise InputError(f"{path} is in Octave's own HDF5 format; save it with save -v7")
        # Strings, dates and other objects are stored as numbers that only MATLAB can follow.
        if any(item.attrs.get(f"MATLAB_{x}", 0) for x in ("empty", "object_decode", "sparse")):
            return warn(f"{path} {_NO_TABLE}") if kind.endswith("table") else None
        if isinstance(item, h5py.Group) and allows(name, 0):
            # Links and external storage would read other files.
            names = [k for k in item if isinstance(item.get(k, getlink=True), h5py.HardLink)]
            return {k: read(item[k], f"{name}.{k}") for k in names if not k.startswith("#")}
        is_plain = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        if not (is_plain and item.size and allows(name, item.nbytes)):
            return None
        # MATLAB stores columns first, so HDF5 shows every matrix transposed.
        data = np.asarray(item[()])
        data = data.T if kind or file.userblock_size or path.suffix.lower() == ".mat" else data
        if h5py.check_ref_dtype(item.dtype):
            return cells(data.squeeze(), name)
        if data.dtype.names == ("real", "imag"):
            return data["real"] + 1j * data["imag"]
        return np.array(["".join(map(chr, row)) for row in data]) if kind == "char" else data

    with h5py.File(path, "r") as file:
        return read(file)


def read_octave(path: Path, request: Request) -> Any:
    """Octave's default ``save``: named blocks of rows, with complex values as (re,im)."""
    blocks = iter(re.split(r"(?m)^# name: ", read_text(path))[1:])

    def parse(block: str) -> tuple[str, Any]:
        name, *lines = block.split("\n")
        head = dict(re.findall(r"(?m)^# (\w+): (?:global )?(.*?)\s*$", block))
        kind = head["type"]
        rows = [x for x in lines if x.strip() and not x.startswith("#")]
        if "ndims" in head:
            shape = [int(x) for x in rows.pop(0).split()]
        else:
            shape = [int(head.get(x, 1)) for x in ("rows", "columns")]
        if kind == "cell":
            return name, [parse(next(blocks))[1] for _ in range(math.prod(shape))]
        if kind == "scalar struct":
            return name, dict(parse(next(blocks)) for _ in range(int(head["length"])))
        if not re.fullmatch(r"((float|bool|u?int\d+) )?(complex )?(matrix|scalar)", kind):
            return name, np.array(rows, str) if kind.endswith("string") else None
        words = re.sub(r"\(([^,]+),([^)]+)\)", r"\1+\2j", " ".join(rows)).replace("+-", "-")
        dtype = complex if "complex" in kind else float
        values = np.array(words.replace("NA", "nan").split(), dtype)
        return name, values.reshape(shape, order="F" if "ndims" in head else "C")

    return dict(map(parse, blocks))


def read_tensors(path: Path, request: Request) -> Any:
    # Torch's older format is a bare pickle stream, whose size cannot be checked first.
    with zipfile.ZipFile(readable(path, request.most)) as archive:
        index = next((archive.read(x) for x in archive.namelist() if x.endswith("/data.pkl")), b"")
    if b"pytorch-lightning_version" in index:
        raise InputError(
            f"{path} is a Lightning checkpoint, which holds a training's state; resume from it "
            "with Trainer.fit(ckpt_path=...), then save the module's pattern with irs_torch.save"
        )
    if torch.__version__ < _SAFE_TORCH:
        raise InputError(
            f"torch {torch.__version__} can be made to run code from a .pt file "
            f"(CVE-2026-24747); upgrade it to {_SAFE_TORCH} or newer"
        )
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise InputError(f"{path} holds Python objects, which are not read; save tensors") from None


def read_raw(path: Path, request: Request) -> Any:
    part, size = np.dtype(_RAW[path.suffix.lower()]), path.stat().st_size
    if size % (2 * part.itemsize):
        raise InputError(
            f"{path} has {size} bytes, which are no whole {part.name} pairs; check its type"
        )
    check_entries(path, size // (2 * part.itemsize))
    return np.fromfile(path, part).astype(float).view(complex)


def _check_one_recording(path: Path) -> None:
    """Also check an archive's unpacked size, before the library opens it."""
    names, size = [], 0
    if zipfile.is_zipfile(readable(path)):
        with zipfile.ZipFile(path) as packed:
            names = packed.namelist()
    elif "-" not in path.suffix:
        with tarfile.open(path) as archive:
            for member in archive:
                check_bytes(path, size := size + tarfile.BLOCKSIZE + member.size)
                names.append(member.name)
    elif not path.with_suffix(".sigmf-meta").exists():
        raise InputError(f"{path} lacks its .sigmf-meta, which gives its type; put it beside it")
    if sum(x.endswith(".sigmf-meta") for x in names) > 1:
        raise InputError(f"{path} holds several recordings; unpack it, and give one .sigmf-meta")


def read_sigmf(path: Path, request: Request) -> Any:
    """All samples; or (captures, [channels,] pilots), if each capture has one sample a pilot.

    Annotations of that length count as captures.
    """
    sigmf = optional("sigmf", "sigmf", f"{path}, a SigMF recording,")
    _check_one_recording(path)
    with warnings.catch_warnings(action="ignore"):
        # The library only warns of a last sample that is cut short.
        warnings.filterwarnings("error", message=".*integer number of samples")
        recording = sigmf.fromfile(path, skip_checksum=True)
    captures, marks = recording.get_captures(), recording.get_annotations()
    if any(x.get("core:header_bytes") for x in captures[1:]):
        raise InputError(f"{path} has headers between its captures; save the samples alone")
    check_entries(path, recording.sample_count * recording.num_channels)
    # The library skips a header only in a file that is named as the dataset.
    if captures and not recording.data_offset:
        recording.data_offset = captures[0].get("core:header_bytes", 0)
    # Real integers may be dBm, which must not be scaled to [-1, 1].
    recording.autoscale = recording.is_complex_data
    samples, pilots = np.array(recording.read_samples()), request.size or 0
    offset = recording.get_global_field("core:offset", 0)
    starts, marked = ([x["core:sample_start"] - offset for x in part] for part in (captures, marks))
    if not (starts[1:] and pilots and starts == list(range(0, len(samples), pilots))):
        lengths = {x.get("core:sample_count") for x in marks}
        starts = sorted(set(marked)) if lengths == {pilots} else []
    if not starts or starts[0] < 0 or starts[-1] + pilots > len(samples):
        return Block(samples, down="pilot" if samples.ndim > 1 else "")
    check_entries(path, len(starts) * pilots * samples[0].size)
    return Block(np.stack([samples[x : x + pilots].T for x in starts]), across="pilot")


_BY_OPENING = {
    rb"^\x93NUMPY": read_npy,
    rb"(?s)^(.{512})?\x89HDF": read_hdf5,
    rb"^MATLAB 5\.0": read_mat,
    rb"(?m)^# name: .*\n# type: ": read_octave,
}
_BY_ENDING = {
    (".npy",): read_npy,
    (".npz",): read_npz,
    TENSOR_ENDINGS: read_tensors,
    tuple(_RAW): read_raw,
    (".sigmf", ".sigmf-meta", ".sigmf-data", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"): read_sigmf,
}


def reader_of(path: Path) -> Callable[[Path, Request], Any] | None:
    """By the file's first bytes, or else by its name; None for a table or JSON."""
    with path.open("rb") as file:
        head, name = file.read(4096), path.name.lower()
    for opening, read in _BY_OPENING.items():
        if re.search(opening, head):
            return read
    # Version 4 has no opening of its own, and save -ascii writes a table under the same ending.
    if name.endswith(".mat") and b"\0" in head[:200]:
        return read_mat
    return next((read for endings, read in _BY_ENDING.items() if name.endswith(endings)), None)
