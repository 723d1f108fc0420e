"""Every estimator's last steps: from a channel to a ``Fit``, and its expected error and loss."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.estimators.interface import NOTHING, PER_ROW, Fit, Problem
from irs_torch.physics.forward import Draws
from irs_torch.physics.posterior import DRAWS, SHARED_DRAWS
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils.tensors import (
    COMPLEX,
    decibels,
    filled,
    nanmean,
    phasor,
    power,
    squared,
    stream,
)

# The most entries in the draws for one batch.
_DRAWN = 2**23
# A pattern is blind to a path of which it reads less than this share of the mean power.
_BLIND = 0.15


def variation(y: Tensor, receiver: Receiver) -> Tensor:
    """The energy (T,) of the readings, NaNs aside, less what a direct path alone explains."""
    values = receiver.likelihood.values(y)
    mean = nanmean(values)
    constant = mean - receiver.likelihood.origin(mean) * (not receiver.direct)
    return squared(values - constant).flatten(1).nansum(1)


def explained_share(known: Problem, y: Tensor, field: Tensor) -> Tensor:
    """The share (T,) of the readings' variation that the field explains."""
    total = variation(y, known.receiver)
    residual = known.receiver.residual(y, field).square().flatten(1).nansum(1)
    varies = total > 1e-28 * squared(y).flatten(1).nansum(1)
    return (1 - residual / total).where(varies, 0).clamp(min=0)


def completed(
    known: Problem,
    y: Tensor,
    channel: Tensor,
    direct: Tensor | None = None,
    modes: tuple[Tensor, Tensor, Tensor] | None = None,
    **given: Any,
) -> Fit:
    """From readings (T, rows, pilots) and the perfect surface's channel (T, rows, elements).

    Without ``direct``, the direct paths are those that fit best. The setting of a single row
    serves all its ``modes``: their channels (T, M, elements), direct paths and weights. ``given``
    are further fields of the fit; those of ``PER_ROW`` have an axis of rows too.
    """
    reflected, physical = channel @ known.W.conj(), known.physics.physical
    direct = known.receiver.direct_beside(y, reflected) if direct is None else direct
    field, channel = given.get("field", direct[..., None] + reflected), physical(channel)
    if modes and not known.link:
        start, in_db = (channel[:, 0], direct[:, 0]), known.receiver.hidden_phases > 0
        reflection = known.goal.hedged(start, (physical(modes[0]), modes[1]), modes[2], in_db)
    else:
        is_unread = y.isnan().all(2, keepdim=True)
        read = channel * ~is_unread if is_unread.any() else channel
        reflection = known.goal.ideal(read, direct).view(len(y), channel.shape[2])
    share = explained_share(known, y.detach(), field.detach())
    params = share.new_zeros(len(y), 0, known.assumed.waves.dims + len(known.link.angle_axes))
    fit = Fit(channel, direct, reflection, field, share, 0 * share, params, channel[..., :0])
    fields = (fit.tensors | given).items()
    return Fit(**{k: x[:, 0] if k in PER_ROW and not known.link else x for k, x in fields})


def drawn_directs(
    known: Problem, y: Tensor, channels: Tensor, generator: torch.Generator | None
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


def nearest_alike(known: Problem, channel: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Of the channels that the readings cannot tell from ``channel`` (T, ..., elements), the
    nearest to ``truth``; and whether (T,) that is its conjugate.
    """
    match = (channel.conj() * truth).sum(-1)
    is_mirrored = torch.zeros(len(match), dtype=torch.bool, device=match.device)
    if known.assumed.waves.is_plane and known.receiver.mirrors(known.W):
        other = (channel * truth).sum(-1)
        is_mirrored = (other.abs() - match.abs()).view(len(match), -1).sum(1) > 0
        flip = is_mirrored.view(-1, *[1] * (match.ndim - 1))
        channel = torch.where(flip[..., None], channel.conj(), channel)
        match = other.where(flip, match)
    return channel * known.receiver.turn(match)[..., None], is_mirrored


def expected_error_db(known: Problem, channel: Tensor, draws: Tensor) -> Tensor:
    """The NMSE (T,) of channels (T, ..., elements) over draws (T, S, ..., elements)."""
    truth = draws.flatten(0, 1)
    near = nearest_alike(known, channel[:, None].expand_as(draws).flatten(0, 1), truth)[0]
    error, size = (power(x).reshape(len(draws), -1).sum(1) for x in (near.sub_(truth), truth))
    return decibels((error / size).nan_to_num(1, 1))


def _with_unseen(known: Problem, draws: Draws) -> Draws:
    """Add a strong random path to each draw, but only if the pattern is blind to that path."""
    (channels, directs), waves, generator = draws, known.assumed.waves, stream(0, "unseen")
    low, high = channels.real.new_tensor(waves.ranges).T
    uniform = torch.rand(channels.shape[1], len(low) + 1, generator=generator).to(low)
    paths = waves.response(torch.lerp(low, high, uniform[:, 1:]))
    read = power(known.receiver.project(paths @ known.W.conj())).mean(1)
    if not (is_blind := read < _BLIND * read.mean()).any():
        return draws
    gains = 2 * is_blind * phasor(2 * math.pi * uniform[:, 0])
    paths = gains[:, None] * known.physics.physical(paths)
    return channels + power(channels).mean(2, True).sqrt() * paths, directs


def scored(known: Problem, found: Fit) -> Fit:
    """If the fit has draws, add the expected loss and power of its setting, and defaults for the
    channel's error, the scatter and the outliers.

    An untrusted fit may underestimate the channel against the direct path, which makes the loss of
    any setting small. So its loss is also taken without that path, and the larger one counts.
    There, a draw of all zeros is replaced by a white channel.
    """
    if found.is_point:
        return found
    count = max(1, min(SHARED_DRAWS if known.link else DRAWS, _DRAWN // found.channel.numel()))
    draws, goal, setting = found.draw(count, stream(0, "posterior")), known.goal, found.reflection
    if not (known.link or known.assumed.learn):
        draws = _with_unseen(known, draws)
    if found.error_db is NOTHING:
        found = replace(found, error_db=expected_error_db(known, found.channel, draws[0]))
    loss = goal.regret_db(draws, setting)
    if len(rows := (~found.is_trusted).nonzero()[:, 0]):
        channels = draws[0][rows]
        white = torch.randn(channels.shape[1:], dtype=COMPLEX, generator=stream(0, "empty"))
        alone = channels.where(channels.any(-1, keepdim=True), white.to(channels))
        loss[rows] = loss[rows].maximum(goal.regret_db((alone, 0 * draws[1][rows]), setting[rows]))
    # With no paths, all of a channel counts as scatter.
    defaults = {"scatter": 1 + 0 * loss, "outliers": torch.zeros_like(found.field.real).bool()}
    power_db = goal.value_db(draws, setting[:, None]).mean(1)
    return replace(found, **{**defaults, **found.tensors, "loss_db": loss, "power_db": power_db})
