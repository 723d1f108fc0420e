"""A board and a meter as the loop sees them: one reading at a time, within a budget."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from irs_torch.core.errors import InputError
from irs_torch.model.tensors import as_numbers
from irs_torch.tasks.setup import Setup

Send = Callable[[Tensor], Any]
Read = Callable[[], Any]
# The tries for one setting's reading, and the lost ones in a row that end a run.
_TRIES, _MOST_LOST = 3, 18


class Spent(Exception):
    """The budget holds no more readings."""


class NoReading(InputError):
    """The meter has stopped giving readings, or never gave one."""


class MeterFault(InputError):
    """The meter's readings are not what they seemed. If ``read`` raises it, all are stale."""


def key_of(setting: Tensor) -> bytes:
    return bytes((setting + 0.0).cpu().numpy().tobytes())


@dataclass(eq=False)
class Row:
    """Reading ``index``, from 0. ``value`` is the meter's own, and ``y`` as ``accept`` marks it.

    Both are NaN if it was lost. A stale one may be of an earlier setting, and its ``y`` is NaN.
    """

    index: int
    setting: Tensor
    value: complex
    y: Tensor
    stage: str
    is_stale: bool = False

    @property
    def key(self) -> bytes:
        return key_of(self.setting)

    @property
    def is_valid(self) -> bool:
        return not self.y.isnan()

    @property
    def level_db(self) -> float:
        return float(20 * self.y.abs().clamp(min=1e-150).log10())


class Watcher:
    """Is told of each reading as it comes."""

    def added(self, row: Row) -> None:
        pass

    def revised(self, rows: list[Row]) -> None:
        """These rows have turned out to be stale."""


class Bench:
    """It waits ``settle_s`` after a setting, and then discards ``discard`` readings.

    ``rows`` are the readings that the loop has not yet taken over. ``reserve`` readings of the
    budget are held back.
    """

    def __init__(self, send: Send, read: Read, setup: Setup, budget: float) -> None:
        self._send, self._read, self._setup, self.budget = send, read, setup, budget
        self.settle_s, self.discard, self.reserve = 0.0, 0, 0
        self.watcher, self.law = Watcher(), setup.world.receiver.likelihood
        self.rows: list[Row] = []
        self.taken = 0
        # None until the first reading comes.
        self._lost: int | None = None

    @property
    def left(self) -> float:
        return self.budget - self.taken

    def row(self, index: int, setting: Tensor, value: Any, stage: str) -> Row:
        values, receiver = self._setup.values, self._setup.world.receiver
        number = as_numbers(math.nan if value is None else value).detach().reshape(-1)
        if len(number) != 1:
            raise InputError(f"read must return one reading or None, not {len(number)} values")
        y = receiver.accept_live(
            number.to(setting.device), values.get("units"), values.get("floor")
        )[0]
        return Row(index, setting, math.nan if y.isnan() else number.item(), y, stage)

    def set(self, setting: Tensor) -> None:
        self._send(setting.clone())

    def once(self, setting: Tensor, stage: str, wait_s: float, is_stale: bool = False) -> Row:
        """Set the board, wait, and read."""
        if self.left <= self.reserve:
            raise Spent
        self.set(setting)
        time.sleep(wait_s)
        try:
            row = self.row(self.taken, setting, self._read(), stage)
        except MeterFault:
            self.condemn(self.rows)
            raise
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
