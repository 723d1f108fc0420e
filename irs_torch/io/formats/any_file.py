"""Numeric arrays from a file of any format, before they are given a meaning."""

import pickle
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from irs_torch.core.errors import InputError, located, warn
from irs_torch.io.arrays import ABOUT, TAG, Block, Contents, Request, in_order, pivoted
from irs_torch.io.files import AnyPath, check_entries, existing, parsing, readable
from irs_torch.io.formats.allowance import Allowance
from irs_torch.io.formats.containers import flatten, with_neighbours
from irs_torch.io.formats.hdf5 import read_hdf5
from irs_torch.io.formats.iq_samples import RAW, SIGMF, read_raw, read_sigmf
from irs_torch.io.formats.json_records import as_table, is_json, parse_json, read_json
from irs_torch.io.formats.matlab import read_mat, read_octave_text
from irs_torch.io.formats.npy import MAGIC, read_npy, read_npz
from irs_torch.io.formats.text import Table, read_table
from irs_torch.io.formats.touchstone import is_touchstone
from irs_torch.io.formats.xlsx import is_workbook, read_workbook
from irs_torch.io.tables.values import grid_of

# The kinds of file that hold variables by name, as ``_reader`` calls them.
ARCHIVES = (".npz file", ".mat file", "file of tensors")
TENSOR_ENDINGS = (".pt", ".pth", ".ckpt")
# The first release in which weights_only is known to hold against a crafted file.
_SAFE_TORCH = "2.10"
_TEXT_ENDINGS = (".csv", ".tsv", ".txt")
_HOP = re.compile(r"[gf]|[hg]_?([12rt]|[bur]i|i[bu]|br|r[bu]|ur)", re.IGNORECASE)


def read_any_table(path: AnyPath, most: int | None = None, rows: int | None = None) -> Table:
    """From text, a workbook or JSON records. ``most`` and ``rows`` limit a text, and early."""
    path = readable(path)
    if is_workbook(path):
        return read_workbook(path)[1]
    if not is_json(path):
        return read_table(path, most, rows)
    with parsing(path, "JSON file"):
        value = parse_json(path)
        inner = value.values() if isinstance(value, dict) else ()
        tables = [table for x in (value, *inner) if (table := as_table(path, x, lists=True))]
    if len(tables) != 1:
        raise InputError(f"{path} must hold one list of records, with a key for each column")
    return tables[0]


def _from_table(table: Table, request: Request, *said: str) -> dict[str, Any]:
    about = [text for _, text in table.comments if TAG in text.lower() and "=" in text]
    block = grid_of(table, replace(request, exact=True) if about else request)
    return {"": replace(block, said=(*said, *block.said)), ABOUT: about[0] if about else ""}


def _text(path: Path, request: Request) -> Any:
    try:
        table = read_table(path)
        if any(text.startswith("# type: ") for _, text in table.comments) and any(
            text.startswith("# name: ") for _, text in table.comments
        ):
            return read_octave_text(path)
        return _from_table(table, request)
    except InputError:
        head = path.read_bytes()[:4096]
        has_bom = head.startswith((b"\xff\xfe", b"\xfe\xff", b"\xef\xbb\xbf"))
        odd = len(re.findall(rb"[^\t-\r -~]", head))
        if has_bom or path.suffix.lower() in _TEXT_ENDINGS or 5 * odd < len(head):
            raise
    raise InputError(
        f"{path} is binary and does not say its type; if it is raw complex64, as from GNU Radio, "
        "end its name in .cf32 (.cf64 for complex128, .cs16 for 16-bit I and Q)"
    )


def _workbook(path: Path, request: Request) -> Any:
    name, table = read_workbook(path, request.variable, request.flag)
    inner = replace(request, variable=None) if name == request.variable else request
    return _from_table(table, inner, f"sheet {name}")


def load_tensors(path: Path, mend: str) -> Any:
    """A .pt file of tensors and primitives. ``mend`` ends the refusal of any other object."""
    # Torch's older format is a bare pickle stream, whose size cannot be checked first.
    with zipfile.ZipFile(path) as archive:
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
        raise InputError(f"{path} holds Python objects, which are not read; {mend}") from None


def _tensors(allowance: Allowance) -> Any:
    path = readable(allowance.path, allowance.most)

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if not isinstance(value, torch.Tensor):
            return value
        check_entries(path, value.numel(), allowance.most)
        return value.to(torch.complex128 if value.is_complex() else torch.float64).numpy(force=True)

    return plain(load_tensors(path, "save tensors"))


def _reader(path: Path, request: Request) -> tuple[str, Callable[[], Any]]:
    """The first bytes tell the format. The name does only where a format has no mark."""
    with path.open("rb") as file:
        head, ending = file.read(520), path.suffix.lower()
    allowance = Allowance(path, request.variable, request.most)
    if head.startswith(MAGIC) or ending == ".npy":
        return ".npy file", lambda: read_npy(allowance, request.pattern)
    if ending in RAW:
        return "raw recording", lambda: read_raw(path)
    if path.name.lower().endswith(SIGMF):
        return "SigMF recording", lambda: read_sigmf(readable(path), request.size)
    if ending in TENSOR_ENDINGS:
        return "file of tensors", lambda: _tensors(allowance)
    if is_workbook(path):
        return "workbook", lambda: _workbook(readable(path), request)
    if head.startswith(b"PK\x03\x04") or ending == ".npz":
        return ".npz file", lambda: read_npz(allowance)
    if b"\x89HDF" in (head[:4], head[512:516]):
        return ".mat file", lambda: read_hdf5(allowance)
    if head.startswith(b"MATLAB 5.0") or (ending == ".mat" and b"\0" in head[:200]):
        return ".mat file", lambda: read_mat(allowance)
    if is_touchstone(path):
        raise InputError(
            f"{path} is a Touchstone file, which holds one setting of the surface over frequency; "
            "give such files as --states, or save one value a pilot as CSV"
        )
    if is_json(readable(path)):
        return "JSON file", lambda: read_json(path, request)
    return "table", lambda: _text(path, request)


def _has_columns(kind: str, block: Block) -> bool:
    """Whether a variable's name was looked for among a table's titles."""
    return kind in ("table", "workbook") or (kind == "JSON file" and bool(block.said))


def read_arrays(path: AnyPath, request: Request) -> Contents:
    path = existing(path)
    kind, read = _reader(path, request)
    if request.columns and kind not in ("table", "workbook"):
        raise InputError(f"{path} is a {kind}, and --columns is for tables; drop that")
    with parsing(path, kind):
        found = flatten(read(), request)
    arrays = {name: x for name, x in found.items() if isinstance(x, Block)}
    if list(arrays) != [""]:
        with located(path):
            arrays = with_neighbours(arrays, request)
    elif request.variable is not None and not _has_columns(kind, arrays[""]):
        warn(f"{path} holds one array with no name, so {request.flag} is not used for it")
    text = about.lower() if isinstance(about := found.get(ABOUT), str) else ""
    text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    entries = dict(re.findall(r"(\w+)=([^\s,;\"|]+)", text * (TAG in text)))
    return Contents(path, request, arrays, entries, kind)


def _check_alone(contents: Contents, name: str) -> None:
    """Beside a second hop, h is one hop and not the cascade."""
    size = contents.arrays[name].data.size
    for other, x in contents.arrays.items() if name in ("h", "H") else ():
        is_alike = x.data.size == size or _HOP.fullmatch(other)
        if other != name and is_alike and np.iscomplexobj(x.data):
            raise InputError(
                f"{contents.path} holds {name} and {other}, which may be two hops; "
                "save the cascade of both, one channel a row, under the name channels"
            )


def read_complex(
    path: AnyPath,
    *,
    variable: str | None = None,
    flag: str = "--variable",
    preferred: Sequence[str] = (),
) -> np.ndarray:
    return complex_array(read_arrays(path, Request(variable, flag)), preferred)


def complex_array(contents: Contents, preferred: Sequence[str]) -> np.ndarray:
    """One finite complex128 array with any number of axes, in the shape that it was saved in.

    A table is (rows, columns), once its parts are joined and its numbered rows are sorted; with
    the columns row and col, it is the grid that they number. Among several arrays, the request's
    variable is taken, or one of ``preferred``, or the only complex one.
    """
    path = contents.path
    name = contents.pick(preferred, lambda _, x: np.iscomplexobj(x.data))
    _check_alone(contents, name)
    block = contents.numbers(name)
    data = block.data
    if not np.iscomplexobj(data):
        if block.unit in ("db", "power", "degrees", "radians"):
            raise InputError(
                f"{path} holds only one of magnitude and phase; "
                "give both, as amplitude_db and phase_deg, or as re and im"
            )
        warn(
            f"{path} holds only real numbers, which are taken as they are; "
            "if they are parts of complex ones, name them re and im"
        )
    if {"row", "col"} <= block.keys.keys() and data.shape[1:] == (1,):
        data = pivoted(path, block, ["row", "col"])[..., 0]
    elif role := next((x for x in ("element", "pilot", "index", "row") if x in block.keys), None):
        data = data[in_order(path, block.keys[role], "rows")]
    contents.report(name)
    return np.asarray(data, complex, order="C")
