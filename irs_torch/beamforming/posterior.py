"""Draws of sets of users, from a posterior that holds each user on their own."""

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError
from irs_torch.model.tensors import stream
from irs_torch.scenario.posterior import Posterior

# A set gets as many draws as so many entries allow, within these limits.
_ENTRIES, _FEWEST, _MOST = 2**17, 8, 48
_BLOCK = 2**23

# Channels (sets, draws, users, antennas, elements), and their direct paths.
Sets = tuple[Tensor, Tensor]


def in_sets(channel: Tensor, direct: Tensor, users: int) -> Sets:
    """Draws (T, draws, ..., elements) of T measurements; each run of ``users`` is a set."""
    shape = len(channel) // users, users, channel.shape[1], -1
    h, d = channel.reshape(*shape, channel.shape[-1]), direct.reshape(shape)
    return h.transpose(1, 2), d.transpose(1, 2)


def draws_of(found: Posterior, users: int, purpose: str) -> Sets:
    """An estimator that knows nothing of its error has its fit as the one draw."""
    channel, direct = found.mean()
    point = in_sets(channel[:, None], direct[:, None], users)
    if found.is_point:
        return point
    count = max(_FEWEST, min(_MOST, _ENTRIES // point[0][0].numel()))
    if count * point[0].numel() > limits.DRAWN_ENTRIES:
        most = limits.DRAWN_ENTRIES // (count * point[0][0].numel())
        raise InputError(f"so many draws do not fit one batch; estimate {most} sets at a time")
    h, d = (x.new_empty(len(x), count, *x.shape[2:]) for x in point)
    generator = stream(0, purpose)
    for slots in torch.arange(count).split(max(1, _BLOCK // point[0].numel())):
        drawn = in_sets(*found.draw(len(slots), generator), users)
        # Measurements may share random numbers; shifting the slots decorrelates the users' errors.
        for user in range(users):
            for whole, part in zip((h, d), drawn, strict=True):
                whole[:, (slots + user) % count, user] = part[:, :, user]
    return h, d
