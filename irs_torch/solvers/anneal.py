"""An annealed relaxation for surfaces with a few states s_i (docs/reference/designs.md).

Each entry of W is sum_i softmax((logits + noise) / T)_i s_i. Adam moves the logits as T falls.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Adam

from irs_torch.model.hardware.states import States
from irs_torch.model.tensors import power
from irs_torch.solvers.run import Loss, Options, Run

_FINAL_TEMPERATURE, _NOISE, _RATE = 0.5, 1.5, 0.2


class AnnealRun(Run):
    """Cooling pushes each entry onto one state; the noise makes an undecided one costly."""

    entries: Tensor
    noise: Tensor

    def __init__(
        self,
        loss: Loss,
        start: Tensor,
        options: Options,
        states: States,
        generator: torch.Generator,
    ) -> None:
        super().__init__(loss, replace(options, tolerance=0))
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

    def advance(self, optimizer: Any) -> float:
        self.noise.copy_(_NOISE * torch.randn(self.noise.shape, generator=self._generator))
        optimizer.step(closure=self.closure)
        self.noise.zero_()
        # The schedule ends this run, not the size of a step.
        return math.nan if self.logits.isnan().any() else 1.0

    def indices(self) -> Tensor:
        return self.logits.argmax(0)

    def result_matrix(self) -> Tensor:
        return self.options.expanded(torch.view_as_complex(self.entries)[self.indices()])
