"""The arrays in a file of any format, and the choice among them."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from irs_torch.io.binary import ABOUT, TAG, reader_of
from irs_torch.io.columns import DIGITS, Block, Request, digit_rows, grid_of
from irs_torch.io.files import AnyPath, check_entries, existing, parsing
from irs_torch.io.tables import Table, from_records, is_records, read_document
from irs_torch.io.text import reading
from irs_torch.io.titles import column_of, columns_of, in_order, joined, pairs_of
from irs_torch.utils.errors import InputError, listed, located, report, warn
from irs_torch.utils.tensors import COMPLEX, REAL

# Usual names of one hop's channel, such as g, h_r and h_bi.
_HOP = re.compile(r"[gf]|[hg]_?([12rt]|[bur]i|i[bu]|br|r[bu]|ur)", re.IGNORECASE)


def sides(data: np.ndarray) -> str:
    return " x ".join(map(str, data.shape or (1,)))


def is_matrix(block: Block) -> bool:
    return block.data.squeeze().ndim > 1


def is_complex(block: Block) -> bool:
    return np.iscomplexobj(block.data)


def role_of(name: str) -> str:
    """What an array's name, such as ``run.freq_hz``, says that it holds."""
    return column_of(name.rpartition(".")[2]).role


def _flattened(path: Path, value: Any, request: Request) -> dict[str, Block | str]:
    """Every array and text in ``value``, by a name such as ``run.patterns`` or ``beams{2}``."""
    if isinstance(value, dict):
        numbers = [x.number for x in columns_of(list(map(str, value)))]
        stems = {re.sub(r"\d+", "0", str(x)) for x in value}
        is_series = len(value) > 1 and len(stems) == 1 and all(numbers)
        if is_series and path.suffix.lower() == ".json" and request.variable not in value:
            # {"p2": ..., "p1": ...} is a list.
            items = list(value.values())
            return _stacked(path, [items[i] for i in in_order(numbers, "keys")], request)
        parts = {str(key): _flattened(path, x, request) for key, x in value.items()}
        return {
            f"{k}.{name}".strip(".").replace(".{", "{"): x
            for k in parts
            for name, x in parts[k].items()
        }
    if is_records(value) and all(np.isscalar(x) or x is None for y in value for x in y.values()):
        # A variable that is no column names the list itself, or another array.
        column = request.variable if request.variable in value[0] else None
        return {"": grid_of(from_records(path, value), replace(request, variable=column))}
    if isinstance(value, list | tuple):
        with suppress(ValueError, TypeError):
            if not any(isinstance(x, np.ndarray | torch.Tensor | str) for x in value):
                return _flattened(path, np.array(value, float), request)
        if len({len(x) for x in value if isinstance(x, list)}) > 1:
            raise InputError(f"{path} has a list whose rows differ in length; mend them")
        return _stacked(path, value, request)
    if isinstance(value, Block):
        return {"": value}
    if isinstance(value, torch.Tensor):
        check_entries(path, value.numel(), request.most)
        value = value.to(COMPLEX if value.is_complex() else REAL).numpy(force=True)
    if (data := np.asarray(value)).dtype.names:
        return _flattened(path, {name: data[name] for name in data.dtype.names}, request)
    if data.dtype.kind in "US" and data.size:
        # Rows of digits, as MATLAB's dec2bin gives them; numbers in quotes; or mere text.
        texts = [x.strip() for x in data.astype(str).flat]
        if request.pattern and (digits := digit_rows(texts, request.size)) is not None:
            return {"": Block(digits, said=(DIGITS,))}
        if None in (values := [reading(x)[0] for x in texts]) or not any(texts):
            return {"": "".join(texts)}
        data = np.array(values).reshape(data.shape)
    check_entries(path, data.size, request.most)
    return {"": Block(data)} if data.dtype.kind in "biufc" and data.size else {}


def _stacked(path: Path, items: Sequence[Any], request: Request) -> dict[str, Block | str]:
    """Stack, along a new first axis, each array that all items hold in the same shape."""
    parts = [_flattened(path, x, request) for x in items]
    found: dict[str, Block | str] = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        blocks = {i: x for i, part in enumerate(parts, 1) if isinstance(x := part.get(name), Block)}
        arrays = [x.data.squeeze() for x in blocks.values()]
        if len(blocks) == len(parts) > 1 and len({x.shape for x in arrays}) == 1:
            down = "cell" if arrays[0].ndim else ""
            found[name] = Block(np.stack(arrays), down=down, said=blocks[1].said)
        else:
            found |= {f"{{{i}}}.{name}".strip("."): x for i, x in blocks.items()}
    return parts[0] if len(parts) == 1 else found


def _with_siblings(parent: str, blocks: dict[str, Block], request: Request) -> dict[str, Block]:
    """Give the arrays of one struct their names' units, their other parts, and their numbering."""
    names, own = list(blocks), list(blocks.values())
    columns = columns_of([x.rpartition(".")[2] for x in names])
    # A name of one letter, such as W or V, is a symbol and no unit.
    found = {
        name: x if x.unit or len(column.title) < 2 else replace(x, unit=column.unit)
        for name, x, column in zip(names, own, columns, strict=True)
    }
    for i, j in pairs_of(columns):
        first = columns[i]
        stem = first.stem + "".join(f"{x:g}" for x in first.number)
        name = f"{parent}.{stem}".strip(".") or f"{names[i]}+{names[j]}"
        if own[i].data.size < 2 or name in found:
            continue
        try:
            data = joined(first, columns[j], own[i].data * 1.0, own[j].data * 1.0, request.unit)
        except InputError:
            # A faulty pair matters only if nothing else can be meant.
            if request.variable is None and len(names) == 2:
                raise
            continue
        found[name] = replace(own[i], data=data, unit="" if first.role == "re" else "polar")
        found |= {names[k]: replace(found[names[k]], spare=True) for k in (i, j)}
    # Pilot numbers beside the readings, or ids beside the items of a list, give their order.
    for name, column, key in zip(names, columns, (x.data.squeeze() for x in own), strict=True):
        is_pilot = column.role == "pilot" and "pilot" in column.name
        is_label = is_pilot or column.role == "index"
        if not (is_label and key.ndim == 1 and np.isin(key, range(2**16)).all()):
            continue
        for other, x in found.items():
            data = x.data.reshape(-1, 1) if x.data.size == key.size else x.data
            if data.shape[:1] == key.shape and (is_pilot or x.down == "cell"):
                keys = x.keys | {column.role: key.real.astype(int)}
                found[other] = replace(x, data=data, keys=keys, spare=x.spare or other == name)
    return found


@dataclass(frozen=True)
class Contents:
    """A file's arrays by name ("" for an unnamed one). ``about`` is an export's description."""

    path: Path
    request: Request
    arrays: dict[str, Block]
    about: dict[str, str]

    def pick(self, preferred: Sequence[str], *tests: Callable[[Block], Any]) -> str:
        """The name of the array that is meant. A test that no candidate passes is skipped."""
        variable, flag, arrays = self.request.variable, self.request.flag, self.arrays
        if variable is not None and list(arrays) != [""]:
            inside = [
                k for k in arrays if k.startswith(f"{variable}.") or k.endswith(f".{variable}")
            ]
            if not (names := [variable] if variable in arrays else inside):
                raise InputError(
                    f"{self.path} has no array {variable!r}; it has {listed(arrays, 20)}"
                )
            arrays = {k: arrays[k] for k in names}
            preferred = names if len(names) == 1 else preferred
        for name in (x for x in (*preferred, "") if x in arrays):
            return name
        # A real vector that is named as frequencies or times is an axis.
        axes = ("frequency", "aside", "place", "index")
        names = [
            k
            for k, x in arrays.items()
            if x.data.size > 1 and not x.spare
            if is_matrix(x) or is_complex(x) or role_of(k) not in axes
        ]
        for test in tests:
            names = [k for k in names if test(arrays[k])] or names
        if len(names) != 1:
            shown = listed((f"{k}: {sides(arrays[k].data)}" for k in names or arrays), 12)
            count = "several arrays" if names else "no numeric matrix among its arrays"
            raise InputError(f"{self.path} holds {count} ({shown}); choose one with {flag}")
        return names[0]

    def numbers(self, name: str, needs_complex: bool = False) -> Block:
        """In double precision. With ``needs_complex``, a real array's axis of 2 is re and im."""
        block = self.arrays[name]
        data = np.asarray(block.data, complex if is_complex(block) else float)
        if not (self.request.receiver or np.isfinite(data).all()):
            raise InputError(f"{self.path} holds NaN or infinite values; remove or replace them")
        if needs_complex and not (is_complex(block) or block.table or block.unit) and data.ndim > 1:
            if data.shape.count(2) > 1:
                raise InputError(
                    f"{self.path} is {sides(data)}, so re and im may be any axis; save it complex"
                )
            data = np.moveaxis(data, data.shape.index(2), -1) @ [1, 1j] if 2 in data.shape else data
        return replace(block, data=data)

    def report(self, name: str, *meaning: str) -> None:
        """Say what was taken."""
        block = self.arrays[name]
        others = [
            k for k, x in self.arrays.items() if k != name and x.data.size > 1 and not x.spare
        ]
        which = f"variable {name}" if name else ""
        which += f" (not {listed(others)})" if name and others and not self.about else ""
        kind = "complex" if is_complex(block) else "real"
        report(self.path, which, f"{sides(block.data)} {kind}", *block.said, *meaning)

    def complex(self, preferred: Sequence[str]) -> np.ndarray:
        """The request's variable, or one of ``preferred``, or the only complex array.

        A table is (rows, columns); with the columns row and col, it is the grid that they number.
        """
        block = self.numbers(name := self.pick(preferred, is_complex), needs_complex=True)
        for other, x in self.arrays.items() if name in ("h", "H") else ():
            is_like_hop = x.data.size == block.data.size or _HOP.fullmatch(other)
            if other != name and is_complex(x) and is_like_hop:
                raise InputError(
                    f"{self.path} holds {name} and {other}, which may be two hops; "
                    "save the cascade of both, one channel a row, under the name channels"
                )
        if not is_complex(block) and block.unit not in ("", "amplitude"):
            raise InputError(
                f"{self.path} holds only one of magnitude and phase; "
                "give both, as amplitude_db and phase_deg, or as re and im"
            )
        if not is_complex(block):
            warn(
                f"{self.path} holds only real numbers, which are taken as they are; "
                "name parts re and im"
            )
        self.report(name)
        with located(self.path):
            return np.asarray(by_labels(block)[0], complex, order="C")


def by_labels(block: Block) -> tuple[np.ndarray, list[str]]:
    """The data sorted, with an axis for each column that numbers the rows; and their roles."""
    keys, data = block.keys, block.data
    roles: list[str] = [k for k in ("row", "col") if k in keys]
    if len(roles) < 2 and "element" in keys:
        roles = ["element"]
    if "pilot" in keys:
        roles = ["pilot", *roles]
    elif not roles and "index" in keys:
        roles = ["index"]
    if len(roles) < 2:
        return data[in_order(keys[roles[0]], "rows")] if roles else data, roles
    labels = np.stack([keys[role] for role in roles])
    counts = [len(np.unique(x)) for x in labels]
    if not math.prod(counts) == len(data) == np.unique(labels, axis=1).shape[1]:
        raise InputError(
            f"it has {len(data)} rows for {' x '.join(map(str, counts))} of "
            f"{' and '.join(roles)}; give each combination once"
        )
    data = data[np.lexsort(labels[::-1])].reshape(*counts, -1)
    return data[..., 0] if data.shape[-1] == 1 else data, roles


def _read_other(path: Path, request: Request) -> Any:
    """JSON's value, or a table's values with any description that ``export`` put above them."""
    if re.fullmatch(r"\.(s\d\d?p|ts)", path.suffix.lower()):
        raise InputError(
            f"{path} is a Touchstone file, of one setting; give such files as --states"
        )
    if not isinstance(found := read_document(path, None, request.variable, request.flag), Table):
        return found
    about = next((x for x in found.head if TAG in x.lower() and "=" in x), "")
    return {"": grid_of(found, replace(request, exact=True) if about else request), ABOUT: about}


def _description(text: Block | str | None) -> dict[str, str]:
    """The name=value pairs that ``export`` wrote, if this is such a text."""
    if not isinstance(text, str) or TAG not in text.lower():
        return {}
    # A spreadsheet may have changed the letter case and the decimal mark.
    text = re.sub(r"(?<=\d),(?=\d)", ".", text.lower())
    return dict(re.findall(r'(\w+)=([^\s,;"|]+)', text))


def read_arrays(path: AnyPath, request: Request) -> Contents:
    read = reader_of(path := existing(path)) or _read_other
    with parsing(path, "file of numbers"):
        found = _flattened(path, read(path, request), request)
    arrays = {name: x for name, x in found.items() if isinstance(x, Block)}
    if not any(x.table for x in arrays.values()):
        if request.columns:
            raise InputError(f"{path} is no table, which --columns is for; drop that")
        if request.variable is not None and list(arrays) == [""]:
            warn(f"{path} holds one array with no name, so {request.flag} is not used for it")
    structs: dict[str, dict[str, Block]] = defaultdict(dict)
    for name, block in arrays.items():
        structs[name.rpartition(".")[0]][name] = block
    arrays = {}
    with located(path):
        for parent, blocks in structs.items():
            arrays |= _with_siblings(parent, blocks, request)
    return Contents(path, request, arrays, _description(found.get(ABOUT)))


def opened(path: AnyPath, most: int | None = None) -> Contents:
    """The arrays of a file for which there is no flag to choose an array."""
    return read_arrays(path, Request(flag="a file that holds only one", most=most))
