"""One user with an array: unrelated paths and scatter, or a product of two hops, by evidence.

The product's search costs far more. It is tried where the unrelated paths hint at it: they leave
structure in few directions at the array, or they arrive in groups from the same few.
"""

from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators.cell.estimator import BothHops, KnownHop, is_within_limits
from irs_torch.estimators.cell.summary import is_directed
from irs_torch.estimators.coherent.posterior import PathsAndScatter
from irs_torch.estimators.interface import Estimator, Fit, Problem
from irs_torch.estimators.search import NEGLIGIBLE
from irs_torch.physics.propagation.hop import at_unit_power
from irs_torch.physics.surface import wrap

# Past so many elements the product is fitted only where it is asked for.
_UNASKED_ELEMENTS = 512
# Strong and weak paths share a direction if they are this close at the array, in beamwidths.
_WIDTHS = 0.1, 0.5
# Shared directions count if they are this many times as frequent as by chance.
_RARE = 2


class OneUser:
    """Takes complex readings (T, antennas, pilots)."""

    def __init__(self, known: Problem) -> None:
        self.known, self._unrelated = known, PathsAndScatter(known)
        is_open = known.assumed.paths is None and known.link.rows > 1 and is_within_limits(known)
        is_small = known.surface.elements <= _UNASKED_ELEMENTS
        self._tries_product = is_open and is_small and not known.hides_noise

    def _is_grouped(self, fit: Fit) -> Tensor:
        """Whether (T,) the paths share directions at the array, far more often than by chance.

        There must be at least two directions, and at most half as many as paths.
        """
        angles, is_path = fit.params[..., self.known.assumed.waves.dims :], fit.gains.any(1)
        sizes, widths = (angles.new_tensor(x) for x in (self.known.link.angle_sizes, _WIDTHS))
        gaps = (wrap(angles[:, :, None] - angles[:, None]).abs() * sizes / 2).amax(-1)
        is_repeat = (gaps < widths.view(-1, 1, 1, 1)).tril(-1).any(-1) & is_path
        paths, repeats = is_path.sum(1), is_repeat.sum(-1)
        by_chance = (2 * widths[:, None] / sizes).prod(1, keepdim=True) * paths * (paths - 1) / 2
        is_rare = repeats > _RARE * by_chance
        return (is_rare & (repeats < paths - 1) & (2 * repeats >= paths)).any(0)

    def __call__(self, y: Tensor) -> Fit:
        known, found = self.known, self._unrelated(y)
        # Without the product model, the user's own hop is taken as 1.
        found = replace(found, hop=at_unit_power(found.channel)[0], hop_error_db=found.error_db)
        if not self._tries_product:
            return found
        paths = known.assumed.waves.response(found.params[..., : known.assumed.waves.dims])
        is_hinted = is_directed(known, y - found.gains @ paths @ known.W.conj())
        parts = [(torch.arange(len(y), device=y.device), found)]
        for row in (is_hinted | self._is_grouped(found)).nonzero():
            fitted = BothHops(known, self).fitted(y[row])
            if fitted.log_odds + found.log_false_alarms[row] > NEGLIGIBLE and not fitted.has_failed:
                parts.append((row, fitted.summary(y[row])))
        return Fit.placed(parts)


def for_link(known: Problem) -> Estimator:
    """The default estimator of complex readings with shared axes."""
    assumed, link = known.assumed, known.link
    if link.names != ("antennas",):
        return PathsAndScatter(known)
    if assumed.hop:
        fresh = replace(known, assumed=replace(assumed, hop=None, paths=None, bs_paths=None))
        return KnownHop(known, lambda y: for_link(fresh)(y))
    if not (link.shares_hop or assumed.bs_paths):
        return OneUser(known)
    each = replace(known, assumed=replace(assumed, paths=None, bs_paths=None))
    if known.hides_noise:
        return OneUser(each)
    each = each.with_physics(link=replace(link, shares_hop=False, users=1))
    return BothHops(known, lambda y: OneUser(each)(y))
