"""Named arrays from nested containers: structs, cells, dicts and lists."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.arrays import Block, Request
from irs_torch.io.tables.cells import reading
from irs_torch.io.tables.titles import columns_of, is_polar, joined, pairs_of, series_of
from irs_torch.io.tables.values import digit_rows

Found = dict[str, Block | str]


def _inside(outer: str, inner: str) -> str:
    return ".".join(filter(None, (outer, inner))).replace(".{", "{")


def _from_text(rows: list[str], request: Request) -> Block | str:
    """Rows of digits, as MATLAB's dec2bin gives them; numbers in quotes; or mere text."""
    rows = [row.strip() for row in rows]
    if request.pattern and (digits := digit_rows(rows, request.size)) is not None:
        return Block(digits, said=("a digit an element",))
    values = [reading(row, request.lossy) for row in rows]
    if None in values or not any(rows):
        return "".join(rows)
    data = np.array(values, complex)
    return Block(data if data.imag.any() else data.real)


def _stacked(items: list[Any], request: Request) -> Found:
    """What every item holds in one shape is stacked along a new first axis."""
    parts = [flatten(item, request) for item in items]
    if len(parts) == 1:
        return parts[0]
    found: Found = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        blocks = {i: x for i, part in enumerate(parts, 1) if isinstance(x := part.get(name), Block)}
        arrays = [x.data.squeeze() for x in blocks.values()]
        if len(blocks) == len(parts) and len({x.shape for x in arrays}) == 1:
            found[name] = Block(np.stack(arrays), down="cell" * (arrays[0].ndim > 0))
        else:
            found |= {_inside(f"{{{i}}}", name): x for i, x in blocks.items()}
    return found


def flatten(value: Any, request: Request) -> Found:
    """Every array and text in ``value``, by a name such as ``run.patterns`` or ``beams{2}``."""
    if isinstance(value, dict):
        return {
            _inside(str(key), name): x
            for key, item in value.items()
            for name, x in flatten(item, request).items()
        }
    if isinstance(value, list):
        return _stacked(value, request)
    if isinstance(value, Block):
        return {"": value}
    data = np.asarray(value)
    if data.dtype.names and not data.dtype.hasobject:
        return flatten({name: data[name] for name in data.dtype.names}, request)
    if data.dtype.kind in "US" and data.size:
        found = _from_text([str(x) for x in data.astype(str).flat], request)
        if isinstance(found, Block) and found.data.size == data.size:
            found = replace(found, data=found.data.reshape(data.shape))
        return {"": found}
    return {"": Block(data)} if data.dtype.kind in "biufc" and data.size else {}


def numbered(value: dict[str, Any]) -> list[Any] | None:
    """The items of {"0": ..., "1": ...} or {"p1": ..., "p2": ...}, in order."""
    numbers = series_of(columns_of(list(value))) if len(value) > 1 else None
    if not numbers or max(numbers) - min(numbers) >= len(numbers):
        return None
    return [x for _, x in sorted(zip(numbers, value.values(), strict=True), key=lambda x: x[0])]


def _family(parent: str, members: dict[str, Block], request: Request) -> dict[str, Block]:
    names, blocks = list(members), list(members.values())
    columns = columns_of([name.rpartition(".")[2] for name in names])
    found = {
        name: replace(x, unit=x.unit or column.unit * (len(column.title) > 1))
        for name, x, column in zip(names, blocks, columns, strict=True)
    }
    for i, j in pairs_of(columns):
        a, b = blocks[i].data, blocks[j].data
        stem = columns[i].stem + "".join(map(str, columns[i].number))
        name = _inside(parent, stem) or f"{names[i]}+{names[j]}"
        if a.shape != b.shape or a.size < 2 or "c" in a.dtype.kind + b.dtype.kind or name in found:
            continue
        try:
            data = joined(
                columns[i], columns[j], a.astype(float), b.astype(float), request.angle_unit
            )
        except InputError:
            if request.variable is None and len(members) == 2:
                raise
            continue
        unit = "polar" * is_polar(columns[j])
        said = (f"from {names[i]} and {names[j]}",)
        found[name] = replace(blocks[i], data=data, unit=unit, said=said)
        found |= {names[k]: replace(found[names[k]], spare=True) for k in (i, j)}
    for name, column, block in zip(names, columns, blocks, strict=True):
        # Pilot numbers beside the readings, or ids beside the items of a list, give their order.
        key = block.data.ravel()
        is_pilot = column.role == "pilot" and "pilot" in column.title.lower()
        if not (is_pilot or column.role == "index") or key.size != max(block.data.shape, default=0):
            continue
        if key.size < 2 or key.dtype.kind == "c" or (key != key.round()).any() or key.min() < 0:
            continue
        for other, x in list(found.items()):
            data = x.data.reshape(-1, 1) if x.data.size == key.size else x.data
            if other != name and data.shape[:1] == key.shape and (is_pilot or x.down == "cell"):
                keys = x.keys | {column.role: key.astype(int)}
                words = (*x.said, f"rows labelled by {name}")
                found[other] = replace(x, data=data, keys=keys, said=words)
                found[name] = replace(block, spare=True)
    return found


def with_neighbours(blocks: dict[str, Block], request: Request) -> dict[str, Block]:
    """Give each array the unit in its name, its other part, and the numbering beside it."""
    families: dict[str, dict[str, Block]] = defaultdict(dict)
    for name, block in blocks.items():
        families[name.rpartition(".")[0]][name] = block
    found: dict[str, Block] = {}
    for parent, members in families.items():
        found |= _family(parent, members, request)
    return found
