"""Design a pattern over a few discrete states s_i (docs/reference/designs.md).

Annealing relaxes each entry of W to sum_i softmax((logits + noise) / T)_i s_i, and Adam moves the
logits as T falls. Iterated local search then moves entries w to states s in the order of
Re(conj(gradient) (s - w)), and a few random changes kick it out of each local minimum.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Adam

from irs_torch.optim.loss import Loss, PatternLoss
from irs_torch.optim.run import Options, Run
from irs_torch.physics.hardware import States
from irs_torch.utils.tensors import power

_FINAL_TEMPERATURE, _NOISE, _RATE = 0.5, 1.5, 0.2
# Failed single changes in a row after which a pattern counts as a local minimum.
_PATIENCE = 64


class AnnealRun(Run):
    """Cooling pushes each entry onto one state; the noise makes an undecided one costly."""

    entries: Tensor
    noise: Tensor

    def __init__(
        self,
        loss: PatternLoss,
        start: Tensor,
        options: Options,
        states: States,
        generator: torch.Generator,
    ) -> None:
        super().__init__(loss, start, replace(options, tolerance=0))
        start = options.reduced(start)
        entries = states.entries(start.device)
        gap = power(entries[:, None] - entries).sort(1).values[:, 1].mean()
        self.logits = nn.Parameter(-2 * power(states.align(start) - entries[:, None, None]) / gap)
        self.register_buffer("entries", torch.view_as_real(entries))
        self.register_buffer("noise", torch.zeros_like(self.logits))
        self.optimizer = Adam([self.logits], lr=_RATE, eps=1e-3 / start.numel())
        self._generator = generator

    def forward(self) -> Tensor:
        temperature = _FINAL_TEMPERATURE ** (self.steps / self.options.max_steps)
        mix = ((self.logits + self.noise) / temperature).softmax(0)
        return torch.view_as_complex(torch.tensordot(mix, self.entries, ([0], [0])))

    def advance(self, optimizer: Any) -> list[float]:
        self.noise.copy_(_NOISE * torch.randn(self.noise.shape, generator=self._generator))
        optimizer.step(closure=self.closure)
        self.noise.zero_()
        # The schedule ends this run, not the size of a step.
        return [math.nan if self.logits.isnan().any() else 1.0]

    def indices(self) -> Tensor:
        return self.logits.argmax(0)

    def result_matrix(self) -> Tensor:
        return self.options.expanded(torch.view_as_complex(self.entries)[self.indices()])


class DiscreteSearch:
    """The budget counts evaluations of the loss, not seconds, so that a seed fixes the result."""

    def __init__(self, loss: Loss, states: States, start: Tensor, budget: int) -> None:
        self._loss = loss
        self._entries = states.entries(start.device)
        self.budget = budget
        self._shape = start.shape
        self.best = start.flatten().clone()
        self.best_value = self._value(self.best)
        self.history = [self.best_value]
        # The linear prediction's error when each change was last tried.
        self._bias = self._entries.real.new_zeros(start.numel() * len(self._entries))

    def _value(self, indices: Tensor) -> float:
        self.budget -= 1
        with torch.no_grad():
            value = float(self._loss(self._entries[indices].view(self._shape)))
        return value if math.isfinite(value) else math.inf

    def _slopes(self, indices: Tensor) -> Tensor:
        """The first-order change of the loss for each (entry, state); inf for staying put."""
        self.budget -= 2
        with torch.enable_grad():
            W = self._entries[indices].requires_grad_()
            (grad,) = torch.autograd.grad(self._loss(W.view(self._shape)), W)
        slopes = (grad.conj()[:, None] * (self._entries - W.detach()[:, None])).real
        return slopes.nan_to_num(0, 0, 0).scatter(1, indices[:, None], math.inf).flatten()

    def _descend(self, indices: Tensor, value: float, block: int) -> None:
        count = len(self._entries)
        while self.budget > 0:
            slopes = self._slopes(indices)
            tries = min(_PATIENCE + block, len(indices) * (count - 1))
            moves = (slopes + self._bias).topk(tries, largest=False).indices.tolist()
            while moves and self.budget > 0:
                trial = indices.clone()
                for move in reversed(moves[:block]):
                    trial[move // count] = move % count
                new = self._value(trial)
                if block == 1 and math.isfinite(new - value):
                    self._bias[moves[0]] = new - value - slopes[moves[0]]
                if new < value - 1e-13 * abs(value) or (math.isinf(value) and new < value):
                    indices, value = trial, new
                    break
                moves = moves[block == 1 :]
                block = max(1, block // 2)
            else:
                break
        if value < self.best_value:
            self.best, self.best_value = indices, value
            self.history.append(value)

    def run(self, generator: torch.Generator) -> Tensor:
        """The best indices (elements, pilots) found within the budget."""
        size, count = len(self.best), len(self._entries)
        self._descend(self.best, self.best_value, max(1, size // 256))
        while self.budget > 0:
            kicks = int(torch.randint(2, 13, (), generator=generator))
            where = torch.randperm(size, generator=generator)[:kicks].to(self.best.device)
            indices = self.best.clone()
            indices[where] = torch.randint(count, where.shape, generator=generator).to(where)
            self._descend(indices, self._value(indices), 1)
        return self.best.view(self._shape)
