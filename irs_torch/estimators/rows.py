"""A measurement as rows of readings, some of which may be lost or repeated.

A row is one snapshot on one antenna and subcarrier. Here readings are (T, rows, pilots), with one
row where nothing is shared, and a lost one is NaN.
"""

from collections.abc import Iterator

import torch
from torch import Tensor


def as_rows(y: Tensor) -> Tensor:
    return y if y.ndim > 2 else y[:, None]


def by_pilots(y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The indices of measurements that have read the same pilots, and which pilots those are.

    One that has lost them all is taken to have read zeros.
    """
    is_read = ~y.isnan().all(1)
    masks, groups = (is_read | ~is_read.any(1, keepdim=True)).unique(dim=0, return_inverse=True)
    return (((groups == group).nonzero()[:, 0], mask) for group, mask in enumerate(masks))


class Repeats:
    """``first`` (K,) lists the distinct pilots of W in order; ``index`` maps each pilot to one."""

    def __init__(self, W: Tensor) -> None:
        rows = torch.view_as_real(W.T.contiguous()).flatten(1) + 0.0
        group, turns = rows.unique(dim=0, return_inverse=True)[1], torch.arange(len(rows))
        turns = turns.to(group)
        first = turns.new_zeros(int(group.max()) + 1)
        self.first, order = first.scatter_reduce(0, group, turns, "amin", include_self=False).sort()
        self.index = order.argsort()[group]

    def total(self, x: Tensor) -> Tensor:
        """(..., pilots) summed over each setting's repeats."""
        return x.new_zeros(*x.shape[:-1], len(self.first)).index_add(-1, self.index, x)
