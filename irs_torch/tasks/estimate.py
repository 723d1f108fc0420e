"""From received pilots to a channel."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from irs_torch.core import limits
from irs_torch.core.errors import InputError, choice, whole
from irs_torch.estimators import ESTIMATORS
from irs_torch.estimators.interface import Knowledge, batch_size
from irs_torch.model.reflection import best_reflection
from irs_torch.model.sector import sector_for
from irs_torch.model.surface import Surface, surface_for
from irs_torch.model.tensors import COMPLEX, as_tensor, linear_snr
from irs_torch.priors.interface import Belief
from irs_torch.receivers.coherent import COHERENT
from irs_torch.scenario.pattern import to_pattern


@dataclass(frozen=True, eq=False)
class Estimate:
    """Tensors that share the leading axes of y.

    ``angles`` (..., paths), or planar (..., paths, 2), and ``gains`` (..., paths) list the
    strongest path first. ``paths`` (...) counts them; slots past the count hold zeros. The linear
    estimators find no paths. ``channel`` (..., elements) is h and ``direct`` (...) is alpha_0.
    ``reflection`` (..., elements) holds the physical coefficients for the data phase.
    """

    angles: Tensor
    gains: Tensor
    paths: Tensor
    direct: Tensor
    channel: Tensor
    reflection: Tensor


@torch.no_grad()
def estimate(
    y: Any,
    W: Any,
    paths: int | None = None,
    snr_db: float | None = None,
    *,
    angle_range: Any = None,
    estimator: str | None = None,
    effort: int | None = None,
    surface: Surface | None = None,
) -> Estimate:
    """Estimate h and alpha_0 from y = alpha_0 + W^H h + n, of shape (..., pilots).

    W is a matrix (elements, pilots) or a ``Pattern``, which brings its surface, angle range,
    states and site estimator. ``snr_db`` is 1 / noise variance; ``lmmse`` and ``mixture`` take it
    as relative to the prior's power, whatever the units of y. Without ``paths`` the order is
    chosen for each measurement. ``effort`` is the width of the widest beam in the search.
    """
    pattern = to_pattern(W)
    matrix = pattern.W
    y = as_tensor("y", y, COMPLEX)
    elements, pilots = matrix.shape
    if y.ndim == 0 or y.shape[-1] != pilots:
        raise InputError(
            f"y has shape {tuple(y.shape)} but the pattern has {pilots} pilots; "
            "put the pilots on the last axis"
        )
    if y.numel() // pilots * elements > 8 * limits.FILE_ENTRIES:
        raise InputError("that many channels do not fit one result; pass y in smaller batches")
    if y.numel() and y.abs().max() > 1e100:
        raise InputError("y holds values above 1e100; scale it to unit pilot power")
    surface = surface_for(matrix, surface or pattern.surface)
    name = choice("estimator", estimator or pattern.estimator, ESTIMATORS)
    if snr_db is None and name in ("lmmse", "mixture"):
        snr_db = pattern.settings.get("snr_db")
    known = Knowledge(
        matrix.to(y.device),
        surface,
        Belief(
            sector_for(surface, pattern.sector if angle_range is None else angle_range),
            None if paths is None else whole("paths", paths, 1, limits.PATHS),
            pattern.site_model,
        ),
        COHERENT,
        None if snr_db is None else 1 / linear_snr(snr_db),
        None if effort is None else whole("effort", effort, 1, limits.EFFORT),
    )
    solve = ESTIMATORS[name](known)
    flat = y.reshape(-1, pilots)
    channel, reflection = (flat.new_empty(len(flat), elements) for _ in range(2))
    direct = flat.new_empty(len(flat))
    angles, gains = [], []
    size = batch_size(matrix)
    for first in range(0, max(1, len(flat)), size):
        rows = slice(first, first + size)
        # An empty batch still needs the shapes of an answer.
        fit = solve(flat[rows] if len(flat) else flat.new_zeros(1, pilots))
        angles.append(fit.angles)
        gains.append(fit.gains)
        channel[rows], direct[rows] = fit.channel, fit.direct
        reflection[rows] = best_reflection(
            channel[rows], direct[rows], pattern.beta, pattern.states
        )
    found = torch.cat(gains)[: len(flat)]
    counts = (found != 0).sum(1)
    width = paths or (int(counts.max()) if len(flat) else 0)
    parts = (
        surface.outer_angles(torch.cat(angles)[: len(flat), :width]),
        found[:, :width],
        counts,
        direct,
        channel,
        reflection,
    )
    return Estimate(*(x.reshape((*y.shape[:-1], *x.shape[1:])) for x in parts))
