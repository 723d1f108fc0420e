"""Means for a mixture's components, where a user's place fixes the phase of the channel.

That holds for the usual Rician model, and not for measured channels. An anchored component is
CN(a, jitter C + white level I), where a is the mean of its source's examples and CN(0, C) is the
component itself. Both shares come from predicting each example by another source's mean.
"""

import torch
from torch import Tensor

from irs_torch.model.tensors import positive, power
from irs_torch.priors.sources import Sources

# The examples that test the means, and the share of their power that those must predict.
_TESTS, _PREDICTED = 4096, 0.3
_LEAST_SPREAD = 1e-3


def fit_anchors(sources: Sources) -> tuple[Tensor, Tensor]:
    """The means (sources, elements), or none of them; and (jitter, white)."""
    vectors, members = sources.library.vectors, sources.members
    assert vectors is not None
    is_real = torch.arange(members.shape[1]) < sources.counts[:, None]
    means = torch.stack(
        [vectors[row[real]].mean(0) for row, real in zip(members, is_real, strict=True)]
    )
    owner, slot = is_real.nonzero()[:: max(1, int(is_real.sum()) // _TESTS)].T
    h = vectors[members[owner, slot]]
    sizes = positive(power(means).sum(1))
    likeness = (power(h @ means.mH) / sizes).scatter(1, owner[:, None], -1)
    guess = means[likeness.argmax(1)]
    unit = positive(power(h).sum(1))
    missed = (power(h - guess).sum(1) / unit).clamp(max=2)
    across = (1 - likeness.amax(1) / unit).clamp(0, 1).mean()
    spread = torch.stack([missed.mean() - across, across]).clamp(min=_LEAST_SPREAD)
    return means[: len(means) * (len(means) > 1 and bool(missed.mean() < 1 - _PREDICTED))], spread
