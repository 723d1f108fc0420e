"""Learn the factor of each element that all users share, from captures with unknown angles."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.config.keywords import settings_from, takes
from irs_torch.config.settings import FOR_CALIBRATION
from irs_torch.estimators.calibration import refined_factors
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.estimators.trust import TRUSTED
from irs_torch.experiments.estimation import infer_all, problem_of, readings_of
from irs_torch.experiments.setup import Setup, set_up
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.sector import sector_for
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, warn, whole
from irs_torch.utils.tensors import nanmean, phasor, power, squared, stream
from irs_torch.utils.terminal import Progress, labelled, silent
from irs_torch.utils.threads import threads_for

# The fewest captures that can tell a shared factor from a user's own paths, and the most used.
_FEWEST, _MOST = 8, 1000
# Readings that vary by less than this share of their power are alike.
_FLAT = 1e-20
# One capture in this many is held out at first, to see whether the factors carry over.
_HELD_OUT = 5
# The searches for every capture's paths.
_ROUNDS = 4
# First guesses at the curvature of the base station's wave, in radians at the surface's corners.
# Tried on a few captures, one must leave less than this share of a plane wave's residual.
_BENDS, _PROBES, _CLEARLY = (1.5, 3.0, 5.0, 7.5, 11.0), 48, 0.8


@dataclass(frozen=True)
class Calibration:
    """The factors, and the fits of the held-out captures without them and with them."""

    factors: Tensor
    captures: int
    before: Fit
    after: Fit


def _left(fit: Fit) -> float:
    return 1 - float(fit.explained.mean())


def _first_guess(known: Problem, y: Tensor) -> Tensor:
    """Factors of 1, or a curved and tilted wavefront if that is clearly better."""
    surface, waves = known.surface, known.assumed.waves
    position = surface.coordinates(y.device, centred=True)
    radius2 = surface.in_wavelengths(position).square().sum(-1)
    bends = [phasor(-bend * radius2 / radius2.max()) for bend in (0, *_BENDS)]
    if not waves.is_plane:
        return bends[0]
    anywhere = replace(
        known, assumed=replace(known.assumed, waves=Waves(surface, sector_for(surface)))
    )
    fits = [infer_all(y, "ml", _under(anywhere, bend, 1)) for bend in bends]
    best = min(range(len(fits)), key=lambda i: _left(fits[i]) / (_CLEARLY if i else 1))
    mean = (fits[best].explained[:, None] * phasor(math.pi * fits[best].params[:, 0])).sum(0)
    tilt = mean.angle() / math.pi - position.new_tensor(waves.sector.ranges).mean(1)
    guesses = bends[best], bends[best] * phasor(math.pi * position @ tilt)
    plain, tilted = (_left(infer_all(y, "ml", _under(known, x, 1))) for x in guesses)
    return guesses[1] if tilted < _CLEARLY * plain else guesses[0]


def _under(known: Problem, factors: Tensor, paths: int | None) -> Problem:
    return known.with_physics(calibration=factors).playing(known.settings).with_paths(paths)


def calibrate_in(setup: Setup, y: Any, progress: Progress = silent) -> Calibration:
    whole("elements, to calibrate,", len(setup.pattern.W), 2, limits.CALIBRATION_ELEMENTS)
    # Each row counts as a capture of its own.
    setup, paths = setup.sized({}), setup.given.paths
    y = readings_of(y, setup)
    y = y.reshape(-1, y.shape[-1])
    # A capture that is all lost, floored or alike shows nothing of the elements.
    read = setup.world.receiver.likelihood.exact(y)
    shown = y[squared(read - nanmean(read)).nanmean(1) > _FLAT * squared(read).nanmean(1)]
    if len(shown) < _FEWEST:
        raise InputError(
            f"calibration needs at least {_FEWEST} captures whose readings vary, not {len(shown)} "
            f"of {len(y)}; record the pattern with the user at more places"
        )
    if len(shown) < len(y):
        warn(f"{len(y) - len(shown)} capture(s) are all lost or all alike, and are left out")
    y = shown[torch.randperm(len(shown), generator=stream(0, "captures"))[:_MOST]]
    held, given = len(y) // _HELD_OUT, setup.world.calibration
    perfect = replace(setup, world=replace(setup.world, calibration=None))
    known = problem_of(perfect.telling(estimator="ml"), None, None, y.device)[1]
    centre = _first_guess(known, y[held:][:_PROBES]) if given is None else given.to(y.device)
    factors, used = centre, y[held:]
    for turn in range(1, 1 + _ROUNDS):
        if turn == _ROUNDS:
            # The held-out captures judge the factors so far, and then join the last round.
            before, after = (
                infer_all(y[:held], "ml", _under(known, x, paths or 1))
                for x in (torch.ones_like(centre), factors)
            )
            used = y
        # The first round fits one path: more would absorb the errors that the factors should fit.
        told = _under(known, factors, paths or (1 if turn == 1 else None))
        found = infer_all(used, "ml", told, labelled(progress, f"round {turn} of {_ROUNDS}"))
        factors = refined_factors(told, used, found, centre)
    factors = factors * power(factors).mean().rsqrt()
    if not factors.isfinite().all():
        raise InputError("the captures do not determine the factors; check them with estimate")
    if (after.log_false_alarms < TRUSTED).double().mean() < 0.25:
        warn(
            "the calibrated fits of held-out captures are no better than chance; "
            "check the captures with estimate, or give their number of paths"
        )
    elif _left(after) >= _left(before):
        warn(
            "the calibration does not explain held-out captures any better; "
            "the elements may be alike already, or the captures too few"
        )
    return Calibration(factors, len(y), before, after)


@takes(*FOR_CALIBRATION)
def calibrate(
    y: Any, W: Any, paths: int | None = None, *, surface: Surface | None = None, **settings: Any
) -> Tensor:
    """The factor (elements,) of each element, at an RMS of 1, from captures y (..., pilots).

    The captures are ordinary ones, of users at many unknown positions; the arguments are those of
    ``estimate``. The factors hold the elements' errors and whatever of the base station's hop the
    settings leave out, so use them with the same settings. No capture shows their common phase or
    tilt, and those stay near zero.

    >>> from irs_torch import baseline, observe, sample_channels
    >>> W, errors = baseline("random", 8, 12), torch.exp(0.4j * torch.tensor([1, -1, -1, 1] * 2))
    >>> truth = sample_channels(8, 40, paths=1, calibration=errors, generator=torch.Generator())
    >>> factors = calibrate(observe(W, truth, snr_db=None), W, paths=1)
    >>> round((factors[0] / factors[1] * factors[3] / factors[2]).angle().item(), 1)
    1.6
    """
    setup = set_up(W, settings_from({"paths": paths, **settings}), surface)
    with threads_for(setup.pattern.W.numel()), torch.no_grad():
        return calibrate_in(setup, y).factors
