"""A run's log: its ``head`` of settings, its ``rows``, and the ``journal`` that keeps it whole.

``record`` feeds it during a run, and ``replay`` finds its goal's setting from one.
"""

from irs_torch.lab.log.head import entries_of, settings_of, with_settings
from irs_torch.lab.log.rows import LogFile, own_title, state_indices, whole_rows

__all__ = [
    "LogFile",
    "entries_of",
    "own_title",
    "settings_of",
    "state_indices",
    "whole_rows",
    "with_settings",
]
