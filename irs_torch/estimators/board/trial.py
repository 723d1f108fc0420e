"""A guess at a board, and what the default estimator makes of the readings under it.

That estimator gives each element an error of its own. So even under a wrong wiring it fits the
readings, and finds their phases; only its evidence is lower.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators import inferred
from irs_torch.estimators.board.layouts import DEPARTURE, Arrangement
from irs_torch.estimators.interface import Inferred, Problem
from irs_torch.physics.hardware import places_of
from irs_torch.physics.propagation.spherical import Feed
from irs_torch.physics.surface import Surface
from irs_torch.utils.tensors import positive, power

# The least noise that a ridge regression assumes, as a share of the readings' variation.
_RIDGE = 0.02
# The lengths that are tried, as shares of all the states; the first stands for none.
_LENGTHS = (1e-6, 0.02, 0.035, 0.06, 0.1, 0.17, 0.3)
# The precision that holds what no reading shows, over the highest that the readings give.
_PINNED = 100.0
# The prior of the share of dead elements is Beta(1, this).
_SOUND = 20.0


class Guess(NamedTuple):
    """``states`` (states,) have any scale and offset. ``alive`` is (elements,)."""

    states: Tensor
    arrangement: Arrangement
    alive: Tensor
    feed: Feed | None = None

    def lit(self, surface: Surface) -> Tensor:
        """The feed's factors (elements,)."""
        factors = self.feed.factors(surface) if self.feed else torch.ones(surface.elements)
        return factors.to(self.states)


@dataclass(frozen=True, eq=False)
class Sounding:
    """Commands (K, places), and their readings y (K,) as ``accept`` marks them."""

    known: Problem
    commands: Tensor
    y: Tensor

    def tried(self, guess: Guess, earlier: "Trial | None" = None, searches: bool = True) -> "Trial":
        """The hypotheses of an ``earlier`` trial of the same wiring may stand in for a search."""
        indices = self.commands[:, places_of(guess.arrangement.wiring())]
        settings = guess.states[indices] * guess.alive * guess.lit(self.known.surface)
        known = self.known.playing(settings)
        fitted = inferred(known, self.y, earlier.fitted if earlier else None, searches)
        return Trial(guess, indices[fitted.pilots], known, self.y, fitted)


@dataclass(frozen=True, eq=False)
class Trial:
    """``indices`` (K, elements) is each element's state under the fit's pilots."""

    guess: Guess
    indices: Tensor
    known: Problem
    y: Tensor
    fitted: Inferred

    @property
    def evidence(self) -> float:
        return self.fitted.evidence

    @property
    def merit(self) -> float:
        return self.evidence - self.guess.arrangement.cost - DEPARTURE * bool(self.guess.feed)

    def by_place(self) -> Tensor:
        """The channel of each place in a command, by ridge regression, which favours no wiring."""
        V, direction, value, variance = self.fitted.linearised()
        rows = V * direction.conj()[:, None]
        direct = direction.conj()[:, None] * self.known.receiver.direct * len(self.indices) ** 0.5
        # The mean power of the readings' variation is 1.
        both = torch.cat([rows / rows.norm() * len(rows) ** 0.5, direct], 1)
        covariance = (both @ both.mH).real / 2 + torch.diag(variance + _RIDGE)
        channel = (torch.linalg.solve(covariance, value) + 0j) @ rows.conj()
        return (channel * self.guess.lit(self.known.surface))[self.guess.arrangement.wiring()]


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
    """One Gauss-Newton step on the states s, with the channel integrated out.

    The field is linear in them: z_k = d + sum_i s_i (the channel of the elements in state i). Their
    prior is a Gaussian process over the states' order. Its length is chosen by the evidence, so a
    varactor's curve is smoothed, and states in no order are each fitted alone.
    """
    states, indices = trial.guess.states, trial.indices
    count, channel = len(states), trial.fitted.channels()[0] * trial.guess.alive
    channel = channel * trial.guess.lit(trial.known.surface)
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


def log_prior(alive: Tensor) -> float:
    """Of this set of dead elements, less a constant."""
    count = int(alive.sum())
    return math.lgamma(len(alive) - count + 1) + math.lgamma(count + _SOUND)


def living(trial: Trial, share: float | None = None) -> tuple[Tensor, Tensor]:
    """Which elements (elements,) are likelier alive than dead, and by what log odds.

    With x_m = 1 where an element changes, the log evidence gains b . x - x . M x / 2, for the
    gradient b and the information M. Single changes raise that plus the log prior. ``share`` is
    that of the dead, if it is taken as known.
    """
    alive, smooth = trial.guess.alive.clone(), trial.fitted.channels()[1]
    smooth = smooth * trial.guess.lit(trial.known.surface)
    fields = trial.known.receiver.project((trial.guess.states[trial.indices] * smooth).T)
    gradient, information = trial.fitted.regression(fields)
    for _ in range(len(alive)):
        step = 1 - 2 * alive.double()
        others = (~alive).sum() - (~alive).double()
        prior = ((len(alive) - others + _SOUND) / (others + 1)).log()
        prior = prior if share is None else torch.full_like(prior, math.log(1 / share - 1))
        gains = step * (gradient + prior) - information.diagonal() / 2
        if gains[best := int(gains.argmax())] <= 0 or alive.sum() <= len(alive) / 2 * alive[best]:
            break
        gradient, alive[best] = gradient - step[best] * information[best], ~alive[best]
    return alive, gains.abs()


def factors(trial: Trial) -> Tensor:
    """The posterior mean of each element's factor, to first order in its error."""
    whole, smooth = trial.fitted.channels()
    errors = (whole - smooth) * smooth.conj() / positive(power(whole).mean())
    return (1 + errors) * trial.guess.alive
