"""A unit cell's reflection over frequency, from a Touchstone file."""

import io
import re
from pathlib import Path

import numpy as np

from irs_torch.core.errors import InputError, warn
from irs_torch.io.files import check_entries, parsing
from irs_torch.io.formats.encoding import read_text


def is_touchstone(path: Path) -> bool:
    return bool(re.fullmatch(r"\.(s\d{1,2}p|ts)", path.suffix.lower()))


def _cleaned(text: str) -> str:
    """With decimal points, and without title rows above the option line."""
    first = re.search(r"(?im)^\s*(#|\[version)", text)
    lines = text[first.start() if first else 0 :].split("\n")
    return "\n".join(re.sub(r"(?<=\d),(?=\d)", ".", line.partition("!")[0]) for line in lines)


def read_touchstone(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in GHz, and S11 at each."""
    try:
        # Not skrf.Network, which first tries to unpickle its file.
        from skrf.io.touchstone import Touchstone
    except ImportError:
        raise InputError(
            f"{path} is a Touchstone file, which needs scikit-rf; "
            "run pip install 'irs-torch[touchstone]'"
        ) from None
    text = _cleaned(read_text(path))
    check_entries(path, sum(map(text.count, " \t\n")))
    if not re.search(r"(?m)^\s*#", text):
        raise InputError(f"{path} does not give its units; add a line such as # GHz S DB R 50")
    file = io.StringIO(text)
    file.name = path.name
    with parsing(path, "Touchstone file"):
        hertz, s = Touchstone(file).get_sparameter_arrays()
        if not len(hertz) or not (np.isfinite(s).all() and np.isfinite(hertz).all()):
            raise ValueError
    if s.shape[1] > 1:
        warn(f"{path} has {s.shape[1]} ports, and its S11 is taken as the reflection")
    return hertz / 1e9, s[:, 0, 0]
