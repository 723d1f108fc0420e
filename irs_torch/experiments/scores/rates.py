"""The rates that sets of users really get, from beams that were chosen on what is known of them."""

import torch
from torch import Tensor

from irs_torch.channels.scenario import Cell
from irs_torch.optim.beamforming.downlink import Downlink, Sets, in_sets
from irs_torch.optim.beamforming.search import best_beams, rates_of
from irs_torch.physics.hardware import Hardware
from irs_torch.physics.signal import Channels


def true_sets(truth: Channels, cell: Cell) -> Sets:
    return in_sets(truth.channel[:, None], truth.direct[:, None], cell.users)


def served(believed: Sets, truth: Sets, cell: Cell, hardware: Hardware) -> Tensor:
    """The true rates (sets, users) of the beams that are best for the ``believed`` channels."""
    weights = torch.ones_like(truth[1][:, 0, :, 0].real)
    link = Downlink(*believed, cell.goal, weights, weights[0] == 0)
    beams = best_beams(link, cell.power, hardware)
    return rates_of(*truth, beams.reflection, beams.precoder)


def without_surface(truth: Sets, cell: Cell) -> Tensor:
    """With the direct paths alone, perfectly known."""
    bare = 0 * truth[0][..., :1], truth[1]
    return served(bare, bare, cell, Hardware())


def goal_of(rates: Tensor, cell: Cell) -> Tensor:
    return rates.sum(1) if cell.goal == "sum_rate" else rates.amin(1)
