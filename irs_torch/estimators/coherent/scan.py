"""Where one more path would explain most of complex readings.

That is the grid point whose atom x has the highest |x^H r|^2 / |P x|^2, for the residual r and the
projector P off the paths so far. A DFT over antennas and subcarriers gives the link angles.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from irs_torch.estimators.coherent.fit import PathLikelihood
from irs_torch.estimators.search import Beam
from irs_torch.physics.propagation.link import Link
from irs_torch.physics.propagation.wideband import Factors
from irs_torch.physics.surface import wrap
from irs_torch.utils.tensors import CACHED, SINGLE, positive, power, unravelled

# Bins to a beamwidth along antennas and subcarriers, and the most that are searched over angle.
_PER_BEAM, _BINS = 3, 16
# The most that a path may move over the band that is searched, in beamwidths.
_SQUINT = 0.7
# With squint, one in so many of the usual candidates is tried.
_SPARED = 4
# A path that is still to be found counts as noise, so the scan assumes that the noise has at most
# this share of the readings' power.
_HOPED_NOISE = 1e-4


def link_spectrum(link: Link, y: Tensor) -> tuple[Tensor, Tensor]:
    """The strongest bins (T, bins, snapshots, n) of y (T, subcarriers, snapshots, antennas, n)
    along the link's angle axes, and their link angles (T, bins, count).
    """
    if not link.angle_axes:
        return y[:, :, :, 0], y.real[:, :, 0, 0, :0].double()
    # Rows of antennas count downwards, and their angle upwards.
    lattice = y.unflatten(3, link.array).flip(3).permute(0, 4, 3, 1, 2, 5)
    axes = [axis for axis in (1, 2, 3) if lattice.shape[axis] > 1]
    bins = [_PER_BEAM * size for size in link.angle_sizes]
    spectrum = torch.fft.fftn(lattice.to(SINGLE), bins, axes).flatten(1, 3)
    strongest = power(spectrum).sum((2, 3)).topk(min(_BINS, spectrum.shape[1])).indices
    cells = unravelled(strongest, bins)
    angles = wrap(2 * cells.double() / cells.new_tensor(bins))
    return spectrum.take_along_dim(strongest[..., None, None], 1), angles


@dataclass(frozen=True, eq=False)
class PathProblem(PathLikelihood):
    """The likelihood as a ``search.PathModel``. Without ``projects``, P is left out, as in OMP."""

    projects: bool = True

    def scan(self, beam: Beam, children: int, on_grid: bool) -> Beam:
        link, size = self.atoms.link, self.atoms.dictionary.grid.size
        size *= _BINS ** bool(link.angle_axes) * (beam.paths.shape[2] + link.size("snapshots"))
        size += _PER_BEAM ** len(link.angle_axes) * self.t[0].numel()
        if len(link.ratios()) > 1 and not on_grid:
            # Following a path across a squinted band costs more than refining it.
            children = math.ceil(children / _SPARED)
        return beam.blockwise(partial(self._grown, children, on_grid), CACHED // size)

    def repeats(self, beam: Beam) -> Tensor:
        """Paths are the same if they lie in the same quarter of a beam."""
        cells = (beam.paths % 2 * (2 * self.atoms.sizes)).floor().long()
        # Hash each path's cell; the sum of the hashes does not depend on the paths' order.
        cells = (cells * 1_000_003 ** torch.arange(cells.shape[-1]).to(cells)).sum(-1) + 1
        mixed = cells % 2_147_483_647 * 2_654_435_761 % 2_147_483_647
        keys = (mixed * mixed % 2_147_483_629 * (beam.strengths > 0)).sum(-1)
        keys, order = keys.sort(stable=True)
        return torch.zeros_like(keys).bool().scatter(1, order[:, 1:], keys.diff() == 0)

    def _bands(self) -> list[Tensor]:
        """Nested sub-bands, from one with little beam squint up to, but without, the whole band."""
        link, waves = self.atoms.link, self.atoms.waves
        offsets, ratios = link.offsets("subcarriers", self.t.device), link.ratios()
        longest = max(*waves.surface.sizes, link.size("antennas"))
        widest = max(abs(x) for r in waves.box.ranges[: waves.surface.dims] for x in (*r, 0.5))
        moved = float(ratios[-1] - ratios[0]) * longest / 2 * widest
        shares = [3.0**-k for k in range(math.ceil(math.log(max(1, moved / _SQUINT), 3)), 0, -1)]
        return [offsets.abs() <= max(2, share * len(offsets) / 2) for share in shares]

    def _factors(self, beam: Beam, whiten: Tensor, on_grid: bool) -> Factors:
        atoms = self.atoms
        if not on_grid or atoms.link.angle_axes:
            return self.factors(beam, whiten, beam.paths, False)
        table, sizes = atoms.dictionary, (beam.strengths > 0)[..., None] * whiten[:, None]
        cells = table.cells(beam.paths[..., : atoms.waves.dims])
        return Factors.single(table.atoms[cells] * (table.scale * sizes))

    def _spanned(self, factors: Factors, root: Tensor, angles: Tensor, whiten: Tensor) -> Tensor:
        """The energy (B, bins, grid) of each atom in the paths' span."""
        atoms, seen = self.atoms, factors.inner * whiten[:, None, None]
        if atoms.link.angle_axes:
            new = atoms.link.signatures(angles)[:, :, 0].mT.flatten(2)
            seen = (new.conj() @ factors.outer.mT.flatten(1, 2))[..., None] * seen
        basis = torch.linalg.solve_triangular(root.conj()[:, None], seen, upper=False)
        return atoms.dictionary.overlap(basis.flatten(0, 1)).unflatten(0, angles.shape[:2])

    def _grown(self, children: int, on_grid: bool, beam: Beam) -> Beam:
        """``scan`` for a flat batch; each hypothesis's children are consecutive."""
        atoms, owner = self.atoms, beam.owner
        dictionary, rung, bands = atoms.dictionary, beam.state[:, 0].long(), self._bands()
        # The grid is ranked in single precision, so the weights are scaled to a mean of 1.
        level = atoms.modes.weights[rung].mean(1, keepdim=True)
        whiten = (atoms.modes.weights[rung] / level).sqrt()
        y = self.t[owner] * whiten[:, None, None, None]
        factors = self._factors(beam, whiten, on_grid)
        noise = (_HOPED_NOISE * self.total / self.count).maximum(self.floor)[owner]
        noise = noise.minimum(beam.state[:, 1])
        ridge = self.ridge(beam, noise)
        gram = factors.gram()
        gram.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(ridge)
        root = torch.linalg.cholesky_ex(gram)[0]
        gains = torch.cholesky_solve(factors.against(y), root)
        residual = y - factors.times(gains)
        misfit = power(residual).flatten(1).sum(1) + (ridge * power(gains).sum(2)).sum(1)
        misfit, valid = positive(misfit[:, None]), self.valid[owner]

        band = bands[0] if bands else torch.ones_like(valid[0, 0])
        weights = band[:, None, None, None] * (whiten * misfit.rsqrt())[:, None, None, None]
        spectrum, angles = link_spectrum(atoms.link, residual * weights)
        score = dictionary.overlap(spectrum.flatten(0, 1)).unflatten(0, angles.shape[:2])
        energy = dictionary.energies(whiten.square()) * (valid * band).sum((1, 2))[:, None].float()
        # The factor keeps an atom that is already in the fit from looking new.
        energy = (energy * (1 + 1e-5) + (ridge / dictionary.scale**2).float())[:, None]
        if self.projects and len(atoms.link.ratios()) == 1 and beam.strengths.any():
            energy = energy - self._spanned(factors, root, angles, whiten)
        score, where = score.div_(energy.clamp(min=1e-12)).max(1)
        if not on_grid and children > 1:
            score.masked_fill_(~dictionary.peaks(score), -math.inf)
        score, cells = score.topk(min(children, score.shape[1]))

        angles = angles.take_along_dim(where.gather(1, cells)[..., None], 1)
        new = torch.cat([atoms.waves.with_taper(dictionary.points[cells]), angles], -1)
        misfit = self.rest[owner, None] + level * misfit * (1 - score.clamp(0, 1 - 1e-6))
        evidence = self.rows[owner] * atoms.modes.log_weights[rung]
        evidence = evidence[:, None] - self.count[owner, None] * misfit.log()
        evidence = evidence.where((score >= 0) & (beam.evidence[:, None] > -math.inf), -math.inf)
        index = torch.arange(len(owner), device=y.device).repeat_interleave(cells.shape[1])
        each, new = beam.of(index), new.flatten(0, 1)[:, None]
        if len(atoms.link.ratios()) > 1:
            alone = Beam(index, new, 1 + 0 * new[..., 0], each.state, each.evidence)
            left = replace(self, t=residual / whiten[:, None, None, None], valid=valid)
            new = _unsquinted(left, alone, bands, whiten[index], ridge[index])
        return Beam(
            each.owner,
            torch.cat([each.paths, new], 1),
            pad(each.strengths, (0, 1), value=1),
            torch.stack([each.state[:, 0], noise[index]], 1),
            evidence.flatten(),
        ).compact()


def _unsquinted(
    fit: PathLikelihood, beam: Beam, bands: list[Tensor], whiten: Tensor, ridge: Tensor
) -> Tensor:
    """Single paths (B, 1, width), each followed from the middle of the band out to its edges.

    Angles a period apart are the same at the carrier, and only their squint tells them apart.
    """
    for band in bands:
        part = replace(fit, t=fit.t * band[:, None, None, None], valid=fit.valid * band)
        beam = beam._replace(paths=part.projected(beam, whiten, ridge, 2).theta)
    best, waves = fit.projected(beam, whiten, ridge, 2), fit.atoms.waves
    theta, cost = best.theta, best.cost
    for index, axis in enumerate(waves.surface.axes):
        other = theta.clone()
        other[..., index] -= 2 * other[..., index].sign()
        can_be = other[:, 0, index].abs() <= 4 * waves.surface.spacing[axis]
        if waves.periodic[index] and can_be.any():
            trial = fit.projected(beam._replace(paths=other), whiten, ridge, 1)
            is_better = can_be & (trial.cost < cost)
            theta = trial.theta.where(is_better[:, None, None], theta)
            cost = trial.cost.where(is_better, cost)
    return theta
