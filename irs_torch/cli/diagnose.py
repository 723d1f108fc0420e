"""Notes on an estimate: the readings that were left out, what the settings leave unseen, and the
fits that are not trusted.
"""

import math

import torch
from torch import Tensor

from irs_torch.estimators.trust import POOR_DB
from irs_torch.experiments.result import Estimate
from irs_torch.experiments.setup import Setup
from irs_torch.utils.errors import listed, warn

# The most measurements, and the most paths or outliers of each, that are printed.
SHOWN, LISTED = 5, 12
# Scatter is worth a note from this share, if the expected loss is this many dB.
_MUCH_SCATTER, _MUCH_LOSS = 0.1, 0.5
# By axis: the lines along it, those across it, and its angle.
_WORDS = (("rows", "columns", "azimuth"), ("columns", "rows", "elevation"))


def note_readings(setup: Setup, readings: Tensor, found: Estimate) -> None:
    law = setup.world.receiver.likelihood
    lost, floored = int(readings.isnan().sum()), int(law.is_floored(readings).sum())
    if lost or floored:
        warn(f"{lost} reading(s) count as lost, and {floored} as at or below a floor")
    if clipped := int(law.is_clipped(readings).sum()):
        warn(
            f"{clipped} reading(s) lie at the meter's ceiling, and count as lower bounds; "
            "if it does not clip, give a --ceiling above them all"
        )
    for row, outliers in enumerate(found.outliers[:SHOWN]):
        if pilots := listed(outliers.nonzero()[:, -1].unique().tolist(), LISTED):
            warn(f"measurement {row} has outliers, set aside, at pilot(s) {pilots}, counted from 0")


def note_unseen(setup: Setup, found: Estimate) -> None:
    world, surface = setup.world, setup.world.surface
    V = world.receiver.project(setup.pattern.W)
    lattice = V.unflatten(0, (surface.rows, surface.columns))
    for axis, (low, high) in zip(surface.axes, world.sector.ranges, strict=True):
        along, across, angle = _WORDS[axis]
        changes = lattice.diff(dim=1 - axis).abs().amax((axis, 2)) > 1e-9
        block = math.gcd(*(changes.nonzero()[:, 0] + 1).tolist())
        if not block:
            warn(f"every setting switches whole {along}, so a path's {angle} is unseen: a guess")
        elif block > 1 and high - low >= 2 / block:
            warn(
                f"the settings switch blocks of {block} {across}, which cannot tell apart angles "
                f"psi that differ by {2 / block:.3f}; the best setting suits them all"
            )
    if not found.loss_db.numel() or not found.paths.any():
        return
    controls, rank = world.hardware.controls(surface.elements), int(torch.linalg.matrix_rank(V))
    seen = min(2 * rank, world.receiver.numbers(V.shape[1], controls))
    is_costly = (found.scatter > _MUCH_SCATTER) & (found.loss_db > _MUCH_LOSS)
    if seen < 2 * controls and is_costly.any():
        warn(
            f"these settings show at most {seen} of the channel's {2 * controls} real numbers, and "
            "its scatter in the others is unseen; the setting hedges, and other settings would help"
        )


def note_trust(setup: Setup, found: Estimate) -> None:
    if callable(setup.settings.estimator):
        warn("your estimator's unknowns cannot be counted, so go by explained, not by trusted")
        return
    is_poor = ~found.trusted & (found.error_db > POOR_DB if found.error_db.numel() else False)
    if chance := int((~found.trusted & ~is_poor).sum()):
        warn(f"{chance} of {len(found.trusted)} fit(s) are no better than chance could do")
    if missed := int(is_poor.sum()):
        warn(
            f"{missed} of {len(found.trusted)} fit(s) may have missed most of the channel, by "
            "their own expected error, and are not trusted; more pilots would show more of it"
        )
