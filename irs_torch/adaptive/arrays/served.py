"""The goal over several users, each with the power P_u summed over its rows.

    gain, null   V = sum_u w_u P_u              min_rate   V = min_u P_u / w_u

With avoided users, V is divided by 1 + 100 leaked / wanted, as in ``beamforming.downlink``. The
search starts from the most power for all who are served. Where V is no plain sum, Frank-Wolfe
steps over the hull of the settings follow, whose optimum has nearly every element on a state.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from irs_torch.adaptive.arrays.streams import Stack
from irs_torch.adaptive.null import FINE_BITS, power_root
from irs_torch.beamforming.downlink import LEAKAGE
from irs_torch.model.hardware.reflection import aligned, best_changes, shared_reflection
from irs_torch.model.hardware.states import States
from irs_torch.model.tensors import COMPLEX, SINGLE, power
from irs_torch.scenario.goals import Goal
from irs_torch.scenario.physics import Physics
from irs_torch.scenario.posterior import Posterior

# From the number of users: their weights, which are 0 for those not served, and the avoided.
Priorities = Callable[[int], tuple[Tensor, Tensor]]
# The Frank-Wolfe steps, the single changes after them, and the draws behind an expected loss.
_STEPS, _CHANGES, _DRAWS = 32, 12, 8
# A minimum's gradient is that of a mean of this negative order.
_SHARPNESS = 16


class Served(Goal):
    """Channels are rows X (B, rows, controls + 1), with the direct path last, and each row's user
    is marked in ``owners`` (rows, users).
    """

    def __init__(
        self, physics: Physics, generator: torch.Generator, kind: str, priorities: Priorities
    ) -> None:
        super().__init__(physics, generator)
        self.sign, self._is_fair = -1 if kind == "null" else 1, kind == "min_rate"
        self._priorities, self._controls = cache(priorities), physics.hardware.ungrouped

    def is_served(self, users: int) -> Tensor:
        return self._priorities(users)[0] > 0

    def _log_value(self, powers: Tensor, sharpness: float | None = None) -> Tensor:
        """From powers (..., users), with the goal's sign."""
        weights, avoided = (x.to(powers) for x in self._priorities(powers.shape[-1]))
        powers = powers + torch.finfo(powers.dtype).tiny
        if self._is_fair:
            logs = (powers[..., weights > 0] / weights[weights > 0]).log()
            value = -(-sharpness * logs).logsumexp(-1) / sharpness if sharpness else logs.amin(-1)
        else:
            value = (powers @ weights).log()
        leaked = (powers @ avoided) / (powers @ weights.sign())
        return self.sign * value - (LEAKAGE * leaked).log1p()

    def score(self, y: Tensor) -> float:
        value = self._log_value(y.abs().square().nanmean(-1))
        return self.sign * float((self.sign * value / 2).exp())

    def _value(self, X: Tensor, owners: Tensor, settings: Tensor) -> Tensor:
        """(B, count), of settings (B, count, controls)."""
        return self._log_value(power(pad(settings, (0, 1), value=1.0).to(X) @ X.mT) @ owners)

    def _slopes(self, fields: Tensor, owners: Tensor) -> Tensor:
        """Of the log value, by each row's power."""
        with torch.enable_grad():
            powers = (power(fields) @ owners).requires_grad_()
            (slopes,) = torch.autograd.grad(self._log_value(powers, _SHARPNESS).sum(), powers)
        return slopes @ owners.T

    def _polished(self, X: Tensor, owners: Tensor, settings: Tensor) -> Tensor:
        states = self._controls.states or States.uniform(FINE_BITS, self._controls.beta)
        values, channel, direct = states.coefficients(X.device).to(X), X[..., :-1], X[..., -1]
        slopes = self._slopes(direct + (channel @ settings[..., None])[..., 0], owners)
        return best_changes(settings[:, None], channel, direct, values, slopes, _CHANGES)[:, 0]

    def _ideal(self, X: Tensor, owners: Tensor, played: Tensor | None) -> Tensor:
        """The best setting (B, controls); no worse than those ``played`` (count, elements)."""
        weights, avoided = self._priorities(owners.shape[1])
        hardware, channel, direct = self._controls, X[..., :-1], X[..., -1]
        sizes = (owners @ (weights.sign() if self._is_fair else weights).to(owners)).sqrt()
        served = (X * sizes[:, None])[:, sizes > 0].to(COMPLEX)
        found = [shared_reflection(served[..., :-1], served[..., -1], hardware).to(X)]
        if self._is_fair or self.sign < 0 or avoided.any():
            inner = found[0]
            for step in range(_STEPS):
                fields = direct + (channel @ inner[..., None])[..., 0]
                ascent = ((self._slopes(fields, owners) * fields.conj())[:, None] @ channel)[:, 0]
                inner = inner.lerp(aligned(ascent, hardware).to(X), 2 / (step + 4))
            found.append(aligned(inner.conj(), hardware).to(X))
        if played is not None:
            earlier = self.physics.hardware.firsts(played).to(X)
            found.append(earlier[self._value(X, owners, earlier[None]).argmax(1)])
        found += [self._polished(X, owners, x) for x in found[-2:]]
        each = torch.stack(found, 1)
        return each[range(len(X)), self._value(X, owners, each).argmax(1)]

    def _setting(self, controls: Tensor) -> Tensor:
        """It was chosen in single precision, and must be exact."""
        hardware, controls = self.physics.hardware, controls.to(COMPLEX)
        if hardware.states:
            return hardware.setting(self._controls.command(controls))
        return hardware.spread(aligned(controls.conj(), self._controls))

    def _rows(self, rows: Tensor, stack: Stack, owners: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From (B, rows, elements + 1); with the scale that keeps them within single precision."""
        X = torch.cat([self.physics.hardware.summed(rows[..., :-1]), rows[..., -1:]], -1)
        scale = X.abs().max().clamp(min=1e-300)
        return (X / scale).to(SINGLE), one_hot(owners, stack.users).float().to(X.device), scale

    def _drawn(self, posterior: Posterior, count: int) -> tuple[Tensor, Tensor, Tensor]:
        assert isinstance(posterior, Stack)
        channel, direct = (x[0] for x in posterior.draw(count, self.generator))
        return self._rows(torch.cat([channel, direct[..., None]], -1), posterior, posterior.owners)

    def best(self, posterior: Posterior, played: Tensor) -> Tensor:
        """For the expected powers. A beam's spread adds little to it, but sets a null's depth."""
        assert isinstance(posterior, Stack)
        is_raised = (self.is_served(posterior.users) & (self.sign > 0))[posterior.owners]
        modes = [x.gaussians() for x in posterior.parts]
        pairs = zip(modes, is_raised, strict=True)
        modes = [replace(x, rows=x.rows[:, :, :0]) if is_beam else x for x, is_beam in pairs]
        roots = [power_root(x).to(COMPLEX) * x.scale for x in modes]
        owners = posterior.owners.repeat_interleave(torch.tensor([len(x) for x in roots]))
        X, marks, _ = self._rows(torch.cat(roots)[None], posterior, owners)
        return self._setting(self._ideal(X, marks, played[0]))

    def probe(self, posterior: Posterior, played: Tensor) -> Tensor:
        """The best setting for one draw."""
        return self._setting(self._ideal(*self._drawn(posterior, 1)[:2], played[0]))

    def loss_db(self, posterior: Posterior, setting: Tensor) -> Tensor:
        """As for one user, a null need be no deeper than the meter's noise."""
        X, owners, scale = self._drawn(posterior, _DRAWS)
        own = self.physics.hardware.firsts(setting).to(X)
        ideal = self._ideal(X, owners, None)
        most, reached = self._value(X, owners, torch.stack([ideal, own.expand_as(ideal)], 1)).T
        if self.sign < 0:
            assert isinstance(posterior, Stack)
            noises = torch.stack([x.noise_power() for x in posterior.parts]) / scale**2
            floor = self._log_value(noises.to(owners) @ owners)
            most, reached = (-(-x).logaddexp(-floor) for x in (most, reached))
        return 10 / math.log(10) * (most - reached).clamp(min=0).mean().double()[None]
