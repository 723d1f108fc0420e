"""What a posterior's draws say of a channel estimate and of a setting.

    loss = E 10 log10( max_r |d + r . h|^2 / |d + setting . h|^2 )

The maximum is over the settings that the hardware has. With shared axes both powers are means over
the rows.
"""

import torch
from torch import Tensor

from irs_torch.estimators.interface import Draws, Knowledge, Posterior
from irs_torch.estimators.trust import TRUSTED
from irs_torch.model.hardware.reflection import best_reflection, shared_reflection
from irs_torch.model.tensors import power, stream

# The draws behind a loss; with shared axes each costs more, and varies less.
DRAWS, SHARED_DRAWS = 32, 6
# The common phases tried for a draw's best setting.
_TARGETS = 8


def spread_evenly(weights: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Indices (T, count) by systematic resampling of weights (T, H), in a random order."""
    turns = torch.randperm(count, generator=generator) + torch.rand((), generator=generator)
    turns = (turns / count).to(weights).expand(len(weights), -1).contiguous()
    last = (weights > 0).cumsum(1).argmax(1, keepdim=True)
    return torch.searchsorted(weights.cumsum(1), turns, right=True).minimum(last)


def least_log_error(means: Tensor, draws: Tensor, importance: Tensor) -> Tensor:
    """Which (T,) of the means (T, H, n) has the least mean log error over draws (T, S, n).

    The draws have the weights ``importance`` (T, S).
    In dB, averaging a sharp hypothesis with a broad one costs more than it can gain.
    """
    cross = (means.conj() @ draws.mT).real
    sizes = power(draws).sum(-1)[:, None]
    errors = power(means).sum(-1)[..., None] + sizes - 2 * cross
    return (importance[:, None] * errors.clamp(min=1e-12 * sizes + 1e-300).log()).sum(-1).argmin(1)


def _received_db(known: Knowledge, draws: Draws, settings: Tensor) -> Tensor:
    """The power (T, S) of each draw under its setting (T, S or 1, elements)."""
    channels, directs = draws if known.link else (x.unsqueeze(2) for x in draws)
    field = directs + (channels @ settings[..., None])[..., 0]
    return 10 * power(field).mean(-1).clamp(min=1e-300).log10()


def mean_loss_db(known: Knowledge, draws: Draws, setting: Tensor) -> Tensor:
    if known.link:
        each = zip(*(x.unbind(1) for x in draws), strict=True)
        best = torch.stack([shared_reflection(h, d, known.hardware) for h, d in each], 1)
    else:
        best = best_reflection(*draws, known.hardware, _TARGETS)
    loss = _received_db(known, draws, best) - _received_db(known, draws, setting[:, None])
    return loss.clamp(min=0).mean(1)


def scored(known: Knowledge, found: Posterior, draws: Draws) -> Posterior:
    """With the expected loss and power of its setting.

    An untrusted fit may underrate the channel beside the direct path, and then any setting looks
    harmless. So its loss is also taken without the direct path, and the larger one counts.
    """
    setting = found.fit.reflection
    loss = mean_loss_db(known, draws, setting)
    if len(rows := (found.fit.log_false_alarms >= TRUSTED).nonzero()[:, 0]):
        alone = draws[0][rows], 0 * draws[1][rows]
        loss[rows] = loss[rows].maximum(mean_loss_db(known, alone, setting[rows]))
    return found._replace(
        loss_db=loss, power_db=_received_db(known, draws, setting[:, None]).mean(1)
    )


def all_scatter(known: Knowledge, found: Posterior) -> Posterior:
    """A link's posterior with its figures, where it reports no paths and sets no reading aside."""
    generator, sample = stream(0, "posterior"), found.sample
    assert sample
    # One draw at a time, since each is as large as the channel.
    each = [scored(known, found, sample(1, generator)) for _ in range(SHARED_DRAWS)]
    loss_db, power_db = torch.stack([torch.stack([x.loss_db, x.power_db]) for x in each]).mean(0)
    scatter, outliers = (
        torch.ones_like(loss_db),
        torch.zeros_like(found.fit.field, dtype=torch.bool),
    )
    return found._replace(loss_db=loss_db, power_db=power_db, scatter=scatter, outliers=outliers)
