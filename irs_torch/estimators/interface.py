"""What an estimator is told, and what it answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.estimators.batches import taken
from irs_torch.estimators.trust import POOR_DB, TRUSTED
from irs_torch.model.propagation.link import NO_LINK, Link
from irs_torch.model.surface import Surface
from irs_torch.model.tensors import digest
from irs_torch.priors.interface import Belief
from irs_torch.priors.mixture import MixtureModel
from irs_torch.receivers.interface import Receiver
from irs_torch.scenario.goals import Gain
from irs_torch.scenario.physics import Draws, Physics
from irs_torch.scenario.posterior import Gaussians, Posterior
from irs_torch.scenario.world import Scenario

# Past this many paths, an open order costs more search than the paths are worth; and with rows.
_MOST_OPEN_PATHS, _MOST_SHARED_PATHS = 8, 16
Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class Knowledge:
    """The pattern, the prior and the physics.

    ``W`` has the calibration folded in, so that estimators see a perfect surface. ``noise`` is
    the noise variance, if known. Beyond what repeats show, a fit of amplitudes puts at most the
    share ``model_error`` of their variation down to noise.
    """

    W: Tensor
    belief: Belief
    physics: Physics
    noise: float | None = None
    effort: int | None = None
    model_error: float = math.inf

    @classmethod
    def of(
        cls, W: Tensor, world: Scenario, belief: Belief, noise: float | None, effort: int | None
    ) -> "Knowledge":
        return cls(world.physics.calibrated(W).clone(), belief, world.physics, noise, effort)

    @cached_property
    def _key(self) -> Hashable:
        belief = self.belief
        arrays = digest(self.W, self.physics.calibration)
        prior = (belief.waves.key(), belief.paths, belief.learn)
        hops = (belief.bs_paths, belief.hop, belief.scatter)
        rest = (
            self.receiver,
            self.noise,
            self.effort,
            self.model_error,
            self.physics.hardware,
            self.link,
        )
        return arrays, self.W.shape, self.W.device, prior, hops, rest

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

    @property
    def receiver(self) -> Receiver:
        return self.physics.receiver

    @property
    def link(self) -> Link:
        return self.physics.link

    @property
    def goal(self) -> Gain:
        return Gain(self.physics)

    def learned(self) -> tuple[MixtureModel, float]:
        """The learned prior and the noise variance, or a refusal."""
        if not (model := self.belief.mixture):
            raise InputError("this estimator needs a site or example channels; give either")
        if self.noise is None:
            raise InputError("this estimator needs the noise level; give snr_db")
        return model, self.noise

    def with_physics(self, **changes: Any) -> "Knowledge":
        return replace(self, physics=replace(self.physics, **changes))

    def playing(self, settings: Tensor) -> "Knowledge":
        """With these settings (count, elements) as the pilots."""
        return replace(self, W=self.physics.pattern(settings))

    def with_paths(self, paths: int | None) -> "Knowledge":
        return replace(self, belief=replace(self.belief, paths=paths))

    def most_paths(self, pilots: int) -> int:
        waves = self.belief.waves
        controls = self.physics.hardware.controls(waves.surface.elements)
        return self.receiver.most_paths(pilots, controls, waves.dims, self.link)

    def orders(self, otherwise: str = "the lmmse estimator") -> list[int]:
        """The numbers of paths to consider, or a refusal if the pilots are too few."""
        pilots, paths = self.W.shape[1], self.belief.paths
        most = self.most_paths(pilots)
        wanted = paths or 1
        if wanted > most:
            raise InputError(
                f"{pilots} pilot(s) on {self.surface.elements} elements can identify at most "
                f"{most} path(s), not {wanted}; use more pilots, fewer paths or {otherwise}"
            )
        if paths is not None:
            return [paths]
        return list(range(1, max(1, self.open_paths()) + 1))

    def open_paths(self) -> int:
        """The most paths of an open order. Telling orders apart needs a residual to look at."""
        most = _MOST_SHARED_PATHS if self.link else _MOST_OPEN_PATHS
        return min(self.most_paths(self.W.shape[1] - 1), most)


@lru_cache(maxsize=4)
def _made(known: Knowledge, make: Callable[[Knowledge], object]) -> object:
    return make(known)


class Fit(NamedTuple):
    """For T measurements: channel and reflection (T, N), places (T, L, dims), gains (T, L).

    ``field`` (T, K) is the fit's noise-free field. The rest are (T,). ``log_false_alarms`` is the
    log of the expected number of wrong fits that do as well (NFA); see ``trust``.
    """

    channel: Tensor
    direct: Tensor
    places: Tensor
    gains: Tensor
    reflection: Tensor
    field: Tensor
    explained: Tensor
    log_false_alarms: Tensor

    @classmethod
    def joined(cls, fits: Sequence["Fit"]) -> "Fit":
        """Fits with fewer paths are padded with zeros."""
        width = max(fit.gains.shape[-1] for fit in fits)
        pad = torch.nn.functional.pad
        fits = [
            fit._replace(places=pad(fit.places, (0, 0, 0, gap)), gains=pad(fit.gains, (0, gap)))
            if (gap := width - fit.gains.shape[-1])
            else fit
            for fit in fits
        ]
        return cls(*map(torch.cat, zip(*fits, strict=True)))


Sampler = Callable[[int, torch.Generator | None], Draws]


@dataclass(frozen=True)
class Summary(Posterior):
    """An estimator's posterior: its fit, ``sample`` for draws if it has any, and their figures.

    The setting's expected ``loss_db`` and ``power_db``, the channel's ``error_db``, and
    ``scatter``, are (T,). ``outliers`` has the shape of the readings, and so has ``left_out``, each
    one's field as the others predict it. ``floor`` is the constant noise power under each row of
    them. ``hop`` (T, antennas, elements) is the base station's, with the NMSE ``hop_error_db``.
    What an estimator cannot give has a last axis of length 0.
    """

    fit: Fit
    sample: Sampler | None
    loss_db: Tensor
    power_db: Tensor
    error_db: Tensor
    scatter: Tensor
    hop: Tensor
    hop_error_db: Tensor
    outliers: Tensor
    floor: Tensor
    left_out: Tensor

    @classmethod
    def of(cls, fit: Fit, sample: Sampler | None = None, **figures: Any) -> "Summary":
        nothing = fit.explained.new_zeros(len(fit.reflection), 0)
        no_readings, floor = fit.field[..., :0], torch.zeros_like(fit.direct.real)
        outliers = torch.zeros_like(fit.field if sample else no_readings, dtype=torch.bool)
        bare = dict.fromkeys(("loss_db", "power_db", "error_db", "scatter"), nothing)
        bare |= {"hop": nothing, "hop_error_db": nothing, "left_out": no_readings}
        return cls(fit, sample, **bare | {"outliers": outliers, "floor": floor} | figures)

    @classmethod
    def joined(cls, parts: Sequence["Summary"]) -> "Summary":
        """What any part lacks is left out; without draws, only the fits are kept."""
        fit, samplers = Fit.joined([x.fit for x in parts]), [x.sample for x in parts if x.sample]
        if len(samplers) < len(parts):
            return cls.of(fit)

        def sample(count: int, generator: torch.Generator | None) -> Draws:
            channels, directs = zip(*(draw(count, generator) for draw in samplers), strict=True)
            return torch.cat(channels), torch.cat(directs)

        figures = {name: [getattr(x, name) for x in parts] for name in [*vars(parts[0])][2:]}
        whole = {
            name: torch.cat(x)
            for name, x in figures.items()
            if all(y.shape[-1:] != (0,) for y in x)
        }
        return cls.of(fit, sample, **whole)

    @classmethod
    def placed(cls, indices: Sequence[Tensor], parts: Sequence["Summary"]) -> "Summary":
        """Each part's measurements at its indices; a later one takes an earlier one's place."""
        if len(parts) == 1:
            return parts[0]
        every, places = cls.joined(parts), torch.cat(list(indices))
        turns = torch.arange(len(places)).to(places)
        index = turns.new_zeros(int(places.max()) + 1).scatter_reduce(0, places, turns, "amax")

        def sample(count: int, generator: torch.Generator | None) -> Draws:
            channel, direct = every.draw(count, generator)
            return channel[index], direct[index]

        figures = (x[index] for x in [*vars(every).values()][2:])
        return cls(taken(every.fit, index), every.sample and sample, *figures)

    def replaced(self, rows: Tensor, other: "Summary") -> "Summary":
        return self.placed([torch.arange(len(self.floor)).to(rows), rows], [self, other])

    @property
    def is_trusted(self) -> Tensor:
        is_real = self.fit.log_false_alarms < TRUSTED
        return is_real & (self.error_db <= POOR_DB) if self.error_db.numel() else is_real

    @property
    def is_point(self) -> bool:
        return not self.sample

    def mean(self) -> Draws:
        return self.fit.channel, self.fit.direct

    def draw(self, count: int, generator: torch.Generator | None) -> Draws:
        if not self.sample:
            return self.fit.channel[:, None], self.fit.direct[:, None]
        with torch.inference_mode():
            return self.sample(count, generator)

    def floor_power(self) -> Tensor:
        return self.floor


# Takes a receiver's readings (T, K).
Estimator = Callable[[Tensor], Fit]


def posterior_of(estimator: Estimator, y: Tensor) -> Summary:
    """An estimator that knows its own error has a method ``posterior``."""
    own = getattr(estimator, "posterior", None)
    return own(y) if own else Summary.of(estimator(y))


def sampled(estimator: Estimator, y: Tensor) -> Summary:
    """For draws alone. An estimator's own ``sampled`` leaves out the figures that cost more."""
    own = getattr(estimator, "sampled", None)
    return own(y) if own else posterior_of(estimator, y)


class Candidates(NamedTuple):
    """The good fits that a path search met, of every order, with the strongest path first.

    ``owner`` (B,) is each one's measurement, and ``is_best`` marks the search's own answer.
    """

    owner: Tensor
    places: Tensor
    gains: Tensor
    direct: Tensor
    is_best: Tensor


class Inferred(ABC):
    """The default estimator's fit of one row of readings, for a live loop or a board to build on.

    Channels and fields are those of the perfect surface, in the fit's own units.
    """

    @abstractmethod
    def summary(self) -> Summary: ...

    @property
    @abstractmethod
    def evidence(self) -> float:
        """The log density of the readings, in their own units."""

    @property
    @abstractmethod
    def pilots(self) -> Tensor:
        """The indices (K,) of the pilots that stand for all in the fit."""

    @abstractmethod
    def gaussians(self, most: int, rank: int) -> Gaussians:
        """Of the real surface: so many hypotheses, with covariances of at most this rank."""

    @abstractmethod
    def channels(self) -> tuple[Tensor, Tensor]:
        """The likeliest hypothesis's channel; and that without each element's own error."""

    @abstractmethod
    def regression(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (P,) and the information (P, P) of its log evidence, by real weights on
        more fields (P, K).
        """

    @abstractmethod
    def linearised(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Its readings as real ones: Re(conj(e) (d + V h)) is a value, with a variance. V, e and
        those two.
        """


def batch_size(shape: Sequence[int], link: Link = NO_LINK) -> int:
    """How many measurements to fit at once for a W of this shape; it bounds the working memory."""
    if link.rows == 1:
        return link.whole_cells(max(16, min(1000, 2**18 // max(shape))))
    return link.whole_cells(min(250, 2**20 // (link.rows * max(shape))))


def reported_size(size: int, known: Knowledge) -> int:
    """Of a batch of this size, as many measurements as take a few seconds."""
    quick = max(4, 2**22 // (known.W.numel() * known.receiver.cost**2))
    return known.link.whole_cells(min(size, quick))
