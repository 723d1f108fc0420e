"""Boards that differ from their data sheets, on the simulated bench."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parts.bench_model import ELEMENTS, dbm, noisy

GRID = np.arange(len(ELEMENTS)).reshape(16, 16)


def varactor(steps: int) -> np.ndarray:
    x = (np.linspace(0, 1, steps) - 0.45) / 0.09
    return np.asarray((-0.75 + 1j * x) / (1.25 + 1j * x))


def serpentine() -> np.ndarray:
    return np.where(np.arange(16)[:, None] % 2, GRID[:, ::-1], GRID).ravel()


def tiles() -> np.ndarray:
    return GRID.reshape(2, 8, 2, 8).transpose(0, 2, 1, 3).ravel()


def turned() -> np.ndarray:
    right = GRID[:, 8:].reshape(2, 8, 8)[:, ::-1, ::-1].reshape(16, 8)
    return np.hstack([GRID[:, :8], right]).ravel()


@dataclass(frozen=True)
class Board:
    """Place p of a command drives the element ``wiring[p]``."""

    states: np.ndarray = field(default_factory=lambda: np.array([1, -1 + 0j]))
    wiring: np.ndarray = field(default_factory=GRID.ravel)
    alive: np.ndarray = field(default_factory=lambda: np.ones(GRID.size, bool))

    @property
    def bits(self) -> int:
        return len(self.states).bit_length() - 1

    def reflection(self, command: Any) -> np.ndarray:
        """From state indices, or from the coefficients of the ideal board's states."""
        command, count = np.asarray(command), len(self.states)
        if np.iscomplexobj(command):
            command = np.round(np.angle(command) * count / (2 * np.pi)).astype(int) % count
        return np.asarray(self.states[command][np.argsort(self.wiring)] * self.alive)

    def best(self, h: np.ndarray, direct: complex) -> float:
        """The highest amplitude of any setting: each element aims at one of 180 phases."""
        turns = np.exp(-2j * np.pi * np.arange(180) / 180)[:, None, None]
        each = (h * self.alive)[:, None] * self.states
        picks = (each * turns).real.argmax(-1)
        return float(abs(direct + each[np.arange(len(h)), picks].sum(-1)).max())


BOARDS = {
    "as told": Board(),
    "a fifth dead": Board(alive=np.random.default_rng(0).permutation(GRID.size) >= GRID.size // 5),
    "2 bits, uneven": Board(
        np.array([1, 0.6, 0.7, 0.9]) * np.exp(1j * np.radians([0, 60, 150, 250]))
    ),
    "2 bits, reordered": Board(np.array([1, 1j, -1j, -1])),
    "varactor": Board(varactor(16)),
    "serpentine": Board(wiring=serpentine()),
    "four tiles": Board(wiring=tiles()),
    "two tiles turned": Board(wiring=turned()),
    "varactor, serpentine": Board(varactor(16), serpentine()),
}


class User:
    """One who stands still behind a board, with a power meter."""

    def __init__(self, board: Board, h: np.ndarray, direct: complex, rng: np.random.Generator):
        self._board, self._h, self._direct, self._rng = board, h, direct, rng
        self._field, self.count = np.asarray(direct), 0

    def send(self, command: Any) -> None:
        self._field = self._direct + self._board.reflection(command) @ self._h

    def read(self) -> float:
        self.count += 1
        return float(dbm(noisy(self._rng, np.asarray(self._field), 0)))

    def loss_db(self) -> float:
        return float(20 * np.log10(self._board.best(self._h, self._direct) / abs(self._field)))
