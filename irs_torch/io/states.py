"""A surface's measured states: from a table, an array, or a Touchstone file for each."""

import cmath
import glob
import importlib
import io
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from irs_torch.io.arrays import opened, sides
from irs_torch.io.binary import reader_of
from irs_torch.io.files import AnyPath, check_entries, existing, parsing
from irs_torch.io.readings import occurrence
from irs_torch.io.tables import Table, read_table
from irs_torch.io.text import number, read_text, reading
from irs_torch.io.titles import Column, in_ghz, in_order, joined, pairs_of
from irs_torch.physics.hardware import States
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, listed, located, optional, report, warn

# Each state's name, frequencies in GHz (or None) and values.
Curves = list[tuple[str, np.ndarray | None, np.ndarray]]
_LABELS = ("state", "state_index", "state_id", "state_no", "code", "bits", "bit", "index", "id")
_CONTROL = re.compile(r"(^|_)(v|u|vdc|vr|volt\w*|v?bias|dac|control|ctrl|c|capacitance)(_|$)")
# A bare "angle" or "theta" may be the angle of incidence; that of S11 or of gamma is a phase.
_REFLECTED = re.compile(r"(^|_)(s\d*|gamma)(_|$)")
# In a file's name, a minus is a sign only where it cannot be a hyphen.
_NUMBER = re.compile(r"(?:(?<![^_= ])-)?\d+(?:\.\d+)?")
# The fields of Touchstone's option line, each with its default first.
_OPTIONS = (["ghz", "mhz", "khz", "hz"], ["s", "y", "z", "h", "g"], ["ma", "db", "ri"])


def _is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"[^.].*\.(s\d\d?p|ts)", path.name.lower()))


def read_touchstone(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in GHz, and S11 at each."""
    # Not skrf.Network, which first tries to unpickle its file.
    reader = optional("skrf.io.touchstone", "touchstone", f"{path}, a Touchstone file,")
    text = re.sub(r"(?<=\d),(?=\d)", ".", re.sub(r"!.*", "", read_text(path).lower()))
    check_entries(path, sum(map(text.count, " \t\n")))
    # scikit-rf needs every field of the option line, in order.
    line = re.search(r"(?m)^\s*#(.*?)(?:\br((?: +[-+.\d]\S*)+)(.*))?$", text)
    words = f"{line[1]} {line[3] or ''}".split() if line else ["none"]
    fields = [next((x for x in words if x in options), options[0]) for options in _OPTIONS]
    if not line or set(words) - set(fields):
        raise InputError(f"{path} has no clear option line; write it as # GHz S DB R 50")
    # Version 1 normalises its parameters to the reference, which scikit-rf undoes only for Z.
    version = re.search(r"\[version.*", text)
    unit, kind, form = fields
    options = f"# {unit} {kind if version else 's'} {form} r {line[2] or 50}"
    file = io.StringIO("\n".join([version[0] if version else "", options, text[line.end() :]]))
    file.name = path.name
    with parsing(path, "Touchstone file"):
        hertz, s = reader.Touchstone(file).get_sparameter_arrays()
        if kind != "s" and not version:
            s = getattr(importlib.import_module("skrf.network"), f"{kind}2s")(s, 1)
        np.asarray_chkfinite([hertz.max(), s.sum()])
    if s.shape[1] > 1:
        warn(f"{path} has {s.shape[1]} ports, and its S11 is taken as the reflection")
    return hertz / 1e9, s[:, 0, 0]


def _files_of(source: AnyPath | Sequence[AnyPath]) -> list[Path]:
    """The files of a name, a folder, a glob or a list. A list keeps its order."""
    if not isinstance(source, str | os.PathLike):
        return [Path(x) for x in source]
    path, text = Path(source), os.fspath(source)
    if not os.path.isdir(path) and (os.path.exists(path) or not re.search(r"[,*?\[]", text)):
        return [existing(path)]
    candidates = path.iterdir() if os.path.isdir(path) else map(Path, glob.glob(text))
    found = list(filter(_is_touchstone, candidates))
    if not found and "," in text.strip(", "):
        first, *rest = (Path(x.strip()) for x in text.split(",") if x.strip())
        # A sweep prefixes its folder to the first name only, so look there for the others too.
        folders = (Path(), *first.parents)
        return [first, *(next((f / x for f in folders if (f / x).exists()), x) for x in rest)]
    if len(found) > 2 and len({_NUMBER.sub("0", x.stem.lower()) for x in found}) > 1:
        raise InputError(
            f"{text} has {listed(sorted(x.name for x in found))}, of which some may be references; "
            "give the states alone, as a glob in quotes or as names with commas"
        )
    return sorted(
        found,
        key=lambda x: (_NUMBER.sub("0", str(x).lower()), [*map(float, _NUMBER.findall(x.stem))]),
    )


def _phases_alone(table: Table) -> list[tuple[Column, Column]]:
    """Pair each column of phases with an amplitude of 1, if the table has no amplitudes."""
    phases = [
        x
        for x in table.columns
        if x.role == "phase" or (x.role == "angle" and _REFLECTED.search(x.stem))
    ]
    roles = {x.role for x in table.columns if not _CONTROL.search(x.name)}
    if not phases or roles & {"magnitude", "level", "re", "im"}:
        raise table.error(
            None, "the header must name amplitude (or amplitude_db) and phase_deg, or re and im"
        )
    warn(f"{table.path} holds phases alone, so each state's amplitude is taken as 1")
    # Off is state 0, wherever its column stands.
    phases.sort(key=lambda x: "on" in x.stem.split("_"))
    ones = ["1"] * len(table.lines)
    return [(replace(x, role="magnitude", unit="amplitude", cells=ones), x) for x in phases]


def _reflections(table: Table) -> list[tuple[Column, np.ndarray]]:
    """Each pair of columns, or each column of phases, as complex numbers."""
    pairs = [(table.columns[i], table.columns[j]) for i, j in pairs_of(table.columns)]
    pairs = [(a, b) for a, b in pairs if not (a.stem or a.number)] or pairs
    parts = [(a, b, table.real(a), table.real(b)) for a, b in pairs or _phases_alone(table)]
    with located(table.path):
        return [(x[0], joined(*x)) for x in parts]


def _frequencies(table: Table, carrier: float | None) -> np.ndarray | None:
    """Each row's, in GHz. A constant column with no unit is ignored."""
    column = next((x for x in table.columns if x.role == "frequency"), None)
    if column is None or (len({*column.cells}) == 1 and "hz" not in column.name):
        return None
    values = table.real(column)
    with located(table.path):
        return in_ghz(column.title, values, carrier)


def _from_table(table: Table, carrier: float | None) -> tuple[Curves, tuple[float, ...]]:
    """The states, a row or a pair of columns each; and their controls, if a column has them."""
    found, ghz = _reflections(table), _frequencies(table, carrier)
    labelled = (x.cells for name in _LABELS for x in table.columns if x.name == name)
    labels = [x.lower() for x in next(labelled, ())]
    if len(found) > 1:
        first = [x for x, _ in found]
        is_ports = len({x.stem for x in first if re.fullmatch(r"s\d\d", x.stem)}) > 1
        is_twice = len({(x.stem, x.number) for x in first}) < len(first)
        if labels or is_twice or is_ports or (ghz is None and len(table.lines) > 1):
            titles = listed(x.title for x in first)
            raise table.error(None, f"several reflections stand in each row ({titles}); keep one")
        if all(x.number for x in first):
            found = [found[i] for i in in_order([x.number for x in first], "states")]
        return [(x.title, ghz, values) for x, values in found], ()
    # A column that only counts the rows does not name states.
    if not labels or (ghz is not None and len({*labels}) == len(labels) > len({*ghz}) > 1):
        labels = list(map(str, range(len(table.lines)) if ghz is None else occurrence(ghz)))
    names = list(dict.fromkeys(labels))
    if ghz is None and len(names) < len(labels):
        raise table.error(None, "the states have duplicates; list each once, or add freq_ghz")
    if all(re.fullmatch(r"\d+([.,]0+)?", x) for x in names):
        digits = [re.split("[.,]", x)[0] for x in names]
        numbers = [int(x, 2 if {*"".join(digits)} <= {"0", "1"} else 10) for x in digits]
        if sorted(numbers) not in ([*range(len(names))], [*range(1, len(names) + 1)]):
            raise table.error(None, "the states have duplicates or gaps; number them 0, 1, ...")
        names = [names[i] for i in np.argsort(numbers)]
    rows = [np.flatnonzero(np.array(labels) == name) for name in names[: limits.STATES + 1]]
    curves = [
        (name, None if ghz is None else ghz[own], found[0][1][own])
        for name, own in zip(names, rows, strict=False)
    ]
    for column in (x for x in table.columns if _CONTROL.search(x.name)):
        parsed = (reading(column.cells[own[0]])[0] for own in rows)
        controls = tuple(x.real for x in parsed if x is not None and cmath.isfinite(x))
        if len({*controls}) == len(rows):
            return curves, controls
    return curves, ()


def _at_carrier(ghz: np.ndarray, values: np.ndarray, carrier: float | None) -> complex:
    """Between two frequencies, amplitude and phase are each interpolated."""
    ghz, values = np.sort(ghz), values[ghz.argsort()]
    if not np.diff(ghz).all():
        raise InputError("it lists a state twice at one frequency; keep one row of each")
    if len(ghz) == 1:
        # A cell's response hardly changes within half a percent.
        if carrier and abs(ghz[0] - carrier) > 0.005 * carrier:
            warn(f"the states were measured at {ghz[0]:g} GHz, not at the carrier, {carrier:g} GHz")
        return complex(values[0])
    if not carrier or not ghz[0] - 1e-6 * carrier <= carrier <= ghz[-1] + 1e-6 * carrier:
        mend = f", not the carrier of {carrier:g} GHz; check" if carrier else "; add"
        raise InputError(f"it covers {ghz[0]:g} to {ghz[-1]:g} GHz{mend} --frequency-ghz")
    phases = np.unwrap(np.angle(values))
    above = np.searchsorted(ghz, carrier).clip(1, len(ghz) - 1)
    turn = np.degrees(abs(phases[above] - phases[above - 1]))
    if turn > 90 and abs(ghz - carrier).min() > 1e-6 * carrier:
        warn(f"a state turns by {turn:.0f} degrees around the carrier; measure in finer steps")
    return cmath.rect(*(float(np.interp(carrier, ghz, x)) for x in (abs(values), phases)))


def load_states(path: AnyPath | Sequence[AnyPath], frequency_ghz: float | None = None) -> States:
    """States count from 0: down a table's rows or by its ``state`` column, or file by file.

    ``path`` is a table or an array of coefficients; or Touchstone files, as a folder, a glob, a
    list or names with commas between. Values over frequency are taken at ``frequency_ghz``.
    """
    files = _files_of(path)
    controls: tuple[float, ...] = ()
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else listed(files)
    if len(files) == 1 and reader_of(existing(files[0])):
        if (data := opened(files[0]).complex(("states",))).squeeze().ndim > 1:
            raise InputError(f"{name} is {sides(data)}; save one coefficient for each state")
        curves: Curves = [(str(i), None, x) for i, x in enumerate(data.reshape(-1, 1))]
    elif len(files) == 1 and not _is_touchstone(files[0]):
        curves, controls = _from_table(read_table(files[0]), frequency_ghz)
    elif 2 <= len(files) <= limits.STATES and all(map(_is_touchstone, files)):
        curves = [(x.name, *read_touchstone(x)) for x in files]
        # The one number in which the names differ is a control, as in cell_7.5V.s1p.
        numbers = zip(*([*map(float, _NUMBER.findall(x.stem))] for x in files), strict=False)
        varying = [x for x in numbers if len({*x}) > 1]
        controls = varying[0] if len(varying) == 1 and len({*varying[0]}) == len(files) else ()
    else:
        raise InputError(
            f"{name} is not 2 to {limits.STATES} Touchstone files, and each holds one state; "
            "give a folder, a glob in quotes, or names with commas, as in off.s1p,on.s1p"
        )
    with located(name):
        values = [
            complex(x[0]) if ghz is None else _at_carrier(ghz, x, frequency_ghz)
            for _, ghz, x in curves
        ]
        if not frequency_ghz and len({ghz[0] for _, ghz, _ in curves if ghz is not None}) > 1:
            raise InputError("its states are at different frequencies; measure all at one")
        states = States(tuple(values), controls)
    each = (
        f"{x[0]} = {abs(z):.3g} at {np.angle(z, deg=True):.1f} deg"
        for x, z in zip(curves, values, strict=True)
    )
    report(name, f"{len(values)} states", listed(each))
    return states


def as_states(states: Any, frequency_ghz: float | None = None) -> States:
    """From coefficients, or from anything that ``load_states`` reads."""
    parts = states if isinstance(states, list | tuple) and states else [states]
    if all(isinstance(x, os.PathLike) or (isinstance(x, str) and number(x) is None) for x in parts):
        return load_states(states, frequency_ghz)
    return States.of(states)
