"""One Gauss-Newton step on a board's states, with the channel integrated out.

The field is linear in the states s: z_k = d + sum_i s_i (the channel of the elements in state i).
Their prior is a Gaussian process over the states' order. Its length is chosen by the evidence, so
a varactor's curve is smoothed, and states in no order are each fitted alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.board.trial import Trial
from irs_torch.utils.tensors import power

# The lengths that are tried, as shares of all the states; the first stands for none.
_LENGTHS = (1e-6, 0.02, 0.035, 0.06, 0.1, 0.17, 0.3)
# The precision that holds what no reading shows, over the highest that the readings give.
_PINNED = 100.0


class Refined(NamedTuple):
    """The new states, the deviation of each, and what fitting them costs in log evidence."""

    states: Tensor
    deviations: Tensor
    occam: float


def _real(z: Tensor) -> Tensor:
    return torch.cat([z.real, z.imag], -1)


def usage(indices: Tensor, count: int) -> Tensor:
    """The share (count,) of all entries that each state has."""
    return indices.flatten().bincount(minlength=count).double() / indices.numel()


def standardised(states: Tensor, used: Tensor) -> Tensor:
    """With a mean of 0 and a mean power of 1, as they are used."""
    states = states - (used * states).sum()
    return states / (used @ power(states)).sqrt().clamp(min=1e-12)


def refined(trial: Trial) -> Refined:
    states, indices = trial.guess.states, trial.indices
    count, channel = len(states), trial.fitted.channels()[0] * trial.guess.alive
    fields = channel.new_zeros(len(indices), count)
    fields = fields.scatter_add(1, indices, channel.expand(indices.shape)).T
    fields = trial.known.receiver.project(fields)
    gradient, information = trial.fitted.regression(torch.cat([fields, 1j * fields]))
    # A factor on all states is the channel's, and an offset the direct path's.
    used, now = usage(indices, count), _real(states)
    hidden = torch.stack([used * states, used + 0j])[: 1 + trial.known.receiver.direct]
    hidden = _real(torch.cat([hidden, 1j * hidden]))
    hidden = hidden / hidden.norm(dim=1, keepdim=True)
    held = information + _PINNED * information.diagonal().max() * hidden.T @ hidden
    target, order = gradient + held @ now, torch.linspace(0, 1, count).to(now)
    identity, found = torch.eye(2 * count).to(now), []
    for length in _LENGTHS:
        kernel = (-((order[:, None] - order) / length).square() / 2).exp()
        prior = torch.block_diag(kernel, kernel) / 2
        covariance = torch.linalg.solve(system := identity + prior @ held, prior)
        new = covariance @ target
        evidence = (target @ new - torch.linalg.slogdet(system)[1]) / 2
        found.append((float(evidence), new, covariance.diagonal(), prior))
    _, new, variances, prior = max(found, key=lambda x: x[0])
    volume = torch.linalg.slogdet(identity + prior @ information)[1]
    occam = float(volume + new @ (target - held @ new)) / 2
    return Refined(torch.complex(*new.chunk(2)), variances.view(2, -1).sum(0).abs().sqrt(), occam)
