"""Where patterns listen, drawn over the users' paths."""

import math
from collections.abc import Sequence

import torch
from matplotlib.figure import Figure
from torch import Tensor

from irs_torch.channels.prior import Rays
from irs_torch.channels.scenario import Scenario
from irs_torch.experiments.evaluate import ScoreRow
from irs_torch.plots.style import label, new_figure
from irs_torch.utils.tensors import REAL, power

_DOTS = 600


def _gain_db(W: Tensor, world: Scenario, rays: Rays, directions: Tensor) -> Tensor:
    """The energy received from each direction, lit by the base station, over a flat pattern's."""
    surface = world.surface
    V = rays.incident[:, None] * world.receiver.project(W.cpu().conj())
    parts = surface.direction(*directions.T).split(1024)
    energy = torch.cat([power(surface.response(part) @ V).sum(-1) for part in parts])
    return 10 * (energy / power(W).sum().cpu()).clamp(min=1e-6).log10()


def coverage_figure(rows: Sequence[ScoreRow], world: Scenario, rays: Rays) -> Figure:
    columns = min(3, len(rows))
    lines = math.ceil(len(rows) / columns)
    figure = new_figure(3.8 * columns + 1, 3.3 * lines + 0.3)
    panels = figure.subplots(lines, columns, squeeze=False).flatten()
    degrees = torch.linspace(-90, 90, 121, dtype=REAL)
    directions = torch.cartesian_prod(degrees, degrees)
    strength = rays.power
    strong = strength.topk(min(_DOTS, int((strength > 0).sum()))).indices
    dots = ((rays.azimuth_deg[strong] + 180) % 360 - 180, rays.elevation_deg[strong])
    for axes, row in zip(panels, rows, strict=False):
        gain = _gain_db(row.W, world, rays, directions).view(len(degrees), -1).T
        image = axes.imshow(
            gain.numpy(),
            origin="lower",
            extent=(-90, 90, -90, 90),
            vmin=-15,
            vmax=15,
            aspect="auto",
        )
        size = 0.5 + 6 * (strength[strong] / strength.max()).sqrt()
        axes.scatter(
            dots[0].numpy(), dots[1].numpy(), s=size.numpy(), c="#D55E00", linewidths=0, alpha=0.7
        )
        label(axes, "azimuth (deg)", "elevation (deg)", row.name)
        axes.grid(False)
    for axes in panels[len(rows) :]:
        axes.set_axis_off()
    figure.colorbar(image, ax=panels, label="energy over a flat pattern (dB)", shrink=0.9)
    figure.suptitle("Coverage, with the users' strongest paths as dots", fontsize=11)
    return figure
