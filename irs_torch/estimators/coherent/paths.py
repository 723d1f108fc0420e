"""Clean paths behind complex readings: maximum likelihood, and two greedy references.

All three are the search of ``estimators.search``, on a ladder with no scatter. OMP is that of
Tropp, Gilbert and Strauss, Signal Process. 86, 2006, and NOMP follows Mamandipoor, Ramasamy and
Madhow, IEEE Trans. Signal Process. 64, 2016. Both take all shared rows as snapshots.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from irs_torch.estimators import trust
from irs_torch.estimators.batches import put
from irs_torch.estimators.coherent.fit import TOLERANCE, Atoms
from irs_torch.estimators.coherent.modes import Modes
from irs_torch.estimators.coherent.scan import PathProblem
from irs_torch.estimators.decisions import completed
from irs_torch.estimators.dictionary import BLIND
from irs_torch.estimators.interface import Fit, Problem
from irs_torch.estimators.rows import as_rows
from irs_torch.estimators.search import NARROW, NEGLIGIBLE, Beam, Search, joined, with_more
from irs_torch.physics.propagation.link import Link
from irs_torch.utils.errors import warn
from irs_torch.utils.tensors import positive, power

# The default effort keeps the widest beam's work, in dictionary entries, about constant.
_WORK, _LEAST_EFFORT, _MOST_EFFORT = 2**24, 8, 400
# With so many readings a path, the paths are well separated and a narrow beam finds them.
_AMPLE = 6
# Each beam is _GROWTH times as wide as the last, up to _WIDEST. At most one measurement in _PURSUED
# gets the last two searches.
_GROWTH, _PURSUED, _WIDEST = 10, 16, 2**15
# The paths have failed if noise alone would leave their residual less often than this.
_RARE = 1e-3
# The most rounds in which the noise, and with it the gains' ridge, settles.
_POLISH = 8


class Pilots:
    """One pattern's atoms and modes, from which ``fit`` builds the likelihood of its readings."""

    def __init__(self, known: Problem, has_scatter: bool) -> None:
        self.known, V = known, known.receiver.project(known.W.conj()).T
        # A constant pattern leaves only rounding errors once the direct path is projected out.
        V = V * (power(V).sum() > 1e-20 * power(known.W).sum())
        self.atoms = Atoms(known.assumed.waves, known.link, Modes.of(V, has_scatter))

    def fit(self, y: Tensor, lost: Tensor | int = 0) -> tuple[PathProblem, Tensor]:
        """From readings (T, rows, pilots), of which ``lost`` (T,) were filled in; a row may be NaN.

        They are scaled to vary with a power of 1, and that scale (T,) comes second.
        """
        known, is_read = self.known, ~y.isnan().all(-1)
        z = known.receiver.project(y.nan_to_num(0))
        # Constant readings leave only rounding errors.
        z = z * (power(z).sum((1, 2)) > 1e-28 * power(y).nansum((1, 2)))[:, None, None]
        scale = power(z).mean((1, 2)).sqrt()
        z = z / positive(scale)[:, None, None]
        rows, total = is_read.sum(1).clamp(min=1).to(scale), power(z).sum((1, 2))
        count = (rows * known.receiver.free(y.shape[2]) - lost).clamp(min=1)
        stated = (known.noise / scale**2).clamp(max=1e20) if known.noise else None
        valid = is_read.unflatten(1, known.link.shape).any(1).to(scale)
        t = self.atoms.seen.arranged(z @ self.atoms.modes.basis)
        energy = max(self.atoms.dictionary.mean, BLIND * float(power(known.W).sum()))
        return PathProblem(self.atoms, t, valid, rows, count, total, stated, energy), scale


def effort_of(known: Problem, fit: PathProblem) -> int:
    """The widest beam. Among a site's many weak paths no fit is conclusive, so it is narrow."""
    affordable = _WORK // (fit.atoms.dictionary.atoms.numel() * min(known.link.rows, 64))
    default = 2 if known.assumed.diffuse else max(_LEAST_EFFORT, min(_MOST_EFFORT, affordable))
    return known.effort or default


def polished(fit: PathProblem, beam: Beam) -> Beam:
    """Refined until the evidence settles. Readings without noise take the most rounds."""
    beam, rows = beam.compact().mapped(torch.clone), torch.arange(len(beam.owner))
    for _ in range(_POLISH):
        before = beam.of(rows)
        after = fit.refine(before, 2).only(before.evidence > -math.inf)
        put(beam, rows, after)
        rows = rows[((after.evidence.amax(1) - before.evidence.amax(1)).abs() > 0.1).cpu()]
        if not len(rows):
            break
    return beam


def _in_doubt(fit: PathProblem, best: Beam, chance: Tensor, is_last: bool) -> Tensor:
    """Whether (T,) a wider beam may find better paths than the ``best``.

    It may if their evidence is near ``chance``, that of noise of any level, or if the rows are too
    alike for link angles to separate the paths. A stated noise also tests their residual.
    """
    in_doubt = (best.evidence - chance) / fit.t.shape[2] < 2 * NEGLIGIBLE
    if fit.atoms.link.angle_axes:
        rows = fit.t.flatten(1, 3)
        in_doubt |= power(rows.mH @ rows).sum((1, 2)) > 0.8 * fit.total**2
    if fit.stated is None:
        return in_doubt
    p_value = _p_value(fit, best)
    if is_last:
        in_doubt &= (p_value < 0.2) | (p_value > 1 - _RARE)
    return in_doubt | (p_value < _RARE)


def find_paths(fit: PathProblem, least: int, most: int, effort: int) -> Beam:
    """Hypotheses of ``least`` to ``most`` clean paths. Wider beams follow while in doubt."""
    empty, pilots = fit.empty(), len(fit.atoms.modes.values)
    narrow = Search(fit, min(NARROW if pilots < _AMPLE * most else 2, effort))
    pool = narrow.grown(empty, least, most)
    if effort < NARROW or most < 2:
        return pool
    pool, chance = narrow.swapped(pool, least), replace(fit, stated=None).empty().evidence[:, 0]
    widths = sorted({min(effort, NARROW * _GROWTH**k) for k in range(1, 4)} - {NARROW})
    searches = [Search(fit, width, on_grid=True) for width in widths]
    if fit.stated is not None and least == most and widths:
        # At a high SNR, one failed search outweighs the error of thousands.
        searches += [
            Search(fit, effort),
            Search(fit, min(_GROWTH**2 * effort, _WIDEST), on_grid=True),
        ]
    for turn, search in enumerate(searches, 1):
        best = pool.best().first()
        # Where there may be scatter, a long list of clean paths is more likely that.
        order = (best.orders + 1).clamp(NARROW, max(least, NARROW + 1) if fit.is_clean else most)
        order = order.clamp(max=most)
        if turn <= len(widths):
            in_doubt = _in_doubt(fit, best, chance, turn == len(widths))
        else:
            p_value = _p_value(fit, best)
            in_doubt = (p_value < _RARE) & (p_value.argsort().argsort() < len(p_value) / _PURSUED)
        # If the number of paths is not given, wide beams cost more, so fewer measurements qualify.
        in_doubt &= (pilots < (_AMPLE if least == most else _AMPLE / 2) * order) & (fit.total > 0)
        for top in order[in_doubt].unique().tolist():
            rows = (in_doubt & (order == top)).nonzero()[:, 0]
            found = search.grown(empty.of(rows), min(least, top), top, top)
            swaps = search if turn > len(widths) else narrow
            found = swaps.swapped(joined([found, pool.of(rows).best()]), least)
            pool = with_more(pool, rows, found.best(2 * NARROW))
    return pool


def with_scatter(fit: PathProblem, told: int | None, most: int, effort: int) -> Beam:
    """Hypotheses of up to ``most`` paths, on any rung. ``told`` is the stated number of paths.

    With few readings a path, scatter explains more than the first paths do, so a second search then
    looks for paths without scatter.
    """
    search = Search(fit, min(2, effort), 2)
    pool = search.swapped(search.grown(fit.empty(), 0, most, most if told else 2), 0)
    # A link's angles tell paths apart too.
    ample = _AMPLE * (told or NARROW) / (2 if fit.atoms.link.angle_axes else 1)
    if effort < NARROW or len(fit.atoms.modes.values) >= ample:
        return pool
    clean = find_paths(replace(fit, is_clean=True), told or 1, most, effort)
    clean = search.distinct(clean, 3 * NARROW)
    return joined([pool, fit.refine(clean, 0).only(clean.evidence > -math.inf)])


def _p_value(fit: PathProblem, best: Beam) -> Tensor:
    """The probability (T,) that the stated noise alone leaves as much as these paths do."""
    assert fit.stated is not None
    clean = best._replace(state=torch.stack([0 * fit.stated, fit.stated.maximum(fit.floor)], 1))
    solved = fit.solved(clean, 0)
    spare = (fit.count - solved.used).clamp(min=0.25)
    return torch.igammac(spare, solved.misfit[:, 0].clamp(min=0) / clean.state[:, 1])


def check_noise(known: Problem, fit: PathProblem, noise: Tensor, may_be_higher: bool) -> None:
    """Warn if most of the fitted noise variances (T,) rule the stated one out."""
    if fit.stated is None or not known.noise:
        return
    ratio = (noise / fit.stated.maximum(fit.floor))[fit.total > 0]
    is_off = (ratio < 1 / TOLERANCE) | ((ratio > TOLERANCE) & (not may_be_higher))
    if 2 * is_off.sum() > len(ratio):
        warn(
            f"snr_db={-10 * math.log10(known.noise):g} means a noise variance of {known.noise:.3g} "
            "in the units of y, which the readings rule out; the noise is estimated instead. Leave "
            "snr_db out, or give -10 log10(noise variance) in those units"
        )


def paths_of(atoms: Atoms, beam: Beam, gains: Tensor) -> tuple[Tensor, Tensor]:
    """A flat batch's params, and its gains (T, L, snapshots) on each row; the strongest first."""
    order = power(gains).sum(2).argsort(dim=1, descending=True, stable=True)[..., None]
    theta, waves = beam.paths.take_along_dim(order, 1), atoms.waves
    gains = atoms.whole.row_gains(theta, gains.take_along_dim(order, 1))
    params, angles = theta[..., : waves.dims], theta[..., len(waves.ranges) :]
    # Squint tells angles a period apart from each other.
    params = params if len(atoms.link.ratios()) > 1 else waves.confine(params)
    return torch.cat([params, angles], -1), gains


class MaximumLikelihood:
    """The set of paths with the highest evidence."""

    def __init__(self, known: Problem) -> None:
        self.known, self.orders = known, known.orders()
        self._pilots = Pilots(self._seen(known), has_scatter=False)

    def _seen(self, known: Problem) -> Problem:
        return known

    def _found(self, fit: PathProblem) -> Beam:
        pool = find_paths(fit, self.orders[0], self.orders[-1], effort_of(self.known, fit))
        best = polished(fit, Search(fit, NARROW).distinct(pool, 2)).best()
        check_noise(self.known, fit, best.state[:, 0, 1], self.known.assumed.diffuse)
        return best

    def __call__(self, y: Tensor) -> Fit:
        y, atoms = as_rows(y), self._pilots.atoms
        fit, scale = self._pilots.fit(y)
        best = self._found(fit).compact().first()
        solved = fit.solved(best, 0)
        gains = solved.point.gains * scale[:, None, None]
        channel = atoms.whole.synthesise(best.paths, gains)
        params, each = paths_of(atoms, best, gains)
        found = completed(self.known, y, channel, params=params, gains=each)
        paths = best.orders.to(scale)
        used = paths * (2 * gains.shape[2] + params.shape[2])
        log_nfa = trust.log_beta_tail(1 - found.explained, 2 * fit.count, used)
        log_nfa += trust.log_tries(atoms.waves, paths, atoms.link) + math.log(len(self.orders))
        return replace(found, log_false_alarms=log_nfa)


class MatchingPursuit(MaximumLikelihood):
    """Orthogonal matching pursuit on the grid."""

    steps = 0

    def _seen(self, known: Problem) -> Problem:
        return known.with_physics(link=Link(("snapshots",), (known.link.rows,)))

    def _found(self, fit: PathProblem) -> Beam:
        greedy = replace(fit, projects=False)
        best = Search(greedy, 1, self.steps).grown(fit.empty(), self.orders[0], self.orders[-1])
        best = best.best()
        # Its gains are those of least squares.
        best.state[..., 1] = fit.floor[:, None]
        return best


class NewtonisedPursuit(MatchingPursuit):
    """Greedy pursuit that refines all angles off the grid after each new path."""

    steps = 6
