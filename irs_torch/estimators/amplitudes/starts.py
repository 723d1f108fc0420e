"""Where the hypotheses start: the fits that the path searches find, and their aliases.

A search assumes clean readings, and one burst or a noise floor can mislead it. Where either is
suspected it runs again, on readings without them. The evidence later judges all starts on the
readings as they were.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.amplitudes.model import Model
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.estimators.batches import joined, taken
from irs_torch.model.surface import wrap
from irs_torch.model.tensors import median, power
from irs_torch.receivers.amplitude import diffuse_power, noise_free

# Up to so many readings, a single bad one can mislead a search.
FEW = 96
# A fit with fewer false alarms than this, in log, has not been misled.
_SURE = -12.0
# A reading is suspect if its squared distance is this many times the median one.
_SUSPECT = 25.0
# The log of the odds against readings that need a second search.
_RETRY = 3.0
# Two places are aliases if their readings correlate by this much, and they are so many
# beamwidths apart. So many are tried.
_ALIKE, _APART, _ALIASES = 0.75, 0.5, 10
# The highest amplitude of a doubtful fit is suspect if it is this many times the next.
_STANDS_OUT = 1.3
# The share of the lowest reading's power that is tried as a noise floor; and the share of the
# readings' variation below which a floor cannot mislead.
_FLOOR, _LEAST_FLOOR = 0.8, 0.2


class Starts(NamedTuple):
    """Each start's measurement (B,), paths and direct path, as in ``Hypotheses``; the noise floor
    and the readings (B, K) that its search assumed; and whether it is the first search's best,
    or an alias of that.
    """

    owner: Tensor
    places: Tensor
    gains: Tensor
    direct: Tensor
    floor: Tensor
    y: Tensor
    is_best: Tensor
    is_alias: Tensor

    def field(self, model: Model) -> Tensor:
        return self.direct[:, None] + model.waves.synthesise(self.places, self.gains) @ model.V.T

    def residual(self, model: Model) -> Tensor:
        """The power (B, K) of the field's noise that each reading shows; NaN where it was lost."""
        residual = self.y.abs() - noise_free(self.field(model), self.floor)
        return 2 * residual.masked_fill(model.law.is_clipped(self.y) & (residual < 0), 0).square()


class Proposer:
    def __init__(self, model: Model) -> None:
        self.model = model

    def searched(
        self, owner: Tensor, y: Tensor, floor: Tensor, scale: Tensor
    ) -> tuple[Starts, Starts, Tensor]:
        """The search's fits of y (T, K); each measurement's best, and its log false alarms."""
        model, seen = self.model, y[:, self.model.searched]
        seen = (seen.square() - floor[:, None]).clamp(min=0).sqrt().copysign(seen)
        found, log_nfa = self.model.search.candidates(seen * scale[:, None])
        index, places = found.owner, model.waves.with_taper(found.places)
        gains = found.gains / scale[index, None]
        reflected = model.waves.synthesise(places, gains) @ model.mean_setting
        direct = found.direct / scale[index] + reflected
        no_alias = torch.zeros_like(found.is_best)
        starts = Starts(
            owner[index], places, gains, direct, floor[index], y[index], found.is_best, no_alias
        )
        best = found.is_best.nonzero()[:, 0]
        return starts, taken(starts, best[index[best].argsort()]), log_nfa

    def without_paths(self, like: Starts, y: Tensor) -> Starts:
        """The direct path has the power that does not vary."""
        steady = y.square().nanmean(-1).nan_to_num(0) - diffuse_power(y)
        direct = steady.clamp(min=0).sqrt() * self.model.known.receiver.direct
        return like._replace(gains=0 * like.gains, direct=direct + 0j, y=y)

    def _suspects(self, y: Tensor, residual: Tensor, is_doubtful: Tensor) -> Tensor:
        """Readings (T, K) far from the others or from the fit."""
        distance, limit = (y.abs() - median(y.abs())).square(), 2 * _SUSPECT
        suspects = distance > limit * median(distance)
        if y.shape[1] <= FEW:
            is_worst = residual == residual.nan_to_num(0).amax(1, keepdim=True)
            suspects |= is_worst & (residual > limit * median(residual))
            highest, second = y.abs().nan_to_num(0).topk(2).values[..., None].unbind(1)
            suspects |= (
                (y.abs() == highest) & is_doubtful[:, None] & (highest > _STANDS_OUT * second)
            )
        return suspects

    def _aliases(self, best: Starts) -> list[Starts]:
        """The best fit again, with its first path at other places that read nearly the same."""
        dictionary, waves = self.model.search.dictionary, self.model.waves
        project, dims = self.model.known.receiver.project, waves.surface.dims
        own = project(dictionary.exact(best.places[:, 0, : waves.dims])[:, 0])
        along, energies = own @ dictionary.atoms.mH, self.model.grid_powers
        energies = energies * dictionary.pilots / dictionary.scale**2
        alike = power(along) / (
            power(own).sum(1, keepdim=True) * (energies + 1e-4 * energies.mean()) + 1e-300
        )
        angles, latest, found = dictionary.points[:, :dims], best.places[:, 0, :dims], []
        for _ in range(_ALIASES):
            gaps = wrap(angles - latest[:, None]).abs() / waves.beamwidths(angles)
            alike = alike * (gaps.amax(-1) > _APART)
            top, cell = alike.max(1)
            if not (is_alias := top > _ALIKE).any():
                break
            latest, places, gains = angles[cell], best.places.clone(), best.gains.clone()
            places[:, 0] = waves.with_taper(dictionary.points[cell])
            gains[:, 0] *= along.gather(1, cell[:, None])[:, 0] / energies[cell].clamp(min=1e-300)
            alias = best._replace(places=places, gains=gains, is_best=~best.is_best)
            found.append(taken(alias._replace(is_alias=is_alias), is_alias))
        return found

    def __call__(self, readings: Readings) -> tuple[Starts, Starts, Tensor]:
        """Starts with paths, starts with none, and the log of the false alarms (T,) of the best."""
        y, scale, is_few = readings.y, readings.scale, readings.y.shape[1] <= FEW
        every, no_floor = torch.arange(len(y), device=y.device), torch.zeros_like(scale)
        starts, best, log_nfa = self.searched(every, y, no_floor, scale)
        if self.model.known.link:
            return best, self.without_paths(best, y), log_nfa
        is_doubtful = log_nfa > _SURE
        suspects = self._suspects(y, best.residual(self.model), is_doubtful)
        # Where many readings stand out, they are the signal.
        suspects &= suspects.sum(1, keepdim=True) <= 1 + y.shape[1] // 8
        cleaned = y.masked_fill(suspects, math.nan)
        # A retry is where it is made, its readings and floor, and its price in log false alarms.
        price = suspects.sum(1) * math.log(y.shape[1]) + _RETRY
        floor = _FLOOR * y.square().nan_to_num(math.inf).amin(1)
        floor = floor.where((floor > _LEAST_FLOOR) & readings.varies & is_doubtful & is_few, 0)
        retries = [
            (suspects.any(1), cleaned, no_floor, price),
            (floor > 0, y, floor, no_floor + _RETRY),
        ]
        parts = [starts, *self._aliases(best)]
        for again, values, floor, price in retries:
            if again.any():
                more, _, other = self.searched(*(x[again] for x in (every, values, floor, scale)))
                parts.append(more._replace(is_best=torch.zeros_like(more.is_best)))
                log_nfa[again] = log_nfa[again].minimum(other + price[again])
        return joined(parts), self.without_paths(best, y if is_few else cleaned), log_nfa
