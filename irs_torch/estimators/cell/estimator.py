"""The estimators that take the channel as a product: of a cell, and under a hop that is known.

Both check that their users pass through the hop, and fit those who do not without it.
"""

import math
from dataclasses import replace

from torch import Tensor

from irs_torch.estimators.cell.alternation import Alternation
from irs_torch.estimators.cell.search import best_product, searched
from irs_torch.estimators.cell.starts import directions_of
from irs_torch.estimators.cell.summary import CellPosterior, is_directed, white_channels
from irs_torch.estimators.coherent.gaussian import Gaussian
from irs_torch.estimators.coherent.inference import QUANTILES, Quantiles
from irs_torch.estimators.coherent.modes import Shape
from irs_torch.estimators.coherent.posterior import PathsAndScatter
from irs_torch.estimators.interface import Estimator, Fit, Problem
from irs_torch.estimators.search import NEGLIGIBLE
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.sector import sector_for
from irs_torch.utils import limits
from irs_torch.utils.errors import InputError, warn
from irs_torch.utils.tensors import filled, power

# The most paths in a hop whose number is open; further ones count as scatter.
_MOST_PATHS = 24
# The most fits of one cell, each without the outliers of the last.
_REFITS = 3
# The most users that a warning names.
_LISTED = 8


def _named(users: Tensor) -> str:
    return ", ".join(map(str, users[:_LISTED].tolist())) + ", ..." * (len(users) > _LISTED)


def is_within_limits(known: Problem) -> bool:
    (elements, pilots), link = known.W.shape, known.link
    fits = link.whole_cells(1) * link.rows * max(elements, pilots) <= limits.CELL_ENTRIES
    return fits and max(elements, pilots, link.rows) <= limits.HOP_SIDE


class BothHops:
    """Takes complex readings (T, antennas, pilots), in which each run of ``users`` is a cell.

    ``alone`` gives the posterior of users who share nothing.
    """

    def __init__(self, known: Problem, alone: Estimator) -> None:
        if not is_within_limits(known):
            raise InputError(
                f"a fit of both hops takes at most {limits.HOP_SIDE} each of elements, antennas "
                f"and pilots, and {limits.CELL_ENTRIES} users x antennas x elements or pilots; "
                "use fewer, or share only the antennas, without bs_paths or hop"
            )
        if known.receiver.free(known.W.shape[1]) < 1:
            raise InputError("one pilot shows only the direct path; use more, or direct none")
        self.known, self._alone = known, alone
        bend, V = known.assumed.waves.focus(), known.W.conj().resolve_conj()
        self._V = V if bend is None else bend.to(V)[:, None] * V
        # Only the sum of the two hops' angles keeps to the prior's sector.
        self._waves = Waves(known.surface, sector_for(known.surface))

    def _searched(self, y: Tensor, scale: float, cell: Alternation) -> CellPosterior:
        seen = directions_of(cell)
        found, pools = best_product(self.known, cell, seen)
        mixtures = [
            Quantiles([x.fit], pool, QUANTILES) for x, pool in zip(found.users, pools, strict=True)
        ]
        return CellPosterior(self.known, y, scale, cell, found, mixtures, seen=seen)

    def fitted(self, y: Tensor) -> CellPosterior:
        known = self.known
        most = known.assumed.bs_paths or _MOST_PATHS, known.assumed.paths or _MOST_PATHS
        # Noise never leaves zeros at all antennas, but a dropped frame does. The residual would not
        # show it, since a user's scatter can explain any one pilot.
        is_dropped = (y == 0).all(1, keepdim=True)
        y = y.masked_fill(is_dropped & (4 * is_dropped.sum(2, True) <= y.shape[2]), math.nan)
        for _ in range(_REFITS):
            scale = float(power(known.receiver.project(filled(y))).mean().sqrt()) or 1.0
            groups, is_heard = Alternation.grouped(y / scale, self._V, known.receiver)
            stated = known.noise and known.noise / scale**2
            cell = Alternation(
                groups, known.receiver, self._waves, known.link, is_heard, most, stated
            )
            found = self._searched(y, scale, cell)
            if not found.rest.outliers.any():
                break
            y = y.masked_fill(found.rest.outliers, math.nan)
        return found

    def _off_hop(self, fitted: CellPosterior) -> Tensor:
        """Which users (U,) have readings that are likelier without the shared hop.

        A search for such a channel is costly, so it runs only for those that the product fits
        poorly.
        """
        known = self.known.with_paths(None)
        odds = fitted.log_odds + fitted.rest.log_odds.clamp(min=0)
        is_off = white_channels(known, fitted.y).log_odds > odds + NEGLIGIBLE
        is_poor = is_directed(known, fitted.residual) | (fitted.rest.log_odds > NEGLIGIBLE)
        if len(rows := (is_poor & ~is_off).nonzero()[:, 0]):
            alone = -PathsAndScatter(known)(fitted.y[rows]).log_false_alarms
            is_off[rows] = alone > odds[rows] + NEGLIGIBLE
        return is_off

    def _checked(self, y: Tensor) -> Fit:
        fitted = self.fitted(y)
        if fitted.has_failed:
            return self._alone(y)
        if len(y) == 1 or not (is_off := self._off_hop(fitted)).any():
            return fitted.summary(y)
        others, kept = is_off.nonzero()[:, 0], (~is_off).nonzero()[:, 0]
        warn(
            f"user(s) {_named(others)} of a cell, counted from 0, do not share the base station's "
            "hop with the rest, and are fitted alone; check the order of the axes, and which users "
            "belong together"
        )
        found = fitted.summary(y)
        if len(kept) > 1:
            found = found.replaced(kept, self.fitted(y[kept]).summary(y[kept]))
        hop = {x: getattr(found, x)[kept[:1] if len(kept) else 0] for x in ("hop", "hop_error_db")}
        found = found.replaced(others, self._alone(y[others]))
        return replace(found, **{k: x.expand_as(getattr(found, k)) for k, x in hop.items()})

    def __call__(self, y: Tensor) -> Fit:
        return Fit.joined([self._checked(x) for x in y.split(self.known.link.whole_cells(1))])


class KnownHop(BothHops):
    """Only the users' own hops are fitted. ``alone`` gives the posterior without the hop."""

    def __init__(self, known: Problem, alone: Estimator) -> None:
        super().__init__(known, alone)
        assert known.assumed.hop
        self._hop, self._remainder = known.assumed.hop.hop.to(known.W), known.assumed.hop.remainder

    def _searched(self, y: Tensor, scale: float, cell: Alternation) -> CellPosterior:
        """A hop is known only up to a factor for each element. So the scatter may be white in the
        own hop, or else in the channel.
        """
        found, remainder = cell.given(self._hop, 1), float(self._remainder)
        for _ in range(_REFITS * any(x.is_lost.any() for x in cell.groups)):
            found = (cell := cell.refilled(found)).given(self._hop, 1)
        columns, mixtures = power(self._hop).mean(0), []
        in_channel = Shape(columns.clamp(min=1e-6 * float(columns.mean())).rsqrt())
        fits = cell.own_fits(self._hop, cell.moment(self._hop, remainder))
        for fit, own in zip(fits, found.users, strict=True):
            pool = searched(self.known, Gaussian(fit, own.beam), cell.most[1])
            mixtures.append(Quantiles([fit, fit.shaped(in_channel)], pool, QUANTILES))
        return CellPosterior(self.known, y, scale, cell, found, mixtures, remainder)

    def __call__(self, y: Tensor) -> Fit:
        link, fitted = self.known.link, self.fitted(y)
        found, is_off = fitted.summary(y), self._off_hop(fitted)
        if not is_off.any():
            return found
        warn(
            f"the hop has changed: it does not explain the readings of user(s) "
            f"{_named(is_off.nonzero()[:, 0])}, counted from 0, so it is fitted anew for them; "
            "estimate it again from a whole cell's pilots"
        )
        in_cells = is_off.view(-1, link.whole_cells(1))
        rows = in_cells.any(1, keepdim=True).expand_as(in_cells).flatten().nonzero()[:, 0]
        fresh = self._alone(y[rows])
        # Its paths are cascaded ones, and cannot be reported beside those of own hops.
        fresh = replace(fresh, params=found.params[rows, :0], gains=fresh.gains[..., :0])
        return found.replaced(rows, fresh)
