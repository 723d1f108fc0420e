"""The multi-user downlink through a surface: its rates, its precoder, and draws of its channels.

With the reflection r, user k has the channel g_k = d_k + H_k r, and with the precoder F the rate

    R_k = log2(1 + |g_k f_k|^2 / (1 + sum_{j != k} |g_k f_j|^2))

The noise and the total power |F|^2 are 1 here, since the channels carry their ratio. The goal is
sum_k w_k R_k or min_k R_k / w_k, as a mean over draws of the channels.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from irs_torch.physics.posterior import Posterior
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, whole
from irs_torch.utils.tensors import power, stream

# The goal is halved where avoided users get this many times less power than the served ones.
LEAKAGE = 100.0
_TINY = 1e-150
# A set gets as many draws as so many entries allow, within these limits.
_ENTRIES, _FEWEST, _MOST = 2**17, 8, 48
_BLOCK = 2**23

# Channels (sets, draws, users, antennas, elements), and their direct paths.
Sets = tuple[Tensor, Tensor]


def check_downlink(users: int, antennas: int, elements: int) -> None:
    whole("users", users, 1, limits.USERS)
    whole("antennas, for a precoder,", antennas, 1, limits.SERVING_ANTENNAS)
    if users * antennas * elements > limits.DOWNLINK_ENTRIES:
        raise InputError(
            f"users x antennas x elements is past the limit of {limits.DOWNLINK_ENTRIES}; "
            "serve fewer users at once"
        )


def exact_fields(channel: Tensor, direct: Tensor, reflection: Tensor) -> Tensor:
    """g (T, draws, users, antennas) in double precision, for one reflection (T, elements) a set."""
    return direct + (channel.flatten(1, 3) @ reflection[..., None]).view(direct.shape)


def gains(fields: Tensor, precoder: Tensor) -> Tensor:
    """|g_k f_j|^2 (..., draws, users, users), of g (..., draws, users, antennas)."""
    return power(fields.flatten(-3, -2) @ precoder).unflatten(-2, fields.shape[-3:-1])


def rates(received: Tensor) -> Tensor:
    """Each user's (..., users) in bit/s/Hz, from ``gains``."""
    others = 1 - torch.eye(received.shape[-1]).to(received)
    sinr = received.diagonal(dim1=-2, dim2=-1) / (1 + (received * others).sum(-1))
    return sinr.log1p() / math.log(2)


def precoder_of(fields: Tensor, aims: Tensor, care: Tensor, shares: Tensor) -> Tensor:
    """F (..., antennas, users), with f_k along (I + sum_j care_j C_j)^-1 C_k aim_k, C = E g^H g.

    Every best precoder for known channels has this form, whatever the aims (Bjornson, Bengtsson and
    Ottersten, IEEE Signal Process. Mag. 31, 2014). Its nulls follow the reflection, so the search
    stays well conditioned at any SNR. Column k has the power ``shares[k]``.
    """
    draws, users, antennas = fields.shape[-3:]
    A = (fields * (care / draws).sqrt()[..., None, :, None]).flatten(-3, -2)
    along = (fields * aims[..., None, :, :]).sum(-1)
    mix = torch.diag_embed(along).flatten(-3, -2)
    # Past 140 dB, rounding would swallow the noise, and twin users would make this singular.
    noise = 1 + 1e-14 * power(A.detach()).sum((-2, -1), keepdim=True)
    identity = noise * torch.eye(min(draws * users, antennas)).to(A)
    if draws * users <= antennas:
        beams = A.mH @ torch.linalg.solve_ex(identity + A @ A.mH, mix)[0]
    else:
        beams = torch.linalg.solve_ex(identity + A.mH @ A, A.mH @ mix)[0]
    return beams * ((shares + _TINY) / (power(beams).sum(-2) + _TINY)).sqrt()[..., None, :]


@dataclass(frozen=True)
class Downlink:
    """T sets of users: ``channel`` (T, draws, users, antennas, elements), and its ``direct`` paths.

    A user of weight 0 in ``weights`` (T, users) is not served. ``avoided`` (users,) marks those
    of them whom the signal should not reach.
    """

    channel: Tensor
    direct: Tensor
    goal: str
    weights: Tensor
    avoided: Tensor

    @cached_property
    def _single(self) -> tuple[Tensor, Tensor]:
        """The channel in single precision, laid out so that no product copies it; its scale."""
        by_element = self.channel.flatten(1, 3).mT
        scale = torch.view_as_real(self.channel).abs().flatten(1).amax(1)[:, None, None] + _TINY
        return (by_element / scale).to(torch.complex64).contiguous(), scale

    def __getitem__(self, sets: Tensor | slice) -> "Downlink":
        picked = {name: getattr(self, name)[sets] for name in ("channel", "direct", "weights")}
        return replace(self, **picked)

    def fields(self, reflections: Tensor) -> Tensor:
        """g (T, B, draws, users, antennas) for reflections (T, B, elements), to 7 digits."""
        channel, scale = self._single
        reflected = (reflections.to(channel) @ channel).to(self.direct) * scale
        return self.direct[:, None] + reflected.unflatten(2, self.direct.shape[1:])

    def value(self, fields: Tensor, precoder: Tensor, sharpness: float = math.inf) -> Tensor:
        """The goal (T, B). A finite ``sharpness`` p smooths the minimum to a mean of order -p."""
        received = gains(fields, precoder)
        each, weights = rates(received), self.weights[:, None, None]
        if self.goal == "sum_rate":
            total = (weights * each).sum(-1)
        else:
            logs = (each.clamp(min=_TINY).log() - weights.log()).where(weights > 0, math.inf)
            soft = sharpness < math.inf
            total = (
                -(-sharpness * logs).logsumexp(-1) / sharpness if soft else logs.amin(-1)
            ).exp()
        if not self.avoided.any():
            return total.mean(-1)
        leaked = received[..., self.avoided, :].sum((-3, -2, -1))
        wanted = received.diagonal(dim1=-2, dim2=-1).sum((-2, -1))
        return total.mean(-1) / (1 + LEAKAGE * leaked / wanted.clamp(min=_TINY))


def in_sets(channel: Tensor, direct: Tensor, users: int) -> Sets:
    """Draws (T, draws, ..., elements) of T measurements; each run of ``users`` is a set."""
    shape = len(channel) // users, users, channel.shape[1], -1
    h, d = channel.reshape(*shape, channel.shape[-1]), direct.reshape(shape)
    return h.transpose(1, 2), d.transpose(1, 2)


def draws_of(found: Posterior, users: int, purpose: str) -> Sets:
    """Posterior draws, grouped into sets of users. A point estimate is its own one draw."""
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
        # Users may share random numbers, so each one's draws are rotated by its index.
        for user in range(users):
            for every, part in zip((h, d), drawn, strict=True):
                every[:, (slots + user) % count, user] = part[:, :, user]
    return h, d
