"""Pilots and a gain for an active surface, whose amplifiers' noise grows with their gain."""

import math

import torch
from torch import Tensor

import irs_torch

SURFACE, PILOTS = irs_torch.Surface(1, 16), 6
# Each amplifier's noise over the receiver's, and the most power gain that the supply allows.
AMPLIFIER_NOISE, MOST_GAIN = 0.05, 10.0


def readings(W: Tensor, theta: Tensor) -> Tensor:
    """theta is the angle, then the real and the imaginary part of the path's gain."""
    return torch.complex(theta[1], theta[2]) * (SURFACE.response(theta[:1]) @ W.conj())


def noise(W: Tensor, theta: Tensor) -> Tensor:
    return 1 + AMPLIFIER_NOISE * W.abs().square().sum(0)


def main(seed: int = 0) -> dict[str, float]:
    angles = torch.linspace(-0.5, 0.5, 200, dtype=torch.float64)
    users = torch.stack([angles, torch.ones_like(angles), torch.zeros_like(angles)], 1)
    loss = irs_torch.CramerRaoLoss(readings, users, target=[0], noise=noise)
    pattern = irs_torch.PhasePattern(SURFACE, PILOTS, generator=torch.Generator().manual_seed(seed))
    shares = torch.zeros(SURFACE.elements, PILOTS, dtype=torch.float64, requires_grad=True)

    def amplified() -> Tensor:
        return math.sqrt(MOST_GAIN) * shares.sigmoid() * pattern.W

    optimizer = torch.optim.Adam([*pattern.parameters(), shares], lr=0.2)
    for _ in range(300):
        optimizer.zero_grad()
        loss(amplified()).log().backward()
        optimizer.step()
    even = math.sqrt(MOST_GAIN) * irs_torch.design(SURFACE, PILOTS, objective=loss, seed=seed).W
    patterns = {"every element at the most gain": even, "each gain designed": amplified().detach()}
    found = {name: 10 * math.log10(loss(W)) for name, W in patterns.items()}
    for name, bound_db in found.items():
        print(f"{name}: {bound_db:.1f} dB")
    return found


if __name__ == "__main__":
    main()
