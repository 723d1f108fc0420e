"""Priors that learn from examples, and the one whose examples are plain channel vectors."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import torch
from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.model.sector import sector_for
from irs_torch.model.signal import Channels
from irs_torch.model.surface import Surface
from irs_torch.model.tensors import COMPLEX, power, stream
from irs_torch.priors.interface import Belief, Prior, Report
from irs_torch.priors.library import Library, VectorLibrary
from irs_torch.priors.mixture import MixtureModel
from irs_torch.priors.mixture_fit import Learned, learn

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

    def belief(self) -> Belief:
        return Belief(self.waves, learn=self.mixture)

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
    """A prior that has no examples, as one that has: its own draws."""
    (drawn,) = prior.draw([_DRAWN], stream(0, "examples"))
    return VectorPrior.of(drawn.channel, prior.surface, prior.paths)
