"""MATLAB's v4 to v7 files and Octave's text, as nested dicts and lists of arrays."""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.core.errors import warn
from irs_torch.io.files import check_bytes, check_entries
from irs_torch.io.formats.allowance import Allowance
from irs_torch.io.formats.encoding import read_text

# From MathWorks' "MAT-File Format": the header's length, two element types, and array classes.
_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
# Bytes enough for an array's class, shape and name.
_PEEK = 512


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and bytes of each element."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:
            # The small element format: type, size and up to 4 bytes of data fit in 8 bytes.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            size = 0
        elif at + 8 + size > len(data):
            raise EOFError
        else:
            yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _survey(matrix: memoryview, order: str) -> tuple[int, int]:
    """An array's class, and how many values it declares, those in its cells and fields too."""
    parts = _elements(matrix, order)
    kind = struct.unpack_from(f"{order}I", next(parts)[1])[0] & 0xFF if matrix else 0
    if kind in (0, _FUNCTION, _OPAQUE):
        return kind, 0
    entries = math.prod(np.frombuffer(next(parts)[1], f"{order}u4").tolist())
    if kind in (_CELL, _STRUCT, _OBJECT):
        entries += sum(_survey(x, order)[1] for inner, x in parts if inner == _MATRIX)
    return kind, entries


def _plain(value: Any) -> Any:
    """SciPy's cells as lists and its structs as dicts; None for MATLAB's objects."""
    if hasattr(value, "toarray"):
        return value.toarray()
    if type(value) is not np.ndarray:
        return None
    if not value.dtype.hasobject:
        return value
    if (value := value.squeeze()).ndim:
        return [_plain(value[i, ...]) for i in range(len(value))]
    names = value.dtype.names
    return {k: _plain(value[k].item()) for k in names} if names else _plain(value.item())


def left_out_table(path: Path) -> None:
    warn(f"{path} holds a MATLAB table, which is not read; save table2array of it if it is meant")


def _declared(kind: int, element: memoryview, order: str) -> tuple[str, int]:
    """A variable's name and its bytes unpacked, from its first bytes alone."""
    size, head = len(element), element[:_PEEK]
    if kind == _COMPRESSED:
        head = memoryview(zlib.decompressobj().decompress(element[: 4 * _PEEK], _PEEK))
        size, head = struct.unpack_from(f"{order}II", head)[1], head[8:]
    with suppress(EOFError, ValueError):
        _, _, (_, name) = islice(_elements(head, order), 3)
        return bytes(name).decode("latin-1"), size
    return "", size


def read_mat(allowance: Allowance) -> dict[str, Any]:
    """Each variable is sized and read on its own, since SciPy cannot list strings and dates."""
    from scipy.io import loadmat, whosmat

    path = allowance.path
    data = memoryview(np.memmap(path, mode="r").data)
    if 0 in data[:4]:
        sizes = {name: math.prod(shape) for name, shape, _ in whosmat(path)}
        names = [name for name, size in sizes.items() if not allowance.passes_over(name, size)]
        allowance.take(sum(sizes[name] for name in names))
        return {k: _plain(x) for k, x in loadmat(path, variable_names=names).items()}
    order = {b"IM": "<", b"MI": ">"}[bytes(data[126:_HEADER])]
    found: dict[str, Any] = {}
    unpacked = 0
    for kind, matrix in _elements(data[_HEADER:], order):
        name, length = _declared(kind, matrix, order)
        if allowance.passes_over(name, length // 8):
            continue
        # Each variable's tags and name come on top of its values.
        check_bytes(path, unpacked := unpacked + max(8, length - _PEEK), allowance.most)
        if kind == _COMPRESSED:
            matrix = memoryview(zlib.decompressobj().decompress(matrix, length + 8))[8:]
        kind, size = _survey(matrix, order)
        if kind == _OPAQUE and re.search(rb"(?s)MCOS.{8,12}(time)?table", bytes(matrix[:200])):
            left_out_table(path)
        if kind in (0, _OBJECT, _FUNCTION, _OPAQUE):
            continue
        if kind in (_CELL, _STRUCT, _SPARSE) and allowance.entries + size > allowance.most:
            warn(f"{path} holds a struct, cell or sparse array too large to read; it is left out")
            continue
        allowance.take(size)
        tag = struct.pack(f"{order}II", _MATRIX, len(matrix))
        alone = loadmat(io.BytesIO(b"".join([data[:_HEADER], tag, matrix])))
        found |= {k: _plain(x) for k, x in alone.items() if not k.startswith("__")}
    return found


def read_octave_text(path: Path) -> dict[str, Any]:
    """Octave's default ``save``: named blocks of rows, with complex values as (re,im)."""
    blocks = iter(re.split(r"(?m)^# name: ", read_text(path))[1:])

    def parse(block: str) -> tuple[str, Any]:
        name, *lines = block.split("\n")
        head = dict(re.findall(r"(?m)^# (\w+): (.*?)\s*$", block))
        rows = [x for x in lines if x.strip() and not x.startswith("#")]
        kind = head["type"].removeprefix("global ")
        shape = rows.pop(0).split() if "ndims" in head else [head.get("rows"), head.get("columns")]
        if kind == "cell":
            count = math.prod(int(n or 0) for n in shape)
            return name.strip(), [parse(next(blocks))[1] for _ in range(count)]
        if kind == "scalar struct":
            return name.strip(), dict(parse(next(blocks)) for _ in range(int(head["length"])))
        if kind.endswith("string"):
            return name.strip(), np.array(rows, str)
        if not re.fullmatch(r"((float|bool|u?int\d+) )?(complex )?(matrix|scalar)", kind):
            return name.strip(), None
        text = re.sub(r"\(([^,]+),([^)]+)\)", r"\1+\2j", " ".join(rows)).replace("+-", "-")
        check_entries(path, text.count(" "))
        values = np.array([complex(x) for x in re.sub(r"\bNA\b", "nan", text).split()])
        values = values if "complex" in kind else values.real
        if kind.endswith("matrix"):
            values = values.reshape(
                [int(n or 0) for n in shape], order="F" if "ndims" in head else "C"
            )
        return name.strip(), values

    return dict(map(parse, blocks))
