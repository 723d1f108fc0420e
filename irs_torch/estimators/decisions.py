"""What a posterior's draws say of a channel estimate and of a setting."""

from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators.interface import Knowledge, Summary
from irs_torch.model.tensors import COMPLEX, filled, nanmean, power, squared, stream
from irs_torch.receivers.interface import Receiver
from irs_torch.scenario.physics import Draws
from irs_torch.scenario.posterior import SHARED_DRAWS


def variation(y: Tensor, receiver: Receiver) -> Tensor:
    """The energy (T,) of readings, NaNs aside, around the constant that says nothing of h."""
    values = receiver.likelihood.values(y)
    mean = nanmean(values)
    constant = mean - receiver.likelihood.origin(mean) * (not receiver.direct)
    return squared(values - constant).nansum(1)


def explained_share(known: Knowledge, y: Tensor, field: Tensor) -> Tensor:
    """The share (T,) of the variation of the readings, those that are NaN aside."""
    total = variation(y, known.receiver)
    residual = known.receiver.residual(y, field).square().nansum(1)
    varies = total > 1e-20 * squared(y).nansum(1)
    return (1 - residual / total).where(varies, 0).clamp(min=0)


def drawn_directs(
    known: Knowledge, y: Tensor, channels: Tensor, generator: torch.Generator | None
) -> Tensor:
    """A draw of the direct path (T, S, ...) for each of the channels (T, S, ..., elements).

    Given the channel, it is the mean of what that leaves of the complex readings y (T, ..., K),
    with 1 / K of the noise. Nulls between users are only as deep as this error allows.
    """
    receiver, pilots = known.receiver, y.shape[-1]
    rest = filled(y[:, None] - channels @ known.W.conj())
    noise = power(receiver.project(rest)).sum(-1) / max(1, receiver.free(pilots))
    normal = torch.randn(noise.shape[1:], dtype=COMPLEX, generator=generator).to(rest)
    return receiver.direct_gain(rest) + (noise / pilots).sqrt() * normal * receiver.direct


def nearest_alike(known: Knowledge, channel: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Of the channels that read as ``channel`` (T, ..., elements) does, the nearest to ``truth``;
    and whether (T,) that is its mirror image.
    """
    match = (channel.conj() * truth).sum(-1)
    is_mirrored = torch.zeros(len(match), dtype=torch.bool, device=match.device)
    if known.belief.waves.is_plane and known.receiver.mirrors(known.W):
        other = (channel * truth).sum(-1)
        is_mirrored = (other.abs() - match.abs()).view(len(match), -1).sum(1) > 0
        flip = is_mirrored.view(-1, *[1] * (match.ndim - 1))
        channel = torch.where(flip[..., None], channel.conj(), channel)
        match = other.where(flip, match)
    return channel * known.receiver.turn(match)[..., None], is_mirrored


def expected_error_db(known: Knowledge, channel: Tensor, draws: Tensor) -> Tensor:
    """The NMSE (T,) of channels (T, ..., elements) over draws (T, S, ..., elements)."""
    truth = draws.flatten(0, 1)
    near = nearest_alike(known, channel[:, None].expand_as(draws).flatten(0, 1), truth)[0]
    error, size = (power(x).reshape(len(draws), -1).sum(1) for x in (near.sub_(truth), truth))
    return 10 * (error / size).nan_to_num(1, 1).clamp(min=1e-30).log10()


def scored(known: Knowledge, found: Summary, draws: Draws) -> Summary:
    """With the expected loss and power of its setting, and its channel's error if it has none.

    An untrusted fit may underestimate the channel against the direct path, which makes the loss of
    any setting small. So its loss is also taken without that path, and the larger one counts. A
    fit that has found nothing at all knows no more than that the channel is white.
    """
    goal, setting = known.goal, found.fit.reflection
    loss = goal.regret_db(draws, setting)
    if len(rows := (~found.is_trusted).nonzero()[:, 0]):
        channels = draws[0][rows]
        white = torch.randn(channels.shape[1:], dtype=COMPLEX, generator=stream(0, "empty"))
        alone = channels.where(channels.any(-1, keepdim=True), white.to(channels))
        loss[rows] = loss[rows].maximum(goal.regret_db((alone, 0 * draws[1][rows]), setting[rows]))
    found = replace(found, loss_db=loss, power_db=goal.value_db(draws, setting[:, None]).mean(1))
    if found.error_db.numel():
        return found
    return replace(found, error_db=expected_error_db(known, found.fit.channel, draws[0]))


def link_scored(known: Knowledge, found: Summary, paths: Tensor | int = 0) -> Summary:
    """``scored`` for a link, with the share of scatter beside the channel of its ``paths``."""
    generator, sample = stream(0, "posterior"), found.sample
    assert sample

    def figures(draw: Draws) -> Tensor:
        one, h = scored(known, found, draw), draw[0][:, 0]
        total, outside = power(h).sum((1, 2)), power(h.sub_(paths)).sum((1, 2))
        return torch.stack([one.loss_db, one.power_db, 10 ** (one.error_db / 10), outside, total])

    # One draw at a time, since each is as large as the channel.
    each = [figures(sample(1, generator)) for _ in range(SHARED_DRAWS)]
    loss_db, power_db, error, outside, total = torch.stack(each).mean(0)
    scatter = (outside / total).nan_to_num(0).clamp(max=1)
    error_db = found.error_db if found.error_db.numel() else 10 * error.log10()
    return replace(found, loss_db=loss_db, power_db=power_db, error_db=error_db, scatter=scatter)
