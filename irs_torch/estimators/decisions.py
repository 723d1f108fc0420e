"""What a posterior's draws say of a channel estimate and of a setting."""

from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators.interface import Knowledge, Summary
from irs_torch.estimators.trust import TRUSTED
from irs_torch.model.tensors import COMPLEX, power, stream
from irs_torch.scenario.physics import Draws
from irs_torch.scenario.posterior import SHARED_DRAWS


def least_log_error(means: Tensor, draws: Tensor, importance: Tensor) -> Tensor:
    """Which (T,) of the means (T, H, n) has the least mean log error over draws (T, S, n).

    The draws have the weights ``importance`` (T, S).
    In dB, averaging a sharp hypothesis with a broad one costs more than it can gain.
    """
    cross = (means.conj() @ draws.mT).real
    sizes = power(draws).sum(-1)[:, None]
    errors = power(means).sum(-1)[..., None] + sizes - 2 * cross
    return (importance[:, None] * errors.clamp(min=1e-12 * sizes + 1e-300).log()).sum(-1).argmin(1)


def drawn_directs(
    known: Knowledge, y: Tensor, channels: Tensor, generator: torch.Generator | None
) -> Tensor:
    """A draw of the direct path (T, S, ...) for each of the channels (T, S, ..., elements).

    Given the channel, it is the mean of what that leaves of the complex readings y (T, ..., K),
    with 1 / K of the noise. Nulls between users are only as deep as this error allows.
    """
    receiver, pilots = known.receiver, y.shape[-1]
    rest = y[:, None] - channels @ known.W.conj()
    noise = power(receiver.project(rest)).sum(-1) / max(1, receiver.free(pilots))
    normal = torch.randn(noise.shape[1:], dtype=COMPLEX, generator=generator).to(rest)
    return receiver.direct_gain(rest) + (noise / pilots).sqrt() * normal * receiver.direct


def scored(known: Knowledge, found: Summary, draws: Draws) -> Summary:
    """With the expected loss and power of its setting.

    An untrusted fit may underestimate the channel against the direct path, which makes the loss of
    any setting small. So its loss is also taken without that path, and the larger one counts.
    """
    goal, setting = known.goal, found.fit.reflection
    loss = goal.regret_db(draws, setting)
    if len(rows := (found.fit.log_false_alarms >= TRUSTED).nonzero()[:, 0]):
        alone = draws[0][rows], 0 * draws[1][rows]
        loss[rows] = loss[rows].maximum(goal.regret_db(alone, setting[rows]))
    return replace(found, loss_db=loss, power_db=goal.value_db(draws, setting[:, None]).mean(1))


def link_scored(known: Knowledge, found: Summary, paths: Tensor | int = 0) -> Summary:
    """``scored`` for a link, with the share of scatter beside the channel of its ``paths``."""
    generator, sample = stream(0, "posterior"), found.sample
    assert sample

    def figures(draw: Draws) -> Tensor:
        one, h = scored(known, found, draw), draw[0][:, 0]
        total = power(h).sum((1, 2))
        return torch.stack([one.loss_db, one.power_db, power(h.sub_(paths)).sum((1, 2)), total])

    # One draw at a time, since each is as large as the channel.
    each = [figures(sample(1, generator)) for _ in range(SHARED_DRAWS)]
    loss_db, power_db, outside, total = torch.stack(each).mean(0)
    scatter = (outside / total).nan_to_num(0).clamp(max=1)
    return replace(found, loss_db=loss_db, power_db=power_db, scatter=scatter)
