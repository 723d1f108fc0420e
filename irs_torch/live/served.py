"""The goal over several users, each with the power P_u summed over its rows.

    gain, null   V = sum_u w_u P_u              min_rate   V = min_u P_u / w_u

With avoided users, V is divided by 1 + 100 leaked / wanted, as in ``optim.beamforming``. The
search changes one element at a time. It weighs a leak or the weakest user lightly at first, so that
the elements that matter least to the others are the first to change.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from irs_torch.live.null import FINE_BITS, power_root
from irs_torch.optim.beamforming.downlink import LEAKAGE
from irs_torch.optim.reflection import Goal, best_setting, changed, nearest
from irs_torch.physics.forward import Physics
from irs_torch.physics.hardware import States
from irs_torch.physics.posterior import Posterior
from irs_torch.utils.tensors import COMPLEX, SINGLE, positive, power

# From the number of users: their weights, which are 0 for those not served, and the avoided.
Priorities = Callable[[int], tuple[Tensor, Tensor]]
# The share of the leak's weight, and of the minimum's sharpness, in each stage of a search.
_STRICTNESS = (1 / 256, 1 / 64, 1 / 16, 1 / 4, 1)
# A search softens the minimum to a power mean of this negative order.
_SHARPNESS = 64
# The users whose own best setting is a start, a null's starts, and an expected loss's draws.
_OWN_STARTS, _NULL_STARTS, _DRAWS = 4, 16, 8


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

    def _log_value(self, powers: Tensor, strictness: float | None = None) -> Tensor:
        """From powers (..., users), with the goal's sign. A ``strictness`` softens it."""
        weights, avoided = (x.to(powers) for x in self._priorities(powers.shape[-1]))
        powers = powers + torch.finfo(powers.dtype).tiny
        if self._is_fair:
            logs = (powers[..., weights > 0] / weights[weights > 0]).log()
            order = _SHARPNESS * (strictness or 0)
            value = -(-order * logs).logsumexp(-1) / order if order else logs.amin(-1)
        else:
            value = (powers @ weights).log()
        leaked = (powers @ avoided) / (powers @ weights.sign())
        return self.sign * value - (LEAKAGE * (strictness or 1) * leaked).log1p()

    def score(self, y: Tensor) -> float:
        value = self._log_value(y.abs().square().nanmean(-1))
        return self.sign * float((self.sign * value / 2).exp())

    def _value(self, X: Tensor, owners: Tensor, settings: Tensor) -> Tensor:
        """(B, count), of settings (B, count, controls)."""
        return self._log_value(power(pad(settings, (0, 1), value=1.0).to(X) @ X.mT) @ owners)

    def _ideal(self, X: Tensor, owners: Tensor, played: Tensor) -> Tensor:
        """The best setting (B, elements); no worse than those ``played`` (count, elements)."""
        weights, avoided = self._priorities(owners.shape[1])
        shares = [weights.sign() if self._is_fair else weights]
        shares += list(torch.eye(len(weights))[weights > 0][:_OWN_STARTS]) * self._is_fair
        earlier = self.physics.hardware.firsts(played).to(X)
        # A null has no start of its own, and many local minima.
        order = self._value(X, owners, earlier[None]).argsort(dim=1, descending=True)
        starts = list(earlier[order[:, : 1 if self.sign > 0 else _NULL_STARTS]].unbind(1))
        for sizes in ((owners @ x.to(owners)).sqrt() for x in shares if self.sign > 0):
            rows = (X * sizes[:, None])[:, sizes > 0].to(COMPLEX)
            starts.append(best_setting(rows[..., :-1], rows[..., -1], self._controls).to(X))
        states = self._controls.states or States.uniform(FINE_BITS, self._controls.beta)
        settings = torch.stack(starts, 1)
        given = (X[..., :-1], X[..., -1], owners, states.coefficients(X.device).to(X))
        for strictness in _STRICTNESS if self._is_fair or avoided.any() else (1,):
            settings = changed(
                settings, *given, partial(self._log_value, strictness=strictness), X.shape[2]
            )
        settings = torch.cat([starts[0][:, None], settings], 1)
        best = settings[range(len(X)), self._value(X, owners, settings).argmax(1)]
        return self.physics.hardware.spread(nearest(best, self._controls))

    def _rows(self, rows: Tensor, owners: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From (B, rows, elements + 1); with the scale that keeps them within single precision."""
        X = torch.cat([self.physics.hardware.summed(rows[..., :-1]), rows[..., -1:]], -1)
        scale = positive(X.abs().max())
        return (X / scale).to(SINGLE), one_hot(owners).float().to(X.device), scale

    def _drawn(self, posterior: Posterior, count: int) -> tuple[Tensor, Tensor, Tensor]:
        channel, direct = posterior.draw(count, self.generator)
        rows = torch.cat([channel, direct[..., None]], -1).transpose(0, 1)
        return self._rows(rows, posterior.gaussians().users)

    def best(self, posterior: Posterior, played: Tensor) -> Tensor:
        """For the expected powers. Only a null counts the covariance, which sets its depth."""
        modes = posterior.gaussians()
        is_raised = (self.is_served(int(modes.users.max()) + 1) & (self.sign > 0))[modes.users]
        roots = [power_root(modes, row, not is_beam) for row, is_beam in enumerate(is_raised)]
        rows = [x.to(COMPLEX) * scale for x, scale in zip(roots, modes.scale, strict=True)]
        users = modes.users.repeat_interleave(torch.tensor([len(x) for x in roots]))
        X, owners, _ = self._rows(torch.cat(rows)[None], users)
        return self._ideal(X, owners, played[0])

    def probe(self, posterior: Posterior, played: Tensor) -> Tensor:
        """The best setting for one draw."""
        return self._ideal(*self._drawn(posterior, 1)[:2], played[0])

    def loss_db(self, posterior: Posterior, setting: Tensor) -> Tensor:
        """As for one user, a null need be no deeper than the meter's noise."""
        X, owners, scale = self._drawn(posterior, _DRAWS)
        both = torch.stack([self._ideal(X, owners, setting), setting.expand(len(X), -1)], 1)
        most, reached = self._value(X, owners, self.physics.hardware.firsts(both)).T
        if self.sign < 0:
            noises = posterior.gaussians().noise_power() / scale**2
            floor = self._log_value(noises.to(owners) @ owners)
            most, reached = (-(-x).logaddexp(-floor) for x in (most, reached))
        return 10 / math.log(10) * (most - reached).clamp(min=0).mean().double()[None]
