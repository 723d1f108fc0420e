"""A radio's samples: raw interleaved I and Q, whose type the name gives, and SigMF."""

import io
import json
import tarfile
import warnings
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from irs_torch.core.errors import InputError, optional
from irs_torch.io.arrays import Block
from irs_torch.io.files import check_bytes, check_entries, readable
from irs_torch.io.formats.json_records import parse_json

# The type of I and of Q, by the endings that GNU Radio, UHD and inspectrum use.
RAW = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".c64", ".complex64"), "<f4"),
    **dict.fromkeys((".cf64", ".fc64", ".complex128"), "<f8"),
    **dict.fromkeys((".cs16", ".sc16", ".ci16"), "<i2"),
    **dict.fromkeys((".cs8", ".sc8", ".ci8"), "i1"),
}
_META, _DATA = ".sigmf-meta", ".sigmf-data"
SIGMF = (_META, _DATA, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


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


def _unpacked(path: Path) -> dict[PurePosixPath, bytes]:
    """An archive's files, in memory. Each one's size is checked before it is unpacked."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as packed:
            return {PurePosixPath(name): packed.read(name) for name in packed.namelist()}
    found, size = {}, 0
    with tarfile.open(path) as archive:
        for member in archive:
            check_bytes(path, size := size + tarfile.BLOCKSIZE + member.size)
            if member.isfile() and (file := archive.extractfile(member)):
                found[PurePosixPath(member.name)] = file.read()
    return found


def _data_name(meta: Path | PurePosixPath, about: Any) -> str:
    return Path(about["global"].get("core:dataset") or meta.with_suffix(_DATA).name).name


def _samples(path: Path, about: Any, data: bytes) -> np.ndarray:
    """(samples,) or (samples, channels). Real integers stay as they are; they may be dBm."""
    sigmf = optional("sigmf", "sigmf", f"{path}, a SigMF recording,")
    first, *later = about.get("captures") or [{}]
    if any(capture.get("core:header_bytes") for capture in later):
        raise InputError(f"{path} has headers between its captures; save the samples alone")
    is_complex = about["global"]["core:datatype"].startswith("c")
    # The library would count the annotations' samples from 0, not from the offset.
    recording = sigmf.SigMFFile({**about, "annotations": []}, autoscale=is_complex)
    with warnings.catch_warnings():
        # The library only warns of a last sample that is cut short.
        warnings.filterwarnings("error", message=".*integer number of samples")
        recording.set_data_file(None, io.BytesIO(data), offset=first.get("core:header_bytes", 0))
    check_entries(path, recording.sample_count * about["global"].get("core:num_channels", 1))
    return np.array(recording.read_samples())


def _starts(about: Any, samples: int, size: int | None) -> tuple[str, list[int]]:
    """Where each measurement starts, if the captures or the annotations each hold one."""
    offset, marks = about["global"].get("core:offset", 0), about.get("annotations", [])
    for origin in dict.fromkeys((offset, 0)) if size else ():
        captures = [x.get("core:sample_start", 0) - origin for x in about.get("captures", [])]
        if len(captures) > 1 and captures == list(range(0, samples, size or 1)):
            return "a capture", captures if samples % len(captures) == 0 else []
        starts = sorted({x["core:sample_start"] - origin for x in marks})
        are_whole = {x.get("core:sample_count") for x in marks} == {size}
        if are_whole and starts[0] >= 0 and starts[-1] + size <= samples:
            return "an annotation", starts
    return "", []


def _recording(path: Path, about: Any, data: bytes, size: int | None) -> Block:
    samples, said = _samples(path, about, data), f"SigMF {about['global']['core:datatype']}"
    part, starts = _starts(about, len(samples), size)
    if not (starts and size) or starts[-1] + size > len(samples):
        return Block(samples, down="pilot" * (samples.ndim > 1), said=(said,))
    check_entries(path, len(starts) * size * samples[0].size)
    rows = np.stack([samples[start : start + size].T for start in starts])
    return Block(rows, across="pilot", said=(said, f"{part} a row"))


def read_sigmf(path: Path, size: int | None) -> dict[str, Block]:
    """An archive's recordings by name. Captures of ``size`` samples are ([channels,] size) each."""
    if path.suffix.lower() in (_META, _DATA):
        meta = path.with_suffix(_META)
        if not meta.exists():
            raise InputError(
                f"{path} lacks its {meta.name}, which gives its type; put it beside it"
            )
        about = parse_json(meta)
        data = readable(path.with_name(_data_name(meta, about))).read_bytes()
        return {"": _recording(path, about, data, size)}
    files = _unpacked(path)
    metas = {x: json.loads(text) for x, text in files.items() if x.suffix == _META}
    is_unique = len({x.stem for x in metas}) == len(metas)
    return {
        (x.stem if is_unique else str(x.with_suffix(""))) * (len(metas) > 1): _recording(
            path, about, files[x.with_name(_data_name(x, about))], size
        )
        for x, about in metas.items()
    }
