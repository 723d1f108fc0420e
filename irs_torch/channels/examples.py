"""Priors that learn from examples: channel vectors, with or without antennas, or a site's users."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import torch
from torch import Tensor

from irs_torch.channels.links import site_rows
from irs_torch.channels.mixture.array import fit_anchors
from irs_torch.channels.mixture.learning import Learned, learn
from irs_torch.channels.mixture.library import Library, SiteLibrary, VectorLibrary
from irs_torch.channels.mixture.model import ArrayModel, MixtureModel
from irs_torch.channels.prior import Assumptions, Prior, Rays, Report
from irs_torch.channels.site import BASE_STATION, Site
from irs_torch.physics.propagation.hop import SharedHop, own_hops, shared_hop
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.sector import sector_for
from irs_torch.physics.signal import Channels
from irs_torch.physics.surface import Surface
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, whole
from irs_torch.utils.tensors import COMPLEX, power, stream

# One example channel in this many is held out for scoring.
_HELD_OUT = 5
_DRAWN = 3000


class ExamplePrior(Prior):
    """Learns a mixture from a library, and draws from a fixed set of channels."""

    report = Report(curve=True)
    objectives: ClassVar[tuple[str, ...]] = ("learned", "channel")
    estimators = ("learned", "posterior")

    @abstractmethod
    def library(self) -> Library:
        """The examples to learn from."""

    @abstractmethod
    def channels(self) -> Tensor:
        """The channels to draw, (count, ..., elements)."""

    def directs(self) -> Tensor | None:
        """Their direct paths (count, ...), if those are known."""
        return None

    @abstractmethod
    def drawn_count(self) -> int:
        """How many ``channels`` there are."""

    def independent(self, trials: int) -> int:
        return min(trials, self.drawn_count())

    def footnote(self, trials: int, estimator: str) -> str:
        return (
            f"Learned from {self.examples()} {self.noun}; scored in {trials} trials on the "
            f"{self.drawn_count()} others, with the {estimator} estimator. +- is a 95% interval."
        )

    @cached_property
    def _learned(self) -> Learned:
        return learn(self.library())

    def learned(self) -> Learned:
        return self._learned

    def mixture(self) -> MixtureModel:
        return self._learned.model

    def assumed(self) -> Assumptions:
        return Assumptions(self.waves, learn=self.mixture)

    def draw(self, counts: list[int], generator: torch.Generator | None) -> Iterator[Channels]:
        users, directs = self.channels(), self.directs()
        order = torch.randperm(len(users), generator=generator)
        for turns in torch.arange(sum(counts)).split(counts):
            channel = users[index := order[turns % len(users)]].to(COMPLEX)
            direct = 1 + torch.randn(channel.shape[:-1], dtype=COMPLEX, generator=generator)
            direct = direct if directs is None else directs[index]
            no_paths = channel.flatten(1)[:, :0]
            yield Channels(channel, direct, no_paths.real, no_paths)

    def default_trials(self, pilots: int) -> int:
        return 500


@dataclass(frozen=True, eq=False)
class VectorPrior(ExamplePrior):
    """Learns from ``known`` and draws ``drawn``: (count, elements), over their RMS, ``unit``.

    Their direct paths, if given, are over the same unit.
    """

    known: Tensor
    drawn: Tensor
    unit: float
    known_direct: Tensor | None = None
    drawn_direct: Tensor | None = None

    noun = "channels"

    @classmethod
    def of(
        cls, channels: Tensor, surface: Surface, paths: int, direct: Tensor | None = None
    ) -> "VectorPrior":
        parts = channels.split(max(1, 4096 // channels.shape[1:-1].numel()))
        sizes = torch.cat([power(part.to(COMPLEX)).flatten(1).mean(1) for part in parts])
        if not 0 < (unit := float(sizes.mean().sqrt())) < 1e100:
            raise InputError("channels is all zeros, or huge; give the cascaded channels")
        scaled = torch.cat([(part / unit).to(torch.complex64) for part in parts])
        # Tracers give a user with no path a channel of zeros.
        scaled = scaled if sizes.all() else scaled[sizes > 0] * (sizes > 0).double().mean().sqrt()
        unit = float(sizes[sizes > 0].mean().sqrt())
        direct = None if direct is None else direct[sizes > 0] / unit
        return cls(surface, sector_for(surface), paths, scaled, scaled, unit, direct, direct)

    def library(self) -> Library:
        return VectorLibrary(self.known, self.surface)

    def channels(self) -> Tensor:
        return self.drawn

    def directs(self) -> Tensor | None:
        return self.drawn_direct

    def scale(self) -> float:
        return self.unit

    def saved_mixture(self) -> MixtureModel:
        model = self.mixture()
        return replace(model, scale=model.scale * model.scale.new_tensor([1, 1, self.unit]))

    @cached_property
    def _split(self) -> "VectorPrior":
        if len(self.known) < 2:
            raise InputError("scoring needs at least 2 channels, so that one can be held out")
        is_held = torch.arange(len(self.known)) % _HELD_OUT == 1
        held = replace(self, known=self.known[~is_held], drawn=self.known[is_held])
        if (direct := self.known_direct) is None:
            return held
        return replace(held, known_direct=direct[~is_held], drawn_direct=direct[is_held])

    def split(self) -> "VectorPrior":
        return self._split

    def examples(self) -> int:
        return len(self.known)

    def drawn_count(self) -> int:
        return len(self.drawn)

    def label(self) -> str:
        return "channels"

    def heading(self) -> str:
        return f"\nPrior: {len(self.known)} example channels, of RMS {self.unit:.3g} per element."


@lru_cache(maxsize=2)
def drawn_from(prior: Prior) -> VectorPrior:
    """Draws of a prior, as examples to learn from."""
    (drawn,) = prior.draw([_DRAWN], stream(0, "examples"))
    return VectorPrior.of(drawn.channel, prior.surface, prior.paths)


@dataclass(frozen=True, eq=False)
class ArrayPrior(VectorPrior):
    """Its mixture is of the user's own hop; or of one antenna's channel, if no hop is shared."""

    @cached_property
    def _hop(self) -> SharedHop | None:
        return shared_hop(self.known) if self.antennas() else None

    def antennas(self) -> int | None:
        return self.known.shape[1] if self.known.ndim == 3 else None

    def library(self) -> Library:
        if self._hop:
            return VectorLibrary(own_hops(self.known, self._hop.hop), self.surface)
        index, rows = (
            torch.arange(len(self.known)),
            self.known.view(len(self.known), -1, self.surface.elements),
        )
        return VectorLibrary(rows[index, index % rows.shape[1]], self.surface)

    @cached_property
    def _learned(self) -> Learned:
        learned = learn(self.library())
        if not self._hop:
            return learned
        given = self.known_direct
        direct = torch.zeros(0) if given is None else power(given).mean()[None]
        array = ArrayModel(
            self._hop.hop, self._hop.remainder, direct, *fit_anchors(learned.sources)
        )
        return replace(learned, model=replace(learned.model, array=array))

    def draw_over(
        self, link: Link, counts: list[int], generator: torch.Generator | None
    ) -> Iterator[Channels]:
        if not self.antennas():
            return super().draw_over(link, counts, generator)
        if link.names != ("antennas",):
            raise InputError(
                "these examples have antennas as their one shared axis; share only that"
            )
        return self.draw(counts, generator)


@dataclass(frozen=True, eq=False)
class SitePrior(ExamplePrior):
    """Learns from the users of ``known`` and draws those of ``drawn``."""

    known: Site
    drawn: Site

    objectives = ("learned", "site", "channel")

    @classmethod
    def of(cls, site: Site, surface: Surface, paths: int) -> "SitePrior":
        whole("elements, with a site,", surface.elements, 2, limits.COVARIANCE_ELEMENTS)
        if len(site.users) * surface.elements > limits.CHANNEL_ENTRIES:
            raise InputError("the site has too many users for this surface; keep fewer of them")
        return cls(surface, site.sector(surface), paths, site, site)

    def library(self) -> Library:
        return SiteLibrary(self.known, self.surface)

    def channels(self) -> Tensor:
        return self.drawn.channels(self.surface)

    def draw_over(
        self, link: Link, counts: list[int], generator: torch.Generator | None
    ) -> Iterator[Channels]:
        if not link:
            yield from self.draw(counts, generator)
            return
        order = torch.randperm(len(self.drawn.users), generator=generator)
        for turns in torch.arange(sum(counts)).split(counts):
            yield site_rows(self.drawn, self.surface, order[turns % len(order)], link, generator)

    @cached_property
    def _split(self) -> "SitePrior":
        known, drawn = self.known.split()
        return replace(self, known=known, drawn=drawn)

    def split(self) -> "SitePrior":
        return self._split

    def examples(self) -> int:
        return len(self.known.users)

    def drawn_count(self) -> int:
        return len(self.drawn.users)

    def rays(self) -> Rays:
        site, is_base = self.known, self.known.owner == BASE_STATION
        gains = site.amplitudes()
        angles = site.angles(self.surface)
        incident = gains[is_base] @ self.surface.response(angles[is_base])
        return Rays(incident, site.azimuth_deg, site.elevation_deg, power(gains) * ~is_base)

    def label(self) -> str:
        return "site"

    def heading(self) -> str:
        site = self.known
        return (
            f"\nSite: {len(site.users)} users; dropped {site.dropped_paths} "
            f"paths from behind the surface and {site.dropped_users} users with no path."
        )
