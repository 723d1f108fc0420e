"""A channel that moves: the prediction step of the filter, with rates that it learns.

A walking user tilts and bends the wave, and turns the direct path against it. So each reading
multiplies x by exp(j rates . shapes), and the rates are states too. The room adds fresh scatter.
Each hypothesis has a pace for the user and one for the room, which scale their random walks.
The paces and the noise are learned by selection and mutation: at intervals the hypotheses with the
highest evidence are kept, and the best is copied with other values.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.adaptive.filter import GaussianSum, mixed
from irs_torch.estimators.interface import Knowledge
from irs_torch.model.propagation.scatter import scatter_modes
from irs_torch.model.tensors import COMPLEX, SINGLE, phasor, power

# A pace is the RMS change of phase from one reading to the next. The slowest stands for none.
STILL, _FASTEST = 1e-4, 0.2
# The paces of the user and the room with which a fit is tried as a moving one.
_TRIED = ((0.004, 0.002), (0.015, 0.006))
# Relative to a tilt: the rate of the wave's curvature, and of a path's phase as its length changes.
_BEND, _TURN = 0.3, 15.0
# The random walks of the rates and of the gain, in paces; and the rates' decay in one reading.
_ACCELERATION, _FADING, _FRICTION = 0.15, 0.5, 0.995
# The draws that stand for one step of scatter.
_SCATTER_DRAWS = 3
# The hypotheses that survive, their offspring, the factor of a mutation, and the least weight.
_SURVIVORS, _OFFSPRING, _MUTATION, _LEAST_WEIGHT = 3, 3, 2.5, 1e-3
# The rows that a covariance is cut down to.
_RANK = 96


@dataclass
class Moving(GaussianSum):
    """The rates follow the direct path in x. ``paces`` is (H, 2)."""

    paces: Tensor

    def taken(self, index: Tensor) -> "Moving":
        parts: dict[str, Any] = {k: x[index] for k, x in vars(self).items() if torch.is_tensor(x)}
        return replace(self, **parts)

    def joined(self, other: "Moving", share: float) -> "Moving":
        """With the hypotheses of ``other``, which get this share of the weight."""
        ratio, rank = other.scale / self.scale, max(self.rows.shape[1], other.rows.shape[1])
        factors = torch.ones_like(other.means[0].real)
        factors[: self.elements + 1] = ratio
        weights = torch.cat([(1 - share) * self.weights, share * other.weights])
        rows = [
            pad(x, (0, 0, 0, rank - x.shape[1])) for x in (self.rows, other.rows * factors.float())
        ]
        return replace(
            self,
            log_weights=weights.clamp(min=_LEAST_WEIGHT).log(),
            means=torch.cat([self.means, other.means * factors]),
            rows=torch.cat(rows),
            noise=torch.cat([self.noise, other.noise * ratio**2]),
            floor=torch.cat([self.floor, other.floor * ratio**2]),
            paces=torch.cat([self.paces, other.paces]),
        )

    def survivors(self) -> "Moving":
        """The likeliest hypotheses, with the leading directions of their covariances."""
        best = self.taken(self.log_weights.argsort(descending=True)[:_SURVIVORS])
        parts = torch.view_as_real(best.rows).flatten(2).double()
        leading = torch.linalg.eigh(parts @ parts.mT)[1][..., -_RANK:]
        return replace(best, rows=mixed(leading.mT, best.rows))


class Motion:
    def __init__(self, known: Knowledge, generator: torch.Generator | None) -> None:
        self._known, self._generator = known, generator
        self._modes = scatter_modes(known.belief.waves, known.W.device)
        position = known.surface.coordinates(known.W.device, centred=True)
        position = position / position.square().mean(0).sqrt()
        bend = position.square().sum(1) - position.shape[1]
        # The channel's own phase turns too, unless no reading shows it.
        shapes = [*position.T, _BEND * bend, torch.full_like(bend, _TURN)]
        shapes = shapes[: len(shapes) - known.receiver.hidden_phases]
        self._shapes = pad(torch.stack(shapes), (0, 1, 0, 1))
        self._shapes[-1, -1] = _TURN

    def started(self, fit: GaussianSum) -> Moving:
        """A fit's hypotheses as they are, and its best one at some paces."""
        count, rates = len(fit.means), len(self._shapes)
        paces = fit.noise.new_full((count, 2), STILL)
        wider = replace(
            fit, means=pad(fit.means, (0, rates)), rows=pad(fit.rows, (0, rates, 0, rates))
        )
        still = Moving(**vars(wider), paces=paces)
        moving = still.taken(fit.log_weights.argmax().expand(len(_TRIED)))
        moving.paces = paces.new_tensor(_TRIED)
        moving.rows[:, -rates:, -rates:] = torch.diag_embed(moving.paces[:, :1].expand(-1, rates))
        return still.joined(moving, 0.3)

    def mutated(self, belief: Moving) -> Moving:
        best = belief.survivors()
        young = best.taken(torch.zeros(_OFFSPRING, dtype=torch.int64))
        turns = torch.randint(-1, 2, (_OFFSPRING, 3), generator=self._generator).to(young.noise)
        # One copy always gets higher paces, so that a user who starts to move is soon followed.
        turns[0, :2] = 2
        young.paces = (young.paces * _MUTATION ** turns[:, :2]).clamp(STILL, _FASTEST)
        young.noise = (young.noise * _MUTATION ** turns[:, 2]).clamp(min=1e-6)
        return best.joined(young, 0.3)

    def _walks(self, belief: Moving) -> Tensor:
        """The rows (H, count, n) that one reading's random walks add."""
        size, rates = belief.elements + 1, len(self._shapes)
        x, (user, room) = belief.means[:, None, :size], belief.paces[..., None, None].unbind(1)
        typical = power(x[..., :-1]).mean(-1, keepdim=True).sqrt()
        normal = torch.randn(_SCATTER_DRAWS, size - 1, dtype=COMPLEX, generator=self._generator)
        scatter = self._modes.synthesise(normal.to(x) * self._modes.spectra[:2].mean(0).sqrt())
        scatter = room * typical * self._known.physics.physical(scatter) / math.sqrt(_SCATTER_DRAWS)
        direct = (user + room) * (x[..., -1:].abs() + math.sqrt(size) * typical)
        direct = direct * x.new_tensor([[1], [1j]]) * self._known.receiver.direct
        parts = [
            user * x * 1j * self._shapes,
            user * _FADING * pad(x[..., :-1], (0, 1)),
            pad(scatter, (0, 1)),
            pad(direct, (size - 1, 0)),
        ]
        of_rates = _ACCELERATION * user * torch.eye(rates, device=x.device)
        return torch.cat([pad(torch.cat(parts, 1), (0, rates)), pad(of_rates, (size, 0))], 1)

    def advance(self, belief: Moving) -> None:
        """By one reading."""
        size = belief.elements + 1
        turn = phasor(belief.means[:, size:].real @ self._shapes)
        factors = pad(turn, (0, len(self._shapes)), value=_FRICTION)
        belief.means *= factors
        slopes = (1j * self._shapes * belief.means[:, None, :size]).to(SINGLE)
        by_rates = mixed(belief.rows[..., size:].real, slopes)
        belief.rows *= factors[:, None].to(SINGLE)
        belief.rows[..., :size] += by_rates
        belief.rows = torch.cat([belief.rows, self._walks(belief).to(SINGLE)], 1)
