"""The prior of the default estimator, as one pattern sees it, and the state of a hypothesis.

    h = sum_l g_l u(place_l) (1 + smooth error) + scatter
    z_k = (direct + V_k h) (1 + drift(k))

Scatter is of the three kinds in ``model.propagation.scatter``. The smooth error, which stands for
uneven lighting and clustered rays, is a sum of cosines over the surface; drift is one over time.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.amplitudes.gaussian import Scatter
from irs_torch.estimators.amplitudes.readings import Merger, Readings
from irs_torch.estimators.gauss_newton import MAX_STEP
from irs_torch.estimators.interface import Knowledge
from irs_torch.estimators.power.paths import PowerLikelihood
from irs_torch.physics.propagation.scatter import scatter_modes
from irs_torch.physics.receivers.likelihood import drifts
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.tensors import TINY, power

# The prior deviation of a place, in beamwidths: as far as a linearisation holds.
_LOCAL = 0.3
# The highest order of the smooth error along a line, and over a plane.
_SMOOTH_ORDERS = {1: 6, 2: 4}
# The most readings that the path search sees.
_SEARCHED = 1024
# The least noise, relative to the readings' variation; it stands for rounding.
LEAST_NOISE = 1e-12
# The variance among a few repeats may underestimate the noise by this factor.
_OF_SPREAD = 4.0
# The columns of ``Hypotheses.variances``.
SCATTER, SMOOTH, DRIFT = slice(0, 3), 3, 4


class Hypotheses(NamedTuple):
    """Those of all measurements lie along one axis B; ``owner`` (B,) is each one's measurement.

    Slots of ``gains`` (B, L) that hold no path are zero. ``direct`` includes the mean of what the
    settings reflect. ``variances`` (B, 5) are powers in the readings, and ``floor`` is a constant
    noise power under them. ``field`` (B, K) is free of drift; the last three are a ``Cavity``.
    """

    owner: Tensor
    places: Tensor
    gains: Tensor
    direct: Tensor
    variances: Tensor
    noise: Tensor
    floor: Tensor
    field: Tensor
    mean: Tensor
    along: Tensor
    across: Tensor

    @property
    def has_scatter(self) -> Tensor:
        return self.variances[:, SCATTER].any(1)


def _smooth_errors(surface: Surface, device: torch.device) -> Tensor:
    """Cosines over the surface (count, elements), weaker as they get shorter."""
    top, position = _SMOOTH_ORDERS[surface.dims], surface.coordinates(device).abs()
    orders = torch.cartesian_prod(*(torch.arange(min(n, top + 1)) for n in surface.sizes))
    orders = orders.view(len(orders), -1).to(position)
    orders = orders[(orders.sum(1) > 0) & (orders.sum(1) <= top)]
    across = (position + 0.5) / position.new_tensor(surface.sizes)
    cosines = (math.pi * orders[:, None] * across).cos().prod(-1)
    return cosines / (1 + orders.square().sum(1, keepdim=True) / 4)


class Model:
    """V (K, elements) holds the distinct settings, less the mean that a direct path hides.

    Rows that share their places keep those that the search has found for them all.
    """

    def __init__(self, known: Knowledge) -> None:
        self.known, self.waves, self.repeats = known, known.belief.waves, Merger(known.W)
        self.law = known.receiver.likelihood
        settings = known.W[:, self.repeats.first].conj()
        self.V = known.receiver.project(settings).T.contiguous()
        self.mean_setting = settings.mean(1) * known.receiver.direct
        self.modes = scatter_modes(self.waves, self.V.device)
        rows, modes = len(self.V), self.modes.spectra.shape[1]
        self.fits_scatter = min(rows, 2 * modes) <= limits.SCATTER_UNKNOWNS
        self.scatter = self.no_scatter = Scatter(
            self.V.new_zeros(rows, 0), self.modes.spectra[:, :0]
        )
        if self.fits_scatter:
            self.scatter = Scatter(self.modes.seen_through(self.V), self.modes.spectra)
        self.smooth = _smooth_errors(known.surface, self.V.device)
        time = (torch.arange(known.W.shape[1]).to(self.smooth) + 0.5) / known.W.shape[1]
        self.drifts = self.repeats.total(drifts(time)) / self.repeats.index.bincount()

        self.searched = slice(None, None, math.ceil(len(self.V) / _SEARCHED))
        self.search = PowerLikelihood(
            replace(known, W=known.W[:, self.repeats.first[self.searched]])
        )
        dictionary = self.search.dictionary
        atoms = known.receiver.project(dictionary.atoms)
        self.grid_powers = dictionary.scale**2 * power(atoms).mean(1)
        # The power read of a well-covered place: the mean, or for a beam sweep a third of a peak.
        peak = float(self.grid_powers.quantile(0.95))
        self.typical_power = max(float(self.grid_powers.mean()), peak / 3, TINY)

        # A place's uniform prior is tiled by local Gaussians, or by one if its range is narrower.
        ranges = self.V.real.new_tensor(self.waves.ranges)
        widths, beams = (
            ranges.diff()[:, 0] / math.sqrt(2 * math.pi),
            self.waves.beamwidths(ranges.T),
        )
        deviations, self.max_step = (_LOCAL * beams).minimum(widths), MAX_STEP * beams
        self.log_place_prior = float((deviations / widths).log().sum()) / known.link.rows
        self.deviations = 1e-6 * deviations if known.link else deviations

    def most_noise(self, readings: Readings) -> Tensor:
        """(T,) Beside what repeats show, a fit may put only ``model_error`` down to noise."""
        bound = self.known.model_error + _OF_SPREAD * readings.spread
        return bound.where((readings.repeats > 1).any(1), math.inf)

    def entries(self, has_scatter: bool, paths: int) -> int:
        """About the largest array that one hypothesis needs."""
        rows, modes = self.scatter.F.shape
        features = 6 * paths + 8 + has_scatter * len(self.smooth)
        return has_scatter * rows * min(rows, 2 * modes) + features * (rows + modes)
