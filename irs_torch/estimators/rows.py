"""A measurement as rows of readings, and what every estimator of complex readings does last.

A row is one snapshot on one antenna and subcarrier. Here readings are (T, rows, pilots), with one
row where nothing is shared, and a lost one is NaN.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from irs_torch.estimators.interface import Fit, Knowledge
from irs_torch.model.tensors import filled, power


def as_rows(y: Tensor) -> Tensor:
    return y if y.ndim > 2 else y[:, None]


def without_rows(known: Knowledge, fit: Fit) -> Fit:
    """With no axis of rows, if the link has none."""
    names = () if known.link else ("channel", "direct", "gains", "field")
    return fit._replace(**{name: getattr(fit, name)[:, 0] for name in names})


def by_pilots(y: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The indices of measurements that have read the same pilots, and which pilots those are.

    One that has lost them all is taken to have read zeros.
    """
    is_read = ~y.isnan().all(1)
    masks, groups = (is_read | ~is_read.any(1, keepdim=True)).unique(dim=0, return_inverse=True)
    return (((groups == group).nonzero()[:, 0], mask) for group, mask in enumerate(masks))


def completed(known: Knowledge, y: Tensor, channel: Tensor, direct: Tensor | None = None) -> Fit:
    """The fit of complex readings, but for its paths and NFA, from the perfect surface's channel.

    Without ``direct``, the direct paths are those that fit best.
    """
    is_lost, reflected = y.isnan(), channel @ known.W.conj()
    direct = known.receiver.direct_beside(y, reflected) if direct is None else direct
    field = direct[..., None] + reflected
    total = power(known.receiver.project(filled(y.detach()))).sum((1, 2))
    left = power((y - field).detach()).nansum((1, 2))
    explained = torch.where(total > 1e-28 * left, 1 - left / total, 0).clamp(min=0)
    channel, is_unread = known.physics.physical(channel), is_lost.all(2, keepdim=True)
    used = channel * ~is_unread if is_unread.any() else channel
    reflection = known.goal.ideal(used, direct).view(len(y), channel.shape[2])
    places = total.new_zeros(len(y), 0, known.belief.waves.dims + len(known.link.angle_axes))
    return Fit(channel, direct, places, y[..., :0], reflection, field, explained, 0 * explained)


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
