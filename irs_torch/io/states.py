"""A surface's measured states, from a table."""

import cmath
import math

from irs_torch.core.errors import InputError
from irs_torch.io.files import AnyPath
from irs_torch.io.text import read_table
from irs_torch.model.states import States

_AMPLITUDES = ("amplitude", "amplitude_db", "magnitude", "magnitude_db")
_PHASES = ("phase_deg", "phase_degrees", "phase_rad", "phase_radians", "phase")
_INDICES = ("state", "index")


def load_states(path: AnyPath, frequency_ghz: float | None = None) -> States:
    """One row a state: ``amplitude`` or ``amplitude_db``, and ``phase_deg`` or ``phase_rad``.

    States count from 0 down the rows, unless a ``state`` column numbers them from 0.
    """
    table = read_table(path)
    top, names = table.header((*_AMPLITUDES, *_PHASES, *_INDICES))
    amplitude, phase, index = (
        next((name for name in group if name in names), "")
        for group in (_AMPLITUDES, _PHASES, _INDICES)
    )
    if not amplitude or not phase:
        raise table.error(top, "the header must name amplitude (or amplitude_db) and phase_deg")
    records = list(table.records(top, names))
    rows = [[table.real(line, k, row[k]) for k in (amplitude, phase)] for line, row in records]
    # A bare "phase" is in degrees if radians cannot explain it.
    if phase == "phase" and rows and max(abs(angle) for _, angle in rows) <= 2 * math.pi + 0.01:
        raise table.error(top, "the unit of phase is unclear; name it phase_deg or phase_rad")
    values = []
    for (line, _), (size, angle) in zip(records, rows, strict=True):
        size = 10 ** (min(size, 100) / 20) if amplitude.endswith("_db") else size
        if size < 0:
            raise table.error(
                line, "the amplitude is negative; if it is in dB, name it amplitude_db"
            )
        values.append(cmath.rect(size, angle if "rad" in phase else math.radians(angle)))
    labels = [row[index] for _, row in records] if index else []
    if labels and all(label.isdecimal() for label in labels):
        is_binary = all(set(label) <= {"0", "1"} for label in labels)
        order = [int(label, 2 if is_binary else 10) for label in labels]
        if sorted(order) not in (list(range(len(order))), list(range(1, len(order) + 1))):
            raise table.error(top, f"{index} has duplicates or gaps; number the states 0, 1, ...")
        values = [values[order.index(i)] for i in sorted(order)]
    try:
        return States(tuple(values))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
