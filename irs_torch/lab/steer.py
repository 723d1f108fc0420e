"""Steer a real surface: send settings, read a meter, and leave the best one on the board."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import torch

from irs_torch.adaptive.live import FIRST_FIT
from irs_torch.adaptive.loop import GOALS
from irs_torch.core import limits
from irs_torch.core.errors import InputError, choice, real, whole
from irs_torch.core.threads import threads_for
from irs_torch.estimators.interface import Knowledge
from irs_torch.lab.bench import Bench, Read, Send
from irs_torch.lab.opening import opening
from irs_torch.lab.run import FINAL_READINGS, GREEDY_PASSES, BenchRun
from irs_torch.model.tensors import linear_snr, stream
from irs_torch.scenario.pattern import Pattern, to_pattern
from irs_torch.scenario.world import Scenario
from irs_torch.settings.inherit import check_states
from irs_torch.settings.keywords import SteerKeywords, lists_settings
from irs_torch.settings.options import check_options
from irs_torch.settings.resolve import with_defaults
from irs_torch.settings.world import scenario
from irs_torch.tasks.result import Estimate, Source, estimate_of
from irs_torch.tasks.setup import Setup, set_up

LOSS_DB = 0.5
# The opening, the check's two readings, and the end.
FEWEST_READINGS = FIRST_FIT + 2 + FINAL_READINGS
# The width of the path search. Later readings mend a miss, so it is narrower than an estimate's.
_EFFORT = 12
# What the default budget allows for the opening, the check and the end.
_EXTRA = 64


def steering_setup(pattern: Any, settings: Mapping[str, Any]) -> Setup:
    """The receiver reads power, unless the settings or a pattern's own say otherwise."""
    given = check_options(settings)
    if pattern is None or "units" in given or not getattr(pattern, "settings", None):
        given = {"receiver": "power"} | given
    if pattern is not None:
        setup = set_up(to_pattern(pattern), given)
        check_states("the pattern", setup.pattern, setup.world.states)
    else:
        if not given.keys() & {"elements", "preset", "channels"}:
            raise InputError("the surface is not known; give a preset, elements or a pattern")
        world = scenario(values := with_defaults(given))[0]
        W = torch.zeros(world.surface.elements, 0, dtype=torch.complex128)
        setup = Setup(Pattern(W=W, surface=world.surface), world, values)
    if setup.world.link:
        raise InputError("steer takes one reading a setting; drop the shared axes")
    whole("elements, to steer,", setup.world.surface.elements, 1, limits.STEERED_ELEMENTS)
    # Only a stated number of paths or SNR is assumed.
    unknown = {"paths", "snr_db"} - given.keys()
    return replace(setup, values={k: x for k, x in setup.values.items() if k not in unknown})


def _budget(world: Scenario, readings: int | None, follow: bool, is_greedy: bool) -> float:
    """By default, what three greedy passes over one-bit elements take. A log must hold it."""
    most = 2**62 if follow else min(limits.LOG_ROWS, limits.LOG_ENTRIES // world.surface.elements)
    if readings is not None:
        return whole("readings", readings, FEWEST_READINGS, most)
    changes = len(world.states.values) - 1 if is_greedy and world.states else 1
    passes = GREEDY_PASSES * changes * world.hardware.controls(world.surface.elements)
    return math.inf if follow else min(passes + _EXTRA, most)


class Steering(BenchRun):
    """A checked request. Call it to drive ``bench``."""

    def __init__(
        self,
        send: Send,
        read: Read,
        setup: Setup,
        readings: int | None,
        loss_db: float,
        goal: str,
        follow: bool,
        is_greedy: bool = False,
    ) -> None:
        world, values = setup.world, setup.values
        self._setup, self._is_greedy = setup, is_greedy
        self._loss_db = real("loss_db", loss_db, 0, 100)
        bench = Bench(send, read, setup, _budget(world, readings, follow, is_greedy))
        W = setup.pattern.W.to(world.device)[:, : setup.pattern.opening]
        noise = 1 / linear_snr(values["snr_db"]) if "snr_db" in values else None
        belief = replace(world.belief, paths=values.get("paths"))
        known = Knowledge.of(W[:, :0], world, belief, noise, values.get("effort", _EFFORT))
        replace(known, W=W.new_zeros(len(W), FIRST_FIT)).orders("more elements")
        aim = GOALS[choice("goal", goal, GOALS)](known, stream(values["seed"], "steer"))
        settings = W.mH.resolve_conj()
        if len(settings) < FIRST_FIT:
            with threads_for(len(W)):
                settings = torch.cat([settings, opening(world, known)[len(settings) :]])
        super().__init__(bench, known, aim, settings, follow)

    def __call__(self) -> None:
        with threads_for(self._setup.world.surface.elements), torch.no_grad():
            self.drive(self._loss_db, self._is_greedy)

    def estimate(self) -> Estimate:
        world = self._setup.world
        with threads_for(world.surface.elements), torch.no_grad():
            posterior = self.summary()
        shown = world.receiver.display(0.0, self._setup.values.get("units", "db"))
        return estimate_of(Source(posterior, world, (), shown), None)


@lists_settings(*SteerKeywords.__annotations__)
def steer(
    send: Send,
    read: Read,
    pattern: Any = None,
    *,
    readings: int | None = None,
    loss_db: float = LOSS_DB,
    goal: str = "gain",
    follow: bool = False,
    **settings: Unpack[SteerKeywords],
) -> Estimate:
    """Find the setting with the highest power, or with ``goal="null"`` the lowest, and leave it on.

    ``send`` gets physical coefficients (elements,), and returns once the board has them. ``read``
    returns one reading, or None if it was lost. ``pattern`` is the opening; by default one is
    designed. It stops once the expected loss is below ``loss_db``, or after ``readings``, checks
    included. With ``follow`` it tracks a moving channel until ``readings`` or Ctrl-C.

    >>> h, board = torch.exp(0.3j * torch.pi * torch.arange(32)), []
    >>> def dbm():
    ...     return 20 * (3 + (board[-1] * h).sum()).abs().log10() - 90
    >>> found = steer(board.append, dbm, elements=32, bits=2)
    >>> len(board) < 40, round(found.angles[0].item(), 2), round(dbm().item())
    (True, 0.3, -60)
    """
    setup = steering_setup(pattern, settings)
    run = Steering(send, read, setup, readings, loss_db, goal, bool(follow))
    try:
        run()
    except KeyboardInterrupt:
        # That is how following ends.
        if not follow or run.final is None:
            raise
    return run.estimate()
