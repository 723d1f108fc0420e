"""Lost complex readings, for the estimators that need whole rows of them."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators.interface import (
    Estimator,
    Fit,
    Knowledge,
    Summary,
    batch_size,
    posterior_of,
    sampled,
)
from irs_torch.estimators.rows import as_rows, by_pilots, completed
from irs_torch.model.propagation.link import NO_LINK
from irs_torch.model.tensors import nanmean

Kind = Callable[[Knowledge], Estimator]
# The rounds of EM for readings that only some rows have lost.
_FILLS = 4


class WithGaps:
    """A pilot that a measurement has lost is left out of its pattern."""

    def __init__(self, known: Knowledge, kind: Kind) -> None:
        self.known, self._kind, self._whole = known, kind, kind(known)

    def _kept(
        self, y: Tensor, is_kept: Tensor, infer: Callable[[Estimator, Tensor], Summary]
    ) -> Summary:
        known, kept = self.known, y[..., is_kept]
        fewer = replace(known, W=known.W[:, is_kept])
        estimator = self._whole if is_kept.all() else self._kind(fewer)
        is_hole = kept.isnan() & ~kept.isnan().all(-1, keepdim=True)
        filled = nanmean(kept)
        for _ in range(_FILLS * bool(is_hole.any())):
            filled = estimator(filled.where(is_hole, kept)).field
        found = infer(estimator, filled.where(is_hole, kept))
        played = (
            known.W
            if known.physics.calibration is None
            else known.W / known.physics.calibration.conj()[:, None]
        )
        field = found.fit.direct[..., None] + found.fit.channel @ played.nan_to_num(0).conj()
        outliers = torch.zeros_like(y.real).bool() if found.sample else found.outliers
        return replace(found, fit=found.fit._replace(field=field), outliers=outliers)

    def posterior(
        self, y: Tensor, infer: Callable[[Estimator, Tensor], Summary] = posterior_of
    ) -> Summary:
        if (y.isnan().any(-1) == y.isnan().all(-1)).all():
            return infer(self._whole, y)
        indices, masks = zip(*by_pilots(as_rows(y)), strict=True)
        return Summary.placed(
            indices, [self._kept(y[i], x, infer) for i, x in zip(indices, masks, strict=True)]
        )

    def sampled(self, y: Tensor) -> Summary:
        return self.posterior(y, sampled)

    def __call__(self, y: Tensor) -> Fit:
        return self.posterior(y, lambda estimator, x: Summary.of(estimator(x))).fit


class EachAlone:
    """A linear estimator knows nothing of sharing. Only the reflection is chosen for all rows."""

    def __init__(self, known: Knowledge, kind: Kind) -> None:
        self.known = known
        self._single = WithGaps(known.with_physics(link=NO_LINK, calibration=None), kind)

    def __call__(self, y: Tensor) -> Fit:
        flat = Fit.joined(
            [self._single(x) for x in y.flatten(0, 1).split(batch_size(self.known.W.shape))]
        )
        channel, log_nfa = (
            x.unflatten(0, y.shape[:2]) for x in (flat.channel, flat.log_false_alarms)
        )
        log_nfa = log_nfa.masked_fill(y.isnan().all(2), math.nan).nanmedian(1).values
        return completed(self.known, y, channel)._replace(log_false_alarms=log_nfa.nan_to_num(0))
