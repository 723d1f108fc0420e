"""The readings that show a board: a beam on the user, with a random part of it set at random.

The beam's field is a reference, against which an amplitude is nearly linear in the rest. It is
found by steering with two states alone. Whatever those two reflect, they make a one-bit board, as
their mean goes into the direct path and their difference into the channel.
"""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators.interface import Problem
from irs_torch.experiments.setup import Setup
from irs_torch.lab.bench import Bench, Read, Row, Send, Spent, key_of
from irs_torch.lab.opening import sums_of_beams
from irs_torch.lab.run import BenchRun
from irs_torch.lab.setup import live_problem
from irs_torch.optim.reflection import Gain, aligned
from irs_torch.physics.hardware import States
from irs_torch.physics.posterior import Posterior
from irs_torch.utils import limits
from irs_torch.utils.errors import whole
from irs_torch.utils.tensors import phasor, stream

READINGS, FEWEST = 400, 64
# The share of the readings that find the beam, and of the controls that are set at random.
_FINDING, _RANDOM = 0.4, 0.4
# The beam's phase varies by this much either way, so that no element stays in quadrature with it.
_SWING = math.pi / 3
# The settings on which each pair of states is tried.
_TRIED = 8


class Dither(Gain):
    """Probes with a beam, of which a random part is set at random."""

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
        command = command.where(is_random, hardware.command(setting).cpu())
        return hardware.setting(command).to(setting)

    def probe(self, posterior: Posterior, played: Tensor) -> Tensor:
        assert self.physics.hardware.states
        return self.mixed(self.beam(posterior), self.physics.hardware.states)


class Survey(BenchRun):
    """Settings are the data sheet's coefficients, which here only name the states."""

    _goal: Dither

    def __init__(self, send: Send, read: Read, setup: Setup, readings: int) -> None:
        assert setup.world.states
        bench = Bench(
            send, read, setup, whole("readings", readings, FEWEST, limits.SURVEY_READINGS)
        )
        self._seed, self._states, self._told = setup.settings.seed, setup.world.states, 0
        self._known = live_problem(setup)
        binary = replace(setup.world.hardware, states=States.uniform(1))
        signs = sums_of_beams(self._known.with_physics(hardware=binary), stream(0, "opening"))
        self._bits = binary.command(signs)
        values, count = self._states.values, len(self._states.values)
        pairs = (0, count // 2), (count // 4, 3 * count // 4), (0, count - 1)
        self._pairs = list(dict.fromkeys(States((values[i], values[j])) for i, j in pairs))
        super().__init__(bench, *self._with_pair(self._pairs[0], 0))

    def _with_pair(self, pair: States, taken: int) -> tuple[Problem, Dither, Tensor]:
        """The problem, the goal and the opening of a board of these two states."""
        hardware = replace(self._known.physics.hardware, states=pair)
        known = self._known.with_physics(hardware=hardware)
        # A resumed run must not draw the same settings again.
        generator = stream(self._seed, f"survey {taken}")
        return known, Dither(known.physics, generator), hardware.setting(self._bits)

    def _spread(self, pair: States) -> float:
        """How much the pair varies the reading."""
        bench, settings = self.bench, self._with_pair(pair, 0)[2][:_TRIED]
        read = {x.key: x for x in bench.rows if x.is_valid}
        rows = [read.get(key_of(x)) or bench.take(x, "opening") for x in settings]
        values = [bench.law.values(x.y) for x in rows if x.is_valid]
        return float(torch.stack(values).var()) if len(values) > 1 else 0.0

    def _read_opening(self) -> None:
        pair = max(self._pairs, key=self._spread) if self._pairs[1:] else self._pairs[0]
        self._begin(*self._with_pair(pair, self.resumed))
        super()._read_opening()

    @property
    def _is_finding(self) -> bool:
        return self._told < _FINDING * self.bench.budget or self._user.is_in_doubt

    def _tell(self, row: Row) -> None:
        """The loop knows only the pair of states."""
        hardware = self._goal.physics.hardware
        is_of_pair = torch.equal(hardware.setting(hardware.command(row.setting)), row.setting)
        if self._is_finding and is_of_pair:
            self._told += 1
            super()._tell(row)

    def _drive(self) -> None:
        with suppress(Spent):
            while self.bench.left > self.bench.reserve:
                if self._is_finding:
                    self._step()
                else:
                    beam = self._goal.beam(self._user.fit.posterior())[0]
                    self._take(self._goal.mixed(beam, self._states), "search")
        self._finish(uses_model=True, takes_all=True)

    def sounded(self) -> tuple[Tensor, Tensor]:
        """The settings (count, elements), and their readings."""
        return torch.stack([x.setting for x in self.rows]), torch.stack([x.y for x in self.rows])
