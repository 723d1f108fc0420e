"""The channel objective for a receiver that reads only power (docs/reference/designs.md).

The local term is as in ``channel``, with the information in amplitudes. A wrong angle is mistaken
for the true one with probability (1 + d^2 / 12)^-3, where d^2 is the part of the true powers
outside the span of 1, Re a, Im a and |a|^2 for its atom a, in noise variances.
"""

import torch
from torch import Tensor

from irs_torch.losses.bounds.conditional import turning
from irs_torch.losses.channel import PathLoss
from irs_torch.physics.signal import jacobian
from irs_torch.utils.tensors import phasor, power, stream

# No real channel is just its paths. These two shares of its power count as model error:
# weak echoes from the same range of angles, and errors of the single elements.
_ECHOES, _ERRORS = 0.05, 0.03
# The exponent of the error probability's tail; a Gaussian tail would ignore strong echoes.
_TAIL = 3.0


class PowerLoss(PathLoss):
    """The loss in received power. It depends on the direct path, so each seeded channel has one."""

    _samples, _pairs = 512, 2**17
    is_sparing = _draws_direct = True

    def prepare(self, seed: int) -> None:
        generator = stream(seed, "power loss")
        elements = self._surface.elements
        turns = phasor(2 * torch.pi * torch.rand(len(self._cells), generator=generator).double())
        direct = self._receiver.drawn_direct(turns, elements, generator).abs()
        self._direct = direct.to(self._gram.device)
        # A common phase error loses power only against the direct path, worth |d| elements.
        gram_turn = self._gram @ turning(self._gains, self._dims)[..., None]
        weight = elements * self._paths + self._direct[:, None, None]
        self._cost = self._gram - gram_turn @ gram_turn.mT / weight
        first = self._cells[:, 0]
        visits = self._probability[first, None] * len(first)
        self._first_cost = (self._mistake_cost[first] / visits).float()

    def at(self, W: Tensor, step: int) -> Tensor:
        self.check_size(W.shape[1])
        W = W.to(self._gains)
        table = self._table(W.conj().resolve_conj().T)
        a, receiver = table[:, 0], self._receiver
        echoes = _ECHOES * (self._probability @ power(a)).mean()
        model_error = echoes + _ERRORS * power(W).sum(0).mean()
        # Shared rows average the noise, but not the model error, which is common to them.
        noise = 1 / (self._snr * self._link.rows) + model_error
        picked = table.index_select(0, self._cells.flatten()).unflatten(0, self._cells.shape)
        paths = self._gains[..., None] * picked[:, :, 0]
        field = self._direct[:, None] + paths.sum(1)

        rows = jacobian(picked, self._gains)
        rows = torch.cat([torch.full_like(rows[:, :1], receiver.direct), rows], 1)
        # The scale is the field's phase times the root of Rice's efficiency, nearly.
        along = (field * (power(field) + noise / 2).rsqrt())[:, None]
        real = rows.real * along.real + rows.imag * along.imag
        F = 2 / noise * real @ real.mT
        # The Schur complement eliminates the direct path.
        F = F[:, 1:, 1:] - F[:, 1:, :1] * F[:, :1, 1:] / (F[:, :1, :1] + 1e-12)
        local = (torch.linalg.inv(F + self._prior) * self._cost).sum((1, 2)).mean()
        local = local / (self._surface.elements * self._paths)
        return local + self._mistaken(a, self._direct[:, None] + paths[:, 0], noise)

    def _mistaken(self, a: Tensor, field: Tensor, noise: Tensor) -> Tensor:
        """A wrong angle explains the part of the powers that lies along 1, Re a, Im a and |a|^2."""
        wrong = a.index_select(0, self._wrong)
        powers = power(field)
        basis = [power(wrong)]
        if self._receiver.direct:
            basis = [self._receiver.project(x) for x in (wrong.real, wrong.imag, *basis)]
        basis_t = torch.stack(basis, 1)
        gram = basis_t @ basis_t.mT
        floor = 1e-6 * gram.diagonal(dim1=1, dim2=2) + 1e-9 * noise.detach()
        factor = torch.linalg.cholesky(gram + torch.diag_embed(floor))
        unit = torch.linalg.solve_triangular(factor, basis_t, upper=False)
        level = (4 * (powers.mean(-1, keepdim=True) + noise)).rsqrt()
        varying = (self._receiver.project(powers) * level).float()
        along = varying @ unit.transpose(0, 1).flatten(0, 1).T.float()
        distance = varying.square().sum(-1, keepdim=True)
        distance = distance - along.square().unflatten(1, (len(basis), -1)).sum(1)
        probability = (1 + distance.clamp(min=0) / (4 * _TAIL * noise.float())).pow(-_TAIL)
        return (self._first_cost * probability).sum().double()
