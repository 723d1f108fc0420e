"""What the default estimator needs for amplitudes, beyond their likelihood.

The phases of the readings must be found, so its searches and its first steps differ. The posterior
then has many modes, and only those that resemble each other can be averaged.
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from irs_torch.estimators.interface import Knowledge
from irs_torch.estimators.posterior.estimator import PathsAndScatter
from irs_torch.estimators.posterior.model import SCATTER, Hypotheses, Model
from irs_torch.estimators.posterior.readings import Readings
from irs_torch.estimators.posterior.starts import FEW, Proposer, Starts
from irs_torch.estimators.power.paths import PowerLikelihood, consensus
from irs_torch.model.tensors import phasor, power, stream, unit
from irs_torch.receivers.likelihood import Cavity
from irs_torch.scenario.physics import Draws

# The variance of a cavity, at most: the larger of this share of the reading's power, and this many
# times that of the noise and the scatter.
_OF_POWER, _OF_DIFFUSE = 0.1, 10.0
# A hypothesis is near the mean if they differ by less than this share of its power.
_NEAR = 0.02
# The highest amplitude of a doubtful fit is suspect if it is this many times the next.
_STANDS_OUT = 1.3
# The share of the lowest reading's power that is tried as a noise floor; and the share of the
# readings' variation below which a floor cannot mislead.
_FLOOR, _LEAST_FLOOR = 0.8, 0.2


class PhaselessModel(Model):
    is_tangential, warm_up = True, 4

    def _search(self, known: Knowledge) -> PowerLikelihood:
        return PowerLikelihood(known)

    def first_mean(self, field: Tensor) -> Tensor:
        """At a field of zero the likelihood has no slope, so that gets random phases."""
        turns = torch.rand(field.shape[1], generator=stream(0, "phases")).to(field.real)
        return field.where(field.any(1, keepdim=True), 0.3 * phasor(2 * math.pi * turns))

    def within_mode(self, cavity: Cavity, fitted: Tensor, state: Hypotheses) -> Cavity:
        """A reading that alone fixes a path, as a sweep's peak does, is only partly taken out.

        Its whole cavity would cover every phase, whose average is no path at all.
        """
        diffuse = state.noise + state.variances[:, SCATTER].sum(1)
        widest = (_OF_POWER * power(fitted)).maximum(_OF_DIFFUSE * diffuse[:, None])
        along = cavity.along.minimum(widest)
        share = (along / cavity.along).nan_to_num(1)
        return Cavity(fitted + share * (cavity.mean - fitted), along, cavity.across.minimum(widest))


class PhaselessProposer(Proposer):
    def _searchable(self, y: Tensor, floor: Tensor) -> Tensor:
        return (y.square() - floor[:, None]).clamp(min=0).sqrt().copysign(y)

    def without_paths(self, like: Starts, y: Tensor) -> Starts:
        """The direct path has the power that does not vary."""
        steady = y.square().nanmean(-1).nan_to_num(0) - self.model.law.diffuse_power(y)
        direct = steady.clamp(min=0).sqrt() * self.model.known.receiver.direct
        return super().without_paths(like, y)._replace(direct=direct + 0j)

    def _suspects(self, y: Tensor, residual: Tensor, is_doubtful: Tensor) -> Tensor:
        highest, second = y.abs().nan_to_num(0).topk(2).values[..., None].unbind(1)
        stands_out = is_doubtful[:, None] & (highest > _STANDS_OUT * second) & (y.shape[1] <= FEW)
        return super()._suspects(y, residual, is_doubtful) | ((y.abs() == highest) & stands_out)

    def _floors(self, readings: Readings) -> Tensor:
        floor = _FLOOR * readings.y.square().nan_to_num(math.inf).amin(1)
        return floor.where(
            (floor > _LEAST_FLOOR) & readings.varies & (readings.y.shape[1] <= FEW), 0
        )


class Phaseless(PathsAndScatter):
    """Takes amplitudes (T, pilots)."""

    kinds = PhaselessModel, PhaselessProposer

    @cached_property
    def is_mirrored(self) -> bool:
        """Powers through real settings read the same from a channel and from its conjugate."""
        waves, states = self.model.waves, self.known.physics.hardware.states
        is_symmetric = waves.is_plane and all(abs(low + high) < 1e-9 for low, high in waves.ranges)
        is_binary = states is not None and len(states.values) == 2
        return is_symmetric and not is_binary and bool(self.known.W.imag.abs().max() < 1e-9)

    def _mean(self, means: Draws, weights: Tensor) -> Draws:
        channels, directs = (torch.cat([x[:, :1], x], 1) for x in means)
        channel, direct = consensus(channels, directs, weights)
        turn = unit((channel.conj() * channels[:, 0]).sum(-1) + direct.conj() * directs[:, 0])
        return channel * turn[:, None], direct * turn

    def _channel(self, mean: Draws, means: Draws, draws: Draws, odds: Tensor) -> Draws:
        """From few powers, a mode far from the mean is too often the wrong one."""
        channel, direct = super()._channel(mean, means, draws, odds)
        is_near = power(channel - mean[0]).sum(-1) < _NEAR * power(mean[0]).sum(-1)
        return channel.where(is_near[:, None], mean[0]), direct.where(is_near, mean[1])
