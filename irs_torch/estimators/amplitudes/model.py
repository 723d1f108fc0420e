"""The prior of the default estimator, as one pattern sees it, and the state of a hypothesis.

    h = sum_l g_l u(params_l) (1 + smooth error) + scatter
    z_k = (direct + V_k h) (1 + drift(k))

Scatter is of the three kinds in ``physics.propagation.scatter``. The smooth error, which stands for
uneven lighting and clustered rays, is a sum of cosines over the surface; drift is one over time.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.amplitudes.gaussian import Scatter
from irs_torch.estimators.amplitudes.readings import Merger, Readings
from irs_torch.estimators.dictionary import BLIND
from irs_torch.estimators.gauss_newton import MAX_STEP
from irs_torch.estimators.interface import Problem
from irs_torch.estimators.power.paths import PowerLikelihood
from irs_torch.physics.propagation.scatter import scatter_modes
from irs_torch.physics.receivers.likelihood import drifts
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.tensors import TINY, positive, power, unit

# The prior deviation of a path parameter, in beamwidths: as far as a linearisation holds.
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
# The prior power in the readings of the strongest path and of each other one, relative to the
# strongest's fitted power. The first is broad, so as not to pull the path to the pattern's peaks.
_FIRST_POWER, _ECHO_POWER = 10.0, 0.2
# A path is penalised where the pattern reads less than this share of the typical power.
_FAINT = 0.4


class Hypotheses(NamedTuple):
    """Those of all measurements lie along one axis B; ``owner`` (B,) is each one's measurement.

    Slots of ``gains`` (B, L) that hold no path are zero. ``direct`` includes the mean of what the
    settings reflect. ``variances`` (B, 5) are powers in the readings, and ``floor`` is a constant
    noise power under them. ``field`` (B, K) is the fitted field without the meter's drift.
    ``mean``, ``along`` and ``across`` form a ``Cavity``: each reading's field, as the other
    readings predict it.
    """

    owner: Tensor
    params: Tensor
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

    Rows that share their path parameters keep those that the search has found for them all.
    """

    def __init__(self, known: Problem) -> None:
        self.known, self.waves, self.repeats = known, known.assumed.waves, Merger(known.W)
        self.law = known.receiver.likelihood
        settings = known.W[:, self.repeats.first].conj()
        self.V = known.receiver.project(settings).T.contiguous()
        self.mean_setting = settings.mean(1) * known.receiver.direct
        self.modes = scatter_modes(self.waves, self.V.device)
        rows, modes = len(self.V), self.modes.spectra.shape[1]
        self.fits_scatter = min(rows, 2 * modes) <= limits.SCATTER_UNKNOWNS
        self.no_scatter = Scatter(self.V.new_zeros(rows, 0), self.modes.spectra[:, :0])
        self.scatter = self.no_scatter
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
        powers = dictionary.scale**2 * power(atoms).mean(1)
        # The power read of a well-covered path: the mean, or for a beam sweep a third of a peak.
        peak = float(powers.quantile(0.95))
        self.typical_power = max(float(powers.mean()), peak / 3, TINY)

        # A parameter's uniform prior is tiled by Gaussians, or by one if its range is narrower.
        ranges = self.V.real.new_tensor(self.waves.ranges)
        widths = ranges.diff()[:, 0] / math.sqrt(2 * math.pi)
        beams = self.waves.beamwidths(ranges.T)
        deviations, self.max_step = (_LOCAL * beams).minimum(widths), MAX_STEP * beams
        self.log_param_prior = float((deviations / widths).log().sum()) / known.link.rows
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


def _to_power(features: Tensor, target: Tensor) -> Tensor:
    """The factor (B, 1, 1) that gives features (B, count, K) this total mean power (B,)."""
    return (target / positive(power(features).sum(1).mean(1))).sqrt()[:, None, None]


class Features:
    """A hypothesis's field as a linear function of independent standard normal weights.

    ``field`` (B, p, K) has the four groups of ``sizes``: the paths, the smooth error, the direct
    path and the drift. A path gives its response, with a complex weight, and its slopes, with real
    ones. Each feature is scaled by its prior deviation, so the Gaussian evidence holds its Occam
    factor. ``log_prior`` (B,) is the rest of the hypothesis's prior.
    """

    def __init__(self, model: Model, state: Hypotheses, readings: Readings) -> None:
        self._model, self._params = model, state.params
        self._stacked = model.waves.stacked(state.params, centred=True)
        self._channel = (state.gains[:, None] @ self._stacked[:, :, 0]).flatten(1)
        atoms = self._stacked @ model.V.T
        is_path = state.gains != 0
        count = is_path.sum(1).to(state.noise)
        self.log_prior = count * model.log_param_prior + count.clamp(min=1).lgamma()
        # The strongest gain's prior is scale-free, so cancel the Occam factor of its Gaussian.
        self.log_prior += (math.log(_FIRST_POWER) - 1) * (count > 0)

        # The direct path is treated as one more gain, of a constant atom.
        gains = torch.cat([state.gains, state.direct[:, None]], 1)
        atom_powers = power(atoms[:, :, 0]).mean(-1).clamp(min=BLIND * model.typical_power)
        # A path that is barely read needs a large gain, which the prior makes unlikely.
        coverage = (atom_powers / (_FAINT * model.typical_power)).clamp(max=1)
        self.log_prior += 2 * (coverage.log() * is_path).sum(1)
        variances = self._gain_variances(state.gains, atom_powers, readings)
        along = unit(gains) * (variances / 2).sqrt()
        self._axes = torch.stack([along, 1j * along], -1)
        self._fix_phase(gains, variances, pad(atom_powers, (0, 1), value=1))

        self._slope_sizes = state.gains[..., None] * model.deviations
        paths = [
            self._axes[:, :-1, :, None] * atoms[:, :, :1],
            self._slope_sizes[..., None] * atoms[:, :, 1:],
        ]
        self._smooth = model.smooth[: len(model.smooth) * bool(state.variances[:, SMOOTH].any())]
        smooth = (self._channel[:, None] * self._smooth) @ model.V.T
        self._smooth_size = _to_power(smooth, state.variances[:, SMOOTH])
        drift = state.field[:, None] * model.drifts
        drift = drift * _to_power(drift, state.variances[:, DRIFT])
        groups = [
            torch.cat(paths, 2).flatten(1, 2),
            torch.cat([smooth, 1j * smooth], 1) * self._smooth_size / math.sqrt(2),
            self._axes[:, -1, :, None].expand(-1, -1, len(model.V)),
            drift,
        ]
        self.field, self.sizes = torch.cat(groups, 1), [x.shape[1] for x in groups]

    def _gain_variances(self, gains: Tensor, atom_powers: Tensor, readings: Readings) -> Tensor:
        """(B, L + 1), the direct path last."""
        strongest, first = (power(gains) * atom_powers).max(1, keepdim=True)
        is_first = torch.arange(gains.shape[1], device=gains.device) == first
        shares = torch.where(is_first, _FIRST_POWER, _ECHO_POWER) * (gains != 0)
        paths = strongest * shares / atom_powers
        return torch.cat([paths, readings.level[:, None] * self._model.known.receiver.direct], 1)

    def _fix_phase(self, gains: Tensor, variances: Tensor, atom_powers: Tensor) -> None:
        """No reading shows the common phase, so that of the strongest gain is held fixed.

        Its prior is integrated over the whole circle.
        """
        reference = (power(gains) * atom_powers).argmax(1, keepdim=True)
        self._axes[..., 1].scatter_(1, reference, 0)
        circle = (4 * math.pi * power(gains) / positive(variances)).gather(1, reference)
        self.log_prior += circle[:, 0].clamp(min=1).log() / 2

    def _by_path(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """From weights (B, R, p): the gains (B, R, L), and the weights of the slopes."""
        paths = weights[..., : self.sizes[0]].unflatten(-1, (self._params.shape[1], -1))
        return (paths[..., :2] * self._axes[:, None, :-1]).sum(-1), paths[..., 2:]

    def direct(self, weights: Tensor) -> Tensor:
        """(B, R), from weights (B, R, p)."""
        return (weights.split(self.sizes, -1)[2] * self._axes[:, None, -1]).sum(-1)

    def channel(self, weights: Tensor) -> Tensor:
        """The paths with their smooth error (B, R, elements), from weights (B, R, p)."""
        gains, slopes = self._by_path(weights)
        mix = torch.cat([gains[..., None], slopes * self._slope_sizes[:, None]], -1)
        real, imaginary = weights.split(self.sizes, -1)[1].tensor_split(2, -1)
        smooth = torch.complex(real @ self._smooth, imaginary @ self._smooth)
        smooth = smooth * (self._channel[:, None] * self._smooth_size / math.sqrt(2))
        return mix.flatten(2) @ self._stacked.flatten(1, 2) + smooth

    def moved(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The params and the gains that the weights (B, p) stand for."""
        model = self._model
        gains, slopes = (x[:, 0] for x in self._by_path(weights[:, None]))
        step = (slopes * model.deviations).clamp(-model.max_step, model.max_step)
        params = model.waves.confine(self._params + step)
        # Gains refer to the first element, but the step held the phase at the centre fixed.
        return params, gains * model.waves.centring(model.waves.offsets(params, self._params))
