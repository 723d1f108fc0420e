"""Where the hypotheses start: the fits that the path search finds, and scatter alone.

A search assumes clean readings, and a burst or a noise floor can mislead it. Where one is suspected
it runs again without it. The evidence later judges all starts on the readings as they were.
"""

import math

import torch
from torch import Tensor

from irs_torch.estimators.amplitudes.model import LEAST_NOISE, Hypotheses, Model
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.estimators.batches import joined, ranks, taken
from irs_torch.estimators.power.paths import Paths
from irs_torch.physics.receivers.amplitude import diffuse_power, noise_free
from irs_torch.utils.tensors import median, phasor, stream

# A reading is suspect if its squared distance from the median is this many times the median one.
_SUSPECT = 25.0
# Up to so many readings, and above this log of false alarms, a floor may have misled the search.
_FEW, _SURE = 96, -12.0
# The share of the lowest reading's power that is then tried as one.
_FLOOR = 0.8
# The share of a start's residual that is also put down to drift.
_DRIFT = 0.02
_CLEAN = (0, 0, 0, 0, 1)


def _searched(model: Model, readings: Readings, y: Tensor, rows: Tensor) -> tuple[Paths, Tensor]:
    scale, waves = readings.scale[rows, None], model.waves
    found, log_nfa = model.search.searched(y[rows][:, model.searched] * scale)
    places, scale = waves.with_taper(found.places), scale[found.owner]
    direct = found.direct + waves.synthesise(places, found.gains) @ model.mean_setting
    gains, direct = found.gains / scale, direct / scale[:, 0]
    return Paths(rows[found.owner], places, gains, direct, found.evidence), log_nfa


def proposed(model: Model, readings: Readings) -> tuple[Hypotheses, Paths, Tensor, Tensor]:
    """Clean starts; a start with no paths for each measurement; the readings without suspects;
    and the log of the search's false alarms.
    """
    y, every = readings.y, torch.arange(len(readings.y), device=readings.y.device)
    found, log_nfa = _searched(model, readings, y, every)
    best = taken(found, ranks(found.owner, found.evidence) == 0)
    distance = (y.abs() - median(y.abs())).square()
    suspects = distance > _SUSPECT * median(distance)
    # Where many readings stand out, they are the signal.
    suspects &= suspects.sum(1, keepdim=True) <= 1 + y.shape[1] // 8
    floor = _FLOOR * y.square().nan_to_num(math.inf).amin(1)
    above, y = (y.square() - floor[:, None]).sqrt().copysign(y), y.masked_fill(suspects, math.nan)
    has_floor = (floor > 0.2) & (log_nfa > _SURE) & readings.varies & (y.shape[1] <= _FEW)
    fits = best if model.known.link else found
    clean = [started(model, readings, fits, y[fits.owner], 0 * fits.evidence, _CLEAN)]
    for again, seen, own in (suspects.any(1), y, 0 * floor), (has_floor, above, floor):
        if again.any() and not model.known.link:
            fits = _searched(model, readings, seen, every[again])[0]
            clean.append(started(model, readings, fits, y[fits.owner], own[fits.owner], _CLEAN))
    # Without paths, the direct one has the power that does not vary.
    steady = (y.square().nanmean(-1).nan_to_num(0) - diffuse_power(y)).clamp(min=0)
    direct = steady.sqrt() * model.known.receiver.direct + 0j
    return joined(clean), best._replace(gains=0 * best.gains, direct=direct), y, log_nfa


def started(
    model: Model,
    readings: Readings,
    fits: Paths | Hypotheses,
    y: Tensor,
    floor: Tensor,
    shares: tuple[float, ...],
) -> Hypotheses:
    """Hypotheses that share out what the fits leave of y (B, K), to four variances and noise."""
    field = fits.direct[:, None] + model.waves.synthesise(fits.places, fits.gains) @ model.V.T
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
