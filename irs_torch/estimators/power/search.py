"""Beam search for the paths behind amplitudes, by the evidence p(y | paths) of ``fit``.

Each order extends the best fits of the last by the peaks of ``scan``. While the best could be a
false alarm, each path is swapped out in turn (docs/reference/estimators.md).
"""

import math
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from irs_torch.estimators import trust
from irs_torch.estimators.power.fit import Amplitudes, PowerFit, PowerModel
from irs_torch.estimators.power.scan import Scan
from irs_torch.model.tensors import power

# Steps for every start, after which one in so many goes on, for so many more steps.
_FIRST_STEPS, _THINNING, _LATER_STEPS = 3, 3, 4
# Steps for each order's winner, where it leaves so little that it may be exact.
_EXACT_STEPS, _MAYBE_EXACT = 6, 3e-3
# The search for the order ends once the evidence falls; with no sure fit yet, by this much in log.
_EVIDENCE_DROP = 4.0
# Two fits are one if their amplitudes differ by less than this share of the residual.
_SAME = 0.05
# The search goes on while the best fit's log NFA is above this.
_LOG_FALSE_ALARMS = -8.0
# Amplitudes that vary by less than this share of their power must hold a strong direct path.
_STEADY = 0.1
# Entries of the Jacobians that are held at once.
_BLOCK = 2**22
NEVER = -1e30


@dataclass(frozen=True)
class Fits:
    """B fits of one order for each of T measurements: (T, B, P), (T, B, K), (T, B) and (T, B).

    ``cost`` is the sum of the squared residuals, over the whole group. A slot that holds no fit has
    the evidence NEVER.
    """

    theta: Tensor
    field: Tensor
    cost: Tensor
    evidence: Tensor

    def __getitem__(self, rows: Tensor) -> "Fits":
        return Fits(*(x[rows] for x in vars(self).values()))

    def put(self, rows: Tensor, other: "Fits") -> None:
        """Replace the leading fits of these measurements."""
        for name, values in vars(other).items():
            getattr(self, name)[rows, : values.shape[1]] = values[:, : self.cost.shape[1]]

    def join(self, other: "Fits") -> "Fits":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Fits(*(torch.cat(pair, 1) for pair in pairs))

    def best(self, count: int, data: Amplitudes) -> "Fits":
        """The ``count`` best, with repeats last."""
        size = power(self.field).sqrt()
        same = data.pooled(torch.cdist(size, size).square()) < _SAME * self.cost[:, :, None] + 1e-12
        order = self.evidence.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
        repeat = (same & (order[:, None] < order[:, :, None])).any(-1)
        evidence = self.evidence.masked_fill(repeat, NEVER).clamp(min=NEVER)
        evidence, keep = evidence.topk(min(count, evidence.shape[1]))
        theta, field = (x.take_along_dim(keep[..., None], 1) for x in (self.theta, self.field))
        return Fits(theta, field, self.cost.gather(1, keep), evidence)


class PowerSearch:
    """``effort`` is how many fits are started at each order, up to ``most`` paths.

    If the order ``is_open``, a measurement is given up once more paths stop helping.
    """

    def __init__(
        self, model: PowerModel, scan: Scan, effort: int, most: int, is_open: bool
    ) -> None:
        self.model, self.scan, self.effort = model, scan, effort
        self.most, self.is_open = most, is_open
        self.kept = max(1, effort // _THINNING)
        self._parents = max(1, round(math.sqrt(1.5 * effort)))

    def log_false_alarms(self, fits: Fits, data: Amplitudes) -> Tensor:
        """The log NFA (T,) of the best fit of this order."""
        paths, model = fits.theta.shape[-1] // self.model.width, self.model
        own = data.pooled(data.varies * (2.0 * paths - 2 * (not model.receiver.direct)))
        numbers = data.pooled((data.count - 1) * data.varies)
        used = own + paths * model.waves.dims
        tail = trust.log_beta_tail(data.share(fits.cost[:, 0]), numbers, used)
        return tail + trust.log_tries(model.waves, tail.new_tensor(paths))

    def fewest_false_alarms(self, found: list[Fits], data: Amplitudes) -> Tensor:
        return torch.stack([self.log_false_alarms(fits, data) for fits in found]).amin(0)

    def _refined(self, theta: Tensor, data: Amplitudes, steps: int, exact: bool = False) -> Fits:
        most = max(1, _BLOCK // (theta[:, 0].numel() * data.y.shape[1]))
        if theta.shape[1] > most:
            blocks = (self._refined(x, data, steps, exact) for x in theta.split(most, 1))
            return reduce(Fits.join, blocks)
        data = data.repeated(theta.shape[1])
        fit = PowerFit(self.model, data, theta.shape[-1] // self.model.width, exact)
        state, evidence = fit.refine(theta.flatten(0, 1), steps)
        parts = (state.theta, state.field, data.pooled(state.residual.square().sum(-1)), evidence)
        return Fits(*(x.unflatten(0, theta.shape[:2]) for x in parts))

    def _grown(self, theta: Tensor, data: Amplitudes) -> Fits:
        """Add a path to each parent (T, B, P), at as many peaks as the effort allows."""
        count, parents = theta.shape[:2]
        each = data.repeated(parents)
        field = self.model.field(theta).flatten(0, 1)
        children = max(1, self.effort // parents)
        places, gains, factor = self.scan(each, field, children)
        direct, old, where = self.model.parts(theta.flatten(0, 1)[:, None])
        gains = torch.cat([old * factor[..., None], gains[..., None]], -1)
        places = torch.cat([where.expand(-1, places.shape[1], -1, -1), places[:, :, None]], 2)
        theta = self.model.joined(direct * factor, gains, places, each)
        fits = self._refined(theta.view(count, -1, theta.shape[-1]), data, _FIRST_STEPS)
        fits = self._refined(fits.best(self.kept, data).theta, data, _LATER_STEPS)
        return fits.best(self.kept, data)

    def _polish(self, fits: Fits, data: Amplitudes) -> None:
        rows = (data.share(fits.cost[:, 0]) < _MAYBE_EXACT).nonzero()[:, 0]
        if len(rows):
            fits.put(rows, self._refined(fits.theta[rows, :1], data[rows], _EXACT_STEPS, True))

    def _order(self, parents: Tensor, data: Amplitudes, ambiguous: Tensor) -> Fits:
        fits = self._grown(parents, data)
        rows = (ambiguous & (self.log_false_alarms(fits, data) > _LOG_FALSE_ALARMS)).nonzero()[:, 0]
        if len(rows) and parents.shape[-1] > 2:
            # A wrong first path misleads the rest, so take out each in turn and search again.
            fewer = self.model.without_each(fits.theta[rows, : max(1, self._parents // 2)])
            fits.put(rows, fits[rows].join(self._grown(fewer, data[rows])).best(self.kept, data))
        return fits

    def _chain(self, data: Amplitudes) -> tuple[list[Fits], Amplitudes]:
        """The fits of each order, and the readings with the level that the first order found."""
        every = rows = torch.arange(len(data.y), device=data.y.device)
        theta = data.y.new_tensor([self.model.receiver.direct, 0]).expand(len(rows), 1, 2)
        best = torch.full_like(data.spread, NEVER)
        ambiguous = torch.ones_like(best, dtype=torch.bool)
        found: list[Fits] = []
        while len(rows) and len(found) < self.most:
            fits = self._order(theta, data[rows], ambiguous[rows])
            if not found:
                # Echoes are weaker than the first path, whatever the pattern's gain towards them.
                sizes = power(self.model.parts(fits.theta)[1][..., 0])
                level = data.pooled((fits.evidence.softmax(1) * sizes).sum(1)) / data.group
                data = replace(data, level=level.clamp(min=1e-12))
            found.append(fits[torch.zeros_like(every)])
            found[-1].cost.fill_(1e30)
            found[-1].evidence.fill_(NEVER)
            found[-1].put(rows, fits)
            best[rows] = best[rows].maximum(fits.evidence[:, 0])
            if self.is_open:
                ambiguous[rows] &= self.log_false_alarms(fits, data[rows]) > _LOG_FALSE_ALARMS
            goes_on = fits.evidence[:, 0] >= best[rows] - _EVIDENCE_DROP * ambiguous[rows]
            goes_on |= not self.is_open
            rows, theta = rows[goes_on], fits.theta[goes_on, : self._parents]
        return found, data

    def __call__(self, data: Amplitudes) -> list[Fits]:
        found, data = self._chain(data)
        ambiguous = self.fewest_false_alarms(found, data) > _LOG_FALSE_ALARMS
        rows = (ambiguous & (data.pooled(data.spread) > 3 * _STEADY * data.group)).nonzero()[:, 0]
        if len(rows) and self.model.receiver.direct:
            # A fit with too few paths inflates the direct one, and seldom recovers. So search again
            # with none, and let it in last.
            model = PowerModel(self.model.dictionary, replace(self.model.receiver, direct=False))
            again = PowerSearch(model, self.scan, self.effort, len(found), False)
            part = data[rows]
            others, _ = again._chain(replace(part, level=part.spread))
            for fits, other in zip(found, others, strict=True):
                other = self._refined(other.theta, part, _LATER_STEPS)
                fits.put(rows, other.join(fits[rows]).best(self.kept, data))
        for fits in found:
            self._polish(fits, data)
        return found
