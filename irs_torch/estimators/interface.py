"""What an estimator is told, and what it answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.model.hardware.reflection import best_reflection
from irs_torch.model.hardware.states import States
from irs_torch.model.propagation.link import NO_LINK, Link
from irs_torch.model.surface import Surface
from irs_torch.model.tensors import digest, power
from irs_torch.priors.interface import Belief
from irs_torch.receivers.interface import Receiver
from irs_torch.scenario.world import Scenario

# Past this many paths, an open order costs more search than the paths are worth.
_MOST_OPEN_PATHS = 8
Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The pattern, the prior, the receiver and the hardware.

    ``W`` has the calibration folded in, so that estimators see a perfect surface. ``noise`` is
    the noise variance, if known.
    """

    W: Tensor
    belief: Belief
    receiver: Receiver
    noise: float | None = None
    effort: int | None = None
    beta: float = 1.0
    states: States | None = None
    calibration: Tensor | None = None
    link: Link = NO_LINK

    @classmethod
    def of(
        cls, W: Tensor, world: Scenario, belief: Belief, noise: float | None, effort: int | None
    ) -> "Knowledge":
        factors = None if world.calibration is None else world.calibration.to(W.device)
        hardware = (world.beta, world.states, factors, world.link)
        return cls(world.calibrated(W).clone(), belief, world.receiver, noise, effort, *hardware)

    @cached_property
    def _key(self) -> Hashable:
        belief, arrays = self.belief, digest(self.W, self.calibration)
        prior = (belief.waves.key(), belief.paths, belief.site_model, belief.learn)
        rest = (self.receiver, self.noise, self.effort, self.beta, self.states, self.link)
        return arrays, self.W.shape, self.W.device, prior, rest

    def cached(self, make: Callable[["Knowledge"], Made]) -> Made:
        """``make(self)``, worked out once for all equal knowledge."""
        return cast(Made, _made(self, make))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Knowledge) and self._key == other._key

    @property
    def surface(self) -> Surface:
        return self.belief.waves.surface

    def physical(self, channel: Tensor) -> Tensor:
        """The channel of the real surface, from that of the perfect one."""
        return channel if self.calibration is None else channel * self.calibration

    def most_paths(self, pilots: int) -> int:
        return self.receiver.most_paths(
            pilots, self.surface.elements, self.belief.waves.dims, self.link
        )

    def orders(self, otherwise: str = "the lmmse estimator") -> list[int]:
        """The numbers of paths to consider, or a refusal if the pilots are too few."""
        pilots, paths = self.W.shape[1], self.belief.paths
        most, wanted = self.most_paths(pilots), paths or 1
        if wanted > most:
            raise InputError(
                f"{pilots} pilot(s) on {self.surface.elements} elements can identify at most "
                f"{most} path(s), not {wanted}; use more pilots, fewer paths or {otherwise}"
            )
        if paths is not None:
            return [paths]
        # Telling orders apart needs a residual to look at.
        return list(range(1, max(1, min(self.most_paths(pilots - 1), _MOST_OPEN_PATHS)) + 1))


@lru_cache(maxsize=4)
def _made(known: Knowledge, make: Callable[[Knowledge], object]) -> object:
    return make(known)


class Fit(NamedTuple):
    """For T measurements: channel and reflection (T, N), places (T, L, dims), gains (T, L).

    ``field`` (T, K) is the fit's noise-free field. The rest are (T,); ``chance`` is the log of how
    many wrong fits should do as well.
    """

    channel: Tensor
    direct: Tensor
    places: Tensor
    gains: Tensor
    reflection: Tensor
    field: Tensor
    explained: Tensor
    chance: Tensor

    @classmethod
    def joined(cls, fits: Sequence["Fit"]) -> "Fit":
        """Fits with fewer paths are padded with zeros."""
        width, pad = max(fit.gains.shape[-1] for fit in fits), torch.nn.functional.pad
        fits = [
            fit._replace(places=pad(fit.places, (0, 0, 0, gap)), gains=pad(fit.gains, (0, gap)))
            if (gap := width - fit.gains.shape[-1])
            else fit
            for fit in fits
        ]
        return cls(*map(torch.cat, zip(*fits, strict=True)))


# Takes a receiver's readings (T, K).
Estimator = Callable[[Tensor], Fit]


class Solution(NamedTuple):
    channel: Tensor
    places: Tensor
    gains: Tensor


class CoherentEstimator(ABC):
    """Solves for the channel with the direct path projected out, and then for that path."""

    def __init__(self, known: Knowledge) -> None:
        self.known = known

    @abstractmethod
    def solve(self, y: Tensor) -> Solution:
        """From projected readings (T, K)."""

    @abstractmethod
    def chance(self, y: Tensor, left: Tensor, found: Solution) -> Tensor:
        """``Fit.chance``, given the share ``left`` of y that the solution does not explain."""

    def without_paths(self, channel: Tensor) -> Solution:
        places = channel.real.new_zeros(len(channel), 0, self.known.belief.waves.dims)
        return Solution(channel, places, channel[:, :0])

    def __call__(self, y: Tensor) -> Fit:
        known = self.known
        varying = known.receiver.project(y)
        found = self.solve(varying)
        reflected = found.channel @ known.W.conj()
        direct = known.receiver.direct_gain(y - reflected)
        field, total = direct[:, None] + reflected, power(varying).sum(-1)
        left = torch.where(total > 0, power(y - field).sum(-1) / total, 1).clamp(max=1)
        channel = known.physical(found.channel)
        reflection = best_reflection(channel, direct, known.beta, known.states)
        chance = self.chance(varying, left, found)
        return Fit(channel, direct, found.places, found.gains, reflection, field, 1 - left, chance)


def batch_size(shape: Sequence[int], rows: int = 1) -> int:
    """How many measurements to fit at once for a W of this shape; it bounds the working memory."""
    return (
        max(16, min(1000, 2**18 // max(shape)))
        if rows == 1
        else max(1, min(250, 2**20 // (rows * max(shape))))
    )
