"""The usual wirings, and their prior.

A command scans the surface by rows or by columns, each in one direction or to and fro. The surface
may be made of equal tiles, scanned as a whole or one after another. Each tile may lie in another's
place, and be turned or mirrored. A wiring's cost is minus its log prior odds against the plain one.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import combinations, product
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.physics.hardware import tiles_of
from irs_torch.physics.surface import Surface

# The cost of each departure from the plain wiring. It outweighs the error of an approximate
# evidence, which would otherwise choose among wirings that read alike.
DEPARTURE = 7.0
# The most tiles, and the shortest side of one.
_TILES, _SIDE = 16, 4
# Where a tile's places go. The first four keep the shape of any tile.
TURNS: dict[str, Callable[[Tensor], Tensor]] = {
    "upright": lambda x: x,
    "mirrored left to right": lambda x: x.flip(-1),
    "mirrored top to bottom": lambda x: x.flip(-2),
    "turned half round": lambda x: x.flip(-2, -1),
    "turned a quarter left": lambda x: x.rot90(1, (-2, -1)),
    "turned a quarter right": lambda x: x.rot90(-1, (-2, -1)),
    "mirrored in its falling diagonal": lambda x: x.mT,
    "mirrored in its rising diagonal": lambda x: x.mT.flip(-2, -1),
}


class Layout(NamedTuple):
    shape: tuple[int, int]
    tile: tuple[int, int]
    by_columns: bool = False
    is_serpentine: bool = False
    by_tiles: bool = False

    @property
    def tiles(self) -> int:
        return math.prod(self.shape) // math.prod(self.tile)

    @property
    def turns(self) -> list[str]:
        rows, columns = self.tile
        return list(TURNS)[: 2 if rows == 1 else 8 if rows == columns else 4]

    def _scan(self, rows: int, columns: int) -> Tensor:
        lines = torch.arange(rows * columns).view(-1, rows if self.by_columns else columns)
        if self.is_serpentine:
            lines[1::2] = lines[1::2].flip(1)
        return lines.T if self.by_columns else lines

    @lru_cache(maxsize=256)  # noqa: B019
    def places(self) -> Tensor:
        """(tiles, turns, a tile's elements): the place that drives each, in each turn."""
        if self.by_tiles:
            firsts = math.prod(self.tile) * torch.arange(self.tiles)
            upright = firsts[:, None, None] + self._scan(*self.tile)
        else:
            upright = tiles_of(self._scan(*self.shape), self.tile)
        return torch.stack([TURNS[name](upright).flatten(1) for name in self.turns], 1)

    @lru_cache(maxsize=256)  # noqa: B019
    def elements(self) -> Tensor:
        """(positions, a tile's elements)."""
        return tiles_of(torch.arange(math.prod(self.shape)).view(self.shape), self.tile).flatten(1)

    @property
    def cost(self) -> float:
        return DEPARTURE * (self.by_columns + self.is_serpentine + (self.tiles > 1))

    @lru_cache(maxsize=256)  # noqa: B019
    def tile_costs(self) -> Tensor:
        """(tiles, turns, positions). A tile that moves displaces another, and they share a cost."""
        turned = (torch.arange(len(self.turns)) > 0) * (DEPARTURE + math.log(len(self.turns)))
        moved = (1 - torch.eye(self.tiles)) * (DEPARTURE / 2 + math.log(self.tiles))
        return turned[:, None] + moved[:, None]


class Arrangement(NamedTuple):
    """Each tile's turn and position, in the order of the commands."""

    layout: Layout
    turns: tuple[int, ...]
    positions: tuple[int, ...]

    @classmethod
    def upright(cls, layout: Layout) -> "Arrangement":
        return cls(layout, (0,) * layout.tiles, tuple(range(layout.tiles)))

    @lru_cache(maxsize=4096)  # noqa: B019
    def wiring(self) -> Tensor:
        places = self.layout.places()[range(self.layout.tiles), self.turns].flatten()
        return self.layout.elements()[list(self.positions)].flatten()[places.argsort()]

    def mirrors(self) -> list["Arrangement"]:
        """The whole surface mirrored left to right, top to bottom, and both."""
        layout, found = self.layout, []
        places, elements = layout.places(), layout.elements()
        for name in list(TURNS)[1 : 2 if layout.shape[0] == 1 else 4]:
            image = TURNS[name](torch.arange(elements.numel()).view(layout.shape)).flatten()
            driven = image[self.wiring()][places]
            _, turns, positions = (driven[:, :, None] == elements).all(-1).nonzero().T
            found.append(Arrangement(layout, tuple(turns.tolist()), tuple(positions.tolist())))
        return found

    def neighbours(self) -> Iterator["Arrangement"]:
        """Its mirror images; and with one tile in another turn, or two tiles exchanged."""
        yield from self.mirrors()
        tiles = range(self.layout.tiles)
        for tile, turn in product(tiles, range(len(self.layout.turns))):
            yield self._replace(turns=(*self.turns[:tile], turn, *self.turns[tile + 1 :]))
        for i, j in combinations(tiles, 2):
            positions = list(self.positions)
            positions[i], positions[j] = positions[j], positions[i]
            yield self._replace(positions=tuple(positions))

    @property
    def cost(self) -> float:
        each = self.layout.tile_costs()[range(self.layout.tiles), self.turns, self.positions]
        return self.layout.cost + float(each.sum())

    def __str__(self) -> str:
        layout = self.layout
        line = "column" if layout.by_columns else "row"
        words = [f"{line} by {line}" + f", every second {line} backwards" * layout.is_serpentine]
        if layout.tiles == 1:
            return ", ".join(words + [layout.turns[self.turns[0]]] * bool(self.turns[0]))
        tiles = "{} tiles of {}x{}".format(layout.tiles, *layout.tile)
        words[0] += f", in {tiles} one after another" if layout.by_tiles else f", across {tiles}"
        for tile, (turn, position) in enumerate(zip(self.turns, self.positions, strict=True)):
            how = [f"at position {position}"] * (position != tile) + [layout.turns[turn]] * bool(
                turn
            )
            words += [f"tile {tile} {' and '.join(how)}"] * bool(how)
        return "; ".join(words)


def layouts(surface: Surface) -> list[Layout]:
    """The plain one first."""
    shape = surface.rows, surface.columns
    sides = ([n // k for k in range(1, max(1, n // _SIDE) + 1) if n % k == 0] for n in shape)
    tiles = [x for x in product(*sides) if surface.elements <= _TILES * math.prod(x)]
    found: dict[tuple[int, int, bytes], Layout] = {}
    for (rows, columns), flags in product(tiles, product((False, True), repeat=3)):
        layout = Layout(shape, (rows, columns), *flags)
        found.setdefault((rows, columns, layout.places().numpy().tobytes()), layout)
    return list(found.values())


def uprights(surface: Surface) -> list[Arrangement]:
    """Each distinct layout with no tile moved or turned; row by row is the first."""
    return [Arrangement.upright(x) for x in layouts(surface) if x.by_tiles or x.tiles == 1]
