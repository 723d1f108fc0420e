"""Named tuples of tensors that share a leading axis: sets of paths, and hypotheses."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

Batch = TypeVar("Batch", bound=tuple[Tensor, ...])


def taken(batch: Batch, index: Tensor) -> Batch:
    kind: Any = type(batch)
    return kind(*(x[index] for x in batch))


def put(batch: Batch, index: Tensor, values: Batch) -> None:
    for x, new in zip(batch, values, strict=True):
        x[index] = new


def joined(batches: Sequence[Batch], width: int = 0) -> Batch:
    """For batches with ``params`` (B, L, dims) and ``gains`` (B, L).

    All get as many slots as the widest, or ``width``; added slots have no gain.
    """
    parts: list[Any] = list(batches)
    width = max(width, *(part.gains.shape[1] for part in parts))
    for index, part in enumerate(parts):
        gap = width - part.gains.shape[1]
        params = torch.cat([part.params, part.params[:, :1].expand(-1, gap, -1)], 1)
        parts[index] = part._replace(params=params, gains=pad(part.gains, (0, gap)))
    return type(parts[0])(*map(torch.cat, zip(*parts, strict=True)))


def ranks(owner: Tensor, score: Tensor) -> Tensor:
    """Each entry's rank among those of the same owner; 0 has the highest score."""
    order = score.argsort(descending=True, stable=True)
    order = order[owner[order].argsort(stable=True)]
    owners = owner[order]
    within = torch.arange(len(order), device=owner.device) - torch.searchsorted(owners, owners)
    return torch.empty_like(order).scatter_(0, order, within)
