"""Learn the factor of each element that all users share, from captures with unknown angles."""

import math
from dataclasses import dataclass, replace
from typing import Any, Unpack

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError, warn, whole
from irs_torch.core.progress import Progress, labelled, silent
from irs_torch.core.threads import threads_for
from irs_torch.estimators.calibration import FactorFit
from irs_torch.estimators.interface import Fit
from irs_torch.estimators.trust import TRUSTED
from irs_torch.model.propagation.plane import Waves
from irs_torch.model.sector import sector_for
from irs_torch.model.surface import Surface
from irs_torch.model.tensors import REAL, nanmean, phasor, power, squared, stream
from irs_torch.receivers.interface import Receiver
from irs_torch.settings.keywords import PlaceKeywords, lists_settings
from irs_torch.tasks.estimate import fit_all, knowledge_of, readings_of
from irs_torch.tasks.setup import Setup, set_up

# The fewest captures that can tell a shared factor from a user's own paths, and the most used.
_FEWEST, _MOST = 8, 1000
# Readings that vary by less than this share of their power are alike.
_FLAT = 1e-20
# One capture in this many is held out at first, to see whether the factors carry over.
_HELD_OUT = 5
# Searches for every capture's paths, steps after each, and the change that ends them early.
_ROUNDS, _STEPS, _SETTLED = 4, 5, 2e-3
# First guesses at the bend of the base station's wave, in radians at the surface's corners. They
# are tried on a few captures, and must leave less than this share of what no guess leaves.
_BENDS, _PROBES, _CLEARLY = (1.5, 3.0, 5.0, 7.5, 11.0), 48, 0.8


@dataclass(frozen=True)
class Calibration:
    """The factors, and the fits of the held-out captures without them and with them."""

    factors: Tensor
    captures: int
    before: Fit
    after: Fit


class _Captures:
    def __init__(self, setup: Setup, device: torch.device, progress: Progress) -> None:
        self._setup, self._device, self.progress = setup, device, progress

    def fit(self, y: Tensor, factors: Tensor, paths: int | None, waves: Waves | None = None) -> Fit:
        setup = replace(self._setup, world=replace(self._setup.world, calibration=factors))
        known = knowledge_of(setup.telling(estimator="ml"), paths, None, self._device)[1]
        belief = replace(known.belief, waves=waves or known.belief.waves)
        return fit_all(y, "ml", replace(known, belief=belief), self.progress)

    def start(self, y: Tensor) -> Tensor:
        """The pattern's own factors; else ones, or a bent and tilted wave if clearly better."""
        world, y = self._setup.world, y[:_PROBES]
        surface, sector = world.surface, world.sector
        if world.calibration is not None:
            return world.calibration.to(y.device)
        position = surface.coordinates(y.device, centred=True)
        radius2 = surface.in_wavelengths(position).square().sum(-1)
        ones = phasor(0 * radius2)
        if not world.prior.waves.is_plane:
            return ones
        anywhere = Waves(surface, sector_for(surface))
        bends = [phasor(-bend * radius2 / radius2.max()) for bend in (0, *_BENDS)]
        fits = [self.fit(y, bend, 1, anywhere) for bend in bends]
        best = min(range(len(fits)), key=lambda i: _left(fits[i]) / (_CLEARLY if i else 1))
        mean = (fits[best].explained[:, None] * phasor(math.pi * fits[best].places[:, 0])).sum(0)
        tilt = mean.angle() / math.pi - torch.tensor(sector.ranges, dtype=REAL).mean(1).to(y.device)
        tilted = bends[best] * phasor(math.pi * position @ tilt)
        helps = _left(self.fit(y, tilted, 1)) < _CLEARLY * _left(self.fit(y, bends[best], 1))
        return tilted if helps else bends[best]

    def improve(self, y: Tensor, factors: Tensor, centre: Tensor, paths: int | None) -> Tensor:
        world = self._setup.world
        W = self._setup.pattern.W.to(y.device)
        found = self.fit(y, factors, paths)
        joint = FactorFit(y, W, world.prior.waves, world.receiver, found, factors, centre)
        for _ in range(_STEPS):
            if joint.step(self.progress) < _SETTLED:
                break
        return joint.factors


def _left(fit: Fit) -> float:
    return 1 - float(fit.explained.mean())


def calibrate_in(
    setup: Setup, y: Any, paths: int | None, progress: Progress = silent
) -> Calibration:
    whole("elements, to calibrate,", len(setup.pattern.W), 2, limits.CALIBRATION_ELEMENTS)
    # Each row counts as a capture of its own.
    setup = setup.sized({})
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
    captures = _Captures(setup, y.device, labelled(progress, "first guess"))
    held = len(y) // _HELD_OUT
    factors = centre = captures.start(y[held:])
    for done in range(_ROUNDS - 1):
        captures.progress = labelled(progress, f"round {done + 1} of {_ROUNDS}")
        # The first round fits one path: more would absorb the errors that the factors should fit.
        factors = captures.improve(y[held:], factors, centre, paths or (None if done else 1))
    before, after = (
        captures.fit(y[:held], c, paths or 1) for c in (torch.ones_like(centre), factors)
    )
    captures.progress = labelled(progress, f"round {_ROUNDS} of {_ROUNDS}")
    factors = captures.improve(y, factors, centre, paths)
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


@lists_settings("receiver", *PlaceKeywords.__annotations__)
@torch.no_grad()
def calibrate(
    y: Any,
    W: Any,
    paths: int | None = None,
    *,
    angle_range: Any = None,
    effort: int | None = None,
    surface: Surface | None = None,
    receiver: str | Receiver | None = None,
    units: str | None = None,
    floor: float | None = None,
    ceiling: float | None = None,
    direct: str | None = None,
    **settings: Unpack[PlaceKeywords],
) -> Tensor:
    """The factor (elements,) of each element, at an RMS of 1, from captures y (..., pilots).

    The captures are ordinary ones, of users at many unknown places; the arguments are those of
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
    given: dict[str, Any] = {"paths": paths, "effort": effort, "receiver": receiver}
    given |= {"units": units, "floor": floor, "ceiling": ceiling, "direct": direct, **settings}
    setup = set_up(W, given, surface, angle_range)
    with threads_for(setup.pattern.W.numel()):
        return calibrate_in(setup, y, paths).factors
