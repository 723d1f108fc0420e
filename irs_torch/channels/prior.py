"""The interface of a channel prior, and what it tells estimators and reports."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from irs_torch.channels.links import spread_paths
from irs_torch.channels.mixture.learning import Learned
from irs_torch.channels.mixture.model import MixtureModel
from irs_torch.physics.propagation.geometry import Geometry
from irs_torch.physics.propagation.hop import SharedHop
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.propagation.scatter import scattered
from irs_torch.physics.propagation.spherical import waves_for
from irs_torch.physics.sector import Sector
from irs_torch.physics.signal import Channels
from irs_torch.physics.surface import Surface


@dataclass(frozen=True)
class Assumptions:
    """What objectives and estimators may know. ``paths`` is None where their number is open.

    With ``bs_paths``, or a known base station's ``hop``, ``paths`` counts those of the user's hop.
    """

    waves: Waves
    paths: int | None = None
    # Learning takes seconds, so it waits until the mixture is asked for.
    learn: Callable[[], MixtureModel | None] | None = None
    bs_paths: int | None = None
    hop: SharedHop | None = None
    # The diffuse shares of the user's hop and of the base station's.
    scatter: tuple[float, float] = (0.0, 0.0)
    # Of a user's own model: its covariance, and what turns its draws into the user's units.
    moment: Callable[[], Tensor] | None = None
    unit: float = 1.0

    @property
    def mixture(self) -> MixtureModel | None:
        return self.learn() if self.learn else None

    @property
    def diffuse(self) -> bool:
        """Whether channels have a tail of weak paths that no search can fit."""
        return bool(self.learn)

    def covariance(self) -> Tensor:
        """E h h^H, (elements, elements); in the near field, at a typical distance."""
        if self.moment:
            C = self.moment()
        elif model := self.mixture:
            C = model.covariance()
        else:
            C = (self.paths or 1) * self.waves.sector.covariance(self.waves.surface)
            C = C if (bend := self.waves.focus()) is None else bend[:, None] * C * bend.conj()
        return scattered(C, self.waves, *self.scatter) if any(self.scatter) else C

    def density(self) -> Callable[[Tensor], Tensor] | None:
        """The weight that a design gives each angle; None for uniform."""
        if (model := self.mixture) is None:
            return None
        # A weak path costs as much error as a strong one, so follow amplitude, not power.
        surface = self.waves.surface
        return lambda angles: model.spectrum(surface, angles.view(len(angles), -1)).sqrt()


@dataclass(frozen=True)
class Report:
    """How patterns are compared under a prior.

    ``metric`` is the score that ranks them, ``columns`` are those of the design table, and
    ``baselines`` the fixed patterns worth showing. With ``bounds``, the prior is close enough to
    the paper's for its bounds to apply. ``curve`` asks for the error against the number of pilots,
    and ``model_free`` for the baselines that steer without estimating the channel.
    """

    metric: str = "mean_nmse_db"
    columns: tuple[str, ...] = ("objective", "estimator", "mean", "median", "share")
    baselines: tuple[str, ...] = ("random", "hadamard", "sweep", "dft-spaced")
    bounds: bool = False
    curve: bool = False
    model_free: bool = False


@dataclass(frozen=True)
class Rays:
    """For a coverage map: the base station's field (elements,), and the users' paths (paths,)."""

    incident: Tensor
    azimuth_deg: Tensor
    elevation_deg: Tensor
    power: Tensor


@dataclass(frozen=True, eq=False)
class Prior(ABC):
    """A source of channels. Only ``draw`` has no default.

    ``sector`` holds the paths' angles, and ``paths`` is how many a design should reckon with.
    """

    surface: Surface
    sector: Sector
    paths: int
    geometry: Geometry = field(default=Geometry(), kw_only=True)
    # Whether the paths' gains keep a modulus of 1, as a line of sight does.
    is_steady: bool = field(default=False, kw_only=True)

    report: ClassVar[Report] = Report()
    # In order of preference. Those that do not suit the receiver are passed over.
    objectives: ClassVar[tuple[str, ...]] = ("channel",)
    estimators: ClassVar[tuple[str, ...]] = ("posterior",)
    noun: ClassVar[str] = "users"

    @abstractmethod
    def draw(self, counts: list[int], generator: torch.Generator | None) -> Iterator[Channels]:
        """One batch for each count, on the CPU. Channels with no set paths have empty angles."""

    @cached_property
    def waves(self) -> Waves:
        return waves_for(self.surface, self.sector, self.geometry)

    def draw_over(
        self, link: Link, counts: list[int], generator: torch.Generator | None
    ) -> Iterator[Channels]:
        """As ``draw``, with an axis of rows if the link has any."""
        for drawn in self.draw(counts, generator):
            yield (
                spread_paths(drawn, self.waves, link, self.is_steady, generator) if link else drawn
            )

    def assumed(self) -> Assumptions:
        """What can be learned without seeing the channels that ``draw`` gives."""
        return Assumptions(self.waves, self.paths)

    def learned(self) -> Learned | None:
        """A mixture and the examples to train on, if it has any."""
        return None

    def saved_mixture(self) -> MixtureModel | None:
        """The mixture for a user's own readings, which are in the units of their examples."""
        learned = self.learned()
        return learned.model if learned else None

    def split(self) -> "Prior":
        """A prior that learns from some of this one's examples and draws the others."""
        return self

    def examples(self) -> int | None:
        """How many channels it learns from; None if it learns from none."""
        return None

    def antennas(self) -> int | None:
        """The size of its channels' antenna axis, if they have one."""
        return None

    def users(self) -> int | None:
        """The size of its channels' user axis, if they have one."""
        return None

    def scale(self) -> float:
        """The factor from its draws to the user's own units."""
        return 1.0

    def independent(self, trials: int) -> int:
        """How many of the trials are independent, which sets a confidence interval's width."""
        return trials

    def default_trials(self, pilots: int) -> int:
        """As many as a few seconds allow."""
        return max(48, min(500, 2**22 // (self.surface.elements * pilots)))

    def rays(self) -> Rays | None:
        return None

    def label(self) -> str:
        """A word for a folder's name."""
        return f"l{self.paths}"

    def heading(self) -> str:
        """The end of a table's heading."""
        text = f", {self.paths} path{'s' * (self.paths > 1)}, angles in {self.sector}"
        for name, hop in (("base station", self.geometry.base), ("users", self.geometry.users)):
            if hop.distance:
                text += f", {name} at {' to '.join(f'{x:g}' for x in sorted({*hop.distance}))} m"
        return text

    def footnote(self, trials: int, estimator: str) -> str:
        """How the real error was measured."""
        return (
            f"Real error: {estimator} estimator, {trials} fresh channels, 95% intervals; "
            "an outage is an NMSE above -10 dB."
        )
