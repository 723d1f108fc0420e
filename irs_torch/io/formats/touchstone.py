"""A unit cell's reflection over frequency, from a Touchstone file."""

import importlib
import io
import re
from itertools import chain
from pathlib import Path

import numpy as np

from irs_torch.core.errors import InputError, optional, warn
from irs_torch.io.files import check_entries, parsing
from irs_torch.io.formats.encoding import read_text

# The option line's fields, each with its default first.
_OPTIONS = (["ghz", "mhz", "khz", "hz"], ["s", "y", "z", "h", "g"], ["ma", "db", "ri"])


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d{1,2}p|ts)", path.suffix.lower()))


def _option_line(path: Path, line: str) -> tuple[str, str]:
    """With all its fields, in the order that scikit-rf needs; and the kind of its parameters."""
    resistance = re.search(r"\br((?:\s+[-+.\d]\S*)+)", line := line.lower())
    words = line.replace(resistance[0] if resistance else "#", " ").replace("#", " ").split()
    fields = [[x for x in words if x in options] or options[:1] for options in _OPTIONS]
    if set(words) - set(chain(*_OPTIONS)) or any(len(x) > 1 for x in fields):
        raise InputError(f"{path} has an unclear option line; write it as # GHz S DB R 50")
    unit, kind, form = (x[0] for x in fields)
    return f"# {unit} s {form} r {resistance[1] if resistance else 50}", kind


def _cleaned(text: str) -> str:
    """With decimal points, and without title rows above the option line."""
    first = re.search(r"(?im)^\s*(#|\[version)", text)
    lines = text[first.start() if first else 0 :].split("\n")
    return "\n".join(re.sub(r"(?<=\d),(?=\d)", ".", line.partition("!")[0]) for line in lines)


def read_touchstone(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in GHz, and S11 at each."""
    # Not skrf.Network, which first tries to unpickle its file.
    reader = optional("skrf.io.touchstone", "touchstone", f"{path}, a Touchstone file,")
    text = _cleaned(read_text(path))
    check_entries(path, sum(map(text.count, " \t\n")))
    if not (options := re.search(r"(?m)^\s*#.*", text)):
        raise InputError(f"{path} does not give its units; add a line such as # GHz S DB R 50")
    line, kind = _option_line(path, options[0])
    # Version 1 normalises its parameters to the reference, which scikit-rf undoes only for Z.
    is_normalised = kind != "s" and not re.search(r"(?i)\[version", text)
    line = line if is_normalised else line.replace(" s ", f" {kind} ")
    file = io.StringIO(text.replace(options[0], f"\n{line}", 1))
    file.name = path.name
    with parsing(path, "Touchstone file"):
        hertz, s = reader.Touchstone(file).get_sparameter_arrays()
        if is_normalised:
            s = getattr(importlib.import_module("skrf.network"), f"{kind}2s")(s, 1)
        if not len(hertz) or not (np.isfinite(s).all() and np.isfinite(hertz).all()):
            raise ValueError
    if s.shape[1] > 1:
        warn(f"{path} has {s.shape[1]} ports, and its S11 is taken as the reflection")
    return hertz / 1e9, s[:, 0, 0]
