"""The search for a cell's likeliest hops: a few restarts, of which the best runs to convergence.

The alternation finds only a local maximum, and a start with one wrong shift ends some 10 dB worse.
The noise is annealed, or a start's own error would be fitted by ever more paths.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from irs_torch.estimators.batches import ranks
from irs_torch.estimators.cell.alternation import Alternation, Product
from irs_torch.estimators.cell.starts import Directions, path_starts, sharpening
from irs_torch.estimators.coherent.fit import LEAST_NOISE
from irs_torch.estimators.coherent.gaussian import Gaussian
from irs_torch.estimators.coherent.paths import effort_of, with_scatter
from irs_torch.estimators.interface import Problem
from irs_torch.estimators.search import Beam, joined
from irs_torch.physics.propagation.hop import at_unit_power, principal_hop
from irs_torch.physics.surface import wrap
from irs_torch.utils.tensors import positive, power

# The starts of paths that are tried, and those that go on.
_STARTS, _FINALISTS = 4, 2
# Drop a restart whose last gain in the bound, repeated so many times, would not reach the best.
_HORIZON = 3
# Rounds end at a gain of fewer nats a user than this, or after so many.
_SETTLED, _ROUNDS = 0.25, 12
# Steps that add no path cost little, and scatter needs many.
_QUICK_STEPS = 64
# The least noise, as a share of the readings' power: for starts of paths, and until one is chosen.
_START_NOISES, _FIRST_NOISE = (0.3, 0.1, 0.02), 3e-3
# The factor by which it then falls.
_COOLING = 30


def _still_climbs(last: Product, found: Product, steps: int, bar: float) -> bool:
    """Whether a run has not settled, and would pass ``bar`` in ``steps`` steps like its last."""
    gain = found.bound - last.bound
    is_settled = bool(last.base) and gain < _SETTLED * sum(len(x.noise) for x in found.users)
    return not is_settled and found.bound + steps * abs(gain) > bar


def _climbed(
    step: Callable[[Product], Product], found: Product, steps: int, bar: float = -math.inf
) -> Product:
    for _ in range(steps):
        last, found = found, step(found)
        if not _still_climbs(last, found, steps, bar):
            break
    return found


def _is_diffuse(hop: Gaussian) -> bool:
    """Whether the scatter takes more degrees of freedom than the paths do."""
    return bool(hop.mean.shape[1] * hop.shown.sum() > hop.solved.used.sum())


def _round(cell: Alternation, found: Product, bar: float = -math.inf) -> Product:
    """One step that adds and drops paths. Where there is scatter, quick steps come first."""
    if found.seeds is None and (not found.base or _is_diffuse(found.base)):
        found = _climbed(partial(cell.stepped, patience=0), found, _QUICK_STEPS, bar)
    return cell.stepped(found, 1)


def _is_floored(found: Product) -> bool:
    return any(((x.noise < 1.1 * x.fit.floor) & (x.fit.total > 0)).any() for x in found.users)


def _annealed(cell: Alternation, found: Product) -> Product:
    while True:
        found = cell.stepped(_climbed(partial(_round, cell), found, _ROUNDS), 2)
        if cell.least <= LEAST_NOISE or not _is_floored(found):
            return found
        cell = replace(cell, least=max(cell.least / _COOLING, LEAST_NOISE))
        quick = partial(cell.stepped, patience=0)
        found = _climbed(quick, quick(found), _QUICK_STEPS)


def _starts(cell: Alternation, seen: Directions) -> list[Product]:
    hot = [replace(cell, least=least) for least in _START_NOISES]
    runs = [hot[0].given(hop, 1)._replace(seeds=x) for hop, x in path_starts(cell, seen)[:_STARTS]]
    runs = sorted(runs, key=lambda run: -run.bound)[:_FINALISTS]
    for each in hot:
        runs = [each.stepped(run, 1) if _is_floored(run) else run for run in runs]
    # With one user, the two hops cannot be separated without paths.
    if len(matched := cell.by_user(cell.matched)) > 1 or not runs:
        runs.append(cell.given(at_unit_power(principal_hop(matched))[0], 0))
    return runs


def _best_start(cell: Alternation, seen: Directions) -> Product:
    runs = _starts(cell, seen)
    for _ in range(_ROUNDS):
        bar = max(run.bound for run in runs)
        pairs = [(run, _round(cell, run, bar)) for run in runs]
        best = max((run for _, run in pairs), key=lambda run: run.bound)
        bar = best.bound + 1
        runs = [x for last, x in pairs if x is best or _still_climbs(last, x, _HORIZON, bar)]
        if len(runs) == 1:
            break
    return best


def _regauged(cell: Alternation, found: Product) -> Product:
    """``found``, or a better fit in which the own hops are paths.

    Each element's factor can move from one hop to the other without changing the product, and the
    alternation alone would take hundreds of steps to move it.
    """
    own = cell.own(found, lambda x: x.mean[:, 0])
    size = positive(power(own).mean(0).sqrt())
    hop = found.hop * size * sharpening(own / size, cell.waves.surface)
    for least in sorted(2 * _START_NOISES, reverse=True):
        run = replace(cell, least=least).given(at_unit_power(hop)[0], 1)
        paths = cell.own(run, lambda x: x.paths[:, 0])
        if 2 * power(paths).sum() <= power(cell.own(run, lambda x: x.mean)).sum():
            return found
        # Each element's least-squares factor between the paths and the own hops as they were.
        seen = power(paths).sum(0)
        hop = found.hop * (own * paths.conj()).sum(0) / (seen + 1e-2 * seen.mean())
    return max(found, _round(cell, run), key=lambda run: run.bound)


def searched(known: Problem, own: Gaussian, most: int) -> Beam:
    """Hypotheses of own hops from a search afresh, and those that the alternation has reached."""
    pool = with_scatter(own.fit, None, most, effort_of(known, own.fit))
    return joined([pool, own.solved.beam.mapped(lambda x: x[:, None])])


def _best_of(pools: list[Beam]) -> list[Beam]:
    return [x.best().compact().first() for x in pools]


def _pruned(known: Problem, cell: Alternation, found: Product, angles: Tensor) -> Product:
    """``found``, or a better fit from the hop's strongest path at each of the array's ``angles``.

    The weaker paths may only compensate for a user's wrong ones, and neither can be dropped alone.
    """
    assert found.base
    beam, gains = found.base.beam, found.base.solved.point.gains
    gaps = wrap(beam.paths[0, :, None, beam.paths.shape[2] - angles.shape[1] :] - angles)
    nearest = gaps.norm(dim=2).argmin(1)
    is_kept = (ranks(nearest, beam.strengths[0]) == 0)[None]
    hop = found.base.atoms.whole.synthesise(beam.paths, gains * is_kept[..., None])[0]
    starts = _best_of([searched(known, x, cell.most[1]) for x in cell.given(hop, 0).users])
    seeds = beam._replace(strengths=beam.strengths * is_kept).compact()
    run = cell.stepped(cell.given(hop, 0, starts)._replace(seeds=seeds), 0)
    return max(found, _annealed(cell, run), key=lambda run: run.bound)


def best_product(known: Problem, cell: Alternation, seen: Directions) -> tuple[Product, list[Beam]]:
    """The likeliest product, and each group's hypotheses under its hop.

    With few readings a path, scatter explains more than a user's first paths do, and only a wider
    search finds them. Better paths for one user improve the hop, so that search is repeated.
    """
    cell = replace(cell, least=_FIRST_NOISE)
    found = _best_start(cell, seen)
    users = sum(len(x.users) for x in cell.groups)
    if users > 1 and found.base and all(map(_is_diffuse, [found.base, *found.users])):
        found = _regauged(cell, found)
    found = _annealed(cell, found)
    if found.base and 0 < len(seen.angles) < found.base.beam.orders and not _is_diffuse(found.base):
        found = _pruned(known, cell, found, seen.angles)
    for is_last in (users == 1, False, True):
        pools = [searched(known, x, cell.most[1]) for x in found.users]
        starts = _best_of(pools)
        gain = sum(
            x.evidence.sum() - y.solved.beam.evidence.sum()
            for x, y in zip(starts, found.users, strict=True)
        )
        if is_last or gain < 1:
            break
        again = [Gaussian(x.fit, start) for x, start in zip(found.users, starts, strict=True)]
        retry = _annealed(cell, found._replace(users=again, bound=found.bound + float(gain)))
        if retry.bound < found.bound + 1:
            break
        found = retry
    return found, pools
