"""How much of a file of named arrays is read."""

import re
from pathlib import Path

from irs_torch.core import limits
from irs_torch.io.files import check_entries
from irs_torch.io.tables.titles import column_of

# Beside a named variable, smaller arrays are still read: they may number or complete it.
_SMALL = 2**20


class Allowance:
    """Counts a file's values against ``most``, before they are read."""

    def __init__(self, path: Path, variable: str | None = None, most: int | None = None) -> None:
        self.path, self.most, self.entries = path, most or limits.FILE_ENTRIES, 0
        self._wanted = set(re.split(r"[.+{]", variable)) if variable else None

    def passes_over(self, name: str, entries: int) -> bool:
        """Whether this array is large, and no part of the variable that was named."""
        if self._wanted is None or entries <= _SMALL:
            return False
        parts = name.split(".")
        stems = {column_of(x).stem for x in parts} & {x.lower() for x in self._wanted}
        return not (stems or self._wanted.intersection(parts))

    def take(self, entries: int) -> None:
        self.entries += entries
        check_entries(self.path, self.entries, self.most)
