"""NumPy's files, and how an exported .npy keeps its meaning.

The format has no room for a description that strict readers accept. So the description lies
beside the file with a digest of the matrix, by which a copy saved again is known too. The file
itself is marked by the length of its header's padding, which the format leaves free.
"""

import hashlib
import json
import math
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from irs_torch.core.errors import InputError, warn
from irs_torch.io.arrays import ABOUT, TAG
from irs_torch.io.formats.allowance import Allowance

MAGIC = b"\x93NUMPY"
# A multiple of 64, as the format asks. NumPy's own headers of a matrix take 128 bytes.
_MARKED_HEADER = 13 * 64
_ENDING, _SIDECAR_BYTES = ".json", 2**16
_MEANING = f"{TAG} values=reflection layout=elements-by-pilots"


def _digest(data: np.ndarray) -> str:
    return hashlib.sha256(repr(data.shape).encode() + data.astype("<c16").tobytes()).hexdigest()


def marked_bytes(data: np.ndarray) -> bytes:
    """A standard .npy file of one complex matrix."""
    header = repr({"descr": "<c16", "fortran_order": False, "shape": data.shape})[:-1] + ", }"
    size = _MARKED_HEADER - 10
    opening = MAGIC + b"\x01\x00" + size.to_bytes(2, "little")
    return opening + header.ljust(size - 1).encode() + b"\n" + data.astype("<c16").tobytes()


def sidecar(path: Path, data: np.ndarray, about: str) -> tuple[Path, bytes]:
    text = json.dumps({ABOUT: about, "sha256": _digest(data)}, indent=1)
    return path.with_name(path.name + _ENDING), f"{text}\n".encode()


def _description(path: Path, data: np.ndarray, is_marked: bool) -> str:
    """From the file's own sidecar, or else from those in its folder that describe this matrix."""
    own = path.with_name(path.name + _ENDING)
    digest = _digest(data)
    found: dict[Path, str] = {}
    for other in path.parent.glob(f"*.[nN][pP][yY]{_ENDING}"):
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            if other.is_file() and other.stat().st_size < _SIDECAR_BYTES:
                saved = json.loads(other.read_bytes())
                found |= {other: str(saved[ABOUT])} if saved["sha256"] == digest else {}
    if own in found or len(set(found.values())) == 1:
        return found.get(own) or found.popitem()[1]
    if is_marked or found:
        warn(
            f"{path} is an export without its {own.name}, so its surface, range and states "
            "are not known; keep the two files together, or export .npz"
        )
        return _MEANING
    if own.is_file():
        raise InputError(
            f"{path} has changed since {own.name} described it as reflection coefficients; "
            f"delete {own.name}, and add --values reflection or W"
        )
    return ""


def _array(allowance: Allowance, file: IO[bytes], name: str = "") -> tuple[np.ndarray, int]:
    """The next array, and the length of its header. One that is passed over is empty."""
    path = allowance.path
    start = file.tell()
    version = np.lib.format.read_magic(file)
    formats = np.lib.format
    header = formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = header(file)
    if name and allowance.passes_over(name, math.prod(shape)):
        return np.empty(0), 0
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are not read; save a numeric array")
    allowance.take(math.prod(shape) * max(1, dtype.itemsize // 16))
    length = file.tell() - start
    file.seek(start)
    return formats.read_array(file, allow_pickle=False), length


def read_npy(allowance: Allowance, is_pattern: bool) -> dict[str, Any]:
    path = allowance.path
    with path.open("rb") as file:
        data, length = _array(allowance, file)
        # The first release appended its description as a second array.
        if file.peek(6).startswith(MAGIC):
            about = _array(Allowance(path), file)[0]
            if about.dtype.kind != "U":
                raise InputError(f"{path} holds several arrays; save one to a file")
            return {"": data, ABOUT: about}
    if is_pattern and data.dtype.kind == "c" and data.ndim == 2:
        return {"": data, ABOUT: _description(path, data, length == _MARKED_HEADER)}
    return {"": data}


def read_npz(allowance: Allowance) -> dict[str, Any]:
    found = {}
    with zipfile.ZipFile(allowance.path) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                name = member.removesuffix(".npy")
                found[name] = _array(allowance, file, name)[0]
    return found
