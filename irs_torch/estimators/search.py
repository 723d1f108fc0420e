"""The beam search that all path estimators share (docs/reference/estimators.md).

It adds one path at a time, keeps the hypotheses of the highest evidence, and refines them off the
grid. Then it takes each path of the best out in turn, and looks for a better one.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

# The hypotheses of each order that a search of any width refines to the end.
NARROW = 4
# A hypothesis this far behind in log evidence has no weight, and more paths will not revive it.
NEGLIGIBLE = 7.0
# Candidates that are scanned for each one kept, since many are one set of paths in another order.
_REPEATS = 4
# The most rounds of replacing a path.
_SWAPS = 3


class Beam(NamedTuple):
    """B hypotheses of each of T measurements, or one flat batch of them.

    ``owner`` (T, B) is the measurement, and ``paths`` (T, B, L, width) the paths' parameters.
    ``strengths`` (T, B, L) rank the paths, and are 0 in an empty slot. ``state`` (T, B, n) is
    whatever else a model keeps. A log ``evidence`` (T, B) of -inf marks no hypothesis.
    """

    owner: Tensor
    paths: Tensor
    strengths: Tensor
    state: Tensor
    evidence: Tensor

    @property
    def orders(self) -> Tensor:
        return (self.strengths > 0).sum(-1)

    @property
    def leads(self) -> Tensor:
        """Which hypotheses (T, B) are the first of their order."""
        is_order = one_hot(self.orders) * (self.evidence > -math.inf)[..., None]
        return (is_order.cumsum(1) * is_order == 1).any(2)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Beam":
        return Beam(*map(function, self))

    def of(self, rows: Tensor) -> "Beam":
        return self.mapped(lambda x: x[rows])

    def picked(self, index: Tensor) -> "Beam":
        """The hypotheses (T, count) of each measurement."""
        rows = torch.arange(len(index), device=index.device)[:, None]
        return self.mapped(lambda x: x[rows, index])

    def first(self) -> "Beam":
        """Each measurement's first hypothesis, as a flat batch."""
        return self.mapped(lambda x: x[:, 0])

    def best(self, count: int = 1) -> "Beam":
        return self.picked(self.evidence.topk(min(count, self.evidence.shape[1])).indices)

    def only(self, is_kept: Tensor) -> "Beam":
        return self._replace(evidence=self.evidence.where(is_kept, -math.inf))

    def widened(self, slots: int) -> "Beam":
        """Padded with empty slots, which hold a copy of the first path's parameters."""
        gap = slots - self.paths.shape[-2]
        paths = torch.cat([self.paths, *[self.paths[..., :1, :]] * gap], -2)
        return self._replace(paths=paths, strengths=pad(self.strengths, (0, gap)))

    def compact(self) -> "Beam":
        """With the strongest paths first, and no more slots than they need, but at least one."""
        strengths, order = self.strengths.topk(max(1, int(self.orders.max())))
        return self._replace(
            paths=self.paths.take_along_dim(order[..., None], -2), strengths=strengths
        )

    def flat(self, size: int) -> Iterator["Beam"]:
        """Flat batches of so many hypotheses."""
        parts = (x.flatten(0, 1).split(max(1, size)) for x in self)
        return map(Beam._make, zip(*parts, strict=True))

    def blockwise(self, function: Callable[["Beam"], "Beam"], size: int) -> "Beam":
        done = joined(list(map(function, self.flat(size))), 0)
        return done.mapped(lambda x: x.unflatten(0, (len(self.owner), -1)))


def joined(beams: Sequence[Beam], dim: int = 1) -> Beam:
    if len(beams) == 1:
        return beams[0]
    slots = max(x.paths.shape[-2] for x in beams)
    return Beam(*(torch.cat(x, dim) for x in zip(*(x.widened(slots) for x in beams), strict=True)))


def with_more(pool: Beam, rows: Tensor, more: Beam) -> Beam:
    """The pool, and more hypotheses for the measurements at these indices."""
    index = torch.zeros_like(pool.owner[:, 0]).index_put((rows,), torch.arange(len(rows)).to(rows))
    more = more.of(index)
    more = more.only(more.owner == pool.owner[:, :1])
    return joined([pool, more._replace(owner=pool.owner[:, :1].expand_as(more.owner))])


class PathModel(Protocol):
    """A model of the readings, as the search sees it."""

    def scan(self, beam: Beam, children: int, on_grid: bool) -> Beam:
        """``children`` extensions of each hypothesis by one path; their evidence only ranks them.

        The new paths lie at peaks of the grid, or at any of its points if the search is
        ``on_grid``.
        """

    def refine(self, beam: Beam, steps: int) -> Beam:
        """After so many Gauss-Newton steps, with the evidence."""

    def repeats(self, beam: Beam) -> Tensor:
        """Which hypotheses (T, B) are the same as an earlier one."""


@dataclass(frozen=True)
class Search:
    """A beam of ``width`` hypotheses, which are refined by ``steps`` steps after each new path.

    A step costs far more than a look at the grid. So a beam ``on_grid`` refines only its best few.
    """

    problem: PathModel
    width: int
    steps: int = 3
    on_grid: bool = False

    def distinct(self, beam: Beam, count: int) -> Beam:
        beam = beam.best(_REPEATS * count)
        return beam.only(~self.problem.repeats(beam)).best(count) if count > 1 else beam.best()

    def _scanned(self, parents: Beam, width: int, spare: int = _REPEATS) -> Beam:
        children = math.ceil(spare * width / parents.owner.shape[1])
        children = min(children, math.isqrt(8 * width)) if self.on_grid else children
        return self.distinct(self.problem.scan(parents, children, self.on_grid), width)

    def _refined(self, beam: Beam, steps: int) -> Beam:
        found = self.problem.refine(beam, steps).only(beam.evidence > -math.inf)
        return self.distinct(found, beam.owner.shape[1])

    def _settled(self, beam: Beam) -> Beam:
        if self.on_grid:
            beam = self._refined(beam.best(max(NARROW, self.width // _REPEATS)), 1)
            beam = beam.best(max(NARROW, self.width // 32))
        return self._refined(beam, self.steps)

    def grown(self, start: Beam, least: int, most: int, patience: int = 2) -> Beam:
        """The best few hypotheses of each order from ``least`` to ``most``, and those of ``start``.

        A measurement tries up to ``patience`` paths beyond its best order, since close paths may
        raise the evidence only together. With a ``patience`` below ``most``, it also stops once an
        order is far behind the best.
        """
        pool = start.only(start.orders >= least)
        rows = (start.orders[:, 0] < most).nonzero()[:, 0]
        beam = start.of(rows)
        while len(rows):
            order = beam.orders[:, 0] + 1
            is_last = self.on_grid and bool((order == most).all())
            beam = self._scanned(beam, self.width, 1 if is_last else _REPEATS)
            if (order < least).all():
                if not self.on_grid:
                    beam = self._refined(beam, 1 if self.width > 1 else self.steps)
                continue
            found = self._settled(beam)
            pool = with_more(pool, rows, found.best(2 * NARROW))
            best = pool.best().of(rows)
            goes_on = (order < most) & (order < best.orders[:, 0] + patience)
            if patience < most:
                goes_on &= found.evidence[:, 0] > best.evidence[:, 0] - NEGLIGIBLE
            rows, beam = rows[goes_on], (beam if self.on_grid else found).of(goes_on)
        return pool

    def without_each(self, beam: Beam, count: int) -> Beam:
        """The best hypothesis, less each of its ``count`` weakest paths in turn."""
        best = beam.best().compact()
        strengths = best.strengths.where(best.strengths > 0, math.inf)
        weakest = strengths.topk(min(count, strengths.shape[2]), largest=False).indices.mT
        each = best.picked(0 * weakest[..., 0])
        each = each.only(each.strengths.gather(2, weakest)[..., 0] > 0)
        return each._replace(strengths=each.strengths.scatter(2, weakest, 0)).compact()

    def swapped(self, pool: Beam, least: int) -> Beam:
        """With the hypotheses that drop one path of the best, and those that replace it.

        A wrong first path misleads the rest, and a weak one shows only once the others are right.
        """
        rows = (pool.best().orders[:, 0] > 1).nonzero()[:, 0]
        for _ in range(_SWAPS):
            if not len(rows):
                break
            before = pool.evidence[rows].amax(1)
            fewer = self.without_each(pool.of(rows), 2 * NARROW)
            found = self._refined(self._scanned(fewer, max(self.width, 2 * NARROW), 1), self.steps)
            if (fewer.orders >= least).any():
                fewer = self._refined(fewer.only(fewer.orders >= least), 1)
                found = joined([found, fewer])
            found = found.best(NARROW)
            pool = with_more(pool, rows, found)
            rows = rows[(found.evidence[:, 0] > before + 1) & (found.orders[:, 0] > 1)]
        return pool
