"""A board and a meter in a simulated room, after the bench of docs/results/bench.md.

``quirks`` are the ways in which they differ from the plain ones, from ``utils.names``.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from irs_torch.config.keywords import settings_from
from irs_torch.config.prior import geometry_of, sector_of
from irs_torch.config.settings import FeedSettings, InDegrees, Settings
from irs_torch.estimators.board.layouts import Arrangement, Layout
from irs_torch.experiments.setup import Setup
from irs_torch.lab.bench import state_indices
from irs_torch.optim.reflection import Gain
from irs_torch.physics.hardware import States, places_of
from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.propagation.scatter import draw_scatter
from irs_torch.physics.propagation.spherical import waves_for
from irs_torch.physics.sector import sector_for
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError
from irs_torch.utils.names import BOARD_QUIRKS, ROOMS
from irs_torch.utils.tensors import COMPLEX, REAL, phasor, power, stream

# Where both ends stand, unless a flag says otherwise.
GEOMETRY = {
    "bs_azimuth": -20,
    "bs_elevation": 0,
    "bs_distance": 1.5,
    "user_azimuth": (-45, 45),
    "user_elevation": (-15, 15),
    "user_distance": (1, 3),
}
_ECHO, _ELEMENT_ERROR, _LEVEL_DB = 10 ** (-13 / 20), math.radians(10), -90
# The direct path's range of amplitudes, as shares of the number of elements; and a weak surface's.
_DIRECT, _DROWNING = (3 / 256, 100 / 256), 400 / 256
# A walking user crosses the range of angles and returns in about so many readings.
_WALK = 4000
# The points of a wide reading, and the longest delay in cycles across its band.
_POINTS, _CYCLES = {"trace": 201, "csi": 52}, 3.0
_BITS = {"varactor": 4, "uneven": 2, "reordered": 2}
_DEAD_SHARE = 0.2
# A horn-fed bench, where no flag says otherwise. Its walls echo the user from thrice as far, its
# elements couple to their neighbours, and its ground plane reflects a constant part.
_HORN = {"bs_azimuth": 25, "bs_distance": 0.45, "bs_taper": 8, "user_distance": 3}
_WALLS, _WALL, _COUPLING, _GROUND = 5, 0.35 / 3, 0.08, 0.25


def implied(quirks: Collection[str]) -> Settings:
    """The settings that these quirks bring, where no flag says otherwise."""
    bits = max((_BITS[x] for x in quirks if x in _BITS), default=None)
    has_axis = {"users": "users" in quirks, "subcarriers": any(x in _POINTS for x in quirks)}
    axes = [axis for axis, has in has_axis.items() if has]
    receiver = "coherent" if "trace" in quirks else None
    return Settings(bits=bits, shared=axes or None, receiver=receiver)


def _random_turns(count: int, generator: torch.Generator) -> Tensor:
    return phasor(2 * math.pi * torch.rand(count, dtype=REAL, generator=generator))


def _element_errors(surface: Surface, generator: torch.Generator) -> Tensor:
    return phasor(_ELEMENT_ERROR * torch.randn(surface.elements, dtype=REAL, generator=generator))


def _states(quirks: Collection[str], count: int) -> States:
    order = torch.arange(count)
    states = phasor(2 * math.pi / count * order.double())
    if "varactor" in quirks:
        x = (torch.linspace(0, 1, count, dtype=REAL) - 0.45) / 0.09
        states = (-0.75 + 1j * x) / (1.25 + 1j * x)
    elif "uneven" in quirks:
        if count != 4:
            raise InputError("the uneven board has 4 states; drop --bits and --states")
        sizes, degrees = torch.tensor([[1, 0.6, 0.7, 0.9], [0, 60, 150, 250]], dtype=REAL)
        states = torch.polar(sizes, degrees.deg2rad())
    gray_code = order ^ order // 2
    return States.of(states[gray_code.argsort().argsort()] if "reordered" in quirks else states)


def _wiring(quirks: Collection[str], surface: Surface) -> Tensor:
    shape = tile = surface.rows, surface.columns
    if {"tiles", "turned"} & {*quirks}:
        if surface.rows % 2 or surface.columns % 2:
            raise InputError("four tiles need even rows and columns; give such --elements")
        tile = surface.rows // 2, surface.columns // 2
    layout = Layout(shape, tile, "columns" in quirks, "serpentine" in quirks, "tiles" in quirks)
    found = Arrangement.upright(layout)
    if "turned" in quirks:
        found = found._replace(turns=(0, layout.turns.index("turned half round")) * 2)
    return (found.mirrors()[0] if "mirrored" in quirks else found).wiring()


def _horn(setup: Setup) -> Waves:
    told, surface = setup.given.given(FeedSettings, InDegrees), setup.world.surface
    ends = settings_from(GEOMETRY | _HORN | told)
    geometry = geometry_of(ends, surface, setup.settings.frequency_ghz or 5.8)
    return waves_for(surface, sector_of(ends, surface, geometry), geometry)


class SimulatedBench:
    """One user, with two echoes in a clear room. The noise is that of one element's field.

    ``users`` are this one and any other who is read beside it.
    """

    def __init__(
        self, room: str, setup: Setup, walks: bool, quirks: Collection[str], name: str = "room"
    ) -> None:
        world, surface = setup.world, setup.world.surface
        self._setup, self._world = setup, world
        self._is_dbm, self._is_horn = bool(setup.settings.units), room == "horn"
        self._waves = _horn(setup) if self._is_horn else world.prior.waves
        self._generator = generator = stream(setup.settings.seed, name)
        base, user = ROOMS[room]
        turns = _random_turns(4, generator)
        self._start, self._end, *echoes = self._waves.box.sample((4,), generator)
        self._factors = world.physics.physical(_element_errors(surface, generator))
        self._hardware = world.hardware
        self._wired: Tensor | None = None
        if {*quirks} & {*BOARD_QUIRKS} - {"weak"}:
            self._build(quirks)
        points = max((n for kind, n in _POINTS.items() if kind in quirks), default=0)
        link = (
            Link(("subcarriers",), (points,), delay_spread=_CYCLES / points) if points else NO_LINK
        )
        hops = [draw_scatter(surface, x, 1, generator)[0].squeeze(0) for x in (link, NO_LINK)]
        # All of the channel but the user's line of sight.
        self._rest = math.sqrt(user) * hops[0] * (hops[1] if base else self._waves.incident())
        if self._is_horn:
            walls = Waves(surface, sector_for(surface))
            paths = walls.sector.sample((_WALLS,), generator)
            gains = _WALL * _random_turns(_WALLS, generator)
            self._rest = self._waves.response(self._start) * walls.synthesise(paths, gains)
        elif not user:
            self._rest += _ECHO * self._waves.synthesise(torch.stack(echoes), turns[:2])
        self._gain = math.sqrt(1 - user) * turns[2]
        low, high = (_DROWNING,) * 2 if "weak" in quirks else _DIRECT
        size = low * (high / low) ** float(torch.rand((), generator=generator)) * surface.elements
        self._direct = size * turns[3] * world.receiver.direct
        if link:
            self._direct = self._direct * draw_scatter(surface, link, 1, generator)[0, :, 0]
        self._setting, self._count, self._walks = 0 * self._factors, 0, walks
        self._digits = 0 if {"coarse", "weak"} & {*quirks} else 1
        self.users = [self]
        if "users" in quirks:
            self.users.append(SimulatedBench(room, setup, walks, {*quirks} - {"users"}, "second"))

    def _build(self, quirks: Collection[str]) -> None:
        """A board of its own, whatever is told, and the same one for every seed."""
        surface, told, generator = self._world.surface, self._world.states, stream(0, "board")
        assert told
        self._factors = _element_errors(surface, generator)
        if "dead" in quirks:
            ranks = torch.randperm(surface.elements, generator=generator) / surface.elements
            self._factors[ranks < _DEAD_SHARE] = 0
        self._hardware = replace(self._hardware, states=_states(quirks, len(told.values)))
        self._wired = places_of(_wiring(quirks, surface))

    def _channel(self) -> Tensor:
        share = math.sin(math.pi * self._count / _WALK) ** 2
        params = self._start.lerp(self._end, share if self._walks else 0.0)
        path = self._waves.response(params) * self._waves.centring(params)
        return (self._gain * path + self._rest) * self._factors

    def _field(self, setting: Tensor) -> Tensor:
        if self._is_horn:
            own = setting.view(self._world.surface.rows, -1)
            padded = torch.nn.functional.pad(own, (1, 1, 1, 1))
            around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
            setting = (own + _COUPLING * around + _GROUND).flatten()
        return self._direct + self._channel() @ setting.cpu()

    def send(self, setting: Tensor) -> None:
        if self._wired is not None:
            command = state_indices(setting, self._setup)
            setting = self._hardware.ungrouped.setting(command[self._wired])
        for user in self.users:
            user._setting = setting

    def _reading(self) -> Tensor:
        self._count += 1
        field = self._field(self._setting)
        field = field + torch.randn(field.shape, dtype=COMPLEX, generator=self._generator)
        if not self._is_dbm:
            return field
        return (10 * power(field).log10() + _LEVEL_DB).round(decimals=self._digits)

    def read(self) -> Any:
        """In dBm, to 0.1 dB or coarsely to 1 dB; or the field, for a coherent receiver."""
        found = torch.stack([user._reading() for user in self.users]).squeeze(0)
        return found if found.ndim else found.item()

    def truth_db(self) -> tuple[float, float]:
        """The noise-free power now, and the highest that any setting gives."""
        channel, direct = torch.atleast_2d(self._channel()), torch.atleast_1d(self._direct)
        link = Link(("subcarriers",), (len(channel),)) if len(channel) > 1 else NO_LINK
        goal = Gain(replace(self._world.physics, hardware=self._hardware, link=link))
        best = goal.ideal(channel[None], direct[None]).flatten()
        now, most = (10 * math.log10(power(self._field(x)).mean()) for x in (self._setting, best))
        level = _LEVEL_DB if self._is_dbm else 0
        return now + level, max(now, most) + level
