"""Variational Bayes for y_k = G diag(u_k) V + noise: each hop in turn, given the other's posterior.

With * entry by entry and P_k = conj(V_k) V_k^T, the two likelihoods have

    u_k: gram = P_k * E G^H G                        matched = diag(G^H y_k V_k^H)
    G:   gram = sum_k P_k * E conj(u_k) u_k^T / n_k  matched = sum_k y_k V_k^H diag(conj(u_k)) / n_k

for user k's pilots V_k and noise n_k. Each hop is then paths and scatter, as any channel is. The
bound on the log evidence is the users' less the divergence of G.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from irs_torch.estimators.coherent.fit import LEAST_NOISE, Atoms
from irs_torch.estimators.coherent.gaussian import Gaussian
from irs_torch.estimators.coherent.modes import Modes
from irs_torch.estimators.coherent.scan import PathProblem
from irs_torch.estimators.rows import by_pilots
from irs_torch.estimators.search import Beam, Search, joined
from irs_torch.physics.propagation.link import NO_LINK, Link
from irs_torch.physics.propagation.plane import Waves
from irs_torch.physics.receivers.interface import Receiver
from irs_torch.utils.tensors import filled, power


class Group(NamedTuple):
    """Users who have read the same pilots: their readings y (users, antennas, pilots), and the
    settings V (elements, pilots), both without the direct path. ``gram`` is P, and ``numbers``
    counts each user's independent readings.
    """

    users: Tensor
    y: Tensor
    is_lost: Tensor
    V: Tensor
    gram: Tensor
    numbers: Tensor


class Product(NamedTuple):
    """The base station's hop and its posterior ``base``, which is None if the hop is held fixed;
    the posterior of each group's own hops; and the bound on the log evidence.
    """

    hop: Tensor
    base: Gaussian | None
    users: list[Gaussian]
    bound: float
    # The paths that start the first fit of the base station's hop.
    seeds: Beam | None = None


def improved(fit: PathProblem, start: Beam | None, most: int, patience: int) -> Gaussian:
    """Refined; and with ``patience``, after dropping and adding paths while the evidence rises.

    With 2, it looks past a path that gains nothing, since two close ones may gain only together.
    """
    best = fit.empty() if start is None else start.mapped(lambda x: x[:, None])
    best, search = fit.refine(best, 2 * bool(best.strengths.any())), Search(fit, 1, 2)
    if patience:
        if best.strengths.any():
            best = joined([best, fit.refine(search.without_each(best, 1), 2)]).best()
        best = search.grown(best, 0, most, patience).best()
    return Gaussian(fit, best.compact().first())


@dataclass(frozen=True, eq=False)
class Alternation:
    """A cell's readings, in groups of users. ``is_heard`` marks the antennas that were read.

    ``most`` limits the paths of G and of each u. ``stated`` is the user's noise variance, and the
    noise is taken as at least the share ``least`` of the readings' power.
    """

    groups: list[Group]
    receiver: Receiver
    waves: Waves
    link: Link
    is_heard: Tensor
    most: tuple[int, int]
    stated: float | None
    least: float = LEAST_NOISE

    @staticmethod
    def grouped(y: Tensor, V: Tensor, receiver: Receiver) -> tuple[list[Group], Tensor]:
        """The groups, and which antennas have heard anyone."""
        groups, is_heard = [], ~y.isnan().all(2).all(0)
        for users, is_kept in by_pilots(y):
            own, seen = y[users][..., is_kept], receiver.project(V[:, is_kept])
            is_lost = own.isnan()
            z = receiver.project(filled(own))
            count = ((~is_lost).sum(2) - int(receiver.direct)).clamp(min=0).sum(1).clamp(min=1)
            is_lost = is_lost & is_heard[:, None] & z.any((1, 2), keepdim=True)
            groups.append(Group(users, z, is_lost, seen, seen.conj() @ seen.T, count.double()))
        return groups, is_heard

    def by_user(self, parts: list[Tensor]) -> Tensor:
        """The groups' values, in the order of the users."""
        return torch.cat(parts)[torch.cat([x.users for x in self.groups]).argsort()]

    def own(self, found: Product, value: Callable[[Gaussian], Tensor]) -> Tensor:
        return self.by_user(list(map(value, found.users)))

    @cached_property
    def matched(self) -> list[Tensor]:
        return [x.y @ x.V.mH for x in self.groups]

    @cached_property
    def energies(self) -> list[Tensor]:
        return [power(x.y).sum((1, 2)) for x in self.groups]

    def refilled(self, found: Product) -> "Alternation":
        """With the fit in place of single lost readings: a step of EM."""
        if not any(x.is_lost.any() for x in self.groups):
            return self
        groups = []
        for group, own in zip(self.groups, found.users, strict=True):
            field, is_read = (found.hop * own.mean) @ group.V, ~group.is_lost
            direct = ((group.y - field) * is_read).sum(2) / is_read.sum(2).clamp(min=1)
            y = group.y.where(is_read, field + direct[..., None] * self.receiver.direct)
            groups.append(group._replace(y=self.receiver.project(y)))
        return replace(self, groups=groups)

    def own_fits(self, hop: Tensor, moment: Tensor) -> list[PathProblem]:
        """Each group's likelihood, for a hop with this E G^H G."""
        fits = []
        for group, matched, energy in zip(self.groups, self.matched, self.energies, strict=True):
            modes, ones = Modes.of_gram(group.gram * moment), torch.ones_like(energy)
            t = ((matched * hop.conj()).sum(1) @ modes.basis)[:, None, None, None]
            stated = self.stated * ones if self.stated else None
            atoms = Atoms(self.waves, NO_LINK, modes)
            given = ones[:, None, None], ones, group.numbers, energy, stated
            fits.append(PathProblem(atoms, t, *given, modes.energy, self.least))
        return fits

    def moment(self, hop: Tensor, remainder: float = 0.0) -> Tensor:
        """E G^H G of a fixed hop whose error has the power ``remainder``."""
        hop = hop[self.is_heard]
        return hop.mH @ hop + len(hop) * remainder * torch.eye(hop.shape[1]).to(hop)

    def _users(
        self, hop: Tensor, moment: Tensor, starts: list[Beam] | None, patience: int
    ) -> Product:
        pairs = zip(self.own_fits(hop, moment), starts or repeat(None), strict=False)
        users = [improved(fit, start, self.most[1], patience) for fit, start in pairs]
        return Product(hop, None, users, sum(float(x.solved.beam.evidence.sum()) for x in users))

    def given(self, hop: Tensor, patience: int, starts: list[Beam] | None = None) -> Product:
        """The users' hops, with the base station's held fixed."""
        return self._users(hop, self.moment(hop), starts, patience)

    def stepped(self, last: Product, patience: int) -> Product:
        """One update of the base station's hop, and then of the users'."""
        cell, parts = self.refilled(last), []
        groups = zip(cell.groups, last.users, cell.matched, cell.energies, strict=True)
        for group, own, seen, total in groups:
            weights = (total > 0) / own.noise
            gram = group.gram * own.second_moment(weights)
            seen = seen * own.mean.conj() * weights[:, None, None]
            parts.append((gram, seen.sum(0), weights @ total, group.numbers[total > 0].sum()))
        gram, matched, energy, count = (torch.stack(x).sum(0) for x in zip(*parts, strict=True))
        modes, valid = Modes.of_gram(gram), self.is_heard.to(energy)
        t = (matched * valid[:, None] @ modes.basis)[None, None, None]
        rows, count, total = (x.clamp(min=1)[None] for x in (valid.sum(), count, energy))
        atoms = Atoms(self.waves, self.link, modes)
        fit = PathProblem(
            atoms, t, valid[None, :, None], rows, count, total, None, modes.energy, self.least
        )
        base = improved(
            fit, last.base.solved.beam if last.base else last.seeds, self.most[0], patience
        )
        hop, moment = base.mean[0], base.second_moment(valid.new_ones(1))
        found = cell._users(hop, moment, [x.solved.beam for x in last.users], patience)
        misfit = energy - 2 * (hop.conj() * matched).sum().real + (gram * moment).sum().real
        expected = -fit.count * base.noise.log() - misfit / base.noise
        divergence = float(expected - base.solved.beam.evidence)
        return found._replace(base=base, bound=found.bound - max(0.0, divergence))
