"""Where the hypotheses start: the fits that the path search finds, and scatter alone.

A search assumes clean readings, and a burst can mislead it. Where one is suspected it runs again
without it. The evidence later judges all starts on the readings as they were.
"""

import math

import torch
from torch import Tensor

from irs_torch.estimators.amplitudes.model import LEAST_NOISE, Hypotheses, Model
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.estimators.batches import joined, ranks, taken
from irs_torch.estimators.power.paths import Paths
from irs_torch.model.tensors import median, phasor, stream
from irs_torch.receivers.amplitude import diffuse_power, noise_free

# A reading is suspect if its squared distance from the median is this many times the median one.
_SUSPECT = 25.0
# The share of a start's residual that is also put down to drift.
_DRIFT = 0.02


def _searched(model: Model, readings: Readings, y: Tensor, rows: Tensor) -> Paths:
    scale, waves = readings.scale[rows, None], model.waves
    found = model.search.searched(y[rows][:, model.searched] * scale)[0]
    places, scale = waves.with_taper(found.places), scale[found.owner]
    direct = found.direct + waves.synthesise(places, found.gains) @ model.mean_setting
    return Paths(
        rows[found.owner], places, found.gains / scale, direct / scale[:, 0], found.evidence
    )


def proposed(model: Model, readings: Readings) -> tuple[Paths, Paths, Tensor]:
    """Starts with paths, and one with none for each measurement; the readings without suspects."""
    y, every = readings.y, torch.arange(len(readings.y), device=readings.y.device)
    found = _searched(model, readings, y, every)
    best = taken(found, ranks(found.owner, found.evidence) == 0)
    distance = (y.abs() - median(y.abs())).square()
    suspects = distance > _SUSPECT * median(distance)
    # Where many readings stand out, they are the signal.
    suspects &= suspects.sum(1, keepdim=True) <= 1 + y.shape[1] // 8
    y = y.masked_fill(suspects, math.nan)
    if model.known.link:
        found = best
    elif suspects.any():
        found = joined([found, _searched(model, readings, y, every[suspects.any(1)])])
    # Without paths, the direct one has the power that does not vary.
    steady = (y.square().nanmean(-1).nan_to_num(0) - diffuse_power(y)).clamp(min=0)
    direct = steady.sqrt() * model.known.receiver.direct + 0j
    return found, best._replace(gains=0 * best.gains, direct=direct), y


def started(
    model: Model, readings: Readings, fits: Paths | Hypotheses, y: Tensor, shares: tuple[float, ...]
) -> Hypotheses:
    """Hypotheses that share out what the fits leave of y (B, K), to four variances and noise."""
    field = fits.direct[:, None] + model.waves.synthesise(fits.places, fits.gains) @ model.V.T
    floor = fits.floor if isinstance(fits, Hypotheses) else 0 * fits.evidence
    count = (~y.isnan()).sum(1).clamp(min=1)
    unknowns = (fits.gains != 0).sum(1) * (2 + model.waves.dims) + 1
    # An amplitude shows half of the field's noise.
    residual = 2 * model.known.receiver.residual(y, noise_free(field, floor) + 0j).square().sum(1)
    residual = residual / (count - unknowns).clamp(min=count / 4)
    residual = residual.where(fits.gains.any(1), diffuse_power(y)).clamp(min=LEAST_NOISE)
    noise = (shares[-1] * residual).minimum(model.most_noise(readings)[fits.owner])
    variances = residual[:, None] * residual.new_tensor([*shares[:-1], _DRIFT])
    spread = residual * ((unknowns / count).clamp(max=1) + 1 - shares[-1]) / 2
    spread = spread[:, None].expand(field.shape)
    # At a field of zero the likelihood has no slope, so that gets random phases.
    turns = torch.rand(field.shape[1], generator=stream(0, "phases")).to(field.real)
    mean = field.where(field.any(1, keepdim=True), 0.3 * phasor(2 * math.pi * turns))
    return Hypotheses(*fits[:4], variances, noise, floor, field, mean, spread, spread)
