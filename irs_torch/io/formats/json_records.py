"""JSON and JSON Lines: nested lists, named arrays, or records that make a table."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.core.errors import InputError
from irs_torch.io.arrays import Request
from irs_torch.io.files import check_entries
from irs_torch.io.formats.containers import numbered
from irs_torch.io.formats.encoding import read_text
from irs_torch.io.formats.text import Table, as_bits, trimmed
from irs_torch.io.tables.values import grid_of


def is_json(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(256).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    opens = re.match(rb'\s*(\{\s*"|\[\s*[\[{]|\[[-\d\s.eE+]+,)', head)
    return bool(opens) or path.suffix.lower() in (".json", ".jsonl", ".ndjson")


def parse_json(path: Path) -> Any:
    """The file's value; for JSON Lines, the list of its values."""

    def unique(items: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(items)) < len(items):
            keys = [key for key, _ in items]
            twice = next(key for key in found if keys.count(key) > 1)
            raise InputError(f"{path} has the key {twice!r} twice; keep one")
        return found

    text = read_text(path)
    decoder = json.JSONDecoder(object_pairs_hook=unique)
    check_entries(path, text.count(","))
    values, at, gap = [], 0, re.compile(r"\S")
    try:
        while start := gap.search(text, at):
            value, at = decoder.raw_decode(text, start.start())
            values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}); mend it"
        ) from None
    return values[0] if len(values) == 1 else values


def as_table(path: Path, value: Any, lists: bool = False) -> Table | None:
    """A list of flat records, or pandas' columns and data, as a table with a line a record.

    With ``lists``, a cell may hold a list.
    """
    if isinstance(value, dict) and all(isinstance(value.get(k), list) for k in ("columns", "data")):
        value = [dict(zip(value["columns"], row, strict=True)) for row in value["data"]]
    if not (value and isinstance(value, list) and all(isinstance(x, dict) for x in value)):
        return None
    if any(isinstance(cell, dict if lists else list | dict) for x in value for cell in x.values()):
        return None
    titles = list(dict.fromkeys(key for x in value for key in x))
    check_entries(path, len(titles) * len(value))
    rows = [titles] + [[x.get(key) for key in titles] for x in value]
    cells = ([("null" if x is None else str(x)).strip() for x in row] for row in rows)
    return Table(path, [x for x in enumerate(map(as_bits, map(trimmed, cells))) if x[1]], [])


def _leaf(value: Any) -> Any:
    return _leaf(value[0]) if isinstance(value, list) and value else value


def _tree(path: Path, value: Any, request: Request, name: str) -> Any:
    if table := as_table(path, value):
        try:
            return grid_of(table, replace(request, variable=None) if name else request)
        except InputError:
            # Records deep in a file may be about something else, and are then named one by one.
            if not name or name == request.variable:
                raise
    if isinstance(value, dict):
        items = None if request.variable in value else numbered(value)
        if items is None:
            return {key: _tree(path, item, request, key) for key, item in value.items()}
        return [_tree(path, item, request, name or "item") for item in items]
    if not isinstance(value, list):
        return np.nan if value is None else value
    if isinstance(_leaf(value), dict):
        return [_tree(path, item, request, name or "item") for item in value]
    try:
        return np.array(value, str if isinstance(_leaf(value), str) else float)
    except (ValueError, TypeError):
        if len({len(x) if isinstance(x, list) else -1 for x in value}) > 1:
            raise InputError(
                f"{path}: the rows of {name or 'its list'} differ in length; mend them"
            ) from None
        return [_tree(path, item, request, name or "item") for item in value]


def read_json(path: Path, request: Request) -> Any:
    return _tree(path, parse_json(path), request, "")
