"""From a cell's fitted hops to the posterior that every estimator gives.

A true product leaves only noise. So each user's residual is fitted as a white channel, which shows
outliers, the error of a known hop, and users who may not pass through the hop at all.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.cell.alternation import Alternation, Product
from irs_torch.estimators.cell.starts import Directions
from irs_torch.estimators.coherent import faults
from irs_torch.estimators.coherent.gaussian import Gaussian
from irs_torch.estimators.coherent.inference import Quantiles
from irs_torch.estimators.coherent.modes import Modes
from irs_torch.estimators.coherent.paths import Pilots
from irs_torch.estimators.decisions import completed, drawn_directs
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.estimators.rows import by_pilots
from irs_torch.estimators.search import NEGLIGIBLE
from irs_torch.physics.forward import Draws
from irs_torch.physics.posterior import DRAWS
from irs_torch.physics.propagation.hop import at_unit_power, cascaded
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.wideband import Wideband
from irs_torch.physics.surface import wrap
from irs_torch.utils.tensors import COMPLEX, decibels, filled, positive, power

# The standard deviations from which readings count as coming from a few directions.
_DEVIATIONS = 6.0


class WhiteChannels(NamedTuple):
    """For each user: the channel on the likeliest rung, and its expected error energy; that error
    over all rungs; the share of a channel that the fit takes up; the log odds against noise alone;
    and the outliers.
    """

    channel: Tensor
    variance: Tensor
    expected: Tensor
    shown: Tensor
    log_odds: Tensor
    outliers: Tensor


def white_channels(known: Problem, y: Tensor) -> WhiteChannels:
    """From readings (users, antennas, pilots)."""
    parts, rows = [], Link(("snapshots",), y.shape[1:2])
    for users, is_kept in by_pilots(y):
        own, pilots = y[users][..., is_kept], replace(known, W=known.W[:, is_kept])
        whole = own.where(own.isnan().all(2, True), filled(own))
        fit, scale = Pilots(pilots.with_physics(link=rows), True).fit(whole)
        found = Gaussian(fit, fit.empty().first())
        logs, noises, modes = found.solved.log_joint, found.solved.noises, fit.atoms.modes
        # A level's expected error is at most its own power.
        higher = (noises * modes.ratios - found.level[:, None]).clamp(min=0)
        beyond = (logs.softmax(1) * higher).sum(1)
        variance, unit = found.variance() * scale**2, positive(scale)[:, None, None]
        outliers = torch.zeros_like(y[users].real).bool()
        checked = faults.checked(found, known.receiver, filled(own) / unit, own.isnan(), scale[:0])
        outliers[..., is_kept] = checked.outliers
        expected = variance + beyond * scale**2 * found.mean[0].numel()
        odds = (logs.logsumexp(1) - fit.null) * (scale > 0)
        shown = found.shown.sum(1) / len(known.W)
        parts.append((users, found.mean * unit, variance, expected, shown, odds, outliers))
    order, *values = map(torch.cat, zip(*parts, strict=True))
    return WhiteChannels(*(x[order.argsort()] for x in values))


def is_directed(known: Problem, residual: Tensor) -> Tensor:
    """Whether (T,) residuals (T, antennas, pilots) lie in a few directions, as neither noise nor
    white scatter would.
    """
    z, project = known.receiver.project(filled(residual)), known.receiver.project
    modes = Modes.of(project(known.W.conj()).T)
    as_noise = _is_aspherical(z, known.receiver.free(z.shape[2]))
    return as_noise & _is_aspherical(z @ modes.basis * modes.values.rsqrt(), len(modes.values))


def _is_aspherical(wide: Tensor, n: int) -> Tensor:
    """John's test on R (T, m, ...) of rank up to n, by q = tr S^2 / (tr S)^2 for S = R^H R."""
    m = wide.shape[1]
    wide = wide if m <= n else wide.mT
    q = power(wide @ wide.mH).sum((1, 2)) / power(wide).sum((1, 2)).square()
    variance = 2 * (m * m - 1) * (n * n - 1) / ((m * n + 1) ** 2 * (m * n + 2) * (m * n + 3))
    return q - (m + n) / (m * n + 1) > _DEVIATIONS * variance**0.5 + 1e-9


@dataclass(frozen=True)
class CellPosterior:
    """``cell`` holds the readings y (users, antennas, pilots) over ``scale``, and ``mixtures`` each
    group's own hops. ``remainder`` is the NMSE of a known hop.
    """

    known: Problem
    y: Tensor
    scale: float
    cell: Alternation
    found: Product
    mixtures: list[Quantiles]
    remainder: float = 0.0
    seen: Directions | None = None

    @property
    def has_failed(self) -> bool:
        """Whether the search has missed the hops: the array's directions alone, with nothing known
        of the surface, then explain the readings better. The bound may be loose for each user.

        With one user, it has also failed if the fit of its residual does most of the work.
        """
        if not self.seen:
            return False
        if len(self.y) == 1 and self.rest.shown > 0.5:
            return True
        return bool((self.log_odds[self.seen.users] + NEGLIGIBLE).sum() < self.seen.log_odds)

    def _channel(self, hop: Tensor, own: Tensor) -> Tensor:
        """That of the perfect surface, in the units of y."""
        bend = self.known.assumed.waves.focus()
        return hop * (self.scale * (own if bend is None else own * bend.to(own)))

    @cached_property
    def _own(self) -> Tensor:
        return self.cell.by_user([x.decided()[0] for x in self.mixtures])

    @cached_property
    def product(self) -> Tensor:
        return self._channel(self.found.hop, self._own)

    @cached_property
    def residual(self) -> Tensor:
        return self.y - self.product @ self.known.W.conj()

    @cached_property
    def rest(self) -> WhiteChannels:
        return white_channels(self.known, self.residual)

    @property
    def _unexplained(self) -> Tensor:
        """The error energy (U,) that the product does not model.

        Noise cannot always be told from an error of the hop. A known hop may have changed, so all
        rungs count, pooled over the users. For a fitted hop only the likeliest rung does.
        """
        sizes = power(self.product).sum((1, 2))
        pooled = sizes * (self.rest.expected.sum() / sizes.sum()).nan_to_num(0, 0)
        return self.rest.variance if self.found.base else self.rest.variance.maximum(pooled)

    @cached_property
    def log_odds(self) -> Tensor:
        """Each user's (U,), against noise alone. They share the hop's divergence in proportion."""
        odds = [(x.evidence - x.fits[0].null) * (x.fits[0].total > 0) for x in self.mixtures]
        each = self.cell.by_user(odds).clamp(min=0)
        paid = sum(x.solved.beam.evidence.sum() for x in self.found.users) - self.found.bound
        return each * (1 - paid / each.sum().clamp(min=1e-9)).clamp(min=0)

    def _paths(self) -> tuple[Tensor, Tensor, Tensor]:
        """The params (U, L, width) and gains (U, antennas, L) of the product's paths, the strongest
        first, and their channel. Under a known hop, those of the own hops.
        """
        waves, link, base = self.cell.waves, self.cell.link, self.found.base
        slots, parts = max(x.kept.paths.shape[2] for x in self.mixtures), []
        for mixture in self.mixtures:
            best = mixture.best._replace(beam=mixture.best.beam.widened(slots))
            parts.append(
                mixture.each(best, lambda x: (x.beam.paths, x.solved.point.gains, x.paths))
            )
        theta, gains, own = (self.cell.by_user([x[k][:, 0] for x in parts]) for k in range(3))
        gains = self.scale * gains[..., 0]
        if base:
            theta, gains = cascaded(base.beam.paths, base.solved.point.gains[..., 0], theta, gains)
        order = power(gains).argsort(1, descending=True)
        theta, gains = theta.take_along_dim(order[..., None], 1), gains.gather(1, order)
        if base:
            gains = Wideband(waves, link, None, theta.device).row_gains(theta, gains[..., None])
        else:
            gains = (gains * waves.centring(theta))[:, None].repeat(1, link.rows, 1)
        params = self.known.assumed.waves.params(wrap(theta[..., : waves.dims]))
        return (
            torch.cat([params, theta[..., waves.dims :]], -1),
            gains,
            self._channel(base.paths if base else self.found.hop, own),
        )

    @cached_property
    def _widening(self) -> tuple[Tensor, Tensor]:
        """The factors on the hop's and the users' (U,) variances.

        Each hop's posterior takes the other's mean as independent of the noise, but that mean has
        absorbed a part of it. Of n readings, a hop with p unknowns has n - p - q to spare beside
        the other's q, and not n - p.
        """
        base, numbers = self.found.base, self.cell.by_user([x.numbers for x in self.cell.groups])
        own = self.cell.own(self.found, lambda x: x.unknowns)
        shared = (base.unknowns if base else 0) * numbers / numbers.sum()
        spare = (numbers - own - shared).maximum(0.05 * numbers)
        of_hop, of_users = (numbers - shared).sum() / spare.sum(), (numbers - own) / spare
        return of_hop.clamp(min=1), of_users.clamp(min=1)

    def _own_draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(U, count, 1, elements)."""
        drawn = self.cell.by_user([x.draws(count, generator) for x in self.mixtures])
        return self._own[:, None].lerp(drawn, self._widening[1].sqrt().view(-1, 1, 1, 1) + 0j)

    @cached_property
    def _hop_errors(self) -> Tensor:
        """The variance (elements,) of each column of the hop."""
        hop, base = self.found.hop, self.found.base
        if not base:
            return torch.full_like(hop[0].real, len(hop) * self.remainder)
        heard = base.second_moment(hop.real.new_ones(1)).diagonal().real
        unheard = (~self.cell.is_heard).sum() * base.level
        variance = (heard - power(hop[self.cell.is_heard]).sum(0)).clamp(min=0)
        return self._widening[0] * variance + unheard

    def _error(self) -> Tensor:
        """Each user's expected NMSE (U,)."""
        draws = self._own_draws(DRAWS, torch.Generator().manual_seed(0))
        columns = power(self.found.hop).sum(0)
        own, sizes = (power(x).mean(1)[:, 0] for x in (draws - self._own[:, None], draws))
        error, size = own @ columns + sizes @ self._hop_errors, sizes @ (columns + self._hop_errors)
        beside = self._unexplained / self.scale**2
        # The fit of the residual takes up a share of the product's own error too.
        error = error * (1 - self.rest.shown)
        return ((error + beside) / (size + beside)).nan_to_num(1).clamp(1e-30, 1)

    def _draws(self, count: int, generator: torch.Generator | None) -> Draws:
        hop, base, *_ = self.found
        if base:
            errors = self._widening[0].sqrt() * base.deviations(count, generator)[0]
        else:
            errors = torch.randn(count, *hop.shape, dtype=COMPLEX, generator=generator)
            errors = errors.to(hop) * self.remainder**0.5
        draws = self._channel(hop + errors, self._own_draws(count, generator))
        if self._unexplained.any():
            white = torch.randn(draws.shape[1:], dtype=COMPLEX, generator=generator).to(hop)
            sizes = (self._unexplained / hop.numel()).sqrt().view(-1, 1, 1, 1)
            draws.add_(self.rest.channel[:, None]).addcmul_(sizes + 0j, white)
        directs = drawn_directs(self.known, self.y, draws, generator)
        return self.known.physics.physical(draws), directs

    def summary(self, read: Tensor) -> Fit:
        """``read`` are the readings with their outliers."""
        y, (hop, base, *_), (params, gains, paths) = self.y, self.found, self._paths()
        channel = self.product + self.rest.channel
        error = self._error()
        unsure = self._hop_errors.sum()
        outside = power(channel - paths).sum((1, 2)) / power(channel).sum((1, 2))
        of_hop = (unsure / (bool(base) * unsure + power(hop).sum())).nan_to_num(1)
        return completed(
            self.known,
            y,
            channel,
            params=params,
            gains=gains,
            log_false_alarms=-self.log_odds,
            hop=at_unit_power(hop)[0].expand(len(y), -1, -1),
            hop_error_db=decibels(of_hop).expand(len(y)),
            error_db=10 * error.log10(),
            scatter=error + (1 - error) * outside.nan_to_num(0).clamp(max=1),
            outliers=y.isnan() & ~read.isnan(),
            sample=self._draws,
        )
