"""Tables as plain text."""

import math
from collections.abc import Sequence


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def with_interval(value: float, low: float, high: float, form: str) -> str:
    """The value, and the wider side of its interval."""
    reach = max(high - value, value - low) if high > low else 0
    return f"{value:{form}}" + f" +-{reach:{form}}" * math.isfinite(value)
