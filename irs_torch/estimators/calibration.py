"""Fit one factor c_m for each element to many captures, each with paths of its own.

The cost is sum_t |y_t - read(d_t + W^H (c * h_t))|^2 / noise_t, with a Gaussian prior on c whose
variance maximises the evidence (MacKay, Neural Computation 4, 1992). Each Gauss-Newton step first
eliminates the captures' own unknowns, which leaves one system for c (docs/reference/estimators.md).
"""

import torch
from torch import Tensor

from irs_torch.estimators.gauss_newton import MAX_STEP, damped, residual_jacobian
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.utils.tensors import per_block, positive, power

# The initial prior variance of a factor's real and imaginary part, and its bounds.
_VARIANCE, _LEAST_VARIANCE, _MOST_VARIANCE = 0.05, 1e-8, 1.0
# Ridges for what a capture cannot identify, such as its common phase: in its own step, and in its
# elimination. A larger second one would add false curvature along the common gain and tilt.
_DAMPING, _EXACT = 1e-4, 1e-10
# The most steps, and the RMS change of the factors that ends them.
_STEPS, _SETTLED = 5, 2e-3


def _regression(own: Tensor, targets: Tensor, damping: float) -> Tensor:
    """Of targets (T, n, R) on rows (T, P, R), which may differ in size by many orders."""
    scale = positive(own.square().sum(2, keepdim=True)).rsqrt()
    own = own * scale
    return scale * torch.linalg.solve(damped(own @ own.mT, 0, damping), own @ targets.mT)


def _shrunk(curvature: Tensor, gradient: Tensor, now: Tensor) -> Tensor:
    """The posterior mean of real weights, linearised at ``now``, under a zero-mean prior.

    By MacKay's rule, the prior variance is their energy over the number that is well determined.
    """
    values, basis = torch.linalg.eigh(curvature)
    values, variance = values.clamp(min=0), _VARIANCE
    target = basis.T @ gradient + values * (basis.T @ now)
    for _ in range(32):
        shrink = 1 / (values + 1 / variance)
        found = float((shrink * target).square().sum() / (shrink * values).sum().clamp(min=1))
        variance = min(_MOST_VARIANCE, max(_LEAST_VARIANCE, found))
    mean: Tensor = basis @ (target / (values + 1 / variance))
    return mean


def refined_factors(known: Problem, y: Tensor, fit: Fit, centre: Tensor) -> Tensor:
    """From readings (T, K), fitted under the known factors. Their prior mean is ``centre``."""
    waves = known.assumed.waves
    receiver = known.receiver
    V = known.settings.T
    factors = known.physics.calibration
    assert factors is not None
    direct, params, gains, is_used = fit.direct, fit.params, fit.gains, fit.gains != 0
    unknowns = is_used.sum(1) * (2 + waves.dims) + 2 * receiver.direct
    spare = receiver.likelihood.parts * (~y.isnan()).sum(1) - unknowns

    def linearised(factors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The field, its residual, and its slopes by each capture's own unknowns."""
        stacked = (waves.stacked(params, centred=True) * factors) @ V * is_used[..., None, None]
        field = direct[:, None] + (gains[:, None] @ stacked[:, :, 0])[:, 0]
        return (
            field,
            receiver.residual(y, field),
            residual_jacobian(receiver, y, field, stacked, gains),
        )

    for _ in range(_STEPS):
        field, residual, own = linearised(factors)
        # Each capture's noise is averaged with the median one, against overfitting.
        noise = residual.square().sum(1) / spare.clamp(min=1)
        size = positive(power(receiver.project(field)).mean(1))
        typical = (noise / size).median().clamp(min=1e-12) * size
        weights = (2 * is_used.any(1) / (noise + typical)).sqrt()
        moments = 0 * weights[0]
        for rows in torch.arange(len(y)).split(per_block(2 * V.numel())):
            each = waves.synthesise(params[rows], gains[rows])[..., None] * V
            slopes = receiver.jacobian(
                y[rows], field[rows], torch.stack([each, 1j * each], 2).flatten(1, 2)
            )
            left = torch.cat([slopes, residual[rows, None]], 1)
            left -= _regression(own[rows], left, _EXACT).mT @ own[rows]
            left = (weights[rows, None, None] * left).transpose(0, 1).flatten(1)
            moments = moments + left[:-1] @ left.T
        now = torch.view_as_real(factors - centre).flatten()
        errors = _shrunk(moments[:, :-1], moments[:, -1], now).view(-1, 2)
        before, factors = factors, centre + torch.view_as_complex(errors)
        if power(factors - before).mean() < _SETTLED**2:
            break
        _, residual, own = linearised(factors)
        step = _regression(own, residual[:, None], _DAMPING)[..., 0]
        paths = step[:, 2:].unflatten(1, (gains.shape[1], -1))
        longest = MAX_STEP * waves.beamwidths(params)
        moved = waves.confine(params + paths[..., 2:].clamp(-longest, longest))
        # Gains refer to the first element, but the step held the phase at the centre fixed.
        turn = waves.centring(waves.offsets(moved, params))
        gains = (gains + torch.complex(paths[..., 0], paths[..., 1])) * turn
        direct, params = direct + torch.complex(step[:, 0], step[:, 1]), moved
    return factors
