"""A channel that moves: the prediction step of an extended Kalman filter.

A walking user tilts and bends the wave, and turns the direct path against it. So each reading
multiplies the state x by exp(j rates . shapes), and the rates are states too. The room adds fresh
scatter. Each hypothesis has two "paces", which scale the process noise of the user and of the room.
The paces and the noise are learned by selection and mutation: at intervals the hypotheses with the
highest evidence are kept, and the best is copied with other values.

A moving posterior is ``Gaussians`` of one field, with the rates and the paces appended to x.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.interface import Problem
from irs_torch.physics.posterior import Gaussians, mixed
from irs_torch.physics.propagation.scatter import scatter_modes
from irs_torch.utils.tensors import COMPLEX, SINGLE, phasor, power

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
# The rank that a covariance is truncated to.
_RANK = 96


def paces(posterior: Gaussians) -> Tensor:
    """(M, 2), as a view."""
    return posterior.means[0, :, -2:].real


def survivors(posterior: Gaussians) -> Gaussians:
    """The likeliest hypotheses, with the leading directions of their covariances."""
    best = posterior.taken(posterior.weights[0].argsort(descending=True)[:_SURVIVORS])
    parts = torch.view_as_real(best.rows).flatten(3).double()
    leading = torch.linalg.eigh(parts @ parts.mT)[1][..., -_RANK:]
    return replace(best, rows=mixed(leading.mT, best.rows))


class Motion:
    def __init__(self, known: Problem, generator: torch.Generator | None) -> None:
        self._known, self._generator = known, generator
        self._modes = scatter_modes(known.assumed.waves, known.W.device)
        position = known.surface.coordinates(known.W.device, centred=True)
        position = position / position.square().mean(0).sqrt()
        bend = position.square().sum(1) - position.shape[1]
        # The channel's own phase turns too, unless no reading shows it.
        shapes = [*position.T, _BEND * bend, torch.full_like(bend, _TURN)]
        shapes = shapes[: len(shapes) - known.receiver.hidden_phases]
        self._shapes = pad(torch.stack(shapes), (0, 1, 0, 1))
        self._shapes[-1, -1] = _TURN

    def joined(self, first: Gaussians, other: Gaussians, share: float) -> Gaussians:
        """With the hypotheses of ``other``, which get this share of the weight."""
        ratio, factors = other.scale / first.scale, torch.ones_like(other.means[0, 0].real)
        factors[: self._shapes.shape[1]] = ratio
        scaled = {"means": other.means * factors, "rows": other.rows * factors.float()}
        scaled |= {"noise": other.noise * ratio**2, "floor": other.floor * ratio**2}
        both = Gaussians.joined([first, replace(other, **scaled)], 1)
        each = [x * y.weights / y.weights.sum() for x, y in ((1 - share, first), (share, other))]
        weights = torch.cat(each, 1).clamp(min=_LEAST_WEIGHT)
        return replace(both, weights=weights / weights.sum())

    def started(self, fit: Gaussians) -> Gaussians:
        """A fit's hypotheses as they are, and its best one at some paces."""
        rates = len(self._shapes)
        means = pad(pad(fit.means, (0, rates)), (0, 2), value=STILL)
        still = replace(fit, means=means, rows=pad(fit.rows, (0, rates + 2, 0, rates)))
        moving = still.taken(fit.weights[0].argmax().expand(len(_TRIED)))
        paces(moving).copy_(fit.noise.new_tensor(_TRIED))
        deviations = paces(moving)[:, :1].expand(-1, rates)
        moving.rows[0, :, -rates:, -rates - 2 : -2] = deviations.diag_embed()
        return self.joined(still, moving, 0.3)

    def mutated(self, posterior: Gaussians) -> Gaussians:
        best = survivors(posterior)
        young = best.taken(torch.zeros(_OFFSPRING, dtype=torch.int64))
        turns = torch.randint(-1, 2, (_OFFSPRING, 3), generator=self._generator).to(young.noise)
        # One copy always gets higher paces, so that a user who starts to move is soon followed.
        turns[0, :2] = 2
        paces(young).mul_(_MUTATION ** turns[:, :2]).clamp_(STILL, _FASTEST)
        young.noise.mul_(_MUTATION ** turns[:, 2]).clamp_(min=1e-6)
        return self.joined(best, young, 0.3)

    def _walks(self, posterior: Gaussians) -> Tensor:
        """The process noise of one reading, as rows (M, count, n) of a covariance's root."""
        rates, size = self._shapes.shape
        x, (user, room) = (
            posterior.means[0, :, None, :size],
            paces(posterior)[..., None, None].unbind(1),
        )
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
        return torch.cat([pad(torch.cat(parts, 1), (0, rates + 2)), pad(of_rates, (size, 2))], 1)

    def advanced(self, posterior: Gaussians) -> Gaussians:
        """The prediction for the next reading."""
        size = self._shapes.shape[1]
        turn = phasor(posterior.means[..., size:-2].real @ self._shapes)
        factors = pad(pad(turn, (0, len(self._shapes)), value=_FRICTION), (0, 2), value=1.0)
        means, rows = posterior.means * factors, posterior.rows * factors[:, :, None].to(SINGLE)
        slopes = (1j * self._shapes * means[:, :, None, :size]).to(SINGLE)
        rows[..., :size] += mixed(posterior.rows[..., size:-2].real, slopes)
        posterior = replace(posterior, means=means)
        return replace(posterior, rows=torch.cat([rows, self._walks(posterior)[None].to(rows)], 2))
