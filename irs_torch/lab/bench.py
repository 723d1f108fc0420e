"""A board and a meter as the loop sees them: one reading at a time, within a budget."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from irs_torch.experiments.setup import Setup
from irs_torch.pattern import playing
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, warn, whole
from irs_torch.utils.tensors import as_numbers, positive

Send = Callable[[Tensor], Any]
Read = Callable[[], Any]
# The attempts to get one setting's reading. If the first setting gives none, the run ends.
_TRIES = 3
# So many lost readings in a row end a run.
_MOST_LOST = 18


class Spent(Exception):
    """The budget holds no more readings."""


class NoReading(InputError):
    """The meter has stopped giving readings, or never gave one."""


def _shaped(numbers: Tensor, axes: Sequence[str]) -> Tensor:
    """With one dimension for each axis; a lost array is a single NaN."""
    if not axes and numbers.numel() != 1:
        raise InputError(
            f"read must return one reading or None, not {numbers.numel()} values; "
            'or name their axes, as in shared="subcarriers"'
        )
    if not axes or numbers.isnan().all():
        return numbers.mean()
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


def key_of(setting: Tensor) -> bytes:
    """A hashable form. Adding 0.0 turns -0.0 into 0.0."""
    return bytes((setting + 0.0).cpu().numpy().tobytes())


@dataclass(eq=False)
class Row:
    """The reading numbered ``index``, from 0.

    ``value`` is in the meter's units, and ``y`` in the receiver model's. Both are NaN if it was
    lost. A stale reading may be that of an earlier setting, so its ``y`` is NaN too. Of an array,
    ``value`` has the meter's shape, and ``y`` is (users, values).
    """

    index: int
    setting: Tensor
    value: Tensor
    y: Tensor
    stage: str
    is_stale: bool = False

    @property
    def key(self) -> bytes:
        return key_of(self.setting)

    @property
    def is_valid(self) -> bool:
        return not self.y.isnan().all()

    @property
    def users(self) -> int:
        return len(self.y) if self.y.ndim else 1

    @cached_property
    def means(self) -> list[complex]:
        """Of each user's values."""
        return [x[~x.isnan()].mean().item() for x in self.value.reshape(self.users, -1)]

    def mark_stale(self) -> None:
        self.is_stale, self.y = True, self.y * math.nan


class Bench:
    """Sets the board, waits ``settle_s``, drops ``discard`` readings, and reads the meter.

    ``rows`` are the readings that the loop has not yet been told. ``watcher`` gets each row as it
    comes, and again if it turns out to be stale. ``reserve`` readings of the budget are held back.
    ``shape`` is that of an array reading, once one has come.
    """

    def __init__(self, send: Send, read: Read, setup: Setup, budget: float) -> None:
        self._send, self._read, self.setup, self.budget = send, read, setup, budget
        self.settle_s, self.discard, self.reserve = 0.0, 0, 0
        self.watcher: Callable[[list[Row]], None] = lambda rows: None
        self.law = setup.world.receiver.likelihood
        self.rows: list[Row] = []
        self.taken = 0
        self.shape: tuple[int, ...] = ()
        # The first array, until a second one confirms its shape.
        self._unconfirmed: list[Row] = []
        # How many more readings in a row may be lost.
        self._patience = _TRIES

    @property
    def valid_rows(self) -> list[Row]:
        return [row for row in self.rows if row.is_valid]

    @property
    def left(self) -> float:
        return self.budget - self.taken

    def row(self, index: int, setting: Tensor, value: Any, stage: str) -> Row:
        meter, receiver, axes = self.setup.settings, self.setup.world.receiver, self.setup.axes
        numbers = _shaped(as_numbers(math.nan if value is None else value).detach(), axes)
        y = receiver.accept_live(numbers[..., None].to(setting.device), meter.units, meter.floor)
        y = y[..., 0]
        row = Row(index, setting, numbers.cpu().masked_fill(y.isnan().cpu(), math.nan), y, stage)
        if y.ndim:
            row.y = y.reshape(len(y) if "users" in axes else 1, -1)
            if row.y.isnan().all(1).any() or not self._has_usual_shape(row):
                row.y = row.y * math.nan
        return row

    def _has_usual_shape(self, row: Row) -> bool:
        """Any reply may be cut short, even the first."""
        shape = tuple(row.value.shape)
        if shape == self.shape:
            self._unconfirmed = []
        elif self.shape and not self._unconfirmed:
            warn(f"a reading that did not have the shape {self.shape} counts as lost")
        else:
            self.mark_stale(self._unconfirmed)
            self.shape, self._unconfirmed = shape, [row]
        return shape == self.shape

    @cached_property
    def _component(self) -> Tensor:
        """The first arrays' principal component, with each user scaled to the same size."""
        first = self.law.values(torch.stack([x.y for x in self.valid_rows]))
        sizes = positive(first.abs().nan_to_num(0).mean((0, 2))[:, None])
        scaled = (first / sizes).flatten(1)
        varying = (scaled - scaled[0]).nan_to_num(0)
        lead = torch.linalg.svd(varying - varying.mean(0), full_matrices=False)[2][0].conj()
        return lead.view(first.shape[1:]) / sizes

    def values(self, rows: list[Row]) -> Tensor:
        """One number a row: a field or an amplitude, or an array's main variation."""
        y = self.law.values(torch.stack([row.y for row in rows]))
        if y.ndim == 1:
            return y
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
        self._patience = _MOST_LOST if row.is_valid else self._patience - 1
        if is_stale:
            row.mark_stale()
        self.rows.append(row)
        self.taken += 1
        self.watcher([row])
        if not self._patience:
            raise NoReading("the meter gives no reading; check it and its range")
        return row

    def take(self, setting: Tensor, stage: str) -> Row:
        """A settled reading. A lost one is tried again."""
        waits = [self.settle_s] + [0.0] * (self.discard + _TRIES - 1)
        for turn, wait_s in enumerate(waits):
            row = self.once(setting, stage, wait_s, is_stale=turn < self.discard)
            if row.is_valid:
                break
        return row

    def mark_stale(self, rows: list[Row]) -> None:
        rows = [row for row in rows if row.is_valid]
        for row in rows:
            row.mark_stale()
        self.watcher(rows)
