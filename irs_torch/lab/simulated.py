"""A board and a meter in a simulated room, after the bench of docs/results/bench.md."""

import math

import torch
from torch import Tensor

from irs_torch.core.names import ROOMS
from irs_torch.model.propagation.link import NO_LINK
from irs_torch.model.propagation.scatter import draw_scatter
from irs_torch.model.tensors import COMPLEX, REAL, phasor, power, stream
from irs_torch.scenario.goals import Gain
from irs_torch.tasks.setup import Setup

# Where no flag says otherwise.
PLACES = {"bs_azimuth": -20, "bs_elevation": 0, "bs_distance": 1.5, "user_distance": (1, 3)}
PLACES |= {"user_azimuth": (-45, 45), "user_elevation": (-15, 15)}
_ECHO, _ELEMENT_ERROR, _LEVEL_DB = 10 ** (-13 / 20), math.radians(10), -90
# The direct path's range of amplitudes, as shares of the number of elements.
_DIRECT = (3 / 256, 100 / 256)
# A walking user crosses the range of places and returns in about so many readings.
_WALK = 4000


class SimulatedBench:
    """One user, with two echoes in a clear room. The noise is that of one element's field."""

    def __init__(self, room: str, setup: Setup, walks: bool) -> None:
        world, seed, self._is_dbm = setup.world, setup.values["seed"], "units" in setup.values
        self._world, self._waves, self._generator = world, world.prior.waves, stream(seed, "room")
        surface, generator = world.surface, self._generator
        base, user = ROOMS[room]
        turns = phasor(2 * math.pi * torch.rand(4, dtype=REAL, generator=generator))
        self._start, self._end, *echoes = self._waves.box.sample((4,), generator)
        errors = torch.randn(surface.elements, dtype=REAL, generator=generator)
        self._factors = world.physics.physical(phasor(_ELEMENT_ERROR * errors))
        hops = [draw_scatter(surface, NO_LINK, 1, generator)[0, 0] for _ in range(2)]
        self._rest = math.sqrt(user) * hops[0] * (hops[1] if base else self._waves.incident())
        self._rest += _ECHO * (not user) * self._waves.synthesise(torch.stack(echoes), turns[:2])
        self._gain = math.sqrt(1 - user) * turns[2]
        low, high = _DIRECT
        size = low * (high / low) ** float(torch.rand((), generator=generator)) * surface.elements
        self._direct = size * turns[3] * world.receiver.direct
        self._setting, self._count, self._walks = 0 * self._rest, 0, walks

    def _channel(self) -> Tensor:
        share = math.sin(math.pi * self._count / _WALK) ** 2 * self._walks
        place = self._start.lerp(self._end, share)
        path = self._waves.response(place) * self._waves.centring(place)
        return (self._gain * path + self._rest) * self._factors

    def _field(self, setting: Tensor) -> Tensor:
        return self._direct + setting.cpu() @ self._channel()

    def send(self, setting: Tensor) -> None:
        self._setting = setting

    def read(self) -> complex:
        """In dBm, to 0.1 dB; or the field, for a coherent receiver."""
        self._count += 1
        field = self._field(self._setting) + torch.randn(
            (), dtype=COMPLEX, generator=self._generator
        )
        if not self._is_dbm:
            return complex(field)
        return round(10 * math.log10(power(field)) + _LEVEL_DB, 1)

    def truth_db(self) -> tuple[float, float]:
        """The noise-free power now, and the highest that any setting gives."""
        best = Gain(self._world.physics).ideal(self._channel(), self._direct)
        now, most = (10 * math.log10(power(self._field(x))) for x in (self._setting, best))
        level = _LEVEL_DB * self._is_dbm
        return now + level, max(now, most) + level
