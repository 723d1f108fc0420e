"""The pattern that a run opens with: the shipped one, or a design of a few seconds.

A surface that is too weak for that gets ``beams``.
"""

import math
from dataclasses import replace
from functools import lru_cache
from importlib.resources import as_file, files

import torch
from torch import Tensor

from irs_torch.channels.scenario import Scenario
from irs_torch.estimators.interface import Problem
from irs_torch.io.opensourceris import BOARD, read_board
from irs_torch.live.still import FIRST_FIT
from irs_torch.losses.objectives import OBJECTIVES, Tuning
from irs_torch.optim.discrete import DiscreteSearch
from irs_torch.optim.reflection import aligned
from irs_torch.physics.hardware import States
from irs_torch.physics.sector import sector_for, visible_range
from irs_torch.utils.tensors import COMPLEX, REAL, phasor, stream
from irs_torch.utils.threads import threads_for

# The beams summed in a starting setting, and the evaluations of the loss that refine the start.
_BEAMS, _EVALUATIONS = 32, 300
# Past this many elements, the loss takes too long.
_MOST_ELEMENTS = 512
# A sweep's beams to a beamwidth. Past so many beams, each of its settings holds several.
_PER_BEAM, _SWEPT = 1.25, 48


def _is_shipped(world: Scenario) -> bool:
    """For the preset's board, where no range of angles is given."""
    everywhere = sector_for(BOARD, [visible_range(BOARD, axis) for axis in BOARD.axes])
    is_plain = not world.groups and world.calibration is None
    return is_plain and world.surface == BOARD and world.sector == everywhere


def sums_of_beams(known: Problem, generator: torch.Generator) -> Tensor:
    """Settings (pilots, elements), each a random sum of beams into the users' range."""
    waves = known.assumed.waves
    params = waves.box.sample((FIRST_FIT, _BEAMS), generator)
    gains = torch.randn(FIRST_FIT, _BEAMS, dtype=COMPLEX, generator=generator)
    beams = known.physics.physical(waves.synthesise(params, gains).to(known.W))
    return aligned(beams, known.physics.hardware)


def _designed(world: Scenario, known: Problem) -> Tensor:
    """Those sums, refined for the channel objective."""
    generator, hardware = stream(0, "opening"), known.physics.hardware
    W = sums_of_beams(known, generator).mH.resolve_conj()
    if world.surface.elements > _MOST_ELEMENTS or not world.most_paths(FIRST_FIT):
        return W
    states = hardware.states or States.uniform(3, hardware.beta)
    tuning = Tuning(FIRST_FIT, None, 0, 0, sparing=True)
    loss = OBJECTIVES["channel"].build(world, tuning)
    start = states.nearest(hardware.firsts(W, 0))
    search = DiscreteSearch(lambda x: loss(hardware.spread(x, 0)), states, start, _EVALUATIONS)
    return hardware.spread(states.entries(world.device)[search.run(generator)], 0)


def beams(known: Problem) -> Tensor:
    """Settings that sweep the users' range, in a random order. Each beam gets two, a quarter turn
    apart, so that one of them moves the reading whatever the direct path's phase.
    """
    generator, waves = stream(0, "beams"), known.assumed.waves
    params = waves.grid(_PER_BEAM, 1).points(None)
    params = params[torch.randperm(len(params), generator=generator)]
    turns = phasor(2 * math.pi * torch.rand(len(params), dtype=REAL, generator=generator))
    count = min(_SWEPT, len(params))
    parts = zip(params.tensor_split(count), turns.tensor_split(count), strict=True)
    sums = known.physics.physical(torch.stack([waves.synthesise(*x) for x in parts]).to(known.W))
    return aligned(torch.stack([sums, 1j * sums], 1).flatten(0, 1), known.physics.hardware)


@lru_cache(maxsize=4)
def _kept(known: Problem) -> list[Tensor]:
    """Holds the design once it is made, since equal problems have the same one."""
    return []


def opening(world: Scenario, known: Problem) -> Tensor:
    """Physical coefficients (pilots, elements)."""
    if world.states and len(world.states.values) == 2 and _is_shipped(world):
        with as_file(files("irs_torch") / "data/opensourceris.txt") as path:
            indices = torch.from_numpy(read_board(path)[0]).long()
        return world.states.entries()[indices].mH.resolve_conj().to(world.device)
    kept = _kept(known)
    if not kept:
        with threads_for(world.surface.elements):
            kept.append(_designed(replace(world, scatter=0, bs_scatter=0), known).mH.resolve_conj())
    return kept[0]
