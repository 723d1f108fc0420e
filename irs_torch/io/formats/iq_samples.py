"""A radio's samples: raw interleaved I and Q, whose type the name gives, and SigMF."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.arrays import Block
from irs_torch.io.files import check_entries, readable
from irs_torch.io.formats.json_records import parse_json

# The type of I and of Q, by the endings that GNU Radio, UHD and inspectrum use.
RAW = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".c64", ".complex64"), "<f4"),
    **dict.fromkeys((".cf64", ".fc64", ".complex128"), "<f8"),
    **dict.fromkeys((".cs16", ".sc16", ".ci16"), "<i2"),
    **dict.fromkeys((".cs8", ".sc8", ".ci8"), "i1"),
}
SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf")


def read_raw(path: Path) -> Block:
    part = np.dtype(RAW[path.suffix.lower()])
    size = path.stat().st_size
    if size % (2 * part.itemsize):
        raise InputError(
            f"{path} has {size} bytes, which is no whole number of {part.name} I and Q pairs; "
            "check its type, or save it again"
        )
    check_entries(path, size // (2 * part.itemsize))
    data = np.fromfile(path, part).astype(float).view(complex)
    return Block(data, said=(f"raw {part.name} I and Q",))


def _open(path: Path) -> Any:
    from sigmf import sigmffile

    if path.suffix.lower() == ".sigmf":
        with path.open("rb") as file:
            # The size of a compressed archive could not be checked first.
            if file.read(262)[257:] != b"ustar":
                raise InputError(f"{path} is not a plain SigMF archive; unpack it")
        return sigmffile.fromarchive(path)
    meta = path.with_suffix(SIGMF[0])
    if not meta.exists():
        raise InputError(f"{path} lacks its {meta.name}, which gives its type; put it beside it")
    about = parse_json(meta)
    name = Path(about["global"].get("core:dataset") or path.with_suffix(SIGMF[1])).name
    return sigmffile.SigMFFile(metadata=about, data_file=readable(path.with_name(name)))


def read_sigmf(path: Path, size: int | None) -> Block:
    """(samples,) or (samples, channels); a row a capture where each has ``size`` samples."""
    with warnings.catch_warnings():
        # The library only warns of a last sample that is cut short.
        warnings.filterwarnings("error", message=".*integer number of samples")
        recording = _open(path)
    captures = recording.get_captures()
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise InputError(f"{path} has headers between its captures; save the samples alone")
    check_entries(path, recording.sample_count * recording.get_global_field("core:num_channels", 1))
    data = np.array(recording.read_samples())
    said = (f"SigMF {recording.get_global_field('core:datatype')}",)
    starts = [capture.get("core:sample_start") for capture in captures]
    is_split = size and len(starts) > 1 and starts == list(range(0, len(data), size))
    if is_split and data.shape == (len(starts) * (size or 0),):
        return Block(data.reshape(len(starts), -1), across="pilot", said=(*said, "a capture a row"))
    return Block(data, down="pilot" * (data.ndim > 1), said=said)
