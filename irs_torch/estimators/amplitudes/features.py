"""A hypothesis's field as a linear function of independent standard normal weights.

Each path gives its response u, times a complex weight, and its slopes g du/dplace, times real ones.
Then come the smooth error, the direct path and the drift. Every feature is scaled by its prior
deviation, so the Gaussian evidence holds the Occam factor of each.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.amplitudes.model import DRIFT, SMOOTH, Hypotheses, Model
from irs_torch.estimators.amplitudes.readings import Readings
from irs_torch.estimators.dictionary import BLIND
from irs_torch.utils.tensors import positive, power, unit

# The prior power in the readings of the loudest path, and of each other one, over the loudest's
# own. The first is broad, so as not to pull the path to where the pattern hears best.
_FIRST_POWER, _ECHO_POWER = 10.0, 0.2
# As a share of the typical power that a pattern reads of a path: what is faint.
_FAINT = 0.4


def _to_power(features: Tensor, target: Tensor) -> Tensor:
    """The factor (B, 1, 1) that gives features (B, count, K) this total mean power (B,)."""
    return (target / positive(power(features).sum(1).mean(1))).sqrt()[:, None, None]


class Features:
    """``field`` is (B, p, K), in the four groups of ``sizes``.

    ``log_prior`` (B,) is what their Gaussian law leaves out of a hypothesis's prior.
    """

    def __init__(self, model: Model, state: Hypotheses, readings: Readings) -> None:
        self._model, self._places = model, state.places
        self._stacked = model.waves.stacked(state.places, centred=True)
        self._channel = (state.gains[:, None] @ self._stacked[:, :, 0]).flatten(1)
        atoms = self._stacked @ model.V.T
        is_path = state.gains != 0
        count = is_path.sum(1).to(state.noise)
        self.log_prior = count * model.log_place_prior + count.clamp(min=1).lgamma()
        # The loudest gain's prior is scale-free, so cancel the Occam factor of its Gaussian.
        self.log_prior += (math.log(_FIRST_POWER) - 1) * (count > 0)

        # The direct path is treated as one more gain, of a constant atom.
        gains = torch.cat([state.gains, state.direct[:, None]], 1)
        atom_powers = power(atoms[:, :, 0]).mean(-1).clamp(min=BLIND * model.typical_power)
        # A place that is barely read needs a large gain, which the prior makes unlikely.
        audibility = (atom_powers / (_FAINT * model.typical_power)).clamp(max=1)
        self.log_prior += 2 * (audibility.log() * is_path).sum(1)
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
        loudest, first = (power(gains) * atom_powers).max(1, keepdim=True)
        is_first = torch.arange(gains.shape[1], device=gains.device) == first
        shares = torch.where(is_first, _FIRST_POWER, _ECHO_POWER) * (gains != 0)
        paths = loudest * shares / atom_powers
        return torch.cat([paths, readings.level[:, None] * self._model.known.receiver.direct], 1)

    def _fix_phase(self, gains: Tensor, variances: Tensor, atom_powers: Tensor) -> None:
        """No reading shows the common phase, so the gain that is read the most keeps its own.

        The prior of the whole circle of phases is counted for it.
        """
        reference = (power(gains) * atom_powers).argmax(1, keepdim=True)
        self._axes[..., 1].scatter_(1, reference, 0)
        circle = (4 * math.pi * power(gains) / positive(variances)).gather(1, reference)
        self.log_prior += circle[:, 0].clamp(min=1).log() / 2

    def _by_path(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """From weights (B, R, p): the gains (B, R, L), and the weights of the slopes."""
        paths = weights[..., : self.sizes[0]].unflatten(-1, (self._places.shape[1], -1))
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
        """The places and the gains that the weights (B, p) stand for."""
        model = self._model
        gains, slopes = (x[:, 0] for x in self._by_path(weights[:, None]))
        step = (slopes * model.deviations).clamp(-model.max_step, model.max_step)
        places = model.waves.confine(self._places + step)
        # A gain's phase is that at the first element, and the slopes held that at the centre.
        return places, gains * model.waves.centring(model.waves.offsets(places, self._places))
