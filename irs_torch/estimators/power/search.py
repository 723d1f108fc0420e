"""The search for paths behind amplitudes, by the beam of ``estimators.search``.

``Scan`` ranks the grid for one more path, and ``fit`` gives the evidence p(y | paths). While the
best fit could be a false alarm, its paths are swapped, and the search is run with no direct path.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators import trust
from irs_torch.estimators.dictionary import Dictionary
from irs_torch.estimators.power.fit import Amplitudes, PowerModel, PowerSolver
from irs_torch.estimators.search import Beam, Search, joined, with_more
from irs_torch.utils.tensors import CACHED, per_block, positive, power, unit

# Keeps each pivot positive in single precision.
_LEAST = 1e-20
# The new path's gain, and the factor on the field so far.
Gains = tuple[Tensor, Tensor]
# Gauss-Newton steps: before a start is judged, since the regression ranks it poorly; and after.
_FIRST_STEPS, _LATER_STEPS = 3, 4
# Steps with exact atoms, for fits that leave less than this share of the variation unexplained.
_EXACT_STEPS, _MAYBE_EXACT = 6, 3e-3
# Two fits are one if their amplitudes differ by less than this share of the residual.
_SAME = 0.05
# The search goes on while the best fit's log NFA is above this.
_LOG_FALSE_ALARMS = -8.0
# Amplitudes that vary by less than this share of their power must hold a strong direct path.
_STEADY = 0.3


class Scan:
    """Where to add a path: one small regression at every grid point.

    For the field m so far and an atom a, |m + g a|^2 = |m|^2 + 2 Re(g m* a) + |g|^2 |a|^2. So the
    powers are regressed on |m|^2, Re m* a, Im m* a and |a|^2, by weighted least squares. Ignoring
    one constraint among the coefficients keeps it linear. Single precision is enough for a ranking.
    """

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        centring = dictionary.waves.centring(dictionary.points)
        a = (dictionary.atoms * centring[:, None]).T.to(torch.complex64)
        self._a = a.contiguous()
        self._size = power(a).contiguous()
        self._square = a * a
        self._cube = a * self._size
        self._fourth = self._size.square()

    def _regression(self, y: Tensor, field: Tensor) -> tuple[Tensor, Callable[[Tensor], Gains]]:
        """Each grid point's score (M, grid.size), and a function from cells to their gains."""
        p = y.nan_to_num(0).square().float()
        m = field.conj().to(torch.complex64)
        # A power's noise grows with it; these weights bring the fit near to one of amplitudes.
        w = ~y.isnan() / (p + 0.5)
        own = power(m)
        norm = (w * own * own).sum(-1, keepdim=True) + _LEAST
        # Sums of the other three regressors with |m|^2, with the powers, and with each other.
        with_own, size_own = (w * own * m) @ self._a, (w * own) @ self._size
        along = (w * own * p).sum(-1, keepdim=True) / norm
        rest = w * (p - along * own)
        target, size_target = (rest * m) @ self._a, rest @ self._size
        square, cube = (w * m * m) @ self._square, (w * m) @ self._cube
        slack = 1e-4 * size_own + _LEAST
        xx = (size_own + square.real) / 2 - with_own.real.square() / norm + slack
        yy = (size_own - square.real) / 2 - with_own.imag.square() / norm + slack
        xy = square.imag / 2 - with_own.real * with_own.imag / norm
        cube = cube - with_own * (size_own / norm)
        zz = (w @ self._fourth) * (1 + 1e-4) - size_own.square() / norm + _LEAST
        # A 3 x 3 Cholesky solve, written out so that it runs over all grid points at once.
        yx, zx = xy / xx, cube.real / xx
        yy = (yy - yx * xy).clamp_(min=_LEAST)
        zy = cube.imag - yx * cube.real
        ty = target.imag - yx * target.real
        zz = (zz - zx * cube.real - zy * zy / yy).clamp_(min=_LEAST)
        # The coefficient of |a|^2 stands for |g|^2, so it cannot be negative.
        tz = (size_target - zx * target.real - zy * ty / yy).clamp_(min=0)
        score = (target.real.square() / xx + ty * ty / yy + tz * tz / zz).nan_to_num_(0, 0, 0)

        def gains_at(cells: Tensor) -> Gains:
            def at(x: Tensor) -> Tensor:
                return x.gather(1, cells)

            c3 = at(tz) / at(zz)
            c2 = (at(ty) - at(zy) * c3) / at(yy)
            c1 = at(target.real) / at(xx) - at(yx) * c2 - at(zx) * c3
            cross = torch.complex(c1, -c2) / 2
            # The cross term fixes |g| x factor; the mean power then gives a quadratic for each.
            old = (w * own).sum(-1, keepdim=True) + _LEAST
            new = at(w @ self._size) + _LEAST
            total = (w * p).sum(-1, keepdim=True) - 2 * (cross * at((w * m) @ self._a)).real
            total = total.clamp(min=1e-3)
            root = (total.square() - 4 * power(cross) * old * new).clamp(min=0).sqrt()
            share = (total + torch.where(2 * c3 * new > total, root, -root)) / 2
            share = torch.where(old > 1e-10, share.clamp(1e-4 * total, 0.98 * total), total)
            gains = (share / new).sqrt() * unit(cross)
            return gains.to(field.dtype), ((total - share) / old).sqrt().double()

        return score, gains_at

    def __call__(
        self, data: Amplitudes, field: Tensor, count: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The ``count`` best peaks (M, count): params, gains, and the factor on ``field``."""
        grid, fits = self._dictionary.grid, torch.arange(len(field), device=field.device)
        blocks = fits.split(per_block(grid.size, CACHED))
        # Fits that share their path parameters add up their scores.
        owner = fits // (data.group * data.fan) * data.fan + fits % data.fan
        score = self._size.new_zeros(len(fits) // data.group, grid.size)
        for rows in blocks:
            part, gains_at = self._regression(data.y[rows], field[rows])
            score.index_add_(0, owner[rows], part)
        score.masked_fill_(~self._dictionary.peaks(score), -math.inf)
        cells = score.topk(min(count, grid.size)).indices[owner]
        # Only the last block's regression is still at hand.
        found = [self._regression(data.y[x], field[x])[1](cells[x]) for x in blocks[:-1]]
        gains, factor = map(torch.cat, zip(*found, gains_at(cells[blocks[-1]]), strict=True))
        return self._dictionary.points[cells], gains, factor


def parameters(beam: Beam) -> Tensor:
    """The vectors theta of ``PowerModel``, with no gain in an empty slot."""
    gains = beam.paths[..., :2] * (beam.strengths > 0)[..., None]
    return torch.cat(
        [beam.state[..., :2], torch.cat([gains, beam.paths[..., 2:]], -1).flatten(2)], 2
    )


@dataclass(frozen=True)
class PowerProblem:
    """Amplitudes as a ``search.PathModel``. The hypotheses of a beam have equally many paths.

    A path is its gain (Re, Im) and its params. A hypothesis's state is the direct path (Re, Im),
    the sum of the squared residuals of its whole group, and the amplitudes that it fits.
    """

    model: PowerModel
    ranking: Scan
    data: Amplitudes
    is_exact: bool = False

    def _fitted(self, owner: Tensor, theta: Tensor, steps: int) -> Beam:
        most = per_block(theta[:, 0].numel() * self.data.y.shape[1])
        if theta.shape[1] > most:
            return joined([self._fitted(owner, x, steps) for x in theta.split(most, 1)])
        data, order = self.data[owner].repeated(theta.shape[1]), theta.shape[2] // self.model.width
        solver = PowerSolver(self.model, data, order, self.is_exact)
        point, evidence = solver.refine(theta.flatten(0, 1), steps)
        paths = point.theta[:, 2:].unflatten(1, (order, -1))
        strengths = positive(data.pooled(paths[..., :2].square().sum(2)).nan_to_num(0))
        cost = data.pooled(point.residual.square().sum(1, keepdim=True))
        state = torch.cat([point.theta[:, :2], cost, point.field.abs()], 1)
        # The paths after the first may come in any order.
        evidence = (evidence + math.lgamma(order)).clamp(min=-1e30)
        found = Beam(owner.repeat_interleave(theta.shape[1]), paths, strengths, state, evidence)
        return found.mapped(lambda x: x.unflatten(0, theta.shape[:2]))

    def empty(self) -> Beam:
        y, count = self.data.y, len(self.data.y)
        path = pad(self.model.dictionary.points[0], (2, 0)).expand(count, 1, 1, -1)
        state = pad(y.new_full((count, 1, 1), self.model.receiver.direct), (0, 2 + y.shape[1]))
        owner = torch.arange(count, device=y.device)[:, None]
        return Beam(owner, path, 0 * path[..., 0], state, y.new_zeros(count, 1))

    def scan(self, beam: Beam, children: int, on_grid: bool) -> Beam:
        model, owner, parents = self.model, beam.owner[:, 0], beam.owner.shape[1]
        theta = parameters(beam.compact())[..., : 2 + int(beam.orders.max()) * model.width]
        each = self.data[owner].repeated(parents)
        direct, old, where = model.parts(theta.flatten(0, 1)[:, None])
        atoms = model.dictionary.rough(where)[..., 0, :] if old.numel() else old[..., None]
        field = (direct + (old[..., None] * atoms).sum((1, 2))).expand(each.y.shape)
        params, gains, factor = self.ranking(each, field, children)
        gains = torch.cat([old * factor[..., None], gains[..., None]], -1)
        params = torch.cat([where.expand(-1, params.shape[1], -1, -1), params[:, :, None]], 2)
        theta = model.joined(direct * factor, gains, params, each)
        return self._fitted(owner, theta.view(len(owner), -1, theta.shape[-1]), _FIRST_STEPS)

    def refine(self, beam: Beam, steps: int) -> Beam:
        return self._fitted(beam.owner[:, 0], parameters(beam), steps)

    def repeats(self, beam: Beam) -> Tensor:
        cost, sizes = beam.state[..., 2:3], beam.state[..., 3:]
        apart = self.data[beam.owner[:, 0]].pooled(torch.cdist(sizes, sizes).square())
        return (apart < _SAME * cost + 1e-12).tril(-1).any(2)

    def unexplained(self, beam: Beam) -> Tensor:
        """Each hypothesis's share (T, B) of the readings' variation."""
        data = self.data[beam.owner[:, 0]].repeated(beam.owner.shape[1])
        return data.share(beam.state[..., 2].flatten()).view(beam.owner.shape)

    def log_false_alarms(self, beam: Beam) -> Tensor:
        """The least log NFA (T,) of any hypothesis."""
        data, model, paths = self.data[beam.owner[:, 0]], self.model, beam.orders.to(beam.evidence)
        rows, numbers = (data.pooled(x * data.varies)[:, None] for x in (1.0, data.count - 1))
        used = rows * (2 * paths - 2 * (not model.receiver.direct)) + paths * model.waves.dims
        tail = trust.log_beta_tail(self.unexplained(beam), numbers, used)
        found = tail + trust.log_tries(model.waves, paths)
        return found.where(beam.evidence > -math.inf, math.inf).amin(1)


def _by_order(pool: Beam, rows: Tensor, step: Callable[[Beam], Beam], count: int = 1) -> Beam:
    """The pool, plus ``step`` of the ``count`` best hypotheses of each order in these rows."""
    found, part = pool, pool.of(rows)
    for order in part.orders[part.evidence > -math.inf].unique().tolist():
        same = part.only(part.orders == order).best(count)
        has_any = same.evidence[:, 0] > -math.inf
        same = same.picked((same.evidence > -math.inf).cumsum(1).clamp(min=1) - 1)
        found = with_more(found, rows[has_any], step(same.of(has_any).compact()))
    return found


def _grown(
    problem: PowerProblem, start: Beam, width: int, most: int, is_open: bool
) -> tuple[Beam, PowerProblem]:
    """Hypotheses of each order, and the problem with its prior ``level`` set by the first path."""
    first, data = Search(problem, width, _LATER_STEPS).grown(start, 1, 1), problem.data
    # Echoes are weaker than the first path, whatever the pattern's gain towards them.
    level = (first.evidence.softmax(1) * first.strengths[..., 0]).sum(1) / data.group
    level = data.level.index_put((start.owner[:, 0],), level.clamp(min=1e-12))
    problem = replace(problem, data=replace(data, level=level))
    search = Search(problem, width, _LATER_STEPS)
    pool = search.grown(first.best(width), 1, most, 2 if is_open else most)
    rows = (problem.log_false_alarms(pool) > _LOG_FALSE_ALARMS).nonzero()[:, 0]
    return _by_order(pool, rows, lambda x: search.swapped(x, x.paths.shape[2])), problem


def find_paths(problem: PowerProblem, effort: int, most: int, is_open: bool) -> Beam:
    """``effort`` fits are started at each order, up to ``most`` paths. The best come first."""
    data, width, receiver = problem.data, math.ceil(effort / 4), problem.model.receiver
    pool, problem = _grown(problem, problem.empty(), width, most, is_open)
    is_unsure = problem.log_false_alarms(pool) > _LOG_FALSE_ALARMS
    rows = (is_unsure & (data.pooled(data.spread) > _STEADY * data.group)).nonzero()[:, 0]
    if len(rows) and receiver.direct:
        # A fit with too few paths inflates the direct one, and seldom recovers. So search again
        # with no direct path, and add it last.
        model = PowerModel(problem.model.dictionary, replace(receiver, direct=False))
        blocked = replace(problem, model=model, data=data)
        more = _grown(blocked, blocked.empty().of(rows), width, int(pool.orders.max()), False)[0]
        refined = _by_order(more, rows.argsort(), lambda x: problem.refine(x, _LATER_STEPS), width)
        pool = with_more(pool, rows, refined.mapped(lambda x: x[:, more.owner.shape[1] :]))
    rows = (problem.unexplained(pool.best())[:, 0] < _MAYBE_EXACT).nonzero()[:, 0]
    exact = replace(problem, is_exact=True)
    pool = _by_order(pool, rows, lambda x: exact.refine(x, _EXACT_STEPS))
    return Search(problem, width).distinct(pool, pool.owner.shape[1])
