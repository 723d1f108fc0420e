"""A rule for the next pilot, trained through a learned prior's posterior (docs/reference/live.md).

Pilot t is aligned with b_t + B_t gelu(A_t x), for x the normalised log posterior power in each DFT
beam. Adam fits b, A and B to the final error: with few pilots, planning beats a greedy rule.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Adam

from irs_torch.channels.mixture.learning import Learned
from irs_torch.channels.mixture.posterior import log_density
from irs_torch.estimators.interface import Problem
from irs_torch.optim.reflection import aligned
from irs_torch.pattern import Policy
from irs_torch.physics.propagation.scatter import Lattice
from irs_torch.utils.tensors import SINGLE, phasor, positive, power, stream
from irs_torch.utils.terminal import Progress

# The components that the rule sees, those in a training step's estimate, and that step's draws.
_SEEN, _JUDGING, _DRAWS = 320, 512, 192
_HIDDEN = 64
# The steps at most and at least, and what they may cost in all, in elements x pilots^2.
_STEPS, _FEWEST_STEPS, _WORK = 700, 200, 1_400_000
_RATE, _BETAS = 0.05, (0.9, 0.98)
# The weight of the fixed design in the initial rule; it is small, so that training soon outweighs
# it.
_START = 0.3
# Keep the gradient finite where an aim cancels, and the log of an empty beam in bounds.
_SOFT, _EMPTY = 1e-2, 0.05


class Sketch(NamedTuple):
    """A mixture reduced to each component's strongest direction, with the rest taken as white.

    Its posterior costs a tenth of the whole one's, and is enough to steer by. ``directions`` is
    (C, elements); ``powers`` and ``log_weights`` are (C,), and ``beams`` (C, elements) the
    directions' powers in the DFT's beams.
    """

    directions: Tensor
    powers: Tensor
    log_weights: Tensor
    beams: Tensor
    white: Tensor

    def pick(self, index: Tensor | None, shares: Tensor | None) -> "Sketch":
        if index is None or shares is None:
            return self
        parts = self._replace(directions=self.directions[index], beams=self.beams[index])
        return parts._replace(powers=self.powers[index], log_weights=shares.log().to(self.powers))

    def posterior(
        self, known: Problem, V: Tensor, y: Tensor, free: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each component's probability and gain (T, C), for V (T, t, elements) and y (T, t)."""
        assert known.assumed.mixture and known.noise
        noise = (known.noise + 1e-5 * V.shape[2]) * torch.eye(V.shape[1], device=V.device)
        whiten = torch.linalg.inv(torch.linalg.cholesky(self.white * V @ V.mH + noise))
        size = positive(power(y).sum(-1, keepdim=True))
        A = whiten @ V @ self.directions.T
        z = whiten @ (y * size.rsqrt()).to(V)[..., None]
        precision = 1 + self.powers * power(A).sum(1)
        along = (z.mH @ A)[:, 0].conj()
        quadratic = (power(z).sum(1) - self.powers * power(along) / precision).clamp(min=1e-12)
        free = free[:, None].to(quadratic)
        offset = self.log_weights - precision.log()
        density = log_density(known.assumed.mixture, offset, quadratic, size, free)
        return density.softmax(1), self.powers * along / precision


def sketch_of(known: Problem) -> Sketch:
    model, surface = known.assumed.mixture, known.surface
    assert model is not None
    parts, lattice = model.components, Lattice(surface)
    every = torch.arange(len(model.weights))[None]
    turns = torch.rand(*every.shape, 1, surface.elements, generator=stream(0, "sketch"))
    x = phasor(2 * math.pi * turns)
    for _ in range(4):
        x = parts.pick(every).times(lattice, x)
        powers = positive(power(x).mean(-1, keepdim=True)).sqrt()
        x = x / powers
    directions = x[0, :, 0]
    powers = powers.flatten() / surface.elements
    common = parts.levels * power(parts.common).mean(-1).sum()
    total = parts.spectra.sum(1) + power(parts.factors).mean(-1).sum(1) + common
    axes = list(range(-surface.dims, 0))
    beams = power(torch.fft.fftn(surface.to_lattice(directions), dim=axes, norm="ortho"))
    white = model.weights @ (total - powers).clamp(min=0)
    fields = directions, powers, parts.log_weights, beams.flatten(1), white
    return Sketch(*(x.to(known.W.device) for x in fields))


def aim_of(weights: Tensor, sketch: Sketch, posterior: Tensor, gains: Tensor) -> Tensor:
    """What the next pilot aims at (T, elements): one hidden layer on the posterior's power by beam.

    One step's ``weights`` are rows of one value an element: a fixed aim, the inputs, the outputs.
    """
    width = (len(weights) - 2) // 3
    fixed, inputs, outputs = weights.split([2, width, 2 * width])
    energy = posterior * power(gains)
    levels = ((energy @ sketch.beams) / (energy.sum(1, keepdim=True) + 1e-30) + _EMPTY).log()
    levels = levels - levels.mean(1, keepdim=True)
    levels = levels * (levels.square().mean(1, keepdim=True) + 0.1).rsqrt()
    hidden = torch.nn.functional.gelu(levels @ inputs.T / math.sqrt(weights.shape[1]))
    aim = fixed + (hidden @ outputs.view(width, -1)).unflatten(1, (2, -1)) / math.sqrt(width)
    return torch.complex(aim[:, 0], aim[:, 1])


def affordable_steps(elements: int, pilots: int) -> int:
    """0 where training would take too long; with so many pilots a greedy rule loses little."""
    steps = min(_STEPS, _WORK // (elements * pilots**2))
    return steps * (steps >= _FEWEST_STEPS)


def _played(aim: Tensor, known: Problem) -> Tensor:
    """The setting times the calibration: exact in value, with a straight-through gradient."""
    aim = known.physics.hardware.tied(aim)
    size = power(aim)
    softened = size + _SOFT * size.mean(-1, keepdim=True)
    smooth = math.sqrt(known.physics.hardware.beta) * aim.conj() * softened.rsqrt()
    exact = aligned(aim.detach(), known.physics.hardware).to(smooth)
    return known.physics.physical(smooth + (exact - smooth.detach())).to(SINGLE)


def _lost_energy(
    opening: Tensor,
    later: Tensor,
    known: Problem,
    sketches: tuple[Sketch, Sketch],
    h: Tensor,
    noise: Tensor,
    goal: str,
) -> Tensor:
    """The energy lost in each draw; the first sketch steers, and the second estimates."""
    project = known.receiver.project
    V = _played(opening, known).expand(len(h), -1, -1)
    for weights in (*later, None):
        sketch, pilots = sketches[weights is None], V.shape[1]
        y = project((V @ h[..., None])[..., 0] + noise[:, :pilots])
        free = y.real.new_full((len(h),), known.receiver.free(pilots))
        posterior, gains = sketch.posterior(known, project(V.mT).mT, y, free)
        if weights is not None:
            aim = aim_of(weights, sketch, posterior, gains)
            V = torch.cat([V, _played(aim, known)[:, None]], 1)
    if goal == "gain":
        energy = posterior * power(gains)
        captured = (energy * power(h @ sketch.directions.mH)).sum(1) / (energy.sum(1) + 1e-30)
        return power(h).sum(-1) - captured / h.shape[1]
    mean = (posterior * gains) @ sketch.directions * power(y).sum(-1, keepdim=True).sqrt()
    return power(mean - h).sum(-1)


def train_rule(
    W: Tensor,
    known: Problem,
    learned: Learned,
    goal: str,
    steps: int,
    seed: int,
    progress: Progress,
) -> tuple[Tensor, Policy]:
    """From the best fixed W: the opening pilots (elements, count), and the policy."""
    assert known.noise is not None
    generator, first, (elements, pilots) = stream(seed, "rule"), 1 + known.receiver.direct, W.shape
    opening = W.T[:first].to(SINGLE).clone().requires_grad_()
    later = torch.randn(pilots - first, 2 + 3 * _HIDDEN, elements, generator=generator).to(W.device)
    later[:, :2] = _START * torch.view_as_real(W.T[first:].contiguous()).mT
    later[:, 2 + _HIDDEN :] *= 0.05
    optimizer = Adam([opening, later.requires_grad_()], _RATE, _BETAS)
    whole = sketch_of(known)
    seen = learned.subset(_SEEN, generator)
    steering = whole.pick(*seen)
    everyone = learned.subset(len(whole.powers), generator)
    with torch.enable_grad():
        for step in range(steps):
            optimizer.param_groups[0]["lr"] = _RATE * min(1, 1.5 * (1 - step / steps))
            optimizer.zero_grad()
            h, importance = (x.to(W.device) for x in learned.draw(*everyone, _DRAWS, generator))
            noise = torch.randn(len(h), pilots, dtype=SINGLE, generator=generator)
            noise = math.sqrt(known.noise) * noise
            sketches = steering, whole.pick(*learned.subset(_JUDGING, generator))
            lost = _lost_energy(opening, later, known, sketches, h, noise.to(h), goal)
            ((importance * lost).sum() / (importance * power(h).sum(-1)).sum()).backward()
            if all(x.grad is not None and x.grad.isfinite().all() for x in (opening, later)):
                optimizer.step()
            progress("rule", step + 1, steps)
    played = aligned(opening.detach().to(W), known.physics.hardware)
    return played.mH.resolve_conj(), Policy(first, later.detach().cpu(), *seen, fixed=W)
