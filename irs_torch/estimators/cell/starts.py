"""First guesses of the base station's hop, as paths.

The array shows each path's direction and power at once. Its angle at the surface is harder: in
direction p, a user's angular spectrum is the same as in any other but for a shift psi_p and a
factor. A beam search finds the shifts under which the spectra add up to the likeliest users.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from irs_torch.estimators.cell.alternation import Alternation, Group
from irs_torch.estimators.coherent.fit import Atoms
from irs_torch.estimators.coherent.modes import Modes
from irs_torch.estimators.coherent.scan import PathProblem
from irs_torch.estimators.search import Beam, Search
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.propagation.wideband import Wideband
from irs_torch.physics.sector import sector_for
from irs_torch.physics.surface import Surface
from irs_torch.utils.tensors import SINGLE, positive, power, unit, unravelled

# The most directions that a start looks at. The alternation finds further paths.
_DIRECTIONS = 10
# Directions with less than about this share of the power are ignored.
_WEAKEST = 1e-4
# Bins to a beamwidth; the hypotheses that are kept, and the shifts that each one tries.
_PER_BEAM, _KEPT, _SHIFTS = 3, 8, 4
# How many of the strongest users the starts are made from; and the steps of ``sharpening``.
_USERS, _SHARPENING_STEPS = 24, 30


class _Aligned(NamedTuple):
    """H hypotheses: the sum (H, users, *bins) of the spectra so far, and each spectrum's shift in
    bins (H, directions, dims) and phase factor (H, directions).
    """

    total: Tensor
    shifts: Tensor
    turns: Tensor


class Directions(NamedTuple):
    """The array's angles (P, dims), the readings (P, users, pilots) in each, and their noise (P,).

    They are those of some ``users`` of a ``group``, with these ``log_odds`` against noise alone.
    """

    angles: Tensor
    readings: Tensor
    noise: Tensor
    group: Group
    users: Tensor
    log_odds: float


def directions_of(cell: Alternation) -> Directions:
    """The array is searched as a surface is, with every reading as a snapshot."""
    link, group = cell.link, max(cell.groups, key=lambda x: float(x.numbers.sum() * x.y.any()))
    strongest = power(group.y).sum((1, 2)).topk(min(_USERS, len(group.y))).indices
    y, users = group.y[strongest], group.users[strongest]
    if not link.angle_axes:
        angles, noise = y.real.new_zeros(1, 0), y.real.new_zeros(1)
        return Directions(angles, y.transpose(0, 1), noise, group, users, 0)
    array, t = Surface(*link.array), y.mT.reshape(1, 1, -1, 1, link.rows)
    snapshots, identity = Link(("snapshots",), t.shape[2:3]), torch.eye(link.rows).to(y)
    atoms = Atoms(Waves(array, sector_for(array)), snapshots, Modes.of(identity, False))
    rows, count, total = y.real.new_tensor([[t.shape[2]], [t.numel()], [power(y).sum()]])
    fit = PathProblem(
        atoms,
        t,
        torch.ones_like(rows[:, None, None]),
        rows,
        count,
        total,
        None,
        link.rows,
        _WEAKEST,
    )
    empty = fit.empty()
    pool = Search(fit, 1).grown(empty, 0, min(_DIRECTIONS, link.rows - 1), 1)
    found = fit.solved(pool.best().compact().mapped(lambda x: x[0]), 1)
    noise = found.beam.state[0, 1] * found.point.inverse[0].diagonal().real
    each = found.beam.paths[0], found.point.gains[0].unflatten(1, y.shape[::2]), noise
    angles, readings, noise = (x[found.beam.strengths[0] > 0] for x in each)
    odds = float(pool.evidence.max() - empty.evidence) * cell.receiver.free(y.shape[2]) / y.shape[2]
    return Directions(angles, readings, noise, group, users, odds)


def _likelihood(total: Tensor, seen: float, elements: int) -> tuple[Tensor, Tensor]:
    """The log-likelihood ratio (H,) of spectra in unit noise, and its gradient.

    A path with the share f of a user's power has the SNR ``seen`` x f. Scatter, weak paths and
    strong paths are each given a third of the power.
    """
    squares = power(total)
    ratio, slope = torch.ones_like(squares), torch.zeros_like(squares)
    for share in (1 / elements, max(1 / elements, 1 / 16), max(1 / elements, 1 / 4)):
        snr, odds = seen * share, 1 / (3 * share * elements)
        term = (squares * (snr / (1 + snr))).clamp(max=60).exp() * (odds / (1 + snr))
        ratio, slope = ratio + term - odds, slope + term * (snr / (1 + snr))
    return ratio.log().flatten(1).sum(1), total * (slope / ratio)


def _aligned(spectra: Tensor, signal: Tensor, pilots: int, elements: int) -> _Aligned:
    """For spectra (P, users, *bins) of unit power, of which ``signal`` (P,) is the user's."""
    bins, axes = spectra.shape[2:], list(range(2 - spectra.ndim, 0))
    spectra = spectra * signal.sqrt().float().view(-1, *[1] * (spectra.ndim - 1))
    shifts = torch.zeros(1, 1, len(bins), dtype=torch.long, device=spectra.device)
    best = _Aligned(spectra[:1], shifts, spectra.new_ones(1, 1))
    for count in range(1, len(spectra)):
        before, after = float(signal[:count].sum()), float(signal[: count + 1].sum())
        users = _likelihood(best.total / math.sqrt(before), pilots * before, elements)[1]
        both = torch.fft.fftn(users, dim=axes).conj() * torch.fft.fftn(spectra[count], dim=axes)
        match = torch.fft.ifftn(both.sum(1), dim=axes)
        size = match.abs()
        for axis in axes:
            size = size * ((size >= size.roll(1, axis)) & (size >= size.roll(-1, axis)))
        cells = size.flatten(1).topk(_SHIFTS).indices
        turns = unit(match.flatten(1).gather(1, cells)).flatten()
        shifts = unravelled(cells.flatten(), bins)
        moved = torch.stack([spectra[count].roll((-x).tolist(), axes) for x in shifts])
        old = _Aligned(*(x.repeat_interleave(_SHIFTS, 0) for x in best))
        total = old.total + moved * turns.conj().view(-1, *[1] * (moved.ndim - 1))
        score = _likelihood(total / math.sqrt(after), pilots * after, elements)[0]
        shifts = torch.cat([old.shifts, shifts[:, None]], 1)
        turns = torch.cat([old.turns, turns[:, None]], 1)
        kept = score.topk(min(_KEPT, len(score))).indices
        best = _Aligned(total[kept], shifts[kept], turns[kept])
    return best


def path_starts(cell: Alternation, seen: Directions) -> list[tuple[Tensor, Beam]]:
    """Hops (antennas, elements) with their paths, the likeliest first."""
    surface, link, (directions, z, noise, group, *_) = cell.waves.surface, cell.link, seen
    if not len(z):
        return []
    powers = positive(power(z).mean((1, 2)))
    sizes, order = (powers - noise).maximum(1e-2 * powers).sqrt().sort(descending=True)
    order, sizes = order[: cell.most[0]], sizes[: cell.most[0]]
    bins = [_PER_BEAM * n for n in surface.sizes]
    table = torch.fft.fftn(surface.to_lattice(group.V.mH), bins).flatten(1)
    energy = power(table).sum(0)
    spectra = z[order] @ (table * (energy + 1e-2 * energy.mean()).rsqrt())
    spectra = spectra * positive(power(spectra).mean(2, keepdim=True)).rsqrt()
    signal = sizes.square() / powers[order]
    found = _aligned(spectra.unflatten(2, bins).to(SINGLE), signal, z.shape[2], surface.elements)
    params = 2 * found.shifts * sizes.new_tensor(surface.signs) / sizes.new_tensor(bins)
    theta = torch.cat([params, directions[order].expand(len(params), -1, -1)], -1)
    gains = sizes / sizes.norm() * found.turns / cell.waves.centring(params)
    hops = Wideband(cell.waves, link, None, z.device).synthesise(theta, gains[..., None])
    owner, state = params.new_zeros(1).long(), sizes.new_tensor([[0, 1]])
    each = zip(hops, theta, power(gains), strict=True)
    return [(hop, Beam(owner, x[None], size[None], state, 0 * sizes[:1])) for hop, x, size in each]


def sharpening(own: Tensor, surface: Surface) -> Tensor:
    """The elements' factors, to be moved into the hop, that leave own hops (users, elements) with
    the sharpest spectra. A scattered hop fixes the own ones only up to such factors.
    """
    own, bins = normalize(own, dim=1), [2 * n for n in surface.sizes]
    axes, inside = list(range(-len(bins), 0)), tuple(slice(n) for n in surface.sizes)
    # A user with a line of sight shows the factors by itself, so each is a start.
    lattice = surface.to_lattice(own)
    factors = unit(lattice)[:, None]
    for _ in range(_SHARPENING_STEPS):
        spectra = torch.fft.fftn(lattice * factors.conj(), bins, axes)
        peaks = torch.fft.ifftn(power(spectra) * spectra, dim=axes)[(..., *inside)]
        factors = unit((lattice * peaks.conj()).sum(1, keepdim=True))
    return surface.from_lattice(factors[power(spectra).square().flatten(1).sum(1).argmax(), 0])
