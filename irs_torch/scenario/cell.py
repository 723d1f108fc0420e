"""Several users who are served at once (docs/links/users.md)."""

from dataclasses import dataclass

# The columns of a table.
RATES = ("sum_rate", "min_rate", "net_rate", "rate_gap")


@dataclass(frozen=True)
class Cell:
    """``power`` is the total over the noise, for channels as the prior draws them.

    ``power_db`` is the same in the user's own units.
    """

    users: int
    goal: str
    power: float
    power_db: float
