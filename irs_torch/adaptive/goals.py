"""What to play next, and what to leave on the surface, for the highest power or for the lowest."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.adaptive.filter import GaussianSum
from irs_torch.adaptive.interface import SINGLE
from irs_torch.estimators.decisions import DRAWS, mean_loss_db
from irs_torch.estimators.interface import Knowledge
from irs_torch.model.hardware.reflection import best_reflection, hedged_reflection
from irs_torch.model.hardware.states import States
from irs_torch.model.tensors import power

# The common phases tried for a draw's best setting.
_TARGETS = 8
# The bits of the settings that trim a null, the combinations tried, and how often one is random.
_TRIM_BITS, _COMBINATIONS, _RANDOM_SHARE = 10, 2048, 0.6
# The most changes in one descent, and the bits that stand for continuous phases in it.
_CHANGES, _FINE_BITS = 64, 5
# Hypotheses below this weight are left out of a null's expected power.
_LEAST_WEIGHT = 0.02


class Goal(ABC):
    """``sign`` times a reading's size is what is to be raised. Settings are (elements,)."""

    sign: int

    def __init__(self, known: Knowledge, generator: torch.Generator) -> None:
        self.known, self.generator = known, generator

    @abstractmethod
    def probe(self, belief: GaussianSum, played: Tensor) -> Tensor:
        """The next setting to read, after those ``played`` (count, elements)."""

    @abstractmethod
    def best(self, belief: GaussianSum, played: Tensor) -> Tensor:
        """The setting to stop at."""

    @abstractmethod
    def loss_db(self, belief: GaussianSum, setting: Tensor) -> float:
        """What that setting is expected to leave to gain."""


class Gain(Goal):
    """Each probe is the best setting for one draw (Thompson sampling).

    That keeps the field strong, where its amplitude is nearly linear in the channel.
    """

    sign = 1

    def probe(self, belief: GaussianSum, played: Tensor) -> Tensor:
        return best_reflection(*belief.draw(1, self.generator), self.known.hardware, _TARGETS)[0]

    def best(self, belief: GaussianSum, played: Tensor) -> Tensor:
        weights, (channels, directs) = belief.weights, belief.channels()
        first = weights.argmax()[None]
        hypotheses = channels[None], directs[None], weights[None]
        return hedged_reflection(channels[first], directs[first], *hypotheses, self.known.hardware)[
            0
        ]

    def loss_db(self, belief: GaussianSum, setting: Tensor) -> float:
        channels, directs = belief.draw(DRAWS, self.generator)
        return float(mean_loss_db(self.known, (channels[None], directs[None]), setting[None]))


class Null(Goal):
    """The expected power of a setting s is |X (s, 1)|^2, for X the weighted means and rows.

    Single changes lower it, and then a draw's power with it. Near the null only a few elements are
    varied, since the readings can fix the field of so few to well below their own noise.
    """

    sign = -1

    def __init__(self, known: Knowledge, generator: torch.Generator) -> None:
        super().__init__(known, generator)
        hardware, device = known.hardware, known.W.device
        states = hardware.states or States.uniform(_FINE_BITS, hardware.beta)
        self._exact = states.entries(device).conj().resolve_conj()
        self._states, self._values = states, self._exact.to(SINGLE)
        count = _TRIM_BITS if len(self._values) == 2 else _TRIM_BITS * 2 // 3
        controls = hardware.controls(known.surface.elements)
        self._trim = torch.randperm(controls, generator=generator)[:count].to(device)
        shape = _COMBINATIONS, len(self._trim)
        self._combinations = self._values[
            torch.randint(len(states.values), shape, generator=generator)
        ]

    def _by_group(self, x: Tensor) -> Tensor:
        """Channels with their direct paths (..., elements + 1) as (..., groups + 1)."""
        groups = self.known.hardware.groups
        return (torch.cat([groups.sums(x[..., :-1]), x[..., -1:]], -1) if groups else x).to(SINGLE)

    def _root(self, belief: GaussianSum) -> Tensor:
        kept = belief.weights > _LEAST_WEIGHT
        parts = torch.cat([belief.means[kept, None].to(SINGLE), belief.rows[kept]], 1)
        parts = parts[..., : belief.elements + 1] * belief.weights[kept, None, None].sqrt().float()
        return self._by_group(parts.flatten(0, 1))

    def _controls(self, settings: Tensor) -> Tensor:
        groups = self.known.hardware.groups
        return pad(groups.firsts(settings) if groups else settings, (0, 1), value=1.0).to(SINGLE)

    def _setting(self, v: Tensor) -> Tensor:
        groups, exact = self.known.hardware.groups, self._exact[self._states.nearest(v[:-1].conj())]
        return groups.spread(exact) if groups else exact

    def _descended(self, v: Tensor, X: Tensor) -> Tensor:
        """By the best single change, while one lowers |X v|^2."""
        v, field, own = v.clone(), X @ v, power(X[:, :-1]).sum(0)
        for _ in range(_CHANGES):
            steps = self._values[:, None] - v[:-1]
            changes = power(steps) * own + 2 * (steps * (field.conj() @ X)[:-1]).real
            state, control = divmod(int(changes.argmin()), len(own))
            if changes[state, control] > -1e-5 * own.mean():
                break
            field = field + steps[state, control] * X[:, control]
            v[control] = self._values[state]
        return v

    def _trimmed(self, v: Tensor, X: Tensor) -> Tensor:
        """With the combination of the trimming elements that lowers |X v|^2 most."""
        A, steps = X[:, self._trim], pad(self._combinations - v[self._trim], (0, 0, 0, 1))
        changes = 2 * steps @ ((X @ v).conj() @ A) + (steps.conj() @ (A.mH @ A) * steps).sum(1)
        return v.index_add(0, self._trim, steps[changes.real.argmin()])

    def _lowest(self, X: Tensor, played: Tensor) -> Tensor:
        starts = self._controls(played)
        return self._descended(self._trimmed(starts[power(X @ starts.T).sum(0).argmin()], X), X)

    def probe(self, belief: GaussianSum, played: Tensor) -> Tensor:
        X = self._root(belief)
        v = self._lowest(X, played)
        reach = len(self._trim) * self.known.hardware.beta * power(X[:, :-1]).sum(0).mean()
        is_near = power(X @ v).sum() < reach
        turn = float(torch.rand((), generator=self.generator))
        if is_near and turn < _RANDOM_SHARE:
            v[self._trim] = self._combinations[int(turn / _RANDOM_SHARE * _COMBINATIONS)]
            return self._setting(v)
        channel, direct = belief.draw(1, self.generator)
        X = torch.cat([self._by_group(torch.cat([channel, direct[:, None]], 1) / belief.scale), X])
        return self._setting(self._descended(self._trimmed(v, X) if is_near else v, X))

    def best(self, belief: GaussianSum, played: Tensor) -> Tensor:
        return self._setting(self._lowest(self._root(belief), played))

    def loss_db(self, belief: GaussianSum, setting: Tensor) -> float:
        """How far the reading is expected to lie above the meter's own noise."""
        left = float(power(self._root(belief) @ self._controls(setting)).sum())
        return 10 * math.log10(1 + left / float(belief.weights @ (belief.noise + belief.floor)))


GOALS: dict[str, type[Goal]] = {"gain": Gain, "null": Null}
