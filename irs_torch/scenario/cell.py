"""Several users who are served at once (docs/links/users.md)."""

from dataclasses import dataclass

BLOCK_LENGTH = 1000
# The columns of a table.
RATES = ("sum_rate", "min_rate", "net_rate", "rate_gap")


@dataclass(frozen=True)
class Cell:
    """``power`` is the total over the noise, for channels as the prior draws them.

    ``power_db`` is the same in the user's own units. Channels hold for ``block_length`` symbols.
    """

    users: int
    goal: str
    power: float
    power_db: float
    block_length: int

    def data_share(self, pilots: int) -> float:
        """What is left of a block once each user has had a symbol under each setting."""
        return max(0.0, 1 - self.users * pilots / self.block_length)
