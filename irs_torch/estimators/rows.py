"""A measurement as rows of readings, some of which may be lost or repeated.

A row is one snapshot on one antenna and subcarrier. Here readings are (T, rows, pilots), with one
row where nothing is shared, and a lost one is NaN.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators.decisions import completed
from irs_torch.estimators.interface import Estimator, Fit, Problem, batch_size
from irs_torch.physics.propagation.link import NO_LINK
from irs_torch.utils.tensors import nanmean

Kind = Callable[[Problem], Estimator]
# The rounds of EM for readings that only some rows have lost.
_FILLS = 4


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
        group = rows.unique(dim=0, return_inverse=True)[1]
        every, first = torch.arange(len(rows)).to(group), group.new_zeros(int(group.max()) + 1)
        self.first, order = first.scatter_reduce(0, group, every, "amin", include_self=False).sort()
        self.index = order.argsort()[group]

    def total(self, x: Tensor) -> Tensor:
        """(..., pilots) summed over each setting's repeats."""
        return x.new_zeros(*x.shape[:-1], len(self.first)).index_add(-1, self.index, x)


class WithGaps:
    """Wraps an estimator that needs whole rows of complex readings.

    A pilot that all rows have lost is left out of the pattern; other gaps are filled in by EM.
    """

    def __init__(self, known: Problem, kind: Kind) -> None:
        self.known, self._kind, self._whole = known, kind, kind(known)

    def _kept(self, y: Tensor, is_kept: Tensor) -> Fit:
        known, kept = self.known, y[..., is_kept]
        fewer = replace(known, W=known.W[:, is_kept])
        estimator = self._whole if is_kept.all() else self._kind(fewer)
        is_hole = kept.isnan() & ~kept.isnan().all(-1, keepdim=True)
        found = estimator(nanmean(kept).where(is_hole, kept))
        for _ in range(_FILLS * bool(is_hole.any())):
            found = estimator(found.field.where(is_hole, kept))
        return replace(found, field=known.physics.fields(found.mean(), known.settings))

    def __call__(self, y: Tensor) -> Fit:
        if (y.isnan().any(-1) == y.isnan().all(-1)).all():
            return self._whole(y)
        return Fit.placed((i, self._kept(y[i], is_kept)) for i, is_kept in by_pilots(as_rows(y)))


class EachAlone:
    """Runs a linear estimator on each row alone; only the reflection is chosen for all rows."""

    def __init__(self, known: Problem, kind: Kind) -> None:
        self.known = known
        self._single = WithGaps(known.with_physics(link=NO_LINK, calibration=None), kind)

    def __call__(self, y: Tensor) -> Fit:
        parts = y.flatten(0, 1).split(batch_size(self.known.W.shape))
        flat = Fit.joined(list(map(self._single, parts)))
        log_nfa = flat.log_false_alarms.view(y.shape[:2]).masked_fill(y.isnan().all(2), math.nan)
        channel, typical = flat.channel.unflatten(0, y.shape[:2]), log_nfa.nanmedian(1).values
        return completed(self.known, y, channel, log_false_alarms=typical.nan_to_num(0))
