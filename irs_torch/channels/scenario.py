"""The scenario that a pattern is designed for or scored in: prior, hardware, receiver and SNR."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from irs_torch.channels.prior import Assumptions, Prior, Report
from irs_torch.channels.sparse import ProductPrior
from irs_torch.physics.forward import Physics
from irs_torch.physics.hardware import Groups, Hardware, States
from irs_torch.physics.propagation.hop import at_unit_power, own_hops
from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.propagation.scatter import draw_scatter
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.physics.sector import Sector
from irs_torch.physics.signal import Channels
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import phasor

# The columns of a table of rates.
RATES = ("sum_rate", "min_rate", "net_rate", "rate_gap")
BLOCK_LENGTH = 1000


@dataclass(frozen=True)
class Cell:
    """Users served at once. ``power`` is the total transmit power over the noise, as a ratio.

    It is for channels as the prior draws them; ``power_db`` is the same in the user's own units.
    """

    users: int
    goal: str
    power: float
    power_db: float


@dataclass(frozen=True, eq=False)
class Scenario:
    """``calibration`` (elements,) multiplies every channel that the prior draws.

    ``held_out`` says that the prior draws only channels that it has not learned from. ``scatter``
    and ``bs_scatter`` are the shares of the user's and the base station's hop that are diffuse.
    With a ``cell``, several users are served at once, and patterns are scored by their rates.
    Channels hold for ``block_length`` symbols. ``wiring`` is that of the board's response.
    """

    prior: Prior
    receiver: Receiver
    snr_db: float
    beta: float
    device: torch.device
    states: States | None = None
    calibration: Tensor | None = None
    link: Link = NO_LINK
    held_out: bool = False
    groups: Groups | None = None
    scatter: float = 0.0
    bs_scatter: float = 0.0
    cell: Cell | None = None
    block_length: int = BLOCK_LENGTH
    wiring: Tensor | None = None
    # The mean power gain of a user's own model. ``snr_db`` includes it, and the draws do not.
    gain_db: float = 0.0

    @property
    def hardware(self) -> Hardware:
        return Hardware(self.beta, self.states, self.groups)

    @property
    def physics(self) -> Physics:
        return Physics(self.hardware, self.receiver, self.calibration, self.link)

    @property
    def surface(self) -> Surface:
        return self.prior.surface

    @property
    def sector(self) -> Sector:
        return self.prior.sector

    @property
    def steerable(self) -> Sector:
        """The part of the sector over which beams differ."""
        return self.groups.steerable(self.surface, self.sector) if self.groups else self.sector

    @property
    def paths(self) -> int:
        return self.prior.paths

    @property
    def users(self) -> int:
        """How many are drawn and scored together, as one trial."""
        return self.cell.users if self.cell else self.link.users

    @property
    def has_scatter(self) -> bool:
        return bool(self.scatter or self.bs_scatter)

    @property
    def has_hops(self) -> bool:
        """Whether channels are drawn as a product of two hops."""
        return isinstance(self.prior, ProductPrior)

    @cached_property
    def assumed(self) -> Assumptions:
        return replace(self.prior.assumed(), scatter=(self.scatter, self.bs_scatter))

    @property
    def report(self) -> Report:
        report, metric = self.prior.report, self.receiver.metric
        if self.cell:
            shown = ("objective", *RATES, "mean")
            return Report("rate_gap", shown, ("random", "sweep"), curve=report.curve)
        if metric is None and self.has_scatter and not self.has_hops:
            return replace(report, metric="loss_db", columns=("objective", "loss", "miss", "mean"))
        if metric is None:
            return report
        columns = ("objective", "readings", "loss", "miss", "median", "mean", "outage")
        return replace(report, metric=metric, columns=columns, model_free=True)

    def _scattered(self, drawn: Channels, generator: torch.Generator | None) -> Channels:
        """The mean power stays the prior's: 1 for each path, or 1 in all for examples."""
        h, incident = drawn.channel, self.prior.waves.incident()
        user, base = (
            draw_scatter(self.surface, link, len(h), generator) for link in (self.link, NO_LINK)
        )
        diffuse = math.sqrt(self.scatter * max(1, drawn.gains.shape[1])) * user * incident
        h = math.sqrt(1 - self.scatter) * h.reshape(user.shape) + diffuse
        h = h * (math.sqrt(1 - self.bs_scatter) + math.sqrt(self.bs_scatter) * base / incident)
        gains = drawn.gains * math.sqrt((1 - self.scatter) * (1 - self.bs_scatter))
        return replace(drawn, channel=h.reshape(drawn.channel.shape), gains=gains)

    def _hops_scattered(self, drawn: Channels, generator: torch.Generator | None) -> Channels:
        """Each hop of a product has scatter of its own, and a cell's users share the first's."""
        assert drawn.hop is not None
        link, count, own = self.link, len(drawn), own_hops(drawn.channel, drawn.hop)
        user = draw_scatter(self.surface, NO_LINK, count, generator)[:, 0]
        incident, users = self.prior.waves.incident(), self.users
        own = math.sqrt(1 - self.scatter) * own + math.sqrt(self.scatter) * user * incident
        base = draw_scatter(self.surface, link, math.ceil(count / users), generator) / incident
        base = math.sqrt(self.bs_scatter) * base[torch.arange(count) // users]
        hop, size = at_unit_power(math.sqrt(1 - self.bs_scatter) * drawn.hop + base)
        gains = drawn.gains * math.sqrt((1 - self.scatter) * (1 - self.bs_scatter))
        return replace(
            drawn, channel=hop * own[:, None], gains=gains / size[:, None, None], hop=hop
        )

    def placed(self, drawn: Channels, generator: torch.Generator | None) -> Channels:
        """A prior's draws, with this scenario's scatter, calibration and direct path."""
        if self.has_scatter:
            drawn = (self._hops_scattered if self.has_hops else self._scattered)(drawn, generator)
        direct = self.receiver.drawn_direct(drawn.direct, self.surface.elements, generator)
        channel = self.physics.physical(drawn.channel)
        return replace(drawn, channel=channel, direct=direct).to(self.device)

    def in_own_axes(self, drawn: Channels) -> Channels:
        """In the user's own units, with the shared axes in place of the one axis of rows."""
        unit = self.assumed.unit
        drawn = replace(drawn, channel=unit * drawn.channel, direct=unit * drawn.direct)
        if not (link := self.link):
            return drawn
        channel, direct = link.from_rows(drawn.channel), link.from_rows(drawn.direct)
        cells = replace(drawn, channel=channel, direct=direct, hop=None).mapped(link.in_cells)
        hop = None if drawn.hop is None else drawn.hop[:: link.whole_cells(1)].clone()
        return replace(cells, hop=hop)

    @cached_property
    def lens(self) -> Tensor | None:
        """The phase (elements,) of a typical path beyond a plane wave's; None for none."""
        parts = [x for x in (self.calibration, self.prior.waves.focus()) if x is not None]
        return phasor(torch.stack(parts).prod(0).angle()).to(self.device) if parts else None

    def flattened(self, W: Tensor) -> Tensor:
        """The pattern that would give about the same readings of plane waves."""
        return W if self.lens is None else self.lens.to(W).conj()[:, None] * W

    def data_share(self, pilots: int) -> float:
        """The share of a coherence block left for data, once each user has sent its pilots."""
        return max(0.0, 1 - self.users * pilots / self.block_length)

    def most_paths(self, pilots: int) -> int:
        return self.receiver.most_paths(
            pilots, self.hardware.controls(self.surface.elements), self.prior.waves.dims, self.link
        )

    def identifiable(self, pilots: int) -> bool:
        """Whether the pilots can identify the paths, where the prior has a set number of them."""
        return self.most_paths(pilots) >= (self.assumed.paths or 0)

    def for_scoring(self) -> "Scenario":
        if self.held_out or not self.prior.examples() or self.prior.users():
            return self
        prior = self.prior.split()
        if self.cell and (held := prior.independent(self.cell.users)) < self.cell.users:
            raise InputError(
                f"only {held} {prior.noun} are held out to score; give more, or fewer users"
            )
        return replace(self, prior=prior, held_out=True)
