"""An estimator's input, ``Problem``, and its output, ``Fit``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.channels.mixture.model import MixtureModel
from irs_torch.channels.prior import Assumptions
from irs_torch.channels.scenario import Scenario
from irs_torch.estimators.trust import POOR_DB, TRUSTED
from irs_torch.optim.reflection import Gain
from irs_torch.physics.forward import Draws, Physics
from irs_torch.physics.posterior import Gaussians, Posterior
from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.physics.surface import Surface
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import digest

# The most paths tried when their number is not given: for a single row, and for shared rows. More
# would cost more search than they are worth.
_MOST_OPEN_PATHS, _MOST_SHARED_PATHS = 8, 16
Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class Problem:
    """The pattern, the prior and the physics.

    ``W`` has the calibration folded in, so that estimators see a perfect surface. ``noise`` is
    the noise variance, if known. Beyond what repeats show, a fit of amplitudes puts at most the
    share ``model_error`` of their variation down to noise.
    """

    W: Tensor
    assumed: Assumptions
    physics: Physics
    noise: float | None = None
    effort: int | None = None
    model_error: float = math.inf

    @classmethod
    def of(
        cls,
        W: Tensor,
        world: Scenario,
        assumed: Assumptions,
        noise: float | None,
        effort: int | None,
    ) -> "Problem":
        return cls(world.physics.calibrated(W).clone(), assumed, world.physics, noise, effort)

    @cached_property
    def _key(self) -> Hashable:
        assumed = self.assumed
        arrays = digest(self.W, self.physics.calibration)
        prior = (assumed.waves.key(), assumed.paths, assumed.learn)
        hops = (assumed.bs_paths, assumed.hop, assumed.scatter, assumed.moment, assumed.unit)
        rest = (
            self.receiver,
            self.noise,
            self.effort,
            self.model_error,
            self.physics.hardware,
            self.link,
        )
        return arrays, self.W.shape, self.W.device, prior, hops, rest

    def cached(self, make: Callable[["Problem"], Made]) -> Made:
        """``make(self)``, computed once for all equal problems."""
        return cast(Made, _made(self, make))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._key == other._key

    @property
    def surface(self) -> Surface:
        return self.assumed.waves.surface

    @property
    def receiver(self) -> Receiver:
        return self.physics.receiver

    @property
    def link(self) -> Link:
        return self.physics.link

    @property
    def settings(self) -> Tensor:
        """What is played (pilots, elements), without the calibration; 0 at a dead element."""
        return (self.W.mH / self.physics.physical(torch.ones_like(self.W[:, 0]))).nan_to_num(0)

    @property
    def goal(self) -> Gain:
        return Gain(self.physics)

    @property
    def hides_noise(self) -> bool:
        """Whether any noise could as well be a part of the channel: no SNR is stated, the pilots
        are just enough for least squares, and no hop ties the users or the antennas together.
        """
        is_unknown = not (self.noise or self.link.shares_hop or self.assumed.hop)
        return is_unknown and self.receiver.free(self.W.shape[1]) == len(self.W)

    def learned(self) -> tuple[MixtureModel, float]:
        """The learned prior and the noise variance, or a refusal."""
        if not (model := self.assumed.mixture):
            raise InputError("this estimator needs a site or example channels; give either")
        if self.noise is None:
            raise InputError("this estimator needs the noise level; give snr_db")
        return model, self.noise

    def with_physics(self, **changes: Any) -> "Problem":
        return replace(self, physics=replace(self.physics, **changes))

    def playing(self, settings: Tensor) -> "Problem":
        """With these settings (count, elements) as the pilots."""
        return replace(self, W=self.physics.pattern(settings))

    def with_paths(self, paths: int | None) -> "Problem":
        return replace(self, assumed=replace(self.assumed, paths=paths))

    def most_paths(self, pilots: int) -> int:
        waves = self.assumed.waves
        controls = self.physics.hardware.controls(waves.surface.elements)
        return self.receiver.most_paths(pilots, controls, waves.dims, self.link)

    def orders(self, otherwise: str = "the lmmse estimator") -> list[int]:
        """The numbers of paths to consider, or a refusal if the pilots are too few."""
        pilots, paths = self.W.shape[1], self.assumed.paths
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
        """The most paths to try if their number is not given; a pilot is spared to compare them."""
        most = _MOST_SHARED_PATHS if self.link else _MOST_OPEN_PATHS
        return min(self.most_paths(self.W.shape[1] - 1), most)


@lru_cache(maxsize=4)
def _made(known: Problem, make: Callable[[Problem], object]) -> object:
    return make(known)


# Marks a field of ``Fit`` that an estimator does not give.
NOTHING = torch.zeros(0)
# The fields of ``Fit`` that have a link's axis of rows.
PER_ROW = ("channel", "direct", "gains", "field", "outliers", "floor", "left_out")


@dataclass(frozen=True)
class Fit(Posterior):
    """Of T measurements: channel and reflection (T, N), params (T, L, dims) and gains (T, L).

    ``field`` (T, K) is the fit's noise-free field, and ``left_out`` each reading's field as the
    others predict it. ``floor`` is the constant noise power under them. ``log_false_alarms`` is
    explained in ``trust``. ``loss_db`` and ``power_db`` are expected of the setting, and
    ``error_db`` of the channel. ``hop`` (T, antennas, elements) is the base station's.
    """

    channel: Tensor
    direct: Tensor
    reflection: Tensor
    field: Tensor
    explained: Tensor
    log_false_alarms: Tensor
    params: Tensor
    gains: Tensor
    loss_db: Tensor = NOTHING
    power_db: Tensor = NOTHING
    error_db: Tensor = NOTHING
    scatter: Tensor = NOTHING
    hop: Tensor = NOTHING
    hop_error_db: Tensor = NOTHING
    outliers: Tensor = NOTHING
    floor: Tensor = NOTHING
    left_out: Tensor = NOTHING
    sample: Callable[[int, torch.Generator | None], Draws] | None = None

    @property
    def tensors(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if k != "sample" and x is not NOTHING}

    @classmethod
    def joined(cls, parts: Sequence["Fit"]) -> "Fit":
        """Along the measurements. Paths are zero-padded; a field that a part lacks is left out."""
        width = max(x.gains.shape[-1] for x in parts)
        each = []
        for part in parts:
            gap = width - part.gains.shape[-1]
            params, gains = pad(part.params, (0, 0, 0, gap)), pad(part.gains, (0, gap))
            each.append(part.tensors | {"params": params, "gains": gains})

        def sample(count: int, generator: torch.Generator | None) -> Draws:
            channels, directs = zip(*(x.draw(count, generator) for x in parts), strict=True)
            return torch.cat(channels), torch.cat(directs)

        whole: dict[str, Any] = {
            name: torch.cat([x[name] for x in each]) if all(name in x for x in each) else NOTHING
            for name in each[0]
        }
        return replace(parts[0], **whole, sample=sample if all(x.sample for x in parts) else None)

    def taken(self, index: Tensor | slice) -> "Fit":
        def sample(count: int, generator: torch.Generator | None) -> Draws:
            channel, direct = self.draw(count, generator)
            return channel[index], direct[index]

        return Fit(**{k: x[index] for k, x in self.tensors.items()}, sample=self.sample and sample)

    @classmethod
    def placed(cls, parts: Iterable[tuple[Tensor, "Fit"]]) -> "Fit":
        """Each part's measurements at its indices; a later part overrides an earlier one."""
        indices, fits = zip(*parts, strict=True)
        if len(fits) == 1:
            return cast(Fit, fits[0])
        index = torch.cat(indices)
        order = torch.arange(len(index)).to(index)
        last = order.new_zeros(int(index.max()) + 1).scatter_reduce(0, index, order, "amax")
        return cls.joined(fits).taken(last)

    def replaced(self, rows: Tensor, other: "Fit") -> "Fit":
        return self.placed([(torch.arange(len(self.direct)).to(rows), self), (rows, other)])

    @property
    def is_trusted(self) -> Tensor:
        is_poor = self.log_false_alarms.isnan()
        if self.error_db is not NOTHING:
            is_poor = self.error_db > POOR_DB
        if self.loss_db is not NOTHING and self.floor is not NOTHING:
            # A fit with a floor is of powers, and its setting can be good despite a poor channel.
            is_poor &= self.loss_db > 1
        return (self.log_false_alarms < TRUSTED) & ~is_poor

    @property
    def is_point(self) -> bool:
        return not self.sample

    def mean(self) -> Draws:
        return self.channel, self.direct

    def draw(self, count: int, generator: torch.Generator | None) -> Draws:
        if not self.sample:
            return self.channel[:, None], self.direct[:, None]
        with torch.inference_mode():
            return self.sample(count, generator)

    def floor_power(self) -> Tensor:
        return torch.zeros_like(self.direct.real) if self.floor is NOTHING else self.floor


# Takes a receiver's readings (T, K), or (T, rows, K).
Estimator = Callable[[Tensor], Fit]


class Inferred(ABC):
    """The default estimator's posterior from one row of readings, for the live loop and ``board``.

    Channels and fields are those of the perfect surface, in the fit's normalised units.
    """

    @abstractmethod
    def summary(self) -> Fit: ...

    @property
    @abstractmethod
    def evidence(self) -> float:
        """The log density of the readings, in their own units."""

    @property
    @abstractmethod
    def pilots(self) -> Tensor:
        """The indices (K,) of the pilots that the fit uses."""

    @abstractmethod
    def gaussians(self, most: int, rank: int) -> Gaussians:
        """Up to ``most`` hypotheses of the real surface, with covariances of this rank at most."""

    @abstractmethod
    def channels(self) -> tuple[Tensor, Tensor]:
        """The likeliest hypothesis's channel; and that without each element's own error."""

    @abstractmethod
    def regression(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient (P,) and the information (P, P) of that hypothesis's log evidence, with
        respect to real weights on further fields (P, K).
        """

    @abstractmethod
    def linearised(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """V, e, value and variance of the readings, taken as value = Re(conj(e) (d + V h))."""


def batch_size(shape: Sequence[int], link: Link = NO_LINK) -> int:
    """How many measurements to fit at once for a W of this shape; it bounds the working memory."""
    if link.rows == 1:
        return link.whole_cells(max(16, min(1000, 2**18 // max(shape))))
    return link.whole_cells(min(250, 2**20 // (link.rows * max(shape))))


def reported_size(size: int, known: Problem) -> int:
    """At most ``size`` measurements, and few enough to report progress every few seconds."""
    quick = max(4, 2**22 // (known.W.numel() * known.receiver.cost**2))
    return known.link.whole_cells(min(size, quick))
