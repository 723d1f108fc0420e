"""Fixed patterns to compare designs with, or to start them from."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from irs_torch.physics.phases import balance_first_row, check_size, random_phases
from irs_torch.physics.sector import Sector, sector_for
from irs_torch.physics.surface import Surface, as_surface
from irs_torch.utils.errors import choice, real
from irs_torch.utils.names import synonyms
from irs_torch.utils.tensors import COMPLEX, REAL, phasor, stream


def _on_off(surface: Surface, pilots: int, sector: Sector, seed: int) -> Tensor:
    W = torch.zeros(surface.elements, pilots, dtype=COMPLEX)
    W[torch.arange(pilots) % surface.elements, torch.arange(pilots)] = 1
    return W


def _dft(surface: Surface, bins: Tensor) -> Tensor:
    """Columns of the DFT along each axis, for bins (pilots, dims)."""
    if len(bins) > surface.elements:
        # The longer DFT keeps the rows orthogonal.
        m, k = torch.arange(surface.elements, dtype=REAL), torch.arange(len(bins), dtype=REAL)
        return phasor(-2 * math.pi * torch.outer(m, k) / len(bins))
    return surface.response(-2 * bins / torch.tensor(surface.sizes) * torch.tensor(surface.signs)).T


def _spread(count: int, extents: tuple[float, ...], offset: float) -> Tensor:
    """``count`` even points (count, dims) of the unit cube, for a box with sides ``extents``."""
    if len(extents) == 1:
        return (torch.arange(count, dtype=REAL)[:, None] + offset) / count
    lines = min(count, max(1, round(math.sqrt(count * extents[1] / extents[0]))))
    lines = max(lines, min(math.ceil(count / extents[0]), math.ceil(extents[1]), count))
    points = []
    for line in range(lines):
        n = count // lines + (line < count % lines)
        points += [((i + offset) / n, (line + offset) / lines) for i in range(n)]
    return torch.tensor(points, dtype=REAL)


def _first_dft(surface: Surface, pilots: int, sector: Sector, seed: int) -> Tensor:
    return _dft(surface, surface.coordinates().abs()[torch.arange(pilots) % surface.elements])


def _spaced_dft(surface: Surface, pilots: int, sector: Sector, seed: int) -> Tensor:
    bins = _spread(pilots, surface.sizes, 0) * torch.tensor(surface.sizes)
    return _dft(surface, (bins + 1e-9).floor())


def _shifted_dft(surface: Surface, pilots: int, sector: Sector, seed: int) -> Tensor:
    W = _spaced_dft(surface, pilots, sector, seed)
    return balance_first_row(W) if pilots > 1 else W


def _textbook_dft(surface: Surface, pilots: int, sector: Sector, seed: int) -> Tensor:
    """Row 0, all ones, is left to the direct path. With K <= N, the first K of N + 1 columns."""
    m, k = torch.arange(1, surface.elements + 1, dtype=REAL), torch.arange(pilots, dtype=REAL)
    return phasor(-2 * math.pi * torch.outer(m, k) / max(pilots, surface.elements + 1))


def _random(surface: Surface, pilots: int, sector: Sector, seed: int) -> Tensor:
    return phasor(random_phases(surface.elements, pilots, stream(seed, "random pattern")))


def _sweep(surface: Surface, pilots: int, sector: Sector, seed: int) -> Tensor:
    beams = tuple(n * width / 2 for n, width in zip(surface.sizes, sector.widths, strict=True))
    return surface.response(sector.scale(_spread(pilots, beams, 0.5))).T


def _hadamard(surface: Surface, pilots: int, sector: Sector, seed: int) -> Tensor:
    bits = (max(surface.elements, pilots) - 1).bit_length()
    # Leading or evenly spaced Sylvester columns repeat along the surface and alias badly.
    columns = torch.randperm(2**bits, generator=stream(seed, "hadamard"))[:pilots]
    shared = torch.arange(surface.elements)[:, None] & columns
    parity = sum(((shared >> bit) & 1 for bit in range(bits)), torch.zeros_like(shared)) % 2
    return (1 - 2 * parity).to(COMPLEX)


BASELINES: dict[str, Callable[[Surface, int, Sector, int], Tensor]] = {
    "on-off": _on_off,
    "dft-first": _first_dft,
    "dft-spaced": _spaced_dft,
    "dft-shifted": _shifted_dft,
    "random": _random,
    "sweep": _sweep,
    "hadamard": _hadamard,
    "dft": _textbook_dft,
}


@synonyms
def baseline(
    name: str,
    elements: int | str | Surface = 32,
    pilots: int = 8,
    *,
    angle_range: Any = None,
    beta: float = 1.0,
    seed: int = 0,
) -> Tensor:
    """A fixed pattern (elements, pilots) by its name in ``BASELINES``.

    ``angle_range`` steers the sweep; ``seed`` draws the random phases and Hadamard columns.
    """
    build = BASELINES[choice("the baseline", name, BASELINES)]
    surface = as_surface(elements)
    check_size(surface.elements, pilots)
    W = build(surface, pilots, sector_for(surface, angle_range), seed)
    return math.sqrt(real("beta", beta, 1e-12, 1)) * W.contiguous()
