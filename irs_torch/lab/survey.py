"""The readings that show a board: a beam on the user, with a random part of it set at random.

The beam's field is a reference, against which an amplitude is nearly linear in the rest. It is
found by steering with two states alone. Whatever those two reflect, they make a one-bit board, as
their mean goes into the direct path and their difference into the channel.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators.interface import Problem
from irs_torch.experiments.setup import Setup
from irs_torch.lab.bench import Bench, Row, key_of
from irs_torch.lab.opening import opening
from irs_torch.lab.run import BenchRun
from irs_torch.lab.steering import live_problem
from irs_torch.optim.reflection import Gain, aligned
from irs_torch.physics.hardware import States
from irs_torch.physics.posterior import Posterior
from irs_torch.utils.tensors import phasor, stream
from irs_torch.utils.threads import threads_for

# The share of the readings that find the beam, and of the controls that are set at random.
_FINDING, _RANDOM = 0.4, 0.4
# The beam's phase varies by this much either way, so that no element stays in quadrature with it.
_SWING = math.pi / 3
# The settings on which each pair of states is tried.
_AUDITION = 8


class Dither(Gain):
    def beam(self, posterior: Posterior) -> Tensor:
        channel, direct = (x[:, 0] for x in posterior.draw(1, self.generator))
        field = direct + (self.ideal(channel, direct) * channel).sum(-1)
        swing = _SWING * (2 * torch.rand((), generator=self.generator) - 1)
        return aligned(channel * (field.conj() * phasor(swing))[:, None], self.physics.hardware)

    def mixed(self, setting: Tensor, states: States) -> Tensor:
        hardware = replace(self.physics.hardware, states=states)
        controls = hardware.controls(setting.shape[-1])
        command = torch.randint(len(states.values), (controls,), generator=self.generator)
        is_random = torch.rand(controls, generator=self.generator) < _RANDOM
        return hardware.setting(hardware.command(setting).cpu().where(~is_random, command)).to(
            setting
        )

    def probe(self, posterior: Posterior, played: Tensor) -> Tensor:
        assert self.physics.hardware.states
        return self.mixed(self.beam(posterior), self.physics.hardware.states)


class Survey(BenchRun):
    """Settings are the data sheet's coefficients, which here only name the states."""

    _goal: Dither

    def __init__(self, bench: Bench, setup: Setup) -> None:
        assert setup.world.states
        self._setup, self._states, self._told = setup, setup.world.states, 0
        self._known, binary = live_problem(setup), replace(setup.world, states=States.uniform(1))
        signs = opening(binary, self._known.with_physics(hardware=binary.hardware))
        self._bits = binary.hardware.command(signs)
        count = len(self._states.values)
        pairs = (0, count // 2), (count // 4, 3 * count // 4), (0, count - 1)
        values = self._states.values
        self._pairs = list(dict.fromkeys(States((values[i], values[j])) for i, j in pairs))
        super().__init__(bench, *self._parts(self._pairs[0], 0), False)

    def _parts(self, pair: States, taken: int) -> tuple[Problem, Dither, Tensor]:
        """A resumed run must not draw the same settings again."""
        hardware = replace(self._known.physics.hardware, states=pair)
        known = self._known.with_physics(hardware=hardware)
        generator = stream(self._setup.settings.seed, f"survey {taken}")
        return known, Dither(known.physics, generator), hardware.setting(self._bits)

    def _spread(self, pair: States) -> float:
        """How much the pair varies the reading."""
        bench, settings = self.bench, self._parts(pair, 0)[2][:_AUDITION]
        read = {x.key: x for x in bench.rows if x.is_valid}
        rows = [read.get(key_of(x)) or bench.take(x, "opening") for x in settings]
        values = [bench.law.values(x.y) for x in rows if x.is_valid]
        return float(torch.stack(values).var()) if len(values) > 1 else 0.0

    def _read_opening(self) -> None:
        pair = max(self._pairs, key=self._spread) if self._pairs[1:] else self._pairs[0]
        self._begin(*self._parts(pair, self.resumed))
        super()._read_opening()

    @property
    def _is_finding(self) -> bool:
        return self._told < _FINDING * self.bench.budget or self._user.is_in_doubt

    def _tell(self, row: Row) -> None:
        hardware = self._goal.physics.hardware
        if self._is_finding and torch.equal(
            hardware.setting(hardware.command(row.setting)), row.setting
        ):
            self._told += 1
            super()._tell(row)

    def _search(self, loss_db: float) -> None:
        while self.bench.left > self.bench.reserve:
            if self._is_finding:
                self._step()
            else:
                beam = self._goal.beam(self._user.fit.posterior())[0]
                self._take(self._goal.mixed(beam, self._states), "search")

    def __call__(self) -> None:
        with threads_for(self._setup.world.surface.elements), torch.no_grad():
            self.drive(0, False)
