"""The likelihood and the evidence of paths and scatter (docs/reference/posterior.md).

A hypothesis is a set of paths, which all rows share. The gains and the scatter are Gaussian, and
are integrated exactly. The path parameters are found by variable projection, and integrated by
Laplace's method. The noise is integrated against its conjugate prior, and the scatter's level over
the ladder of ``modes``.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.coherent.modes import RUNG_STEP, Modes, Shape
from irs_torch.estimators.coherent.projection import Projected, VariableProjection
from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.search import Beam
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.propagation.wideband import Factors, Wideband
from irs_torch.utils.tensors import CACHED, positive, power

# The prior of a stated noise variance is worth so many readings. With the probability _WRONG it
# does not hold, and the log variance is uniform over a range this wide, as it is if none is stated.
_STATED, _WRONG, _LOG_RANGE = 256, 0.01, 30.0
# A stated noise is ruled out if the fitted one differs by this factor.
TOLERANCE = 4.0
# The number of paths has a Poisson prior with this mean.
PATHS = 2.0
# The prior probability of no scatter. Otherwise its share of the readings' power is Beta(this, 1).
CLEAN, _DIFFUSE = 1 / 6, 0.2
# The least noise, as a share of the readings' power; it stands for rounding.
LEAST_NOISE = 1e-14


def noise_evidence(misfit: Tensor, count: Tensor, stated: Tensor | None) -> tuple[Tensor, Tensor]:
    """The log evidence, without its term in log(pi), that ``count`` readings of the energy
    ``misfit`` are noise; and the likeliest noise variance.
    """
    free = count.lgamma() - count * misfit.log() - math.log(_LOG_RANGE)
    if stated is None:
        return free, misfit / count
    free, prior, both = free + math.log(_WRONG), _STATED * stated, count + _STATED
    held = both.lgamma() - math.lgamma(_STATED) + _STATED * prior.log()
    held = held - both * (misfit + prior).log()
    return free.logaddexp(held), torch.where(free > held, misfit / count, (misfit + prior) / both)


@dataclass(frozen=True, eq=False)
class Atoms:
    """What the modes read of a path, exactly and on a grid. All measurements share it."""

    waves: Waves
    link: Link
    modes: Modes

    @cached_property
    def seen(self) -> Wideband:
        return Wideband(self.waves, self.link, self.modes.A, self.modes.A.device)

    @cached_property
    def whole(self) -> Wideband:
        """The paths at the elements themselves."""
        return Wideband(self.waves, self.link, None, self.modes.A.device)

    @cached_property
    def dictionary(self) -> Dictionary:
        return Dictionary(self.waves, self.modes.A)

    @cached_property
    def sizes(self) -> Tensor:
        """For each parameter of a path, 2 over its beamwidth."""
        return self.modes.values.new_tensor([*self.waves.sizes, *self.link.angle_sizes])

    @cached_property
    def deviations(self) -> tuple[Tensor, float]:
        """A parameter's uniform prior is tiled by Gaussians of half a beamwidth, or by one if its
        range is narrower. Their deviations, and the log of the share that one tile covers.
        """
        spans = [high - low for low, high in self.waves.ranges] + [2] * len(self.link.angle_axes)
        widths = self.sizes.new_tensor(spans).clamp(min=1e-9)
        deviations = self.sizes.reciprocal().minimum(widths / math.sqrt(2 * math.pi))
        return deviations, float((math.sqrt(2 * math.pi) * deviations / widths).log().sum())

    def confined(self, theta: Tensor) -> Tensor:
        """Inside the range. Periodic angles are not wrapped, since that would change the squint."""
        count, periodic = len(self.waves.ranges), self.waves.periodic
        if all(periodic):
            return theta
        is_free = pad(torch.tensor(periodic, device=theta.device), (0, count - len(periodic)))
        params = theta[..., :count].where(is_free, self.waves.confine(theta[..., :count]))
        return torch.cat([params, theta[..., count:]], -1)


class Solution(NamedTuple):
    """A flat batch of hypotheses after variable projection.

    ``spread`` is the covariance of the path parameters, and ``residual`` is empty without scatter.
    ``misfit``, ``log_joint`` and ``noises`` are (B, rungs): the residual's whitened energy, the log
    joint density and the noise variance. The paths take ``used`` complex degrees of freedom, and
    ``offset`` is their log prior and Occam factor.
    """

    beam: Beam
    point: Projected
    spread: Tensor
    residual: Tensor
    misfit: Tensor
    log_joint: Tensor
    noises: Tensor
    used: Tensor
    offset: Tensor


@dataclass(frozen=True, eq=False)
class PathLikelihood:
    """T measurements in the modes. A hypothesis's state is its rung and its noise variance.

    ``t`` is (T, subcarriers, snapshots, antennas, modes), and zero where ``valid`` (T, antennas,
    subcarriers) is. With what lies outside the modes, it makes ``count`` (T,) complex readings in
    ``rows`` (T,) rows, of the energy ``total`` (T,). ``stated`` (T,) is the user's noise variance.
    ``energy`` is what one row reads of a typical path of unit gain. A fit that ``is_clean`` keeps
    to the ladder's rung 0.
    """

    atoms: Atoms
    t: Tensor
    valid: Tensor
    rows: Tensor
    count: Tensor
    total: Tensor
    stated: Tensor | None
    energy: float
    least: float = LEAST_NOISE
    is_clean: bool = False

    @cached_property
    def rest(self) -> Tensor:
        return (self.total - power(self.t).flatten(1).sum(1)).clamp(min=0)

    @cached_property
    def signal(self) -> Tensor:
        """The prior power (T,) of all paths together: that which would explain the readings."""
        return (self.total / (self.rows * self.energy)).clamp(min=1e-100)

    @cached_property
    def floor(self) -> Tensor:
        return (self.least * self.total / self.count).clamp(min=1e-100)

    @cached_property
    def null(self) -> Tensor:
        """The log evidence (T,) that the readings are noise alone."""
        misfit = self.total.maximum(self.floor * self.count)
        return noise_evidence(misfit, self.count, self.stated)[0]

    def empty(self) -> Beam:
        """The hypothesis of no paths, for each measurement."""
        waves, every = self.atoms.waves, torch.arange(len(self.t), device=self.t.device)[:, None]
        middle = self.total.new_tensor([sum(x) / 2 for x in waves.ranges])
        paths = pad(middle, (0, len(self.atoms.link.angle_axes))).expand(len(every), 1, 1, -1)
        zeros = torch.zeros_like(paths[..., 0])
        return self.refine(Beam(every, paths, zeros, pad(zeros, (0, 1), value=1), zeros[..., 0]), 0)

    def factors(self, beam: Beam, whiten: Tensor, theta: Tensor, slopes: bool = True) -> Factors:
        """Of a flat batch at ``theta``, with each mode times ``whiten`` (B, modes)."""
        is_used = (beam.strengths > 0).repeat_interleave(1 + slopes * theta.shape[2], 1)
        if not is_used.any():
            none = self.t.new_zeros(len(theta), 1, is_used.shape[1], 1)
            outer = none.expand(-1, self.t.shape[1], -1, self.t.shape[3])
            return Factors(outer, none * whiten[:, None, None])
        found = self.atoms.seen.factors(theta, slopes=slopes, valid=self.valid[beam.owner])
        if (self.is_clean or not self.atoms.modes.shape) and is_used.all():
            return found
        return Factors(found.outer, found.inner * (is_used[..., None] * whiten[:, None])[:, None])

    def ridge(self, beam: Beam, noise: Tensor) -> Tensor:
        """The noise over a gain's prior variance, (B, 1)."""
        return (noise * beam.orders.clamp(min=1) / self.signal[beam.owner])[:, None]

    def noise(self, owner: Tensor, misfit: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
        """``noise_evidence`` of residual energies (B, n), with ``used`` (B, 1) readings spent."""
        count, floor = (self.count[owner, None] - used).clamp(min=0.25), self.floor[owner, None]
        stated = None if self.stated is None else self.stated[owner, None].maximum(floor)
        return noise_evidence(misfit.maximum(floor * count), count, stated)

    def log_prior(self, owner: Tensor, noises: Tensor) -> Tensor:
        """Of each rung (B, rungs), given the noise variance on those with scatter."""
        modes, total = self.atoms.modes, positive(self.total / self.rows)[owner, None]
        powers = noises * modes.ratios[1 : 1 if self.is_clean else None] * modes.values.sum()
        each = (1 - CLEAN) * _DIFFUSE * RUNG_STEP * (powers / total).clamp(max=1) ** _DIFFUSE
        if self.stated is None:
            # Most rungs then have the same share, so their number would decide.
            each = torch.full_like(each, (1 - CLEAN) / max(1, each.shape[1]))
        return pad(each, (1, 0), value=CLEAN).log()

    def projected(self, beam: Beam, whiten: Tensor, ridge: Tensor, steps: int) -> Projected:
        y, atoms = self.t[beam.owner] * whiten[:, None, None, None], self.atoms
        factors = partial(self.factors, beam, whiten)
        fit = VariableProjection(factors, y, ridge, atoms.sizes, atoms.confined)
        return fit.minimise(fit.at(beam.paths), steps)

    def solved(self, beam: Beam, steps: int) -> Solution:
        """A flat batch after so many steps, each hypothesis under its own state."""
        modes, owner = self.atoms.modes, beam.owner
        rung, noise = beam.state[:, 0].long(), beam.state[:, 1]
        whiten, ridge = modes.weights[rung].sqrt(), self.ridge(beam, noise)
        point = self.projected(beam, whiten, ridge, steps)
        slots, snapshots = point.gains.shape[1:]
        deviations, log_share = self.atoms.deviations
        deviations = deviations.repeat(slots) * deviations.repeat(slots)[:, None]
        sharpness = point.curvature * (2 * deviations / noise[:, None, None])
        sharpness.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(1)
        spread = torch.linalg.inv_ex(sharpness)[0]
        unsure = ridge * point.inverse.diagonal(dim1=1, dim2=2).real
        # Each unknown's posterior over its prior variance, and its size in complex numbers.
        left = torch.cat([unsure, spread.diagonal(dim1=1, dim2=2)], 1).clamp(1e-30, 1)
        numbers = pad(torch.full_like(unsure[0], snapshots), (0, spread.shape[1]), value=0.5)
        used = (1 - left) @ numbers
        occam = snapshots * (point.log_det - slots * ridge[:, 0].log())
        occam = occam + torch.linalg.slogdet(sharpness)[1] / 2
        strengths = power(point.gains).sum(2) * (ridge / noise[:, None])
        # Each path's power has an inverse gamma prior, so that a weak one pays for a weak gain.
        gains = snapshots * unsure - (snapshots + 2) * (strengths + snapshots * unsure).log1p()
        gains = gains + math.lgamma(snapshots + 2) + log_share + math.log(PATHS)
        prior = (gains * (beam.strengths > 0)).sum(1)

        if self.is_clean or not modes.shape:
            residual, rungs = self.t[:0], slice(1)
            misfit = (point.cost - (ridge * power(point.gains).sum(2)).sum(1))[:, None]
        else:
            fitted = self.factors(beam, 1 + 0 * whiten, point.theta, False).times(point.gains)
            residual, rungs = self.t[owner] - fitted, slice(None)
            misfit = power(residual).sum((1, 2, 3)) @ modes.weights.T
        misfit = self.rest[owner, None] + misfit
        log_joint, noises = self.noise(owner, misfit, used[:, None])
        if self.stated is not None:
            # With no reading to spare, more noise than stated is scatter, up to the last rung.
            is_tight = (self.count <= self.rows * len(modes.values))[owner, None]
            is_above = noises > TOLERANCE * self.stated.maximum(self.floor)[owner, None]
            log_joint[:, :-1].masked_fill_((is_tight & is_above)[:, :-1], -math.inf)
        # On another rung the Occam factor is taken to scale with the modes' mean precision.
        share = used / len(modes.values)
        log_dets = (self.rows[owner] - share)[:, None] * modes.log_weights[rungs]
        log_joint += log_dets + self.log_prior(owner, noises[:, 1:])
        offset = prior - occam - used * noise.log() + share * modes.log_weights[rung]
        log_joint = (log_joint + offset[:, None]).nan_to_num(-1e300, -1e300, -1e300)
        best = log_joint.argmax(1, keepdim=True)
        state = torch.cat([best, noises.gather(1, best).nan_to_num(1)], 1)
        strengths = (strengths / unsure).nan_to_num(0).clamp(min=1e-100) * (beam.strengths > 0)
        found = Beam(owner, point.theta, strengths, state, log_joint.logsumexp(1))
        return Solution(
            found, point, spread * deviations, residual, misfit, log_joint, noises, used, offset
        )

    def block(self, beam: Beam) -> int:
        """How many hypotheses to solve at once."""
        rows = beam.paths[0, 0].numel() + beam.paths.shape[2]
        return CACHED // (rows * sum(self.atoms.modes.A.shape) + self.t[0].numel())

    def refine(self, beam: Beam, steps: int) -> Beam:
        return beam.blockwise(lambda x: self.solved(x, steps).beam, self.block(beam))

    def under(self, atoms: Atoms) -> Self:
        """The same readings, rotated into the modes of another shape of scatter."""
        assert atoms.modes.turn is not None
        return replace(self, atoms=atoms, t=self.t @ atoms.modes.turn)

    def shaped(self, shape: Shape) -> Self:
        return self.under(replace(self.atoms, modes=self.atoms.modes.shaped(shape)))
