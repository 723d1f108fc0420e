"""From a user's settings to what a run on a bench knows, and to what its board is sent."""

import math
from dataclasses import replace
from typing import Any

import torch

from irs_torch.config.board import states_of
from irs_torch.config.inherit import check_states
from irs_torch.config.scenario import scenario_of, with_implied
from irs_torch.config.settings import Settings
from irs_torch.estimators.interface import Problem
from irs_torch.experiments.setup import Setup, set_up
from irs_torch.lab.bench import Send, state_indices
from irs_torch.live.still import FIRST_FIT
from irs_torch.pattern import Pattern, to_pattern
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, choice, whole
from irs_torch.utils.tensors import REAL, linear_snr, phasor

# The width of the path search. Later readings mend a miss, so it is narrower than an estimate's.
_EFFORT = 12


def steering_setup(pattern: Any, given: Settings) -> Setup:
    """The receiver reads power, unless the settings or a pattern's own say otherwise."""
    if "snapshots" in (axes := given.shared or []):
        raise InputError("steer shares users, antennas and subcarriers; average snapshots in read")
    given = replace(given, shared=None if given.shared is None else [])
    if pattern is None or given.units or not getattr(pattern, "settings", None):
        given = Settings(receiver="power") | given
    if pattern is not None:
        setup = set_up(to_pattern(pattern), given)
        check_states("the pattern", setup.pattern, setup.world.states)
    else:
        if not (given.elements or given.preset or given.response or given.channels is not None):
            raise InputError("the surface is not known; give a preset, elements or a pattern")
        world = scenario_of(settings := with_implied(given))
        W = torch.zeros(world.surface.elements, 0, dtype=torch.complex128)
        setup = Setup(Pattern(W=W, surface=world.surface), world, settings, given)
    if setup.world.link:
        raise InputError(
            "steer takes one reading a setting, unless shared names its axes; give that"
        )
    whole("elements, to steer,", setup.world.surface.elements, 1, limits.STEERED_ELEMENTS)
    return replace(setup, axes=axes)


def live_problem(setup: Setup) -> Problem:
    """What a run knows before its first reading. It assumes only a stated order or SNR."""
    world, given = setup.world, setup.given
    W = setup.pattern.W.to(world.device)[:, :0]
    noise = None if given.snr_db is None else 1 / linear_snr(given.snr_db)
    assumed = replace(world.assumed, paths=given.paths)
    known = Problem.of(W, world, assumed, noise, given.effort or _EFFORT)
    # Refuse a surface on which the opening cannot identify a path.
    replace(known, W=W.new_zeros(len(W), FIRST_FIT)).orders("more elements")
    return known


def sending(send: Send, sends: str | None, setup: Setup) -> Send:
    """From a setting to what the user's ``send`` takes, in the order of the board's commands."""
    states, is_wired = setup.world.states, setup.world.wiring is not None
    default = "indices" if is_wired else "coefficients"
    if choice("sends", sends or default, ("coefficients", "indices")) == "indices":
        if not states:
            raise InputError("indices need a board with states; give bits or states")
        return lambda setting: send(state_indices(setting, setup))
    if not (is_wired and states):
        return send
    # The board's driver knows a state by the data sheet's coefficient, not by the measured one.
    told = states_of(replace(setup.settings, response=None))
    turns = 2 * math.pi / len(states.values) * torch.arange(len(states.values), dtype=REAL)
    nominal = told.coefficients() if told else phasor(turns)
    return lambda setting: send(nominal[state_indices(setting, setup)])
