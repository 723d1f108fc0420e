"""A surface's states from a table: a row or a column each, at one frequency or over many."""

import re

import numpy as np

from irs_torch.core.errors import InputError, warn
from irs_torch.io.arrays import listed
from irs_torch.io.formats.text import Table, column_name, number
from irs_torch.io.states.carrier import in_ghz
from irs_torch.io.tables.cells import reading
from irs_torch.io.tables.pilot_numbers import occurrence
from irs_torch.io.tables.titles import Column, columns_of, is_polar, joined, pairs_of, series_of

_LABELS = ("state", "state_index", "state_id", "state_no", "code", "bits", "bit", "index", "id")
_CONTROL = re.compile(r"(^|_)(v|u|vdc|vr|volt\w*|v?bias|dac|control|ctrl|c|capacitance)(_|$)")
# Each state's name, frequencies in GHz (or None) and values.
Curves = list[tuple[str, np.ndarray | None, np.ndarray]]
# The amplitude beside a phase that has none.
_UNIT = Column("", "magnitude", "amplitude")


def _is_control(column: Column) -> bool:
    return bool(_CONTROL.search(column_name(column.title)))


def _is_reflection(column: Column) -> bool:
    return column.role == "phase" or bool(re.search(r"(^|_)(s|s\d\d|gamma)(_|$)", column.stem))


def _header(table: Table) -> tuple[int, list[Column], list[tuple[int, int]]]:
    """The line, its columns, and each pair of them. A lone phase is paired with -1."""
    rows = [(line, columns_of(cells)) for line, cells in table.early_rows()]
    # A title may speak of amplitude and phase too, but it is not as wide as the rows.
    width = max(len(cells) for _, cells in table.lines[-3:])
    for line, columns in sorted(rows, key=lambda row: len(row[1]) != width):
        if pairs := pairs_of(columns):
            plain = [(i, j) for i, j in pairs if not (columns[i].stem or columns[i].number)]
            return line, columns, plain or pairs
    for line, columns in (row for row in rows if len(row[1]) == width):
        # An amplitude that found no partner must not be dropped.
        has_size = any(
            x.role in ("magnitude", "level", "re", "im") and not _is_control(x) for x in columns
        )
        # A bare "angle" or "theta" may be that of incidence.
        phases = [(-1, i) for i, x in enumerate(columns) if is_polar(x) and _is_reflection(x)]
        if phases and not has_size:
            warn(f"{table.path} holds phases alone, so each state's amplitude is taken as 1")
            # Off is state 0, wherever its column stands.
            phases.sort(key=lambda pair: "on" in columns[pair[1]].stem.split("_"))
            return line, columns, phases
    raise table.error(
        table.lines[0][0],
        "the header must name amplitude (or amplitude_db) and phase_deg, or re and im",
    )


def _numbered(table: Table, top: int, labels: list[str]) -> list[str]:
    """The different labels: in the order of their numbers if they count, else in the file's."""
    names = list(dict.fromkeys(labels))
    values = [number(name) for name in names]
    if not all(x is not None and x == int(x.real) and x.real >= 0 for x in values):
        return names
    digits = [str(int(x.real)) for x in values if x is not None]
    order = [int(x, 2 if set("".join(digits)) <= {"0", "1"} else 10) for x in digits]
    if sorted(order) not in (list(range(len(order))), list(range(1, len(order) + 1))):
        raise table.error(top, "the states have duplicates or gaps; number them 0, 1, ...")
    return [names[order.index(i)] for i in sorted(order)]


def from_table(table: Table, carrier: float | None) -> tuple[Curves, str, tuple[float, ...]]:
    """The states; their columns in words; and their controls, if one column tells them apart."""
    top, columns, pairs = _header(table)
    names = [column_name(x.title) for x in columns]
    records = list(table.records(top, [str(i) for i in range(len(columns))]))
    columns.append(_UNIT)
    if not records:
        raise table.error(top, "no row lies below the header; list each state once")

    def column(i: int) -> np.ndarray:
        return np.array([table.real(line, names[i], row[str(i)]) for line, row in records])

    values = []
    for i, j in pairs:
        a, b = column(i) if i >= 0 else np.ones(len(records)), column(j)
        is_negative = is_polar(columns[j]) and columns[i].unit == "amplitude" and (a < 0).any()
        try:
            values.append(joined(columns[i], columns[j], a, b))
        except InputError as error:
            line = records[int((a < 0).argmax())][0] if is_negative else top
            raise table.error(line, str(error)) from None
    said = f"columns {listed(columns[i].title for pair in pairs for i in pair if i >= 0)}"
    at = next((i for i, x in enumerate(columns) if x.role == "frequency"), None)
    ghz = None if at is None else in_ghz(table.path, columns[at].title, column(at), carrier)
    label = next((names.index(x) for x in _LABELS if x in names), None)
    if len(pairs) > 1:
        first = [columns[i if i >= 0 else j] for i, j in pairs]
        is_twice = len({(x.stem, x.number) for x in first}) < len(first)
        is_ports = (
            any(re.fullmatch(r"s\d\d", x.stem) for x in first) and first[0].stem != first[1].stem
        )
        if label is not None or is_twice or is_ports or (ghz is None and len(records) > 1):
            raise table.error(top, f"several reflections stand in each row ({said}); keep one")
        order = np.argsort(series_of(first) or range(len(first)))
        return [(first[k].title, ghz, values[k]) for k in order], said, ()
    if label is not None:
        labels = [row[str(label)].lower() for _, row in records]
        if ghz is not None and np.ptp(ghz) and len(set(labels)) == len(labels) > len(set(ghz)):
            label = None
    if label is None:
        labels = list(map(str, range(len(records)) if ghz is None else occurrence(ghz)))
    rows: dict[str, list[int]] = {}
    for index, name in enumerate(labels):
        rows.setdefault(name, []).append(index)
    if ghz is None and len(rows) < len(labels):
        raise table.error(top, "the states have duplicates; list each once, or add freq_ghz")
    ordered = {name: rows[name] for name in _numbered(table, top, labels)}
    controls: tuple[float, ...] = ()
    for i in (i for i, x in enumerate(columns) if _is_control(x) and i not in pairs[0]):
        found = [
            reading(records[own[0]][1][str(i)].lower().rstrip("v ")) for own in ordered.values()
        ]
        if not controls and len(set(found) - {None}) == len(found):
            controls = tuple(x.real for x in found if x is not None)
    curves = [(k, None if ghz is None else ghz[x], values[0][x]) for k, x in ordered.items()]
    return curves, said, controls
