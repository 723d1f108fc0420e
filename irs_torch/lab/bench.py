"""A board and a meter as the loop sees them: one reading at a time, within a budget."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from irs_torch.experiments.setup import Setup
from irs_torch.pattern import playing
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, warn, whole
from irs_torch.utils.tensors import as_numbers, decibels, positive

Send = Callable[[Tensor], Any]
Read = Callable[[], Any]
# The attempts to get one setting's reading.
_TRIES = 3
# So many lost readings in a row end a run.
_MOST_LOST = 18


class Spent(Exception):
    """The budget holds no more readings."""


class NoReading(InputError):
    """The meter has stopped giving readings, or never gave one."""


def array_of(numbers: Tensor, axes: Sequence[str]) -> Tensor:
    numbers = numbers if numbers.ndim == len(axes) else torch.atleast_1d(numbers.squeeze())
    if numbers.ndim != len(axes):
        raise InputError(
            f"read returned the shape {tuple(numbers.shape)}, but shared names {len(axes)} "
            "axis(es); name each, from users, antennas and subcarriers"
        )
    whole("the values of a reading", numbers.numel(), 1, limits.READING_VALUES)
    whole("users, to steer for,", len(numbers) if "users" in axes else 1, 1, limits.READING_USERS)
    return numbers


def state_indices(setting: Tensor, setup: Setup) -> Tensor:
    """(elements,), from physical coefficients."""
    indices = playing(setup.world, setting[None]).state_indices
    assert indices is not None
    return indices.flatten().cpu()


def mean_of(numbers: Tensor) -> complex:
    return numbers[~numbers.isnan()].mean().item()


def key_of(setting: Tensor) -> bytes:
    """A hashable form. Adding 0.0 turns -0.0 into 0.0."""
    return bytes((setting + 0.0).cpu().numpy().tobytes())


@dataclass(eq=False)
class Row:
    """The reading numbered ``index``, from 0.

    ``value`` is in the meter's units, and ``y`` in the receiver model's. Both are NaN if it was
    lost. A stale reading may be that of an earlier setting, so its ``y`` is NaN too. If it is an
    ``array``, ``value`` is its mean, and ``y`` is (users, values).
    """

    index: int
    setting: Tensor
    value: complex
    y: Tensor
    stage: str
    is_stale: bool = False
    array: Tensor | None = None

    @property
    def key(self) -> bytes:
        return key_of(self.setting)

    @property
    def is_valid(self) -> bool:
        return not self.y.isnan().all()

    @property
    def users(self) -> int:
        return len(self.y) if self.y.ndim else 1

    @property
    def level_db(self) -> float:
        return float(decibels(self.y.abs().square().nanmean()))


class Watcher:
    """Is told of each reading as it comes."""

    def added(self, row: Row) -> None:
        pass

    def revised(self, rows: list[Row]) -> None:
        """These rows have turned out to be stale."""


class Bench:
    """Sets the board, waits ``settle_s``, drops ``discard`` readings, and reads the meter.

    ``rows`` are the readings that the loop has not yet been told. ``reserve`` readings of the
    budget are held back. ``shape`` is that of an array reading, once one has come.
    """

    def __init__(self, send: Send, read: Read, setup: Setup, budget: float) -> None:
        self._send, self._read, self._setup, self.budget = send, read, setup, budget
        self.settle_s, self.discard, self.reserve = 0.0, 0, 0
        self.watcher = Watcher()
        self.law = setup.world.receiver.likelihood
        self.rows: list[Row] = []
        self.taken = 0
        self._axes = setup.axes
        self.shape: tuple[int, ...] = ()
        # The first array, until a second one confirms its shape.
        self._unconfirmed: list[Row] = []
        self._component: Tensor | None = None
        # The count of lost readings in a row; None until the first valid one.
        self._lost: int | None = None

    @property
    def valid_rows(self) -> list[Row]:
        return [row for row in self.rows if row.is_valid]

    @property
    def left(self) -> float:
        return self.budget - self.taken

    def row(self, index: int, setting: Tensor, value: Any, stage: str) -> Row:
        meter, receiver = self._setup.settings, self._setup.world.receiver
        numbers = as_numbers(math.nan if value is None else value).detach()
        is_array = bool(self._axes) and not numbers.isnan().all()
        numbers = array_of(numbers, self._axes) if is_array else self._scalar(numbers)
        given = numbers[..., None].to(setting.device)
        y = receiver.accept_live(given, meter.units, meter.floor)[..., 0]
        if not is_array:
            return Row(index, setting, math.nan if y.isnan() else numbers.item(), y, stage)
        array = numbers.masked_fill(y.isnan().cpu(), math.nan)
        y = y.reshape(len(y) if "users" in self._axes else 1, -1)
        row = Row(index, setting, mean_of(array), y, stage, array=array)
        if y.isnan().all(1).any() or not self._fits(row):
            row.y = y * math.nan
        return row

    def _scalar(self, numbers: Tensor) -> Tensor:
        if numbers.numel() != 1 and not self._axes:
            raise InputError(
                f"read must return one reading or None, not {numbers.numel()} values; "
                'or name their axes, as in shared="subcarriers"'
            )
        return numbers.reshape(()) if numbers.numel() == 1 else numbers.new_tensor(math.nan)

    def _fits(self, row: Row) -> bool:
        """Whether it has the usual shape. Any reply may be cut short, even the first."""
        assert row.array is not None
        if (shape := tuple(row.array.shape)) == self.shape:
            self._unconfirmed = []
        elif self.shape and not self._unconfirmed:
            warn(f"a reading that did not have the shape {self.shape} counts as lost")
        else:
            self.shape = shape
            if self._unconfirmed:
                self.condemn(self._unconfirmed)
            self._unconfirmed = [row]
        return shape == self.shape

    def projected(self, y: Tensor) -> Tensor:
        """Project arrays (count, users, values) on the first rows' principal component."""
        if self._component is None:
            first = self.law.values(torch.stack([x.y for x in self.valid_rows]))
            sizes = positive(first.abs().nan_to_num(0).mean((0, 2))[:, None])
            first = (first / sizes).flatten(1)
            varying = (first - first[0]).nan_to_num(0)
            lead = torch.linalg.svd(varying - varying.mean(0), full_matrices=False)[2][0].conj()
            self._component = lead.view(y.shape[1:]) / sizes
        is_lost = y.isnan().all((1, 2))
        return (y.nan_to_num(0) * self._component).sum((1, 2)).masked_fill(is_lost, math.nan)

    def set(self, setting: Tensor) -> None:
        self._send(setting.to("cpu", copy=True))

    def once(self, setting: Tensor, stage: str, wait_s: float, is_stale: bool = False) -> Row:
        """Set the board, wait, and read."""
        if self.left <= self.reserve:
            raise Spent
        self.set(setting)
        time.sleep(wait_s)
        row = self.row(self.taken, setting, self._read(), stage)
        lost = 0 if row.is_valid else (self._lost or 0) + 1
        if is_stale:
            row.is_stale, row.y = True, row.y * math.nan
        self.rows.append(row)
        self.taken += 1
        self.watcher.added(row)
        if self._lost is not None or not lost:
            self._lost = lost
        if lost >= _MOST_LOST:
            raise NoReading(f"the last {lost} readings were lost; check the meter and its range")
        return row

    def take(self, setting: Tensor, stage: str) -> Row:
        """A settled reading. A lost one is tried again."""
        waits = [self.settle_s] + [0.0] * (self.discard + _TRIES - 1)
        for turn, wait_s in enumerate(waits):
            if (row := self.once(setting, stage, wait_s, turn < self.discard)).is_valid:
                return row
        if self._lost is None:
            raise NoReading("the meter gives no reading; check it and its range")
        return row

    def condemn(self, rows: list[Row]) -> None:
        """Mark these readings as stale."""
        rows = [row for row in rows if row.is_valid]
        for row in rows:
            row.is_stale, row.y = True, row.y * math.nan
        self.watcher.revised(rows)
