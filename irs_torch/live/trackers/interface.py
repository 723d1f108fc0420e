"""What a tracker of the posterior keeps, and what a rule may ask of it."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.dictionary import GRID_DENSITY
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.physics.grid import Grid
from irs_torch.physics.posterior import Gaussians
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError
from irs_torch.utils.tensors import SINGLE


class History(NamedTuple):
    """Coefficients times the calibration (T, t, elements), readings (T, t), and their mask.

    V and y are zero for a lost reading.
    """

    V: Tensor
    y: Tensor
    valid: Tensor

    def centred(self, x: Tensor, has_direct: bool) -> Tensor:
        """x (T, ..., t) with the direct path projected out: less its mean over valid readings."""
        valid = self.valid.view(len(x), *[1] * (x.ndim - 2), -1)
        return x - valid * self.mean(x)[..., None] if has_direct else x

    def varying(self, has_direct: bool) -> tuple[Tensor, Tensor, Tensor]:
        """V in single precision and y, both ``centred``; and the dimensions (T,) that remain."""
        V, y = (self.centred(x, has_direct) for x in (self.V.mT, self.y))
        return V.mT.to(SINGLE), y, (self.valid.sum(1) - int(has_direct)).clamp(min=0)

    def as_problem(self, known: Problem) -> tuple[Problem, Tensor]:
        """The problem with each user's own pattern, and the readings (T, 1, t), NaN where lost."""
        return replace(known, W=self.V.mH), self.y.where(self.valid, math.nan)[:, None]

    def mean(self, x: Tensor) -> Tensor:
        return x.sum(-1) / self.valid.sum(1).clamp(min=1).view(-1, *[1] * (x.ndim - 2))


class Tracker(ABC):
    """Follows T users, each through pilots of its own. It sees the surface as a perfect one."""

    def __init__(self, known: Problem, count: int, generator: torch.Generator) -> None:
        self.known, self.generator = known, generator

    @classmethod
    @abstractmethod
    def entries(cls, known: Problem) -> int:
        """About the largest array that one user needs."""

    @abstractmethod
    def update(self, history: History) -> None:
        """Take in the last reading."""

    @abstractmethod
    def posterior(self, history: History) -> Gaussians:
        """From all readings so far."""

    def fit(self, history: History) -> tuple[Fit | None, Tensor]:
        """An estimate, and the users (T,) for whom the tracker's model has failed."""
        return None, torch.ones_like(history.valid[:, 0])

    def random(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator).to(self.known.W.device)

    def resample(self, log_weights: Tensor, count: int) -> Tensor:
        """Systematic resampling: indices (T, count) at evenly spaced quantiles of the weights."""
        mass = log_weights.softmax(1).cumsum(1)
        turns = (torch.arange(count, device=mass.device) + self.random(len(mass), 1)) / count
        return torch.searchsorted(mass, turns.to(mass)).clamp_(max=mass.shape[1] - 1)


def grid_of(known: Problem) -> Grid:
    waves = known.assumed.waves
    grid = waves.grid(*GRID_DENSITY[waves.surface.dims])
    if grid.size * (1 + waves.dims) * waves.surface.elements > limits.ADAPTIVE_ENTRIES:
        raise InputError("this surface resolves too many angles to adapt over; narrow the range")
    return grid


def cell_table(known: Problem) -> tuple[Tensor, Tensor]:
    """Each grid cell's params, and its response with slopes that span it (G, 1 + dims, N)."""
    waves, grid = known.assumed.waves, grid_of(known)
    points = grid.points(known.W.device)
    spans = points.new_tensor([1, *(step / math.sqrt(12) for step in grid.steps)])[:, None]
    parts = (
        (waves.stacked(x, centred=True) * waves.centring(x)[:, None, None] * spans).to(SINGLE)
        for x in points.split(256)
    )
    return points, torch.cat(list(parts))
