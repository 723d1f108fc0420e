"""The goal of the lowest received power, for one user."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.interface import Problem
from irs_torch.optim.reflection import Goal, changed
from irs_torch.physics.hardware import States
from irs_torch.physics.posterior import Gaussians, Posterior
from irs_torch.utils.tensors import SINGLE, power

# Near a null: the bits of the few elements that are varied, the combinations of their states that
# are tried, and the share of probes that take a random combination.
_TRIM_BITS, _COMBINATIONS, _RANDOM_SHARE = 10, 2048, 0.6
# The most changes in one descent, and the bits that stand for continuous phases in it.
_CHANGES, FINE_BITS = 64, 5
# Hypotheses below this weight are left out of a null's expected power.
_LEAST_WEIGHT = 0.02


def power_root(modes: Gaussians, field: int = 0, has_spread: bool = True) -> Tensor:
    """X (rows, elements + 1) of one field, whose expected power is |X (s, 1)|^2 x scale^2."""
    kept = modes.weights[field] > _LEAST_WEIGHT
    rows = modes.rows[field, kept, : modes.rows.shape[2] * has_spread]
    parts = torch.cat([modes.means[field, kept, None].to(SINGLE), rows], 1)
    return (parts * modes.weights[field, kept, None, None].sqrt().float()).flatten(0, 1)


class Null(Goal):
    """The expected power of a setting s is |X (s, 1)|^2, for X from ``power_root``.

    It is lowered by changing one element at a time; a probe adds one draw's power to it. Near the
    null only a few elements are varied, since the readings can fix the field of so few to well
    below their own noise.
    """

    sign = -1

    def __init__(self, known: Problem, generator: torch.Generator) -> None:
        super().__init__(known.physics, generator)
        hardware, device = known.physics.hardware, known.W.device
        states = hardware.states or States.uniform(FINE_BITS, hardware.beta)
        self._hardware = replace(hardware, states=states)
        self._values = states.coefficients(device).to(SINGLE)
        count = _TRIM_BITS if len(self._values) == 2 else _TRIM_BITS * 2 // 3
        controls = hardware.controls(known.surface.elements)
        self._trim = torch.randperm(controls, generator=generator)[:count].to(device)
        shape = _COMBINATIONS, len(self._trim)
        picks = torch.randint(len(states.values), shape, generator=generator)
        self._combinations = self._values[picks]

    def _by_control(self, x: Tensor) -> Tensor:
        """Channels with their direct paths (..., elements + 1) as (..., controls + 1)."""
        return torch.cat([self._hardware.summed(x[..., :-1]), x[..., -1:]], -1).to(SINGLE)

    def _root(self, modes: Gaussians) -> Tensor:
        return self._by_control(power_root(modes))

    def _controls(self, settings: Tensor) -> Tensor:
        return pad(self._hardware.firsts(settings), (0, 1), value=1.0).to(SINGLE)

    def _descended(self, v: Tensor, X: Tensor) -> Tensor:
        """By the best single change, while one lowers |X v|^2."""
        given = X[None, :, :-1], X[None, :, -1], torch.ones_like(X.real[:, :1]), self._values
        found = changed(v[None, None, :-1], *given, lambda powers: -powers[..., 0].log(), _CHANGES)
        return pad(found[0, 0], (0, 1), value=1.0)

    def _setting(self, v: Tensor) -> Tensor:
        return self._hardware.setting(self._hardware.ungrouped.command(v[None, :-1]))

    def _trimmed(self, v: Tensor, X: Tensor) -> Tensor:
        """With the combination of the trimming elements that lowers |X v|^2 most."""
        A, steps = X[:, self._trim], pad(self._combinations - v[self._trim], (0, 0, 0, 1))
        changes = 2 * steps @ ((X @ v).conj() @ A) + (steps.conj() @ (A.mH @ A) * steps).sum(1)
        return v.index_add(0, self._trim, steps[changes.real.argmin()])

    def _lowest(self, X: Tensor, played: Tensor) -> Tensor:
        starts = self._controls(played[0])
        return self._descended(self._trimmed(starts[power(X @ starts.T).sum(0).argmin()], X), X)

    def probe(self, posterior: Posterior, played: Tensor) -> Tensor:
        modes = posterior.gaussians()
        X = self._root(modes)
        v = self._lowest(X, played)
        reach = len(self._trim) * self._hardware.beta * power(X[:, :-1]).sum(0).mean()
        is_near = power(X @ v).sum() < reach
        turn = float(torch.rand((), generator=self.generator))
        if is_near and turn < _RANDOM_SHARE:
            v[self._trim] = self._combinations[int(turn / _RANDOM_SHARE * _COMBINATIONS)]
            return self._setting(v)
        channel, direct = posterior.draw(1, self.generator)
        X = torch.cat([self._by_control(torch.cat([channel[0], direct], 1) / modes.scale), X])
        return self._setting(self._descended(self._trimmed(v, X) if is_near else v, X))

    def best(self, posterior: Posterior, played: Tensor) -> Tensor:
        return self._setting(self._lowest(self._root(posterior.gaussians()), played))

    def loss_db(self, posterior: Posterior, setting: Tensor) -> Tensor:
        """How far the reading is expected to lie above the meter's own noise."""
        modes = posterior.gaussians()
        left = power(self._root(modes) @ self._controls(setting[0])).sum()
        return 10 * (1 + left / (modes.noise_power() / modes.scale**2)).log10()
