"""Notes on what the played settings leave unobservable: aliased angles and unseen scatter."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from irs_torch.experiments.result import Estimate
from irs_torch.experiments.setup import Setup
from irs_torch.utils.errors import listed

# Scatter is worth a note from this share, if the expected loss is this many dB.
_MUCH_SCATTER, _MUCH_LOSS = 0.1, 0.5


def _aliases(lattice: Tensor, setup: Setup, found: Estimate) -> Iterator[str]:
    """Blocks of b elements that switch together see angles 2 / b apart alike, but for a gain."""
    world, surface = setup.world, setup.world.surface
    if not found.paths.flatten()[:1].any():
        return
    angles = found.angles.reshape(-1, surface.dims)[0].tolist()
    for angle, axis, (low, high) in zip(angles, surface.axes, world.sector.ranges, strict=True):
        changes = lattice.diff(dim=1 - axis).abs().amax((axis, 2)) > 1e-9
        size = math.gcd(*(changes.nonzero()[:, 0] + 1).tolist())
        if size < 2:
            continue
        twins = ((angle + 2 * k / size + 1) % 2 - 1 for k in range(1, size))
        if others := sorted((x for x in twins if (x - low) % 2 <= high - low), key=abs):
            yield (
                f"the settings switch blocks of {size} {('columns', 'rows')[axis]}, which cannot "
                f"tell the first path's psi of {angle:.3f} from "
                f"{listed(f'{x:.3f}' for x in others)}; the setting suits them all, and the one "
                "nearest to 0 needs the weakest path"
            )


def blind_spots(setup: Setup, found: Estimate) -> Iterator[str]:
    world, surface = setup.world, setup.world.surface
    V = world.receiver.project(setup.pattern.W)
    lattice = V.unflatten(0, (surface.rows, surface.columns))
    for axis, line, angle in ((0, "column", "elevation"), (1, "row", "azimuth")):
        if surface.dims == 2 and not lattice.diff(dim=axis).abs().max() > 1e-9:
            yield f"every setting switches whole {line}s, so a path's {angle} is unseen: a guess"
    yield from _aliases(lattice, setup, found)
    if not found.loss_db.numel() or not found.paths.any():
        return
    controls, rank = world.hardware.controls(surface.elements), int(torch.linalg.matrix_rank(V))
    seen = min(2 * rank, world.receiver.numbers(V.shape[1], controls))
    is_costly = (found.scatter > _MUCH_SCATTER) & (found.loss_db > _MUCH_LOSS)
    if seen < 2 * controls and is_costly.any():
        yield (
            f"these settings show at most {seen} of the channel's {2 * controls} real numbers, and "
            "its scatter in the others is unseen; the setting hedges, and other settings would help"
        )
