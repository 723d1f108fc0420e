"""The setting r for the data phase, which maximises the power |d + r . h|^2, and its expected loss.

For one row and free phases, r_m = sqrt(beta) exp(j (arg d - arg h_m)) (Wu and Zhang, IEEE Trans.
Wireless Commun. 18, 2019). Otherwise each round co-phases the rows under the last setting, and aims
at their sum. A group acts as one element, whose channel is the sum of its members'.

Under a posterior, a setting s loses E 10 log10(max_r |d + r . h|^2 / |d + s . h|^2), over the r
that the hardware has. With shared axes both powers are means over the rows.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.physics.forward import Draws, Physics
from irs_torch.physics.hardware import Hardware
from irs_torch.physics.posterior import DRAWS, Posterior
from irs_torch.utils.tensors import (
    CACHED,
    COMPLEX,
    REAL,
    TINY,
    decibels,
    per_block,
    phasor,
    power,
    unit,
)

# Common phases to try, times the number of states: with few states the choice matters most.
_TARGETS, _FEWEST_TARGETS = 64, 8
# Rows whose best settings are tried as starts, and the most rounds that follow.
_STARTS, _ROUNDS = 5, 12
# A rise in the log of the value below this may be rounding.
_NEGLIGIBLE = 1e-5


def aligned(channel: Tensor, hardware: Hardware) -> Tensor:
    """The coefficients r that make Re sum r h largest."""
    if hardware.groups:
        return hardware.spread(aligned(hardware.summed(channel), hardware.ungrouped))
    if (states := hardware.states) is None:
        return math.sqrt(hardware.beta) * unit(channel.conj())
    values = states.coefficients(channel.device)
    # The state nearest to a far point is the one with the largest projection on its direction.
    return values[states.nearest(1e4 * channel.sgn())]


def nearest(settings: Tensor, hardware: Hardware) -> Tensor:
    """Settings chosen in single precision, snapped to the hardware's exact values."""
    if hardware.states:
        return hardware.setting(hardware.command(settings.to(COMPLEX)))
    return aligned(settings.to(COMPLEX).conj(), hardware)


def _in_phase(channel: Tensor, direct: Tensor, hardware: Hardware, targets: int) -> Tensor:
    """Each row's own best setting aligns every element with one common phase. Try some."""
    if (states := hardware.states) is None:
        return aligned(channel * unit(direct).conj()[..., None], hardware)
    best, gain = torch.zeros_like(channel), torch.full_like(direct.real, -1)
    count = targets or max(_FEWEST_TARGETS, _TARGETS // len(states.values))
    turns = 2 * math.pi / count * torch.arange(count, device=channel.device, dtype=REAL)
    for part in turns.split(per_block(max(1, channel.numel()), CACHED)):
        target = direct.angle()[..., None] + part
        chosen = aligned(channel[..., None, :] * phasor(-target)[..., None], hardware)
        reached, index = power(direct[..., None] + (chosen @ channel[..., None])[..., 0]).max(-1)
        chosen = chosen.take_along_dim(index[..., None, None], -2)[..., 0, :]
        best, gain = chosen.where((reached > gain)[..., None], best), gain.maximum(reached)
    return best


def best_setting(
    channel: Tensor,
    direct: Tensor,
    hardware: Hardware,
    weights: Tensor | None = None,
    *,
    in_db: bool = False,
    targets: int = 0,
) -> Tensor:
    """Physical coefficients (T, elements) that raise the summed power of (T, rows, elements).

    With ``weights`` (T, rows), the rows are hypotheses, and the first is only the start. ``in_db``
    maximises their mean power in dB, where a miss costs much, so the setting hedges between them.
    ``targets`` is the number of common phases that a start tries.
    """
    channel, controls = hardware.summed(channel), hardware.ungrouped
    if weights is not None or channel.shape[1] == 1:
        starts = channel[:, :1], direct[:, :1]
    else:
        # Many rows are thinned, by a stride that shares no factor with any of the link's axes.
        strides = itertools.count(math.ceil(channel.shape[1] * channel.shape[2] / CACHED))
        stride = next(n for n in strides if math.gcd(n, channel.shape[1]) == 1)
        channel, direct = channel[:, ::stride], direct[:, ::stride]
        picks = torch.linspace(0, channel.shape[1] - 1, min(_STARTS, channel.shape[1])).long()
        strongest = power(channel).sum(-1).argmax(1)[:, None]
        picks = torch.cat([strongest, picks.to(strongest).expand(len(channel), -1)], 1)
        starts = channel.take_along_dim(picks[..., None], 1), direct.gather(1, picks)
    settings = _in_phase(*starts, controls, targets)
    shares = 1 if weights is None else weights[:, None]
    # No hypothesis is exact, so in dB even a null is credited with a random setting's power.
    blur = hardware.beta * power(channel).sum(-1)[:, None] + TINY if in_db else 0

    def reached(settings: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the value, and its derivative by each row's field."""
        field = direct[:, None] + settings @ channel.mT
        level = power(field) + blur
        if in_db:
            return (shares * level.log()).sum(-1), shares * field.conj() / level
        return (shares * level).sum(-1).log(), shares * field.conj()

    value, slope = reached(settings)
    new = value
    # In dB a round may overshoot, and the next recover, so the best so far is kept apart.
    for _ in range(_ROUNDS * (channel.shape[1] > 1 or bool(hardware.states))):
        trial, last = aligned(slope @ channel, controls), new
        if not (hardware.states or in_db):
            # Those rounds are slow to find the common phase where the direct paths are weak.
            trial = trial * unit(trial @ ((shares * direct.conj()[:, None]) @ channel).mT).conj()
        new, slope = reached(trial)
        settings, value = trial.where((new > value)[..., None], settings), value.fmax(new)
        if not ((new - last).abs() > _NEGLIGIBLE).any():
            break
    if hardware.groups and hardware.states and weights is None:
        # Those rounds linearise the power, and drop the quadratic term, which is large for a group.
        given = (
            channel,
            direct,
            torch.ones_like(direct.real[0, :, None]),
            hardware.states.coefficients(channel.device),
        )
        settings = changed(settings, *given, lambda powers: powers[..., 0].log(), _ROUNDS)
        value = reached(settings)[0]
    return hardware.spread(settings.take_along_dim(value.argmax(1)[:, None, None], 1)[:, 0])


def changed(
    settings: Tensor,
    channel: Tensor,
    direct: Tensor,
    owners: Tensor,
    states: Tensor,
    log_value: Callable[[Tensor], Tensor],
    most: int,
) -> Tensor:
    """Settings (T, starts, controls), after up to ``most`` single changes among these states.

    Each is the one that most raises a function of the users' powers (..., users). ``owners``
    (rows, users) marks each user's rows. This serves any goal, such as a null.
    """
    own = (power(channel).mT @ owners)[:, None, :, None]
    for _ in range(most):
        fields = direct[:, None] + settings @ channel.mT
        step = (states - settings[..., None])[..., None]
        powers = power(fields) @ owners
        slopes = channel.mT[:, None] @ (fields.conj()[..., None] * owners)
        changes = 2 * (slopes[..., None, :] * step).real + power(step) * own
        reached = log_value((powers[:, :, None, None] + changes).clamp(min=0))
        reached, move = reached.flatten(2).max(2, keepdim=True)
        if not (rises := reached > log_value(powers)[..., None] + _NEGLIGIBLE).any():
            break
        settings = settings.scatter(2, move // len(states), states[move % len(states)]).where(
            rises, settings
        )
    return settings


class Goal(ABC):
    """What a setting should achieve; ``live`` has the goals other than ``Gain``.

    Settings are (T, elements). ``played`` (T, count, elements) are the latest ones read.
    """

    # +1 to raise the received power, and -1 to lower it.
    sign = 1

    def __init__(self, physics: Physics, generator: torch.Generator | None = None) -> None:
        self.physics, self.generator = physics, generator

    def value_db(self, channels: Draws, settings: Tensor) -> Tensor:
        """Of each channel under its own setting."""
        return self.sign * decibels(self.physics.received(channels, settings))

    def score(self, y: Tensor) -> float:
        """A valid reading's amplitude, with the goal's sign."""
        return self.sign * float(y.abs())

    @abstractmethod
    def best(self, posterior: Posterior, played: Tensor) -> Tensor:
        """The setting to stop at."""

    @abstractmethod
    def loss_db(self, posterior: Posterior, setting: Tensor) -> Tensor:
        """The expected loss (T,) of that setting against the ideal one."""

    @abstractmethod
    def probe(self, posterior: Posterior, played: Tensor) -> Tensor:
        """The next setting to read."""


class Gain(Goal):
    """The highest received power."""

    def ideal(self, channel: Tensor, direct: Tensor, targets: int = 0) -> Tensor:
        """The best setting (..., elements) for known channels."""
        shape, rows = direct.shape[: direct.ndim - bool(self.physics.link)], self.physics.link.rows
        flat = channel.reshape(-1, rows, channel.shape[-1]), direct.reshape(-1, rows)
        return best_setting(*flat, self.physics.hardware, targets=targets).view(
            *shape, channel.shape[-1]
        )

    def hedged(self, start: Draws, modes: Draws, weights: Tensor, in_db: bool = True) -> Tensor:
        """The best for weighted modes (T, M) of single rows, sought from the ideal of ``start``."""
        channel, direct = (torch.cat([a[:, None], b], 1) for a, b in zip(start, modes, strict=True))
        return best_setting(
            channel, direct, self.physics.hardware, pad(weights, (1, 0)), in_db=in_db
        )

    def regret_db(self, draws: Draws, setting: Tensor) -> Tensor:
        """The mean loss (T,) over these draws."""
        loss = self.value_db(draws, self.ideal(*draws, _FEWEST_TARGETS)) - self.value_db(
            draws, setting[:, None]
        )
        return loss.clamp(min=0).mean(1)

    def best(self, posterior: Posterior, played: Tensor) -> Tensor:
        modes = posterior.gaussians()
        return self.hedged(modes.mean(), modes.restored(modes.means), modes.weights.double())

    def loss_db(self, posterior: Posterior, setting: Tensor) -> Tensor:
        return self.regret_db(posterior.draw(DRAWS, self.generator), setting)

    def probe(self, posterior: Posterior, played: Tensor) -> Tensor:
        """The best setting for one draw (Thompson sampling).

        That keeps the field strong, where its amplitude is nearly linear in the channel.
        """
        return self.ideal(*posterior.draw(1, self.generator), _FEWEST_TARGETS)[:, 0]
