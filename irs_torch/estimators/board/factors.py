"""Each element's own factor: whether it is dead, and else its error.

A dead element lacks the channel that its neighbours and the paths predict for it. With x_m = 1
where that changes, the log evidence gains b . x - x . M x / 2, for the gradient b and the
information M. Single changes raise that plus the log prior, in which the share of dead is unknown.
"""

import math

import torch
from torch import Tensor

from irs_torch.estimators.board.trial import Trial
from irs_torch.utils.tensors import positive, power

# The prior of the share of dead elements is Beta(1, this).
_SOUND = 20.0


def log_prior(alive: Tensor) -> float:
    """Of this set of dead elements, less a constant."""
    count = int(alive.sum())
    return math.lgamma(len(alive) - count + 1) + math.lgamma(count + _SOUND)


def living(trial: Trial, share: float | None = None) -> tuple[Tensor, Tensor]:
    """Which elements (elements,) are likelier alive than dead, and by what log odds.

    ``share`` is that of the dead, if it is taken as known.
    """
    alive, smooth = trial.guess.alive.clone(), trial.fitted.channels()[1]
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
